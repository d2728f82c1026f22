"""Numbers as they are printed: `7.8 m`, `53 000`, `17,2 %`, `<0.1`, `1200 [920 - 1700]`.

Values are decimals until their unit is applied, so that 17.2% becomes exactly 0.172.
"""

import html
import math
import re
from decimal import Context, Decimal
from functools import lru_cache
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.surveillance.context import Cell, quoted
from hivjax.text import fold

_MISSING = re.compile(
    r"[-.?:_*/ ]*|#?n[./]? ?[ad]\.?|nan|null|none|<na>|missing|unknown|no ?data( available)?|"
    r"(data )?(not (available|applicable|reported)|suppressed|unavailable)|s/[di]|sin datos"
)
_MULTIPLIERS = dict.fromkeys(("k", "thousand"), 3) | dict.fromkeys(("bn", "billion"), 9)
_MULTIPLIERS |= dict.fromkeys(("m", "mn", "million", "millions"), 6)
_SIGNS = {"<": "<", "<=": "<", "≤": "<", ">": ">", ">=": ">", "≥": ">"}
_UNIT_SIGNS = {"%": -2, "‰": -3}
_NUMBER = (
    r"([<>]=?|[≤≥~≈])? ?([-+]?(?:\d(?:[\d.,' ]*\d)?\.?|[.,]\d+))(e[-+]?\d{1,3})? ?"
    rf"({'|'.join(_MULTIPLIERS)})? ?([%‰])?"
)
_CELL = re.compile(
    rf"{_NUMBER}(?: ?[\[(] ?(?:95 ?% ?[cu]i[:,]? ?)?{_NUMBER} ?(?:-|to|;|, ) ?{_NUMBER} ?[\])])?"
)
_FOOTNOTE = re.compile(r"[*†‡^¹²³⁰⁴-⁹ᵃᵇᶜᵈ]+|\[[a-z]\]", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_MAX_LENGTH = 200
# A float holds 15 digits. Any more are rounding noise.
_DIGITS = Context(prec=15)


def _grammar(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, in Western or Indian digit groups."""
    other = "," if mark == "." else "."
    grouped = rf"[1-9]\d{{0,2}}([{other}' ])(?:\d{{3}}\2|\d\d\2)*\d{{3}}"
    slipped = r"[1-9]\d{3} \d{3}"  # UNAIDS prints a million as 1000 000
    return re.compile(rf"(\d*|{grouped}|{slipped})(?:[{mark}](\d*))?")


_GRAMMARS = {mark: _grammar(mark) for mark in ".,"}


class Number(NamedTuple):
    value: Decimal
    sign: str = ""  # "<" for an upper limit and ">" for a lower limit
    power: int | None = None  # the power of ten of a "%" or "‰" in the cell

    def times_ten_to(self, power: int) -> float:
        return float(_DIGITS.scaleb(self.value, power)) + 0.0  # the sum turns -0.0 into 0.0


class Reading(NamedTuple):
    """The number in a cell, and the bounds printed with it."""

    number: Number
    lower: Number | None = None
    upper: Number | None = None


class EitherWay(InputError):
    """The text is `1,234` or `1.234`, and the decimal mark is not known."""

    def __init__(self, text: str, separator: str = "", multiplied: bool = False) -> None:
        super().__init__(text)
        self.separator, self.multiplied = separator, multiplied


def parse(cell: Cell, mark: str | None = None) -> Reading | None:
    """Parse a cell's number and bounds, or return None for a missing value.

    The decimal mark `mark` is used only for ambiguous numbers such as `1,234`.
    """
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        if isinstance(cell, float) and not math.isfinite(cell):
            return parse(str(cell))
        return Reading(Number(_DIGITS.create_decimal(repr(cell))))
    text = _normalise(cell)
    if _MISSING.fullmatch(text):
        return None
    match = _CELL.fullmatch(text) if len(text) <= _MAX_LENGTH else None
    if not match:
        raise InputError(f"{quoted(cell)} is not a number.")
    parts = [match.groups()[at : at + 5] for at in (0, 5, 10) if match[at + 2]]
    mark = next(iter(cell_marks)) if len(cell_marks := marks(cell)) == 1 else mark
    # In "7.8 m [7.0-8.6]" and "17.2 (14.5-19.5%)" the suffix is written once for all.
    shared_word, shared_unit = parts[0][3], next((part[4] for part in parts if part[4]), None)
    numbers = []
    for sign, digits, exponent, word, unit in parts:
        value = _parse_decimal(digits, mark, cell, bool(word or shared_word), bool(exponent))
        word = word or (shared_word if value < 1000 else None)
        power = int(exponent[1:] if exponent else 0) + _MULTIPLIERS.get(word or "", 0)
        unit_power = _UNIT_SIGNS.get(unit or shared_unit or "")
        numbers.append(Number(_DIGITS.scaleb(value, power), _SIGNS.get(sign, ""), unit_power))
    return Reading(*numbers)


def marks(cell: Cell) -> set[str]:
    """Return the decimal marks that this cell proves to be in use."""
    if not isinstance(cell, str) or len(cell) > _MAX_LENGTH or not ("." in cell or "," in cell):
        return set()
    match = _CELL.fullmatch(_normalise(cell))
    proved = set()
    for digits in filter(None, match.group(2, 7, 12) if match else ()):
        fits = [mark for mark in ".," if _GRAMMARS[mark].fullmatch(digits.lstrip("+-"))]
        if len(fits) == 1:
            proved.add(fits[0])
    return proved


def is_number(cell: Cell) -> bool:
    try:
        return parse(cell, ".") is not None
    except InputError:
        return False


def is_gap(cell: Cell) -> bool:
    """Return whether the cell is blank or marks a missing value, such as "..." or "n/a"."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(_normalise(cell)))


@lru_cache(maxsize=65536, typed=True)
def _normalise(cell: Cell) -> str:
    """Normalise a cell's text. Footnote marks are removed first, or `fold` would make "²" a 2."""
    text = html.unescape(str(cell))  # WHO writes "<" as "&lt;"
    return fold(_FOOTNOTE.sub("", text).replace("\u2019", "'")).strip("'").strip()


def _parse_decimal(
    digits: str, mark: str | None, cell: Cell, multiplied: bool, has_exponent: bool
) -> Decimal:
    unsigned = digits.lstrip("+-")
    tried = ".,"
    if ambiguous := _EITHER_WAY.fullmatch(unsigned):
        if not mark and not has_exponent:
            raise EitherWay(
                f"{quoted(cell)} may have a decimal mark or a thousands separator. "
                "Say which the decimal mark is, with --decimal point or --decimal comma.",
                ambiguous[1],
                multiplied,
            )
        tried = ambiguous[1] if has_exponent else mark or ""
    for candidate in tried:
        if match := _GRAMMARS[candidate].fullmatch(unsigned):
            whole = re.sub(r"\D", "", match[1]) or "0"
            sign = "-" if digits.startswith("-") else ""
            return Decimal(f"{sign}{whole}.{match[3] or 0}")
    raise InputError(f"{quoted(cell)} is not a number.")
