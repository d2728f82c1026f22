"""How far observations may lie from a model's curves. docs/inference.md gives the reasons.

Published estimates differ from the model on the log scale by an error that persists from year to
year and is shared among related series. Surveys and clinics are samples, on the probit scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg
from jax.scipy.special import log_ndtr, ndtri
from scipy.stats import norm

from hivjax.calibration.priors import Z95, Unknown
from hivjax.calibration.series import GROUPS

PERSISTENCE = 0.9  # correlation of errors one year apart
# The shares of the error that a group, an indicator's age groups, and one series have in common.
SHARED_BY_GROUP, SHARED_BY_INDICATOR, OWN = 0.7, 0.2, 0.1
TREATMENT_ERROR = 0.5  # further error in deaths at full ART coverage: its effect is uncertain
NUGGET = 1e-6  # a survey of incidence may share a year with an estimate
# Sizes are padded to multiples of these, so that regions share a compilation.
_ESTIMATES, _SAMPLES, _SITES = 104, 32, 8


def _error(name: str, what: str, floor: float) -> Unknown:
    meaning = f"relative error of {what}"
    return Unknown.around(name, meaning, 1.4 * floor, 1.0, lower=floor)


ERRORS = (
    _error("error_prevalence", "prevalence and people with HIV", 0.05),
    _error("error_deaths", "deaths", 0.10),
    _error("error_incidence", "incidence and new infections", 0.10),
)
CLINICS = (
    Unknown("clinic_bias", "clinics' excess over the population, in probits", 0.15, 0.15),
    Unknown.around("clinic_sites", "spread among clinic sites, in probits", 0.2, 0.6, lower=0),
    Unknown.around(
        "clinic_error", "a clinic's error beyond sampling, in probits", 0.07, 0.6, lower=0
    ),
)


class Estimates(NamedTuple):
    """Published values. `whiten` makes every error term diagonal at once, whatever its scale."""

    series: Any
    year: Any
    log_value: Any
    group: Any
    exact: Any
    ceiling: Any
    ceiling_variance: Any
    whiten: Any
    known_variance: Any  # of each whitened row, from bounds and rounding
    constant: Any


class Samples(NamedTuple):
    series: Any
    year: Any
    probit: Any
    variance: Any
    used: Any
    sites: Any  # sites by rows; a survey has none


class Observed(NamedTuple):
    estimates: Estimates
    samples: Samples


def observed(rows: pd.DataFrame, first_year: int) -> Observed:
    return Observed(_estimates(rows[~rows.raw], first_year), _samples(rows[rows.raw], first_year))


def persisting(years_apart: np.ndarray) -> np.ndarray:
    return PERSISTENCE**years_apart


def correlation(
    rows: pd.DataFrame, in_time: Callable[[np.ndarray], np.ndarray] = persisting
) -> np.ndarray:
    """Among the errors of `rows`."""

    def same(column: str) -> np.ndarray:
        return np.equal.outer(rows[column].to_numpy(), rows[column].to_numpy())

    apart = np.abs(np.subtract.outer(rows.year.to_numpy(), rows.year.to_numpy()))
    related = SHARED_BY_GROUP + SHARED_BY_INDICATOR * same("indicator") + OWN * same("series")
    return same("group") * related * in_time(apart)


def stated_error(rows: pd.DataFrame) -> np.ndarray:
    """The standard deviation of the log that each row's bounds imply, or zero without them."""
    with np.errstate(divide="ignore"):
        sides = np.abs(np.log(rows[["lower", "upper"]].div(rows.value, axis=0)))
    return (sides.replace(np.inf, np.nan).mean(axis=1).fillna(0.0) / Z95).to_numpy()


def known_error(rows: pd.DataFrame, stated: np.ndarray) -> np.ndarray:
    """The part of the persistent error that is not fitted. `rows` has the ART `coverage`."""
    treated = (rows.indicator == "aids_deaths").to_numpy() * rows.coverage.to_numpy()
    return np.hypot(stated, TREATMENT_ERROR * treated)


def noise_variance(rows: pd.DataFrame) -> np.ndarray:
    """The variance of the log from rounding, and from sampling where a rate has a sample size."""
    events = (rows.sample_size * rows.value).where(rows.indicator == "incidence")
    return ((rows.step / rows.value).clip(upper=1) ** 2 / 12 + (1 / events).fillna(0)).to_numpy()


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _padded(values: Any, size: int, fill: Any = 0) -> np.ndarray:
    return np.pad(np.asarray(values), (0, size - len(values)), constant_values=fill)


def _estimates(rows: pd.DataFrame, first_year: int) -> Estimates:
    size = _rounded_up(len(rows), _ESTIMATES)
    whiten, known, constant = np.zeros((size, size)), np.zeros(size), 0.0
    exact, noise = ~rows.censored.to_numpy(), noise_variance(rows)
    stated = known_error(rows, stated_error(rows))
    for group in set(rows.group[exact]):
        (at,) = np.nonzero(exact & (rows.group == group).to_numpy())
        shared = correlation(rows.iloc[at])
        shared += NUGGET * np.eye(len(at))
        fixed = shared * np.outer(stated[at], stated[at]) + np.diag(noise[at])
        known[at], vectors = scipy.linalg.eigh(fixed, shared)
        whiten[np.ix_(at, at)] = vectors.T
        constant += 0.5 * np.linalg.slogdet(2 * np.pi * shared)[1]
    return Estimates(
        series=_padded(rows.series, size),
        year=_padded(rows.year - first_year, size),
        log_value=_padded(np.log(rows.value), size),
        group=_padded(rows.group, size),
        exact=_padded(exact, size),
        ceiling=_padded(~exact, size),
        ceiling_variance=_padded(noise + known_error(rows, 0 * stated) ** 2, size),
        whiten=whiten,
        known_variance=known,
        constant=np.float64(constant),
    )


def sample_probits(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's probit and its variance. Half a case is added, so that zero is allowed."""
    share = ((rows.value * rows.sample_size + 0.5) / (rows.sample_size + 1)).to_numpy(float)
    probit = norm.ppf(share)
    variance = share * (1 - share) / (rows.sample_size.to_numpy(float) * norm.pdf(probit) ** 2)
    # A survey's own bounds allow for its design, which its sample size does not.
    with np.errstate(invalid="ignore"):
        stated = ((norm.ppf(rows.upper) - norm.ppf(rows.lower)) / (2 * Z95)) ** 2
    return probit, np.where(np.isfinite(stated) & (stated > 0), stated, variance)


def _samples(rows: pd.DataFrame, first_year: int) -> Samples:
    size, names = _rounded_up(len(rows), _SAMPLES), sorted(set(rows.site) - {""})
    probit, variance = sample_probits(rows)
    sites = np.zeros((_rounded_up(len(names), _SITES), size))
    for n, site in enumerate(names):
        sites[n, : len(rows)] = rows.site == site
    return Samples(
        series=_padded(rows.series, size),
        year=_padded(rows.year - first_year, size),
        probit=_padded(probit, size),
        variance=_padded(variance, size, 1),
        used=_padded(np.ones(len(rows), bool), size),
        sites=sites,
    )


def surprise(curves: jax.Array, values: dict[str, Any], data: Observed) -> jax.Array:
    """The negative log likelihood. `curves` has a row for each series and a column a year."""
    total = jnp.zeros(())
    if len(data.estimates.series):
        total += _estimates_surprise(curves, values, data.estimates)
    if len(data.samples.series):
        total += _samples_surprise(curves, values, data.samples)
    return total


def log_residuals(curves: Any, data: Estimates) -> jax.Array:
    used = data.exact | data.ceiling
    return data.log_value - jnp.log(jnp.where(used, curves[data.series, data.year], 1.0))


def error_variance(values: dict[str, Any], group: Any) -> jax.Array:
    return jnp.asarray(sum((group == n) * values[name] ** 2 for n, name in enumerate(GROUPS)))


def _estimates_surprise(curves: jax.Array, values: dict[str, Any], data: Estimates) -> jax.Array:
    residual, error = log_residuals(curves, data), error_variance(values, data.group)
    variance = error + data.known_variance
    exact = 0.5 * ((data.whiten @ residual) ** 2 / variance + jnp.log(variance))
    below = log_ndtr(residual / jnp.sqrt(error + data.ceiling_variance))
    return data.constant + jnp.sum(data.exact * exact - data.ceiling * below)


def _samples_surprise(curves: jax.Array, values: dict[str, Any], data: Samples) -> jax.Array:
    residual = data.probit - ndtri(jnp.where(data.used, curves[data.series, data.year], 0.5))
    variance, sites = data.variance, jnp.zeros(())
    if len(data.sites):
        clinic = data.sites.sum(axis=0)
        residual -= clinic * values["clinic_bias"]
        variance += clinic * values["clinic_error"] ** 2
        # Each site's own level is integrated out, by the Sherman-Morrison formula.
        spread = values["clinic_sites"] ** 2
        weight = 1 + spread * (data.sites @ (1 / variance))
        sites = jnp.sum(
            jnp.log(weight) - spread * (data.sites @ (residual / variance)) ** 2 / weight
        )
    return 0.5 * (
        sites + jnp.sum(data.used * (residual**2 / variance + jnp.log(2 * np.pi * variance)))
    )
