"""Penalised weighted least squares: the posterior's mode by optax's L-BFGS, and its curvature."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hivjax.calibration.problem import Target

MOST_ITERATIONS = 600
GRADIENT_TOLERANCE = 1e-3
_DIFFERENCE = 1e-5
# No direction counts as flatter than this, in units where the prior's curvature is 1.
_FLATTEST = 0.25


class Optimum(NamedTuple):
    x: np.ndarray
    potential: float
    converged: bool


@partial(jax.jit, static_argnums=0)
def evaluate(target: Target, x: Any, data: Any) -> tuple[jax.Array, jax.Array]:
    """The potential and its gradient."""
    return jax.value_and_grad(target.potential)(x, data)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def potential_of(target: Target, x: Any, data: Any) -> jax.Array:
    """The potential, differentiable in `x` by `evaluate`, so that the model is traced only once."""
    return evaluate(target, x, data)[0]


@potential_of.defjvp
def _potential_slope(target: Target, point: Any, direction: Any) -> tuple[jax.Array, jax.Array]:
    value, gradient = evaluate(target, *point)
    return value, jnp.sum(gradient * direction[0])


def minimise(target: Target, start: np.ndarray, data: Any) -> Optimum:
    x, (value, gradient) = start, evaluate(target, start, data)
    # A fresh start clears a bad curvature memory, which otherwise stalls the line search.
    for _ in range(3):
        if not np.isfinite(value) or np.abs(gradient).max() < GRADIENT_TOLERANCE:
            break
        found = _lbfgs(target, x, value, gradient, data)
        if not found[1] < value:
            break
        x, value, gradient = found
    converged = bool(np.isfinite(value) and np.abs(gradient).max() < 100 * GRADIENT_TOLERANCE)
    return Optimum(np.asarray(x), float(value) if np.isfinite(value) else np.inf, converged)


@partial(jax.jit, static_argnums=0)
def _lbfgs(target: Target, x: Any, value: Any, gradient: Any, data: Any) -> tuple[Any, Any, Any]:
    solver = optax.lbfgs(memory_size=30)

    def step(carry: Any) -> Any:
        x, value, gradient, state, _ = carry
        updates, state = solver.update(
            gradient, state, x, value=value, grad=gradient,
            value_fn=lambda x: potential_of(target, x, data),
        )  # fmt: skip
        moved = x + updates, optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        better = (moved[1] < value) & jnp.isfinite(moved[2]).all()
        kept = jax.tree.map(partial(jnp.where, better), moved, (x, value, gradient))
        return *kept, state, better

    def going(carry: Any) -> Any:
        _, _, gradient, state, better = carry
        steep = jnp.abs(gradient).max() > GRADIENT_TOLERANCE
        return better & steep & (optax.tree.get(state, "count") < MOST_ITERATIONS)

    return jax.lax.while_loop(going, step, (x, value, gradient, solver.init(x), True))[:3]


def spread_at(target: Target, x: np.ndarray, data: Any) -> np.ndarray:
    """A square root of the covariance that the curvature at `x` implies."""

    def gradient(x: np.ndarray) -> np.ndarray:
        return np.asarray(evaluate(target, x, data)[1])

    steps = _DIFFERENCE * np.eye(len(x))
    hessian = np.stack([gradient(x + s) - gradient(x - s) for s in steps]) / (2 * _DIFFERENCE)
    curvatures, directions = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
