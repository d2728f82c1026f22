"""Extraction of the observations from one table, whether years run down or across."""

from collections import defaultdict
from functools import cache

from hivjax.errors import InputError, located
from hivjax.files import unguarded
from hivjax.surveillance.context import NothingUsable, Source, quoted
from hivjax.surveillance.layout import columns
from hivjax.surveillance.layout.headings import (
    Period,
    key_of,
    period_of,
    spans_two_years,
    text_of,
    year_of,
)
from hivjax.surveillance.layout.tables import Row, Table
from hivjax.surveillance.parse.descriptions import Description, descriptions
from hivjax.surveillance.parse.numbers import is_gap, is_number
from hivjax.surveillance.parse.quantities import (
    Quantity,
    check_observation_labels,
    is_observation_table,
    quantities,
)
from hivjax.surveillance.parse.values import ROWS_A_SLIP, Entry, Series, only_mark
from hivjax.surveillance.places.rows import row_regions
from hivjax.surveillance.population import is_in_thousands
from hivjax.surveillance.regions import is_country
from hivjax.surveillance.table import Observation, agree, describe, shown, truth

_SUMMARIES = frozenset({"total", "totals", "sum", "average", "mean", "overall", "allyears"})
_WHOLE_YEAR = frozenset({"total", "all", "annual", "year"})


def extract(table: Table, source: Source) -> list[Observation]:
    """Return the table's observations, converted to the observation table's units."""
    roles = columns.key_columns(table, source)
    measures = columns.measures(table, roles, source)
    if strict := is_observation_table(table):
        _check_observation_rows(table)
    if not measures:
        raise NothingUsable('It has no column of values, such as "value" or "HIV prevalence (%)".')
    described = descriptions(table, roles, strict=strict)
    value_columns = [index for measure in measures for index in measure.parts.values()]
    with_values = [
        texts
        for texts, row in zip(described, table.rows, strict=True)
        if _has_values(row, value_columns)
    ]
    headings = [measure.heading for measure in measures]
    if (
        table.year_column is not None
        and len(set(headings)) < len(headings)
        and not measures[0].region
    ):
        # Twice the same heading is two series, and each has to be told apart from the other.
        headings = [
            heading + " " * headings[:i].count(heading) for i, heading in enumerate(headings)
        ]
    pairs = [
        texts.headed(heading)
        for texts in dict.fromkeys(with_values)
        for heading in dict.fromkeys(headings)
    ]
    at_clinics = "site" in roles.values() and not strict
    meanings = quantities(pairs, table, source, at_clinics=at_clinics)
    if not meanings:
        raise NothingUsable(
            "It has no series that hivjax can use." if pairs else "It has no values."
        )

    @cache
    def wanted(texts: Description) -> list[tuple[columns.Measure, Quantity]]:
        keys = map(texts.headed, headings)
        return [
            (m, meanings[key]) for m, key in zip(measures, keys, strict=True) if key in meanings
        ]

    places = [""] * len(described) if measures[0].region else row_regions(table, roles, source)
    extras = [_texts_with_role(table, roles, role) for role in ("censored", "source", "site")]
    periods = _periods(table, roles)
    entries: dict[Quantity, list[Entry]] = defaultdict(list)
    rows = zip(table.numbers, table.rows, described, places, periods, *extras, strict=True)
    for number, row, texts, place, period, censored, cited, site in rows:
        if not (matched := wanted(texts)):
            if strict and not texts.texts:
                _skip_or_reject_row(table, number, row, place, value_columns, source)
            continue
        year = None if table.year_column is None else year_of(row[table.year_column])
        if not (place or measures[0].region) or (year is None and table.year_column is not None):
            _skip_or_reject_row(table, number, row, place, value_columns, source)
            continue
        if censored:
            with located(f"Row {number}"):
                censored = truth(censored)
        cited = table.credit or cited or source.file_name
        for measure, quantity in matched:
            if "value" not in measure.parts or row[measure.parts["value"]] != "":
                cells = {part: row[index] for part, index in measure.parts.items()}
                entries[quantity].append(
                    Entry(
                        number,
                        measure.region or place,
                        measure.year or year or 0,
                        cells,
                        bool(censored),
                        cited,
                        site,
                        period,
                    )
                )
    if table.year_column is not None:
        for cell in filter(
            spans_two_years, dict.fromkeys(row[table.year_column] for row in table.rows)
        ):
            source.note("read {} as the first of the two years.", quoted(cell))

    @cache
    def table_mark() -> str | None:
        return only_mark(row[index] for row in table.rows for index in value_columns)

    series = [
        Series(q, matched, table, source, table_mark)
        for q, matched in _attach_bounds(entries).items()
    ]
    rows_read = _deduplicate(series)
    if not (strict or table.publisher):
        _check_populations(rows_read)
    return rows_read


def _periods(table: Table, roles: dict[int, str]) -> list[Period | None]:
    """Return each row's quarter or month, from a period column or else from the year's cell."""
    period_column = next((index for index, role in roles.items() if role == "period"), None)
    index = table.year_column if period_column is None else period_column
    if index is None:
        return [None] * len(table.rows)
    heading = "" if period_column is None else table.headings[period_column]
    periods = {cell: period_of(cell, heading) for cell in {row[index] for row in table.rows}}
    dated = (
        row for row in table.rows if table.year_column is None or year_of(row[table.year_column])
    )
    for cell in dict.fromkeys(row[index] for row in dated) if heading else ():
        if not (periods[cell] or is_gap(cell) or key_of(text_of(cell)) in _WHOLE_YEAR):
            raise InputError(
                f"Column {quoted(heading)} says {quoted(cell)}, which is no quarter or month."
            )
    return [periods[row[index]] for row in table.rows]


def _texts_with_role(table: Table, roles: dict[int, str], role: str) -> list[str]:
    index = next((index for index, column_role in roles.items() if column_role == role), None)
    if index is None:
        return [""] * len(table.rows)
    plain = {c: "" if is_gap(c) else unguarded(text_of(c)) for c in {r[index] for r in table.rows}}
    return [plain[row[index]] for row in table.rows]


def _has_values(row: Row, indices: list[int]) -> bool:
    return any(row[index] != "" for index in indices)


def _skip_or_reject_row(
    table: Table, number: int, row: Row, place: str, value_columns: list[int], source: Source
) -> None:
    """Handle a row with no region, year or indicator: skip a remark or a total, or else raise.

    A few such rows are tolerated in a publisher's table.
    """
    if not any(is_number(row[index]) for index in value_columns):
        return
    if _SUMMARIES & {key_of(cell) for cell in row if isinstance(cell, str)}:
        source.skip(f"row {number}", "a total or an average")
    elif table.publisher and len(source.slips) <= len(table.rows) // ROWS_A_SLIP:
        source.slips.add(number)
        source.skip(f"row {number}", "its year or its region cannot be read")
    elif table.year_column is not None and not year_of(cell := row[table.year_column]):
        problem = (
            "the year is missing" if is_gap(cell) else f"{quoted(text_of(cell))} is not a year"
        )
        raise InputError(f"Row {number}: {problem}. Write it with four digits, such as 2020.")
    elif not place:
        raise InputError(f"Row {number}: the region is missing.")
    else:
        raise InputError(f"Row {number}: the indicator is missing.")


def _check_observation_rows(table: Table) -> None:
    seen = set()
    columns = (table.texts("indicator"), table.texts("ages"), table.cells("value"))
    for number, indicator, ages, value in zip(table.numbers, *columns, strict=True):
        if not (indicator or ages):
            continue
        if isinstance(value, str) and value.strip().lower() in ("", "nan"):
            raise InputError(f"Row {number}: the value is missing (empty or NaN). Remove the row.")
        if (indicator, ages) not in seen:
            seen.add((indicator, ages))
            with located(f"Row {number}"):
                check_observation_labels(indicator, ages)


def _attach_bounds(entries: dict[Quantity, list[Entry]]) -> dict[Quantity, list[Entry]]:
    """Attach bounds that have their own rows to the entries of their values."""
    values = {
        q: value_entries for q, value_entries in entries.items() if q.part in ("value", "interval")
    }
    for bound in entries.keys() - values.keys():
        cells = {entry.place: entry.cells.get("value", "") for entry in entries[bound]}
        for quantity, value_entries in values.items():
            if quantity[:4] == bound[:4]:
                for entry in value_entries:
                    entry.cells.setdefault(bound.part, cells.get(entry.place, ""))
    return values


def _check_populations(rows: list[Observation]) -> None:
    """Reject populations that were copied from the UN's tables without "in thousands"."""
    latest = {
        row.region: row for row in rows if row.indicator == "population" and row.ages == "all"
    }
    for row in latest.values():
        if is_country(row.region) and is_in_thousands(row.region, row.year, row.value):
            raise InputError(
                f"{describe(row)} is {shown(row)}, a thousandth of the UN's figure. Put "
                '"(thousands)" in its heading.'
            )


def _deduplicate(series: list[Series]) -> list[Observation]:
    """Return one row per series and year, and raise if two rows disagree."""
    first_seen: dict[tuple, tuple[int, Observation, str]] = {}
    for reader in series:
        for number, row in reader.observations():
            name = reader.quantity.name
            earlier, first, first_name = first_seen.setdefault(
                (row.series, row.year), (number, row, name)
            )
            if first is not row and not (agree(first, row) and first.censored == row.censored):
                where = f"Rows {earlier} and {number}"
                if earlier == number:
                    where = f"In row {number}, {first_name} and {name}"
                raise InputError(
                    f"{where} conflict: {describe(row)} is both {shown(first)} and {shown(row)}. "
                    "Keep one: values are never averaged."
                )
    return [row for _, row, _ in first_seen.values()]
