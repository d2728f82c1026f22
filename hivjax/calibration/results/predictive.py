"""Posterior predictive distributions: the model's curves with the likelihood's errors added."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hivjax.calibration.observations import estimates, reports
from hivjax.calibration.observations.series import FAMILIES, FAMILY_OF, KEYS, Series, places_of
from hivjax.calibration.region import Region
from hivjax.calibration.results.projection import Projection
from hivjax.rows import Rows

SMOOTH_YEARS = 6.0
ROUGH_SHARE = 0.25
STOCK_DRIFT = 0.2  # the drift of a number of people, relative to that of a yearly flow
DRIFT_YEARS = 5.0  # after which drift grows as a random walk does, and not in a line
STOCKS = ("prevalence", "plhiv")


def grid_of(further: Sequence[Series], series: Sequence[Series], years: ArrayLike) -> Rows:
    """A table of the rows to predict, pairing each series with the year at the same index."""
    columns = np.array(series, object).reshape(-1, len(KEYS)).T
    return Rows({"year": np.asarray(years)} | dict(zip(KEYS, columns, strict=True))).assign(
        series=places_of(series, further),
        family=np.array([FAMILY_OF.get(key.indicator, -1) for key in series], int),
    )


def predict(
    region: Region, projection: Projection, grid: Rows, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's expected value in each row of `grid`, and a draw of what would be published."""
    series, ratio = grid.series.copy(), np.ones(len(grid))
    for duplicate, (adults, ratios) in region.duplicate_series.items():
        at = grid.series == duplicate
        series[at], ratio[at] = adults, np.interp(grid.year[at], ratios.index, ratios)
    expected = projection.curves[:, series, grid.year - region.span[0]]
    published, exact = expected.copy(), region.fitted[~region.fitted.raw & ~region.fitted.censored]
    for _, seen in sorted(exact.groups("family").items()):
        (at,) = np.nonzero(np.isin(series, seen.series))
        wanted = grid[at].assign(series=series[at])
        places: dict[tuple[int, ...], int] = {}
        which = [places.setdefault(key, len(places)) for key in wanted.tuples("series", "year")]
        if len(at):
            first = np.unique(which, return_index=True)[1]
            mean, error = log_errors(region, projection, seen, wanted[first], random)
            expected[:, at] *= np.exp(mean)[:, which]
            published[:, at] = expected[:, at] * np.exp(error)[:, which]
    counted = region.fitted[
        region.fitted.counted & region.fitted.among("indicator", reports.COUNTED)
    ]
    for name, seen in sorted(counted.groups("indicator").items()):
        at, error = np.isin(series, seen.series), projection.values[reports.error_name(name)]
        published[:, at] = reports.draw_counts(expected[:, at], error[:, None], random)
    expected, published = ratio * expected, ratio * published
    fractions = grid.indicator == "prevalence"
    return expected, np.where(fractions, np.minimum(published, 1.0), published)


def log_errors(
    region: Region,
    projection: Projection,
    rows: Rows,
    wanted: Rows,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """For one family of series: the mean of each wanted error, and a draw of the rest of it."""
    scale = projection.values[list(FAMILIES)[rows.family[0]]][:, None]
    old, new = slice(len(rows)), slice(len(rows), None)
    noise = _continued(np.sqrt(estimates.noise_variance(rows)), rows, wanted)
    both = rows.followed_by(wanted)
    both = both.assign(art_error=region.art_error(both.year))
    stated = estimates.known_error(both, _continued(rows.stated, rows, wanted))
    sizes = np.median(scale) ** 2 + np.outer(stated, stated)

    def carry(shared: np.ndarray) -> np.ndarray:
        """From the observed errors to the expected later ones."""
        covariance = shared * sizes + np.diag(noise**2 + 1e-8)
        ahead = wanted.year > region.last_year
        return np.linalg.solve(covariance[old, old], covariance[old, new]) * ahead

    # A yearly flow can turn at once, so its band widens faster than that of a stock of people.
    smooth = estimates.correlation(both, _smoothly)
    is_stock = rows.indicator[0] in STOCKS
    shared = smooth if is_stock else estimates.correlation(both)
    root = np.linalg.cholesky(shared + 1e-8 * np.eye(len(both)))
    normals = random.standard_normal((3, projection.count, len(both)))
    fresh = scale * (normals[0] @ root.T) + stated * (normals[1] @ root.T) + noise * normals[2]

    with np.errstate(divide="ignore", invalid="ignore"):
        model = np.log(projection.curves[:, rows.series, rows.year - region.span[0]])
        mean = (np.log(rows.value) - model) @ carry(smooth)
    # Matheron's rule: what the data would explain of a fresh error is taken back out of it.
    error = fresh[:, new] - fresh[:, old] @ carry(shared)
    if drift := region.specification.calibration.errors["drift"]:
        # Drift covers what the model omits, such as a new drug or a new method of estimation.
        ahead = np.maximum(wanted.year - region.last_year, 0)
        size = drift * (STOCK_DRIFT if is_stock else 1.0) * ahead / np.sqrt(1 + ahead / DRIFT_YEARS)
        error += size * random.standard_normal((projection.count, 1))
    return mean, error


def _smoothly(years_apart: np.ndarray) -> np.ndarray:
    """Return the correlation of errors that are `years_apart`.

    It is mostly Matérn's 3/2 correlation, under which a residual keeps its slope for a while.
    """
    scaled = years_apart / SMOOTH_YEARS
    smooth = (1 + scaled) * np.exp(-scaled)
    return (1 - ROUGH_SHARE) * smooth + ROUGH_SHARE * estimates.persisting(years_apart)


def _continued(sizes: np.ndarray, rows: Rows, wanted: Rows) -> np.ndarray:
    """Return `sizes`, followed by a size for each `wanted` row, interpolated within its series."""
    interpolated, seen, asked = np.zeros(len(wanted)), rows.year, wanted.year
    for series in set(wanted.series):
        old, new = rows.series == series, wanted.series == series
        interpolated[new] = np.interp(asked[new], seen[old], sizes[old])
    return np.concatenate([sizes, interpolated])
