"""What each row says of its values: their indicator, people, unit, scale and status."""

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
    """One for each row. In a `strict` table, which is hivjax's own, any group is just a name."""
    columns = {}
    for index, role in roles.items():
        if role in DESCRIPTIONS:
            columns[index] = role
        elif role in ("remark", "year") or (role == "source" and not strict):
            cells = {row[index] for row in table.rows}
            if any(_remarks(table, index, cell) for cell in cells):
                columns[index] = "remark"
    if not columns:
        return [Description()] * len(table.rows)

    @cache
    def described(cells: tuple[Cell, ...]) -> Description:
        texts = {index: text_of(cell) for index, cell in zip(columns, cells, strict=False)}
        code = next((text for i, text in texts.items() if roles[i] == "indicator code"), "")
        # A known code says it all. Any other gives way to the name, if there is one.
        has_name = any(text for index, text in texts.items() if roles[index] == "indicator")
        unused = "indicator" if codes.known_code(code) else "indicator code" if has_name else None
        found = Description()
        for index, text in texts.items():
            if text and columns[index] != unused:
                found = _with_cell(found, table, index, columns[index], text, strict)
        return found

    pick = itemgetter(*columns, next(iter(columns)))  # the repeat makes one column a tuple too
    return [described(pick(row)) for row in table.rows]


def _with_cell(
    found: Description, table: Table, index: int, role: str, text: str, strict: bool
) -> Description:
    heading = table.headings[index]
    if role == "ages":
        return found.headed(age_words(text))
    if role == "sex":
        return found if is_gap(text) and strict else found.headed(f"sex {text}")
    if role == "scale":
        return found._replace(multiple=_power(heading, text))
    if role == "flag":
        said = remarks_in(heading, "the heading of a column")
        return found._replace(remarks=found.remarks + said * (TRUTH.get(fold(text)) is True))
    if role in ("indicator", "indicator code", "detail"):
        return found.headed(text)
    label = read_label(text)
    if role == "group":
        if is_gap(text) or (label.strange and set(label.strange) <= _EVERYONE):
            return found
        # "Total" and "Women" are not key populations, but "A" and "Group 1" are names.
        is_name = (
            strict or label.group or not label.is_clear or re.fullmatch(r"(group )?\w", fold(text))
        )
        if not is_name or (label.is_bare and fold(text) in ("all", "total")):
            return found.headed(text)
        return found._replace(group=unguarded(text))
    if role == "kind" and label.is_clear:
        return found.headed(text)
    if remarks := _remarks(table, index, text):
        return found._replace(remarks=found.remarks + remarks)
    if role == "kind" and not is_gap(text) and not set(label.strange) <= _PLAIN_KINDS:
        return found._replace(
            doubt=f"column {quoted(heading)} says {quoted(text)}, which may change whom or what "
            "the values count. If it does not, remove the column"
        )
    return found


def _remarks(table: Table, index: int, cell: Cell) -> tuple[Remark, ...]:
    if not isinstance(cell, str) or is_gap(cell):
        return ()
    if index == table.year_column:
        cell = re.split(r"[(\[]|$", cell, maxsplit=1)[-1].rstrip(")]")  # "2025 (target)"
    if not re.search(r"[^\W\d]{3}|000", cell) or key_of(table.headings[index]).endswith("id"):
        return ()
    found = remarks_in(text_of(cell), f"column {quoted(table.headings[index] or index + 1)}")
    if role_of(table.headings[index]) == "source":  # a citation may have any word in it
        return tuple(r for r in found if r.is_understood and r.status is not None)
    return found


def _power(heading: str, text: str) -> int:
    """The power of ten in a column of scales: 3 under UNIT_MULT, or 1000 or "Thousands"."""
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
