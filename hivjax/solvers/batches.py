"""The compiled solve of a table of members, by whichever method its `Batch` names."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from hivjax._xla import options
from hivjax._xla.program import program
from hivjax.arrays import (
    IntScalar,
)
from hivjax.lazy import IMPORT_LOCK
from hivjax.solvers.plan import Batch, Limits, Plan, Results


@partial(program, cpu_options=options.ENSEMBLE)
def solve_table(
    static: tuple[Plan, Batch],
    table: Float[Array, "group value member"],
    groups: IntScalar,
    shared: Float[Array, " shared"],
    limits: Limits,
    keys: jax.Array | None,
) -> Results:
    """Outputs and statuses, members first, for a table with axes (group, value, member).

    Only the first `groups` groups are solved, so that any number of members shares a compilation.
    A stochastic batch has `keys`, laid out as the table is.
    """
    plan, batch = static

    @jax.jit  # traced once for its shapes and its use
    def solve_group(group: IntScalar | int) -> Results:
        pick = partial(jax.lax.dynamic_index_in_dim, index=group, keepdims=False)
        member_params, member_keys = jax.tree.map(pick, (table, keys))
        return _solve_group(plan, batch, member_params, member_keys, shared, limits)

    if batch.groups == 1:
        return solve_group(0)

    def add_group(group: jax.Array, results: Results) -> Results:
        first = group * batch.width
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, results, solve_group(group))

    like = jax.eval_shape(solve_group, groups)
    empty = jax.tree.map(lambda x: jnp.zeros((batch.size, *x.shape[1:]), x.dtype), like)
    return jax.lax.fori_loop(jnp.zeros_like(groups), groups, add_group, empty)


def _solve_group(
    plan: Plan,
    batch: Batch,
    member_params: jax.Array,
    keys: jax.Array,
    shared: jax.Array,
    limits: Limits,
) -> Results:
    # The solvers are imported here, because a program that is found on the disk needs none.
    if batch.kind == "stochastic":
        with IMPORT_LOCK:
            from hivjax.solvers.stochastic import solve_stochastic

        return solve_stochastic(plan, batch, member_params, keys, shared, limits.times)
    if batch.kind == "wide":
        with IMPORT_LOCK:
            from hivjax.solvers.gpu import solve_on_gpu

        return solve_on_gpu(plan, batch, member_params, shared, limits)
    with IMPORT_LOCK:
        from hivjax.solvers.adaptive import integrate

    def solve(member_params: jax.Array, block: tuple[int, PyTree, PyTree] | None = None) -> Results:
        return integrate(
            plan.model,
            plan.outputs,
            limits.times,
            *plan.setting(member_params, shared),
            *limits[1:],
            max_steps=plan.max_steps,
            block=block,
            stiff=batch.stiff,
            unrolled=batch.unrolled,
        )

    if batch.kind == "lockstep":
        return jax.tree.map(
            lambda x: jnp.moveaxis(x, -1, 0), solve(member_params, (batch.width, *plan.axes))
        )
    if batch.width == 1:
        return jax.tree.map(lambda x: x[None], solve(member_params[:, 0]))
    return jax.vmap(solve, 1)(member_params)
