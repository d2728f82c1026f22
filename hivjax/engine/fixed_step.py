"""Classical Runge-Kutta with a fixed step: the fastest gradients, but no error control.

A step that is too long is silently wrong, so callers check results against the adaptive solver.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core import dynamics
from hivjax.core.curves import Curve, Table, is_known
from hivjax.core.dynamics import COUNTERS, Params, State, pack, unpack
from hivjax.core.model import Model

_STAGE_TIMES = np.array([0, 0.5, 0.5, 1])  # as shares of a step
# For each stage: its slope's weight in the next stage's state and in the step's result, and
# whether it ends the step.
_STAGE_WEIGHTS = np.array([[1 / 2, 1 / 6, 0], [1 / 2, 1 / 3, 0], [1, 1 / 3, 0], [0, 1 / 6, 1]])


def solve_yearly(
    model: Model,
    outputs: Sequence[str],
    years: np.ndarray,
    params: Params,
    initial: State,
    steps_per_year: int,
) -> dict[str, jax.Array]:
    """The outputs in each of the consecutive `years`."""
    shapes = model.shapes | {name: () for name in COUNTERS if name in outputs}
    curves = {name: p for name, p in params.items() if isinstance(p, Curve)}

    def at(y: jax.Array, row: jax.Array) -> tuple[Model, State, Params]:
        return model, unpack(y, shapes), params | {name: row[n] for n, name in enumerate(curves)}

    # One stage an iteration, not one step: the model is then compiled once, not four times.
    # Recomputing a stage for its gradient is cheaper than storing its intermediate values.
    @partial(jax.checkpoint, prevent_cse=False)
    def stage(carry: Any, given: Any) -> Any:
        (start, result, y), ((to_next, to_result, last), row) = carry, given
        slope = pack(dynamics.rates_of_change(*at(y, row)))
        result = result + to_result * slope
        start = jnp.where(last, result, start)
        return (start, result, start + to_next * slope), y

    def report(y: jax.Array, row: jax.Array) -> dict[str, jax.Array]:
        found = dynamics.outputs_at(*at(y, row))
        return {name: found[name] for name in outputs}

    shares = ((np.arange(steps_per_year)[:, None] + _STAGE_TIMES) / steps_per_year).ravel()
    rows = _tabulate(list(curves.values()), years, shares)
    step = 1 / steps_per_year
    weights = np.resize(_STAGE_WEIGHTS * [step, step, 1], (len(rows), 3))
    y0 = pack({name: initial.get(name, 0.0) for name in shapes})
    _, states = jax.lax.scan(stage, (y0, y0, y0), (weights, rows))
    return jax.vmap(report)(states[:: len(shares)], rows[:: len(shares)])


def _tabulate(curves: list[Curve], years: np.ndarray, shares: np.ndarray) -> jax.Array:
    """A column a curve, at each of `shares` through each year, and at the last year."""
    times = np.append(years[:-1, None] + shares, years[-1])

    def column(curve: Curve) -> jax.Array:
        if (
            isinstance(curve, Table)
            and is_known(curve.times)
            and np.array_equal(curve.times, years)
        ):
            ends = jnp.asarray(curve.values)  # a yearly table needs no search
            return jnp.append(ends[:-1, None] * (1 - shares) + ends[1:, None] * shares, ends[-1])
        return jax.vmap(curve)(times)

    return jnp.stack([column(c) for c in curves], -1) if curves else jnp.zeros((len(times), 0))
