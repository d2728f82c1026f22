"""Adults in two age groups, with staged infection, ART that tracks a coverage target, and PrEP.

This is the model that `hivjax.fit` calibrates. Compartments ending in `_50` are aged 50 and over;
the others are aged 15-49.
"""

from typing import Any

import jax.numpy as jnp

from hivjax.core.flows import Flow, progression
from hivjax.core.model import Compartment, Model, Parameter, Values

AGES = {"": "15-49", "_50": "50+"}
INFECTED = ("acute", "chronic", "aids", "art")
CHRONIC_STAGES = 3
FASTEST_ART_START = 3.0  # per year: even the sickest wait four months on average
TINY = 1e-30  # keeps shares defined when nobody is infected

COMPARTMENTS = tuple(
    compartment
    for age, label in AGES.items()
    for compartment in (
        Compartment(f"S{age}", f"susceptible, {label}"),
        Compartment(f"prep{age}", f"on PrEP, {label}"),
        Compartment(f"acute{age}", f"acute infection, {label}", infected=True),
        Compartment(
            f"chronic{age}", f"chronic infection, {label}", infected=True, stages=CHRONIC_STAGES
        ),
        Compartment(f"aids{age}", f"AIDS, {label}", infected=True),
        Compartment(f"art{age}", f"on ART, {label}", infected=True),
    )
)

PARAMETERS = (
    Parameter("beta", 0.35, "per year", "transmission, averaged over an untreated infection"),
    Parameter("acute_infectivity", 7.0, "ratio", "infectivity when acute, against chronic"),
    Parameter("aids_infectivity", 3.5, "ratio", "infectivity with AIDS, against chronic"),
    Parameter("art_infectivity", 0.3, "ratio", "infectivity on ART, against the untreated mean"),
    Parameter("activity_50", 0.15, "ratio", "contacts at 50+, against 15-49"),
    Parameter("acute_years", 0.25, "years", "length of acute infection", lower=0.01),
    Parameter("chronic_years", 9.5, "years", "length of chronic infection", lower=0.01),
    Parameter("aids_years", 1.5, "years", "survival with untreated AIDS", lower=0.01),
    Parameter(
        "art_coverage", 0.0, "fraction", "target share of people with HIV on ART", upper=1,
        control=True,
    ),
    Parameter("art_lag", 0.5, "years", "time by which ART coverage trails its target", lower=0.01),
    Parameter(
        "art_early", 0.35, "ratio", "ART uptake in a chronic stage, against the next", upper=1
    ),
    Parameter("art_dropout", 0.05, "per year", "people stop ART"),
    Parameter("art_mortality", 0.02, "per year", "death from HIV on ART"),
    Parameter("prep_uptake", 0.0, "per year", "the susceptible start PrEP", control=True),
    Parameter("prep_dropout", 0.3, "per year", "people stop PrEP"),
    Parameter("prep_efficacy", 0.9, "fraction", "infections that PrEP prevents", upper=1),
    Parameter("ageing", 0.02, "per year", "people turn 50"),
    Parameter("mu", 0.004, "per year", "death from other causes, 15-49"),
    Parameter("mu_50", 0.025, "per year", "death from other causes, 50+"),
    Parameter("growth", 0.0, "per year", "population growth, 15-49", lower=-1, upper=1),
    Parameter("growth_50", 0.0, "per year", "population growth, 50+", lower=-1, upper=1),
)  # fmt: skip


def with_hiv(y: Values, age: str) -> Any:
    return sum(jnp.sum(y[name + age]) for name in INFECTED)


def alive(y: Values, age: str) -> Any:
    return y[f"S{age}"] + y[f"prep{age}"] + with_hiv(y, age)


def feedback(y: Values, p: Values) -> dict[str, Any]:
    """The size of the pool of contacts, and the per-person ART rates that meet the target."""
    infected, treated = with_hiv(y, "") + with_hiv(y, "_50") + TINY, y.art + y.art_50
    replacing = (p.art_dropout + p.art_mortality) * treated + p.mu * y.art + p.mu_50 * y.art_50
    wanted = p.art_coverage / p.art_lag + (replacing - treated / p.art_lag) / infected
    # Starts cannot be negative. A rounded corner keeps the gradients smooth.
    corner = jnp.sqrt(wanted**2 + (0.05 * p.art_coverage) ** 2 + TINY)
    starts = jnp.where(p.art_coverage > 0, 0.5 * (wanted + corner) * infected, 0.0)

    priority = jnp.stack([p.art_early**steps for steps in range(CHRONIC_STAGES, 0, -1)])
    waiting = jnp.sum(priority * (y.chronic + y.chronic_50)) + y.aids + y.aids_50 + TINY

    def rate(weight: Any) -> Any:
        return weight * starts / (waiting + weight * starts / FASTEST_ART_START)

    return {
        "contacts": alive(y, "") + p.activity_50 * alive(y, "_50"),
        "art_start_chronic": rate(priority),
        "art_start_aids": rate(1.0),
    }


def force_of_infection(y: Values, p: Values) -> Any:
    """Infections a year for one susceptible person aged 15-49."""
    relative = p.acute_infectivity * p.acute_years + p.aids_infectivity * p.aids_years
    chronic = (p.acute_years + p.chronic_years + p.aids_years) / (relative + p.chronic_years)

    def infectious(age: str) -> Any:
        untreated = (
            p.acute_infectivity * y[f"acute{age}"]
            + jnp.sum(y[f"chronic{age}"])
            + p.aids_infectivity * y[f"aids{age}"]
        )
        return chronic * untreated + p.art_infectivity * y[f"art{age}"]

    return p.beta * (infectious("") + p.activity_50 * infectious("_50")) / p.contacts


def hiv_deaths(y: Values, p: Values, age: str) -> tuple[Any, Any]:
    return y[f"aids{age}"] * (1 / p.aids_years), p.art_mortality * y[f"art{age}"]


def flows_within(y: Values, p: Values, age: str, force: Any, turning_50: Any) -> list[Flow]:
    names = S, prep, acute, chronic, aids, art = [name + age for name in ("S", "prep", *INFECTED)]
    untreated_deaths, treated_deaths = hiv_deaths(y, p, age)
    # Youths and migrants make up whatever keeps the age group at its stated growth.
    size = alive(y, age)
    entering = (p[f"growth{age}"] + p[f"mu{age}"]) * size - turning_50
    entering += untreated_deaths + treated_deaths
    # A net outflow fades before the susceptible run out.
    entering *= jnp.where(entering < 0, jnp.minimum(1.0, y[S] / (0.02 * size + TINY)), 1.0)
    return [
        Flow(None, S, entering),
        Flow(S, prep, p.prep_uptake * y[S]),
        Flow(prep, S, p.prep_dropout * y[prep]),
        Flow(S, acute, force * y[S], infection=True),
        Flow(prep, acute, force * (1 - p.prep_efficacy) * y[prep], infection=True),
        Flow(acute, (chronic, 0), y[acute] * (1 / p.acute_years)),
        *progression(chronic, aids, y[chronic] * (CHRONIC_STAGES / p.chronic_years)),
        Flow(chronic, art, p.art_start_chronic * y[chronic]),
        Flow(aids, art, p.art_start_aids * y[aids]),
        Flow(art, (chronic, -1), p.art_dropout * y[art]),
        Flow(aids, None, untreated_deaths, hiv_death=True),
        Flow(art, None, treated_deaths, hiv_death=True),
        *(Flow(name, None, p[f"mu{age}"] * y[name]) for name in names),
    ]


def flows(y: Values, p: Values) -> list[Flow]:
    return flows_under(y, p, force_of_infection(y, p))


def flows_under(y: Values, p: Values, force: Any) -> list[Flow]:
    """The flows of one population that is under this force of infection."""
    turning_50 = p.ageing * alive(y, "")
    return [
        *flows_within(y, p, "", force, -turning_50),
        *flows_within(y, p, "_50", p.activity_50 * force, turning_50),
        *(Flow(name, f"{name}_50", p.ageing * y[name]) for name in ("S", "prep", *INFECTED)),
    ]


def outputs(y: Values, p: Values) -> dict[str, Any]:
    exposed = y.S + (1 - p.prep_efficacy) * y.prep
    infections = force_of_infection(y, p) * exposed
    return {
        "population_15_49": alive(y, ""),
        "plhiv_15_49": with_hiv(y, ""),
        "new_infections_15_49": infections,
        "aids_deaths_15_49": sum(hiv_deaths(y, p, "")),
        "prevalence_15_49": with_hiv(y, "") / alive(y, ""),
        "on_art": y.art + y.art_50,
        "on_art_15_49": y.art,
    }


def infection_free(y: Values, p: Values) -> dict[str, Any]:
    """The same two age groups with nobody infected, and PrEP use in balance."""
    young, old = alive(y, ""), alive(y, "_50")
    turnover = p.prep_uptake + p.prep_dropout + TINY
    prep = p.prep_uptake * young / (turnover + p.ageing + p.mu + p.growth)
    prep_50 = (p.prep_uptake * old + p.ageing * prep) / (turnover + p.mu_50 + p.growth_50)
    return {"S": young - prep, "prep": prep, "S_50": old - prep_50, "prep_50": prep_50}


def build() -> Model:
    return Model(
        name="staged_art",
        description="Staged infection in two age groups, with ART and PrEP; fitted by default",
        compartments=COMPARTMENTS,
        parameters=PARAMETERS,
        flows=flows,
        initial={"S": 749_900.0, "acute": 100.0, "S_50": 250_000.0},
        outputs=outputs,
        feedback=feedback,
        infection_free=infection_free,
    )
