"""The `.DP` member: CSV in which a tag heads each block, and values start in the fourth column."""

import csv
import re
from collections.abc import Iterable

import numpy as np

from hivjax.core.spectrum import Array
from hivjax.errors import InputError
from hivjax.surveillance import limits
from hivjax.surveillance.table import YEARS

_TAG = re.compile(r'\n"?<([^<>\n]{1,80})>')
_FIRST_VALUE = 3
_MISSING = -9999


class Tags:
    """The tagged blocks of a `.DP` file, parsed on demand because most are never needed."""

    def __init__(self, text: str) -> None:
        limits.check(text.count("\n"), limits.ROWS, "rows")
        self._text = text = f"\n{text}"
        starts = [(tag[1], tag.start()) for tag in _TAG.finditer(text)]
        ends = [start for _, start in starts[1:]] + [len(text)]
        self._spans = {
            tag: (start + 1, end) for (tag, start), end in zip(starts, ends, strict=False)
        }
        self._blocks: dict[str, list[list[str]]] = {}
        first, last = (self.number(self.newest(name, 2)) for name in ("FirstYear", "FinalYear"))
        if not YEARS[0] <= first <= last <= YEARS[-1]:
            raise InputError(f"Its years, {first:g} to {last:g}, cannot be right.")
        self.years = range(int(first), int(last) + 1)

    def __contains__(self, tag: str) -> bool:
        return tag in self._spans

    def newest(self, name: str, *versions: int) -> str:
        """Return the tag of the first of these versions that the file has. Their layouts differ."""
        tags = [f"{name} MV{version if version > 1 else ''}" for version in versions]
        if present := next((tag for tag in tags if tag in self), None):
            return present
        other = next((tag for tag in self._spans if tag.partition(" ")[0] == name), None)
        lacks = (
            f"has <{other}>, a version that hivjax does not know" if other else f"lacks <{name}>"
        )
        raise InputError(f"It {lacks}. Files of Spectrum 5.56 to 6.35 are known to be read.")

    def block(self, tag: str) -> list[list[str]]:
        """Return the rows of a block. Row 0 holds the tag itself."""
        if tag not in self._blocks:
            if tag not in self:
                raise InputError(f"It lacks <{tag}>.")
            text = self._text[slice(*self._spans[tag])]
            limits.check(text.count(","), limits.CELLS // 10, "cells under one tag")
            try:
                self._blocks[tag] = list(csv.reader(text.splitlines()))
            except csv.Error:
                raise InputError(f"<{tag}> is damaged.") from None
        return self._blocks[tag]

    def text(self, tag: str, row: int = 2) -> str:
        rows = self.block(tag)
        return (
            "".join(rows[row][_FIRST_VALUE : _FIRST_VALUE + 1]).strip() if row < len(rows) else ""
        )

    def values(self, tag: str, rows: Iterable[int], count: int, skip: int = 0) -> Array:
        """Return `count` numbers from each row, shaped (row, count). Missing values become NaN."""
        block, start = self.block(tag), _FIRST_VALUE + skip
        try:
            cells = [block[row][start : start + count] for row in rows]
            numbers = np.array([[float(cell.replace(",", ".")) for cell in row] for row in cells])
        except (IndexError, ValueError):
            numbers = np.zeros(0)
        if numbers.shape[1:] != (count,) or not np.isfinite(numbers).all():
            raise InputError(f"<{tag}> is cut short, or has a cell that is not a number.")
        return np.where(numbers == _MISSING, np.nan, numbers)

    def number(self, tag: str, default: float | None = None) -> float:
        if default is not None and tag not in self:
            return default
        return float(self.values(tag, [2], 1)[0, 0])

    def yearly(self, tag: str, rows: Iterable[int]) -> Array:
        """Return these rows of a block as an array shaped (year, row)."""
        return self.values(tag, rows, len(self.years)).T

    def series(self, tag: str, row: int = 2, default: float | None = None) -> Array:
        if default is not None and tag not in self:
            return np.full(len(self.years), default)
        return self.yearly(tag, [row])[:, 0]

    def by_sex(self, tag: str, male: Iterable[int], female: Iterable[int]) -> Array:
        """Return the male and female rows as an array shaped (year, sex, row)."""
        return np.stack([self.yearly(tag, male), self.yearly(tag, female)], axis=1)
