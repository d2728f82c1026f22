"""Profile likelihoods: the best fit at each value of one quantity, without its own prior."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.calibration.observations.sites import flattened
from hivjax.calibration.posterior import Posterior, prior_potential
from hivjax.calibration.region import Region
from hivjax.inference.least_squares import Optimum, minimise
from hivjax.inference.target import Batch, Evaluation

THRESHOLD = 1.920729  # half the 95th percentile of chi-squared with one degree of freedom
_HIGHEST = 4.0
_FARTHEST = 5.0  # in prior standard deviations
_MAX_POINTS = 30  # on each side


@dataclass(frozen=True)
class _Penalised:
    """A posterior with a quadratic penalty that pulls a z-score, or log R0, towards a target.

    Its optimum is the constrained optimum for whatever value the quantity then has, so the penalty
    need not be strong.
    """

    posterior: Posterior

    @property
    def size(self) -> int:
        return self.posterior.size

    def evaluate(self, x: jax.Array, given: Any) -> tuple[jax.Array, Evaluation]:
        data, index, target, tolerance = given
        (potential, evaluation), density = self.posterior.evaluate(x, data), self.posterior.density
        values = dict(zip((prior.name for prior in density.priors), evaluation.values, strict=True))
        basic = density.basic_number(values, data.inputs)
        quantity = jnp.append(evaluation.residuals[: self.size], jnp.log(basic))[index]
        residuals = flattened(
            [(evaluation.residuals, evaluation.weights), (quantity, 1 / tolerance)]
        )
        penalty = 0.5 * ((quantity - target) / tolerance) ** 2
        return potential + penalty, Evaluation(evaluation.values, *residuals, quantity)


def profile(region: Region, best: Optimum, name: str, prior_r0: np.ndarray) -> pd.DataFrame:
    """Values of `name`, and how far the log likelihood has fallen from its best at each.

    The other parameters keep their priors, as penalties. For R0, what is taken out is the normal
    approximation to the prior of log R0.
    """
    penalised, priors = _Penalised(Posterior(region.density)), region.prepared.priors
    index = len(priors) if name == "R0" else [prior.name for prior in priors].index(name)
    centre, scale = (np.log(prior_r0).mean(), np.log(prior_r0).std()) if name == "R0" else (0, 1)

    def penalised_towards(target: float, tolerance: float) -> Batch:
        return Batch.of(penalised, [(region.data, index, float(target), float(tolerance))])

    def read(x: np.ndarray) -> np.ndarray:
        return penalised_towards(0.0, 1.0).at(x[None]).evaluation.predictions[0]

    first, *perturbed = read(np.vstack([best.x, best.x + 1e-4 * best.axes()]))
    stride = 0.4 * min(float(np.linalg.norm(perturbed - first)) / 1e-4, scale)
    tolerance, points = 0.2 * stride or 1.0, {}
    for direction in (-1, 1):
        x, target, lowest = best.x, first, np.inf
        for n in range(_MAX_POINTS if stride else 1):
            ((refit,),) = minimise(penalised_towards(target, tolerance), x[None, None])
            if not np.isfinite(refit.potential):
                break
            x, value = refit.x, float(read(refit.x[None])[0])
            z_score = (value - centre) / (scale or 1.0)
            prior_term = 0.5 * z_score**2 if name == "R0" else prior_potential(priors[index], value)
            points[value] = refit.potential - 0.5 * ((value - target) / tolerance) ** 2 - prior_term
            lowest = min(lowest, points[value])
            if points[value] > lowest + _HIGHEST or direction * z_score > _FARTHEST:
                break
            target += direction * stride * 1.1**n
    z_scores = np.array(sorted(points))
    falls = np.array([points[z_score] for z_score in z_scores])
    values = np.exp(z_scores) if name == "R0" else priors[index].at(z_scores)
    return pd.DataFrame({"quantity": name, "value": values, "fall": falls - falls.min()})


def interval(one: pd.DataFrame) -> tuple[float, float, float]:
    """The best value, and the 95% limits. A limit that the profile never reaches is NaN."""
    values, roots = one.value.to_numpy(), np.sqrt(one.fall.to_numpy())
    (inside,) = np.nonzero(one.fall.to_numpy() <= THRESHOLD)

    def crossing(near: int, far: int) -> float:
        if not 0 <= far < len(values):
            return np.nan
        return float(np.interp(np.sqrt(THRESHOLD), roots[[near, far]], values[[near, far]]))

    lower, upper = crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)
    return float(values[roots.argmin()]), lower, upper
