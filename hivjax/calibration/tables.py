"""A region's draws, reduced to the tables that a fit reports."""

import numpy as np
import pandas as pd

from hivjax.calibration import predictive
from hivjax.calibration.posterior import bulk_ess, r_hat
from hivjax.calibration.projection import Projection
from hivjax.calibration.region import Region
from hivjax.calibration.scheme import Named

QUANTILES = (0.5, 0.025, 0.975)
BANDS = ["median", "lower", "upper"]
_CURVE_DRAWS = 200  # Rc(t) and Reff(t) need a matrix for each draw and year


def with_optimum(region: Region, draws: Named, optimum: Named) -> Projection:
    """The draws, and after them the optimum, whose transmission takes no further random steps."""
    count = len(next(iter(draws.values())))
    values = {k: np.append(draws.get(k, np.full(count, best)), best) for k, best in optimum.items()}
    projection = Projection(region, values, region.random("forecast"))
    for unknown in projection.prepared.unknowns:
        if unknown.name not in optimum:
            projection.values[unknown.name] = np.append(
                projection.values[unknown.name][:-1], unknown.from_line(unknown.centre)
            )
    return projection


def bands(region: Region, values: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
    """Median and 95% limits over the first axis, whose last entry is the optimum.

    Least squares reports the optimum in place of the median. Failed draws are left out.
    """

    def usable(draws: np.ndarray) -> np.ndarray:
        finite = np.isfinite(draws[:-1]).reshape(len(draws) - 1, -1).all(axis=1)
        return draws[:-1][finite] if finite.any() else draws[:-1]

    centre = values if centre is None else centre
    middle = np.median(usable(centre), axis=0) if region.study.method == "nuts" else centre[-1]
    lower, upper = np.quantile(usable(values), QUANTILES[1:], axis=0)
    return np.stack([middle, np.minimum(lower, middle), np.maximum(upper, middle)], axis=-1)


def summary(region: Region, quantities: Named, chains: int) -> pd.DataFrame:
    rows = []
    for name, values in quantities.items():
        by_chain = values[:-1].reshape(chains, -1)
        rows.append(
            (region.name, name, *bands(region, values), r_hat(by_chain), bulk_ess(by_chain))
        )
    return pd.DataFrame(rows, columns=["region", "quantity", *BANDS, "r_hat", "ess"])


def reported_years(region: Region) -> np.ndarray:
    return np.arange(region.span[0], region.final_year + 1)


def fitted(region: Region, projection: Projection) -> pd.DataFrame:
    grid = predictive.grid_of(predictive.reported_series(region), reported_years(region))
    expected, published = predictive.predict(region, projection, grid, region.random("errors"))
    # One observation a row: a published estimate before a survey, and never a single clinic.
    rows = region.rows[region.rows.site.fillna("") == ""] if "site" in region.rows else region.rows
    keys = ["year", "indicator", "ages"]
    rows = rows.sort_values("sample_size", na_position="first").drop_duplicates(keys)
    table = grid[keys].merge(rows[[*keys, "value", "censored"]], how="left", on=keys)
    table = table.rename(columns={"value": "observed"}).assign(censored=table.censored.eq(True))
    table[BANDS] = bands(region, published, expected)
    table.insert(0, "region", region.name)
    return table


def reproduction(region: Region, projection: Projection) -> pd.DataFrame:
    last, years = projection.count - 1, reported_years(region)
    draws = np.append(np.unique(np.linspace(0, last - 1, _CURVE_DRAWS).astype(int)), last)
    parts = [
        pd.DataFrame({"region": region.name, "year": years, "quantity": name}).join(
            pd.DataFrame(bands(region, values), columns=BANDS)
        )
        for name, values in zip(("Rc", "Reff"), projection.numbers(draws, years), strict=True)
    ]
    return pd.concat(parts, ignore_index=True)


def goodness(region: Region, fitted: pd.DataFrame) -> pd.DataFrame:
    """For each fitted series, how far the fit lies from the values that are not ceilings."""
    exact = fitted[(fitted.observed > 0) & ~fitted.censored]
    exact = exact[exact.indicator.isin(region.fitted.indicator)]
    rows = []
    for (indicator, ages), one in exact.groupby(["indicator", "ages"], sort=False):
        observed, error = one.observed.to_numpy(), (one["median"] - one.observed).to_numpy()
        explained = 1 - np.mean(error**2) / observed.var() if np.ptp(observed) else np.nan
        mape, rmse = np.mean(np.abs(error / observed)), np.sqrt(np.mean(error**2))
        rows.append((region.name, indicator, ages, len(one), mape, rmse, explained))
    columns = ["region", "indicator", "ages", "count", "mape", "rmse", "r_squared"]
    return pd.DataFrame(rows, columns=columns)
