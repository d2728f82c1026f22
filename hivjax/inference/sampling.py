"""Draws from a target: by HMC until it converges, or from the normal approximation."""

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

MAX_R_HAT = 1.01
MAX_R_HAT_OF_OTHERS = 1.05
MIN_EFFECTIVE_DRAWS = 400
MAX_DIVERGENT = 0.005
APPROXIMATE_DRAWS = 500
_TARGET_ESS, _TARGET_ESS_SHARE = (
    800,
    0.4,
)  # effective draws, or share of all: with fewer, the chains go on
_MIN_ESS_TO_EXTEND = 200  # effective draws: chains with fewer are tuned again
_AIMED_EXCESS = 0.008
_COMPARABLE_POTENTIAL = 6.0  # an optimum within this much potential of the best also starts chains
_DISTINCT_DISTANCE = 0.5  # in a coordinate: nearer optima are the same one

# From a region's place and its draws of values, the quantities by which its convergence is judged.
Monitored = Callable[[int, np.ndarray], Sequence[np.ndarray]]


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
    """Antithetic draws from the normal approximation at each region's optimum."""
    halves = [
        generator.standard_normal((APPROXIMATE_DRAWS // 2, len(best[0].x))) for generator in random
    ]
    x = np.stack([o.x + np.vstack([z, -z]) @ o.axes() for o, z in zip(best, halves, strict=True)])
    stopped = ("the optimiser stopped before it reached a minimum",)
    return [
        Draws(points[None], values[None], optimum, () if optimum.converged else stopped)
        for points, values, optimum in zip(x, batch.values_at(x), best, strict=True)
    ]


def sample(
    batch: Batch,
    optima: Sequence[Sequence[Optimum]],
    sampler: Sampler,
    random: Sequence[np.random.Generator],
    monitored: Monitored,
    report: Progress,
) -> list[Draws]:
    """Run HMC from each region's `optima`, of which the first is the best."""
    done, planned, doing = 0, sampler.warmup + sampler.draws, "warming up"

    def tick() -> None:
        nonlocal done
        done += 1
        report("", min(done / planned, 1.0), doing)

    # Chains start at an optimum, since a random point near it could have negligible density.
    # Their first momenta separate them.
    comparable = list(map(_comparable_optima, optima))
    starts = np.array(
        [
            [region_optima[n % len(region_optima)].x for n in range(sampler.chains)]
            for region_optima in comparable
        ]
    )
    if batch.is_expensive and len(optima) == 1:
        chains: Chains = SurrogateChains.of(batch, _distinct(comparable[0]), starts, random, tick)
    else:
        chains = Chains.around(
            batch, np.stack([region_optima[0].x for region_optima in optima]), starts, random, tick
        )
    chains = chains.warm_up(sampler.warmup, sampler.target_accept)
    doing = "sampling"
    together = chains.run(sampler.draws)

    def announce_extension(transitions: int) -> None:
        nonlocal doing, planned
        doing, planned = "sampling again, for longer", planned + transitions

    return [
        _extend_until_converged(
            _region_chains(chains, n),
            _select_region(together, n),
            region_optima[0],
            sampler,
            partial(monitored, n),
            announce_extension,
        )
        for n, region_optima in enumerate(optima)
    ]


def _extend_until_converged(
    chains: Chains,
    run: Run,
    optimum: Optimum,
    sampler: Sampler,
    monitored: Callable[[np.ndarray], Sequence[np.ndarray]],
    announce_extension: Callable[[int], None],
) -> Draws:
    """One region's draws. If they have not converged, run longer or tune again."""
    accept = sampler.target_accept
    wanted = min(_TARGET_ESS, _TARGET_ESS_SHARE * sampler.chains * sampler.draws)
    for attempt in range(sampler.retries + 1):
        draws, length = _thin(run, sampler.draws, optimum, chains.coordinates), run.x.shape[2]
        faults, r_hat, effective = _faults(draws, monitored(draws.values))
        if not (faults or effective < wanted) or attempt == sampler.retries:
            break
        announce_extension(2 * length)
        if effective > _MIN_ESS_TO_EXTEND and draws.divergent < MAX_DIVERGENT:
            # The chains are only too short. R-hat - 1 is inversely proportional to their length.
            needed = max((r_hat - 1) / _AIMED_EXCESS, 1.25 * wanted / effective)
            growth = np.clip(needed, 2 if attempt else 1.5, 3)
            run = joined([run, chains.run(int((growth - 1) * length))])
        elif effective > _MIN_ESS_TO_EXTEND and not attempt:
            accept += (1 - accept) * 0.75
            run = _with_shorter_steps(chains, run, sampler.warmup, accept)
        else:
            accept += (1 - accept) * (0.6 if draws.divergent >= MAX_DIVERGENT else 0.3)
            chains.length *= 1.5
            chains = chains.warm_up(2 * sampler.warmup, accept)
            run = chains.run(2 * length)
    return replace(draws, faults=faults)


def _with_shorter_steps(chains: Chains, last: Run, warmup: int, accept: float) -> Run:
    chains.adapt_mass_matrix(last)
    chains.run(max(warmup // 2, 8), accept)
    return chains.run(last.x.shape[2])


def _comparable_optima(optima: Sequence[Optimum]) -> list[Optimum]:
    return [
        optimum
        for optimum in optima
        if optimum.potential <= optima[0].potential + _COMPARABLE_POTENTIAL
    ]


def _distinct(optima: Sequence[Optimum]) -> list[Optimum]:
    return [
        optima[0],
        *(b for a, b in pairwise(optima) if np.abs(a.x - b.x).max() > _DISTINCT_DISTANCE),
    ]


def _select_region(arrays: Any, n: int) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[n : n + 1], arrays)


def _region_chains(chains: Chains, n: int) -> Chains:
    region_state = {
        name: _select_region(getattr(chains, name), n) for name in ("x", "root", "step_size")
    }
    return replace(
        chains, **region_state, coordinates=chains.coordinates.only(n), random=[chains.random[n]]
    )


def _thin(run: Run, draws: int, optimum: Optimum, coordinates: Reparameterisation) -> Draws:
    """Thin one region's run to `draws` draws for each chain."""
    edges = np.arange(draws + 1) * run.x.shape[2] // draws
    kept = Run(*(a[0][:, edges[1:] - 1] for a in run))
    names = ("energy", "n_steps", "acceptance_rate", "step_size")
    stats = {name: getattr(kept, name) for name in names} | {"lp": -kept.potential}
    # A kept draw stands for the transitions that thinning dropped before it.
    stats["diverging"] = np.logical_or.reduceat(run.diverging[0], edges[:-1], axis=1)
    divergent, failed = float(run.diverging.mean()), int(run.failed_solves.sum())
    return Draws(coordinates.to_x(kept.x), kept.values, optimum, (), stats, divergent, failed)


def _faults(draws: Draws, quantities: Sequence[np.ndarray]) -> tuple[tuple[str, ...], float, float]:
    """The reasons why the draws have not converged, the worst R-hat, and the smallest ESS."""
    faults = []
    checks = np.reshape([r_hat_and_ess(r) for r in quantities if np.ptp(r) != 0], (-1, 2))
    largest_r_hat, smallest_ess = checks[:, 0].max(initial=1.0), checks[:, 1].min(initial=np.inf)
    others = np.max([r_hat_and_ess(draws.x[..., n])[0] for n in range(draws.x.shape[-1])])
    if not largest_r_hat <= MAX_R_HAT:
        faults.append(f"the chains disagree on R0 (R-hat {largest_r_hat:.3f}, above {MAX_R_HAT})")
    elif not others <= MAX_R_HAT_OF_OTHERS:
        faults.append(f"the chains disagree on a parameter (R-hat {others:.3f})")
    if not smallest_ess >= MIN_EFFECTIVE_DRAWS:
        faults.append(
            f"R0 has {smallest_ess:.0f} effective draws, fewer than {MIN_EFFECTIVE_DRAWS}"
        )
    if draws.divergent >= MAX_DIVERGENT:
        faults.append(f"{draws.divergent:.1%} of transitions diverged")
    return tuple(faults), largest_r_hat, smallest_ess
