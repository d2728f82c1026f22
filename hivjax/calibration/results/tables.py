"""Reduces a region's draws to the tables of a `Fit`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hivjax.calibration.observations.series import KEYS, Series
from hivjax.calibration.priors import Named
from hivjax.calibration.quantiles import of_sorted
from hivjax.calibration.region import NUMBERS, RATIOS, Region
from hivjax.calibration.results import predictive
from hivjax.calibration.results.group_attribution import extra_quantities
from hivjax.calibration.results.projection import Projection
from hivjax.calibration.results.reported import reported_series
from hivjax.inference.diagnostics import r_hat_and_ess
from hivjax.rows import Rows

QUANTILES = (0.5, 0.025, 0.975)
BANDS = ["median", "lower", "upper"]
# Rc(t) and Reff(t) need a matrix for each draw and year, which is large in a model with strata.
_CURVE_DRAWS, _STRATIFIED_CURVE_DRAWS = 200, 60


def with_optimum(
    region: Region, draws: Named, optimum: Named, also: Sequence[Series] = ()
) -> Projection:
    """A projection of the draws, with the optimum appended as the last one.

    The optimum's random walk takes no steps beyond the data.
    """
    count = len(next(iter(draws.values())))
    values = {k: np.append(draws.get(k, np.full(count, best)), best) for k, best in optimum.items()}
    projection = Projection(region, values, region.random("forecast"), also)
    for prior in projection.prepared.priors:
        if prior.name not in optimum:
            projection.values[prior.name][-1] = prior.at(0)
    return projection


def yearly_quantities(region: Region) -> tuple[str, ...]:
    """The names of the results of `Projection.numbers` that this fit reports."""
    return (*NUMBERS[1:], *RATIOS) if region.specification.format > 1 else NUMBERS[1:]


def bands(region: Region, values: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
    """Median and 95% limits over the first axis, whose last entry is the optimum.

    Least squares reports the optimum in place of the median. Failed draws are left out.
    """

    def quantiles(draws: np.ndarray, shares: tuple[float, ...]) -> list[np.ndarray]:
        finite = np.isfinite(draws[:-1]).reshape(len(draws) - 1, -1).all(axis=1)
        # Contiguous rows sort far more quickly.
        return of_sorted(np.sort(np.ascontiguousarray(draws[:-1][finite].T)).T, shares)

    centre = values if centre is None else centre
    middle = quantiles(centre, QUANTILES[:1])[0] if region.study.method == "nuts" else centre[-1]
    lower, upper = quantiles(values, QUANTILES[1:])
    return np.stack([middle, np.minimum(lower, middle), np.maximum(upper, middle)], axis=-1)


def summary(region: Region, quantities: Named, chains: int) -> pd.DataFrame:
    """Return the table that is saved as `summary.csv`, with a row for each of `quantities`.

    Each row has the median, the 95% interval, R-hat and the effective sample size. The last entry
    of each array in `quantities` is the optimum, not a draw.
    """
    rows = []
    for name, values in quantities.items():
        checks = r_hat_and_ess(values[:-1].reshape(chains, -1))
        rows.append((region.name, name, *bands(region, values), *checks))
    return pd.DataFrame(rows, columns=["region", "quantity", *BANDS, "r_hat", "ess"])


def reported_years(region: Region) -> np.ndarray:
    return np.arange(region.span[0], region.final_year + 1)


def fitted(region: Region, projection: Projection) -> pd.DataFrame:
    """Return the table saved as `fitted.csv`: observed and predicted values by series and year."""
    series, years = reported_series(region), reported_years(region)
    series_by_row = [key for key in series for _ in years]
    grid = predictive.grid_of(projection.further, series_by_row, np.tile(years, len(series)))
    expected, published = predictive.predict(region, projection, grid, region.random("errors"))
    # One observation a row: a published estimate before a survey, and never a single clinic.
    rows, keys = region.evidence[0], ["year", *KEYS]
    rows = rows[rows.site == ""]
    rows = rows[np.argsort(np.nan_to_num(rows.sample_size), kind="stable")[::-1]]
    seen = dict(zip(rows.tuples(*keys), rows.tuples("value", "censored"), strict=True))
    observed, censored = zip(
        *(seen.get(k, (np.nan, False)) for k in grid.tuples(*keys)), strict=True
    )
    return pd.DataFrame(
        {
            "region": region.name,
            "year": grid.year,
            "indicator": grid.indicator,
            "ages": grid.ages,
            "observed": np.array(observed),
            "censored": np.array(censored),
            **dict(zip(BANDS, bands(region, published, expected).T, strict=True)),
            "sex": grid.sex,
            "group": grid.group,
        }
    )


def reproduction(region: Region, projection: Projection) -> pd.DataFrame:
    """Return the table saved as `reproduction.csv`: Rc, Reff and related quantities by year."""
    last, years = projection.count - 1, reported_years(region)
    count = _STRATIFIED_CURVE_DRAWS if region.specification.model.strata else _CURVE_DRAWS
    draws = np.append(np.unique(np.linspace(0, last - 1, count).astype(int)), last)
    numbers = zip(yearly_quantities(region), projection.numbers(draws, years), strict=False)
    quantities = [(name, years, values) for name, values in numbers]
    quantities += () if region.background.parts else extra_quantities(region, projection)
    names = [name for name, quantity_years, _ in quantities for _ in quantity_years]
    when = np.concatenate([quantity_years for _, quantity_years, _ in quantities])
    ends = np.concatenate([bands(region, values) for *_, values in quantities]).T
    columns = {"region": region.name, "year": when, "quantity": names}
    return pd.DataFrame(columns | dict(zip(BANDS, ends, strict=True)))


def goodness(region: Region, fitted: Rows) -> pd.DataFrame:
    """For each fitted series, the errors of the fit at the values that are not censored."""
    exact = fitted[(fitted.observed > 0) & ~fitted.censored]
    exact = exact[exact.among("indicator", set(region.fitted.indicator))]
    rows = []
    for (indicator, ages, *who), series_rows in exact.groups(*KEYS).items():
        observed, error = series_rows.observed, series_rows.median - series_rows.observed
        explained = 1 - np.mean(error**2) / observed.var() if np.ptp(observed) else np.nan
        mape, rmse = np.mean(np.abs(error / observed)), np.sqrt(np.mean(error**2))
        rows.append((region.name, indicator, ages, len(series_rows), mape, rmse, explained, *who))
    columns = ["region", "indicator", "ages", "count", "mape", "rmse", "r_squared", *KEYS[2:]]
    return pd.DataFrame(rows, columns=columns)
