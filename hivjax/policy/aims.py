"""Aiming levers at groups of people, and splitting overlapping groups into disjoint parts.

A cell is one of a model's finest strata, and a group is a named set of cells.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from hivjax.core.model import Lever, Model
from hivjax.errors import InputError
from hivjax.tomlfile import as_text

Cells = frozenset[str]

_SEXES = {"women": "female", "men": "male"}
_MAX_AGE = 200


@dataclass(frozen=True)
class Part:
    """The lever called `name`, restricted to `cells`. Its `key` is unique within a study."""

    name: str
    key: str
    cells: Cells
    lever: Lever


def label(lever: str, group: str) -> str:
    return f"{lever}@{group}" if group else lever


def group_name(model: Model, given: object) -> str:
    """Return a user's name for a group in the model's spelling, or raise `InputError`.

    Several names joined by `&` mean the people who are in all of those groups.
    """
    terms = [term.strip() for term in as_text(given, "group").split("&")]
    name = "&".join(dict.fromkeys(_match_group(model, term) for term in terms))
    if not cells_of(model, name):
        raise InputError(f"Nobody is in {' and also in '.join(terms)}.")
    return name


def cells_of(model: Model, group: str) -> Cells:
    """Return the cells in a group. The empty name means everyone."""
    groups = _groups(model)
    cell_sets = (
        groups.get(term) or _cells_of_ages(groups, term) for term in group.split("&") if term
    )
    return model.services.cells.intersection(*cell_sets)


def _groups(model: Model) -> dict[str, Cells]:
    return {name.replace("&", "and"): cells for name, cells in model.services.groups.items()}


def _match_group(model: Model, term: str) -> str:
    """Return the model's spelling of one group or age range, or raise `InputError`."""
    groups, normalised = _groups(model), _normalise(term)
    names = {_normalise(name): name for name in groups}
    if name := names.get(normalised) or names.get(_SEXES.get(normalised, "")):
        return name
    if _cells_of_ages(groups, normalised):
        return normalised
    choices = f"Its groups are: {', '.join(groups)}." if groups else "It has none."
    hint = ""
    if groups and _parse_ages(normalised):
        hint = " Ages can span several bands, but cannot split one."
    raise InputError(f"{model.name} has no group {term!r} here. {choices}{hint}")


def _cells_of_ages(groups: Mapping[str, Cells], ages: str) -> Cells:
    """Return the cells of the age bands that make up `ages` exactly, or none if no bands do."""
    bands = [
        name for name in groups if _parse_ages(name) and _parse_ages(name) <= _parse_ages(ages)
    ]
    exact = set().union(*map(_parse_ages, bands)) == _parse_ages(ages)
    return frozenset().union(*(groups[name] for name in bands if exact))


def _parse_ages(ages: str) -> set[int]:
    """Return the ages in a range such as `15-49` or `50+`, or an empty set for any other text."""
    match = re.fullmatch(r"(\d{1,3})(?:-(\d{1,3})|\+)", ages)
    return set(range(int(match[1]), int(match[2] or _MAX_AGE) + 1)) if match else set()


def check_aim(model: Model, lever: str) -> None:
    """Raise `InputError` unless the lever can be aimed at a group."""
    aimable = [candidate.name for candidate in model.levers if candidate.aim]
    if lever not in aimable:
        name, others = lever.partition(".")[2] or lever, ", ".join(aimable) or "none"
        raise InputError(f"{name} cannot be aimed at a group. The levers that can are: {others}.")


@lru_cache(maxsize=1024)  # compiled code is cached by object, so equal calls must share one
def part(model: Model, lever: Lever, cells: Cells) -> Part:
    """Return the lever restricted to `cells`."""
    if cells == model.services.cells:
        return Part(lever.name, lever.name, cells, lever)
    assert lever.aim is not None
    return Part(lever.name, label(lever.name, "|".join(sorted(cells))), cells, lever.aim(cells))


def pieces(model: Model, lever: Lever, groups: Iterable[str]) -> list[Part]:
    """Partition everyone into parts that are each wholly inside or outside each of `groups`."""
    group_cells = [cells_of(model, group) for group in groups]
    by_membership: dict[tuple[bool, ...], set[str]] = defaultdict(set)
    for cell in sorted(model.services.cells):
        by_membership[tuple(cell in cells for cells in group_cells)].add(cell)
    return [part(model, lever, frozenset(cells)) for cells in by_membership.values() or [set()]]


def _normalise(name: str) -> str:
    return name.casefold().replace("_", "-").replace(" ", "-").replace("–", "-")
