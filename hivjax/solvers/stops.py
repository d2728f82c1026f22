"""Where the steps of a member must end: at report times, and at the breaks of its curves."""

import jax.numpy as jnp

from hivjax.arrays import FloatScalar
from hivjax.core.curves import Curve, at_time
from hivjax.core.dynamics import Params


def next_stop(params: Params, t: FloatScalar, report: FloatScalar) -> FloatScalar:
    """The next report time, or the first break of a curve after `t` if that comes sooner."""
    for curve in params.values():
        for times in curve.breaks() if isinstance(curve, Curve) else ():
            report = jnp.minimum(report, jnp.min(jnp.where(times > t, times, jnp.inf)))
    return report


def step_end(t: FloatScalar, longest: FloatScalar, stop: FloatScalar) -> FloatScalar:
    """The end of the next step, if equal steps of at most `longest` are to reach `stop`."""
    steps = jnp.ceil((stop - t) / longest)
    return jnp.where(steps <= 1, stop, t + (stop - t) / steps)


def within_step(params: Params, t: FloatScalar, start: FloatScalar, end: FloatScalar) -> Params:
    """The parameters at `t`. A jump at either end of the step is seen from inside the step."""
    margin = jnp.finfo(start.dtype).eps * (abs(start) + abs(end))
    return at_time(params, jnp.clip(t, start + margin, end - margin))
