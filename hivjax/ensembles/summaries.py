"""Summaries over members that are made for each chunk and then merged."""

from dataclasses import dataclass

import numpy as np

# Values are counted in buckets: a float's sign, exponent and first ten binary places. As in
# DDSketch (Masson, Rim and Lee 2019) the error is relative, and merging loses nothing.
DROPPED_BITS = 42
BUCKET_BITS = 64 - DROPPED_BITS
HALF = 2 ** (BUCKET_BITS - 1)
QUANTILE_ERROR = 2.0**-10
_TILE = 256  # members transposed at a time, which the cache holds


@dataclass(frozen=True)
class Summary:
    """The moments and histogram of members' values, for each time and stage of an output."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # of the deviations from the mean, summed
    lowest: np.ndarray
    highest: np.ndarray
    buckets: np.ndarray  # those in use, in order: the cell in the high bits, then the value
    tallies: np.ndarray  # the number of values in each

    @staticmethod
    def of(values: np.ndarray) -> "Summary":
        """Summarise `values`, which has a row for each member and a column for each cell."""
        count, cells = values.shape
        if count == 0:
            nothing, none = np.full(cells, np.nan), np.empty(0, np.int64)
            return Summary(np.array(0), nothing, nothing, nothing, nothing, none, none)
        by_cell = np.empty((cells, count))
        for first in range(0, count, _TILE):
            by_cell[:, first : first + _TILE] = values[first : first + _TILE].T
        lowest, highest = by_cell.min(axis=1), by_cell.max(axis=1)
        mean = np.clip(by_cell.mean(axis=1), lowest, highest)  # exact where all are equal

        keys = np.empty(by_cell.shape, np.int32)
        np.right_shift(by_cell.view(np.int64), DROPPED_BITS, out=keys, casting="unsafe")
        if (lowest <= 0).any():  # a negative float's bits grow as it falls
            keys ^= (keys >> 31) & (HALF - 1)
        keys.sort(axis=1)
        new = np.ones(keys.shape, bool)
        np.not_equal(keys[:, 1:], keys[:, :-1], out=new[:, 1:])
        starts = np.flatnonzero(new)
        buckets = (starts // count << BUCKET_BITS) + keys.ravel()[starts] + HALF

        by_cell -= mean[:, None]
        squares = np.einsum("cm,cm->c", by_cell, by_cell)
        tallies = np.diff(starts, append=keys.size)
        return Summary(np.array(count), mean, squares, lowest, highest, buckets, tallies)

    def merged(self, other: "Summary") -> "Summary":
        """Moments are pooled as by Chan, Golub and LeVeque (1983)."""
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        gap, weight = other.mean - self.mean, other.count / count
        places = np.searchsorted(self.buckets, other.buckets)
        known = self.buckets.take(places, mode="clip") == other.buckets
        tallies = self.tallies.copy()
        tallies[places[known]] += other.tallies[known]
        return Summary(
            count,
            self.mean + gap * weight,
            self.squares + other.squares + gap**2 * (self.count * weight),
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            np.insert(self.buckets, places[~known], other.buckets[~known]),
            np.insert(tallies, places[~known], other.tallies[~known]),
        )

    @property
    def variance(self) -> np.ndarray:
        return self.squares / (self.count - 1 if self.count > 1 else np.nan)

    def quantiles(self, levels: np.ndarray, whole: bool = False) -> np.ndarray:
        """A row for each level: `numpy.quantile`'s value, to `QUANTILE_ERROR` of its size."""
        if not self.count:
            return np.full((len(levels), len(self.mean)), np.nan)
        position = levels[:, None] * (self.count - 1)
        below, above = (self._ranked(f(position).astype(np.int64)) for f in (np.floor, np.ceil))
        if whole:  # a small whole number is the lower end of its bucket
            below, above = np.floor(below), np.floor(above)
        return below + (above - below) * (position % 1)

    def _ranked(self, rank: np.ndarray) -> np.ndarray:
        """The value of each rank in each cell, taking values as evenly spread in their bucket."""
        overall = rank + self.count * np.arange(len(self.mean))
        through = np.cumsum(self.tallies)
        at = np.searchsorted(through, overall, side="right")
        key = (self.buckets[at] & (2 * HALF - 1)) - HALF
        bits = (key ^ ((key >> 63) & (HALF - 1))) << DROPPED_BITS
        ends = np.sort([bits.view(float), (bits + (2**DROPPED_BITS - 1)).view(float)], axis=0)
        ends[np.abs(ends) < np.finfo(float).tiny] = 0.0
        low, high = np.clip(ends, self.lowest, self.highest)
        return high - (high - low) * (through[at] - overall - 0.5) / self.tallies[at]
