"""Sobol indices, with the design and the estimators of Saltelli et al. (2010)."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.ensembles.designs import Design, design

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
    return radial(paired_design(ranges, points, seed), list(ranges), np)


def paired_design(ranges: Mapping[str, tuple[float, float]], points: int, seed: int) -> Design:
    both = {f"{side}:{name}": limits for side in "AB" for name, limits in ranges.items()}
    return design(both, points, method="sobol", seed=seed)


def radial(sample: Mapping[str, Any], names: Sequence[str], arrays: ModuleType) -> dict[str, Any]:
    columns = np.arange(len(names) + 2)
    return {
        name: arrays.where(
            np.isin(columns, (j + 1, columns[-1])),
            sample[f"B:{name}"][:, None],
            sample[f"A:{name}"][:, None],
        )
        for j, name in enumerate(names)
    }


def sobol_indices(outputs: np.ndarray | jax.Array, seed: int = 0) -> Indices:
    """The indices of `outputs`, laid out as `radial_design` is, with bootstrap intervals.

    The bootstrap treats the points as independent. A Sobol sequence is more even than that, so
    the intervals err on the wide side. Outputs that are on a device are summed there.
    """
    centred = outputs - outputs.mean()
    centred /= abs(centred).max()
    a, mixed, b = centred[:, :1], centred[:, 1:-1], centred[:, -1:]
    terms = [(a + b) / 2, (a**2 + b**2) / 2, b * (mixed - a), (mixed - a) ** 2 / 2]
    if isinstance(outputs, jax.Array):
        means = np.asarray(_means_on_device(jnp.hstack(terms), np.uint32(seed % 2**32)))
    else:
        means = _means(np.hstack(terms), seed)
    variance = means[:, 1:2] - means[:, :1] ** 2
    shares = means[:, 2:] / np.maximum(variance, np.finfo(float).eps)
    interval = np.quantile(shares[1:], (0.025, 0.975), axis=0)
    return Indices(*np.split(np.vstack([shares[0], interval]), 2, axis=1))


def _means(terms: np.ndarray, seed: int) -> np.ndarray:
    """The mean of each column: over all the points, and then over each bootstrap resample."""
    points, random = len(terms), np.random.default_rng(seed)
    resampled = (
        np.bincount(random.integers(points, size=points), minlength=points) @ terms / points
        for _ in range(RESAMPLES)
    )
    return np.stack([terms.mean(axis=0), *resampled])


@jax.jit
def _means_on_device(terms: jax.Array, seed: jax.Array) -> jax.Array:
    def resampled(key: jax.Array) -> jax.Array:
        return terms[jax.random.randint(key, (len(terms),), 0, len(terms))].mean(axis=0)

    keys = jax.random.split(jax.random.key(seed), RESAMPLES)
    return jnp.vstack([terms.mean(axis=0), jax.lax.map(resampled, keys)])
