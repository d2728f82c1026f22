"""Factories for the levers (interventions) that several models share.

Each factory takes the names of a model's own compartments and parameters. Throughout, `y` is the
state and `p` holds the parameters. A `Change` maps `(y, p, amount)` to the parameters that differ
at that amount of the lever, and a `Measure` maps `(y, p)` to a number.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from hivjax.core.flows import net_change
from hivjax.core.model import Derived, Lever, Measure, Model, Values
from hivjax.core.services import present_of

Changes = dict[str, jax.Array]
Change = Callable[[Values, Values, Any], Mapping[str, Any]]

QUICK = 4.0  # per year: services start and stop within about three months
CONDOM_EFFICACY = 0.8  # as in Ale et al.
TINY = 1e-30
BASELINE_COVERAGE = "baseline_coverage@"  # the key of ART coverage in `Services.rates`


def count(*names: str) -> Measure:
    """Return a measure of the number of people in these compartments."""
    return lambda y, p: sum(jnp.sum(y[name]) for name in names)


def share(part: Sequence[str], whole: Sequence[str]) -> Measure:
    """Return a measure of the people in compartments `part`, as a share of those in `whole`."""
    return lambda y, p: count(*part)(y, p) / (count(*whole)(y, p) + TINY)


def scaled(p: Values, names: Sequence[str], factor: Any) -> dict[str, Any]:
    """Return the named parameters, each multiplied by `factor`."""
    return {name: p[name] * factor for name in names}


def only_if(wanted: Any, p: Values, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `changes` where `wanted` is true, and the values in `p` elsewhere."""
    return {name: jnp.where(wanted, value, p[name]) for name, value in changes.items()}


def read(p: Values, name: str, otherwise: Any) -> Any:
    """Return `p[name]`, which only a scenario or a budget sets, or `otherwise` if it is absent."""
    return p[name] if name in p else otherwise  # noqa: SIM401


def drift(model: Model, part: Sequence[str], whole: Sequence[str], y: Values, p: Values) -> Any:
    """Return the time derivative of `part`'s share of `whole`, under the model's flows."""
    net = Values("compartment", net_change(model.flows(y, p), model.shapes))
    net_gain = count(*part)(net, p) - share(part, whole)(y, p) * count(*whole)(net, p)
    return net_gain / (count(*whole)(y, p) + TINY)


def shortfall(
    model: Model, part: Sequence[str], whole: Sequence[str], y: Values, p: Values, target: Any
) -> jax.Array:
    """Return the extra people a year who must join `part` to bring its share to `target`.

    The gap between its share of `whole` and the target then closes at the rate `QUICK`. The result
    is never negative, and is zero if there is no target.
    """
    missing_rate = QUICK * (target - share(part, whole)(y, p)) - drift(model, part, whole, y, p)
    return jnp.where(target > 0, jnp.maximum(missing_rate, 0.0), 0.0) * count(*whole)(y, p)


def shared_out(
    more: jax.Array,
    starting: Mapping[str, tuple[jax.Array, jax.Array]],
    priority: Mapping[str, jax.Array],
    fastest: float,
) -> tuple[Changes, jax.Array]:
    """Distribute `more` extra starts a year among several per-person rates of starting.

    `starting` maps each rate's name to the rate and the people to whom it applies. A first pass
    weights the rates by `priority`, and a second fills any that are still below `fastest`. Returns
    the new rates, and the starts a year that could not be placed.
    """
    rates = {name: rate for name, (rate, _) in starting.items()}
    for weights in (priority, None):
        room = {name: jnp.maximum(fastest - rate, 0.0) for name, rate in rates.items()}
        weight = {name: (weights or {}).get(name, 1.0) for name in rates}
        waiting = sum(jnp.sum(weight[k] * room[k] * n) for k, (_, n) in starting.items()) + TINY
        pressure = more / waiting
        for name, (_, people) in starting.items():
            demand = weight[name] * pressure
            added = room[name] * (demand / (1 + demand) if weights else jnp.minimum(demand, 1.0))
            rates[name] += added
            more -= jnp.sum(added * people)
    return rates, more


def rationed(
    lost: jax.Array, now: Iterable[jax.Array], otherwise: Iterable[jax.Array]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Compute the rates that hold a service a share `lost` below its level without the cut.

    `now` and `otherwise` are each a pair (people served, starts a year), with and without the cut.
    Returns the share of starts that go ahead, the extra per-person rate of stopping, and the places
    a year that are left unfilled.
    """
    (served, starts), (would_serve, would_start) = now, otherwise
    wanted = (1 - lost) * would_start + QUICK * ((1 - lost) * would_serve - served)
    kept = jnp.where(lost > 0, jnp.clip(wanted / (starts + TINY), 0.0, 1.0), 1.0)
    stopping = jnp.where(lost > 0, jnp.maximum(-wanted, 0.0) / (served + TINY), 0.0)
    return kept, stopping, jnp.maximum(wanted - starts, 0.0)


def tracking(
    model: Model,
    part: Sequence[str],
    whole: Sequence[str],
    utmost: Callable[[Values], Mapping[str, Any]],
) -> Change:
    """Return a `Change` that holds `part` at a target share of `whole`.

    It moves parameters towards the limits `utmost(p)`, only as far as the target needs.
    """

    def change(y: Values, p: Values, target: Any) -> dict[str, Any]:
        wanted_drift, limits = QUICK * (target - share(part, whole)(y, p)), utmost(p)
        current_drift, max_drift = (drift(model, part, whole, y, q) for q in (p, p | limits))
        effort = jnp.clip(
            (wanted_drift - current_drift) / jnp.maximum(max_drift - current_drift, 1e-12), 0, 1
        )
        raised = {name: p[name] + effort * (limit - p[name]) for name, limit in limits.items()}
        return only_if(target > 0, p, raised)

    return change


def at_least(rate: float, *names: str) -> Callable[[Values], dict[str, Any]]:
    """Return a function of `p` that raises each named parameter to at least `rate`."""
    return lambda p: {name: jnp.maximum(p[name], rate) for name in names}


def art(change: Change, treated: Sequence[str], among: Sequence[str], assumes: str) -> list[Lever]:
    """Return the levers of `art_among`, counting people in compartments `treated` and `among`."""
    return art_among(change, count(*treated), count(*among), assumes)


def art_among(change: Change, on_art: Measure, pool: Measure, assumes: str) -> list[Lever]:
    """Return two levers that set a target for ART: as a share of `pool`, and as a head count."""

    def change_by_count(y: Values, p: Values, people: Any) -> Mapping[str, Any]:
        return change(y, p, jnp.minimum(people / (pool(y, p) + TINY), 1.0))

    return [
        Lever(
            "art",
            "share of people with HIV on ART",
            change,
            assumes=assumes,
            pool=pool,
            reached=lambda y, p: on_art(y, p) / (pool(y, p) + TINY),
            lifelong=True,
        ),
        Lever(
            "art_people",
            "number of people on ART",
            change_by_count,
            assumes=assumes,
            upper=math.inf,
            reached=on_art,
        ),
    ]


def diagnosed(scale_up: Change, on_art: Measure) -> Lever:
    """Return the diagnosis lever for a model with no compartment for the undiagnosed.

    A target for diagnosis becomes a proportional target for ART coverage, which `scale_up` meets.
    `on_art` measures that coverage.
    """
    target_key = "diagnosed@"

    def baseline_shares(y: Values, p: Values) -> tuple[jax.Array, jax.Array]:
        """Return the baseline shares of people with HIV who are on ART, and who are diagnosed."""
        treated = read(p, BASELINE_COVERAGE, on_art(y, p))
        reported = read(p, present_of("diagnosed"), -1.0)
        return treated, jnp.where(
            reported >= 0, jnp.maximum(reported, treated), (1 + treated) / 2
        ) + TINY

    def change(y: Values, p: Values, target: jax.Array) -> Changes:
        treated, aware = baseline_shares(y, p)
        coverage = jnp.where(target > aware, treated * target / aware, 0.0)
        return {**scale_up(y, p, coverage), target_key: target}

    def reached(y: Values, p: Values) -> jax.Array:
        (treated, aware), now = baseline_shares(y, p), on_art(y, p)
        # Those who start ART by other means come from the diagnosed and the undiagnosed alike.
        unaided = 1 - (1 - aware) * jnp.minimum((1 - now) / (1 - treated + TINY), 1.0)
        tested = jnp.minimum(read(p, target_key, 0.0), aware * now / (treated + TINY))
        return jnp.maximum(unaided, tested)

    return Lever(
        "diagnosed",
        "share of people with HIV who know it",
        change,
        reached=reached,
        assumes="Diagnosis is part of the wait for ART, not a compartment: the newly diagnosed are "
        "treated as often as those who know today. Costs count that ART, but not the tests.",
        assumed="Half of the untreated are taken to know their status.",
        after_feedback=True,
    )


def art_speed(change: Change, assumes: str = "") -> Lever:
    meaning = "factor on the rate of starting ART"
    return Lever("art_speed", meaning, change, assumes=assumes, neutral=1.0, upper=20.0)


def suppression(change: Change, reached: Measure, treated: Sequence[str], assumes: str) -> Lever:
    meaning = "share of people on ART who are virally suppressed"
    return Lever(
        "suppression", meaning, change, assumes=assumes, pool=count(*treated), reached=reached
    )


def suppressed_today(p: Values, infectivity: Any) -> jax.Array:
    """Return the current share virally suppressed: the user's value, or else `1 - infectivity`."""
    reported = read(p, present_of("suppression"), -1.0)
    return jnp.where(reported >= 0, reported, jnp.maximum(1 - infectivity, 0.0))


def infectivity_at(level: Any, today: Any, infectivity: Any) -> jax.Array:
    """Return the infectivity on ART when a share `level` is virally suppressed.

    It is linear in `level`, and equals `infectivity` at the current share, `today`.
    """
    unsuppressed = jnp.minimum(infectivity / (1 - today + 1e-12), jnp.maximum(infectivity, 1.0))
    return infectivity - (level - today) * unsuppressed


def suppressed_infectivity(change: Change, reached: Measure, treated: Sequence[str]) -> Lever:
    """Return the suppression lever for a model that has only a relative infectivity on ART."""
    assumes = (
        "Each further person suppressed stops transmitting, and had been at most as infectious as "
        "the untreated. Survival on ART does not change."
    )
    assumed = (
        "It is taken as one minus the infectivity that remains on ART, which may be far from the "
        "suppression that a programme measures."
    )
    return replace(suppression(change, reached, treated, assumes), assumed=assumed)


def suppressing(name: str, treated: Sequence[str]) -> Lever:
    """Return the suppression lever that lowers `name`, the relative infectivity on ART."""

    def change(y: Values, p: Values, target: Any) -> dict[str, Any]:
        today = suppressed_today(p, p[name])
        level = jnp.maximum(today, target)
        return {name: infectivity_at(level, today, p[name]), "suppressed@": level}

    def reached(y: Values, p: Values) -> Any:
        return read(p, "suppressed@", suppressed_today(p, p[name]))

    return suppressed_infectivity(change, reached, treated)


def more_prep(
    model: Model, on: Sequence[str], off: Sequence[str], y: Values, p: Values, target: Any
) -> jax.Array:
    """Return the extra per-person rate of starting PrEP that brings coverage to `target`."""
    people = shortfall(model, on, [*on, *off], y, p, target)
    return jnp.minimum(people / (count(*off)(y, p) + TINY), 3 * QUICK)


def prep(change: Change, on: Sequence[str], off: Sequence[str]) -> Lever:
    return Lever(
        "prep",
        "share of uninfected people on PrEP",
        change,
        assumes="Within the group that it is aimed at, PrEP goes to people regardless of risk.",
        pool=count(*on, *off),
        reached=share(on, (*on, *off)),
    )


def funding_cut(change: Change, assumes: str, against: Derived | None = None) -> Lever:
    return Lever("funding_cut", "share of services lost", change, assumes=assumes, against=against)


def rationing(services: Mapping[tuple[str, str], tuple[str, str]], assumes: str) -> Lever:
    """Return a funding cut that closes a share of the places in each service.

    `services` maps a service's compartments (off, on) to its rate parameters (start, stop).
    """

    def service_levels(y: Values, p: Values) -> dict[str, Any]:
        levels: Changes = {}
        for (off, on), (start, _) in services.items():
            levels |= {f"without:{on}": y[on], f"without:{start}": p[start] * y[off]}
        return levels

    def change(y: Values, p: Values, lost: Any) -> dict[str, Any]:
        current = service_levels(y, p)
        changes: Changes = {}
        for (off, on), (start, stop) in services.items():
            now = {name: current[name] for name in (f"without:{on}", f"without:{start}")}
            uncut = [read(p, name, value) for name, value in now.items()]
            kept, stopping, spare = rationed(lost, now.values(), uncut)
            restart_rate = jnp.minimum(spare / (y[off] + TINY), QUICK)
            changes |= {start: kept * p[start] + restart_rate, stop: p[stop] + stopping}
        return changes

    return funding_cut(change, assumes, service_levels)


def retention(name: str, treated: Sequence[str]) -> Lever:
    return Lever(
        "retention",
        "share of dropping out of ART that is prevented",
        lambda y, p, amount: scaled(p, [name], 1 - amount),
        pool=count(*treated),
    )


def regimen(names: Sequence[str], treated: Sequence[str]) -> Lever:
    """Return the lever for a better regimen, which reduces each named parameter by its amount."""
    return Lever(
        "regimen",
        "share of treatment failure that a better regimen removes",
        lambda y, p, amount: scaled(p, names, 1 - amount),
        assumes=f"That share comes off {', '.join(names)}.",
        pool=count(*treated),
    )


def condoms(change: Change, assumes: str) -> Lever:
    meaning = "share of unprotected sex that becomes protected"
    return Lever("condoms", meaning, change, assumes=assumes, pool=lambda y, p: y.total)


def behaviour(*transmission: str) -> Lever:
    return Lever(
        "behaviour",
        "fall in the rate of risky contacts",
        lambda y, p, amount: scaled(p, transmission, 1 - amount),
        pool=lambda y, p: y.total,
        efficacy=1.0,
    )


def prevention(*transmission: str) -> list[Lever]:
    """Return the condom and behaviour levers, for a model where they only scale transmission."""
    condom_lever = condoms(
        lambda y, p, amount: scaled(p, transmission, 1 - CONDOM_EFFICACY * amount),
        f"A condom prevents {CONDOM_EFFICACY:.0%} of transmission, and all of it is sexual.",
    )
    return [replace(condom_lever, efficacy=CONDOM_EFFICACY), behaviour(*transmission)]
