"""Several regions as one posterior: natural history is shared, and transmission partly pooled.

A pooled parameter's score in each region is normal about a common mean, with a fitted spread. The
spread has a floor, which keeps the sampler out of the funnel that it would otherwise make.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibration import search
from hivjax.calibration.density import Data, Density
from hivjax.calibration.observations.sites import Residuals, flattened, information
from hivjax.calibration.posterior import Posterior, potential_energy
from hivjax.calibration.priors import Prior, Scales
from hivjax.calibration.region import Region
from hivjax.inference import sampling
from hivjax.inference.least_squares import minimise
from hivjax.inference.sampling import Draws
from hivjax.inference.target import Batch, Evaluation
from hivjax.lazy import IMPORT_LOCK, cached_property
from hivjax.progress import Progress

MAX_REGIONS = 30
# With these, a region's prior before any data is about as wide as without pooling.
MEAN_SCALE = 0.7
LEAST_SPREAD, TYPICAL_EXCESS, EXCESS_SCALE = 0.3, 0.35, 0.6


@dataclass(frozen=True)
class Pool:
    """Coordinates: the shared parameters, the pooled ones' means and spreads, and each region's."""

    densities: tuple[Density, ...]  # one for each region
    groups: tuple[tuple[int, ...], ...]  # regions of one shape, which run in lockstep

    def names(self, pooling: str) -> list[str]:
        """Return the names of the parameters that have this kind of pooling.

        A prior that is given as a distribution is never "pooled", or shrunk towards a common mean.
        """
        priors = self.densities[0].priors
        return [
            p.name for p in priors if p.pooling == pooling and not (p.given and pooling == "pooled")
        ]

    @cached_property
    def places(self) -> list[np.ndarray]:
        """For each region, the indices of its parameters among the joint coordinates."""
        shared = self.names("shared")
        unused_indices = iter(range(len(shared) + 2 * len(self.names("pooled")), 10**9))
        return [
            np.array(
                [
                    shared.index(p.name) if p.name in shared else next(unused_indices)
                    for p in d.priors
                ]
            )
            for d in self.densities
        ]

    @property
    def size(self) -> int:
        return max(places.max() for places in self.places) + 1

    def common(self, x: Any) -> tuple[Any, Any]:
        """Return the mean z-score of each pooled parameter, and its spread between regions."""
        first, count = len(self.names("shared")), len(self.names("pooled"))
        means, spreads = x[..., first : first + count], x[..., first + count : first + 2 * count]
        return MEAN_SCALE * means, LEAST_SPREAD + TYPICAL_EXCESS * np.e ** (EXCESS_SCALE * spreads)

    def joined(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """A start made of each region's own coordinates, averaged where they are shared."""
        total, count = np.zeros((2, self.size))
        for places, x in zip(self.places, coordinates, strict=True):
            total[places] += x
            count[places] += 1
        return total / np.maximum(count, 1)

    def evaluate(self, x: jax.Array, data: Sequence[Data]) -> tuple[jax.Array, Evaluation]:
        """A plate of each region's numpyro model, under the priors that they have in common."""
        with IMPORT_LOCK:
            from hivjax.calibration.numpyro_import import numpyro

        shared = [prior for prior in self.densities[0].priors if prior.pooling == "shared"]
        at = np.array([self.densities[0].priors.index(prior) for prior in shared], int)
        scales = Scales(*(part[0, at] for part in data[0].scales))
        common = x[: len(shared) + 2 * len(self.names("pooled"))]

        def of_shared() -> None:
            for prior, loc, scale in zip(shared, *scales, strict=True):
                numpyro.sample(prior.name, prior.distribution(loc, scale))

        once = potential_energy(of_shared, shared, scales, x[: len(shared)])[0] if shared else 0.0
        # Each region's own potential counts the shared priors again.
        total = (1 - len(self.densities)) * once + 0.5 * jnp.sum(common[len(shared) :] ** 2)
        values, residuals = x, [(common, 1.0)]
        for group, stacked in zip(self.groups, data, strict=True):
            places = np.stack([self.places[n] for n in group])
            evaluate_region = partial(self._one, self.densities[group[0]], x)
            potentials, region_values, region_residuals = jax.lax.map(
                lambda a, evaluate_region=evaluate_region: evaluate_region(*a), (x[places], stacked)
            )
            total, values = total + potentials.sum(), values.at[places].set(region_values)
            residuals += region_residuals
        return total, Evaluation(values, *flattened(residuals), jnp.zeros(0))

    def _one(
        self, density: Density, x: jax.Array, region_x: jax.Array, data: Data
    ) -> tuple[jax.Array, jax.Array, Residuals]:
        potential, evaluation = Posterior(density).evaluate(region_x, data)
        (pooled,) = np.nonzero([prior.name in self.names("pooled") for prior in density.priors])
        (shared,) = np.nonzero([prior.pooling == "shared" for prior in density.priors])
        (means, spreads), z_scores = self.common(x), evaluation.residuals[pooled]
        # The common distribution takes the place of each pooled score's standard normal one.
        potential += jnp.sum(
            0.5 * (((z_scores - means) / spreads) ** 2 - z_scores**2) + jnp.log(spreads)
        )
        weights = evaluation.weights.at[np.append(pooled, shared)].set(0.0)
        residuals = [(evaluation.residuals, weights), *information(z_scores - means, spreads)]
        return potential, evaluation.values, residuals


def pooled_draws(
    regions: Sequence[Region], report: Progress
) -> tuple[list[tuple[Region, Draws]], list[tuple[Prior, np.ndarray, np.ndarray]]]:
    """Each region's part of the draws, and each pooled prior with draws of its mean and spread."""
    report("", 0.0, "searching for the best fit")
    alone = [search.or_raise(*search.find_optima([region])) for region in regions]
    regions, study = [region for region, _ in alone], regions[0].study
    groups = tuple(map(tuple, search.group_by_shape(dict(enumerate(regions)))))
    pool = Pool(tuple(region.density for region in regions), groups)
    stacked = [search.batch_of([regions[n] for n in group]).data for group in groups]
    batch, random = Batch.of(pool, [stacked]), [regions[0].random("draws")]
    ((best,),) = minimise(batch, pool.joined([optima[0].x for _, optima in alone])[None, None])
    parts = list(zip(regions, pool.places, strict=True))

    def judged(_: int, values: np.ndarray) -> list[np.ndarray]:
        return [search.basic_numbers(region, values[..., at]) for region, at in parts]

    def part(at: np.ndarray) -> Draws:
        optimum = best._replace(x=best.x[at], values=best.values[at])
        return replace(draws, x=draws.x[..., at], values=draws.values[..., at], optimum=optimum)

    if study.method == "nuts":
        (draws,) = sampling.sample(batch, [[best]], study.sampler, random, judged, report)
    else:
        (draws,) = sampling.approximate(batch, [best], random)
    by_region = [(region, part(at)) for region, at in parts]
    means, spreads = pool.common(draws.x.reshape(-1, len(best.x)))
    priors = [prior for prior in regions[0].prepared.priors if prior.name in pool.names("pooled")]
    return by_region, [(p, means[:, n], spreads[:, n]) for n, p in enumerate(priors) if p.scale]
