"""diffrax's Tsit5 in two forms: one that runs fastest, and one that compiles fastest."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

_TABLEAU = diffrax.Tsit5.tableau
_FRACTIONS = np.append(0.0, _TABLEAU.c)
_WEIGHTS = np.array([np.pad(row, (0, 6 - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)])


def _combine(weights: Any, slopes: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *ks: sum(w * k for w, k in zip(weights, ks, strict=True)), *slopes)


def _advance(y: Any, step: Any, weights: Any, slopes: Sequence[Any]) -> Any:
    return jax.tree.map(lambda y, k: y + step * k, y, _combine(weights, slopes))


def _dense_weights() -> np.ndarray:
    """Each stage's weight within a step, as a polynomial, read off diffrax's own interpolant."""
    points = np.linspace(0.0, 1.0, 5)
    with jax.ensure_compile_time_eval():
        unit = diffrax.Tsit5.interpolation_cls(
            t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7)
        )
        values = np.asarray(jax.jit(jax.vmap(unit.evaluate))(points))
    return np.linalg.solve(np.vander(points[1:], 5)[:, :-1], values[1:]).T


_DENSE = _dense_weights()


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Any
    slopes: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        step = self.t1 - self.t0
        x = (t0 - self.t0) / jnp.where(step == 0, 1.0, step)
        weights = [(((a * x + b) * x + c) * x + d) * x for a, b, c, d in _DENSE]
        return _advance(self.y0, step, weights, self.slopes)


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras's 5(4) pair, for forward time, with its stages written out for XLA to fuse.

    Its state is the slope at the start of a step.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _Interpolation

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], Any, Any]:
        step = t1 - t0
        slopes = [solver_state]
        if made_jump is not False:
            slopes = [jax.lax.cond(made_jump, lambda: terms.vf(t0, y0, args), lambda: solver_state)]
        for weights, fraction in zip(_TABLEAU.a_lower, _TABLEAU.c, strict=True):
            y1 = _advance(y0, step, weights, slopes)
            slopes.append(terms.vf(t1 if fraction == 1 else t0 + fraction * step, y1, args))
        error = jax.tree.map(lambda k: step * k, _combine(_TABLEAU.b_error, slopes))
        return y1, error, {"y0": y0, "slopes": slopes}, slopes[-1], diffrax.RESULTS.successful


class LoopedTsit5(UnrolledTsit5):
    """The same steps for a state that is one array, with the model compiled once, not 8 times."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], Any, Any]:
        step = t1 - t0

        def stage(n: Any, carry: Any) -> Any:
            fraction = jnp.asarray(_FRACTIONS, step.dtype)[n]
            y = _advance(y0, step, jnp.asarray(_WEIGHTS, y0.dtype)[n], list(carry[1][:-1]))
            slope = terms.vf(jnp.where(fraction == 1, t1, t0 + fraction * step), y, args)
            return y, carry[1].at[n].set(slope)

        y1, slopes = jax.lax.fori_loop(0, 7, stage, (y0, jnp.zeros((7, *y0.shape), y0.dtype)))
        error = step * _combine(_TABLEAU.b_error, list(slopes))
        return y1, error, {"y0": y0, "slopes": list(slopes)}, None, diffrax.RESULTS.successful
