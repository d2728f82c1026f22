"""The scheme for a whole epidemic: changing transmission, real demography, and ART scale-up.

It serves any model with `staged_art`'s parameters and outputs.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.calibration import treatment
from hivjax.calibration.demography import demography
from hivjax.calibration.priors import Unknown
from hivjax.calibration.scheme import POPULATION_SCALE, Named, Prepared, Scheme, Shear
from hivjax.calibration.series import SERIES
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.engine.request import output_shapes

FIRST_YEAR = 1975
WALK_STARTS = 1990
WALK_YEARS = 5
WALK_SPREAD = 0.2
SEED_CENTRE = float(np.log(1e-6))
TYPICAL_CHILDREN = 0.05  # children with HIV for each adult
# Treatment reached mothers first: their untreated share is this power of all adults' share.
MOTHERS_FIRST = 2

_positive = partial(Unknown.around, lower=0.0)

# The priors of UNAIDS's r-logistic curve (Eaton et al. 2019).
TRANSMISSION = tuple(
    replace(unknown, pooling="pooled")
    for unknown in (
        _positive("beta_start", "transmission at first, per year", 0.35, 0.5),
        _positive("beta_end", "transmission after its fall, per year", 0.09, 0.3),
        _positive("fall_rate", "speed of the fall in transmission, per year", 0.2, 0.5),
        Unknown("fall_year", "middle of the fall in transmission", 1993.0, 5.0),
    )
)
# What stands between the model's adults and a published series. Each is held unless needed.
DEATH_SCALE = _positive("death_scale", "published AIDS deaths, against the model's", 1.0, 0.2)
CHILD_DEATHS = _positive(
    "child_mortality", "death from HIV in untreated children, per year", 0.1, 0.6
)
CHILD_INFECTIONS = _positive(
    "child_infections", "infections per child with HIV, against adults", 2.5, 0.5
)
EXTRA_GROWTH = Unknown("extra_growth", "population growth beyond the assumed, per year", 0.0, 0.007)
# Fitted unless the caller names others, with the spread of each one's prior.
NATURAL_HISTORY = {
    "chronic_years": 0.18,
    "aids_years": 0.3,
    "acute_infectivity": 0.2,
    "aids_infectivity": 0.2,
    "art_infectivity": 0.35,
    "art_mortality": 0.5,
    "art_early": 0.55,
    "activity_50": 0.5,
    "ageing": 0.3,
}
_LOCAL = ("art_infectivity", "art_mortality", "art_early", "activity_50", "ageing")
YEARLY = ("beta", "art_coverage", "growth", "growth_50")
_OUTPUTS = ("population", "plhiv", "new_infections", "aids_deaths", "on_art")


class Inputs(NamedTuple):
    young: Any  # the population aged 15-49 in each year
    old: Any
    everyone: Any
    middle_year: Any
    children: Any
    coverage: treatment.Coverage
    until_anchor: Any  # weights that integrate yearly values up to the first informative year
    anchor_shift: Any
    informed_knots: Any


@dataclass(frozen=True)
class Epidemic(Scheme):
    outputs: ClassVar = (*_OUTPUTS, *(f"{name}_15_49" for name in _OUTPUTS))
    anchored: ClassVar = ("seed_prevalence",)

    @classmethod
    def suits(cls, model: Model) -> bool:
        needed = {*YEARLY, *NATURAL_HISTORY, "art_lag", "acute_years", "mu"}
        has_parameters = needed <= {p.name for p in model.parameters}
        return has_parameters and set(cls.outputs) <= set(output_shapes(model))

    def years(self, first: int, last: int) -> range:
        start = min(FIRST_YEAR, (first - 5) // WALK_YEARS * WALK_YEARS)
        return range(start, -(-last // WALK_YEARS) * WALK_YEARS + 1)

    def reported(self) -> tuple[tuple[str, str], ...]:
        counts = (("plhiv", "15+"), ("new_infections", "15+"), ("aids_deaths", "15+"))
        return (*super().reported(), *counts, ("art_coverage", "15+"))

    def prepare(self, rows: pd.DataFrame, fitted: pd.DataFrame, years: np.ndarray) -> Prepared:
        people = demography(rows, years)
        last_year, young = int(fitted.year.max()), people.sizes["15-49"]
        known_coverage = treatment.observed_coverage(rows)
        scale_up, art_notes = treatment.scale_up(known_coverage, last_year)
        children, measured = _children(fitted)
        all_ages = set(fitted.indicator[fitted.ages == "all"])
        anchor, level = _anchor(fitted, years, young)
        informative, knots = fitted.year[~fitted.censored], _knots(years)
        inputs = Inputs(
            young=young,
            old=people.sizes["15+"] - young,
            everyone=people.sizes["all"],
            middle_year=np.float64(fitted.year.median()),
            children=np.float64(children),
            coverage=treatment.coverage(known_coverage, years, last_year),
            until_anchor=(years < anchor) / 2 + ((years > years[0]) & (years <= anchor)) / 2,
            anchor_shift=np.float64(SEED_CENTRE - level),
            informed_knots=1.0 * ((knots > informative.min()) & (knots <= informative.max() + 1)),
        )
        needed = {
            DEATH_SCALE: (fitted.indicator == "aids_deaths").any(),
            CHILD_DEATHS: "aids_deaths" in all_ages,
            CHILD_INFECTIONS: bool(all_ages & {"incidence", "new_infections"}),
            EXTRA_GROWTH: not people.growth_known,
        }
        seed = f"prevalence in {years[0]}"
        unknowns = (
            *TRANSMISSION,
            Unknown("seed_prevalence", seed, SEED_CENTRE, 4.0, lower=0, upper=1),
            *(self._free(name) for name in self.free),
            *scale_up,
            replace(POPULATION_SCALE, spread=people.size_spread),
            *(unknown if used else unknown.held() for unknown, used in needed.items()),
            *map(_walk_step, knots),
        )
        notes = [*people.assumptions, *art_notes]
        if all_ages:
            notes.append(
                f"Children are not modelled. All-age series add {children:.1%} to adults with HIV "
                f"({'from the data' if measured else 'assumed'}); those children's deaths and "
                "infections have fitted rates."
            )
        return Prepared(unknowns, inputs, tuple(notes), people.counts_known)

    def _free(self, name: str) -> Unknown:
        pooling = "pooled" if name in _LOCAL else "shared"
        return self.parameter(name, NATURAL_HISTORY.get(name, 0.5), pooling=pooling)

    def setting(
        self, values: Named, inputs: Inputs, years: np.ndarray
    ) -> tuple[Params, Params, State]:
        own = {name: values[name] for name in self.free}
        coverage = treatment.filled(values, inputs.coverage, years)
        # Coverage trails its target, so the target runs ahead of the data by as much.
        lead = jnp.minimum((dict(self.constants) | own)["art_lag"], 1.0)
        yearly = {
            "beta": jnp.exp(_log_beta(values, years)),
            "art_coverage": coverage + lead * jnp.diff(coverage, append=coverage[-1]),
            "growth": jnp.gradient(jnp.log(inputs.young)) + values["extra_growth"],
            "growth_50": jnp.gradient(jnp.log(inputs.old)) + values["extra_growth"],
        }
        shrunk = jnp.exp(values["extra_growth"] * (years[0] - inputs.middle_year))
        young, old = (
            values["population_scale"] * shrunk * n[0] for n in (inputs.young, inputs.old)
        )
        seed = values["seed_prevalence"]
        sizes = {"old": old, "infected": seed * young, "young": (1 - seed) * young}
        return own, yearly, self._scaled_start(sizes)

    def _scaled_start(self, sizes: Named) -> State:
        """The model's own initial state, with each kind of compartment scaled to its size."""
        start = self.start()
        kinds = {name: "infected" if name in self.model.infected else "young" for name in start}
        kinds |= {name: "old" for name in start if name.endswith("_50")}
        totals = {kind: sum(np.sum(start[n]) for n in start if kinds[n] == kind) for kind in sizes}
        return {name: start[name] / totals[kinds[name]] * sizes[kinds[name]] for name in start}

    def curves(self, outputs: Named, values: Named, inputs: Inputs) -> jax.Array:
        young = {name: outputs[f"{name}_15_49"] for name in _OUTPUTS}
        adults = {name: outputs[name] for name in _OUTPUTS}
        # Children with HIV follow their untreated mothers, and die sooner than adults do.
        untreated = 1 - young["on_art"] / (young["plhiv"] + 1e-30)
        untreated_children = inputs.children * young["plhiv"] * untreated**MOTHERS_FIRST
        children = {
            "population": adults["population"]
            * (inputs.everyone / (inputs.young + inputs.old) - 1),
            "plhiv": inputs.children * adults["plhiv"],
            "on_art": inputs.children * adults["on_art"],
            "new_infections": inputs.children
            * values["child_infections"]
            * adults["new_infections"],
            "aids_deaths": values["child_mortality"] * untreated_children,
        }
        for counts in (young, adults):
            counts["aids_deaths"] *= values["death_scale"]
        everyone = {name: adults[name] + children[name] for name in _OUTPUTS}
        by_ages = {"15-49": young, "15+": adults, "all": everyone}
        return jnp.stack([with_rates(by_ages[ages])[name] for name, ages in SERIES])

    def shears(self) -> tuple[Shear, ...]:
        return _walk_shear, self._seed_shear

    def _seed_shear(self, values: Named, inputs: Inputs, years: np.ndarray) -> Named:
        """Data fix the epidemic's size when they begin, so sample that size and not the seed."""
        rates = _early_growth(jnp.exp(_log_beta(values, years)), dict(self.constants) | values)
        grown = jnp.sum(inputs.until_anchor * rates)
        return {"seed_prevalence": grown + inputs.anchor_shift}


def with_rates(counts: Named) -> Named:
    return counts | {
        "prevalence": counts["plhiv"] / counts["population"],
        "incidence": counts["new_infections"] / (counts["population"] - counts["plhiv"]),
        "art_coverage": counts["on_art"] / (counts["plhiv"] + 1e-30),
    }


def _knots(years: np.ndarray) -> np.ndarray:
    return np.arange(WALK_STARTS + WALK_YEARS, years[-1] + WALK_YEARS, WALK_YEARS)


def _walk_step(year: int) -> Unknown:
    meaning = f"change in log transmission over {year - WALK_YEARS}-{year}, beyond the fall"
    return Unknown(f"walk_{year}", meaning, 0.0, WALK_SPREAD)


def _log_fall(values: Named, years: np.ndarray) -> jax.Array:
    start, end = jnp.log(values["beta_start"]), jnp.log(values["beta_end"])
    return start + (end - start) * jax.nn.sigmoid(
        values["fall_rate"] * (years - values["fall_year"])
    )


def _log_beta(values: Named, years: np.ndarray) -> jax.Array:
    taken = {knot: np.clip((years - knot) / WALK_YEARS + 1, 0, 1) for knot in _knots(years)}
    return _log_fall(values, years) + sum(share * values[f"walk_{k}"] for k, share in taken.items())


def _walk_shear(values: Named, inputs: Inputs, years: np.ndarray) -> Named:
    """Data fix transmission itself at a knot, so sample that and not the walk's share of it."""
    knots = _knots(years)
    typical = {u.name: u.from_line(u.centre) for u in TRANSMISSION}
    moved = _log_fall(values, knots) - _log_fall(typical, knots)
    shifts, level = {}, jnp.zeros(())
    for n, knot in enumerate(knots):
        shifts[f"walk_{knot}"] = inputs.informed_knots[n] * (moved[n] - level)
        level += shifts[f"walk_{knot}"]
    return shifts


def _early_growth(beta: jax.Array, p: Named) -> jax.Array:
    """About how fast prevalence grows while it is small, from the Euler-Lotka equation.

    It only chooses coordinates: an error here slows the sampler, and changes no result.
    """
    lengths = p["acute_years"], p["chronic_years"] / 3, p["aids_years"]
    acute, aids = p["acute_infectivity"] * lengths[0], p["aids_infectivity"] * lengths[2]
    scale = (lengths[0] + 3 * lengths[1] + lengths[2]) / (acute + 3 * lengths[1] + aids)

    def shortfall(rate: jax.Array) -> jax.Array:
        a, c, d = (1 / (1 + rate * length) for length in lengths)
        return (
            1 / (scale * a * (acute + c * (lengths[1] * (1 + c + c * c) + aids * c * c * d))) - beta
        )

    rate = beta
    for _ in range(2):
        value, slope = jax.jvp(shortfall, (rate,), (jnp.ones_like(rate),))
        rate = rate - value / slope
    return rate - (p["ageing"] + p["mu"] + 0.02)


def _children(fitted: pd.DataFrame) -> tuple[float, bool]:
    """Children with HIV for each adult, and whether the data show it."""
    counts = fitted[(fitted.indicator == "plhiv") & ~fitted.censored]
    by_ages = counts.pivot_table("value", "year", "ages").reindex(columns=["15+", "all"]).dropna()
    if by_ages.empty:
        return TYPICAL_CHILDREN, False
    return max(float(by_ages["all"].sum() / by_ages["15+"].sum()) - 1, 0.002), True


def _anchor(fitted: pd.DataFrame, years: np.ndarray, young: np.ndarray) -> tuple[int, float]:
    """An early year in which the data show the epidemic's size, and its log prevalence then."""
    per_case = {"prevalence": 1, "plhiv": 1, "aids_deaths": 25, "incidence": 5, "new_infections": 5}
    rows = fitted[fitted.value > 0]
    rows = rows if rows.censored.all() else rows[~rows.censored]
    if rows.empty:
        return int(years[0]), SEED_CENTRE
    rows = rows[rows.year <= rows.year.min() + 2]
    people = np.where(
        rows.indicator.isin(("prevalence", "incidence")), 1, np.interp(rows.year, years, young)
    )
    level = np.log(rows.value * rows.indicator.map(per_case) / people)
    return int(rows.year.median()), float(level.median())
