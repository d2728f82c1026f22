"""The factors between a model's own counts and those that its forecast reports."""

import numpy as np

from hivjax.calibration.curves import people_for_each
from hivjax.calibration.observations.series import FAMILY_OF, Series
from hivjax.calibration.region import Region
from hivjax.calibration.results import predictive
from hivjax.calibration.results.fit import Fit
from hivjax.calibration.results.projection import Projection
from hivjax.calibration.results.reported import reported_series
from hivjax.core.curves import Table

_COUNTS = ("new_infections", "aids_deaths", "plhiv")


def corrections(fit: Fit, name: str, draws: np.ndarray, until: int) -> dict[str, Table]:
    """For each adult count, the forecast's factor by draw and year, from the last data on.

    It includes `death_scale`, and the last observed errors as they decay.
    """
    region = fit._region(name, until=fit.last_year(name))
    values = {k: np.full(len(draws), best) for k, best in fit._notes[name].optimum.items()}
    values |= {k: samples[draws] for k, samples in fit._values(name).items()}
    # Only the years with data are solved, by the program that the fit has already compiled.
    projection = Projection(region, values, region.random("forecast"))
    years = np.arange(region.last_year, max(until, region.last_year) + 1)
    by_count = {count: _carried(region, projection, count, years) for count in _COUNTS}
    if region.specification.has_ages:
        by_count["aids_deaths"] *= projection.values["death_scale"][:, None]
    return {count: Table(years, factors) for count, factors in by_count.items()}


def counts_are_scaled(fit: Fit, name: str) -> bool:
    """Whether a fit turns the counts of a model without ages into the region's people."""
    region = fit._region(name)
    return not region.specification.has_ages and region.prepared.counts_known


def people_scale(fit: Fit, name: str, draws: np.ndarray, until: int, seed: int) -> Table:
    """The region's people for each of the model's, by draw and year, as the forecast has it."""
    last = max(until, fit.last_year(name))
    projection = fit._projection(fit._region(name, until=last, seed=fit._study.seed + seed))
    specification, inputs = projection.specification, projection.prepared.inputs
    counted = (
        projection.outputs[output][draws] for output in specification.sums["15+"]["population"]
    )
    population = sum(counts.reshape(*counts.shape[:2], -1).sum(axis=2) for counts in counted)
    scale = projection.values["population_scale"][draws, None]
    return Table(projection.years, people_for_each(inputs, population, scale))


def _carried(region: Region, projection: Projection, count: str, years: np.ndarray) -> np.ndarray:
    """The factor from the last observed errors, by draw and year.

    If the fit reports the count only for other ages, that series is used.
    """
    reported, rows = reported_series(region), region.fitted
    choices = (Series(count, ages) for ages in ("15+", "all", "15-49"))
    series = next((choice for choice in choices if choice in reported), Series(count, "15+"))
    wanted = predictive.grid_of(projection.further, [series] * len(years), years)
    if duplicated := region.duplicate_series.get(wanted.series[0]):
        wanted = wanted.assign(series=duplicated[0])
    rows = rows[~rows.raw & ~rows.censored & (rows.family == FAMILY_OF[count])]
    if wanted.series[0] not in set(rows.series):
        return np.ones((projection.count, len(years)))
    errors, _ = predictive.log_errors(region, projection, rows, wanted, region.random("errors"))
    return np.exp(errors)
