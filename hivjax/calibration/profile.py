"""Profile likelihoods: the best fit at each value of one quantity, without its own prior."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.analysis.reproduction import basic_number
from hivjax.calibration.optimise import minimise, spread_at
from hivjax.calibration.problem import Data, Problem
from hivjax.calibration.region import Region
from hivjax.core.curves import at_time

THRESHOLD = 1.920729  # half the 95th percentile of chi-squared with one degree of freedom
_HIGHEST = 4.0
_FARTHEST = 5.0  # in prior standard deviations
_MOST_POINTS = 30  # on each side


@dataclass(frozen=True)
class _Held:
    """A problem with a spring that pulls one quantity to a value.

    The optimum is the constrained one for whatever value the quantity then has, so the spring
    need not be stiff.
    """

    problem: Problem

    def quantities(self, x: jax.Array, data: Data) -> jax.Array:
        """The unknowns' scores, and then log R0."""
        z = self.problem.scores(x, data)
        params, initial = self.problem.setting(self.problem.values(z, data), data)
        first = at_time(params, float(self.problem.span[0]))
        return jnp.append(z, jnp.log(basic_number(self.problem.scheme.model, initial, first)))

    def potential(self, x: jax.Array, given: Any) -> jax.Array:
        data, index, wanted, slack = given
        pull = 0.5 * ((self.quantities(x, data)[index] - wanted) / slack) ** 2
        return self.problem.potential(x, data) + pull


@partial(jax.jit, static_argnums=0)
def quantities(held: _Held, x: Any, data: Data) -> jax.Array:
    return held.quantities(x, data)


def basic_number_at(problem: Problem, x: np.ndarray, data: Data) -> float:
    return float(np.exp(quantities(_Held(problem), x, data)[-1]))


def profile(region: Region, best: np.ndarray, name: str, prior_r0: np.ndarray) -> pd.DataFrame:
    """Values of `name`, and how far the log likelihood has fallen from its best at each.

    The other unknowns keep their priors, as penalties. For R0, what is taken out is the normal
    approximation to the prior of log R0.
    """
    held, data, unknowns = (
        _Held(region.problem),
        jax.device_put(region.data),
        region.prepared.unknowns,
    )
    index = len(unknowns) if name == "R0" else [u.name for u in unknowns].index(name)
    centre, spread = (np.log(prior_r0).mean(), np.log(prior_r0).std()) if name == "R0" else (0, 1)

    def read(x: np.ndarray) -> float:
        return float(quantities(held, x, data)[index])

    slopes = [
        (read(best + 1e-4 * way) - read(best)) / 1e-4
        for way in spread_at(held.problem, best, data).T
    ]
    stride = 0.4 * min(float(np.linalg.norm(slopes)), spread)
    points: dict[float, float] = {}
    for direction in (-1, 1):
        x, wanted, lowest = best, read(best), np.inf
        for n in range(_MOST_POINTS if stride else 1):
            found = minimise(held, x, (data, index, wanted, 0.2 * stride or 1.0))
            if not np.isfinite(found.potential):
                break
            x, value = found.x, read(found.x)
            score = (value - centre) / (spread or 1.0)
            pull = 0.5 * ((value - wanted) / (0.2 * stride or 1.0)) ** 2
            points[value] = found.potential - pull - 0.5 * score**2
            lowest = min(lowest, points[value])
            if points[value] > lowest + _HIGHEST or direction * score > _FARTHEST:
                break
            wanted += direction * stride * 1.1**n
    lines = np.array(sorted(points))
    falls = np.array([points[line] for line in lines])
    if name == "R0":
        values = np.exp(lines)
    else:
        values = np.asarray(
            unknowns[index].from_line(unknowns[index].centre + unknowns[index].spread * lines)
        )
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
