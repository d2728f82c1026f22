"""Cheap approximations of the national model. They guide the sampler, and enter no result."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.core.model import Values
from hivjax.models.national.structure import Structure

_RENEWAL = 0.05  # per year: the young replace those who turn 50, and the population grows
_DYING = 0.012  # per year, for each year since infection
_SATURATION = 1.5  # above 1, because risk differs by age and sex
_GENERATIONS = 4  # in a year
_TURNING_50 = 0.04  # per year, among people with HIV
_OTHER_DEATHS = 0.008  # per year
_TYPICAL = np.s_[..., 0, 4]  # men aged 35-39
Pair = tuple[jax.Array, jax.Array]


def prevalence_by_group(
    structure: Structure, state: Mapping[str, Any], p: Values, region: Values
) -> Float[Array, "group year"]:
    """Return the approximate log prevalence in each group and year.

    Besides prevalence, the approximation tracks only the mean time since infection.
    """
    keys = structure.keys
    sizes, cases = (
        jnp.sum(people * structure.under_50, (-2, -1))
        for people in (state["S"], jnp.sum(state[structure.untreated[0]], axis=0))
    )
    shares = sizes / jnp.sum(sizes)
    assortativity, turnover = (
        jnp.stack([p[f"{n}_{k}"] for k in keys]) for n in ("assortativity", "turnover")
    )
    activity = jnp.stack([jnp.ones_like(p.beta), *(p[f"activity_{k}"] for k in keys[1:])], axis=1)
    offered = (1 - assortativity) * activity * shares
    rates = p.beta[:, None] * activity
    treated = (p.art_number.sum(axis=0) + p.art_total) / region.population_15_49
    mixing = (1 - assortativity)[:, None] * (offered / offered.sum(axis=1, keepdims=True))[:, None]
    spreading = rates[..., None] * (assortativity[:, None] * p.partners + mixing)
    yearly = spreading, treated, p.art_coverage + 0.5 * p.art_share.mean(axis=0)

    def year(carry: Pair, now: tuple[jax.Array, ...]) -> tuple[Pair, jax.Array]:
        (infected, years_infected), (spreading, treated, coverage) = carry, now
        wanted = coverage + treated / jnp.sum(shares * infected)
        untreated = 1 - 0.7 * wanted * jax.lax.rsqrt(wanted**2 + 0.64)
        reached, new = untreated * jnp.exp(-_SATURATION * infected), jnp.zeros_like(infected)
        for generation in range(_GENERATIONS, 0, -1):  # every term is positive, so it is stable
            new = reached * jnp.sum(spreading * (infected + new), axis=1) / generation
        leaving = _RENEWAL + turnover + _DYING * p.progression_scale * years_infected * untreated**2
        next_infected = (infected + new) * jnp.exp(-leaving) + turnover * infected[0]
        return (next_infected, (years_infected + 1) / (1.07 + new / infected)), next_infected

    middles = tuple((curve[:-1] + curve[1:]) / 2 for curve in yearly)
    return jnp.log(jax.lax.scan(year, (cases / sizes, jnp.ones(len(keys))), middles)[1].T)


def cascade(
    structure: Structure, state: Mapping[str, Any], p: Values, region: Values
) -> Float[Array, "curve year"]:
    """Return the logs of the yearly curves that case reports depend on, for one sex and age.

    The curves are people with HIV under 50, all people with HIV, new infections, deaths, diagnoses
    and the undiagnosed.
    """
    onward = jnp.append(p.cd4_progression[_TYPICAL], 0.0) * p.progression_scale
    dying, entry = p.cd4_mortality[_TYPICAL] * p.mortality_scale, p.infection_cd4[_TYPICAL]
    classes = np.arange(len(entry))
    tests = (p.testing * p.tests_exist)[:, None] * p.testing_rise ** np.minimum(classes, 4)
    later = p.art_mortality_scale * (1 + p.art_era * (p.art_mortality_later - 1))
    yearly = (
        p.beta,
        tests + p.aids_onset * dying,
        p.art_eligible[:, 0].T * (1 + dying / 0.1),
        p.art_coverage + 0.5 * p.art_share.mean(axis=0),
        p.art_number.sum(axis=0) + p.art_total,
        later[:, None] * p.art_mortality[1][_TYPICAL],
        p.art_dropout * p.dropout_scale,
    )

    def advance(people: jax.Array, entering: jax.Array, exits: jax.Array) -> Pair:
        """Return the people in each CD4 class after a year, and the person-years spent in it."""
        rate = onward + dying + exits + _OTHER_DEATHS
        stay = -jnp.expm1(-rate) / rate
        spent = people * stay + entering * (1 - stay) / rate
        entering += jnp.roll(onward * spent, 1)
        spent = people * stay + entering * (1 - stay) / rate
        return people + entering - rate * spent, spent

    def year(carry: tuple[jax.Array, ...], now: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        undiagnosed, diagnosed, treated, young = carry
        beta, diagnosis, priority, coverage, number, dying_on_art, dropout = now
        infected = jnp.sum(undiagnosed + diagnosed + treated)
        muted = (1 - p.art_infectivity * p.art_infectivity_scale) * jnp.sum(treated)
        new = young * jnp.expm1(beta * (1 - muted / infected))
        wanted = coverage * infected + number - (1 - dropout) * jnp.sum(treated)
        starts = priority * jax.nn.softplus(20 * wanted / infected) * infected / 20
        starts /= jnp.sum(priority * (diagnosed + diagnosis * undiagnosed / (2 + diagnosis)))
        undiagnosed, undiagnosed_years = advance(undiagnosed, new * entry, diagnosis)
        diagnosed, diagnosed_years = advance(
            diagnosed, diagnosis * undiagnosed_years + dropout * treated, starts
        )
        deaths = jnp.sum(dying * (undiagnosed_years + diagnosed_years) + dying_on_art * treated)
        treated = (
            treated * jnp.exp(-dying_on_art - dropout - _OTHER_DEATHS) + starts * diagnosed_years
        )
        young = (young + new) * jnp.exp(-_TURNING_50 - deaths / infected)
        curves = (
            young,
            infected,
            new,
            deaths,
            jnp.sum(diagnosis * undiagnosed_years),
            jnp.sum(undiagnosed),
        )
        return (undiagnosed, diagnosed, treated, young), jnp.stack(curves)

    cases = jnp.sum(state[structure.untreated[0]])
    first = cases * entry, 1e-3 * cases * entry, 0 * entry, cases
    middles = tuple((curve[:-1] + curve[1:]) / 2 for curve in yearly)
    return jnp.log(jax.lax.scan(year, first, middles)[1].T)
