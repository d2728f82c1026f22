"""CSV and its relatives, whatever the separator."""

import csv
import io
import re
from itertools import islice
from typing import Any

from hivjax.errors import InputError
from hivjax.surveillance import limits
from hivjax.surveillance.context import Sheet
from hivjax.surveillance.layout.headings import role_of, year_of

_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;]*(?=[\r\n])', re.IGNORECASE)
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how some programs keep Excel from changing a cell
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 100, 200_000


def read_delimited(text: str) -> Sheet:
    limits.check(max(text.count("\n"), text.count("\r")) - 1, limits.ROWS, "rows")
    if declared := _DECLARED.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        sample = text[:_SAMPLE_CHARACTERS]
        separator = max(_SEPARATORS, key=lambda candidate: _score_separator(sample, candidate))
    limits.check(text.count(separator), limits.CELLS, "cells")
    reader = _reader(text, separator)
    rows: list[list[str]] = []
    try:
        for row in reader:
            # A quoted cell may span lines, and rows keep the numbers that an editor shows.
            spanned = reader.line_num - len(rows) - 1
            if spanned and any(map(_contains_data_rows, row, separator * len(row))):
                raise csv.Error
            rows += [row, *([] for _ in range(spanned))]
    except csv.Error:
        raise InputError(
            f"Row {len(rows) + 1} has a quotation mark that is not closed, or a huge cell."
        ) from None
    if '="' in text:
        rows = [[m[1] if (m := _TEXT_FORMULA.fullmatch(c)) else c for c in row] for row in rows]
    return Sheet("", rows, is_text=True)


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def _contains_data_rows(cell: str, separator: str) -> bool:
    """Return whether a multi-line cell holds data rows, which means a quote was not closed."""
    later = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(cells) > 2 and any(map(year_of, cells[:3])) for cells in later)


def _score_separator(sample: str, separator: str) -> int:
    """Score a separator by the number of headings and years that splitting on it reveals.

    Counting its occurrences would not work: a row with decimal commas has more commas than
    semicolons.
    """
    try:
        rows = list(islice(filter(any, _reader(sample, separator)), _SAMPLE_ROWS))
    except csv.Error:
        return 0
    cells = [cell for row in rows if len(row) > 1 for cell in row[:200] if len(cell) < 40]
    return sum(bool(year_of(cell)) + 10 * bool(role_of(cell)) for cell in cells)
