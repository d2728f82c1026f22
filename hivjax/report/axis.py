"""An axis of a chart: the range that it shows, and round numbers to mark it with."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hivjax.report.cells import short_number

_MARGIN = 0.04  # of the data's range, at an end that is not stated


@dataclass(frozen=True)
class Axis:
    """The settings of a chart's axis.

    A `low` or `high` of None follows the data. `ticks` is the maximum number of ticks, `whole`
    restricts them to integers, and `text` formats their labels.
    """

    label: str = ""
    low: float | None = None
    high: float | None = None
    log: bool = False
    whole: bool = False
    ticks: int = 6
    text: Callable[[float], str] = short_number

    def fitted(self, values: np.ndarray) -> "Scale":
        """Return the scale that covers `values`, with a margin at each end that is not fixed."""
        data = self.straight(values)
        data = data[np.isfinite(data)]
        stated = [None if end is None else float(self.straight(end)) for end in self.ends]
        data = np.append(data, [end for end in stated if end is not None])
        smallest, largest = (float(data.min()), float(data.max())) if len(data) else (0.0, 1.0)
        spread = largest - smallest > 1e-9 * max(abs(smallest), abs(largest))
        margin = (
            _MARGIN * (largest - smallest)
            if spread
            else 1
            if self.whole
            else abs(largest) / 10 or 1
        )
        low = smallest - margin if stated[0] is None else stated[0]
        high = largest + margin if stated[1] is None or stated[1] <= low else stated[1]
        return Scale(self, low, high)

    @property
    def ends(self) -> tuple[float | None, float | None]:
        return self.low, self.high

    def straight(self, values: np.ndarray | float) -> np.ndarray:
        """Return the values in linear coordinates: log10 on a log axis, and NaN if unplottable."""
        numbers = np.asarray(values, float)
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        return np.log10(np.where(numbers > 0, numbers, np.nan)) if self.log else numbers


@dataclass(frozen=True)
class Scale:
    """An axis whose limits are both known, in the coordinates of `Axis.straight`."""

    axis: Axis
    low: float
    high: float

    def share(self, values: np.ndarray | float) -> np.ndarray:
        """Return the values' positions as fractions of the axis's length."""
        return (self.axis.straight(values) - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        axis = self.axis
        if not axis.ticks:
            return []
        if axis.log:
            values = _log_ticks(10**self.low, 10**self.high, axis.ticks)
        else:
            values = _linear_ticks(self.low, self.high, axis.ticks, axis.whole)
        texts = [axis.text(value) for value in values]
        if len(set(texts)) < len(texts):  # a narrow range needs more digits
            texts = [f"{value:,.10g}" for value in values]
        return list(zip(values, texts, strict=True))


YEARS = Axis(whole=True, text="{:.0f}".format)


def percentage(share: float) -> str:
    return f"{100 * share:.3g}%"


def _linear_ticks(low: float, high: float, limit: int, whole: bool = False) -> list[float]:
    """Return at most `limit` evenly spaced round numbers between `low` and `high`."""
    power = math.floor(math.log10((high - low) / limit))
    factors = (1, 2, 5, 10, 20) if whole else (1, 2, 2.5, 5, 10, 20)
    for step in (factor * 10.0 ** (max(power, 0) if whole else power) for factor in factors):
        counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        if len(counts) <= limit:
            break
    return [float(f"{n * step:.12g}") for n in counts]


def _log_ticks(low: float, high: float, limit: int) -> list[float]:
    """Return at most `limit` round numbers between `low` and `high`, for a log axis."""
    if high < 3 * low:
        return _linear_ticks(low, high, limit)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for factors in ((1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,)):
        values = [f * 10.0**p for p in powers for f in factors if low <= f * 10.0**p <= high]
        if len(values) <= limit:
            break
    return values[:: math.ceil(len(values) / limit)]
