"""Several regions as one posterior: natural history is shared, and transmission partly pooled.

A pooled unknown's score in each region is normal about a common mean, with a fitted spread. The
spread has a floor, which keeps the sampler out of the funnel that it would otherwise make.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibration.problem import Data, Problem
from hivjax.calibration.region import Region

MOST_REGIONS = 30
# With these, a region's prior before any data is about as wide as without pooling.
MEAN_SPREAD = 0.7
LEAST_SPREAD, TYPICAL_EXCESS, EXCESS_SPREAD = 0.3, 0.35, 0.6


@dataclass(frozen=True)
class Pool:
    """Coordinates: the shared unknowns, the pooled ones' means and spreads, then each region's."""

    problems: tuple[Problem, ...]  # one a region
    groups: tuple[tuple[int, ...], ...]  # regions of one shape, which share compiled code

    @classmethod
    def of(cls, regions: Sequence[Region]) -> tuple["Pool", list[Data]]:
        """The pool, and its data: those of each group's regions, stacked."""
        groups: dict[Any, list[int]] = {}
        for n, region in enumerate(regions):
            shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(region.data))
            groups.setdefault((region.problem, shapes), []).append(n)
        data = [
            jax.tree.map(lambda *arrays: np.stack(arrays), *(regions[n].data for n in group))
            for group in groups.values()
        ]
        return cls(tuple(r.problem for r in regions), tuple(map(tuple, groups.values()))), data

    def names(self, pooling: str) -> list[str]:
        return [u.name for u in self.problems[0].unknowns if u.pooling == pooling]

    @cached_property
    def places(self) -> list[np.ndarray]:
        """For each region, where its coordinates are."""
        shared = self.names("shared")
        own = iter(range(len(shared) + 2 * len(self.names("pooled")), 10**9))
        return [
            np.array([shared.index(u.name) if u.name in shared else next(own) for u in p.unknowns])
            for p in self.problems
        ]

    def common(self, x: Any) -> tuple[Any, Any, Any]:
        """The pooled unknowns' mean scores and spreads, and the scores of all that is common."""
        first, count = len(self.names("shared")), len(self.names("pooled"))
        means, spreads = x[..., first : first + count], x[..., first + count : first + 2 * count]
        excess = TYPICAL_EXCESS * jnp.exp(EXCESS_SPREAD * spreads)
        return MEAN_SPREAD * means, LEAST_SPREAD + excess, x[..., : first + 2 * count]

    def joined(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """A start made of each region's own coordinates, averaged where they are shared."""
        size = max(places.max() for places in self.places) + 1
        total, count = np.zeros(size), np.zeros(size)
        for places, x in zip(self.places, coordinates, strict=True):
            total[places] += x
            count[places] += 1
        return total / np.maximum(count, 1)

    def potential(self, x: jax.Array, data: Sequence[Data]) -> jax.Array:
        means, spreads, common = self.common(x)
        total = 0.5 * jnp.sum(common**2)
        for group, stacked in zip(self.groups, data, strict=True):
            problem = self.problems[group[0]]
            kinds = np.array([u.pooling for u in problem.unknowns])

            def one(given: Any, problem: Problem = problem, kinds: Any = kinds) -> jax.Array:
                z = problem.scores(*given)
                apart = (z[kinds == "pooled"] - means) / spreads
                prior = 0.5 * (jnp.sum(z[kinds == "own"] ** 2) + jnp.sum(apart**2))
                return prior + jnp.sum(jnp.log(spreads)) + problem.surprise(z, given[1])

            places = np.stack([self.places[n] for n in group])
            total += jnp.sum(jax.lax.map(one, (x[places], stacked)))
        return total
