"""Adults in two age groups, with staged infection, ART that tracks a coverage target, and PrEP.

This is the model that `hivjax.fit` calibrates. Compartments ending in `_50` are aged 50 and over;
the others are aged 15-49.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.arrays import FloatScalar
from hivjax.core.flows import Flow, progression
from hivjax.core.model import Compartment, Model, Parameter, Values
from hivjax.core.services import LOCAL

AGES = {"": "15-49", "_50": "50+"}
INFECTED = ("acute", "chronic", "aids", "art")
CHRONIC_STAGES = 3
FASTEST_ART_START = 3.0  # per year: even the sickest wait four months on average
_TAPER_WIDTH = 0.02  # starts a year, for each place in the target, below which they taper to none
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
    Parameter("entry_late", 0.0, "ratio", "entry to a stage, against the one before", upper=1),
    Parameter("progression_50", 1.0, "ratio", "speed of progression at 50+, against 15-49"),
    Parameter("hiv_at_15", 0.0, "people a year", "children with HIV who turn 15"),
    Parameter("ageing_art", 1.0, "ratio", "rate of turning 50 on ART, against off it"),
    Parameter(
        "art_return", 0.0, "fraction", "those who stop ART in the middle chronic stage", upper=1
    ),
    Parameter("art_era", 0.0, "fraction", "progress from early ART to today's", upper=1),
    Parameter("art_mortality_later", 0.5, "ratio", "death from HIV on today's ART, against early"),
    # With no upper bound, a fit can blame a late rise in incidence on ART itself.
    Parameter(
        "art_infectivity_later", 0.5, "ratio", "infectivity on today's ART, against early", upper=1
    ),
    Parameter("art_early_later", 0.7, "ratio", "art_early under today's ART", upper=1),
    Parameter(
        "art_tracking", 1.0, "switch", "1 meets the ART target; 0 falls short, as in format 1",
        upper=1,
    ),
)  # fmt: skip


def key(name: str, cell: str) -> str:
    """Return the key in `p` for the value of `name` in one cell (an age and risk group)."""
    return f"{name}{LOCAL}{cell}"


def local(p: Values, name: str, cell: str, default: Any = None) -> Any:
    """Return the value that a lever has set for this cell, or else `default`, or else `p[name]`."""
    if key(name, cell) in p:
        return p[key(name, cell)]
    return p[name] if default is None else default


MORTALITY_KEPT = key("mortality_kept", "all")  # scales deaths on ART as levers add people
# The values that a lever can set for a single cell.
LOCALS = (
    "exposure", "infectiousness", "treated_infectivity", "prep_uptake", "prep_dropout",
    "prep_share", "art_start_chronic", "art_start_aids", "art_dropout", "chronic_mortality",
    "infectivity_kept",
)  # fmt: skip


def with_hiv(y: Values, age: str) -> Any:
    """Return the number of people with HIV in the age group whose suffix is `age`."""
    return sum(jnp.sum(y[name + age]) for name in INFECTED)


def alive(y: Values, age: str) -> Any:
    """Return the number of people in the age group whose suffix is `age`."""
    return y[f"S{age}"] + y[f"prep{age}"] + with_hiv(y, age)


def in_era(p: Values, early: Any, later: Any) -> Any:
    """Interpolate by `art_era` between a value under early ART and its value under today's."""
    return early + p.art_era * (later - early)


def speed(p: Values, age: str) -> Any:
    """Return the speed of disease progression in an age group, relative to ages 15-49."""
    return p.progression_50 if age else 1.0


def treated_mortality(p: Values) -> Any:
    """Return the per-person rate of death from HIV on ART."""
    mortality = p.art_mortality * in_era(p, 1.0, p.art_mortality_later)
    return mortality * p[MORTALITY_KEPT] if MORTALITY_KEPT in p else mortality


def hiv_deaths(y: Values, p: Values, age: str) -> tuple[Any, Any]:
    """Return an age group's deaths a year from HIV, as a pair (untreated, on ART)."""
    return y[f"aids{age}"] * (speed(p, age) / p.aids_years), treated_mortality(p) * y[f"art{age}"]


def art_starts(y: Values, p: Values) -> Any:
    """Return the people a year who must start ART for coverage to approach its target."""
    infected, treated = with_hiv(y, "") + with_hiv(y, "_50"), y.art + y.art_50
    wanted, growing = (p.art_coverage * infected - treated) * (1 / p.art_lag), p.hiv_at_15
    for age in AGES:
        untreated_deaths, treated_deaths = hiv_deaths(y, p, age)
        wanted += (p.art_dropout + p[f"mu{age}"]) * y[f"art{age}"] + treated_deaths
        # Those who leave the short acute stage stand for new infections.
        growing += (1 / p.acute_years + p[f"mu{age}"]) * y[f"acute{age}"]
        growing -= p[f"mu{age}"] * with_hiv(y, age) + untreated_deaths + treated_deaths
    # Starts cannot be negative. A rounded corner keeps the gradients smooth.
    target = p.art_coverage * infected
    format_1_starts = 0.5 * (wanted + jnp.sqrt(wanted**2 + (0.05 * target) ** 2 + TINY**2))
    wanted, corner = wanted + p.art_coverage * growing, _TAPER_WIDTH * target
    rounded = jnp.maximum(wanted + corner, 0.0) ** 2 / (4 * corner + TINY)
    exact = jnp.where(wanted >= corner, wanted, rounded)
    # With no target and nobody treated, the gradient is that of a first, small programme.
    running = (p.art_coverage > 0) | (treated <= 0)
    return jnp.where(
        p.art_tracking > 0,
        jnp.where(running, exact, 0.0),
        jnp.where(p.art_coverage > 0, format_1_starts, 0.0),
    )


def art_priority(p: Values) -> Float[Array, " stage"]:
    """Return the uptake of ART in each chronic stage, relative to the uptake with AIDS."""
    early = in_era(p, p.art_early, p.art_early_later)
    return jnp.stack([early**steps for steps in range(CHRONIC_STAGES, 0, -1)])


def treated_infectivity(p: Values) -> Any:
    """Return the infectivity on ART, relative to the mean over an untreated infection."""
    return p.art_infectivity * in_era(p, 1.0, p.art_infectivity_later)


def feedback(y: Values, p: Values) -> dict[str, Any]:
    """Return the size of the contact pool, and the per-person ART rates that meet the target."""
    priority = art_priority(p)
    chronic, aids, starts = y.chronic + y.chronic_50, y.aids + y.aids_50, art_starts(y, p)
    waiting = jnp.sum(priority * chronic) + aids + TINY
    for_chronic, for_aids = (
        weight * starts / (waiting + weight * starts * (1 / FASTEST_ART_START))
        for weight in (priority, 1.0)
    )
    # Places that the sickest cannot take up fast enough go to whoever has room for them.
    allocated = jnp.sum(for_chronic * chronic) + for_aids * aids
    room = FASTEST_ART_START * (jnp.sum(chronic) + aids) - allocated + TINY
    spill = jnp.where(p.art_tracking > 0, jnp.minimum((starts - allocated) / room, 1.0), 0.0)
    return {
        "contacts": alive(y, "") + p.activity_50 * alive(y, "_50"),
        "art_start_chronic": for_chronic + spill * (FASTEST_ART_START - for_chronic),
        "art_start_aids": for_aids + spill * (FASTEST_ART_START - for_aids),
    }


def chronic_infectivity(p: Values) -> Any:
    """Return the chronic stages' infectivity, relative to the mean over an untreated infection."""
    relative = p.acute_infectivity * p.acute_years + p.aids_infectivity * p.aids_years
    return (p.acute_years + p.chronic_years + p.aids_years) / (relative + p.chronic_years)


def force_of_infection(y: Values, p: Values) -> Any:
    """Return the rate of infection, per year, of a susceptible person aged 15-49."""
    chronic = chronic_infectivity(p)

    def infectious(age: str) -> Any:
        untreated = (
            p.acute_infectivity * y[f"acute{age}"]
            + jnp.sum(y[f"chronic{age}"])
            + p.aids_infectivity * y[f"aids{age}"]
        )
        treated = local(p, "treated_infectivity", age, treated_infectivity(p)) * y[f"art{age}"]
        if (kept := key("infectivity_kept", age)) in p:  # by those whom a cut has left untreated
            treated += jnp.sum(p[kept] * y[f"chronic{age}"])
        return (chronic * untreated + treated) * local(p, "infectiousness", age, 1.0)

    return p.beta * (infectious("") + p.activity_50 * infectious("_50")) / p.contacts


def entry(p: Values) -> tuple[Float[Array, " stage"], FloatScalar, FloatScalar]:
    """Return where people go after acute infection, and how fast they then progress.

    The results are the share that enters each chronic stage, the share that goes straight to AIDS,
    and the rate of leaving a chronic stage at which `chronic_years` is the mean chronic duration.
    """
    weights = [p.entry_late**stage for stage in range(CHRONIC_STAGES + 1)]
    *chronic, aids = (weight / sum(weights) for weight in weights)
    stages = sum(share * (CHRONIC_STAGES - n) for n, share in enumerate(chronic))
    return jnp.stack(chronic), aids, stages / p.chronic_years


def flows_within(y: Values, p: Values, age: str, force: Any, arriving: Any) -> list[Flow]:
    """Return one age group's flows, apart from ageing.

    `force` is its force of infection. `arriving` is the net number of people a year who join it
    through the flows that `flows_under` adds.
    """
    names = S, prep, acute, chronic, aids, art = [name + age for name in ("S", "prep", *INFECTED)]
    untreated_deaths, treated_deaths = hiv_deaths(y, p, age)
    to_chronic, to_aids, onward = entry(p)
    force, stopping = force * local(p, "exposure", age, 1.0), local(p, "art_dropout", age) * y[art]
    infections, deaths = (None if age else f"{n}_15_49" for n in ("new_infections", "aids_deaths"))
    # Youths and migrants make up whatever keeps the age group at its stated growth.
    size = alive(y, age)
    entering = (p[f"growth{age}"] + p[f"mu{age}"]) * size - arriving
    entering += untreated_deaths + treated_deaths
    cut_off = []  # deaths among those whom a cut has left untreated
    if (mortality := key("chronic_mortality", age)) in p:
        cut_off = [Flow(chronic, None, p[mortality] * y[chronic], hiv_death=True, tally=deaths)]
        entering += jnp.sum(cut_off[0].rate)
    # A net outflow fades before the susceptible run out.
    entering *= jnp.where(entering < 0, jnp.minimum(1.0, y[S] / (0.02 * size + TINY)), 1.0)
    return [
        Flow(None, S, entering),
        Flow(S, prep, local(p, "prep_uptake", age) * y[S]),
        Flow(prep, S, local(p, "prep_dropout", age) * y[prep]),
        Flow(S, acute, force * y[S], infection=True, tally=infections),
        Flow(
            prep, acute, force * (1 - p.prep_efficacy) * y[prep], infection=True, tally=infections
        ),
        Flow(acute, chronic, y[acute] * (to_chronic / p.acute_years)),
        Flow(acute, aids, y[acute] * (to_aids / p.acute_years)),
        *progression(chronic, aids, y[chronic] * (onward * speed(p, age))),
        Flow(chronic, art, local(p, "art_start_chronic", age) * y[chronic]),
        Flow(aids, art, local(p, "art_start_aids", age) * y[aids]),
        Flow(art, (chronic, -2), p.art_return * stopping),
        Flow(art, (chronic, -1), (1 - p.art_return) * stopping),
        Flow(aids, None, untreated_deaths, hiv_death=True, tally=deaths),
        Flow(art, None, treated_deaths, hiv_death=True, tally=deaths),
        *cut_off,
        *(Flow(name, None, p[f"mu{age}"] * y[name]) for name in names),
    ]


def flows(y: Values, p: Values) -> list[Flow]:
    return flows_under(y, p, force_of_infection(y, p))


def flows_under(y: Values, p: Values, force: Any) -> list[Flow]:
    """Return all the flows of one population, given the force of infection at ages 15-49."""
    rates = dict.fromkeys(("S", "prep", *INFECTED), p.ageing) | {"art": p.ageing * p.ageing_art}
    turning_50 = p.ageing * (alive(y, "") + (p.ageing_art - 1) * y.art)
    return [
        *flows_within(y, p, "", force, p.hiv_at_15 - turning_50),
        *flows_within(y, p, "_50", p.activity_50 * force, turning_50),
        *(Flow(name, f"{name}_50", rate * y[name]) for name, rate in rates.items()),
        Flow(None, ("chronic", 1), p.hiv_at_15),
    ]


def outputs(y: Values, p: Values) -> dict[str, Any]:
    return {
        "population_15_49": alive(y, ""),
        "plhiv_15_49": with_hiv(y, ""),
        "prevalence_15_49": with_hiv(y, "") / alive(y, ""),
        "on_art": y.art + y.art_50,
        "on_art_15_49": y.art,
    }


def infection_free(y: Values, p: Values) -> dict[str, Any]:
    """Return the infection-free state, with the same age group sizes and PrEP at equilibrium."""
    young, old = alive(y, ""), alive(y, "_50")
    turnover = p.prep_uptake + p.prep_dropout + TINY
    prep = p.prep_uptake * young / (turnover + p.ageing + p.mu + p.growth)
    prep_50 = (p.prep_uptake * old + p.ageing * prep) / (turnover + p.mu_50 + p.growth_50)

    def in_use(age: str, settled: Any) -> Any:
        share = local(p, "prep_share", age, -1.0)  # negative unless a lever has set it
        return jnp.where(share < 0, settled, share * alive(y, age))

    prep, prep_50 = in_use("", prep), in_use("_50", prep_50)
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
