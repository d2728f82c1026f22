"""A CSV file of an ensemble's members: a column for each parameter, and a row for each member."""

import csv
import io
from itertools import islice
from pathlib import Path

import numpy as np

from hivjax.core.model import Model
from hivjax.errors import InputError, cannot, unknown
from hivjax.surveillance.parse import numbers
from hivjax.text import decode, fold, tidy

MAX_BYTES = 100_000_000
_SEPARATORS = ",;\t|"
_LABELS = {"", "member", "id", "index", "draw", "run", "unnamed: 0"}  # columns that name the rows
_MAX_TITLE_ROWS = 50
_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}

Rows = list[tuple[int, list[str]]]


def read_members(path: Path, model: Model, decimal: str | None = None) -> dict[str, np.ndarray]:
    """Return the values of each parameter in a CSV file, with one element per member."""
    if decimal is not None and decimal.lower() not in _MARKS:
        raise unknown("decimal mark", decimal, ("point", "comma"))
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"It is over {MAX_BYTES / 1e6:.0f} MB. Pass arrays to hivjax.stream.")
        return _parse_members(decode(path.read_bytes()), model, _MARKS.get(str(decimal).lower()))
    except OSError as error:
        raise cannot("read", path, error) from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _parse_members(text: str, model: Model, mark: str | None) -> dict[str, np.ndarray]:
    """Detect the separator, header row and decimal mark, and return the parsed columns."""
    names = [p.name for p in model.parameters]

    def parameter(heading: str) -> str | None:
        alike = [name for name in names if fold(name) == fold(heading)]
        return heading if heading in names else alike[0] if len(alike) == 1 else None

    def count_parameters(row: list[str]) -> int:
        return sum(parameter(tidy(cell)) is not None for cell in row)

    candidates = [
        (count_parameters(row), separator, header_row)
        for separator in _SEPARATORS
        for header_row, (_, row) in enumerate(_read_rows(text, separator, _MAX_TITLE_ROWS))
    ]
    matches, separator, header_row = max(
        candidates, key=lambda candidate: candidate[0], default=(0, "", 0)
    )
    if not matches:
        raise InputError(f"It needs a header row of parameters of {model.name}: {', '.join(names)}")
    if matches == 1 and separator == ",":  # one column, whose commas can only be decimal marks
        separator = "," if len(_read_rows(text, ",", header_row + 1)[header_row][1]) > 1 else "\t"
    (_, header), *rows = _read_rows(text, separator)[header_row:]
    rows = [(line, row) for line, row in rows if row != header and row[0][:1] != "#"]
    if not rows:
        raise InputError("It has no members below its header.")
    for line, row in rows:
        if any(cell.strip() for cell in row[len(header) :]):
            raise InputError(f"Row {line} has more cells than the header has.")

    columns: dict[str, list[str]] = {}
    for n, heading in enumerate(map(tidy, header)):
        cells = [row[n] if n < len(row) else "" for _, row in rows]
        if (name := parameter(heading)) in columns:
            raise InputError(f"It has two columns for {name}.")
        if name is not None:
            columns[name] = cells
        elif fold(heading) not in _LABELS:
            raise unknown(f"parameter of {model.name}", heading, names)
    mark = mark or _detect_decimal_mark(
        [cell for cells in columns.values() for cell in cells], separator
    )
    lines = [line for line, _ in rows]
    return {name: _parse_column(name, cells, lines, mark) for name, cells in columns.items()}


def _read_rows(text: str, separator: str, limit: int | None = None) -> Rows:
    """Return the non-blank rows, each with its line number."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return list(islice(((reader.line_num, row) for row in reader if "".join(row).strip()), limit))


def _detect_decimal_mark(cells: list[str], separator: str) -> str | None:
    """Return the file's decimal mark, or None if the cells do not determine it.

    With semicolons as separators, a point may be a thousands separator.
    """
    if separator != ";" and not any("," in cell for cell in cells):
        return "."
    proved = {mark for cell in cells[:: len(cells) // 5000 + 1] for mark in numbers.marks(cell)}
    return proved.pop() if len(proved) == 1 else None


def _parse_column(name: str, cells: list[str], lines: list[int], mark: str | None) -> np.ndarray:
    def value(cell: str, line: int) -> float:
        try:
            if mark == "." or cell.strip().lower() == "nan":
                return float(cell)
        except ValueError:
            pass
        try:
            reading = numbers.parse(cell, mark)
        except InputError as error:
            raise InputError(f"Row {line}, {name}: {error}") from None
        if reading is None or reading.number.sign or reading.lower:
            raise InputError(f"Row {line} needs one number for {name}, not {cell!r}.")
        return reading.number.times_ten_to(reading.number.power or 0)

    return np.array([value(cell, line) for cell, line in zip(cells, lines, strict=True)])
