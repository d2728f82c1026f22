"""Draws around a target's optima: by sampling until it converges, or from the curvature alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from hivjax.inference.diagnostics import r_hat_and_ess
from hivjax.inference.hmc import Chains, Run, joined
from hivjax.inference.least_squares import Optimum
from hivjax.inference.reparameterise import Reparameterisation
from hivjax.inference.settings import Sampler
from hivjax.inference.surrogate import SurrogateChains
from hivjax.inference.target import Batch
from hivjax.progress import Progress

MOST_R_HAT = 1.01
MOST_R_HAT_OF_OTHERS = 1.05
FEWEST_EFFECTIVE_DRAWS = 400
MOST_DIVERGENT = 0.005
APPROXIMATE_DRAWS = 500
_WANTED, _WANTED_SHARE = 800, 0.4  # effective draws, or share of all: with fewer, the chains go on
_MIXING = 200  # effective draws: chains with fewer are tuned again
_AIMED_EXCESS = 0.008
_RIVAL = 6.0  # an optimum within this much potential of the best also starts chains
_APART = 0.5  # in a coordinate: nearer optima are the same one

# From a region's place and its draws of values, the quantities by which its convergence is judged.
Judged = Callable[[int, np.ndarray], Sequence[np.ndarray]]


@dataclass(frozen=True)
class Draws:
    x: np.ndarray  # (chain, draw, coordinate)
    values: np.ndarray  # of the parameters there
    optimum: Optimum
    faults: tuple[str, ...] = ()  # why the draws have not converged
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # by (chain, draw), if sampled
    divergent: float = 0.0
    failed_solves: int = 0


def approximate(
    batch: Batch, best: Sequence[Optimum], random: Sequence[np.random.Generator]
) -> list[Draws]:
    """The normal approximation at each region's optimum, in mirrored pairs."""
    halves = [own.standard_normal((APPROXIMATE_DRAWS // 2, len(best[0].x))) for own in random]
    x = np.stack([o.x + np.vstack([z, -z]) @ o.axes() for o, z in zip(best, halves, strict=True)])
    stopped = ("the optimiser stopped before it reached a minimum",)
    return [
        Draws(own[None], values[None], optimum, () if optimum.converged else stopped)
        for own, values, optimum in zip(x, batch.values_at(x), best, strict=True)
    ]


def sample(
    batch: Batch,
    optima: Sequence[Sequence[Optimum]],
    sampler: Sampler,
    random: Sequence[np.random.Generator],
    judged: Judged,
    report: Progress,
) -> list[Draws]:
    """From each region's `optima`, of which the first is best."""
    done, planned, doing = 0, sampler.warmup + sampler.draws, "warming up"

    def tick() -> None:
        nonlocal done
        done += 1
        report("", min(done / planned, 1.0), doing)

    # Chains part from an optimum by their first momenta. A draw about it could be hopeless.
    rivals = list(map(_rivals, optima))
    starts = np.array([[own[n % len(own)].x for n in range(sampler.chains)] for own in rivals])
    if batch.is_costly and len(optima) == 1:
        chains: Chains = SurrogateChains.of(batch, _distinct(rivals[0]), starts, random, tick)
    else:
        chains = Chains.around(batch, np.stack([own[0].x for own in optima]), starts, random, tick)
    chains = chains.warmed_up(sampler.warmup, sampler.target_accept)
    doing = "sampling"
    together = chains.run(sampler.draws)

    def going_on(transitions: int) -> None:
        nonlocal doing, planned
        doing, planned = "sampling again, for longer", planned + transitions

    return [
        _converged(
            _alone(chains, n), _only(together, n), own[0], sampler, partial(judged, n), going_on
        )
        for n, own in enumerate(optima)
    ]


def _converged(
    chains: Chains, run: Run, optimum: Optimum, sampler: Sampler,
    judged: Callable[[np.ndarray], Sequence[np.ndarray]], going_on: Callable[[int], None],
) -> Draws:  # fmt: skip
    """One region's draws, after as many of its retries as it needs."""
    accept = sampler.target_accept
    wanted = min(_WANTED, _WANTED_SHARE * sampler.chains * sampler.draws)
    for attempt in range(sampler.retries + 1):
        draws, length = _kept(run, sampler.draws, optimum, chains.coordinates), run.x.shape[2]
        faults, r_hat, effective = _faults(draws, judged(draws.values))
        if not (faults or effective < wanted) or attempt == sampler.retries:
            break
        going_on(2 * length)
        if effective > _MIXING and draws.divergent < MOST_DIVERGENT:
            # Nothing is wrong but their length. R-hat's excess falls in proportion to it.
            needed = max((r_hat - 1) / _AIMED_EXCESS, 1.25 * wanted / effective)
            growth = np.clip(needed, 2 if attempt else 1.5, 3)
            run = joined([run, chains.run(int((growth - 1) * length))])
        elif effective > _MIXING and not attempt:
            accept += (1 - accept) * 0.75
            run = _with_shorter_steps(chains, run, sampler.warmup, accept)
        else:
            accept += (1 - accept) * (0.6 if draws.divergent >= MOST_DIVERGENT else 0.3)
            chains.length *= 1.5
            chains = chains.warmed_up(2 * sampler.warmup, accept)
            run = chains.run(2 * length)
    return replace(draws, faults=faults)


def _with_shorter_steps(chains: Chains, last: Run, warmup: int, accept: float) -> Run:
    chains.learn_mass(last)
    chains.run(max(warmup // 2, 8), accept)
    return chains.run(last.x.shape[2])


def _rivals(optima: Sequence[Optimum]) -> list[Optimum]:
    return [optimum for optimum in optima if optimum.potential <= optima[0].potential + _RIVAL]


def _distinct(optima: Sequence[Optimum]) -> list[Optimum]:
    return [optima[0], *(b for a, b in pairwise(optima) if np.abs(a.x - b.x).max() > _APART)]


def _only(arrays: Any, n: int) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[n : n + 1], arrays)


def _alone(chains: Chains, n: int) -> Chains:
    own = {name: _only(getattr(chains, name), n) for name in ("x", "root", "step_size")}
    return replace(chains, **own, coordinates=chains.coordinates.only(n), random=[chains.random[n]])


def _kept(run: Run, draws: int, optimum: Optimum, coordinates: Reparameterisation) -> Draws:
    edges = np.arange(draws + 1) * run.x.shape[2] // draws
    kept = Run(*(a[0][:, edges[1:] - 1] for a in run))
    names = ("energy", "n_steps", "acceptance_rate", "step_size")
    stats = {name: getattr(kept, name) for name in names} | {"lp": -kept.potential}
    # A kept draw stands for the transitions that thinning dropped before it.
    stats["diverging"] = np.logical_or.reduceat(run.diverging[0], edges[:-1], axis=1)
    divergent, failed = float(run.diverging.mean()), int(run.failed_solves.sum())
    return Draws(coordinates.to_x(kept.x), kept.values, optimum, (), stats, divergent, failed)


def _faults(draws: Draws, basic: Sequence[np.ndarray]) -> tuple[tuple[str, ...], float, float]:
    """Why the draws have not converged, their R-hat, and their effective number."""
    faults = []
    checks = np.reshape([r_hat_and_ess(r) for r in basic if np.ptp(r) != 0], (-1, 2))
    worst, fewest = checks[:, 0].max(initial=1.0), checks[:, 1].min(initial=np.inf)
    others = np.max([r_hat_and_ess(draws.x[..., n])[0] for n in range(draws.x.shape[-1])])
    if not worst <= MOST_R_HAT:
        faults.append(f"the chains disagree on R0 (R-hat {worst:.3f}, above {MOST_R_HAT})")
    elif not others <= MOST_R_HAT_OF_OTHERS:
        faults.append(f"the chains disagree on a parameter (R-hat {others:.3f})")
    if not fewest >= FEWEST_EFFECTIVE_DRAWS:
        faults.append(f"R0 has {fewest:.0f} effective draws, fewer than {FEWEST_EFFECTIVE_DRAWS}")
    if draws.divergent >= MOST_DIVERGENT:
        faults.append(f"{draws.divergent:.1%} of transitions diverged")
    return tuple(faults), worst, fewest
