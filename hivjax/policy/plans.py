"""Parsing scenarios, as users write them, into changes of levers over time."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hivjax.core.model import Lever, Model
from hivjax.errors import InputError, unknown
from hivjax.policy import aims
from hivjax.tomlfile import as_number, as_text, known_keys, located, read_toml

BASELINE = "baseline"
RAMP = 5.0  # years
MAX_SCENARIOS = 200
# The width of a sudden change, in years. Nothing moves until this long after a start, so that the
# start itself is exactly the baseline.
INSTANT = 2.0**-22
TIMING = ("start", "ramp", "years", "recovery")
SETTINGS = ("start", "ramp", "until", "by")

READY_MADE: dict[str, dict[str, float]] = {
    # Diagnosed, times treated; then the share of the treated who are suppressed.
    "90-90-90": {"art": 0.81, "suppression": 0.9},
    "95-95-95": {"art": 0.9025, "suppression": 0.95},
    "earlier-treatment": {"art_speed": 2.0},
    "delayed-treatment": {"art_speed": 0.5},
    "prep": {"prep": 0.1},
    "pep": {"pep": 0.5},
    "condoms": {"condoms": 0.25},
    "behaviour": {"behaviour": 0.2},
    "better-regimen": {"regimen": 0.5},
    "funding-interruption": {"funding_cut": 0.5, "ramp": 0, "years": 2, "recovery": 1},
}
CUT = "funding_cut"
CATCH_UP = 2  # years after a cut in which those whom it left untreated take the reopened places
_COMMON_LEVERS = {"art_people", "circumcision", "diagnosed", "retention"}
_COMMON_LEVERS |= {key for table in READY_MADE.values() for key in table if key not in TIMING}
_JOIN = re.compile(r"(?<![0-9.][eE])\+(?!\s*[=&])")  # not in 1e+6, nor in a group such as 50+


@dataclass(frozen=True)
class Change:
    """A change of one lever over time.

    From `start`, the lever moves to `amount` over `ramp` years. At `years` after `start`, it begins
    to return to its earlier level, which takes `recovery` years.
    """

    lever: str
    amount: float
    start: float
    ramp: float
    years: float = math.inf
    recovery: float = 0.0
    group: str = ""  # by default, everyone

    @property
    def label(self) -> str:
        return aims.label(self.lever, self.group)

    def knots(self) -> list[float]:
        """Return the six times that define the change's piecewise linear course.

        In order, it starts, is in force, is at its full amount, starts to fade, has faded, and is
        off.
        """
        stop = self.start + max(self.years, 2 * INSTANT)
        faded = stop + max(self.recovery, 2 * INSTANT)
        on, full = self.start + 2 * INSTANT, self.start + max(self.ramp, 2 * INSTANT)
        return [self.start + INSTANT, on, full, stop + INSTANT, faded, faded + INSTANT]

    @property
    def caught_up(self) -> float:
        """The year when catching up after a loss of services ends.

        After that, spare places would go at once to the newly infected.
        """
        # Rounded up to a whole year, because every run has a step boundary there.
        return float(np.ceil(self.start + self.years + self.recovery + CATCH_UP))

    def weights(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two weights from 0 to 1 at `times`: whether it is in force, and its progress."""
        begun, on, full, fading, faded, off = self.knots()
        in_force, along = (
            np.interp(times, [begun, on], [0, 1]),
            np.interp(times, [begun, full], [0, 1]),
        )
        if math.isfinite(self.years):
            in_force *= np.interp(times, [faded, off], [1, 0])
            along *= np.interp(times, [fading, faded], [1, 0])
        return in_force, along

    def __str__(self) -> str:
        text = f"{self.label} = {self.amount:g} from {self.start:g}"
        text += f", reached in {self.start + self.ramp:g}" if self.ramp else ""
        return text + (f", until {self.start + self.years:g}" if self.years < math.inf else "")


Changes = tuple[Change, ...]


@dataclass(frozen=True)
class Plan:
    """A scenario. With several `parts`, each is also run alone to see how they combine."""

    name: str
    parts: tuple[Changes, ...]

    @property
    def changes(self) -> Changes:
        return tuple(dict.fromkeys(change for part in self.parts for change in part))


def gather(scenarios: Any) -> tuple[list[tuple[Any, Any]], dict[str, Any]]:
    """Read any scenario files, and return the scenarios and the files' top-level settings.

    Each scenario is a pair (file, entry), where the file is None if the entry was given directly.
    """
    if isinstance(scenarios, str | os.PathLike | Mapping):
        scenarios = [scenarios]
    if not isinstance(scenarios, Sequence):
        raise InputError(f"Expected scenarios as names, files or dicts, not {scenarios!r}.")
    entries: list[tuple[Any, Any]] = []
    settings: dict[str, Any] = {}
    for scenario in scenarios:
        if not is_file(scenario):
            entries.append((None, scenario))
            continue
        content = read_toml(scenario)
        with located(scenario):
            content = known_keys(content, (*SETTINGS, "present", "scenario"))
            present = content.pop("present", None)
            if present is not None and settings.setdefault("present", present) != present:
                raise InputError("Its [present] differs from that of another file.")
            tables = content.pop("scenario", [])
            if not tables or not isinstance(tables, list | dict):
                raise InputError("It has no scenario. Start each with a line [[scenario]].")
            for key, value in content.items():
                if settings.setdefault(key, as_number(value, key)) != as_number(value, key):
                    raise InputError(
                        f"{key} is {value} here, but {settings[key]:g} in another file."
                    )
        entries += [
            (scenario, table) for table in (tables if isinstance(tables, list) else [tables])
        ]
    if len(entries) > MAX_SCENARIOS:
        raise InputError(f"There are {len(entries):,} scenarios; the most is {MAX_SCENARIOS}.")
    return entries, settings


def is_file(given: Any) -> bool:
    return isinstance(given, os.PathLike) or (
        isinstance(given, str) and given.lower().endswith(".toml")
    )


def read_plans(
    model: Model, entries: Sequence[tuple[Any, Any]], start: float, ramp: float
) -> list[Plan]:
    """Return a plan for each entry from `gather`.

    With no entries, it returns every ready-made scenario that the model can run.
    """
    reader = _Reader(model, {"start": start, "ramp": ramp}, {})
    for file, entry in entries or [(None, name) for name in ready_made(model)]:
        try:
            plan = reader.plan(entry)
        except InputError as error:
            name = entry.get("name") if isinstance(entry, Mapping) else entry
            where = (f"{file}, scenario" if file else "Scenario") + (f" {name!r}" if name else "")
            raise InputError(f"{where}: {error}") from None
        reader.known[plan.name.casefold()] = plan
    if not reader.known:
        raise InputError(
            f"{model.name} declares no levers for the ready-made scenarios. Give it some, or write "
            "scenarios that `set` or `scale` its parameters."
        )
    return list(reader.known.values())


def ready_made(model: Model) -> list[str]:
    """Return the names of the ready-made scenarios for which the model has all the levers."""
    available = {*TIMING, *(lever.name for lever in model.levers)}
    return [name for name, table in READY_MADE.items() if available >= set(table)]


def lever_of(model: Model, name: str) -> Lever:
    """Return the model's lever with this name, or raise `InputError`."""
    levers = {lever.name: lever for lever in model.levers}
    canonical = next(
        iter(known_keys({_use_british_spelling(name): 0}, {*levers, *_COMMON_LEVERS}, "lever"))
    )
    if canonical not in levers:
        choices = f"Its levers are: {', '.join(levers)}." if levers else "It declares none."
        raise InputError(f"{model.name} has no lever {canonical!r}. {choices}")
    return levers[canonical]


@dataclass
class _Reader:
    """Parses scenarios in order. `timing` has the defaults, and `known` the earlier plans."""

    model: Model
    timing: dict[str, float]
    known: dict[str, Plan]

    def plan(self, entry: Any) -> Plan:
        if isinstance(entry, str):
            entry = {"name": entry, "combine": entry}
        if not isinstance(entry, Mapping):
            raise InputError("A scenario is a ready-made name, or a table of levers.")
        levers = sorted({*_COMMON_LEVERS, *(lever.name for lever in self.model.levers)})
        keys: tuple[str, ...] = ("name", "combine", "set", "scale", "group", *TIMING, *levers)
        keys += tuple(key for key in entry if "@" in str(key))
        table = known_keys(
            {_use_british_spelling(k): v for k, v in entry.items()}, keys, "lever or key"
        )
        own_timing = {key: table.pop(key) for key in TIMING if key in table}
        name, combined = table.pop("name", None), table.pop("combine", [])
        group = aims.group_name(self.model, table.pop("group")) if "group" in table else ""
        terms = [
            term.strip()
            for text in (combined if isinstance(combined, list | tuple) else [combined])
            for term in _JOIN.split(as_text(text, "Each name in combine"))
        ]
        parts = [self.named(term, own_timing) for term in terms]
        timing = self.timing | own_timing
        for key, value in table.items():
            if key in ("set", "scale"):
                parts += self.direct(key, value, timing)
            else:
                parts.append((self.change(key, value, timing),))
        if group:
            parts = [tuple(self.aimed(change, group) for change in part) for part in parts]
        described = [*terms, *(f"{key}={value}" for key, value in table.items())]
        described = [f"{'+'.join(described)} for {group}"] if group else described
        name = as_text("+".join(described) or "no change" if name is None else name, "name")
        if name.casefold() in (BASELINE, *self.known):
            raise InputError(f"The name {name!r} is taken.")
        plan = Plan(name, tuple(dict.fromkeys(part for part in parts if part)))
        _check_no_conflict(plan.changes)
        return plan

    def named(self, term: str, timing: Mapping[str, Any]) -> Changes:
        """Return the changes of an earlier scenario, a ready-made one, or `LEVER=AMOUNT`.

        `timing` overrides that scenario's own timing.
        """
        if term.casefold() in self.known:
            numbers: dict[str, Any] = {key: as_number(value, key) for key, value in timing.items()}
            changes = self.known[term.casefold()].changes
            return tuple(_check_timing(replace(change, **numbers)) for change in changes)
        if "=" in term:
            lever, _, amount = (text.strip() for text in term.partition("="))
            table: dict[str, Any] = {lever: number_in(amount)}
        else:
            choices = [*READY_MADE, *(plan.name for plan in self.known.values())]
            table = dict(
                READY_MADE[
                    next(iter(known_keys({_use_british_spelling(term): 0}, choices, "scenario")))
                ]
            )
        timing = (
            self.timing | {key: table.pop(key) for key in TIMING if key in table} | dict(timing)
        )
        return tuple(self.change(key, value, timing) for key, value in table.items())

    def change(self, name: str, value: Any, timing: Mapping[str, Any]) -> Change:
        """Parse one setting, whose name is `LEVER` or `LEVER@GROUP`."""
        name, aimed, group = name.partition("@")
        lever = lever_of(self.model, name.strip())
        # A target somewhat out of reach is run and reported; far beyond is a mistake of units.
        upper = 2 * lever.upper if lever.reached else lever.upper
        amount = as_number(value, lever.name, 0)
        if amount > upper:
            hint = f" For {amount:g}%, write {amount / 100:g}." if lever.upper == 1 else ""
            allowed = f"the {lever.meaning}, from 0 to {lever.upper:g}"
            raise InputError(f"{lever.name} is {allowed}, not {value}.{hint}")
        change = _make_change(lever.name, amount, timing)
        return self.aimed(change, group) if aimed else change

    def aimed(self, change: Change, group: str) -> Change:
        """Return the change restricted to `group`, within any group that it already has."""
        intersection = aims.group_name(
            self.model, f"{change.group}&{group}" if change.group else group
        )
        aims.check_aim(self.model, change.lever)
        return replace(change, group=intersection)

    def direct(self, kind: str, values: Any, timing: Mapping[str, Any]) -> list[Changes]:
        """Return the changes for each parameter in a `set` or `scale` table."""
        if not isinstance(values, Mapping):
            raise InputError(f"{kind} takes a table, such as {kind} = {{ beta = 0.5 }}.")
        parameters, parts = {p.name: p for p in self.model.parameters}, []
        for name, value in values.items():
            if name not in parameters:
                raise unknown(f"parameter of {self.model.name}", name, parameters)
            if kind == "scale":
                amounts = {"scale": as_number(value, f"The factor on {name}", 0)}
            else:
                bounds = parameters[name].lower, parameters[name].upper
                amounts = {"scale": 0.0, "add": as_number(value, name, *bounds)}
            parts.append(tuple(_make_change(f"{k}.{name}", v, timing) for k, v in amounts.items()))
        return parts


def _make_change(lever: str, amount: float, timing: Mapping[str, Any]) -> Change:
    numbers: dict[str, Any] = {key: as_number(value, key) for key, value in timing.items()}
    return _check_timing(Change(lever, amount, **numbers))


def _check_timing(change: Change) -> Change:
    if min(change.ramp, change.recovery) < 0 or change.years <= 0:
        raise InputError("ramp and recovery must be at least 0, and years above 0.")
    if change.ramp > change.years:
        raise InputError(
            f"It lasts {change.years:g} years, less than its ramp of {change.ramp:g}. "
            "Give a shorter ramp."
        )
    return change


def _check_no_conflict(changes: Changes) -> None:
    """Raise `InputError` if two different changes move one lever and group at the same start."""
    seen: dict[tuple[str, float], Change] = {}
    for change in changes:
        if (other := seen.setdefault((change.label, change.start), change)) != change:
            raise InputError(f"It asks for both {other} and {change}. Start one later.")


def _use_british_spelling(name: Any) -> str:
    return re.sub("^behavior$", "behaviour", str(name), flags=re.IGNORECASE)


def number_in(text: str) -> float | str:
    """Return `text` as a float, or unchanged if it is not a number."""
    try:
        return float(text)
    except ValueError:
        return text
