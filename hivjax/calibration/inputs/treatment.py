"""ART coverage through the simulated years: as observed, and a logistic scale-up elsewhere."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from hivjax.arrays import AnyArray
from hivjax.calibration.priors import Named, Prior
from hivjax.rows import Rows

BEFORE_ART = 1995  # combination therapy arrived in 1996
HIGHEST = 0.98
_NEGLIGIBLE = 0.05
_MISFIT = 0.04  # how closely a logistic curve follows real coverage

NO_COVERAGE = (
    "No ART coverage is given: a logistic scale-up from 1996 is fitted, and it goes on in "
    "forecasts and in scenarios' baseline."
)
SCALE_UP = (
    Prior.around(
        "art_ceiling", "final ART coverage, for years without data", 0.75, 0.7, lower=0, upper=1
    ),
    Prior("art_midpoint", "year of half the final ART coverage", 2012.0, 4.0),
    Prior.around("art_rate", "speed of ART scale-up, per year", 0.3, 0.3, lower=0),
)


class Coverage(NamedTuple):
    observed: Float[
        AnyArray, "year"
    ]  # for each year, interpolated, and level outside the observed years
    first: Float[AnyArray, ""]  # the first and last observed years; infinite without any
    last: Float[AnyArray, ""]
    level_after: Float[AnyArray, ""]  # forecasts hold coverage from this year on


def observed_coverage(rows: Rows) -> pd.Series:
    """Coverage by year, of adults where there is a choice, or else people on ART over all."""
    rows = rows[np.isnan(rows.sample_size)]
    values = np.where(rows.censored, rows.value / 2, rows.value)
    by_series: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for indicator, ages, year, value in zip(
        rows.indicator, rows.ages, rows.year, values, strict=True
    ):
        by_series[indicator, ages][year] = value
    preferred = ("15+", "15-49", "all")
    options = [by_series["art_coverage", ages] for ages in preferred]
    for treated, living in (
        (by_series["on_art", ages], by_series["plhiv", ages]) for ages in preferred
    ):
        options.append({year: n / living[year] for year, n in treated.items() if living.get(year)})
    return pd.Series(max(options, key=len), dtype=float).sort_index().clip(upper=HIGHEST)


def typical_coverage(known: pd.Series, years: np.ndarray) -> np.ndarray:
    """Rough coverage, with nothing fitted: interpolated, or else the prior's median."""
    if known.empty:
        return _logistic(np.zeros(len(SCALE_UP)), years)
    when, values = known.index.to_numpy(), known.to_numpy()
    later = when > BEFORE_ART
    return np.interp(years, [BEFORE_ART, *when[later]], [0.0, *values[later]])


def coverage(known: pd.Series, years: np.ndarray, last_year: int) -> Coverage:
    if known.empty:
        # With no level to hold, a scale-up under way goes on; one that has not begun stays off.
        level_after = np.float64(np.inf if last_year > BEFORE_ART else last_year)
        ends = np.float64(-np.inf), np.float64(-np.inf)
        return Coverage(np.zeros(len(years)), *ends, level_after)
    first, last = np.float64(known.index[0]), np.float64(known.index[-1])
    return Coverage(np.interp(years, known.index, known), first, last, np.maximum(last, last_year))


def scale_up(known: pd.Series, last_year: int) -> tuple[tuple[Prior, ...], tuple[str, ...]]:
    """The priors of the scale-up, centred on a fit to the known coverage, and notes for users."""
    if known.empty:
        if last_year <= BEFORE_ART:
            return tuple(prior.held() for prior in SCALE_UP), ()
        return SCALE_UP, (NO_COVERAGE,)
    years = known.index.to_numpy(float)
    z_scores, curvature = _closest_logistic(years, known.to_numpy())
    gaps = []
    if known.iloc[0] > _NEGLIGIBLE and years[0] > BEFORE_ART + 1:
        gaps.append(f"before {years[0]:.0f}")
    if years[-1] < last_year:
        gaps.append(f"after {years[-1]:.0f}")
    left = np.sqrt(np.diag(np.linalg.inv(curvature))) * bool(gaps)
    priors = tuple(
        replace(prior, loc=float(prior.loc + prior.scale * z), scale=float(prior.scale * share))
        for prior, z, share in zip(SCALE_UP, z_scores, left, strict=True)
    )
    note = f"ART coverage is not given {' or '.join(gaps)}: a logistic scale-up is fitted there."
    return priors, ((note,) if gaps else ())


def _logistic(z_scores: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The logistic scale-up in each year, for each column of the z-scores of `SCALE_UP`."""
    ceiling, midpoint, rate = (p.at(z)[..., None] for p, z in zip(SCALE_UP, z_scores, strict=True))
    return ceiling * 0.5 * (1 + np.tanh(0.5 * rate * (years - midpoint)))


def _closest_logistic(years: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The z-scores of the logistic curve that best fits the coverage, and the Hessian there."""
    z_scores, nudges = np.zeros(3), 1e-6 * np.eye(3, 4, 1)
    for _ in range(60):
        curve, *nudged = _logistic(z_scores[:, None] + nudges, years)
        slopes = (np.array(nudged) - curve) / (1e-6 * _MISFIT)
        curvature = slopes @ slopes.T + np.eye(3)
        step = np.linalg.solve(curvature, slopes @ (curve - known) / _MISFIT + z_scores)
        if np.abs(step).max() < 1e-4:
            break
        z_scores = z_scores - step / (1 + np.abs(step).max())
    return z_scores, curvature


def filled(values: Named, known: Coverage, years: np.ndarray) -> jax.Array:
    """Coverage in every year. The logistic curve is scaled to meet the observed ends."""

    def logistic(year: Any) -> jax.Array:
        def rise(year: Any) -> jax.Array:
            return jax.nn.sigmoid(values["art_rate"] * (year - values["art_midpoint"]))

        since = rise(jnp.maximum(year, BEFORE_ART)) - rise(BEFORE_ART)
        return values["art_ceiling"] * since / (1 - rise(BEFORE_ART))

    curve = logistic(jnp.minimum(years, known.level_after))
    before = known.observed * curve / logistic(jnp.maximum(known.first, BEFORE_ART + 1))
    after = 1 - (1 - known.observed) * (1 - curve) / (1 - logistic(known.last))
    both = jnp.where(
        years < known.first, before, jnp.where(years > known.last, after, known.observed)
    )
    return jnp.clip(both, 0.0, 1.0)
