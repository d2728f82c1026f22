"""Finding the tables in a sheet: their titles, their headings and their rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from hivjax.errors import InputError
from hivjax.surveillance import limits
from hivjax.surveillance.context import Cell, NoTable, Sheet
from hivjax.surveillance.layout.headings import (
    PLACES,
    key_of,
    may_head_years,
    role_of,
    split_year,
    text_of,
    year_of,
)
from hivjax.surveillance.parse.labels import read_label
from hivjax.surveillance.parse.numbers import is_gap, is_number

_MAX_TITLE_ROWS = 200
_MAX_HEADER_ROWS = 4
_REMARK = re.compile(
    r"\s*(?:(?:data )?sources? ?:|(?:foot)?notes? ?:|last updated ?:|[#*†] )", re.I
)

Row = list[Cell]


@dataclass(frozen=True)
class Table:
    """One table of a sheet: its headings, its data rows and the text around it."""

    sheet: Sheet
    titles: list[str]
    headings: list[str]
    rows: list[Row]
    numbers: list[int]  # of the rows, as a spreadsheet or an editor shows them
    year_column: int | None  # None where years run across
    footnotes: list[str] = field(default_factory=list)
    interruptions: list[str] = field(default_factory=list)  # lines of prose among its rows
    publisher: str | None = None
    credit: str | None = None

    def column(self, *names: str) -> int | None:
        """Return the index of the first of these headings found, ignoring case and punctuation."""
        keys = list(map(key_of, self.headings))
        return next((keys.index(key) for key in map(key_of, names) if key in keys), None)

    def has(self, *names: str) -> bool:
        return all(self.column(name) is not None for name in names)

    def cells(self, *names: str) -> list[Cell]:
        """Return a column's cells, which are blank if there is no such column."""
        index = self.column(*names)
        return ["" if index is None else row[index] for row in self.rows]

    def texts(self, *names: str) -> list[str]:
        cells = self.cells(*names)
        texts = {cell: text_of(cell) for cell in set(cells)}
        return [texts[cell] for cell in cells]

    def renamed(self, headings: Mapping[str, str]) -> "Table":
        """Return the table with some headings changed. A column headed "Index" is not read."""
        new = {key_of(old): heading for old, heading in headings.items()}
        return replace(self, headings=[new.get(key_of(old), old) for old in self.headings])

    def rewritten(
        self, columns: Mapping[str, Sequence[Cell]], keep: Sequence[bool] = ()
    ) -> "Table":
        """Return the table with new columns, one of which must be "Year". `keep` masks the rows."""
        rows = zip(self.numbers, zip(*columns.values(), strict=True), strict=True)
        kept = [(number, list(row)) for i, (number, row) in enumerate(rows) if not keep or keep[i]]
        return replace(
            self,
            headings=list(columns),
            rows=[row for _, row in kept],
            numbers=[number for number, _ in kept],
            year_column=list(columns).index("Year"),
        )


def tables(sheet: Sheet) -> Iterator[Table]:
    """Yield each table of the sheet. A new header further down starts another table."""
    numbered = [(n, row) for n, row in enumerate(sheet.rows, 1) if any(map(_is_filled, row))]
    numbers, rows = [n for n, _ in numbered], [row for _, row in numbered]
    limits.check(max(map(len, rows), default=0), limits.COLUMNS, "columns")
    start = 0
    while start < len(rows):
        header = _find_header(rows, start)
        if header is None:
            if start:
                return
            break
        top, first, year_column = header
        end = _find_end(rows, top, first, year_column)
        above = _find_header_start(rows, start, top)
        headings = _flatten_header(rows[above:first])
        last = end
        while last > first and _is_prose(rows[last - 1]):
            last -= 1
        body = [index for index in range(first, last) if not _is_remark(rows[index])]
        # If another table follows, only explicit notes belong to this one: the rest are its titles.
        notes = [row for row in rows[last:end] if end == len(rows) or _is_remark(row)]
        asides = (row for row in rows[first:last] if _is_remark(row) or _stands_alone(row))
        name_first = year_column is None and len(headings) > 1 and split_year(headings[1])[0]
        yield Table(
            sheet,
            titles=[_join_cells(row) for row in rows[start:above]],
            headings=headings,
            rows=[
                _fit_to_width(rows[i], numbers[i], len(headings), sheet, bool(name_first))
                for i in body
            ],
            numbers=[numbers[index] for index in body],
            year_column=year_column,
            footnotes=list(map(_join_cells, notes)),
            interruptions=list(map(_join_cells, asides)),
        )
        if end == len(rows):
            return
        start = max(last, first)
    if not rows:
        raise NoTable("It is empty.")
    if any(role_of(cell) in ("year", *PLACES) for cell in rows[-1]):
        raise NoTable("It has headings, but no rows below them.")
    raise NoTable(
        'No table with years was found. It needs a header with a "Year" column and years such as '
        "2020 below it, or a column for each year."
    )


def _is_filled(cell: Cell) -> bool:
    return cell != "" and not (isinstance(cell, str) and cell.isspace())


def _join_cells(row: Row) -> str:
    return " ".join(text_of(cell) for cell in row if _is_filled(cell))


def _cell_at(row: Row, index: int) -> Cell:
    return row[index] if index < len(row) else ""


def _is_prose(row: Row) -> bool:
    """Return whether a row is a title or a remark.

    A malformed data row such as "Kenya, about 5" is not prose, so that it gets reported.
    """
    first, *rest = (cell for cell in row if _is_filled(cell))
    if _is_remark(row) or not rest:
        return _is_remark(row) or not is_number(first)
    if any(is_number(cell) or is_gap(cell) for cell in (first, *rest)):
        return False
    return len(str(first)) > 60 or not re.search(r"\d", "".join(map(str, rest)))


def _stands_alone(row: Row) -> bool:
    """Whether a row is one cell of text, such as the heading of a section."""
    return len(row) - row.count("") == 1 and _is_prose(row)


def _is_remark(row: Row) -> bool:
    return isinstance(row[0], str) and bool(_REMARK.match(row[0]))


def _find_header(rows: list[Row], start: int) -> tuple[int, int, int | None] | None:
    """Return the indices of the header row, the first data row and the year column, if any."""
    unheaded = None
    for top in range(start, min(len(rows) - 1, start + _MAX_TITLE_ROWS)):
        row = rows[top]
        if unheaded and top >= unheaded[1]:
            break
        if _is_remark(row) and not role_of(row[0]):
            continue
        first = _first_data_row(rows, top)
        below = rows[first : first + 5]
        named = [index for index, cell in enumerate(row) if role_of(cell) == "year"]
        if sum(map(_is_filled, row)) > 1:
            for index in named:
                if any(year_of(_cell_at(other, index)) for other in below):
                    return top, first, index
            if named and len(named) == 1 and _is_observation_header(row):
                return top, first, named[0]
        if below and _years_across(row, below[0]):
            return top, first, None
        if below and sum(map(_is_filled, row)) > 1:
            data = [other for other in below if not _stands_alone(other)]
            for index, cell in enumerate(row):
                is_named = may_head_years(cell) and not _names_a_series(cell)
                if is_named and data and all(year_of(_cell_at(other, index)) for other in data[:2]):
                    return top, first, index
        if below and not unheaded and any(_names_a_series(cell) for cell in row[1:]):
            # UNAIDS leaves its columns of years and countries without headings.
            for index, cell in enumerate(below[0][:5]):
                years = [year_of(_cell_at(other, index)) for other in below if not _is_prose(other)]
                if year_of(cell) and all(years) and not _names_a_series(_cell_at(row, index)):
                    unheaded = top, first, index
                    break
    return unheaded


def _is_observation_header(row: Row) -> bool:
    return any(role_of(cell) in PLACES for cell in row) and not any(map(is_number, row))


def _names_a_series(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) > 2 and read_label(cell).topic is not None


def _first_data_row(rows: list[Row], top: int) -> int:
    """Return the first data row, skipping header rows such as "Estimate, Low, High" or units."""
    keys = [index for index, cell in enumerate(rows[top]) if role_of(cell) in ("year", *PLACES)]
    first = top + 1
    while first < min(len(rows), top + _MAX_HEADER_ROWS):
        row = rows[first]
        texts = [text_of(cell) for cell in row if _is_filled(cell)]
        is_tags = all(text.startswith("#") for text in texts)  # humanitarian data has these
        if not is_tags and any(
            is_number(text) or year_of(text) for text in texts if text != "'000"
        ):
            break
        under_keys = [_cell_at(row, index) for index in keys or [0]]
        has_no_key = all(is_gap(cell) or role_of(cell) for cell in under_keys)
        if not (is_tags or has_no_key or any(map(_states_a_unit, texts))):
            break
        first += 1
    return first


def _states_a_unit(text: str) -> bool:
    label = read_label(text)
    return label.is_bare and (label.power is not None or label.multiple > 0 or label.counted)


def _years_across(row: Row, below: Row) -> bool:
    """Return whether `row` is a header with a column per year, given the row below it."""
    texts = [text_of(cell) for cell in row]
    years = {i: year for i, text in enumerate(texts) if (year := split_year(text)[0])}
    has_key = any(role_of(text) not in (None, "year", "source", "remark") for text in texts)
    has_bounds = len(years) > 1 and any(read_label(texts[i]).part == "lower" for i in years)
    return (
        len(set(years.values())) >= (1 if has_key or has_bounds else 2)
        and not any(is_number(text) for i, text in enumerate(texts) if i not in years)
        and not any(role_of(cell) in ("year", *PLACES) for cell in below)
        and any(
            is_gap(cell) or re.search(r"\d", str(cell))
            for cell in (_cell_at(below, i) for i in years)
        )
    )


def _find_end(rows: list[Row], top: int, first: int, year_column: int | None) -> int:
    """Return the index of the next header, or the number of rows if there is none."""
    for index in range(first + 1, len(rows)):
        row = rows[index]
        if year_column is not None:
            cell = _cell_at(row, year_column)
            if not year_of(cell) and any(role_of(other) == "year" for other in row):
                return index
            continue
        has_headings = any(map(role_of, row[:2])) or row[1:] == rows[top][1:]
        if has_headings and _years_across(row, rows[min(index + 1, len(rows) - 1)]):
            return index
        if _heads_metadata(row):
            return index
    return len(rows)


def _heads_metadata(row: Row) -> bool:
    """Detect the header of the series metadata, which DataBank puts below the data."""
    return role_of(row[0]) == "code" and sum(map(_is_filled, row)) > 2 and _is_prose(row)


def _find_header_start(rows: list[Row], start: int, top: int) -> int:
    """Return the header's first row, including rows above it that head groups of columns."""
    first_key = next(index for index, cell in enumerate(rows[top]) if _is_filled(cell))
    while top > start:
        row = rows[top - 1]
        cells = [(index, text_of(cell)) for index, cell in enumerate(row) if _is_filled(cell)]
        heads = [text for index, text in cells if not role_of(text)]
        over_a_key = any(
            not role_of(text)
            and (role_of(_cell_at(rows[top], index)) or index <= min(first_key, 0))
            for index, text in cells
        )
        if over_a_key or not heads or (len(cells) == 1 and read_label(heads[0]).strange):
            break
        top -= 1
    return top


def _flatten_header(header: list[Row]) -> list[str]:
    """Combine the header rows into one heading per column.

    A merged cell has its text only in the first column that it covers, so the text is carried to
    the right.
    """
    header = [
        row for row in header if not all(str(c).startswith("#") for c in row if _is_filled(c))
    ]
    headings = []
    carried: list[str] = []
    for column in zip_longest(*header, fillvalue=""):
        texts = [text_of(cell).strip("- ") for cell in column]
        key = next((text for text in reversed(texts) if role_of(text)), None)
        depth = next((index for index, text in enumerate(texts) if text), None)
        if key or depth is None:
            headings.append(key or "")
            carried = []
            continue
        inherited = carried[:depth] or [""] * depth
        if any(map(_names_a_series, inherited)) and _names_a_series(texts[depth]):
            inherited = [""] * depth
        carried = inherited + texts[depth:]
        headings.append(" ".join(filter(None, carried)))
    return headings


def _fit_to_width(row: Row, number: int, width: int, sheet: Sheet, name_first: bool) -> Row:
    """Pad or trim a row to `width` cells.

    `name_first` means that the row should be one name followed by numbers.
    """
    if len(row) == width:
        return row
    if name_first and sheet.is_text and len(row) > width:
        # AIDSinfo does not quote a name that has a comma in it.
        name = row[: len(row) - width + 1]
        if all(re.search(r"[^\W\d]{2}", part) and not is_gap(part) for part in name):
            return [", ".join(map(str.strip, name)), *row[len(name) :]]
    if sheet.is_text and any(map(_is_filled, row[width:])) and not _is_prose(row):
        raise InputError(
            f"Row {number} has {len(row)} cells under {width} headings. A number or a name that "
            "contains the separator needs quotation marks around it."
        )
    return row[:width] + [""] * (width - len(row))
