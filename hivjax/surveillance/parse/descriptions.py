"""Parsing of the cells that describe a row's values: indicator, population, unit and status."""

import re
from functools import cache
from operator import itemgetter
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.files import unguarded
from hivjax.surveillance.context import Cell, quoted
from hivjax.surveillance.layout.headings import DESCRIPTIONS, key_of, role_of, text_of
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse import codes
from hivjax.surveillance.parse.labels import read_label
from hivjax.surveillance.parse.numbers import is_gap, is_number, parse
from hivjax.surveillance.parse.people import age_words
from hivjax.surveillance.parse.remarks import Remark, remarks_in
from hivjax.surveillance.table import TRUTH
from hivjax.text import fold

# Kinds of value that are all observations of everyone.
_PLAIN_KINDS = frozenset(
    """achievement actuals adjusted census confirmed historical medium model none normal observation
    official preliminary program programme provisional published report revised routine surveillance
    totals validated verified dhs ais phia spectrum""".split()  # noqa: SIM905
)
_EVERYONE = frozenset({"everyone", "everybody", "whole", "none"})
_POWERS = re.compile(r"unitmult|power|exponent")


class Description(NamedTuple):
    """The texts and qualifiers that describe a value, from its row and its heading."""

    texts: tuple[str, ...] = ()
    group: str = ""
    multiple: int = 0  # a power of ten
    remarks: tuple[Remark, ...] = ()
    doubt: str = ""  # why it cannot be read

    def headed(self, heading: str) -> "Description":
        return self._replace(texts=(*self.texts, heading))

    @property
    def name(self) -> str:
        texts = [text for text in (*self.texts, self.group) if text]
        return quoted(", ".join(texts)) if texts else "its values"


def descriptions(table: Table, roles: dict[int, str], *, strict: bool) -> list[Description]:
    """Return a description for each row.

    A `strict` table is in hivjax's own format, where any text in the group column is a name.
    """
    columns = {}
    for index, role in roles.items():
        if role in DESCRIPTIONS:
            columns[index] = role
        elif role in ("remark", "year") or (role == "source" and not strict):
            cells = {row[index] for row in table.rows}
            if any(_cell_remarks(table, index, cell) for cell in cells):
                columns[index] = "remark"
    if not columns:
        return [Description()] * len(table.rows)

    @cache
    def described(cells: tuple[Cell, ...]) -> Description:
        texts = {index: text_of(cell) for index, cell in zip(columns, cells, strict=False)}
        code = next((text for i, text in texts.items() if roles[i] == "indicator code"), "")
        # A known code overrides the indicator's name. An unknown code is used only without a name.
        has_name = any(text for index, text in texts.items() if roles[index] == "indicator")
        unused = "indicator" if codes.known_code(code) else "indicator code" if has_name else None
        description = Description()
        for index, text in texts.items():
            if text and columns[index] != unused:
                description = _with_cell(description, table, index, columns[index], text, strict)
        return description

    pick = itemgetter(*columns, next(iter(columns)))  # the repeat makes one column a tuple too
    return [described(pick(row)) for row in table.rows]


def _with_cell(
    description: Description, table: Table, index: int, role: str, text: str, strict: bool
) -> Description:
    """Return the description updated with one cell, according to its column's role."""
    heading = table.headings[index]
    if role == "ages":
        return description.headed(age_words(text))
    if role == "sex":
        return description if is_gap(text) and strict else description.headed(f"sex {text}")
    if role == "scale":
        return description._replace(multiple=_parse_scale(heading, text))
    if role == "flag":
        is_set = TRUTH.get(fold(text)) is True
        flagged = remarks_in(heading, "the heading of a column") if is_set else ()
        return description._replace(remarks=description.remarks + flagged)
    if role in ("indicator", "indicator code", "detail"):
        return description.headed(text)
    label = read_label(text)
    if role == "group":
        if is_gap(text) or (label.strange and set(label.strange) <= _EVERYONE):
            return description
        # "Total" and "Women" are not key populations, but "A" and "Group 1" are names.
        is_name = (
            strict or label.group or not label.is_clear or re.fullmatch(r"(group )?\w", fold(text))
        )
        if not is_name or (label.is_bare and fold(text) in ("all", "total")):
            return description.headed(text)
        return description._replace(group=unguarded(text))
    if role == "kind" and label.is_clear:
        return description.headed(text)
    if remarks := _cell_remarks(table, index, text):
        return description._replace(remarks=description.remarks + remarks)
    if role == "kind" and not is_gap(text) and not set(label.strange) <= _PLAIN_KINDS:
        return description._replace(
            doubt=f"column {quoted(heading)} says {quoted(text)}, which may change whom or what "
            "the values count. If it does not, remove the column"
        )
    return description


def _cell_remarks(table: Table, index: int, cell: Cell) -> tuple[Remark, ...]:
    if not isinstance(cell, str) or is_gap(cell):
        return ()
    if index == table.year_column:
        cell = re.split(r"[(\[]|$", cell, maxsplit=1)[-1].rstrip(")]")  # "2025 (target)"
    if not re.search(r"[^\W\d]{3}|000", cell) or key_of(table.headings[index]).endswith("id"):
        return ()
    remarks = remarks_in(text_of(cell), f"column {quoted(table.headings[index] or index + 1)}")
    if role_of(table.headings[index]) == "source":  # a citation may have any word in it
        return tuple(r for r in remarks if r.is_understood and r.status is not None)
    return remarks


def _parse_scale(heading: str, text: str) -> int:
    """Return the power of ten in a scale cell, such as 3 under UNIT_MULT, 1000 or "Thousands"."""
    label = read_label(text)
    if is_gap(text) or fold(text) in ("units", "unit", "ones", "persons"):
        return 0
    if label.multiple and label.is_bare and not is_number(text):
        return label.multiple
    code = text.partition(":")[0]  # SDMX may write "3: Thousands"
    if is_number(code) and (reading := parse(code, ".")):
        number = reading.number.value
        if _POWERS.search(key_of(heading)) and number in range(10):
            return int(number)
        for power in range(10):
            if number == 10**power or number == power == 0:
                return power
    raise InputError(
        f"Column {quoted(heading)} says {quoted(text)}, which is not a scale that hivjax knows. "
        "Write 1, 1000 or 'thousands'."
    )
