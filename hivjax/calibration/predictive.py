"""What observations a fit expects: the model's curves with the likelihood's errors added.

Within the data, errors are drawn afresh, so a band shows where such a series could have lain. After
the data they continue the last residuals, so a forecast sets off as the series ended.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hivjax.calibration import likelihood
from hivjax.calibration.projection import Projection
from hivjax.calibration.region import Region
from hivjax.calibration.series import GROUPS, SERIES

SMOOTH_YEARS = 6.0
ROUGH_SHARE = 0.25
STOCKS = ("prevalence", "plhiv")


def reported_series(region: Region) -> list[tuple[str, str]]:
    observed = set(zip(region.rows.indicator, region.rows.ages, strict=True))
    standard = region.scheme.reported()
    modelled = {name for name, _ in standard} | set(region.fitted.indicator)
    wanted = {key for key in observed if key[0] in modelled}
    known = {name for name, _ in wanted}
    rates = ("prevalence", "incidence", "art_coverage")
    wanted |= {
        (name, ages)
        for name, ages in standard
        if name not in known and (region.prepared.counts_known or name in rates)
    }
    return [key for key in SERIES if key in wanted]


def grid_of(series: Sequence[tuple[str, str]], years: np.ndarray) -> pd.DataFrame:
    group_of = {name: n for n, names in enumerate(GROUPS.values()) for name in names}
    rows = [
        (year, name, ages, SERIES.index((name, ages)), group_of.get(name, -1))
        for name, ages in series
        for year in years
    ]
    return pd.DataFrame(rows, columns=["year", "indicator", "ages", "series", "group"])


def predict(
    region: Region, projection: Projection, grid: pd.DataFrame, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's expected value in each row of `grid`, and a draw of what would be published."""
    expected = projection.curves[:, grid.series, grid.year - region.span[0]]
    published, data = expected.copy(), region.data.observed.estimates
    for group in range(len(GROUPS)):
        (seen,) = np.nonzero(data.exact & (data.group == group))
        (at,) = np.nonzero(np.isin(grid.series, data.series[seen]))
        if len(at):
            mean, error = _log_errors(region, projection, seen, grid.iloc[at], random)
            expected[:, at] *= np.exp(mean)
            published[:, at] = expected[:, at] * np.exp(error)
    fractions = (grid.indicator == "prevalence").to_numpy()
    return expected, np.where(fractions, np.minimum(published, 1.0), published)


def _log_errors(
    region: Region,
    projection: Projection,
    seen: np.ndarray,
    wanted: pd.DataFrame,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """For one group of series: the mean of each wanted error, and a draw of the rest of it."""
    data, rows = region.data.observed.estimates, region.fitted[~region.fitted.raw].iloc[seen]
    scale = projection.values[list(GROUPS)[rows.group.iloc[0]]][:, None]
    old, new = slice(len(rows)), slice(len(rows), None)
    noise = _continued(np.sqrt(likelihood.noise_variance(rows)), rows, wanted)
    both = pd.concat([rows[wanted.columns], wanted])
    both = both.assign(coverage=region.coverage(both.year))
    stated = likelihood.known_error(both, _continued(likelihood.stated_error(rows), rows, wanted))
    sizes = np.median(scale) ** 2 + np.outer(stated, stated)

    def carry(shared: np.ndarray) -> np.ndarray:
        """From the observed errors to the expected later ones."""
        covariance = shared * sizes + np.diag(noise**2 + 1e-8)
        ahead = (wanted.year > region.last_year).to_numpy()
        return np.linalg.solve(covariance[old, old], covariance[old, new]) * ahead

    # A yearly flow can turn at once, so its band widens faster than that of a stock of people.
    smooth = likelihood.correlation(both, _smoothly)
    shared = smooth if rows.indicator.iloc[0] in STOCKS else likelihood.correlation(both)
    root = np.linalg.cholesky(shared + 1e-8 * np.eye(len(both)))
    normals = random.standard_normal((3, projection.count, len(both)))
    fresh = scale * (normals[0] @ root.T) + stated * (normals[1] @ root.T) + noise * normals[2]

    with np.errstate(divide="ignore", invalid="ignore"):
        model = np.log(projection.curves[:, data.series[seen], data.year[seen]])
        mean = (data.log_value[seen] - model) @ carry(smooth)
    # Matheron's rule: what the data would explain of a fresh error is taken back out of it.
    return mean, fresh[:, new] - fresh[:, old] @ carry(shared)


def _smoothly(years_apart: np.ndarray) -> np.ndarray:
    """Mostly Matérn's 3/2 correlation, under which a residual keeps its slope for a while."""
    scaled = years_apart / SMOOTH_YEARS
    smooth = (1 + scaled) * np.exp(-scaled)
    return (1 - ROUGH_SHARE) * smooth + ROUGH_SHARE * likelihood.persisting(years_apart)


def _continued(sizes: np.ndarray, rows: pd.DataFrame, wanted: pd.DataFrame) -> np.ndarray:
    """`sizes` of the observed rows, then for each wanted row that of its series near its year."""
    found = np.zeros(len(wanted))
    for series in set(wanted.series):
        old, new = (rows.series == series).to_numpy(), (wanted.series == series).to_numpy()
        found[new] = np.interp(wanted.year[new], rows.year[old], sizes[old])
    return np.concatenate([sizes, found])
