"""Finds the posterior's mode: screens draws from the prior, then refines the best ones."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from hivjax.calibration.posterior import Posterior
from hivjax.calibration.priors import Named
from hivjax.calibration.region import Region
from hivjax.calibration.results.projection import Projection
from hivjax.errors import SolveError
from hivjax.inference.least_squares import Optimum, minimise
from hivjax.inference.target import Batch, Point

SCREENED = 128
STARTS, MAX_STARTS = 2, 6
STEP_ERROR = 0.01  # the most that a fit's solution may differ from the reported one
_START_ERROR = 0.2
_SAME_OPTIMUM = 0.05  # in potential energy

T = TypeVar("T")
Optimised = tuple[Region, list[Optimum]]  # the best optimum is first


def batch_of(regions: Sequence[Region]) -> Batch:
    """The log density of regions of one shape, ready for the inference methods."""
    if len(regions) == 1:
        return regions[0].batch
    return Batch.of(Posterior(regions[0].density), [region.data for region in regions])


def screen_prior(region: Region) -> tuple[Region, np.ndarray]:
    """The most probable of some draws from the prior, as starting points for least squares.

    The region is returned with a solver that is accurate enough at those points.
    """
    priors = region.prepared.priors
    x = region.random("screen").standard_normal((SCREENED, len(priors)))
    x *= np.linspace(0, 1, SCREENED)[:, None] ** 0.5 * [prior.scale > 0 for prior in priors]
    if region.specification.calibration.early_growth:
        x[:, [prior.name == "seed_prevalence" for prior in priors]] = (
            0.0  # the size that the data imply
        )
    while True:
        potentials, values = (points := evaluated(region, x)).potential, points.evaluation.values
        starts = x[np.argsort(np.nan_to_num(potentials, nan=np.inf), kind="stable")[:MAX_STARTS]]
        if np.isfinite(potentials).any() and step_errors(region, starts).min() < _START_ERROR:
            return region, starts
        if not np.isfinite(potentials).any():
            _check_solvable(region, values[:32])
        region = with_finer_solver(region)


def _check_solvable(region: Region, values: np.ndarray) -> None:
    """Raise if no draw has a finite density, unless a finer solver might cure that."""
    projection, rows = project(region, values), region.fitted
    curves = projection.curves[:, rows.series, rows.year - region.span[0]]
    may_be_stiff = not projection.stiff and any("steps" in why for why in projection.reasons)
    if not ((curves > 0).all(axis=1).any() or may_be_stiff):
        cause = min(projection.reasons or ["the model gives zero for something that is observed"])
        raise SolveError(f"no starting point could be compared with the data: {cause}.")


def with_finer_solver(region: Region) -> Region:
    """The region with its next more accurate solver. Raises `SolveError` if there is none."""
    if finer := region.solver.finer(may_adapt=region.study.solver != "fixed"):
        return replace(region, changed_solver=finer)
    remedy = "Choose the auto solver, or narrow" if region.study.solver == "fixed" else "Narrow"
    raise SolveError(
        f"the model cannot be solved accurately, even with {region.solver}. {remedy} the priors "
        "of its fastest rates."
    )


def minimise_from_starts(
    regions: Sequence[Region], starts: Sequence[np.ndarray]
) -> list[list[Optimum]]:
    """The optima of regions of one shape, best first. Starts are added until two optima agree."""
    batch = batch_of(regions)
    by_region: list[list[Optimum]] = [[] for _ in regions]
    for first in range(0, MAX_STARTS, STARTS):
        if not (unsure := [n for n, optima in enumerate(by_region) if not _agree(optima)]):
            break
        more = minimise(batch, np.stack(starts)[:, first : first + STARTS])
        for n in unsure:
            by_region[n] = sorted([*by_region[n], *more[n]], key=lambda optimum: optimum.potential)
    return by_region


def _agree(optima: Sequence[Optimum]) -> bool:
    close = len(optima) > 1 and optima[1].potential < optima[0].potential + _SAME_OPTIMUM
    return bool(close and optima[0].converged)


def named(region: Region, values: np.ndarray) -> Named:
    """Split an array whose last axis is the parameter into one flat array for each name."""
    names = (prior.name for prior in region.prepared.priors)
    return dict(zip(names, values.reshape(-1, values.shape[-1]).T, strict=True))


def project(region: Region, values: np.ndarray) -> Projection:
    return Projection(region, named(region, values), region.random("forecast"))


def evaluated(region: Region, x: np.ndarray) -> Point:
    """The potential energy and the predictions at each row of `x`, by the fit's own solver."""
    return jax.tree.map(lambda array: array[0], region.batch.at(x[None]))


def step_errors(region: Region, x: np.ndarray, reported: np.ndarray | None = None) -> np.ndarray:
    """For each row of `x`, the largest relative error of the fit's solver at the observations.

    The reference is the adaptive solver, whose curves may be passed as `reported`. For a model with
    many strata it is a solve with half the step length.
    """
    rows = region.fitted[~region.fitted.censored | region.fitted.censored.all()]
    at = slice(None), rows.series, rows.year - region.span[0]
    evaluation = evaluated(region, x).evaluation
    finer = Projection(
        region, named(region, evaluation.values), region.random("forecast"), finer=True
    )
    exact = (finer.curves if reported is None or finer.steps else reported)[at]
    # A curve far below what was observed need only be right on the observation's scale.
    scale = np.maximum(exact, 0.1 * rows.value)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(evaluation.predictions[at] - exact) / scale, nan=np.inf).max(
            axis=1
        )


def find_optima(regions: Sequence[Region]) -> list[Optimised | SolveError]:
    """For each region, its optima, and the region with a solver that is accurate at the best."""
    outcomes: dict[int, Optimised | SolveError] = {}
    solvable, starts = {}, {}
    for n, region in enumerate(regions):
        try:
            solvable[n], starts[n] = screen_prior(region)
        except SolveError as error:
            outcomes[n] = error
    for group in group_by_shape(solvable):
        all_optima = minimise_from_starts([solvable[n] for n in group], [starts[n] for n in group])
        for n, optima in zip(group, all_optima, strict=True):
            outcomes[n] = solvable[n], optima
            if not step_errors(solvable[n], optima[0].x[None])[0] < STEP_ERROR:
                try:
                    (outcomes[n],) = find_optima([with_finer_solver(solvable[n])])
                except SolveError as error:
                    outcomes[n] = error
    return [outcomes[n] for n in range(len(regions))]


def group_by_shape(regions: dict[int, Region]) -> Iterator[list[int]]:
    """The keys of regions that share their compiled programs, and so can run in one batch."""
    groups = defaultdict(list)
    for n, region in regions.items():
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(region.data))
        groups[region.density, shapes].append(n)
    return iter(groups.values())


def or_raise(outcome: T | SolveError) -> T:
    """Return `outcome`, or raise it if it is an error.

    Steps that take many regions return each one's error, so that the others can go on.
    """
    if isinstance(outcome, SolveError):
        raise outcome
    return outcome


def basic_numbers(
    region: Region, values: Float[np.ndarray, "*draws parameter"]
) -> Float[np.ndarray, "*draws"]:
    """R0 for each draw of the parameters."""
    return project(region, values).basic_numbers().reshape(values.shape[:-1])
