"""What each column of a table is: a key, or a value with the columns of its bounds."""

import re
from dataclasses import dataclass, field, replace

from hivjax.surveillance import regions
from hivjax.surveillance.context import Cell, Source, quoted
from hivjax.surveillance.headings import DESCRIPTIONS, PLACES, role_of, split_year, text_of
from hivjax.surveillance.labels import Label, read_label
from hivjax.surveillance.layout import Table
from hivjax.surveillance.numbers import is_gap, is_number

_SAMPLE_ROWS = 200
_SAMPLING = ("size", "error", "positives")


@dataclass
class Measure:
    """A column of values, and the columns that go with it, by the part that each plays."""

    heading: str
    parts: dict[str, int] = field(default_factory=dict)
    year: int | None = None
    region: str | None = None


def key_columns(table: Table, source: Source) -> dict[int, str]:
    """The role of each column that is not a value, by its heading or else by its cells."""
    roles = {i: role for i, heading in enumerate(table.headings) if (role := role_of(heading))}
    roles = {index: role for index, role in roles.items() if role != "year"}
    if table.year_column is not None:
        roles[table.year_column] = "year"
    has_place = bool(set(PLACES) & set(roles.values()))
    unknown = []
    for index, heading in enumerate(table.headings):
        label = read_label(heading)
        is_open = index not in roles and not split_year(heading)[0]
        if not (is_open or roles.get(index) in ("area", "code")) or not (
            texts := _words(table, index)
        ):
            continue
        if 2 * sum(bool(read_label(text).topic) for text in texts) > len(texts):
            roles[index] = "indicator"
        elif is_open and (not heading or label.strange or role_of(heading) or not label.topic):
            known = sum(bool(regions.identify(text, table.publisher)) for text in texts)
            if not has_place and 2 * known > len(texts):
                roles[index] = (
                    "code" if 2 * sum(len(t) == 3 for t in texts) > len(texts) else "country"
                )
            elif not heading or label.strange or role_of(heading):
                unknown.append(index)
    if unknown and not set(PLACES) & set(roles.values()) and not source.session.options.region:
        roles[first := unknown.pop(0)] = "area"
        source.note("took the regions from column {}.", _name(table, first))
    for index in unknown:
        roles[index] = "remark"
        source.skip(f"column {_name(table, index)}", "text that hivjax does not use")
    return roles


def measures(table: Table, roles: dict[int, str], source: Source) -> list[Measure]:
    at_clinics = "site" in roles.values()
    columns = []
    for index, heading in enumerate(table.headings):
        if index in roles or role_of(heading) or not any(row[index] != "" for row in table.rows):
            continue
        year, rest = split_year(heading) if table.year_column is None else (None, heading)
        label = read_label(rest, at_clinics=at_clinics)
        if not heading:
            source.skip(f"column {_name(table, index)}", "no heading")
        elif table.year_column is None and year is None and label.part == "value":
            source.skip(f"column {quoted(heading)}", "not the column of a year")
        else:
            columns.append((index, year, rest, label))
    if _regions_across(table, roles, [label for *_, label in columns], source):
        plain = {index: re.sub(r" \[\w+\]$", "", text) for index, _, text, _ in columns}
        found = regions.identify_all(plain.values(), table.publisher)
        return [Measure("", {"value": i}, region=found[text]) for i, text in plain.items()]

    values = [
        (Measure(text, {"value": index}, year), label)
        for index, year, text, label in columns
        if label.part == "value" or (label.part == "interval" and label.topic)
    ]
    taken = {measure.parts["value"] for measure, _ in values}
    if not any(label.topic == "prevalence" for _, label in values):
        for index, year, _, label in columns:
            if label.part == "positives" and label.is_clear:
                counts = Measure(
                    f"HIV prevalence, fraction, {label.ages or ''}", {"positives": index}, year
                )
                values.append((counts, read_label(counts.heading)))
                taken.add(index)
    for index, year, text, label in columns:
        if index in taken:
            continue
        owner = _owner(index, year, label, values)
        if owner and label.part not in owner.parts:
            owner.parts[label.part] = index
        elif label.is_clear:
            source.skip(f"column {quoted(text)}", "it is not clear which values it goes with")
    return [measure for measure, _ in values]


def descriptions(roles: dict[int, str]) -> list[int]:
    return [index for index, role in roles.items() if role in DESCRIPTIONS]


def _owner(
    index: int, year: int | None, label: Label, values: list[tuple[Measure, Label]]
) -> Measure | None:
    """The values that a bound or a sample size belongs to: the nearest that its words fit."""
    others = [(m, other) for m, other in values if year in (None, m.year)]
    if label.part in _SAMPLING and any(other.topic == "prevalence" for _, other in others):
        others = [(m, other) for m, other in others if other.topic == (label.topic or "prevalence")]
    if not label.is_bare:
        subject = replace(label, part="value")
        exact = [(m, other) for m, other in others if other == subject]
        others = exact or [
            (m, other)
            for m, other in others
            if label.topic in (None, other.topic)
            and label.ages in (None, other.ages)
            and (label.refusal, label.strange) == (other.refusal, other.strange)
        ]
    before = [m for m, _ in others if min(m.parts.values()) < index]
    after = [m for m, _ in others if min(m.parts.values()) > index]
    if before and label.part not in before[-1].parts:
        return before[-1]
    return after[0] if after else None  # "Low, Estimate, High"


def _regions_across(
    table: Table, roles: dict[int, str], labels: list[Label], source: Source
) -> bool:
    if table.year_column is None or {*PLACES, "site"} & set(roles.values()):
        return False
    if any(label.topic or label.part != "value" for label in labels):
        return False
    headings = [heading for i, heading in enumerate(table.headings) if i not in roles and heading]
    if any(regions.identify(re.sub(r" \[\w+\]$", "", heading)) for heading in headings):
        return True
    return len(labels) > 1 and not source.session.options.region and any(x.strange for x in labels)


def _words(table: Table, index: int) -> set[str]:
    """A sample of a column's cells, if most of them are words."""
    step = max(1, len(table.rows) // _SAMPLE_ROWS)
    cells: set[Cell] = {row[index] for row in table.rows[::step]}
    cells = {cell for cell in cells if not is_gap(cell) or cell == "NA"}
    words = {text_of(c) for c in cells if isinstance(c, str) and not is_number(c) and not is_gap(c)}
    words = {word for word in words if not re.match(r"[<>\[(]?\s*\d", word)}
    return words if 2 * len(words) > len(cells) else set()


def _name(table: Table, index: int) -> str:
    return quoted(table.headings[index]) if table.headings[index] else f"number {index + 1}"
