"""Surveys and clinics: samples of people, whose prevalence is normal on the probit scale."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hivjax.arrays import AnyArray
from hivjax.calibration.observations.series import ANTENATAL
from hivjax.calibration.observations.sites import Residuals, normal_site
from hivjax.calibration.priors import Z95, Named, Prior
from hivjax.inference.padding import padded, round_up
from hivjax.lazy import IMPORT_LOCK
from hivjax.rows import Rows

CLINICS = (
    Prior("clinic_bias", "clinics' excess over the population, in probits", 0.15, 0.15),
    Prior.around("clinic_sites", "spread among clinic sites, in probits", 0.2, 0.6, lower=0),
    Prior.around(
        "clinic_error", "a clinic's error beyond sampling, in probits", 0.07, 0.6, lower=0
    ),
)
# EPP's priors, for a model that has pregnant women. With a loose bias, surveys fix the level.
ANTENATAL_BIAS = Prior("clinic_bias", "clinics' excess over pregnant women, in probits", 0.15, 1.0)
ROUTINE = (
    Prior("routine_bias", "routine tests' excess over sentinel rounds, in probits", 0.0, 1.0),
    Prior.around(
        "census_error", "the census's error beyond sampling, in probits", 0.1, 0.6, lower=0
    ),
)
_ROUND_SIZE, _ROUND_SITES = 32, 8
_DETAILED_SIZE, _DETAILED_SITES = 320, 64  # a country's regions then share a compilation
_ROUTINE, _CENSUS = re.compile(r",? *\(?routine(?: tests)?\)?", re.IGNORECASE), "census"


class Samples(NamedTuple):
    series: Int[AnyArray, "row"]
    year: Int[AnyArray, "row"]
    probit: Float[AnyArray, "row"]
    variance: Float[AnyArray, "row"]
    used: Bool[AnyArray, "row"]
    sites: Float[AnyArray, "site row"]  # 1 where the row is from that site
    kinds: Float[AnyArray, "kind row"]  # antenatal, routine and census; or empty
    earlier: Float[AnyArray, "row"]  # the weight of the year before


def is_routine(rows: Rows) -> np.ndarray:
    names = {site for site in set(rows.site) if _ROUTINE.search(site)}
    return rows.among("site", names) & ~is_census(rows)


def is_census(rows: Rows) -> np.ndarray:
    """Which rows total the routine tests of all pregnant women, and belong to no one site."""
    names = {site for site in set(rows.site) if site.casefold().startswith(_CENSUS)}
    return rows.among("site", names) & (rows.measure == ANTENATAL)


def priors(rows: Rows, *, antenatal: bool) -> list[Prior]:
    """The priors of the clinic biases that these rows need."""
    if not (rows.site != "").any():
        return []
    if not antenatal:
        return list(CLINICS)
    bias = ANTENATAL_BIAS if (rows.site == "").any() else replace(ANTENATAL_BIAS, scale=0.15)
    needed = (rows.measure == ANTENATAL).any(), is_routine(rows).any(), is_census(rows).any()
    chosen = [p if used else p.held() for p, used in zip((bias, *ROUTINE), needed, strict=True)]
    return [*chosen, *CLINICS[1:]]


def probits(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's probit and its variance. A clinic gets half a case more, to allow zero."""
    with IMPORT_LOCK:
        from scipy.special import ndtri

    size, value = rows.sample_size, rows.value
    is_inside = (rows.site == "") & (value > 0) & (value < 1)
    share = np.where(is_inside, value, (value * size + 0.5) / (size + 1))
    probit = ndtri(share)
    variance = 2 * np.pi * np.exp(probit**2) * share * (1 - share) / size
    # A survey's own bounds allow for its design, which its sample size does not.
    with np.errstate(invalid="ignore"):
        stated = ((ndtri(rows.upper) - ndtri(rows.lower)) / (2 * Z95)) ** 2
    return probit, np.where(np.isfinite(stated) & (stated > 0), stated, variance)


def to_arrays(
    rows: Rows, first_year: int, *, antenatal: bool = False, at_year_end: bool = False
) -> Samples:
    steps = (_DETAILED_SIZE, _DETAILED_SITES) if antenatal else (_ROUND_SIZE, _ROUND_SITES)
    size, kinds, places = round_up(len(rows), steps[0]), [], rows.site
    is_clinic = rows.measure == ANTENATAL
    if antenatal and len(rows):
        kinds = [is_clinic & ~is_census(rows), is_routine(rows), is_census(rows)]
        # A site's sentinel rounds and routine tests share its level. The census has none.
        places = np.array([_ROUTINE.sub("", site).rstrip(") ") for site in places], object)
        places = np.where(is_census(rows) | (places == ""), "", places + rows.group)
    names = sorted(set(places) - {""})
    probit, variance = probits(rows) if len(rows) else np.zeros((2, 0))
    sites = np.zeros((round_up(len(names) or int(is_clinic.any()), steps[1]), size))
    for n, site in enumerate(names):
        sites[n, : len(rows)] = places == site
    return Samples(
        series=padded(rows.series, size),
        year=padded(rows.year - first_year, size),
        probit=padded(probit, size),
        variance=padded(variance, size, 1),
        used=padded(np.ones(len(rows), bool), size),
        sites=sites,
        kinds=np.reshape(
            [padded(np.asarray(kind, float), size) for kind in kinds], (len(kinds), size)
        ),
        # A year's pregnancies, and a survey at mid-year, lie between two year ends.
        earlier=padded(0.5 * (is_clinic | at_year_end), size),
    )


def expected(curves: Any, data: Samples) -> Any:
    now = curves[data.series, data.year]
    if not len(data.kinds):
        return now
    return now + data.earlier * (curves[data.series, data.year - (data.year > 0)] - now)


def biases(values: Named, data: Samples) -> tuple[Any, Any]:
    """For each row from a clinic: its bias in probits, and its variance beyond sampling."""
    at_site = data.sites.sum(axis=0)
    variance = at_site * values["clinic_error"] ** 2
    if not len(data.kinds):
        return at_site * values["clinic_bias"], variance
    antenatal, routine, census = data.kinds
    shift = antenatal * values["clinic_bias"] + routine * values["routine_bias"]
    return shift, variance + census * values["census_error"] ** 2


def observe(curves: Float[Array, "series year"], values: Named, data: Samples) -> Residuals:
    """Adds the samples to a numpyro model, and returns their residuals for least squares."""
    with IMPORT_LOCK:
        from jax.scipy.special import ndtri

        from hivjax.calibration.numpyro_import import numpyro

    residuals = data.probit - ndtri(jnp.where(data.used, expected(curves, data), 0.5))
    if not len(data.sites):
        return normal_site("samples", residuals, jnp.sqrt(data.variance), data.used)
    shift, variance = biases(values, data)
    residuals, scale = residuals - shift, jnp.sqrt(data.variance + variance)
    (_, weights), of_scale = normal_site("samples", residuals, scale, data.used)
    # Each site's own level is integrated out, by the Sherman-Morrison formula.
    between, precision = values["clinic_sites"] ** 2, data.sites @ scale**-2
    weight, total = 1 + between * precision, data.sites @ (residuals / scale**2)
    numpyro.factor("site_effects", 0.5 * jnp.sum(between * total**2 / weight - jnp.log(weight)))
    levels = (between * total / (weight + jnp.sqrt(weight))) @ data.sites
    return [(residuals - levels, weights), of_scale, (jnp.log(weight), np.sqrt(0.5))]
