"""What the methods see of a problem, and the one compiled program through which they run it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from hivjax._xla import options
from hivjax._xla.program import program
from hivjax.batches import map_batches
from hivjax.lazy import cached_property

CPU_LANES, GPU_LANES = 16, 128  # points of one region that are evaluated side by side
COSTLY_LANES = 4  # on a CPU, for a target whose own arrays fill the vectors


class Evaluation(NamedTuple):
    """What a target knows at a point, beyond its potential energy."""

    values: Any  # of the parameters, one for each coordinate
    residuals: Any  # with their Jacobian J and W = diag(weights), the curvature is about J'W²J
    weights: Any
    predictions: Any


class Target(Protocol):
    """It is hashable, and its data are arrays."""

    def __hash__(self) -> int: ...

    @property
    def size(self) -> int:
        """The number of coordinates."""

    def evaluate(self, x: jax.Array, data: Any) -> tuple[jax.Array, Evaluation]:
        """The potential energy: minus the log density of the coordinates."""


class CostlyTarget(Target, Protocol):
    """One whose predictions take so long that the methods do without their gradient."""

    def evaluate(
        self, x: jax.Array, data: Any, predictions: jax.Array | None = None
    ) -> tuple[jax.Array, Evaluation]:
        """With `predictions`, if they are given, in place of its own."""

    def drivers(self, x: jax.Array, data: Any) -> jax.Array:
        """Cheap quantities on which the predictions depend. First come one for each coordinate."""

    def read(self, data: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Marks the predictions that the potential reads."""


class Point(NamedTuple):
    """Each array has the axes (region, point) first."""

    x: Any
    potential: Any
    gradient: Any
    found: Evaluation


@dataclass(frozen=True)
class Batch:
    """A target with the `data` of one or more regions, stacked."""

    target: Target
    data: Any

    @classmethod
    def of(cls, target: Target, each: list[Any]) -> "Batch":
        return cls(target, jax.device_put(jax.tree.map(lambda *arrays: np.stack(arrays), *each)))

    def only(self, region: int) -> "Batch":
        return Batch.of(self.target, [jax.tree.map(lambda a: np.asarray(a)[region], self.data)])

    def at(self, x: np.ndarray, *, gradient: bool = False) -> Point:
        """Without `gradient`, it is zero, and the evaluation is about twice as quick."""
        return Point(x, *self._in_parts(x, gradient, lambda results: results))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._in_parts(x, True, lambda results: results[1])

    def values_at(self, x: np.ndarray) -> np.ndarray:
        """Of the parameters, which takes no solve."""
        return np.asarray(_values(self.target, self.data, x))

    def _in_parts(self, x: np.ndarray, gradient: bool, wanted: Callable[[Any], Any]) -> Any:
        lanes, count = self._lanes, x.shape[1]

        def part(points: np.ndarray) -> Any:
            if self.is_costly and not gradient:
                return jax.tree.map(np.asarray, forward(self.target, self.data, points))
            found = wanted(self._compiled(self.data, points, np.bool_(gradient)))
            return jax.tree.map(np.asarray, found)

        return part(x) if count == lanes else map_batches(part, x, lanes, axis=1)

    @cached_property
    def is_costly(self) -> bool:
        """A GPU has the lanes to take any gradient."""
        return self._is_on_cpu and getattr(self.target, "is_costly", False)

    @cached_property
    def _is_on_cpu(self) -> bool:
        (device,) = jax.tree.leaves(self.data)[0].devices()
        return bool(device.platform == "cpu")

    @cached_property
    def _lanes(self) -> int:
        on_cpu = COSTLY_LANES if self.is_costly else getattr(self.target, "lanes", CPU_LANES)
        return on_cpu if self._is_on_cpu else GPU_LANES

    @cached_property
    def _compiled(self) -> jax.stages.Compiled:
        x = np.zeros((len(jax.tree.leaves(self.data)[0]), self._lanes, self.target.size))
        return in_lockstep.compiled(self.target, self.data, x, np.True_)


@partial(program, cpu_options=options.SMALL_DENSITY)
def in_lockstep(
    target: Target, data: Any, x: jax.Array, differentiate: jax.Array
) -> tuple[jax.Array, jax.Array, Evaluation]:
    """The potential energy and its gradient, at every point of every region.

    Compiling the model takes longer than a fit, so screening, least squares and sampling share it.
    """
    potential, pull_back, found = jax.vjp(partial(_evaluated, target, data), x, has_aux=True)
    ones = jnp.ones_like(potential)
    return potential, jax.lax.cond(differentiate, lambda: pull_back(ones)[0], lambda: 0 * x), found


@partial(program, cpu_options=options.LARGE_DENSITY)
def forward(target: Target, data: Any, x: jax.Array) -> tuple[jax.Array, jax.Array, Evaluation]:
    """As `in_lockstep` without a gradient, which would take most of the time to compile."""
    potential, found = _evaluated(target, data, x)
    return potential, 0 * x, found


@partial(program, cpu_options=options.SMALL_DENSITY)
def _values(target: Target, data: Any, x: jax.Array) -> jax.Array:
    if of_point := getattr(target, "values", None):  # it is far quicker to trace than the model
        return jax.vmap(jax.vmap(of_point, (0, None)))(x, data)
    return _evaluated(target, data, x)[1].values


def _evaluated(target: Target, data: Any, x: jax.Array) -> tuple[jax.Array, Evaluation]:
    of_region = jax.vmap(target.evaluate, (0, None))
    if len(x) > 1:
        return jax.vmap(of_region)(x, data)
    alone = of_region(x[0], jax.tree.map(lambda array: array[0], data))
    return jax.tree.map(lambda array: array[None], alone)
