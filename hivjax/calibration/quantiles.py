"""Quantiles of sorted draws. On small arrays, `np.quantile` is several times slower."""

from collections.abc import Sequence

import numpy as np


def of_sorted(rising: np.ndarray, shares: Sequence[float]) -> list[np.ndarray]:
    """Return quantiles of draws that are sorted along the first axis, or NaN if there are none."""
    if not len(rising):
        return [np.full(rising.shape[1:], np.nan)[()] for _ in shares]
    places = [divmod(share * (len(rising) - 1), 1) for share in shares]
    pairs = [(rising[int(n)], rising[min(int(n) + 1, len(rising) - 1)], f) for n, f in places]
    return [low + fraction * (high - low) for low, high, fraction in pairs]


def finite_sorted(draws: np.ndarray) -> np.ndarray:
    return np.sort(draws[np.isfinite(draws)])
