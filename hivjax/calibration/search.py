"""From nothing to a region's best fits: a screen of the prior, then least squares from the best."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from hivjax.calibration.posterior import Posterior
from hivjax.calibration.priors import Named
from hivjax.calibration.region import Region
from hivjax.calibration.results.projection import Projection
from hivjax.errors import SolveError
from hivjax.inference.least_squares import Optimum, minimise
from hivjax.inference.target import Batch, Point

SCREENED = 128
STARTS, MOST_STARTS = 2, 6
STEP_ERROR = 0.01  # the most that a fit's solution may differ from the reported one
_START_ERROR = 0.2
_SAME_OPTIMUM = 0.05  # in potential energy


def batch_of(regions: Sequence[Region]) -> Batch:
    if len(regions) == 1:
        return regions[0].batch
    return Batch.of(Posterior(regions[0].density), [region.data for region in regions])


def screened(region: Region) -> tuple[Region, np.ndarray]:
    """The region with a solver that suits its best starts among draws from the prior, and those."""
    priors = region.prepared.priors
    x = region.random("screen").standard_normal((SCREENED, len(priors)))
    x *= np.linspace(0, 1, SCREENED)[:, None] ** 0.5 * [prior.scale > 0 for prior in priors]
    if region.specification.calibration.early_growth:
        x[:, [prior.name == "seed_prevalence" for prior in priors]] = 0.0  # as the data have it
    while True:
        potentials, values = (found := evaluated(region, x)).potential, found.found.values
        starts = x[np.argsort(np.nan_to_num(potentials, nan=np.inf), kind="stable")[:MOST_STARTS]]
        if np.isfinite(potentials).any() and step_errors(region, starts).min() < _START_ERROR:
            return region, starts
        if not np.isfinite(potentials).any():
            _check_solvable(region, values[:32])
        region = with_finer_solver(region)


def _check_solvable(region: Region, values: np.ndarray) -> None:
    """Where no draw has a density, a finer solver helps only if the solver is the cause."""
    projection, rows = project(region, values), region.fitted
    curves = projection.curves[:, rows.series, rows.year - region.span[0]]
    may_be_stiff = not projection.stiff and any("steps" in why for why in projection.reasons)
    if not ((curves > 0).all(axis=1).any() or may_be_stiff):
        cause = min(projection.reasons or ["the model gives zero for something that is observed"])
        raise SolveError(f"no starting point could be compared with the data: {cause}.")


def with_finer_solver(region: Region) -> Region:
    if finer := region.solver.finer(may_adapt=region.study.solver != "fixed"):
        return replace(region, changed_solver=finer)
    remedy = "Choose the auto solver, or narrow" if region.study.solver == "fixed" else "Narrow"
    raise SolveError(
        f"the model cannot be solved accurately, even with {region.solver}. {remedy} the priors "
        "of its fastest rates."
    )


def optima_of(regions: Sequence[Region], starts: Sequence[np.ndarray]) -> list[list[Optimum]]:
    """For regions of one shape, best first. Further starts are tried until two agree."""
    batch = batch_of(regions)
    found: list[list[Optimum]] = [[] for _ in regions]
    for first in range(0, MOST_STARTS, STARTS):
        if not (unsure := [n for n, own in enumerate(found) if not _agree(own)]):
            break
        more = minimise(batch, np.stack(starts)[:, first : first + STARTS])
        for n in unsure:
            found[n] = sorted([*found[n], *more[n]], key=lambda optimum: optimum.potential)
    return found


def _agree(optima: Sequence[Optimum]) -> bool:
    close = len(optima) > 1 and optima[1].potential < optima[0].potential + _SAME_OPTIMUM
    return bool(close and optima[0].converged)


def named(region: Region, values: np.ndarray) -> Named:
    """Values whose last axis runs over the parameters, as one flat array for each."""
    names = (prior.name for prior in region.prepared.priors)
    return dict(zip(names, values.reshape(-1, values.shape[-1]).T, strict=True))


def project(region: Region, values: np.ndarray) -> Projection:
    return Projection(region, named(region, values), region.random("forecast"))


def evaluated(region: Region, x: np.ndarray) -> Point:
    """At each row of coordinates, by the fit's own solver."""
    return jax.tree.map(lambda array: array[0], region.batch.at(x[None]))


def step_errors(region: Region, x: np.ndarray, reported: np.ndarray | None = None) -> np.ndarray:
    """For each row of `x`, the largest relative error of the fit's solver at the observations."""
    rows = region.fitted[~region.fitted.censored | region.fitted.censored.all()]
    at = slice(None), rows.series, rows.year - region.span[0]
    found = evaluated(region, x).found
    finer = Projection(region, named(region, found.values), region.random("forecast"), finer=True)
    exact = (finer.curves if reported is None or finer.steps else reported)[at]
    # A curve far below what was observed need only be right on the observation's scale.
    scale = np.maximum(exact, 0.1 * rows.value)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(found.predictions[at] - exact) / scale, nan=np.inf).max(axis=1)
