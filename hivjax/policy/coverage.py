"""Cost-coverage curves that saturate, and the rules for programmes that overlap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp

from hivjax.core.model import Model, Values
from hivjax.core.services import present_of
from hivjax.policy import aims
from hivjax.policy.aims import Part
from hivjax.policy.intervention_model import InterventionModel, Purchase, machine, people_scale
from hivjax.policy.present import Present
from hivjax.policy.programmes import Portfolio
from hivjax.policy.rows import WATCHING, amount_of

_TINY = 1e-12

Served = tuple[tuple[Part, ...], ...]  # the parts that each programme reaches


def people_of(programme: int) -> str:
    """The name of the input for the people whom a programme's money serves at its unit cost."""
    return f"people:{programme}"


def change_of(programme: int) -> str:
    """The name of the input for a programme's relative change in spending."""
    return f"change:{programme}"


def most_of(programme: int) -> str:
    return f"most:{programme}"


def floor_of(part: Part) -> str:
    return f"floor:{part.key}"


@dataclass(frozen=True)
class Market:
    machine: InterventionModel
    served: Served


def market(model: Model, portfolio: Portfolio, present: Present) -> Market:
    programmes, whole = portfolio.programmes, []
    for lever in model.levers:
        groups = [programme.group for programme in programmes if programme.lever == lever]
        whole += aims.pieces(model, lever, [*groups, *present.groups(lever.name)])
    served = tuple(
        tuple(p for p in whole if p.name == offered.lever.name and p.cells <= cells)
        for offered, cells in (
            (offered, aims.cells_of(model, offered.group)) for offered in programmes
        )
    )
    falling = {
        part
        for programme, parts in zip(programmes, served, strict=True)
        for part in parts
        if programme.may_fall and any(programme.spending.values()) and part.lever.efficacy is None
    }
    bought = [part for part in whole if any(part in parts for parts in served)]
    lowered = tuple(part for part in bought if part in falling)
    purchase = _purchase(served, lowered, portfolio.overlap)
    return Market(
        machine(model, [*bought, *map(_withdrawal, lowered)], whole, None, purchase), served
    )


@lru_cache(maxsize=64)  # equal requests must give one object, which compiled code is kept for
def _purchase(served: Served, lowered: tuple[Part, ...], overlap: str) -> Purchase:
    money = tuple(name(n) for n in range(len(served)) for name in (people_of, change_of))
    floors = dict.fromkeys(floor_of(part) for parts in served for part in parts)
    inputs = (*money, *map(most_of, range(len(served))), *floors)
    return Purchase(inputs, money, partial(_amounts, served, lowered, overlap))


def _withdrawal(part: Part) -> Part:
    assert part.lever.withdraw is not None
    return replace(part, name="less", key=f"less:{part.key}", lever=part.lever.withdraw)


def _amounts(
    served: Served, lowered: tuple[Part, ...], overlap: str, y: Values, p: Values
) -> dict[str, jax.Array]:
    offers: dict[Part, list[tuple[jax.Array, jax.Array]]] = {}
    for n, parts in enumerate(served):
        most = p[most_of(n)]
        rooms = {part: jnp.maximum(most - p[floor_of(part)], 0.0) for part in parts}
        unserved = sum(
            room * part.lever.pool(y, p) for part, room in rooms.items() if part.lever.pool
        )
        effort = p[people_of(n)] / people_scale(p) / jnp.maximum(unserved, _TINY * y.total)
        for part, room in rooms.items():
            # With no spending the gain is the whole of today's coverage, taken away.
            left = room + _TINY
            today = jnp.log1p(jnp.maximum(p[floor_of(part)], 0.0) / left)
            gain = -left * jnp.expm1(-effort - p[change_of(n)] * today)
            offers.setdefault(part, []).append((gain, left))

    amounts = {}
    for part, part_offers in offers.items():
        lever, floor, gain = (
            part.lever,
            p[floor_of(part)],
            together(overlap, *zip(*part_offers, strict=True)),
        )
        amounts[amount_of(part.key)] = lever.neutral + gain
        if lever.reached:
            present_level = 0.0 if lever.efficacy is None else p[present_of(part.key)]
            # With no gain there is no target: today's level would hold up a baseline that falls.
            otherwise = lever.neutral if lever.efficacy is None else gain
            amounts[amount_of(part.key)] = jnp.where(
                gain > 0, floor + gain - present_level, otherwise
            )
        if part in lowered:
            less = _withdrawal(part)
            lost = jnp.clip(-gain / (floor + _TINY), 0.0, 1.0)
            amounts[amount_of(less.key)] = lost * p[WATCHING] if less.lever.against else lost
    return amounts


def together(overlap: str, gains: Sequence[jax.Array], rooms: Sequence[jax.Array]) -> jax.Array:
    """The gain in coverage from programmes that offer one service to the same people."""
    if len(gains) == 1:
        return gains[0]
    stacked_gains, room = jnp.stack(gains), jnp.max(jnp.stack(rooms))
    if overlap == "additive":
        return jnp.minimum(stacked_gains.sum(), room)
    if overlap == "nested":
        return jnp.where(stacked_gains > 0, 0.0, stacked_gains).sum() + jnp.where(
            stacked_gains.max() > 0, stacked_gains.max(), 0.0
        )
    total = gains[0]
    for gain in gains[1:]:
        total += gain * (1 - total / room)
    return total
