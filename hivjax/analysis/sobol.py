"""Sobol indices, with the design and the estimators of Saltelli et al. (2010)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hivjax.engine.designs import design

RESAMPLES = 500


class Indices(NamedTuple):
    """Arrays of shape (3, parameters): the estimate, then the ends of its 95% interval."""

    first: np.ndarray
    total: np.ndarray


def radial_design(
    ranges: Mapping[str, tuple[float, float]], points: int, seed: int
) -> dict[str, np.ndarray]:
    """Each parameter's values, of shape (points, parameters + 2).

    Column 0 is sample A and the last is sample B. Column j + 1 is A with parameter j from B.
    """
    both = {f"{side}:{name}": limits for side in "AB" for name, limits in ranges.items()}
    sample = design(both, points, method="sobol", seed=seed)
    columns = np.arange(len(ranges) + 2)
    return {
        name: np.where(
            np.isin(columns, (j + 1, columns[-1])),
            sample[f"B:{name}"][:, None],
            sample[f"A:{name}"][:, None],
        )
        for j, name in enumerate(ranges)
    }


def sobol_indices(outputs: np.ndarray, seed: int = 0) -> Indices:
    """The indices of `outputs`, laid out as `radial_design` is, with bootstrap intervals.

    The bootstrap treats the points as independent. A Sobol sequence is more even than that, so
    the intervals err on the wide side.
    """
    centred = outputs - outputs.mean()
    centred /= np.abs(centred).max()
    a, mixed, b = centred[:, :1], centred[:, 1:-1], centred[:, -1:]
    terms = np.hstack([(a + b) / 2, (a**2 + b**2) / 2, b * (mixed - a), (mixed - a) ** 2 / 2])
    points, random = len(terms), np.random.default_rng(seed)
    resampled = (
        np.bincount(random.integers(points, size=points), minlength=points) @ terms / points
        for _ in range(RESAMPLES)
    )
    means = np.stack([terms.mean(axis=0), *resampled])
    variance = means[:, 1:2] - means[:, :1] ** 2
    shares = means[:, 2:] / np.maximum(variance, np.finfo(float).eps)
    interval = np.quantile(shares[1:], (0.025, 0.975), axis=0)
    return Indices(*np.split(np.vstack([shares[0], interval]), 2, axis=1))
