"""Step-size control that holds every member of a block to the tolerance."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import RESULTS

from hivjax._xla.lanes import fold, larger, smaller

SAFETY, MOST_SHRINK, MOST_GROWTH = 0.9, 0.2, 10.0
_HOPELESS = 1e30


def max_norm(values: Any) -> jax.Array:
    return jnp.max(jnp.abs(values))


class WorstMember(diffrax.AbstractAdaptiveStepSizeController):
    """Controls the largest error of a state with members last.

    It does the work of diffrax's `PIDController` with a max norm, in a form that XLA vectorises.
    Its state is each member's lowest compartment so far, where that is negative.
    """

    rtol: Any
    atol: Any
    people: int | None = eqx.field(static=True, default=None)  # rows that must not be negative
    norm: Callable[[Any], jax.Array] = max_norm  # diffrax requires one of a controller

    def wrap(self, direction: Any) -> "WorstMember":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, order: Any
    ) -> tuple[Any, jax.Array]:
        return t0 + dt0, jnp.zeros(y0.shape[1:], y0.dtype)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, lowest: Any
    ) -> tuple[Any, Any, Any, bool, jax.Array, Any]:
        y0, y1, error, rtol, atol = jax.lax.stop_gradient((y0, y1, error, self.rtol, self.atol))
        share = jnp.abs(error) / (atol + rtol * larger(jnp.abs(y0), jnp.abs(y1)))
        share = smaller(share, _HOPELESS)  # NaN too
        worst = jnp.max(fold(larger, share))
        keep = worst < 1
        factor = jnp.clip(SAFETY * worst ** (-1 / order), MOST_SHRINK, MOST_GROWTH)
        lowest = jnp.where(keep, smaller(fold(smaller, y1[: self.people]), lowest), lowest)
        start = jnp.where(keep, t1, t0)
        end = start + (t1 - t0) * factor.astype(start.dtype)
        stuck = ~keep & (t1 - t0 < jnp.finfo(start.dtype).eps * (2 * jnp.abs(t0) + 1e-3))
        result = RESULTS.where(stuck, RESULTS.dt_min_reached, RESULTS.successful)
        return keep, start, end, False, lowest, result
