"""From nothing to a region's best fits: a screen of the prior, then L-BFGS from the best points."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.stats import norm, qmc

from hivjax.calibration.batches import over_draws
from hivjax.calibration.likelihood import surprise
from hivjax.calibration.optimise import Optimum, minimise
from hivjax.calibration.problem import Data, Problem
from hivjax.calibration.projection import Projection
from hivjax.calibration.region import Region
from hivjax.calibration.scheme import Named
from hivjax.errors import SolveError

SCREENED = 250
STARTS = 4
STEP_ERROR = 0.01  # the most that the fixed-step solution may differ from the adaptive one
_START_ERROR = 0.2
MOST_STEPS_A_YEAR = 192


def search(region: Region) -> tuple[Region, list[Optimum]]:
    """The region with a step short enough for its best fit, and its optima, best first."""
    starts, curves = _screen(region)
    while region.steps_per_year <= MOST_STEPS_A_YEAR:
        if step_errors(region, starts, curves).min() < _START_ERROR:
            data = jax.device_put(region.data)
            optima = [minimise(region.problem, start, data) for start in starts]
            optima.sort(key=lambda optimum: optimum.potential)
            best = optima[0].x[None]
            if step_errors(region, best, project(region, best).curves)[0] < STEP_ERROR:
                return region, optima
        region = replace(region, steps_per_year=2 * region.steps_per_year)
    raise SolveError(
        f"the model is too stiff to fit, even with {MOST_STEPS_A_YEAR} steps a year. Narrow the "
        "priors of its fastest rates."
    )


def named(region: Region, x: np.ndarray) -> Named:
    """The values of the unknowns at each row of coordinates."""
    return over_draws(_named, region.problem, x, region.data)


def project(region: Region, x: np.ndarray) -> Projection:
    return Projection(region, named(region, x), region.random("forecast"))


def step_errors(region: Region, x: np.ndarray, adaptive: np.ndarray) -> np.ndarray:
    """For each row of `x`, the fixed-step solution's largest relative error at the observations."""
    rows = region.fitted[~region.fitted.censored | region.fitted.censored.all()]
    at = rows.series.to_numpy(), rows.year.to_numpy() - region.span[0]
    fixed = np.stack(
        [np.asarray(fixed_step_curves(region.problem, one, region.data))[at] for one in x]
    )
    exact = adaptive[:, at[0], at[1]]
    # A curve far below what was observed need only be right on the observation's scale.
    scale = np.maximum(exact, 0.1 * rows.value.to_numpy())
    return np.nan_to_num(np.abs(fixed - exact) / scale, nan=np.inf).max(axis=1)


def _screen(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The best starting points among draws from the prior, and their curves."""
    problem, data = region.problem, region.data
    design = qmc.LatinHypercube(len(problem.unknowns), rng=region.random("screen"))
    x = norm.ppf(design.random(SCREENED)) * (data.priors.spread > 0)
    x[0] = 0.0
    x[:, [u.name in problem.scheme.anchored for u in problem.unknowns]] = 0.0
    projection = project(region, x)
    potentials = over_draws(_potential, problem, (x, projection.curves), data)
    best = np.argsort(np.nan_to_num(potentials, nan=np.inf))[:STARTS]
    if not np.isfinite(potentials[best[0]]):
        reasons = set(projection.run.reason.values) - {""}
        cause = min(reasons) if reasons else "the model gives zero for something that is observed"
        raise SolveError(f"no starting point could be compared with the data: {cause}.")
    return x[best], projection.curves[best]


def _named(problem: Problem, x: jax.Array, data: Data) -> Named:
    return problem.values(problem.scores(x, data), data)


def _potential(problem: Problem, draw: Any, data: Data) -> jax.Array:
    z = problem.scores(draw[0], data)
    return 0.5 * (z**2).sum() + surprise(draw[1], problem.values(z, data), data.observed)


@partial(jax.jit, static_argnums=0)
def fixed_step_curves(problem: Problem, x: Any, data: Data) -> jax.Array:
    return problem.curves(_named(problem, x, data), data)


values_at = jax.jit(_named, static_argnums=0)
