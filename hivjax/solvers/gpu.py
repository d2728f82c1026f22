"""The GPU solver: one thread for each member, and each member has its own step size.

In a round, every member takes its next steps, and those that reach a report time write their
outputs. The host queues a fixed number of rounds without waiting, and only then asks whether any
member is unfinished.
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
MAX_ROUNDS = 1024  # rounds, after which a wide batch leaves its last few members to a narrow one
STRAGGLER_SHARE = 1 / 64

_Carry = tuple[jax.Array, jax.Array]  # a column for each member, and the flat array of outputs
_vmap_members = partial(jax.vmap, in_axes=-1, out_axes=-1)


def solve_on_gpu(
    plan: Plan, batch: Batch, member_params: jax.Array, shared: jax.Array, limits: Limits
) -> Results:
    """Solve a batch. `member_params` has a column for each member; `shared` holds the rest."""
    stepper, width, count = Stepper(plan, shared, limits), batch.width, len(limits.times)
    start, population, atol, finite = _vmap_members(stepper.start)(member_params)
    report = _vmap_members(jax.jit(stepper.report))
    numbers = len(jax.eval_shape(report, start, member_params)[0])

    def one_round(_: jax.Array, carry: _Carry) -> _Carry:
        members, segment = (
            _vmap_members(stepper.unpacked)(carry[0]),
            _vmap_members(stepper.segment)(carry[0], member_params, atol),
        )
        if stepper.in_registers:
            members = registers.advance_in_registers(stepper.attempt, members, segment)
        else:
            members = _vmap_members(stepper.attempt)(members, segment)
        table = _vmap_members(stepper.packed)(members)
        values, slot = report(table, member_params)
        place = partial(lax.broadcasted_iota, jnp.int32, values.shape)
        at = carry[1].at[(slot * numbers + place(0)) * width + place(1)]
        return table, at.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)

    def should_continue(carry: tuple[jax.Array, _Carry]) -> jax.Array:
        rounds, (table, _) = carry
        unfinished = jnp.sum(stepper.unfinished(stepper.unpacked(table)))
        return unfinished > (
            0
            if batch.patient
            else jnp.where(rounds > MAX_ROUNDS + count, STRAGGLER_SHARE * width, 0)
        )

    def run(carry: tuple[jax.Array, _Carry]) -> tuple[jax.Array, _Carry]:
        return carry[0] + ROUNDS_A_RUN, lax.fori_loop(0, ROUNDS_A_RUN, one_round, carry[1])

    empty = jnp.zeros(count * numbers * width, member_params.dtype)
    _, (table, saved) = lax.while_loop(should_continue, run, (jnp.int32(0), (start, empty)))
    end, saved = stepper.unpacked(table), saved.reshape(count, numbers, width)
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
