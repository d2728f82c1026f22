"""The adaptive solve that everything shares: one member, or a block of members in lockstep."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from hivjax.core import dynamics
from hivjax.core.curves import at_time, break_times
from hivjax.core.dynamics import COUNTERS, Params, State
from hivjax.core.model import Model
from hivjax.engine.tsit5 import UnrolledTsit5

MAX_STEPS = 20_000
FIRST_STEP = 0.01  # years
# The default atol is rtol times this share of the starting population.
NEGLIGIBLE_SHARE = 1e-6


class Status(IntEnum):
    OK = 0
    OUT_OF_STEPS = 1
    NOT_FINITE = 2
    NEGATIVE = 3


REASONS = {
    Status.OK: "",
    Status.OUT_OF_STEPS: "ran out of steps: a rate is extremely fast, or the solution blows up",
    Status.NOT_FINITE: "the flows or an output are not finite numbers",
    Status.NEGATIVE: "a compartment went negative: tighten the tolerances, or check its outflows",
}


def integrate(
    model: Model,
    outputs: Sequence[str],
    times: jax.Array,
    params: Params,
    initial: State,
    rtol: Any,
    atol: Any,
    *,
    max_steps: int = MAX_STEPS,
    adjoint: diffrax.AbstractAdjoint | None = None,
    block: tuple[int, Any, Any] | None = None,
) -> tuple[dict[str, jax.Array], jax.Array]:
    """The outputs at `times`, with time first, and each member's `Status`.

    `block` is (members, axes of `params`, axes of `initial`), each axis -1 or None. Members of a
    block share their steps, which lets XLA vectorise across them; the max norm holds each one to
    the tolerance. Their axis comes last in the results too.
    """
    members = () if block is None else (block[0],)
    counters = [name for name in COUNTERS if name in outputs]
    shapes = model.shapes | dict.fromkeys(counters, ())

    def each(function: Callable[..., Any], *axes: Any) -> Callable[..., Any]:
        return function if block is None else jax.vmap(function, axes, -1, axis_size=block[0])

    params_axes, initial_axes = (None, None) if block is None else block[1:]

    def across_members(function: Callable[[Model, State, Params], Any]) -> Callable[..., Any]:
        def apply(t: Any, y: jax.Array, params: Params) -> Any:
            one = each(lambda y, p: function(model, y, at_time(p, t)), -1, params_axes)
            return one(dynamics.unpack(y, shapes), params)

        return apply

    rates, report = across_members(dynamics.rates_of_change), across_members(dynamics.outputs_at)

    def slope(t: Any, y: jax.Array, params: Params) -> jax.Array:
        return dynamics.pack(rates(t, y, params), members)

    def save(t: Any, y: jax.Array, params: Params) -> tuple[dict[str, jax.Array], jax.Array]:
        everything = report(t, y, params)
        return {name: everything[name] for name in outputs}, jnp.min(y, axis=0)

    start = each(lambda y: y | dict.fromkeys(counters, jnp.zeros(())), initial_axes)(initial)
    y0 = dynamics.pack(start, members)
    population = jax.lax.stop_gradient(jnp.sum(y0, axis=0))
    if atol is None:
        atol = rtol * NEGLIGIBLE_SHARE * jnp.where(population > 0, population, 1.0)
    controller: Any = diffrax.PIDController(rtol, atol, norm=lambda e: jnp.max(jnp.abs(e)))
    if (breaks := break_times(params)) is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=breaks)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        UnrolledTsit5(),
        times[0],
        times[-1],
        FIRST_STEP,
        y0,
        params,
        saveat=diffrax.SaveAt(ts=times, fn=save),
        stepsize_controller=controller,
        adjoint=adjoint or diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    saved, lowest = solution.ys

    def finite(values: jax.Array) -> jax.Array:
        return jnp.isfinite(values).reshape(-1, *members).all(axis=0)

    all_finite = jnp.stack([finite(values) for values in saved.values()]).all(axis=0)
    status = jnp.select(
        [
            ~finite(slope(times[0], y0, params)),
            solution.result != diffrax.RESULTS.successful,
            ~all_finite,
            jnp.min(lowest, axis=0) < -100 * atol - rtol * population,
        ],
        [Status.NOT_FINITE, Status.OUT_OF_STEPS, Status.NOT_FINITE, Status.NEGATIVE],
        Status.OK,
    )
    return saved, status
