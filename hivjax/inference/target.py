"""The interface between a log density and the inference methods, and its compiled programs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax._xla import options
from hivjax._xla.program import program
from hivjax.arrays import AnyArray
from hivjax.batches import map_batches
from hivjax.lazy import cached_property

CPU_LANES, GPU_LANES = 16, 128  # points of one region that are evaluated side by side
EXPENSIVE_LANES = 4  # on a CPU, for a target whose own arrays fill the vectors


class Evaluation(NamedTuple):
    """What a target returns at a point, besides its potential energy.

    With J the Jacobian of the residuals and W the diagonal matrix of the weights, J'W²J is the
    Gauss-Newton approximation of the Hessian.
    """

    values: Float[AnyArray, "... coordinate"]  # the parameters
    residuals: Float[AnyArray, "... residual"]
    weights: Float[AnyArray, "... residual"]
    predictions: Float[AnyArray, "..."]


class Target(Protocol):
    """A log density. It must be hashable, and its data must be a pytree of arrays."""

    def __hash__(self) -> int: ...

    @property
    def size(self) -> int:
        """The number of coordinates."""

    def evaluate(
        self, x: Float[Array, "... coordinate"], data: PyTree
    ) -> tuple[jax.Array, Evaluation]:
        """The potential energy: minus the log density of the coordinates."""


class ExpensiveTarget(Target, Protocol):
    """A target whose predictions are so slow that it is sampled through an emulator."""

    def evaluate(
        self, x: Float[Array, "... coordinate"], data: PyTree, predictions: jax.Array | None = None
    ) -> tuple[jax.Array, Evaluation]:
        """If `predictions` are given, they are used in place of the target's own."""

    def drivers(self, x: Float[Array, "... coordinate"], data: PyTree) -> jax.Array:
        """Cheap regressors for the emulator. The first ones correspond to the coordinates."""

    def read(self, data: PyTree, shape: tuple[int, ...]) -> np.ndarray:
        """A mask of the predictions on which the potential energy depends."""


class Point(NamedTuple):
    """A target evaluated at several points for each of several regions."""

    x: Float[AnyArray, "region point coordinate"]
    potential: Float[AnyArray, "region point"]
    gradient: Float[AnyArray, "region point coordinate"]
    evaluation: Evaluation


@dataclass(frozen=True)
class Batch:
    """A target with the `data` of one or more regions, stacked."""

    target: Target
    data: PyTree

    @classmethod
    def of(cls, target: Target, each: list[Any]) -> "Batch":
        return cls(target, jax.device_put(jax.tree.map(lambda *arrays: np.stack(arrays), *each)))

    def only(self, region: int) -> "Batch":
        return Batch.of(self.target, [jax.tree.map(lambda a: np.asarray(a)[region], self.data)])

    def at(self, x: np.ndarray, *, gradient: bool = False) -> Point:
        """Evaluate at `x`. Without `gradient`, that is zero, and the call is twice as fast."""
        return Point(x, *self._in_parts(x, gradient, lambda results: results))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._in_parts(x, True, lambda results: results[1])

    def values_at(self, x: np.ndarray) -> np.ndarray:
        """The parameters' values at `x`. This needs no solve."""
        return np.asarray(_values(self.target, self.data, x))

    def _in_parts(self, x: np.ndarray, gradient: bool, wanted: Callable[[Any], Any]) -> Any:
        lanes, count = self._lanes, x.shape[1]

        def part(points: np.ndarray) -> Any:
            if self.is_expensive and not gradient:
                return jax.tree.map(np.asarray, forward(self.target, self.data, points))
            results = wanted(self._compiled(self.data, points, np.bool_(gradient)))
            return jax.tree.map(np.asarray, results)

        return part(x) if count == lanes else map_batches(part, x, lanes, axis=1)

    @cached_property
    def is_expensive(self) -> bool:
        """Whether to avoid exact gradients. On a GPU they are always affordable."""
        return self._is_on_cpu and getattr(self.target, "is_expensive", False)

    @cached_property
    def _is_on_cpu(self) -> bool:
        (device,) = jax.tree.leaves(self.data)[0].devices()
        return bool(device.platform == "cpu")

    @cached_property
    def _lanes(self) -> int:
        on_cpu = EXPENSIVE_LANES if self.is_expensive else getattr(self.target, "lanes", CPU_LANES)
        return on_cpu if self._is_on_cpu else GPU_LANES

    @cached_property
    def _compiled(self) -> jax.stages.Compiled:
        x = np.zeros((len(jax.tree.leaves(self.data)[0]), self._lanes, self.target.size))
        return potential_and_gradient.compiled(self.target, self.data, x, np.True_)


@partial(program, cpu_options=options.SMALL_DENSITY)
def potential_and_gradient(
    target: Target, data: PyTree, x: Float[Array, "... coordinate"], differentiate: jax.Array
) -> tuple[jax.Array, jax.Array, Evaluation]:
    """The potential energy and its gradient, at every point of every region.

    Compiling takes longer than fitting, so screening, least squares and sampling share this one
    program.
    """
    potential, pull_back, evaluation = jax.vjp(partial(_evaluated, target, data), x, has_aux=True)
    ones = jnp.ones_like(potential)
    return (
        potential,
        jax.lax.cond(differentiate, lambda: pull_back(ones)[0], lambda: 0 * x),
        evaluation,
    )


@partial(program, cpu_options=options.LARGE_DENSITY)
def forward(
    target: Target, data: PyTree, x: Float[Array, "... coordinate"]
) -> tuple[jax.Array, jax.Array, Evaluation]:
    """Return the results of `potential_and_gradient`, with zeros in place of the gradient.

    The gradient takes most of the time to compile.
    """
    potential, evaluation = _evaluated(target, data, x)
    return potential, 0 * x, evaluation


@partial(program, cpu_options=options.SMALL_DENSITY)
def _values(target: Target, data: PyTree, x: Float[Array, "... coordinate"]) -> jax.Array:
    if of_point := getattr(target, "values", None):  # it is far quicker to trace than the model
        return jax.vmap(jax.vmap(of_point, (0, None)))(x, data)
    return _evaluated(target, data, x)[1].values


def _evaluated(
    target: Target, data: PyTree, x: Float[Array, "... coordinate"]
) -> tuple[jax.Array, Evaluation]:
    of_region = jax.vmap(target.evaluate, (0, None))
    if len(x) > 1:
        return jax.vmap(of_region)(x, data)
    alone = of_region(x[0], jax.tree.map(lambda array: array[0], data))
    return jax.tree.map(lambda array: array[None], alone)


def select_rows(condition: np.ndarray, if_true: np.ndarray, if_false: np.ndarray) -> np.ndarray:
    """`np.where` for a condition that has only the leading axes of the arrays."""
    trailing_axes = (1,) * (np.ndim(if_true) - condition.ndim)
    return np.where(condition.reshape(condition.shape + trailing_axes), if_true, if_false)
