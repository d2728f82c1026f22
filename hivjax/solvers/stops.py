"""Where a member that takes its own steps must end them: at reports, and at its curves' breaks."""

import jax
import jax.numpy as jnp

from hivjax.core.curves import Curve, at_time
from hivjax.core.dynamics import Params


def next_stop(params: Params, t: jax.Array, report: jax.Array) -> jax.Array:
    for curve in params.values():
        for times in curve.breaks() if isinstance(curve, Curve) else ():
            report = jnp.minimum(report, jnp.min(jnp.where(times > t, times, jnp.inf)))
    return report


def step_end(t: jax.Array, longest: jax.Array, stop: jax.Array) -> jax.Array:
    """The end of the first of some equal steps to `stop`."""
    steps = jnp.ceil((stop - t) / longest)
    return jnp.where(steps <= 1, stop, t + (stop - t) / steps)


def within_step(params: Params, t: jax.Array, start: jax.Array, end: jax.Array) -> Params:
    """The parameters at `t`, on this step's side of a jump at either of its ends."""
    margin = jnp.finfo(start.dtype).eps * (abs(start) + abs(end))
    return at_time(params, jnp.clip(t, start + margin, end - margin))
