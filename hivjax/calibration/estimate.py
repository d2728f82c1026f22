"""The steps of a fit, for regions side by side: search, check the solver, and draw."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress

import jax
import numpy as np

from hivjax.calibration import search
from hivjax.calibration.region import Region
from hivjax.errors import SolveError
from hivjax.inference import sampling
from hivjax.inference.least_squares import Optimum
from hivjax.inference.sampling import Draws
from hivjax.progress import Progress, quiet
from hivjax.surveillance.regions import display_name

SEARCH_SHARE, SAMPLING_SHARE = 0.1, 0.8  # of a progress bar

Searched = tuple[Region, list[Optimum]]
Drawn = tuple[Region, Draws]


def shape_of(region: Region) -> Hashable:
    """Regions of one shape share their compiled programs, and can run in lockstep."""
    return region.density, tuple(np.shape(leaf) for leaf in jax.tree.leaves(region.data))


def by_shape(regions: dict[int, Region]) -> Iterator[list[int]]:
    groups = defaultdict(list)
    for n, region in regions.items():
        groups[shape_of(region)].append(n)
    return iter(groups.values())


def searched(regions: Sequence[Region]) -> list[Searched | SolveError]:
    """Each region with a solver that is accurate at its best fit, and its optima."""
    found: dict[int, Searched | SolveError] = {}
    waiting, starts = {}, {}
    for n, region in enumerate(regions):
        try:
            waiting[n], starts[n] = search.screened(region)
        except SolveError as error:
            found[n] = error
    for group in by_shape(waiting):
        optima = search.optima_of([waiting[n] for n in group], [starts[n] for n in group])
        for n, own in zip(group, optima, strict=True):
            found[n] = waiting[n], own
            if not search.step_errors(waiting[n], own[0].x[None])[0] < search.STEP_ERROR:
                try:
                    (found[n],) = searched([search.with_finer_solver(waiting[n])])
                except SolveError as error:
                    found[n] = error
    return [found[n] for n in range(len(regions))]


def drawn(regions: Sequence[Region], report: Progress = quiet) -> list[Drawn | SolveError]:
    """Each region's draws, by its study's method."""
    for region in regions:
        report(display_name(region.name), 0.0, "searching for the best fit")
    best = dict(enumerate(searched(regions)))
    found: dict[int, Drawn | SolveError] = {
        n: error for n, error in best.items() if isinstance(error, SolveError)
    }
    ready = {n: one for n, one in best.items() if not isinstance(one, SolveError)}
    for group in by_shape({n: region for n, (region, _) in ready.items()}):
        for n, draws in zip(group, _draws([ready[n] for n in group], report), strict=True):
            found[n] = region, _ = ready[n][0], draws
            # A step that suits the optimum may be unstable at the faster rates of the tail.
            if draws.faults and draws.failed_solves and not regions[n].changed_solver:
                with suppress(SolveError):
                    (again,) = drawn([search.with_finer_solver(region)], report)
                    found[n] = found[n] if isinstance(again, SolveError) else again
    return [found[n] for n in range(len(regions))]


def or_raise(outcome: Searched | Drawn | SolveError) -> tuple:
    if isinstance(outcome, SolveError):
        raise outcome
    return outcome


def basic_numbers(region: Region, values: np.ndarray) -> np.ndarray:
    """R0 at values whose last axis runs over the parameters."""
    return search.project(region, values).basic_numbers().reshape(values.shape[:-1])


def _draws(group: Sequence[Searched], report: Progress) -> list[Draws]:
    regions, optima = zip(*group, strict=True)
    random, study = [region.random("draws") for region in regions], regions[0].study
    batch = search.batch_of(regions)
    if study.method != "nuts":
        return sampling.approximate(batch, [own[0] for own in optima], random)

    def progress(task: str, share: float, doing: str) -> None:
        for region in regions:
            report(display_name(region.name), SEARCH_SHARE + SAMPLING_SHARE * share, doing)

    def judged(n: int, values: np.ndarray) -> list[np.ndarray]:
        return [basic_numbers(regions[n], values)]

    return sampling.sample(batch, optima, study.sampler, random, judged, progress)
