"""Case reports: yearly counts, which are negative binomial about the model's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hivjax.arrays import AnyArray
from hivjax.calibration.observations.sites import Residuals
from hivjax.calibration.priors import Named, Prior
from hivjax.inference.padding import padded, round_up
from hivjax.lazy import IMPORT_LOCK
from hivjax.rows import Rows
from hivjax.surveillance.indicators import BY_NAME

COUNTED = ("diagnoses", "aids_diagnoses", "aids_deaths")
# The number on ART drives the model. It is evidence only in that so many must have been diagnosed.
_ART_ERROR, _MIN_ON_ART = 0.15, 200
_SHORT_YEAR = 0.65  # a count below this share of the two years before is incomplete
_BACKLOG = 30  # a first count this large follows years that were not reported, not years of none
_ROUND_SIZE = 64
_FEW = 0.05  # cases a year that the model does not explain


def error_name(indicator: str) -> str:
    return f"dispersion_{indicator}"


PRIORS = {
    name: Prior.around(
        error_name(name),
        f"relative error of {BY_NAME[name].label}, beyond chance",
        0.1,
        0.7,
        lower=0.02,
    )
    for name in COUNTED
}


class Reports(NamedTuple):
    series: Int[AnyArray, "row"]
    year: Int[AnyArray, "row"]
    cases: Float[AnyArray, "row"]
    used: Bool[AnyArray, "row"]
    kind: Int[AnyArray, "row"]  # a place in `COUNTED`, or after its end for ART


def complete(rows: Rows) -> tuple[Rows, list[str]]:
    """Drop the years that were reported only in part or not at all, with a note for each."""
    kept, notes = ~((rows.indicator == "on_art") & (rows.value < _MIN_ON_ART)), []
    reports = rows.assign(place=np.arange(len(rows)))[rows.counted & (rows.indicator != "on_art")]
    for _, series_rows in sorted(reports.groups("series").items()):
        series_rows, what = (
            series_rows[np.argsort(series_rows.year)],
            BY_NAME[series_rows.indicator[0]].label,
        )
        counts, years = series_rows.value, series_rows.year
        if (first := int(np.argmax(counts > 0))) and counts[first] >= _BACKLOG:
            kept[series_rows.place[:first]] = False
            notes.append(f"{what}: the zeros before {years[first]} are taken as not reported.")
        before = counts[-3:-1].min() if len(counts) > 3 and years[-1] - years[-3] == 2 else 0
        if counts[-1] < _SHORT_YEAR * before - np.sqrt(before):
            kept[series_rows.place[-1]] = False
            notes.append(
                f"{what}: {years[-1]} has {counts[-1]:,.0f}, after {counts[-2]:,.0f}. It is taken "
                "as a year that is not yet fully reported, and left out."
            )
    return rows[kept], notes


def to_arrays(rows: Rows, first_year: int) -> Reports:
    size = round_up(len(rows), _ROUND_SIZE)
    kinds = np.array([(*COUNTED, "on_art").index(name) for name in rows.indicator], int)
    return Reports(
        series=padded(rows.series, size),
        year=padded(rows.year - first_year, size),
        cases=padded(rows.value, size),
        used=padded(np.ones(len(rows), bool), size),
        kind=padded(kinds, size),
    )


def errors(values: Named, data: Reports) -> jax.Array:
    return jnp.stack([*(values[error_name(name)] for name in COUNTED), _ART_ERROR])[data.kind]


def observe(curves: Float[Array, "series year"], values: Named, data: Reports) -> Residuals:
    """Adds the reports to a numpyro model, and returns their residuals for least squares."""
    with IMPORT_LOCK:
        from hivjax.calibration.numpyro_import import dist, numpyro

    mean = jnp.where(data.used, curves[data.series, data.year], 1.0) + _FEW
    error = errors(values, data)
    counts = dist.NegativeBinomial2(mean, error**-2, validate_args=False)
    numpyro.sample("reports", counts.mask(data.used).to_event(1), obs=data.cases)
    spread = jnp.sqrt(1 / mean + error**2)
    weight = data.used / spread
    return [(jnp.log(mean), weight), (error, np.sqrt(2) * weight * error / spread)]


def draw_counts(mean: np.ndarray, error: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Counts that could have been reported. A failed solve stays NaN."""
    rate = np.nan_to_num(mean).clip(0, 1e12) * random.gamma(error**-2, error**2, mean.shape)
    return random.poisson(rate) + 0 * mean
