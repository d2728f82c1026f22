"""The terms that couple a national model's cells: infection, ageing, migration and ART starts.

A cell is one sex and age band, in one group if there are groups. docs/national.md has the
equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.core.flows import Crossing, Flow
from hivjax.core.model import BY_STRATUM, Values
from hivjax.models.national.structure import CD4, Structure

Arrays = dict[str, jax.Array]
TREATED = ("art_first_year", "art")
FASTEST_EXIT = 5.2  # per year, from a CD4 class: half-year steps can follow that
_TAPER_WIDTH = 0.02  # starts a year, for each place in the target, below which they taper to none
_FIRST_LATE_CLASS = 2  # the first CD4 class under 350
_TINY = 1e-30
_NEGLIGIBLE = 1e-9  # a prevalence too small to say anything about that of neighbouring cells
# Below this share of a cell, the uninfected age out more slowly, or the equations would be stiff.
_MIN_UNINFECTED = 0.02


def _edge_weights(first_ages: tuple[int, ...]) -> np.ndarray:
    """Return weights that extrapolate from each age band's mean to its upper edge.

    They multiply the rise across each boundary between bands, and come from a parabola through
    three neighbouring bands. The last, open-ended band is too wide to be used.
    """
    count = len(first_ages)
    weights = np.eye(count - 1, count) * 2 / 3 + np.eye(count - 1, count, 1) / 3
    weights[0, 0], weights[-1], weights[-2, -2] = 1, 0, 1
    return weights


def _soft_cap(rate: jax.Array, max_rate: jax.Array | float) -> jax.Array:
    """Return a smooth minimum of `rate` and `max_rate`."""
    return rate * jax.lax.rsqrt(jnp.sqrt(1 + (rate / max_rate) ** 4))


@dataclass(frozen=True)
class Coupling:
    """Computes the rates that depend on more than one cell, and the model's outputs."""

    structure: Structure

    def by_class(self, array: jax.Array) -> jax.Array:
        """Insert a group axis after the CD4 axis, if the model has groups."""
        return array[:, None] if self.structure.groups else array

    def by_sex(self, array: Float[Array, "... sex age"]) -> Float[Array, "sex 1"]:
        """Sum an array over every axis but sex, and return it with shape (sex, 1)."""
        return jnp.sum(array, (*range(array.ndim - 2), -1))[:, None]

    def people(self, y: Values, names: tuple[str, ...]) -> Float[Array, "*group sex age"]:
        """Return the people in these compartments in each cell, summed over CD4 classes."""
        return jnp.sum(sum(y[name] for name in names), axis=0)

    def mortality(self, p: Values) -> Arrays:
        """Return each compartment's rate of death from HIV, before allowing for who starts ART."""
        later = p.art_mortality_scale * (1 + p.art_era * (p.art_mortality_later - 1))
        untreated = self.by_class(p.cd4_mortality) * p.mortality_scale
        return dict.fromkeys(self.structure.untreated, untreated) | {
            name: self.by_class(p.art_mortality[n]) * (p.art_mortality_trend[n] * later)
            for n, name in enumerate(TREATED)
        }

    def excess(self, p: Values, name: str) -> jax.Array:
        """Return the excess rate of death from other causes in the compartment `name`."""
        return self.by_class(p.excess_mortality[int(name in TREATED)])

    def feedback(self, y: Values, p: Values) -> Arrays:
        """Return the values that depend on the state: mortality, demography and ART starts."""
        structure, mortality = self.structure, self.mortality(p)
        off, on = (sum(y[name] for name in names) for names in (structure.untreated, TREATED))
        # Within a class, the sickest start first. Those who are left then die less often.
        first = jnp.reshape(p.sickest_start_first, (-1, *[1] * len(structure.shape)))
        mortality_factor = 1 - first * on / (jnp.abs(off) + jnp.abs(on) + _TINY)
        mortality |= {name: mortality[name] * mortality_factor for name in structure.untreated}
        losses = {name: (mortality[name] + self.excess(p, name)) * y[name] for name in mortality}
        lost_off, lost_on = (
            jnp.sum(sum(losses[name] for name in names), axis=0)
            for names in (structure.untreated, TREATED)
        )
        infected, treated = jnp.sum(off + on, axis=0), jnp.sum(on, axis=0)
        size = y.S + infected
        values = {f"mortality_{name}": rate for name, rate in mortality.items()}
        values |= self._demography(size, infected, lost_off + lost_on, p)
        immigration = jnp.maximum(values["migration"], 0.0)
        values |= {
            f"immigrants_{name}": immigration * y[name] for name in ("S", *structure.infected)
        }
        values["contacts"] = jnp.sum(size * structure.under_50, (-2, -1), keepdims=True) + _TINY

        leaving = p.other_mortality - values["migration"]
        infections = self.force(y, p | values, infected - treated, treated) * y.S
        rising = self.by_sex(infections - lost_off - lost_on - leaving * infected)
        lost_on = self.by_sex(lost_on + (leaving + p.art_dropout * p.dropout_scale) * treated)
        counts = self.by_sex(infected), self.by_sex(treated)
        return values | {"art_start": self._art_start(y, p, *counts, rising, lost_on)}

    def _demography(
        self, size: jax.Array, infected: jax.Array, deaths: jax.Array, p: Values
    ) -> Arrays:
        """Return each cell's entrants at 15, its rates of ageing, and its net migration rate.

        Migration is the residual that keeps each cell at its stated growth.
        """
        first = np.arange(size.shape[-1]) == 0
        youths, older = first * p.entry[..., None] * size, p.ageing * size
        arriving = youths + Flow(None, None, older, crossing=Crossing(-1, "next")).arriving
        if self.structure.groups:
            moving = size[..., None] * self.turnover(p)
            moves = Flow(None, None, moving, crossing=Crossing(-3, "any"))
            arriving += moves.arriving - moves.leaving
        migration = p.growth + p.other_mortality + (deaths + older - arriving) / (size + _TINY)
        # Those about to leave a band have a prevalence between its own and its neighbour's.
        prevalence = infected / (size + _TINY) + _NEGLIGIBLE
        rises = 2 * prevalence[..., 1:] / (prevalence[..., :-1] + prevalence[..., 1:]) - 1
        edge = 1 + jnp.sum(rises[..., None] * _edge_weights(self.structure.first_ages), axis=-2)
        return {
            "youths": youths,
            "migration": migration,
            "ageing_with_hiv": p.ageing * edge,
            "ageing_without": p.ageing
            * jnp.maximum(1 - edge * prevalence, 0)
            / jnp.maximum(1 - prevalence, _MIN_UNINFECTED),
        }

    def _art_start(
        self,
        y: Values,
        p: Values,
        infected: jax.Array,
        treated: jax.Array,
        rising: jax.Array,
        losses: jax.Array,
    ) -> jax.Array:
        """Return per-person rates of starting ART, by CD4 class and sex, that meet the target.

        `rising` is the net growth in people with HIV, and `losses` the people who leave ART, each a
        year.
        """
        waiting = jnp.sum(y.untreated, (*range(1, y.untreated.ndim - 2), -1))[..., None]
        # A solver's trial state can overshoot zero, and a rate that changed sign would blow up.
        waiting, eligible = jnp.maximum(waiting, 0.0), p.art_eligible[..., None]
        total_eligible = jnp.sum(eligible * waiting, axis=0)
        coverage = p.art_scale * (p.art_coverage + p.art_total / (jnp.sum(infected) + _TINY))
        target = coverage * infected + p.art_scale * (
            p.art_number[:, None] + p.art_share[:, None] * (total_eligible + treated)
        )
        wanted = (target - treated) / p.art_lag + losses + p.art_scale * p.art_coverage * rising
        # Starts cannot be negative. A rounded corner keeps the gradients smooth.
        corner = _TAPER_WIDTH * jnp.maximum(target, 0.0)
        rounded = jnp.maximum(wanted + corner, 0.0) ** 2 / (4 * corner + _TINY)
        starts = jnp.where(target > 0, jnp.where(wanted >= corner, wanted, rounded), 0.0)
        risk = jnp.mean(p.cd4_mortality, axis=-1, keepdims=True)
        at_risk = jnp.sum(risk * eligible * waiting, axis=0)
        epsilon = _NEGLIGIBLE * starts + _TINY
        rate = (starts * eligible) * (
            p.art_priority * risk / (at_risk + epsilon)
            + (1 - p.art_priority) / (total_eligible + epsilon)
        )
        return self.by_class(_soft_cap(rate, self._max_entry_rate(p)))

    def _max_entry_rate(self, p: Values) -> jax.Array:
        """Return the highest allowed rate of starting ART or of diagnosis, by CD4 class and sex."""
        onward = jnp.pad(p.cd4_progression, ((0, 1), (0, 0), (0, 0))) * p.progression_scale
        exits = jnp.max(onward + p.cd4_mortality * p.mortality_scale, axis=-1, keepdims=True)
        return jnp.maximum(FASTEST_EXIT - exits, 1.0)

    def force(self, y: Values, p: Values, untreated: jax.Array, treated: jax.Array) -> jax.Array:
        """Return the force of infection in each cell: infections a year per susceptible person."""
        structure = self.structure
        infectious = untreated + p.art_infectivity * p.art_infectivity_scale * treated
        infectious_share = (
            jnp.sum(infectious * structure.under_50, (-2, -1), keepdims=True) / p.contacts
        )
        if structure.groups:
            infectious_share = self.mixed(p.transmitting[:, None, None] * infectious_share, p)

        decades = (np.array(structure.first_ages) - 25) / 10
        by_age = p.age_ratios * jnp.exp(p.age_tilt * decades)
        by_sex = jnp.where(np.arange(2)[:, None], p.sex_ratio * p.sex_ratio_scale, 1.0)
        at_risk = y.S * structure.under_50
        at_risk_by_sex = jnp.sum(at_risk, axis=-1, keepdims=True) + _TINY
        by_sex = (
            by_sex
            * jnp.sum(at_risk_by_sex, -2, keepdims=True)
            / jnp.sum(by_sex * at_risk_by_sex, -2, keepdims=True)
        )
        by_age = (
            by_age * at_risk_by_sex / (jnp.sum(by_age * at_risk, axis=-1, keepdims=True) + _TINY)
        )
        return (p.beta * infectious_share + p.outside_incidence) * by_sex * by_age

    def activity(self, p: Values) -> tuple[jax.Array, jax.Array]:
        """Return each group's relative contact rate, and the share of contacts kept within it."""
        keys = self.structure.keys
        activity = jnp.stack([1.0, *(p[f"activity_{key}"] for key in keys[1:])])
        assortativity = jnp.stack([p[f"assortativity_{key}"] for key in keys])
        return activity[:, None, None], assortativity[:, None, None]

    def turnover(self, p: Values) -> Float[Array, "group sex 1 destination"]:
        """Return yearly rates of changing group, with axes (group, sex, age, destination)."""
        exit_rates = jnp.stack([p[f"turnover_{key}"] for key in self.structure.keys])
        return (
            p.moves * jnp.where(p.moves > 1 - _NEGLIGIBLE, exit_rates[:, None, None], exit_rates)
        )[:, :, None]

    def mixed(self, among: jax.Array, p: Values) -> jax.Array:
        """Return each group's exposure under preferred mixing, given their infectious shares."""
        activity, assortativity = self.activity(p)
        offered = (1 - assortativity) * activity * p.contacts + _TINY
        within_group = jnp.sum(p.partners[..., None, None] * among, axis=1)
        return activity * (
            assortativity * within_group
            + (1 - assortativity) * jnp.sum(offered * among) / jnp.sum(offered)
        )

    def rates(self, y: Values, p: Values) -> Arrays:
        """Return the values, other than parameters, that `adults.flows` reads in each cell."""
        structure = self.structure
        counts = self.people(y, structure.untreated), self.people(y, TREATED)
        with_hiv = self.by_class(jnp.moveaxis(p.youths_with_hiv, 0, -1)) * p.youths_scale
        cell_rates = {
            "force": self.force(y, p, *counts),
            "cd4_at_infection": self.by_class(p.infection_cd4),
            "progression": self.by_class(p.cd4_progression) * p.progression_scale,
            "other_exits": p.other_mortality + jnp.maximum(-p.migration, 0.0),
            "uninfected_youths": p.youths * (1 - jnp.sum(with_hiv, (0, -1))[..., None]),
            "untreated_youths": p.youths * with_hiv[..., :1],
            "treated_youths": p.youths * with_hiv[..., 1:],
            "dropout": p.art_dropout * p.dropout_scale,
            "recovery": p.art_recovery,
            "art_start": p.art_start,
            "immigrants_S": p.immigrants_S,
        }
        for name in structure.infected:
            cell_rates[f"excess_{name}"] = self.excess(p, name)
            cell_rates |= {key: p[key] for key in (f"mortality_{name}", f"immigrants_{name}")}
        if structure.diagnosis:
            cell_rates["diagnosis_rate"] = self.diagnosis_rate(p)
        return cell_rates

    def diagnosis_rate(self, p: Values) -> jax.Array:
        """Return the rate of diagnosis: by tests, which the sicker seek more, or at AIDS onset."""
        classes = np.arange(len(CD4)).reshape(-1, *[1] * len(self.structure.shape))
        tests = p.testing * p.tests_exist * p.testing_rise ** np.minimum(classes, 4)
        rate = tests + p.aids_onset * self.by_class(p.cd4_mortality) * p.mortality_scale
        return _soft_cap(rate, self.by_class(self._max_entry_rate(p)))

    def _years_to_diagnosis(self, p: Values, rate: jax.Array, infections: jax.Array) -> jax.Array:
        """Return the mean years from infection to diagnosis, if today's rates hold.

        The mean is over people who are infected now and live to be diagnosed.
        """
        onward = [*self.by_class(p.cd4_progression) * p.progression_scale, 0.0]
        entering, reaching, waited, diagnosed, years = self.by_class(p.infection_cd4), *jnp.zeros(4)
        for n, testing in enumerate(rate):
            stay = 1 / (testing + onward[n] + p.other_mortality)
            reaching += entering[n] * infections
            waited += reaching * stay
            diagnosed += reaching * testing * stay
            years += waited * testing * stay
            reaching, waited = reaching * onward[n] * stay, waited * onward[n] * stay
        return jnp.sum(years) / (jnp.sum(diagnosed) + _TINY)

    def crossings(self, y: Values, p: Values) -> Iterator[Flow]:
        """Yield the flows between cells: ageing, and movement between groups."""
        strata = len(self.structure.shape)
        for name in ("S", *self.structure.infected):
            rate = p.ageing_without if name == "S" else p.ageing_with_hiv
            yield Flow(name, name, rate * y[name], strata=strata, crossing=Crossing(-1, "next"))
            if self.structure.groups:
                moving = y[name][..., None] * self.turnover(p)
                yield Flow(name, name, moving, strata=strata, crossing=Crossing(-3, "any"))

    def outputs(self, y: Values, p: Values) -> Arrays:
        structure = self.structure
        infected, treated = self.people(y, structure.infected), self.people(y, TREATED)
        classes = jnp.reshape(p.fertility_by_cd4, (-1, *[1] * len(structure.shape)))
        # Fertility recovers after six months of ART.
        recent = sum(y[name] for name in structure.untreated) + 0.5 * y.art_first_year
        mothers = jnp.sum(classes * recent, axis=0) * p.fertility_by_age[0]
        mothers += jnp.sum(0.5 * y.art_first_year + y.art, axis=0) * p.fertility_by_age[1]
        mothers *= p.fertility_scale
        births = np.arange(2)[:, None] * p.fertility * (y.S + infected)
        by_cell = {
            "on_art": treated,
            "pregnant": births,
            "pregnant_with_hiv": births * mothers / (mothers + y.S + _TINY),
        }
        values = {}
        if structure.diagnosis:
            rate = self.diagnosis_rate(p) + p.mortality_undiagnosed
            infections = self.force(y, p, infected - treated, treated) * y.S
            values["years_to_diagnosis"] = self._years_to_diagnosis(p, rate, infections)
            by_cell["late_diagnoses"] = jnp.sum((rate * y.undiagnosed)[_FIRST_LATE_CLASS:], axis=0)
            dying = sum(p[f"mortality_{name}"] * y[name] for name in structure.infected)
            by_cell["aids_diagnoses"] = p.aids_onset * jnp.sum(dying, axis=0)
        young = structure.under_50
        return values | {
            "prevalence_15_49": jnp.sum(infected * young) / jnp.sum((y.S + infected) * young),
            **{name: jnp.sum(cells) for name, cells in by_cell.items()},
            **{name + BY_STRATUM: cells for name, cells in by_cell.items()},
        }
