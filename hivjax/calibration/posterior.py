"""Draws around a target's optima: by NUTS until they converge, or from the curvature alone."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hivjax.calibration.nuts import Chains, Run
from hivjax.calibration.optimise import Optimum, evaluate, spread_at
from hivjax.calibration.problem import Target
from hivjax.calibration.study import Sampler

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces version 1
    import arviz

MOST_R_HAT = 1.01
MOST_R_HAT_OF_OTHERS = 1.05
FEWEST_EFFECTIVE_DRAWS = 400
MOST_DIVERGENT = 0.005
APPROXIMATE_DRAWS = 500
_RIVAL = 6.0  # an optimum within this much potential of the best also starts a chain

Progress = Callable[[float, str], None]


@dataclass(frozen=True)
class Draws:
    x: np.ndarray  # (chain, draw, coordinate)
    optimum: Optimum
    faults: tuple[str, ...] = ()  # why the draws have not converged
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # by (chain, draw); NUTS alone
    divergent: float = 0.0
    failed_solves: int = 0


def r_hat(draws: np.ndarray) -> float:
    return _diagnostic(arviz.rhat, draws)


def bulk_ess(draws: np.ndarray) -> float:
    return _diagnostic(arviz.ess, draws)


def _diagnostic(function: Callable[..., Any], draws: np.ndarray) -> float:
    if len(draws) < 2 or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return np.nan
    with np.errstate(all="ignore"):
        return float(function(draws))


def approximate(target: Target, data: Any, best: Optimum, random: np.random.Generator) -> Draws:
    """The normal approximation at the optimum, in mirrored pairs."""
    half = random.standard_normal((APPROXIMATE_DRAWS // 2, len(best.x)))
    x = best.x + np.concatenate([half, -half]) @ spread_at(target, best.x, data).T
    faults = () if best.converged else ("the optimiser stopped before it reached a minimum",)
    return Draws(x[None], best, faults)


def sample(
    target: Target,
    data: Any,
    optima: Sequence[Optimum],
    sampler: Sampler,
    random: np.random.Generator,
    basic_numbers: Callable[[np.ndarray], Sequence[np.ndarray]],
    progress: Progress,
) -> Draws:
    """`basic_numbers` gives each region's R0 at draws of the coordinates, to judge convergence."""
    spread = spread_at(target, optima[0].x, data)
    rivals = [o.x for o in optima if o.potential < optima[0].potential + _RIVAL]
    starts = [
        _scattered(target, data, rivals[n % len(rivals)], spread, random)
        for n in range(sampler.chains)
    ]
    done, planned, doing = 0, sampler.chains * (sampler.warmup + sampler.draws), "warming up"

    def tick(transitions: int) -> None:
        nonlocal done
        done += transitions
        progress(min(done / planned, 1.0), doing)

    chains, accept = (
        Chains(target, data, np.stack(starts), spread, random, tick),
        sampler.target_accept,
    )
    chains.warm_up(sampler.warmup, accept)
    for attempt in range(sampler.retries + 1):
        doing, thin = "sampling again, for longer" if attempt else "sampling", 2**attempt
        run = chains.sample(thin * sampler.draws)
        kept = Run(*(a[:, thin - 1 :: thin] for a in run))
        divergent = float(run.diverging.mean())
        faults = _faults(kept.x, basic_numbers(kept.x), divergent)
        if not faults or attempt == sampler.retries:
            break
        planned += sampler.chains * (2 * thin * sampler.draws + sampler.warmup // 2)
        accept += (1 - accept) * (0.7 if divergent > MOST_DIVERGENT / 2 else 0.3)
        chains.learn_spread(run)
        chains.tune_step(max(sampler.warmup // 2, 10), accept)
    stats = {
        name: getattr(kept, name) for name in ("energy", "n_steps", "acceptance_rate", "step_size")
    }
    # A kept draw stands for the transitions that thinning dropped before it.
    stats["diverging"] = run.diverging.reshape(len(kept.x), -1, thin).any(axis=-1)
    stats["lp"] = -kept.potential
    return Draws(kept.x, optima[0], faults, stats, divergent, int(run.failed_solves.sum()))


def _scattered(
    target: Target, data: Any, x: np.ndarray, spread: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """A start as far from the optimum as a draw would be, or nearer if that is hopeless."""
    offset, ceiling = (
        spread @ random.standard_normal(len(x)),
        evaluate(target, x, data)[0] + 3 * len(x),
    )
    for shrink in 0.5 ** np.arange(12):
        value, gradient = evaluate(target, x + shrink * offset, data)
        if value < ceiling and np.isfinite(gradient).all():
            return x + shrink * offset
    return x


def _faults(x: np.ndarray, basic: Sequence[np.ndarray], divergent: float) -> tuple[str, ...]:
    faults = []
    varying = [r for r in basic if np.ptp(r) != 0]
    worst = np.max([r_hat(r) for r in varying], initial=1.0)
    fewest = np.min([bulk_ess(r) for r in varying], initial=np.inf)
    others = np.max([r_hat(x[..., n]) for n in range(x.shape[-1])])
    if not worst <= MOST_R_HAT:
        faults.append(f"the chains disagree on R0 (R-hat {worst:.3f}, above {MOST_R_HAT})")
    elif not others <= MOST_R_HAT_OF_OTHERS:
        faults.append(f"the chains disagree on a parameter (R-hat {others:.3f})")
    if not fewest >= FEWEST_EFFECTIVE_DRAWS:
        faults.append(f"R0 has {fewest:.0f} effective draws, fewer than {FEWEST_EFFECTIVE_DRAWS}")
    if divergent >= MOST_DIVERGENT:
        faults.append(f"{divergent:.1%} of transitions diverged")
    return tuple(faults)
