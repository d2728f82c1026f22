"""Classification of a table's columns as keys, values, or the bounds that go with values."""

import math
import re
from dataclasses import dataclass, field, replace

from hivjax.surveillance import regions
from hivjax.surveillance.context import Cell, Source, quoted
from hivjax.surveillance.layout.headings import PLACES, key_of, role_of, split_year, text_of
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse.labels import OTHER_PEOPLE, Label, read_label
from hivjax.surveillance.parse.numbers import is_gap, is_number, parse
from hivjax.surveillance.parse.remarks import remarks_in
from hivjax.surveillance.table import TRUTH
from hivjax.text import fold

_SAMPLE_ROWS = 200
_CLEAR_MISFIT = 1.0
# Headings of columns that categorise the values. _NOT_A_KIND excludes places and sources.
_KIND = re.compile(
    r"type|kind|status|categor|variant|scenario|nature|basis|sector|strat|disagg|group|cohort|race|"
    r"ethnic|characteristic|setting|frequency|target|scope|breakdown|dimension|class"
)
_NOT_A_KIND = re.compile(
    r"income|region|area|locat|country|geo|site|facilit|clinic|source|survey|time|period|epidemic"
)
_SAMPLING = ("size", "error", "positives")


@dataclass
class Measure:
    """A column of values and its related columns. `parts` maps "value", "lower" etc. to indices."""

    heading: str
    parts: dict[str, int] = field(default_factory=dict)
    year: int | None = None
    region: str | None = None


def key_columns(table: Table, source: Source) -> dict[int, str]:
    """Map the index of each non-value column to its role, judged by its heading or its cells."""
    roles = {i: role for i, heading in enumerate(table.headings) if (role := role_of(heading))}
    roles = {index: role for index, role in roles.items() if role != "year"}
    if table.year_column is not None:
        roles[table.year_column] = "year"
    has_place = bool(set(PLACES) & set(roles.values()))
    unknown = []
    for index, heading in enumerate(table.headings):
        label = read_label(heading)
        if index not in roles and not label.topic and _is_flag(table, index):
            roles[index] = "flag"
        is_series = label.is_clear and label.topic not in (None, "population")
        is_unassigned = index not in roles and not is_series and not split_year(heading)[0]
        if not (is_unassigned or roles.get(index) in ("area", "code")) or not (
            texts := _sample_text_cells(table, index)
        ):
            continue
        if 2 * sum(bool(read_label(text).topic) for text in texts) > len(texts):
            roles[index] = "indicator"
        elif is_unassigned and _divides_people(label, texts):
            roles[index] = "group" if any(read_label(text).group for text in texts) else "detail"
        elif is_unassigned and (
            not heading or label.strange or role_of(heading) or not label.topic
        ):
            known = sum(bool(regions.identify(text, table.publisher)) for text in texts)
            if not has_place and 2 * known > len(texts):
                roles[index] = (
                    "code" if 2 * sum(len(t) == 3 for t in texts) > len(texts) else "country"
                )
            elif not heading or label.strange or role_of(heading):
                unknown.append(index)
    if unknown and not set(PLACES) & set(roles.values()) and not source.job.options.region:
        unknown.sort(key=lambda index: key_of(table.headings[index]).endswith(("id", "code")))
        roles[first := unknown.pop(0)] = "area"
        source.note("took the regions from column {}.", _column_name(table, first))
    for index in unknown:
        if _is_category_heading(table.headings[index]) and not table.publisher:
            roles[index] = "kind"
        else:
            roles[index] = "remark"
            source.skip(f"column {_column_name(table, index)}", "text that hivjax does not use")
    return roles


def measures(table: Table, roles: dict[int, str], source: Source) -> list[Measure]:
    """Return the table's value columns, each with its bounds and sample sizes attached."""
    at_clinics = "site" in roles.values()
    columns: list[tuple[int, int | None, str, Label]] = []
    for index, heading in enumerate(table.headings):
        if index in roles or role_of(heading) or not any(row[index] != "" for row in table.rows):
            continue
        year, rest = split_year(heading) if table.year_column is None else (None, heading)
        label = read_label(rest, at_clinics=at_clinics)
        if _is_number_tested(label, table.headings):
            label = replace(label, part="size")
        if not heading:
            source.skip(f"column {_column_name(table, index)}", "no heading")
        elif table.year_column is None and year is None and label.part == "value":
            source.skip(f"column {quoted(heading)}", "not the column of a year")
        else:
            columns.append((index, year, rest, label))
    if _has_region_columns(table, roles, [label for *_, label in columns], source):
        plain = {index: re.sub(r" \[\w+\]$", "", text) for index, _, text, _ in columns}
        identifiers = regions.identify_all(plain.values(), table.publisher)
        return [Measure("", {"value": i}, region=identifiers[text]) for i, text in plain.items()]

    values = [
        (Measure(text, {"value": index}, year), label)
        for index, year, text, label in columns
        if label.part == "value" or (label.part == "interval" and label.topic)
    ]
    assigned = {measure.parts["value"] for measure, _ in values}
    if not any(label.topic == "prevalence" for _, label in values):
        for index, year, _, label in columns:
            if label.part == "positives" and label.is_clear:
                population = ", ".join(filter(None, [label.ages, label.sex, label.group]))
                counts = Measure(
                    f"HIV prevalence, fraction, {population}", {"positives": index}, year
                )
                values.append((counts, read_label(counts.heading)))
                assigned.add(index)
    for index, year, text, label in columns:
        if index in assigned:
            continue
        owner = _find_owner(table, index, year, label, values)
        if owner and label.part not in owner.parts:
            owner.parts[label.part] = index
        elif label.is_clear:
            source.skip(f"column {quoted(text)}", "it is not clear which values it goes with")
    return [measure for measure, _ in values]


def _is_flag(table: Table, index: int) -> bool:
    """Return whether a column holds yes/no or 1/0 under a heading such as "Projected"."""
    heading = table.headings[index]
    if split_year(heading)[0] or all(r.status is None for r in remarks_in(heading, "")):
        return False
    return all(fold(text_of(cell)) in TRUTH for cell in {row[index] for row in table.rows})


def _is_category_heading(heading: str) -> bool:
    return bool(_KIND.search(key_of(heading))) and not _NOT_A_KIND.search(key_of(heading))


def _is_number_tested(label: Label, headings: list[str]) -> bool:
    """Detect the column "Number" (tested) that survey reports put beside "% HIV positive"."""
    is_number_alone = label.counted and label.is_clear and not (label.topic or label.names_hiv)
    shares = (read_label(heading) for heading in headings if "positive" in heading.lower())
    has_share = (share.topic == "prevalence" and share.sex == label.sex for share in shares)
    return is_number_alone and label.part == "value" and any(has_share)


def _divides_people(heading: Label, texts: set[str]) -> bool:
    """Return whether a column, such as "Risk group", splits the population into subgroups."""
    labels = [read_label(text) for text in texts if not re.search(r"\d{4}", text)]
    groups = sum(label.refusal == OTHER_PEOPLE or label.is_subgroup for label in labels)
    return heading.topic == "population" or (groups > 0 and 3 * groups >= len(texts))


def _find_owner(
    table: Table, index: int, year: int | None, label: Label, values: list[tuple[Measure, Label]]
) -> Measure | None:
    """Return the nearest value column that matches a bound's or a sample size's heading."""
    candidates = [(m, other) for m, other in values if year in (None, m.year)]
    if label.part in _SAMPLING and any(other.topic == "prevalence" for _, other in candidates):
        candidates = [
            (m, other) for m, other in candidates if other.topic == (label.topic or "prevalence")
        ]
    if not label.is_bare:
        subject = replace(label, part="value")
        exact = [(m, other) for m, other in candidates if other == subject]
        candidates = exact or [
            (m, other)
            for m, other in candidates
            if label.topic in (None, other.topic)
            and label.ages in (None, other.ages)
            and label.sex in (None, other.sex)
            and label.group in ("", other.group)
            and (label.refusal, label.strange) == (other.refusal, other.strange)
        ]
    before = [m for m, _ in candidates if min(m.parts.values()) < index][-1:]
    after = [m for m, _ in candidates if min(m.parts.values()) > index][:1]
    free = [measure for measure in before + after if label.part not in measure.parts]
    if len(free) == 2 and label.part in ("lower", "upper"):
        # Bounds usually follow their value, but may come first: "Low, Estimate, High".
        behind, ahead = (_misfit(table, index, label.part, measure) for measure in free)
        return free[behind > _CLEAR_MISFIT + ahead]
    return next(iter(free), None)


def _misfit(table: Table, index: int, part: str, measure: Measure) -> float:
    """Score how poorly a column fits as a bound of these values, as a mean absolute log ratio.

    A bound on the wrong side of its value adds a penalty.
    """
    distances = []
    for row in table.rows[:_SAMPLE_ROWS]:
        cells = row[index], row[measure.parts.get("value", index)]
        readings = [parse(cell, ".") if is_number(cell) else None for cell in cells]
        bound, value = (float(reading.number.value) if reading else 0 for reading in readings)
        if 0 < bound < math.inf and 0 < value < math.inf:
            excludes = bound > value if part == "lower" else bound < value
            distances.append(abs(math.log(bound / value)) + 2 * _CLEAR_MISFIT * excludes)
    return sum(distances) / len(distances) if distances else 0.0


def _has_region_columns(
    table: Table, roles: dict[int, str], labels: list[Label], source: Source
) -> bool:
    """Return whether the table has one column of values per region."""
    if table.year_column is None or {*PLACES, "site"} & set(roles.values()):
        return False
    if any(label.topic or label.part != "value" for label in labels):
        return False
    headings = [heading for i, heading in enumerate(table.headings) if i not in roles and heading]
    if any(regions.identify(re.sub(r" \[\w+\]$", "", heading)) for heading in headings):
        return True
    return len(labels) > 1 and not source.job.options.region and any(x.strange for x in labels)


def _sample_text_cells(table: Table, index: int) -> set[str]:
    """Return a sample of a column's text cells, or nothing unless most cells are text."""
    step = max(1, len(table.rows) // _SAMPLE_ROWS)
    cells: set[Cell] = {row[index] for row in table.rows[::step]}
    cells = {cell for cell in cells if not is_gap(cell) or cell == "NA"}
    words = {text_of(c) for c in cells if isinstance(c, str) and not is_number(c) and not is_gap(c)}
    words = {word for word in words if not re.match(r"[<>\[(]?\s*\d", word)}
    return words if 2 * len(words) > len(cells) else set()


def _column_name(table: Table, index: int) -> str:
    return quoted(table.headings[index]) if table.headings[index] else f"number {index + 1}"
