"""Step-size control that keeps gradients accurate, by solving a perturbation with the state.

Gradients are taken through the solver's steps. Near an equilibrium, the state alone allows steps so
long that its derivatives are unstable. The perturbation, or probe, follows the linearised
equations, as those derivatives do, so the step-size controller sees their error too.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hivjax.arrays import (
    FloatScalarLike,
    PackedState,
)
from hivjax.core.dynamics import Params

Derivative = Callable[[FloatScalarLike, PackedState, Params], PackedState]

_PROBE_SHARE = 1e-4  # of the population: well above the size at which errors count as absolute
_MAX_RATE = 1e5  # per year; an explicit solver could not follow more, as with sqrt(x) at zero


def augmented_state(y: jax.Array) -> jax.Array:
    """The state followed by a probe, which is uneven so that it excites every mode."""
    population = jax.lax.stop_gradient(jnp.sum(y))
    size = _PROBE_SHARE * jnp.where(population > 0, population, 1.0)
    return jnp.concatenate([y, size * np.sqrt(np.linspace(1, 3, len(y)), dtype=y.dtype)])


def augmented_derivative(derivative: Derivative, stiff: bool) -> Derivative:
    """The right-hand side of the state together with its probe."""

    def both(t: FloatScalarLike, joined: jax.Array, params: Params) -> jax.Array:
        y, probe = jnp.split(joined, 2)
        fixed_t, fixed_y, probe, fixed = jax.lax.stop_gradient((t, y, probe, params))
        change = jax.jvp(lambda y: derivative(fixed_t, y, fixed), (fixed_y,), (probe,))[1]
        change, size = jnp.where(jnp.isfinite(change), change, 0.0), jnp.max(jnp.abs(probe))
        if not stiff:
            change = jnp.clip(change, -_MAX_RATE * size, _MAX_RATE * size)
        overflowing = size / jnp.finfo(y.dtype).max ** 0.5
        return jnp.concatenate([derivative(t, y, params), change / (1 + overflowing)])

    return both


def with_gradient_from(
    plain: Callable[..., Any], for_gradient: Callable[..., Any]
) -> Callable[..., Any]:
    """`plain`, but with its reverse-mode derivative taken from `for_gradient`.

    Both functions return the outputs and a status.
    """
    function = eqx.filter_custom_vjp(lambda arguments: plain(*arguments))

    @function.def_fwd
    def forward(perturbed: Any, arguments: Any) -> Any:
        differentiated, fixed = eqx.partition(arguments, perturbed)
        values, vjp, status = jax.vjp(
            lambda differentiated: for_gradient(*eqx.combine(differentiated, fixed)),
            differentiated,
            has_aux=True,
        )
        return (values, status), (vjp, jax.tree.map(jnp.zeros_like, values))

    @function.def_bwd
    def backward(residuals: Any, cotangents: Any, perturbed: Any, arguments: Any) -> Any:
        vjp, zeros = residuals
        return vjp(eqx.combine(cotangents[0], zeros))[0]

    return lambda *arguments: function(arguments)
