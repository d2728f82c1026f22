"""diffrax's Tsit5 in two forms: one that runs fastest, and one that compiles fastest."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from hivjax.arrays import (
    FloatScalarLike,
)

_TABLEAU = diffrax.Tsit5.tableau
_NODES = np.append(0.0, _TABLEAU.c)
_WEIGHTS = np.array([np.pad(row, (0, 6 - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)])


def _combine(weights: Iterable[FloatScalarLike], slopes: Sequence[PyTree[Array]]) -> PyTree[Array]:
    return jax.tree.map(lambda *ks: sum(w * k for w, k in zip(weights, ks, strict=True)), *slopes)


def _advance(
    y: PyTree[Array],
    step: FloatScalarLike,
    weights: Iterable[FloatScalarLike],
    slopes: Sequence[PyTree[Array]],
) -> PyTree[Array]:
    return jax.tree.map(lambda y, k: y + step * k, y, _combine(weights, slopes))


def _dense_weights() -> np.ndarray:
    """The polynomial coefficients of each stage's weight in diffrax's Tsit5 interpolant."""
    points = np.linspace(0.0, 1.0, 5)
    with jax.ensure_compile_time_eval():
        unit = diffrax.Tsit5.interpolation_cls(
            t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7)
        )
        values = np.asarray(jax.jit(jax.vmap(unit.evaluate))(points))
    return np.linalg.solve(np.vander(points[1:], 5)[:, :-1], values[1:]).T


_DENSE = _dense_weights()


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: FloatScalarLike  # type: ignore[misc]
    t1: FloatScalarLike  # type: ignore[misc]
    y0: PyTree[Array]
    slopes: Sequence[PyTree[Array]]

    def evaluate(
        self, t0: FloatScalarLike, t1: FloatScalarLike | None = None, left: bool = True
    ) -> PyTree[Array]:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        step = self.t1 - self.t0
        x = (t0 - self.t0) / jnp.where(step == 0, 1.0, step)
        weights = [(((a * x + b) * x + c) * x + d) * x for a, b, c, d in _DENSE]
        return _advance(self.y0, step, weights, self.slopes)


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras's 5(4) method, for forward time, with its stages written out for XLA to fuse.

    The solver state is the derivative at the start of a step, which is the last stage of the step
    before.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _Interpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def func(
        self, terms: diffrax.AbstractTerm, t0: FloatScalarLike, y0: PyTree[Array], args: PyTree
    ) -> PyTree[Array]:
        return terms.vf(t0, y0, args)

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: FloatScalarLike,
        t1: FloatScalarLike,
        y0: PyTree[Array],
        args: PyTree,
    ) -> PyTree[Array]:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: FloatScalarLike,
        t1: FloatScalarLike,
        y0: PyTree[Array],
        args: PyTree,
        solver_state: PyTree[Array],
        made_jump: Bool[ArrayLike, ""],
    ) -> tuple[Any, Any, dict[str, Any], Any, Any]:
        step = t1 - t0
        slopes = [solver_state]
        if made_jump is not False:
            slopes = [jax.lax.cond(made_jump, lambda: terms.vf(t0, y0, args), lambda: solver_state)]
        for weights, node in zip(_TABLEAU.a_lower, _TABLEAU.c, strict=True):
            y1 = _advance(y0, step, weights, slopes)
            slopes.append(terms.vf(t1 if node == 1 else t0 + node * step, y1, args))
        error = jax.tree.map(lambda k: step * k, _combine(_TABLEAU.b_error, slopes))
        return y1, error, {"y0": y0, "slopes": slopes}, slopes[-1], diffrax.RESULTS.successful


class LoopedTsit5(UnrolledTsit5):
    """The same method as a loop over stages, so that the model is compiled only once.

    The state must be a single array.
    """

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: FloatScalarLike,
        t1: FloatScalarLike,
        y0: PyTree[Array],
        args: PyTree,
    ) -> PyTree[Array]:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: FloatScalarLike,
        t1: FloatScalarLike,
        y0: PyTree[Array],
        args: PyTree,
        solver_state: PyTree[Array],
        made_jump: Bool[ArrayLike, ""],
    ) -> tuple[Any, Any, dict[str, Any], Any, Any]:
        step = t1 - t0

        def stage(n: Any, carry: PyTree[Array]) -> PyTree[Array]:
            node = jnp.asarray(_NODES, jnp.result_type(step))[n]
            y = _advance(y0, step, jnp.asarray(_WEIGHTS, y0.dtype)[n], list(carry[1][:-1]))
            slope = terms.vf(jnp.where(node == 1, t1, t0 + node * step), y, args)
            return y, carry[1].at[n].set(slope)

        y1, slopes = jax.lax.fori_loop(0, 7, stage, (y0, jnp.zeros((7, *y0.shape), y0.dtype)))
        error = step * _combine(_TABLEAU.b_error, list(slopes))
        return y1, error, {"y0": y0, "slopes": list(slopes)}, None, diffrax.RESULTS.successful
