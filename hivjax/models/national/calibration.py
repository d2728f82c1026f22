"""How `national` is fitted. docs/national.md has the source of each prior."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import exp, inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.calibration import Calibration, DeclaredPrior, OfRegion
from hivjax.core.country import Country, Tailored
from hivjax.core.model import Parameter, Values
from hivjax.core.spectrum import Spectrum
from hivjax.errors import InputError
from hivjax.models.national import tables
from hivjax.models.national.sketch import cascade, prevalence_by_group
from hivjax.models.national.structure import Structure
from hivjax.models.staged_art_calibration import TRANSMISSION, art_target_met

_ERA_YEAR, _ERA_RATE = 2011.0, 0.35
_TESTS_FROM = 1985
_DIAGNOSIS_OUTPUTS = ("diagnoses", "aids_diagnoses", "late_diagnoses", "undiagnosed")
_DELAY = {"years_to_diagnosis": "mean years from infection to diagnosis"}
_WALK_BOUND = 1.96 * 0.134  # for five years of EPP's r-hybrid random walk, which begins in 2003
_SHIFT_YEAR, _SHIFT_RATE = 1998.0, 0.3  # a group's change of behaviour takes about a decade
# EPP takes these from the file. Without one, they are fitted where the data inform them.
_NATURAL_HISTORY: dict[str, DeclaredPrior] = {
    "progression_scale": 0.15,
    "mortality_scale": 0.15,
    "art_mortality_scale": 0.5,
    "art_mortality_later": (0.2, 1.2),
    "art_infectivity_scale": 0.35,
    "dropout_scale": 0.4,
    "youths_scale": 0.6,
}
_BY_EVIDENCE = {"sex_ratio_scale": ("sex", 0.4), "age_tilt": ("age", 0.25)}
_BY_EVIDENCE |= {"fertility_scale": ("census", 1.0)}
_TESTING = {
    Parameter("testing_start", 0.08, "per year", "diagnosis of the well at first, per year"): 0.6,
    Parameter("testing_end", 0.25, "per year", "diagnosis of the well today, per year"): 0.5,
}
# Epidemics among men who have sex with men, or who inject, grew faster and fell sooner.
_CONCENTRATED = {"beta_start": (0.25, 1.5), "beta_end": (0.03, 0.25), "fall_year": (1978, 1998)}
_CONCENTRATED |= {"fall_rate": (0.15, 1.2)}


def options(indicators: frozenset[str], groups: Sequence[str]) -> dict[str, object]:
    """Return the options for `build` that suit the indicators and groups in the data."""
    has_reports = bool(indicators & {"diagnoses", "aids_diagnoses"})
    return ({"diagnosis": True} if has_reports else {}) | ({"groups": groups} if groups else {})


def calibration(structure: Structure) -> Calibration:
    extra_priors = dict(TRANSMISSION) | (_TESTING if structure.diagnosis else {})
    driven: dict[str, OfRegion] = {
        "art_coverage": art_target_met,
        "art_era": lambda p, region: jax.nn.sigmoid(_ERA_RATE * (region.year - _ERA_YEAR)),
    }
    priors = _NATURAL_HISTORY | {name: scale for name, (_, scale) in _BY_EVIDENCE.items()}
    counts = {name: name for name in ("on_art", "pregnant", "pregnant_with_hiv")}
    if structure.diagnosis:
        driven["tests_exist"] = lambda p, region: region.year >= _TESTS_FROM
        priors |= {"testing_rise": 0.15, "aids_onset": 0.3}
        counts |= {name: name for name in _DIAGNOSIS_OUTPUTS}
    for n, (key, group) in enumerate(zip(structure.keys, structure.groups, strict=True)):
        priors |= {f"assortativity_{key}": 0.7, f"turnover_{key}": (0.01, 0.3)}
        if n:
            extra_priors |= _group_priors(key, group)
            driven[f"activity_{key}"] = partial(_activity, key)
    sketch = prevalence_by_group if structure.groups else cascade
    return Calibration(
        parameters=tuple(extra_priors),
        priors={p.name: scale for p, scale in extra_priors.items()} | priors,
        shared=("progression_scale", "mortality_scale"),
        varying=["beta", "testing"] if structure.diagnosis else ["beta"],
        driven=driven,
        seed=partial(_first_state, structure),
        start=1975,
        observed={"15+": counts},
        reported=_DELAY if structure.diagnosis else {},
        transmitting="transmitting" if structure.groups else None,
        errors={"prevalence": 0.03, "deaths": 0.05, "incidence": 0.05, "deaths_on_art": 0.0}
        | {"bounds": 0.1, "drift": 0.03},
        early_growth=partial(_early_growth, structure),
        sketch=partial(sketch, structure) if structure.groups or structure.diagnosis else None,
        steps_per_year=2,
        tailor=partial(_tailor, structure),
        options=options,
        sampler={"chains": 8, "warmup": 80, "draws": 200},
    )


def _group_priors(key: str, group: str) -> dict[Parameter, float]:
    """Return the parameters of a group's relative transmission, each with its prior's scale."""
    return {
        Parameter(f"risk_{key}", 1.5, "ratio", f"early transmission in {group}, relative"): 0.5,
        Parameter(f"shift_{key}", 1.0, "ratio", f"later factor on that in {group}"): 0.6,
    }


def _activity(key: str, p: Values, region: Values) -> jax.Array:
    """Return a group's relative transmission by year, which shifts once, along a sigmoid."""
    shifted = jax.nn.sigmoid(_SHIFT_RATE * (region.year - _SHIFT_YEAR))
    return p[f"risk_{key}"] * p[f"shift_{key}"] ** shifted


def _first_state(
    structure: Structure, start: Mapping[str, Any], p: Values, region: Values
) -> dict[str, Any]:
    """Return the initial state: the region's population, with the first cases at ages 15-49."""
    people = start["S"] * (region.population_15_49[0] / jnp.sum(start["S"] * structure.under_50))
    cases = p.seed_prevalence * people * structure.under_50
    first_class = (np.arange(len(start["art"])) == 0).reshape(-1, *[1] * people.ndim)
    return {"S": people - cases, structure.untreated[0]: first_class * cases}


def _early_growth(structure: Structure, p: Values, region: Values) -> jax.Array:
    """Return the approximate growth rate of a small epidemic in each year.

    While an epidemic grows fast, few of its cases have been infected long enough to die.
    """
    beta = p.beta
    if structure.groups:
        risks = jnp.stack([_activity(key, p, region) for key in structure.keys[1:]])
        assortativity = jnp.stack([p[f"assortativity_{key}"] for key in structure.keys[1:]])[
            :, None
        ]
        beta *= (1 + jnp.sum((assortativity * risks) ** 6, axis=0)) ** (1 / 6)
    return beta - 0.045 - 0.012 / (beta + 0.12)


def _tailor(structure: Structure, country: Country) -> Tailored:
    """Return one country's inputs, initial state, fixed parameters and priors.

    Parameters about which its data carry no information are held fixed.
    """
    spectrum, evidence = country.spectrum, country.evidence
    if spectrum:
        _check(spectrum)
    steady, yearly = tables.tables(structure, country)
    held = {
        name: _neutral_value(name)
        for name, (kind, _) in _BY_EVIDENCE.items()
        if kind not in evidence
    }
    held |= {
        f"turnover_{key}": 1 / country.years_in_group.get(group, inf)
        for key, group in zip(structure.keys, structure.groups, strict=True)
    }
    is_sampled = not evidence & {"estimates", "diagnoses", "aids_diagnoses", "aids_deaths"}
    priors: dict[str, tuple[float, float]] = {}
    if is_sampled:
        held |= dict.fromkeys(_NATURAL_HISTORY, 1.0) | (
            {} if spectrum else {"art_mortality_later": 0.5}
        )
    if is_sampled and not structure.groups:
        held |= {"walk_1995": 0.0, "walk_2000": 0.0}
        priors = {
            f"walk_{year}": (-_WALK_BOUND, _WALK_BOUND)
            for year in range(2005, country.years[-1] + 5, 5)
        }
    if structure.diagnosis or structure.groups:
        priors |= _CONCENTRATED
        held |= {"youths_scale": 1.0}
    if spectrum and not is_sampled:  # the file has the trend already
        priors["art_mortality_later"] = (exp(-1), exp(1))
    return Tailored(
        steady=steady,
        yearly=yearly,
        initial={"S": tables.cells(structure, country)[0]},
        held=held,
        priors=priors,
        assumptions=tuple(_describe_assumptions(country, is_sampled)),
    )


def _neutral_value(name: str) -> float:
    return 0.0 if name == "age_tilt" else 1.0


def _check(spectrum: Spectrum) -> None:
    """Raise `InputError` if the Spectrum file lacks a table that the model needs."""
    history = spectrum.natural_history
    needed: dict[str, np.bool_] = {
        "population": spectrum.demography.population[..., 15:50].all(),
        "survival": spectrum.demography.survival[..., 15:80].all(),
        "pattern of incidence by age": spectrum.transmission.age_ratios[-1].any(-1).all(),
        "CD4 counts at infection": history.initial_cd4.any(-1).all(),
        "mortality without ART": history.mortality.any(-1).all(),
    }
    for what, is_there in needed.items():
        if not is_there:
            raise InputError(
                f"The Spectrum file lacks its {what}, which the national model needs. Run the "
                "projection in Spectrum and save it again, or fit the default model."
            )


def _describe_assumptions(country: Country, is_sampled: bool) -> list[str]:
    """Return the sentences that tell a user what the fit has assumed for this country."""
    if not (spectrum := country.spectrum):
        how = "held at" if is_sampled else "fitted about"
        return [
            f"With no Spectrum file, natural history and the effects of ART are {how} the model's "
            "defaults. So are the patterns by sex and age, unless the data are divided so."
        ]
    date = "31 December" if spectrum.at_year_end else "mid-year, and flows for the year before it"
    sentences = [
        "Demography, ART, natural history and children who reach 15 are the Spectrum file's. "
        f"Counts are for {date}. ART follows the file's targets to {spectrum.years[-1]}, and then "
        "the last of them."
    ]
    treatment = spectrum.treatment
    if treatment.allocation_method == 4 or treatment.median_cd4_at_start.any():
        sentences.append("ART goes by the risk of death, and not by the file's rule on CD4 counts.")
    return sentences
