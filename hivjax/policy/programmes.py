"""Programmes: levers whose coverage is bought, at a price that rises as it saturates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax.numpy as jnp

from hivjax.core.model import Lever, Model, Values
from hivjax.errors import InputError
from hivjax.policy.costs import people_per_unit, positive
from hivjax.policy.levered import amount_of
from hivjax.policy.plans import is_file, lever_of
from hivjax.surveillance.regions import find
from hivjax.tomlfile import as_number, as_text, known_keys, located, read_toml

SETTINGS = (
    "budget", "yearly_budget", "probability", "objective", "start", "until", "period",
    "currency", "note", "people_per_unit",
)  # fmt: skip


@dataclass(frozen=True)
class Programme:
    """`unit_cost` buys a year of service for the first person; coverage never passes `most`."""

    lever: Lever
    unit_cost: Mapping[str, float]  # by region, as is `most`
    most: Mapping[str, float]


@dataclass(frozen=True)
class Portfolio:
    programmes: tuple[Programme, ...]
    currency: str
    note: str
    people_per_unit: float
    settings: Mapping[str, Any]


def read_portfolio(given: Any, model: Model, regions: Sequence[str]) -> Portfolio:
    """From a TOML file or a dict: a table for each programme, named after its lever."""
    where, content = (given, read_toml(given)) if is_file(given) else ("Programmes", given)
    with located(where):
        if not isinstance(content, Mapping):
            raise InputError(f"Expected a .toml file or a dict, not {content!r}.")
        tables = {name: v for name, v in content.items() if isinstance(v, Mapping)}
        settings = known_keys({k: v for k, v in content.items() if k not in tables}, SETTINGS)
        programmes = tuple(_programme(model, name, t, regions) for name, t in tables.items())
        if not programmes:
            raise InputError("It names no programme. Add a table such as [art], with unit_cost.")
        if len({programme.lever for programme in programmes}) < len(programmes):
            raise InputError("It names a programme twice.")
        return Portfolio(
            programmes,
            as_text(settings.get("currency", "currency units"), "currency"),
            as_text(settings["note"], "note") if "note" in settings else "",
            people_per_unit(settings, model),
            settings,
        )


def _programme(model: Model, name: str, table: Any, regions: Sequence[str]) -> Programme:
    lever = lever_of(model, name)
    if lever.pool is None:
        funded = ", ".join(v.name for v in model.levers if v.pool) or "none"
        raise InputError(f"Money cannot buy {lever.name}. The levers that it can are: {funded}.")
    with located(f"[{name}]"):
        table = known_keys(table, ("unit_cost", "most"))
        if len(table) < 2:
            raise InputError(
                "It needs unit_cost, the cost of serving one person for a year, and most, the "
                "coverage that no spending can pass."
            )
        costs, limits = (_by_region(table[key], key, regions) for key in ("unit_cost", "most"))
        return Programme(
            lever,
            {region: positive(value, "unit_cost") for region, value in costs.items()},
            {region: as_number(value, "most", 0, lever.upper) for region, value in limits.items()},
        )


def _by_region(value: Any, what: str, regions: Sequence[str]) -> dict[str, Any]:
    """One value for all regions, or a table of them, which may hold other regions too."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(regions, value)
    found = {}
    for name, own in value.items():
        try:
            found[find(str(name), regions)] = own
        except InputError:
            continue
    if missing := [region for region in regions if region not in found]:
        raise InputError(f"{what} has no value for {', '.join(missing)}.")
    return found


@lru_cache(maxsize=64)
def funding_levers(lever: Lever) -> tuple[Lever, ...]:
    """Levers for a programme's baseline coverage, its limit, and the people that money is for."""
    name = lever.name

    def buy(y: Values, p: Values, people: Any) -> dict[str, Any]:
        assert lever.pool is not None
        floor = p[amount_of(f"floor.{name}")]
        room = jnp.maximum(p[amount_of(f"most.{name}")] - floor, 0.0)
        unserved = jnp.maximum(room * lever.pool(y, p), 1e-12 * y.total)
        return {amount_of(name): floor - room * jnp.expm1(-people / unserved)}

    return (
        Lever(f"floor.{name}", "coverage without the budget", _nothing, neutral=lever.neutral),
        Lever(f"most.{name}", "coverage that no spending can pass", _nothing),
        Lever(f"buy.{name}", "people that the spending would serve at the unit cost", buy),
    )


def _nothing(y: Values, p: Values, amount: Any) -> dict[str, Any]:
    return {}
