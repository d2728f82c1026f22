"""Converts a region's rows into the arrays that drive a model, and records what was assumed."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hivjax.arrays import AnyArray
from hivjax.calibration.inputs import country, treatment
from hivjax.calibration.inputs.demography import Demography, demography
from hivjax.calibration.observations import samples
from hivjax.calibration.priors import Prior
from hivjax.calibration.selection import Background
from hivjax.calibration.specification import Specification
from hivjax.core.country import Country, Tailored
from hivjax.errors import InputError
from hivjax.rows import Rows
from hivjax.surveillance.table import AGES

SEED_LOC = float(np.log(1e-6))
TYPICAL_CHILDREN = 0.05  # children with HIV for each adult
_EARLY_GROWTH = 0.3  # per year, assumed before the data where only a rough prevalence is needed
_PEOPLE_PER_UNIT = {"people": 1.0, "thousands of people": 1e3, "millions of people": 1e6}
# Roughly, the people with HIV for each one in a series.
_PER_CASE = {"prevalence": 1, "plhiv": 1, "aids_deaths": 25, "incidence": 5, "new_infections": 5}
_PER_CASE |= {"diagnoses": 12, "aids_diagnoses": 25}
_COUNTS = ("plhiv", "new_infections", "aids_deaths")

# Parameters that convert a model's adults into a published series. Each is fixed unless needed.
POPULATION_SCALE = Prior("population_scale", "head counts, against the stated", 0.0, 0.2, lower=0)
DEATH_SCALE = Prior("death_scale", "published AIDS deaths, against the model's", 0.0, 0.2, lower=0)
CHILD_DEATHS = Prior.around(
    "child_mortality", "death from HIV in untreated children, per year", 0.1, 0.6, lower=0
)
CHILD_INFECTIONS = Prior.around(
    "child_infections", "infections per child with HIV, against adults", 2.5, 0.5, lower=0
)
EXTRA_GROWTH = Prior("extra_growth", "population growth beyond the assumed, per year", 0.0, 0.007)


class Tables(NamedTuple):
    """The array inputs and initial state that a calibration's `tailor` made for the region."""

    steady: dict[str, Any]
    yearly: dict[str, Any]
    initial: dict[str, Any]


class Inputs(NamedTuple):
    """Arrays have a value for each simulated year."""

    young: Float[AnyArray, "year"]  # the population aged 15-49
    old: Float[AnyArray, "year"]
    everyone: Float[AnyArray, "year"]
    middle_year: Float[AnyArray, ""]
    children: Float[AnyArray, ""]  # with HIV, for each adult
    coverage: treatment.Coverage
    prevalence: Float[AnyArray, "year"]  # roughly, from the data alone
    counted: Float[AnyArray, "year"]  # the population that scales a model's shares, or 0
    people_per_unit: Float[AnyArray, ""]  # or else, what its own counts are multiplied by
    until_anchor: Float[AnyArray, "year"]  # quadrature weights, up to the first data
    anchor_shift: Float[AnyArray, ""]
    informed: Float[AnyArray, "year"]  # the years in which data fix transmission
    tables: Tables


@dataclass(frozen=True)
class Prepared:
    inputs: Inputs
    priors: tuple[Prior, ...]
    assumptions: tuple[str, ...]
    counts_known: bool
    tailored: Tailored | None = None


def prepare(
    specification: Specification,
    rows: Rows,
    known_coverage: pd.Series,
    fitted: Rows,
    span: range,
    background: Background,
    everything: pd.DataFrame,
) -> Prepared:
    """The region's inputs, and the priors that they need.

    `rows` are those about the whole population, `fitted` are those in the likelihood, and
    `everything` is all of the region's rows.
    """
    years = np.array(span)
    people, last_year = demography(rows, years), int(fitted.year.max())
    young = people.sizes["15-49"]
    scale_up, art_notes = treatment.scale_up(known_coverage, last_year)
    children, measured = _children(rows)
    general = fitted[(fitted.group == "") & fitted.among("indicator", _PER_CASE)]
    anchor, level = _anchor(general, years, young)
    prevalence, tailored = _rough_prevalence(general, years, young), None
    if tailor := specification.calibration.tailor:
        known = _country(specification, everything, fitted, background, people, years)
        coverage = treatment.typical_coverage(known_coverage, years)
        on_art = country.number_on_art(rows, years) * (
            known_coverage.empty and not background.spectrum
        )
        tailored = tailor(
            replace(known[0], prevalence=prevalence, art_coverage=coverage, on_art=on_art)
        )
        if background.spectrum or on_art.any():  # the model's inputs then have its ART
            scale_up, art_notes = tuple(prior.held() for prior in scale_up), ()
            known_coverage = pd.Series(0.0, [years[0], years[-1]])
        art_notes = (*tailored.assumptions, *known[1], *art_notes)
    informative = fitted.year[~fitted.censored]
    first, last = (informative.min(), informative.max()) if len(informative) else (np.inf, np.inf)
    inputs = Inputs(
        young=young,
        old=people.sizes["15+"] - young,
        everyone=people.sizes["all"],
        middle_year=np.float64(np.median(fitted.year)),
        children=np.float64(children),
        coverage=treatment.coverage(known_coverage, years, last_year),
        prevalence=prevalence,
        counted=np.zeros(len(years)),
        people_per_unit=np.float64(0.0),
        until_anchor=(years < anchor) / 2 + ((years > years[0]) & (years <= anchor)) / 2,
        anchor_shift=np.float64(SEED_LOC - level),
        informed=1.0 * ((years > first) & (years <= last + 1)),
        tables=Tables(*(dict(getattr(tailored, name, {})) for name in Tables._fields)),
    )
    priors: list[Prior] = []
    if specification.seeded:
        dated = specification.calibration.early_growth is not None
        loc = SEED_LOC if dated else level - _EARLY_GROWTH * (anchor - years[0])
        meaning, scale = f"prevalence in {years[0]}", 4.0 if dated else 2.0
        priors.append(Prior("seed_prevalence", meaning, loc, scale, lower=0, upper=1))
    is_driven = bool(specification.driven) or callable(specification.calibration.seed)
    priors += scale_up if is_driven else []
    if not specification.has_ages:
        ageless = _without_ages(specification, inputs, rows, fitted, years)
        notes = (*ageless.assumptions, *art_notes * bool(specification.driven))
        return replace(ageless, priors=(*priors, *ageless.priors), assumptions=notes)

    all_ages = set(fitted.indicator[(fitted.ages == "all") & ~fitted.raw])
    needed = {
        replace(POPULATION_SCALE, scale=people.size_scale): not (tailored and _is_measured(fitted)),
        DEATH_SCALE: (fitted.indicator == "aids_deaths").any(),
        CHILD_DEATHS: "aids_deaths" in all_ages,
        CHILD_INFECTIONS: bool(all_ages & {"incidence", "new_infections"}),
        EXTRA_GROWTH: not people.growth_known,
    }
    priors += [prior if used else prior.held() for prior, used in needed.items()]
    notes = (*people.assumptions, *art_notes)
    if all_ages:
        notes += (
            f"Children are not modelled. All-age series add {children:.1%} to adults with HIV "
            f"({'from the data' if measured else 'assumed'}); those children's deaths and "
            "infections have fitted rates.",
        )
    return Prepared(inputs, tuple(priors), notes, people.counts_known, tailored)


def _is_measured(fitted: Rows) -> bool:
    """Return whether all rows are surveys, clinics or case reports, and not modelled estimates."""
    return bool((fitted.raw | ~np.isnan(fitted.sample_size)).all())


def _country(
    specification: Specification,
    rows: pd.DataFrame,
    fitted: Rows,
    background: Background,
    people: Demography,
    years: np.ndarray,
) -> tuple[Country, tuple[str, ...]]:
    """The region's demography as a `Country`, and notes about what was assumed."""
    bands, notes = country.population(rows.region.iloc[0], background.spectrum, people, years)
    groups, none = specification.model.strata.get("group"), np.zeros(len(years))
    everyone = fitted[fitted.group == ""]
    kinds = {
        "sex": len(set(everyone.sex)) > 1,
        "age": not everyone.among("ages", AGES).all(),
        "census": samples.is_census(fitted).any(),
        "estimates": not _is_measured(fitted),
    }
    known = Country(
        years=years,
        population=bands,
        prevalence=none,
        art_coverage=none,
        on_art=none,
        spectrum=background.spectrum,
        years_in_group=background.years_in_group,
        evidence=frozenset({*fitted.indicator, *(kind for kind in kinds if kinds[kind])}),
    )
    if groups:
        known = replace(known, group_shares=country.group_shares(rows, groups, bands, years))
    return known, notes


def _without_ages(
    specification: Specification,
    inputs: Inputs,
    rows: Rows,
    fitted: Rows,
    years: np.ndarray,
) -> Prepared:
    model, has_counts = specification.model, bool(fitted.among("indicator", _COUNTS).any())
    start = "with a fitted number of cases" if specification.seeded else "from its own state"
    changing = [*specification.varying, *specification.driven]
    rates = f"{' and '.join(changing)} changing with time" if changing else "constant rates"
    notes = [
        f"{model.name} starts in {years[0]} {start}, and has {rates}. It has no ages: prevalence "
        "is its infected classes over its population."
        + " ART coverage in the data is not used."
        * (not specification.driven)
    ]
    counted, per_unit = inputs.counted, _PEOPLE_PER_UNIT.get(model.unit, 0.0)
    if (rows.indicator == "population").any():
        ages = fitted.ages[fitted.series.argmin()]
        counted, per_unit = demography(rows, years).sizes[ages], 0.0
        notes.append(f"Counts are the model's shares times the population (ages {ages}).")
    elif has_counts and not per_unit:
        raise InputError(
            f"{model.name} counts in {model.unit}, so the table needs the population before head "
            "counts can be fitted."
        )
    scale = POPULATION_SCALE if has_counts and counted.any() else POPULATION_SCALE.held()
    inputs = inputs._replace(counted=counted, people_per_unit=np.float64(per_unit))
    return Prepared(inputs, (scale,), tuple(notes), bool(per_unit or counted.any()))


def _children(rows: Rows) -> tuple[float, bool]:
    """Return the ratio of children to adults with HIV, and whether it comes from the data."""
    counts = rows[(rows.indicator == "plhiv") & ~rows.censored & (rows.value > 0)]
    adults, everyone = (
        dict(zip(age_rows.year, age_rows.value, strict=True))
        for age_rows in (counts[counts.ages == ages] for ages in ("15+", "all"))
    )
    if not (both := adults.keys() & everyone.keys()):
        return TYPICAL_CHILDREN, False
    return max(sum(everyone[y] for y in both) / sum(adults[y] for y in both) - 1, 0.002), True


def _levels(fitted: Rows, years: np.ndarray, young: np.ndarray) -> np.ndarray:
    """The log prevalence that each row suggests."""
    is_rate = fitted.among("indicator", ("prevalence", "incidence"))
    people = np.where(is_rate, 1, np.interp(fitted.year, years, young))
    return np.log(fitted.value * [_PER_CASE[name] for name in fitted.indicator] / people)


def _anchor(fitted: Rows, years: np.ndarray, young: np.ndarray) -> tuple[int, float]:
    """An early year in which the data show the epidemic's size, and its log prevalence then."""
    rows = fitted[fitted.value > 0]
    rows = rows if rows.censored.all() else rows[~rows.censored]
    if not rows:
        return int(years[0]), SEED_LOC
    rows = rows[rows.year <= rows.year.min() + 2]
    return int(np.median(rows.year)), float(np.median(_levels(rows, years, young)))


def _rough_prevalence(fitted: Rows, years: np.ndarray, young: np.ndarray) -> np.ndarray:
    """A rough prevalence in each year, from the longer of the prevalence and PLHIV series."""
    rows = fitted[(fitted.value > 0) & ~fitted.censored]
    rows = max((rows[rows.indicator == name] for name in ("prevalence", "plhiv")), key=len)
    if not rows:
        return np.zeros(len(years))
    known, which = np.unique(rows.year, return_inverse=True)
    logs = np.bincount(which, _levels(rows, years, young)) / np.bincount(which)
    before = _EARLY_GROWTH * np.minimum(years - known[0], 0)
    return np.exp(np.minimum(np.interp(years, known, logs) + before, 0.0))
