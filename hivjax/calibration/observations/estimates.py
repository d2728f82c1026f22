"""Published estimates. docs/inference.md gives the reasons for their errors.

They differ from the model on the log scale, by an error that persists from year to year and is
shared among related series.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from hivjax.arrays import AnyArray
from hivjax.calibration.observations.series import FAMILIES
from hivjax.calibration.observations.sites import Residuals, normal_site
from hivjax.calibration.priors import Z95, Named, Prior
from hivjax.inference.padding import padded, round_up
from hivjax.lazy import IMPORT_LOCK
from hivjax.rows import Rows

PERSISTENCE = 0.9  # correlation of errors one year apart
# The shares of the error that a family, an indicator's age groups, and one series have in common.
SHARED_BY_FAMILY, SHARED_BY_INDICATOR, OWN = 0.7, 0.2, 0.1
NUGGET = 1e-6  # a survey of incidence may share a year with an estimate
LONG_SERIES = 10  # values
_ROUND_SIZE = 112  # four series of 28 years
_MEANINGS = ("prevalence and people with HIV", "deaths", "incidence and new infections")


def priors(errors: Mapping[str, float]) -> list[Prior]:
    """The prior of each family's error. It has a floor, because the series are very smooth."""
    floors = [errors[name.removeprefix("error_")] for name in FAMILIES]
    return [
        Prior.around(name, f"relative error of {what}", 1.4 * floor, 1.0, lower=floor)
        for name, what, floor in zip(FAMILIES, _MEANINGS, floors, strict=True)
    ]


class Estimates(NamedTuple):
    """Published estimates as padded arrays.

    `whiten` makes the errors within each family independent, whatever their fitted size.
    """

    family: Int[AnyArray, "row"]
    series: Int[AnyArray, "row"]
    year: Int[AnyArray, "row"]
    log_value: Float[AnyArray, "row"]
    exact: Bool[AnyArray, "row"]
    censored: Bool[AnyArray, "row"]
    censored_variance: Float[AnyArray, "row"]
    whiten: Float[AnyArray, "row row"]
    known_variance: Float[AnyArray, "row"]  # of each whitened value, from bounds and rounding
    log_volume: Float[AnyArray, ""]  # of the whitening

    def log_residuals(self, curves: Float[Array, "series year"]) -> jax.Array:
        used = self.exact | self.censored
        return self.log_value - jnp.log(jnp.where(used, curves[self.series, self.year], 1.0))

    def whitened(self, residuals: jax.Array) -> jax.Array:
        return self.whiten @ residuals

    def error_variance(self, values: Named) -> Any:
        """The part of each row's error variance that is fitted."""
        return sum((self.family == n) * values[name] ** 2 for n, name in enumerate(FAMILIES))


def to_arrays(rows: Rows, first_year: int) -> Estimates:
    rows, size = rows[np.argsort(rows.family, kind="stable")], round_up(len(rows), _ROUND_SIZE)
    whiten, known, log_volume = np.zeros((size, size)), np.zeros(size), 0.0
    exact, noise = ~rows.censored, noise_variance(rows)
    for family in np.unique(rows.family[exact]):
        members = rows[at := np.flatnonzero(exact & (rows.family == family))]
        stated, shared = (
            known_error(members, members.stated),
            correlation(members) + NUGGET * np.eye(len(at)),
        )
        inverse = np.linalg.inv(np.linalg.cholesky(shared))
        fixed = shared * np.outer(stated, stated) + np.diag(noise[at])
        known[at], vectors = np.linalg.eigh(inverse @ fixed @ inverse.T)
        whiten[np.ix_(at, at)] = vectors.T @ inverse
        log_volume += np.log(inverse.diagonal()).sum()
    return Estimates(
        family=padded(rows.family, size),
        series=padded(rows.series, size),
        year=padded(rows.year - first_year, size),
        log_value=padded(np.log(rows.value), size),
        exact=padded(exact, size),
        censored=padded(~exact, size),
        censored_variance=padded(noise + known_error(rows, 0.0) ** 2, size),
        whiten=whiten,
        known_variance=known.clip(0),
        log_volume=np.float64(log_volume),
    )


def persisting(years_apart: np.ndarray) -> np.ndarray:
    return PERSISTENCE**years_apart


def correlation(rows: Rows, in_time: Callable[[np.ndarray], np.ndarray] = persisting) -> np.ndarray:
    """The correlation matrix of the errors of `rows`."""

    def same(column: np.ndarray) -> np.ndarray:
        codes = pd.factorize(column)[0]
        return np.equal.outer(codes, codes)

    apart = np.abs(np.subtract.outer(rows.year, rows.year))
    related = (
        SHARED_BY_FAMILY + SHARED_BY_INDICATOR * same(rows.indicator) + OWN * same(rows.series)
    )
    return same(rows.family) * related * in_time(np.arange(apart.max() + 1))[apart]


def stated_error(rows: Rows, share: float) -> np.ndarray:
    """The standard deviation of the log that each row's bounds imply, or zero without them.

    A long series is another model's output. Its bounds are mostly doubt about the size of the whole
    epidemic, which moves all its series together, so only a `share` of them counts.
    """
    bounds = np.stack([rows.lower, rows.upper])
    with np.errstate(divide="ignore", invalid="ignore"):
        sides = np.abs(np.log(bounds / rows.value))
    known = np.isfinite(sides)
    whole = np.where(known, sides, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1) / Z95
    series, modelled = rows.series, np.isnan(rows.sample_size)
    is_long = modelled & (np.bincount(series, modelled)[series] >= LONG_SERIES)
    return np.where(is_long, share, 1.0) * whole


def known_error(rows: Rows, stated: np.ndarray | float) -> np.ndarray:
    """The part of the persistent error that is not fitted. `art_error` counts for deaths."""
    return np.hypot(stated, (rows.indicator == "aids_deaths") * rows.art_error)


def noise_variance(rows: Rows) -> np.ndarray:
    """The variance of the log from rounding, and from sampling where a rate has a sample size."""
    values = rows.value
    events = np.where(rows.indicator == "incidence", rows.sample_size * values, np.nan)
    return np.minimum(rows.step / values, 1) ** 2 / 12 + np.nan_to_num(1 / events)


def observe(curves: Float[Array, "series year"], values: Named, data: Estimates) -> Residuals:
    """Adds the estimates to a numpyro model, and returns their residuals for least squares."""
    with IMPORT_LOCK:
        from hivjax.calibration.numpyro_import import numpyro

    residuals, error = data.log_residuals(curves), data.error_variance(values)
    scale = jnp.sqrt(error + data.known_variance)
    exact = normal_site("estimates", data.whitened(residuals), scale, data.exact)
    # A censored value, such as "<0.1", contributes the probability of lying below its limit.
    margin = residuals / jnp.sqrt(error + data.censored_variance)
    log_cdf, derivative = _log_normal_cdf(margin)
    numpyro.factor("ceilings", jnp.sum(data.censored * log_cdf) + data.log_volume)
    return [
        *exact,
        (margin, data.censored * jnp.sqrt(jnp.clip(derivative * (derivative + margin), 0, 1))),
    ]


@jax.custom_jvp
def _log_normal_cdf(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log of the standard normal distribution function, and its derivative."""
    far = x < -30  # there, by the first terms of the asymptotic series
    log_density = -0.5 * x**2 - 0.5 * np.log(2 * np.pi)
    near = 0.5 * jax.lax.erfc(-jnp.maximum(x, -30) / np.sqrt(2))
    derivative = jnp.where(far, -x - 1 / x + 2 / x**3, jnp.exp(log_density) / near)
    return jnp.where(far, log_density, 0.0) + jnp.log(
        jnp.where(far, 1 / derivative, near)
    ), derivative


@_log_normal_cdf.defjvp
def _log_normal_cdf_jvp(point: tuple[jax.Array], change: tuple[jax.Array]) -> tuple[Any, Any]:
    log_cdf, derivative = _log_normal_cdf(*point)
    return (log_cdf, derivative), (
        derivative * change[0],
        -derivative * (derivative + point[0]) * change[0],
    )
