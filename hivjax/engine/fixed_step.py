"""Classical Runge-Kutta with a fixed step: the fastest gradients, but no error control.

A step that is too long is silently wrong, so callers check results against the adaptive solver.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core import dynamics
from hivjax.core.curves import Curve, at_time
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model


def solve_yearly(
    model: Model,
    outputs: Sequence[str],
    years: np.ndarray,
    params: Params,
    initial: State,
    steps_per_year: int,
) -> dict[str, jax.Array]:
    """The outputs in each of the consecutive `years`."""
    step = 1 / steps_per_year
    half_steps = years[0] + step / 2 * np.arange(2 * steps_per_year * (len(years) - 1) + 1)
    curves = {name: p for name, p in params.items() if isinstance(p, Curve)}
    # Curves are tabulated beforehand, so that the loop does no searching.
    table = jnp.stack([jax.vmap(curve)(half_steps) for curve in curves.values()], axis=-1)

    def slope(y: jax.Array, row: jax.Array) -> jax.Array:
        now = params | dict(zip(curves, row, strict=True))
        return dynamics.pack(dynamics.rates_of_change(model, dynamics.unpack(y, model.shapes), now))

    def advance(y: jax.Array, rows: Any) -> tuple[jax.Array, jax.Array]:
        start, middle, end = rows
        k1 = slope(y, start)
        k2 = slope(y + step / 2 * k1, middle)
        k3 = slope(y + step / 2 * k2, middle)
        k4 = slope(y + step * k3, end)
        y = y + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return y, y

    def report(t: Any, y: jax.Array) -> dict[str, jax.Array]:
        found = dynamics.outputs_at(model, dynamics.unpack(y, model.shapes), at_time(params, t))
        return {name: found[name] for name in outputs}

    y0 = dynamics.pack(initial)
    _, path = jax.lax.scan(advance, y0, (table[:-1:2], table[1::2], table[2::2]))
    yearly = jnp.concatenate([y0[None], path[steps_per_year - 1 :: steps_per_year]])
    return jax.vmap(report)(years.astype(float), yearly)
