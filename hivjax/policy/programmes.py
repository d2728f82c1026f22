"""Programmes as users write them: what each buys, for whom, at what price, within what limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hivjax.core.model import Lever, Model
from hivjax.errors import InputError
from hivjax.policy import aims
from hivjax.policy.baseline import by_region, unused_regions
from hivjax.policy.costs import people_per_unit, positive
from hivjax.policy.plans import is_file, lever_of
from hivjax.tomlfile import as_number, as_text, known_keys, located, read_toml

SETTINGS = (
    "budget",
    "yearly_budget",
    "probability",
    "reduction",
    "budgets",
    "objective",
    "start",
    "until",
    "period",
    "overlap",
    "currency",
    "note",
    "people_per_unit",
)
OVERLAPS = {
    "independent": "each reaches people without regard to the others",
    "additive": "each reaches people whom the others miss",
    "nested": "the smaller reach only people whom the largest reaches too",
}
_OTHER_TABLES = ("present", "at_least", "at_most")
_KEYS = ("unit_cost", "spending", "most", "lever", "group", "at_least", "at_most", "may_fall")

ByRegion = Mapping[str, float]


@dataclass(frozen=True)
class Programme:
    """Its price is a `unit_cost` for the first person added, or else its present `spending`.

    Coverage never passes `most`. Money is for a year.
    """

    lever: Lever
    unit_cost: ByRegion
    most: ByRegion
    name: str
    group: str
    spending: ByRegion
    at_least: ByRegion
    at_most: ByRegion
    may_fall: bool  # below its present spending, and from one period to the next


@dataclass(frozen=True)
class Portfolio:
    programmes: tuple[Programme, ...]
    currency: str
    note: str
    people_per_unit: float
    settings: Mapping[str, Any]
    overlap: str = "independent"
    present: object = None  # coverage, as written
    at_least: ByRegion = field(default_factory=dict)  # a year, for all of a region's programmes
    at_most: ByRegion = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # about settings that have no effect


def read_portfolio(
    given: Any, model: Model, regions: Sequence[str], is_scaled: bool = False
) -> Portfolio:
    """Read a `Portfolio` from a TOML file or a dict, which has a table for each programme."""
    where, content = (given, read_toml(given)) if is_file(given) else ("Programmes", given)
    with located(where):
        if not isinstance(content, Mapping):
            raise InputError(f"Expected a .toml file or a dict, not {content!r}.")
        tables = {
            str(name): table
            for name, table in content.items()
            if isinstance(table, Mapping)
            and str(name).lower().replace("-", "_") not in _OTHER_TABLES
        }
        rest = {key: value for key, value in content.items() if key not in tables}
        settings = known_keys(rest, (*SETTINGS, *_OTHER_TABLES))
        programmes = tuple(_programme(model, name, t, regions) for name, t in tables.items())
        if not programmes:
            raise InputError("It names no programme. Add a table such as [art], with unit_cost.")
        if len({programme.name for programme in programmes}) < len(programmes):
            raise InputError("It names a programme twice.")
        _check_present_spending(model, programmes)
        rule = as_text(settings.get("overlap", "independent"), "overlap")
        people, warnings = people_per_unit(settings, model, is_scaled)
        by_regions = [value for table in tables.values() for value in table.values()]
        warnings += unused_regions(
            [*by_regions, settings.get("at_least"), settings.get("at_most")], regions
        )
        return Portfolio(
            programmes,
            as_text(settings.get("currency", "currency units"), "currency"),
            as_text(settings["note"], "note") if "note" in settings else "",
            people,
            settings,
            next(iter(known_keys({rule: 0}, OVERLAPS, "overlap"))),
            settings.get("present"),
            *_limits(settings, regions),
            warnings=tuple(warnings),
        )


def _programme(model: Model, title: str, table: Any, regions: Sequence[str]) -> Programme:
    with located(f"[{title}]"):
        table = known_keys(table, _KEYS)
    spelt, _, group = as_text(table.get("lever", title), "lever").partition("@")
    lever = lever_of(model, spelt.strip())
    if lever.pool is None:
        funded = ", ".join(v.name for v in model.levers if v.pool) or "none"
        raise InputError(f"Money cannot buy {lever.name}. The levers that it can are: {funded}.")
    with located(f"[{title}]"):
        if group or "group" in table:
            group = aims.group_name(model, table.get("group", group))
            aims.check_aim(model, lever.name)
        if "most" not in table or not {"unit_cost", "spending"} & set(table):
            raise InputError(
                "It needs unit_cost, the cost of serving one person for a year (or spending, what "
                "it costs a year today), and most, the coverage that no spending can pass."
            )
        spending = _amounts(table, "spending", regions, 0.0)
        priced = by_region(table.get("unit_cost", {}), regions)
        if both := [region for region in priced if spending[region]]:
            raise InputError(
                f"Give unit_cost or spending for {both[0]}, not both: present spending and "
                "coverage already fix the price."
            )
        limits = by_region(table["most"], regions)
        _check_complete("unit_cost", [r for r in regions if r not in priced and not spending[r]])
        _check_complete("most", [region for region in regions if region not in limits])
        may_fall = table.get("may_fall", not lever.lifelong)
        if not isinstance(may_fall, bool):
            raise InputError(f"may_fall must be true or false, not {may_fall!r}.")
        if may_fall and any(spending.values()) and lever.efficacy is None and not lever.withdraw:
            raise InputError(
                f"{model.name} cannot lower {lever.name} below its present level. "
                "Add may_fall = false."
            )
        return Programme(
            lever,
            {region: positive(value, "unit_cost") for region, value in priced.items()},
            {region: as_number(value, "most", 0, lever.upper) for region, value in limits.items()},
            title if "lever" in table else aims.label(lever.name, group),
            group,
            spending,
            *_limits(table, regions),
            may_fall,
        )


def _amounts(
    table: Mapping[str, Any], key: str, regions: Sequence[str], default: float
) -> ByRegion:
    amounts = by_region(table.get(key, {}), regions)
    return {r: as_number(amounts[r], key, 0) if r in amounts else default for r in regions}


def _limits(table: Mapping[str, Any], regions: Sequence[str]) -> tuple[ByRegion, ByRegion]:
    least, most = (
        _amounts(table, "at_least", regions, 0),
        _amounts(table, "at_most", regions, math.inf),
    )
    if crossed := [region for region in regions if least[region] > most[region]]:
        raise InputError(f"at_least is above at_most for {crossed[0]}.")
    return least, most


def _check_complete(what: str, missing: Sequence[str]) -> None:
    if missing:
        raise InputError(f"{what} has no value for {', '.join(missing)}.")


def _check_present_spending(model: Model, programmes: Sequence[Programme]) -> None:
    paying = [programme for programme in programmes if any(programme.spending.values())]
    for n, one in enumerate(paying):
        for other in (other for other in paying[:n] if other.lever == one.lever):
            shared = aims.cells_of(model, one.group) & aims.cells_of(model, other.group)
            if shared or not model.services.cells:
                raise InputError(
                    f"{other.name} and {one.name} both give present spending on {one.lever.name} "
                    "for the same people. Give it once, or for groups that do not overlap."
                )
