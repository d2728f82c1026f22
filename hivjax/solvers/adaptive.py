"""The adaptive solve that everything shares: one member, or a block of members in lockstep."""

from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from hivjax._xla.barriers import fusion_barrier
from hivjax._xla.lanes import across_lanes
from hivjax._xla.runtime_checks import failed_checks_give_nan
from hivjax.core import dynamics
from hivjax.core.curves import at_time, break_times
from hivjax.core.dynamics import COUNTERS, Params, State
from hivjax.core.model import Model
from hivjax.solvers import probe
from hivjax.solvers.controller import WorstMember
from hivjax.solvers.rosenbrock import Rodas4
from hivjax.solvers.status import FIRST_STEP, MAX_STEPS, Status, negligible, too_negative
from hivjax.solvers.tsit5 import LoopedTsit5, UnrolledTsit5


@failed_checks_give_nan()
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
    stiff: bool = False,
    unrolled: bool = False,
    breaks: jax.Array | None = None,
    probed: bool = False,
) -> tuple[dict[str, jax.Array], jax.Array]:
    """The outputs at `times`, with time first, and each member's `Status`.

    `block` is (members, axes of `params`, axes of `initial`), each axis -1 or None. Members of a
    block share their steps, which lets XLA vectorise across them; the max norm holds each one to
    the tolerance. Their axis comes last in the results too. `stiff` picks an implicit solver, for
    one member only. `unrolled` runs faster, and takes several times as long to compile.
    `breaks` are sorted times to stop at, in place of those of the curves in `params`.
    `probed` chooses steps that suit the solution's derivatives too, for one member only.
    """
    members = () if block is None else (block[0],)
    counters = [name for name in COUNTERS if name in outputs]
    shapes = model.shapes | dict.fromkeys(counters, ())

    def each(function: Callable[..., Any], *axes: Any) -> Callable[..., Any]:
        return function if block is None else jax.vmap(function, axes, -1, axis_size=block[0])

    params_axes, initial_axes = (None, None) if block is None else block[1:]

    def across_members(function: Callable[[Model, State, Params], Any]) -> Callable[..., Any]:
        def apply(t: Any, y: jax.Array, params: Params) -> Any:
            def one(state: State, params: Params) -> Any:
                return function(model, state, at_time(params, t))

            mapped = one if block is None else across_lanes(one, block[0], (-1, params_axes))
            return mapped(dynamics.unpack(y, shapes), params)

        return apply

    rates, report = across_members(dynamics.rates_of_change), across_members(dynamics.outputs_at)

    @jax.jit  # traced once, though every stage calls it
    def slope(t: Any, y: jax.Array, params: Params) -> jax.Array:
        def packed() -> jax.Array:
            return dynamics.pack(rates(t, y, params), members)

        return packed() if block is None else fusion_barrier(packed, jnp.isnan(t))

    @jax.jit
    def save(t: Any, y: jax.Array, params: Params) -> dict[str, jax.Array]:
        everything = report(t, y, params)
        wanted = {name: everything[name] for name in outputs}
        return wanted if block is None else fusion_barrier(lambda: wanted, jnp.isnan(t))

    start = each(lambda y: y | dict.fromkeys(counters, jnp.zeros(())), initial_axes)(initial)
    y0 = dynamics.pack(start, members)
    population = jax.lax.stop_gradient(jnp.sum(y0, axis=0))
    if atol is None:
        infected = each(lambda y: dynamics.head_count(y, model.infected), initial_axes)(initial)
        atol = rtol * negligible(population, jax.lax.stop_gradient(infected))
    controller: Any = WorstMember(rtol, atol, people=len(y0))
    breaks = break_times(params) if breaks is None else breaks
    if breaks is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=breaks)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(probe.beside(slope, stiff) if probed else slope),
        Rodas4() if stiff else UnrolledTsit5() if unrolled else LoopedTsit5(),
        times[0],
        times[-1],
        FIRST_STEP,
        probe.started(y0) if probed else y0,
        params,
        saveat=diffrax.SaveAt(ts=times, fn=save, controller_state=True),
        stepsize_controller=controller,
        adjoint=adjoint or diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    saved, state = solution.ys, solution.controller_state
    lowest = state if breaks is None else state.inner_state

    def finite(values: jax.Array) -> jax.Array:
        return jnp.isfinite(values).reshape(-1, *members).all(axis=0)

    all_finite = jnp.stack([finite(values) for values in saved.values()]).all(axis=0)
    status = jnp.select(
        [
            ~finite(slope(times[0], y0, params)),
            solution.result != diffrax.RESULTS.successful,
            ~all_finite,
            too_negative(lowest, population, rtol, atol),
        ],
        [Status.NOT_FINITE, Status.OUT_OF_STEPS, Status.NOT_FINITE, Status.NEGATIVE],
        Status.OK,
    )
    return saved, status
