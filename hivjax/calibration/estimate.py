"""The steps of a fit, for one region or for a pool of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hivjax.calibration import posterior
from hivjax.calibration.assemble import assemble
from hivjax.calibration.optimise import Optimum, minimise
from hivjax.calibration.origin import Origin
from hivjax.calibration.pooling import Pool
from hivjax.calibration.posterior import Draws, Progress
from hivjax.calibration.problem import Target
from hivjax.calibration.region import Region
from hivjax.calibration.result import Fit, merged
from hivjax.calibration.search import MOST_STEPS_A_YEAR, project, search
from hivjax.calibration.tables import QUANTILES

_SEARCH_SHARE, _SAMPLING_SHARE = 0.1, 0.8  # of a progress bar


def quiet(share: float, doing: str) -> None:
    """Reports no progress."""


def draws_of(region: Region, progress: Progress = quiet) -> tuple[Region, Draws]:
    progress(0.0, "compiling and searching for the best fit")
    region, draws = _attempt(region, progress)
    # A step that suits the optimum may be unstable at the faster rates in the posterior's tail.
    shorter = 4 * region.steps_per_year
    if draws.faults and draws.failed_solves and shorter <= MOST_STEPS_A_YEAR:
        progress(0.0, "starting again with shorter time steps")
        return _attempt(replace(region, steps_per_year=shorter), progress)
    return region, draws


def _attempt(region: Region, progress: Progress) -> tuple[Region, Draws]:
    region, optima = search(region)
    return region, _draws(
        region, region.problem, region.data, optima, lambda x: [_basic(region, x)], progress
    )


def fit_region(region: Region, origin: Origin, progress: Progress = quiet) -> Fit:
    return assemble(*draws_of(region, progress), origin)


def fit_pool(regions: Sequence[Region], origin: Origin, progress: Progress = quiet) -> Fit:
    progress(0.0, "compiling and searching for the best fit")
    regions, alone = zip(*map(search, regions), strict=True)
    pool, data = Pool.of(regions)
    best = minimise(pool, pool.joined([optima[0].x for optima in alone]), data)

    def basic_numbers(x: np.ndarray) -> list[np.ndarray]:
        return [_basic(r, x[..., places]) for r, places in zip(regions, pool.places, strict=True)]

    draws = _draws(regions[0], pool, data, [best], basic_numbers, progress)
    fits = [
        assemble(r, replace(draws, x=draws.x[..., at], optimum=best._replace(x=best.x[at])), origin)
        for r, at in zip(regions, pool.places, strict=True)
    ]
    means, spreads, _ = pool.common(draws.x.reshape(-1, len(best.x)))
    unknowns = [u for u in regions[0].prepared.unknowns if u.pooling == "pooled"]
    common = tuple(
        {
            "quantity": u.name,
            "typical": np.quantile(
                u.from_line(u.centre + u.spread * means[:, n]), QUANTILES
            ).tolist(),
            "spread": float(np.median(spreads[:, n])),
        }
        for n, u in enumerate(unknowns)
        if u.spread
    )
    return merged(fits, _pooled=common)


def _basic(region: Region, x: np.ndarray) -> np.ndarray:
    return project(region, x.reshape(-1, x.shape[-1])).basic_numbers().reshape(x.shape[:2])


def _draws(
    region: Region,
    target: Target,
    data: Any,
    optima: Sequence[Optimum],
    basic_numbers: Callable[[np.ndarray], Sequence[np.ndarray]],
    progress: Progress,
) -> Draws:
    def sampling(share: float, doing: str) -> None:
        progress(_SEARCH_SHARE + _SAMPLING_SHARE * share, doing)

    data, random, study = jax.device_put(data), region.random("draws"), region.study
    if study.method == "nuts":
        sampling(0.0, "warming up")
        draws = posterior.sample(
            target, data, optima, study.sampler, random, basic_numbers, sampling
        )
    else:
        draws = posterior.approximate(target, data, optima[0], random)
    sampling(1.0, "drawing the bands")
    return draws
