"""The levers that several models share, each made from the names that a model uses."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from hivjax.core.flows import net_change
from hivjax.core.model import Lever, Measure, Model, Values

Change = Callable[[Values, Values, Any], Mapping[str, Any]]

QUICK = 4.0  # per year: services start and stop within about three months
CONDOM_EFFICACY = 0.8  # as in Ale et al.
TINY = 1e-30


def count(*names: str) -> Measure:
    return lambda y, p: sum(jnp.sum(y[name]) for name in names)


def share(part: Sequence[str], whole: Sequence[str]) -> Measure:
    return lambda y, p: count(*part)(y, p) / (count(*whole)(y, p) + TINY)


def scaled(p: Values, names: Sequence[str], factor: Any) -> dict[str, Any]:
    return {name: p[name] * factor for name in names}


def only_if(wanted: Any, p: Values, changes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: jnp.where(wanted, value, p[name]) for name, value in changes.items()}


def turnover(rates: tuple[str, str], level: Any, diluting: Any) -> dict[str, Any]:
    """Rates of starting and stopping that quickly bring a service's coverage to `level`.

    `diluting` is the rate at which people outside the service join its pool.
    """
    start, stop = rates
    return {start: QUICK * level, stop: jnp.maximum(QUICK * (1 - level) - diluting, 0.0)}


def balance(p: Values, rates: tuple[str, str], diluting: Any) -> Any:
    """The coverage at which those rates settle."""
    start, stop = rates
    return p[start] / (p[start] + p[stop] + jnp.maximum(diluting, 0.0) + TINY)


def tracking(
    model: Model,
    part: Sequence[str],
    whole: Sequence[str],
    utmost: Callable[[Values], Mapping[str, Any]],
) -> Change:
    """Moves parameters towards `utmost` just far enough to hold `part` at a share of `whole`."""

    def drift(y: Values, p: Values) -> Any:
        net = Values("compartment", net_change(model.flows(y, p), model.shapes))
        gaining = count(*part)(net, p) - share(part, whole)(y, p) * count(*whole)(net, p)
        return gaining / (count(*whole)(y, p) + TINY)

    def change(y: Values, p: Values, target: Any) -> dict[str, Any]:
        wanted, limits = QUICK * (target - share(part, whole)(y, p)), utmost(p)
        least, most = drift(y, p), drift(y, p | limits)
        effort = jnp.clip((wanted - least) / jnp.maximum(most - least, 1e-12), 0, 1)
        raised = {name: p[name] + effort * (limit - p[name]) for name, limit in limits.items()}
        return only_if(target > 0, p, raised)

    return change


def at_least(rate: float, *names: str) -> Callable[[Values], dict[str, Any]]:
    return lambda p: {name: jnp.maximum(p[name], rate) for name in names}


def art(change: Change, treated: Sequence[str], among: Sequence[str], assumes: str) -> list[Lever]:
    """A target for ART, as a share and as a head count."""
    pool = count(*among)

    def by_head(y: Values, p: Values, people: Any) -> Mapping[str, Any]:
        return change(y, p, jnp.minimum(people / (pool(y, p) + TINY), 1.0))

    return [
        Lever(
            "art", "share of people with HIV on ART", change, assumes=assumes, pool=pool,
            reached=share(treated, among), lifelong=True,
        ),
        Lever(
            "art_people", "number of people on ART", by_head, assumes=assumes, upper=math.inf,
            reached=count(*treated),
        ),
    ]  # fmt: skip


def art_speed(change: Change, assumes: str = "") -> Lever:
    meaning = "factor on the rate of starting ART"
    return Lever("art_speed", meaning, change, assumes=assumes, neutral=1.0, upper=20.0)


def suppression(change: Change, reached: Measure, treated: Sequence[str], assumes: str) -> Lever:
    meaning = "share of people on ART who are virally suppressed"
    return Lever(
        "suppression", meaning, change, assumes=assumes, pool=count(*treated), reached=reached
    )


def suppressed_infectivity(name: str, treated: Sequence[str]) -> Lever:
    """Suppression, in a model where `name` is the infectivity that remains on ART."""
    return suppression(
        lambda y, p, target: only_if((target > 0) & (1 - target < p[name]), p, {name: 1 - target}),
        lambda y, p: jnp.maximum(1 - p[name], 0.0),
        treated,
        "The suppressed transmit nothing and the others on ART as much as the untreated, so "
        f"{name} becomes one minus the target. The baseline's {name} is read the same way, and may "
        "differ from the suppression that a programme measures. Survival on ART does not change.",
    )


def prep(rates: tuple[str, str], on: Sequence[str], off: Sequence[str], diluting: Measure) -> Lever:
    def change(y: Values, p: Values, target: Any) -> dict[str, Any]:
        higher = target > balance(p, rates, diluting(y, p))
        return only_if(higher, p, turnover(rates, target, diluting(y, p)))

    return Lever(
        "prep", "share of uninfected people on PrEP", change,
        assumes="PrEP goes to people regardless of their risk. A programme aimed at those most at "
        "risk would avert more for each person served.",
        pool=count(*on, *off), reached=share(on, (*on, *off)),
    )  # fmt: skip


def cut(p: Values, rates: tuple[str, str], lost: Any, diluting: Any) -> dict[str, Any]:
    """Rates that take the share `lost` off the coverage at which a service would settle."""
    level = (1 - lost) * balance(p, rates, diluting)
    return only_if(lost > 0, p, turnover(rates, level, diluting))


def funding_cut(change: Change, assumes: str) -> Lever:
    return Lever("funding_cut", "share of services lost", change, assumes=assumes)


def regimen(names: Sequence[str], treated: Sequence[str]) -> Lever:
    return Lever(
        "regimen", "share of treatment failure that a better regimen removes",
        lambda y, p, amount: scaled(p, names, 1 - amount),
        assumes=f"That share comes off {', '.join(names)}.", pool=count(*treated),
    )  # fmt: skip


def condoms(change: Change, assumes: str) -> Lever:
    meaning = "share of unprotected sex that becomes protected"
    return Lever("condoms", meaning, change, assumes=assumes, pool=lambda y, p: y.total)


def behaviour(*transmission: str) -> Lever:
    return Lever(
        "behaviour", "fall in the rate of risky contacts",
        lambda y, p, amount: scaled(p, transmission, 1 - amount), pool=lambda y, p: y.total,
    )  # fmt: skip


def prevention(*transmission: str) -> list[Lever]:
    """Condoms and behaviour, in a model where all they can do is lower transmission."""
    return [
        condoms(
            lambda y, p, amount: scaled(p, transmission, 1 - CONDOM_EFFICACY * amount),
            f"A condom prevents {CONDOM_EFFICACY:.0%} of transmission, and all of it is sexual.",
        ),
        behaviour(*transmission),
    ]
