"""Runs a batch of stochastic members from their initial state to their outputs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.core import dynamics
from hivjax.core.model import Model
from hivjax.solvers import random_numbers
from hivjax.solvers.channels import channels_of, rows
from hivjax.solvers.plan import Batch, Plan, Results
from hivjax.solvers.status import FIRST_STEP, Status
from hivjax.solvers.tau_leaping import Members, TauLeaper

_LEAPS_TOGETHER = 24  # before members are sorted into blocks again


def solve_stochastic(
    plan: Plan,
    batch: Batch,
    member_params: jax.Array,
    keys: jax.Array,
    shared: jax.Array,
    times: jax.Array,
) -> Results:
    """Solve a batch by tau leaping.

    `member_params` has a column for each member. `keys` has three rows: the two words of the seed,
    and each member's index.
    """
    width, lanes = batch.width, batch.lanes or batch.width
    initial, channels = plan.setting(member_params, shared)[1], channels_of(plan.model)
    key = jnp.stack(random_numbers.threefry((keys[0], keys[1]), (keys[2], jnp.zeros_like(keys[2]))))
    everyone = TauLeaper(plan, channels, member_params, key, shared)
    max_leaps = min(plan.max_steps + len(times), 2**32 - 1)  # those that end at a report are free

    def is_active(members: Members, due: jax.Array) -> jax.Array:
        return (members.t < due) & (members.leaps < max_leaps) & (members.longest > 0)

    def some_leaps(
        members: Members, member_params: jax.Array, key: jax.Array, due: jax.Array
    ) -> Members:
        leaper = TauLeaper(plan, channels, member_params, key, shared)
        return lax.while_loop(
            lambda carry: (carry[0] < _LEAPS_TOGETHER) & is_active(carry[1], due).any(),
            lambda carry: (carry[0] + 1, leaper.leap(carry[1], is_active(carry[1], due), due)),
            (0, members),
        )[1]

    def in_blocks(members: Members, due: jax.Array) -> Members:
        """Leap in blocks of members with similar work left: a block waits for its slowest."""
        active = is_active(members, due)
        ahead = jnp.where(active, jnp.minimum((due - members.t) / members.longest, 2**15), -1)
        order = jnp.sort(jnp.floor(-ahead).astype(jnp.int32) * width + jnp.arange(width)) % width

        def one_block(n: jax.Array, whole: Members) -> Members:
            first = n * lanes
            block, member_params, key = jax.tree.map(
                lambda x: _slice(x, first, lanes), (whole, *fixed)
            )
            done = some_leaps(block, member_params, key, due)
            return jax.tree.map(lambda x, part: _update(x, part, first), whole, done)

        whole, *fixed = _take_members((members, member_params, key), order)
        whole = lax.fori_loop(0, -(-active.sum() // lanes), one_block, whole)
        return _take_members(whole, jnp.zeros_like(order).at[order].set(jnp.arange(width)))

    def advance(members: Members, due: jax.Array) -> tuple[Members, jax.Array]:
        members = lax.while_loop(
            lambda members: is_active(members, due).any(),
            lambda m: (
                some_leaps(m, member_params, key, due) if lanes == width else in_blocks(m, due)
            ),
            members,
        )
        return members, everyone.report(members)

    y = jax.vmap(dynamics.pack, (plan.axes[1],), -1, axis_size=width)(initial)
    none = jnp.zeros(width, jnp.uint32)
    y = _round_at_random(y, plan.model, lambda row: everyone.uniforms(none, row))
    t, first = jnp.full(width, times[0]), jnp.full(width, FIRST_STEP, float)
    end, saved = lax.scan(advance, Members(t, y, jnp.zeros((2, width)), first, none), times)
    countable = 2.0 ** (jnp.finfo(plan.precision).nmant + 1)
    status = jnp.select(
        [
            jnp.isnan(end.longest) | ~jnp.isfinite(saved).all(axis=(0, 1)),
            saved[:, -1].max(axis=0) > countable,
            end.t < times[-1],
        ],
        [Status.NOT_FINITE, Status.UNCOUNTABLE, Status.OUT_OF_STEPS],
        Status.OK,
    )
    return plan.by_name(saved[:, :-1].astype(plan.precision)), status


def _round_at_random(
    y: jax.Array, model: Model, uniforms: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """Round the initial state to whole people, up with the probability of the fraction.

    A compartment's stages and cells share one random number, so that a total that is already whole
    stays as it was given.
    """
    first = np.zeros(len(y), int)  # of each row's compartment
    for name in model.shapes:
        first[rows(model, name)] = rows(model, name)[0]
    running = jnp.cumsum(jnp.pad(y % 1, ((1, 0), (0, 0))), axis=0)
    start = running[first] + uniforms(jnp.asarray(first[:, None]))
    return jnp.floor(y) + jnp.ceil(running[1:] - start) - jnp.ceil(running[:-1] - start)


def _take_members(arrays: Any, members: jax.Array) -> Any:
    return jax.tree.map(lambda x: jnp.take(x, members, -1, mode="clip"), arrays)


def _slice(array: jax.Array, first: jax.Array, count: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, first, count, array.ndim - 1)


def _update(array: jax.Array, part: jax.Array, first: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(array, part, first, array.ndim - 1)
