"""The adaptive diffrax solve, for one member or for a block of members that share their steps."""

from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from hivjax._xla.barriers import fusion_barrier
from hivjax._xla.lanes import vmap_members_last
from hivjax._xla.runtime_checks import failed_checks_give_nan
from hivjax.arrays import (
    FloatScalarLike,
    PackedState,
    PerMember,
    Times,
)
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
    times: Times,
    params: Params,
    initial: State,
    rtol: FloatScalarLike,
    atol: FloatScalarLike | PerMember | None,
    *,
    max_steps: int = MAX_STEPS,
    adjoint: diffrax.AbstractAdjoint | None = None,
    block: tuple[int, PyTree[int | None], PyTree[int | None]] | None = None,
    stiff: bool = False,
    unrolled: bool = False,
    breaks: Float[Array, " breaks"] | None = None,
    probed: bool = False,
) -> tuple[dict[str, Float[Array, "time ..."]], Int[Array, "*members"]]:
    """Solve the model. Returns the outputs at `times`, and each member's `Status`.

    Args:
        atol: By default, `rtol` times a negligible number of people.
        block: The number of members, and the member axis (-1 or None) of each leaf of `params`
            and of `initial`. Members of a block share their steps, so that XLA can vectorise
            across them, and each is held to the tolerance. Their axis is last in the results.
        stiff: Use the implicit solver. It takes one member only.
        unrolled: Write out the stages. That runs faster, but takes far longer to compile.
        breaks: Sorted times at which steps must end, in place of those of the curves.
        probed: Choose steps that are also accurate for derivatives. It takes one member only.
    """
    members = () if block is None else (block[0],)
    counters = [name for name in COUNTERS if name in outputs]
    shapes = model.shapes | dict.fromkeys(counters, ())

    def map_block(function: Callable[..., Any], *axes: Any) -> Callable[..., Any]:
        return function if block is None else jax.vmap(function, axes, -1, axis_size=block[0])

    params_axes, initial_axes = (None, None) if block is None else block[1:]

    def across_members(function: Callable[[Model, State, Params], Any]) -> Callable[..., Any]:
        def apply(t: FloatScalarLike, y: PackedState, params: Params) -> Any:
            def one(state: State, params: Params) -> Any:
                return function(model, state, at_time(params, t))

            mapped = one if block is None else vmap_members_last(one, block[0], (-1, params_axes))
            return mapped(dynamics.unpack(y, shapes), params)

        return apply

    rates, report = across_members(dynamics.rates_of_change), across_members(dynamics.outputs_at)

    @jax.jit  # traced once, though every stage calls it
    def derivative(t: FloatScalarLike, y: PackedState, params: Params) -> jax.Array:
        def packed() -> jax.Array:
            return dynamics.pack(rates(t, y, params), members)

        return packed() if block is None else fusion_barrier(packed, jnp.isnan(t))

    @jax.jit
    def save(t: FloatScalarLike, y: PackedState, params: Params) -> dict[str, jax.Array]:
        everything = report(t, y, params)
        wanted = {name: everything[name] for name in outputs}
        return wanted if block is None else fusion_barrier(lambda: wanted, jnp.isnan(t))

    start = map_block(lambda y: y | dict.fromkeys(counters, jnp.zeros(())), initial_axes)(initial)
    y0 = dynamics.pack(start, members)
    population = jax.lax.stop_gradient(jnp.sum(y0, axis=0))
    if atol is None:
        infected = map_block(lambda y: dynamics.head_count(y, model.infected), initial_axes)(
            initial
        )
        atol = rtol * negligible(population, jax.lax.stop_gradient(infected))
    controller: diffrax.AbstractAdaptiveStepSizeController = WorstMember(rtol, atol, people=len(y0))
    breaks = break_times(params) if breaks is None else breaks
    if breaks is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=breaks)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(probe.augmented_derivative(derivative, stiff) if probed else derivative),
        Rodas4() if stiff else UnrolledTsit5() if unrolled else LoopedTsit5(),
        times[0],
        times[-1],
        FIRST_STEP,
        probe.augmented_state(y0) if probed else y0,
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
            ~finite(derivative(times[0], y0, params)),
            solution.result != diffrax.RESULTS.successful,
            ~all_finite,
            too_negative(lowest, population, rtol, atol),
        ],
        [Status.NOT_FINITE, Status.OUT_OF_STEPS, Status.NOT_FINITE, Status.NEGATIVE],
        Status.OK,
    )
    return saved, status
