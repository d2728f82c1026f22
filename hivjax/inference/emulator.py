"""A regression that stands in for a costly model's predictions, so that its gradient is cheap.

The log of each prediction is linear in what drives the model, plus multiquadric terms in the
coordinates. The priors and the likelihood stay the target's own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hivjax.arrays import AnyArray
from hivjax.inference.padding import round_up
from hivjax.inference.target import Batch, Evaluation, ExpensiveTarget

_CENTRES, _COMPONENTS, _ROUND_OUTPUTS = 640, 96, 64
_REACH = 8.0  # of a multiquadric, squared, in units of the points' own squared radius
_RIDGE = 1e-10
_MAX_POINTS = 3000
_FAR = 30.0  # a point with this much more potential than is typical counts for half
_PERTURBATION = 1e-3


class Regression(NamedTuple):
    middle: Float[AnyArray, "coordinate"]
    whiten: Float[AnyArray, "coordinate coordinate"]  # gives the points unit covariance
    centres: Float[AnyArray, "centre coordinate"]
    linear: Float[AnyArray, "driver output"]
    radial: Float[AnyArray, "centre output"]
    level: Float[AnyArray, "output"]
    output_of: Int[AnyArray, "..."]  # the output that gives each prediction

    def predictions(self, x: Float[Array, "... coordinate"], drivers: jax.Array) -> jax.Array:
        terms = _multiquadrics((x - self.middle) @ self.whiten, self.centres)
        return jnp.exp(self.level + drivers @ self.linear + terms @ self.radial)[self.output_of]


def _multiquadrics(z: Any, centres: Any) -> Any:
    squares = (z**2).sum(axis=-1, keepdims=True) - 2 * z @ centres.T + (centres**2).sum(axis=-1)
    return (1 + squares / _REACH) ** 0.5


@dataclass(frozen=True)
class Emulated:
    """The emulator as a target. Its data are the expensive target's, and a `Regression`."""

    costly: ExpensiveTarget
    lanes = 8

    @property
    def size(self) -> int:
        return self.costly.size

    def evaluate(
        self, x: Float[Array, "... coordinate"], data: tuple[Any, Regression]
    ) -> tuple[jax.Array, Evaluation]:
        drivers = self.costly.drivers(x, data[0])
        potential, evaluation = self.costly.evaluate(x, data[0], data[1].predictions(x, drivers))
        return potential, evaluation._replace(predictions=drivers)


class Emulator:
    """The emulator of one region. It keeps the result of every exact solve as training data."""

    def __init__(self, exact: Batch, centre: np.ndarray) -> None:
        costly: Any = exact.target
        self.exact, self.target = exact, Emulated(costly)
        self.data = jax.tree.map(lambda array: np.asarray(array)[0], exact.data)
        self.points: list[tuple[np.ndarray, ...]] = []
        perturbed = centre + _PERTURBATION * np.eye(len(centre) + 1, len(centre), -1)
        first, *others = exact.at(perturbed[None]).evaluation.predictions[0]
        self.read = costly.read(self.data, first.shape) & (first > 0)
        self.matters = (np.array(others) != first)[:, self.read].any(axis=1)
        drivers = jax.eval_shape(costly.drivers, centre, self.data).size
        outputs = round_up(self.read.sum(), _ROUND_OUTPUTS)
        size = len(centre)
        shapes = size, (size, size), (_CENTRES, size), (drivers, outputs), (_CENTRES, outputs)
        output_of = np.maximum(np.cumsum(self.read) - 1, 0).reshape(first.shape)
        self.regression = Regression(*map(np.zeros, (*shapes, outputs)), output_of)  # type: ignore[arg-type, call-arg]
        self.batch = Batch.of(self.target, [(self.data, self.regression)])

    def solve(self, x: np.ndarray) -> np.ndarray:
        """The exact potential at each row. It is infinite where the solve failed."""
        point, drivers = self.exact.at(x[None]), self.batch.at(x[None]).evaluation.predictions[0]
        predictions, potential = point.evaluation.predictions[0][:, self.read], point.potential[0]
        is_valid = np.isfinite(potential) & (predictions > 0).all(axis=1)
        self.points.append(
            (x[is_valid], drivers[is_valid], np.log(predictions[is_valid]), potential[is_valid])
        )
        return np.where(np.isfinite(potential), potential, np.inf)

    def learn(self) -> None:
        """Refit the regression by weighted ridge regression on the exact solves so far."""
        columns = (
            np.concatenate(column)[-_MAX_POINTS:] for column in zip(*self.points, strict=True)
        )
        x, drivers, logs, potential = columns
        excess = np.maximum(potential - np.quantile(potential, 0.25), 0)
        weights = 1 / (1 + excess / _FAR) + 1e-2
        weights /= weights.sum()
        middle, whiten = _whitening(x, weights, self.matters, len(self.matters))
        whiten /= np.sqrt(max(self.matters.sum(), 1))
        kept = np.append(self.matters, np.ones(drivers.shape[1] - x.shape[1], bool))
        typical, components = _whitening(drivers, weights, kept, min(_COMPONENTS, len(x) // 6))
        z = (x - middle) @ whiten
        count = min(_CENTRES, len(x) // 2)
        centres = z[np.linspace(0, len(x) - 1, count).astype(int)]
        terms = np.hstack([(drivers - typical) @ components, _multiquadrics(z, centres)])
        means = weights @ terms
        weighted = (terms - means).T * weights
        normal = weighted @ (terms - means) + _RIDGE * np.eye(len(means))
        coefficients = np.linalg.solve(normal, weighted @ logs)
        linear, radial = components @ coefficients[:-count], coefficients[-count:]
        level = weights @ logs - means @ coefficients - typical @ linear
        fitted_arrays = middle, whiten, centres, linear, radial, level
        padded = (
            np.pad(new, [(0, full - n) for full, n in zip(old.shape, new.shape, strict=True)])
            for old, new in zip(self.regression, fitted_arrays, strict=False)
        )
        self.regression = Regression(*padded, self.regression.output_of)  # type: ignore[call-arg]
        self.batch = Batch.of(self.target, [(self.data, self.regression)])


def _whitening(
    rows: np.ndarray, weights: np.ndarray, kept: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a map to the `most` principal components of the `kept` columns."""
    mean = weights @ rows
    centred = (rows - mean) * np.sqrt(weights)[:, None]
    widths = np.linalg.norm(centred, axis=0)
    (used,) = np.nonzero(kept & (widths > 1e-9 * np.abs(mean)))
    scaled = centred[:, used] / widths[used]
    variances, directions = (
        part[..., ::-1][..., :most] for part in np.linalg.eigh(scaled.T @ scaled)
    )
    projection = np.zeros((rows.shape[1], len(variances)))
    projection[used] = directions / widths[used, None] / np.sqrt(np.abs(variances) + 1e-7)
    return mean, projection
