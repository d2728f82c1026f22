"""The GPU's solve: a thread a member, each with its own step size.

A round takes each member's next steps, and writes out those that reach a time to report. Rounds
come in runs of fixed length, which the host queues without waiting. Only between runs does it ask
whether any member is unfinished.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from hivjax._xla import registers
from hivjax.solvers.gpu_step import Stepper
from hivjax.solvers.plan import Batch, Limits, Plan, Results
from hivjax.solvers.status import Status, too_negative

ROUNDS_A_RUN = 16
PATIENCE = 1024  # rounds, after which a wide batch leaves its last few members to a narrow one
FEW = 1 / 64

_Carry = tuple[jax.Array, jax.Array]  # a column for each member, and the flat array of outputs
_each = partial(jax.vmap, in_axes=-1, out_axes=-1)


def solve_on_gpu(
    plan: Plan, batch: Batch, own: jax.Array, shared: jax.Array, limits: Limits
) -> Results:
    one, width, count = Stepper(plan, shared, limits), batch.width, len(limits.times)
    start, population, atol, finite = _each(one.start)(own)
    report = _each(jax.jit(one.report))
    numbers = len(jax.eval_shape(report, start, own)[0])

    def one_round(_: jax.Array, carry: _Carry) -> _Carry:
        members, stretch = _each(one.unpacked)(carry[0]), _each(one.stretch)(carry[0], own, atol)
        if one.in_registers:
            members = registers.advanced(one.attempt, members, stretch)
        else:
            members = _each(one.attempt)(members, stretch)
        table = _each(one.packed)(members)
        values, slot = report(table, own)
        place = partial(lax.broadcasted_iota, jnp.int32, values.shape)
        at = carry[1].at[(slot * numbers + place(0)) * width + place(1)]
        return table, at.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)

    def goes_on(carry: tuple[jax.Array, _Carry]) -> jax.Array:
        rounds, (table, _) = carry
        left = jnp.sum(one.unfinished(one.unpacked(table)))
        return left > (0 if batch.patient else jnp.where(rounds > PATIENCE + count, FEW * width, 0))

    def run(carry: tuple[jax.Array, _Carry]) -> tuple[jax.Array, _Carry]:
        return carry[0] + ROUNDS_A_RUN, lax.fori_loop(0, ROUNDS_A_RUN, one_round, carry[1])

    empty = jnp.zeros(count * numbers * width, own.dtype)
    _, (table, saved) = lax.while_loop(goes_on, run, (jnp.int32(0), (start, empty)))
    end, saved = one.unpacked(table), saved.reshape(count, numbers, width)
    status = jnp.select(
        [
            ~finite,
            end.reported < count,
            ~jnp.isfinite(saved).all(axis=(0, 1)),
            too_negative(end.lowest, population, limits.rtol, atol),
        ],
        [Status.NOT_FINITE, Status.OUT_OF_STEPS, Status.NOT_FINITE, Status.NEGATIVE],
        Status.OK,
    )
    return plan.by_name(saved), status
