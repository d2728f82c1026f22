"""The levers of `national` that move people onto and off ART, by changing per-person rates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from hivjax.core.flows import Flow
from hivjax.core.model import Lever, Values
from hivjax.models import lever_kinds as kinds
from hivjax.models.lever_kinds import BASELINE_COVERAGE, QUICK, TINY, Changes, read
from hivjax.models.national.aim import Aim
from hivjax.models.national.coupling import TREATED
from hivjax.models.staged_art import FASTEST_ART_START

CUT_OFF, TESTED = "cut_off@", "tested@"  # further rates of stopping ART, and of diagnosis
_RESUMING = "resuming@"  # the rate of going back to ART: in the same CD4 class, and in the next
_DEATHS, _ART_DEATHS, _KEPT = "baseline_deaths@", "baseline_art_deaths@", "mortality_kept@"
_FASTEST_DIAGNOSIS = 3.0  # per year
_NO_HARM = "Further deaths on ART count only as far as ART spares deaths without it."


def held_rates(everyone: Aim, y: Values, p: Values) -> Changes:
    """Return the rates and reference values that a scenario takes from its baseline."""
    # Migration keeps the forecast's population, and must not make up for a scenario's deaths.
    rates = {"art_start": starting(y, p), "migration": p.migration, _KEPT: jnp.ones(())}
    rates[_DEATHS], rates[_ART_DEATHS] = _deaths(everyone, y, p)
    if everyone.coupling.structure.diagnosis:
        return rates | {TESTED: jnp.zeros(y.undiagnosed.shape)}
    return rates | {BASELINE_COVERAGE: everyone.coverage(y, p)}


def following(everyone: Aim, y: Values, p: Values) -> Changes:
    """Return the values that depend on the held rates: immigrants, and mortality on ART."""
    immigration = jnp.maximum(p.migration, 0.0)
    immigrants = {f"immigrants_{name}": immigration * y[name] for name in everyone.model.shapes}
    return immigrants | {f"mortality_{name}": p[f"mortality_{name}"] * p[_KEPT] for name in TREATED}


def resuming(y: Values, p: Values) -> Iterator[Flow]:
    """Yield the flows of people who return to long-term ART after a funding cut."""
    if _RESUMING in p:
        (same, sicker), strata = p[_RESUMING] * y.untreated, y.S.ndim
        yield Flow("untreated", "art", same, strata=strata)
        yield Flow(("untreated", slice(-1)), ("art", slice(1, None)), sicker[:-1], strata=strata)


def _deaths(aim: Aim, y: Values, p: Values) -> tuple[jax.Array, jax.Array]:
    """Return the deaths a year from HIV over all cells, as a pair (total, on ART)."""
    deaths = {name: jnp.sum(p[f"mortality_{name}"] * y[name]) for name in aim.infected}
    return jnp.asarray(sum(deaths.values())), jnp.asarray(sum(deaths[name] for name in TREATED))


def harmless(lever: Lever, aim: Aim) -> Lever:
    """Wrap a treatment lever so that the people whom it adds to ART cannot raise deaths.

    Where most people are treated, Spectrum's untreated die less often than people on ART. That is
    because the sickest started first, and does not mean that starting would harm the rest.
    """

    def change(y: Values, p: Values, amount: jax.Array) -> Changes:
        changes = dict(lever.change(y, p, amount))
        if _DEATHS in p:
            deaths, on_art = _deaths(aim, y, p)
            added = jnp.minimum(deaths - p[_DEATHS], on_art - p[_ART_DEATHS])
            kept = jnp.where(amount > lever.neutral, 1 - added / (on_art + TINY), 1.0)
            changes[_KEPT] = jnp.minimum(p[_KEPT], kept)
        return changes

    return replace(lever, change=change, assumes=f"{lever.assumes} {_NO_HARM}")


def starting(y: Values, p: Values) -> jax.Array:
    """Return the per-person rate of starting ART, in every CD4 class and cell."""
    return jnp.broadcast_to(p.art_start, y.untreated.shape)


def art_speed(aim: Aim) -> Lever:
    def change(y: Values, p: Values, factor: jax.Array) -> Changes:
        rate = starting(y, p)
        faster = jnp.minimum(factor * rate, jnp.maximum(rate, FASTEST_ART_START))
        return {"art_start": aim.only(faster, rate)}

    assumes = f"It takes nobody's rate beyond {FASTEST_ART_START:g} times a year."
    return replace(kinds.art_speed(change, assumes), after_feedback=True)


def _raise_testing(aim: Aim, y: Values, p: Values, more: jax.Array) -> Changes:
    """Return the extra testing rate that gives `more` diagnoses a year, within its cap."""
    before = read(p, TESTED, jnp.zeros(y.undiagnosed.shape))
    rate = aim.coupling.diagnosis_rate(p) + before
    room = aim.cells * jnp.maximum(_FASTEST_DIAGNOSIS - rate, 0.0)
    effort = jnp.clip(more / (jnp.sum(room * y.undiagnosed) + TINY), 0.0, 1.0)
    return {TESTED: before + effort * room}


def diagnosed(aim: Aim) -> Lever:
    aware = ("untreated", *TREATED)

    def change(y: Values, p: Values, target: jax.Array) -> Changes:
        return _raise_testing(aim, y, p, aim.shortfall(aware, y, p, target))

    return Lever(
        "diagnosed",
        "share of people with HIV who know it",
        change,
        reached=aim.share(aware),
        assumes="Testing rises until it is met, and those found start ART as often as others who "
        "know. Spread the cost of finding a person over the years.",
        pool=aim.count(*aim.infected),
        lifelong=True,
        after_feedback=True,
    )


def scale_up(aim: Aim, y: Values, p: Values, target: jax.Array) -> Changes:
    """Return the rates of starting ART, and of testing if needed, that reach `target`.

    The extra starts follow the model's own mix of even allocation and allocation by risk of death.
    """
    rate, waiting = starting(y, p), aim.cells * y.untreated
    risk = aim.coupling.by_class(jnp.mean(p.cd4_mortality, axis=-1, keepdims=True))
    mean_risk = (jnp.sum(risk * waiting) + TINY) / (jnp.sum(waiting) + TINY)
    priority = {"art_start": p.art_priority * risk / mean_risk + 1 - p.art_priority}
    more = aim.shortfall(TREATED, y, p, target)
    rates, unplaced = kinds.shared_out(
        more, {"art_start": (rate, waiting)}, priority, FASTEST_ART_START
    )
    changes = {"art_start": aim.only(rates["art_start"], rate)}
    return changes | (
        _raise_testing(aim, y, p, unplaced) if aim.coupling.structure.diagnosis else {}
    )


def art(which: int, aim: Aim) -> Lever:
    """Return the ART target for these cells, as a share (`which` is 0) or a head count (1)."""
    assumes = "Starts rise above the baseline's until it is met, with the model's own priority for "
    assumes += "the sickest."
    if aim.coupling.structure.diagnosis:
        assumes += " If too few know their status to meet it, testing rises too."
    pool = aim.count(*aim.infected)
    lever = kinds.art_among(partial(scale_up, aim), aim.count(*TREATED), pool, assumes)[which]
    return replace(lever, after_feedback=True, withdraw=funding_cut(aim))


def funding_cut(aim: Aim) -> Lever:
    """Return the lever that closes a share of the places on ART in these cells."""

    def service_levels(y: Values, p: Values) -> Changes:
        return {
            "without:treated": aim.count(*TREATED)(y, p),
            "without:starts": jnp.sum(aim.cells * p.art_start * y.untreated),
            "without:waiting": y.untreated,
            "without:settled": y.art,
            "without:mortality": p.mortality_untreated,
            "without:unaware": y.S + jnp.sum(read(y, "undiagnosed", jnp.zeros(1)), axis=0),
        }

    def change(y: Values, p: Values, lost: jax.Array) -> Changes:
        current, rate = service_levels(y, p), starting(y, p)
        treated, starts, *_ = current.values()
        *uncut, waiting, settled, uncut_mortality, unaware = (
            read(p, k, value) for k, value in current.items()
        )
        kept, stopping, spare = kinds.rationed(lost, (treated, starts), uncut)
        extra_untreated = aim.cells * jnp.maximum(y.untreated - waiting, 0.0)
        # Reopened places are not for people infected because of the cut. If they took the places of
        # those who died, they would start sooner than in the baseline, and a pause could avert
        # infections.
        infected = jnp.maximum(unaware - current["without:unaware"], 0.0)
        lost_art = jnp.maximum(
            extra_untreated - aim.coupling.by_class(p.infection_cd4) * infected, 0.0
        )
        restart_rate = (
            lost_art / (y.untreated + TINY) * jnp.minimum(spare / (jnp.sum(lost_art) + TINY), QUICK)
        )
        # People return to the classes that they left, or a brief cut would improve their outlook.
        empty = aim.cells * jnp.maximum(settled - y.art, 0.0)
        epsilon = 1e-9 * (y.art + settled) + TINY
        long_term_share = jnp.sum(empty) / (
            jnp.maximum(uncut[0] - treated, jnp.sum(empty)) + jnp.sum(epsilon)
        )
        same = (empty[:-1] / (empty[:-1] + empty[1:] + epsilon[1:]), jnp.ones_like(empty[:1]))
        same_class = jnp.concatenate(same)
        resumed = long_term_share * restart_rate * jnp.stack([same_class, 1 - same_class])
        # Unlike the usual untreated, those who lost ART are not the healthiest of their CD4 class.
        cut_off_mortality = jnp.maximum(
            aim.coupling.mortality(p)["untreated"], p.mortality_art_first_year
        )
        changes = {
            f"mortality_{name}": aim.only(uncut_mortality, p[f"mortality_{name}"])
            for name in aim.coupling.structure.untreated
        }
        changes["mortality_untreated"] += (
            extra_untreated / (y.untreated + TINY) * (cut_off_mortality - uncut_mortality)
        )
        return changes | {
            "art_start": aim.only(kept * rate + (1 - long_term_share) * restart_rate, rate),
            _RESUMING: read(p, _RESUMING, 0.0) + resumed,
            CUT_OFF: read(p, CUT_OFF, 0.0) + aim.cells * stopping,
        }

    return kinds.funding_cut(
        change,
        "That share of the places on ART close within about three months. Those who lose ART after "
        "a year of it are one CD4 class higher than when they started, and die at least as often "
        "as in a first year of ART. When places reopen, they come back as quickly, and those "
        "infected because of the cut start at the usual rates. Testing goes on, and drug "
        "resistance is not modelled.",
        service_levels,
    )
