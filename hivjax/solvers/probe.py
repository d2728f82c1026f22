"""A small disturbance that is solved beside the state, so that the steps suit derivatives too.

A derivative is taken through the solver's steps. Where the state, or a part of it, is at rest, the
state alone allows steps so long that its derivatives blow up. The probe obeys their equations.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.dynamics import Params

Slope = Callable[[Any, jax.Array, Params], jax.Array]

_SHARE = 1e-4  # of the population: well above the size at which errors count as absolute
_FASTEST = 1e5  # per year: no explicit step could follow more, as at the root of an empty class


def started(y: jax.Array) -> jax.Array:
    """`y`, then a probe that is uneven so as to disturb every mode."""
    population = jax.lax.stop_gradient(jnp.sum(y))
    size = _SHARE * jnp.where(population > 0, population, 1.0)
    return jnp.concatenate([y, size * np.sqrt(np.linspace(1, 3, len(y)), dtype=y.dtype)])


def beside(slope: Slope, stiff: bool) -> Slope:
    """The slope of a state and its probe."""

    def both(t: jax.Array, joined: jax.Array, params: Params) -> jax.Array:
        y, probe = jnp.split(joined, 2)
        fixed_t, fixed_y, probe, fixed = jax.lax.stop_gradient((t, y, probe, params))
        change = jax.jvp(lambda y: slope(fixed_t, y, fixed), (fixed_y,), (probe,))[1]
        change, size = jnp.where(jnp.isfinite(change), change, 0.0), jnp.max(jnp.abs(probe))
        if not stiff:
            change = jnp.clip(change, -_FASTEST * size, _FASTEST * size)
        overflowing = size / jnp.finfo(y.dtype).max ** 0.5
        return jnp.concatenate([slope(t, y, params), change / (1 + overflowing)])

    return both


def when_differentiated(plain: Callable[..., Any], other: Callable[..., Any]) -> Callable[..., Any]:
    """`plain`, which `jax.grad` replaces by `other`. Both give (values, status)."""
    function = eqx.filter_custom_vjp(lambda arguments: plain(*arguments))

    @function.def_fwd
    def forward(perturbed: Any, arguments: Any) -> Any:
        moved, fixed = eqx.partition(arguments, perturbed)
        values, pull, status = jax.vjp(
            lambda moved: other(*eqx.combine(moved, fixed)), moved, has_aux=True
        )
        return (values, status), (pull, jax.tree.map(jnp.zeros_like, values))

    @function.def_bwd
    def backward(kept: Any, cotangents: Any, perturbed: Any, arguments: Any) -> Any:
        pull, zeros = kept
        return pull(eqx.combine(cotangents[0], zeros))[0]

    return lambda *arguments: function(arguments)
