"""Compiled solves of a table of members: in small blocks on a CPU, in one wide batch on a GPU."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from hivjax import runtime
from hivjax.core.model import Model
from hivjax.engine.kernel import integrate


@dataclass(frozen=True)
class Batch:
    """`groups` groups of `width` members. A group is solved together, and groups one by one.

    In a `lockstep` group, members share their steps. In a `wide` one, each takes its own.
    """

    kind: Literal["lockstep", "wide", "single"]
    width: int
    groups: int
    stiff: bool = False
    unrolled: bool = False

    @property
    def size(self) -> int:
        return self.width * self.groups


@dataclass(frozen=True)
class Plan:
    """All that a compiled solve depends on."""

    model: Model
    outputs: tuple[str, ...]
    times: int
    max_steps: int
    precision: str
    structure: Any  # of (params, initial)
    varies: tuple[bool, ...]  # for each of its leaves
    shapes: tuple[tuple[int, ...], ...]  # of each leaf, for one member


def solve_table(
    plan: Plan, batch: Batch, table: jax.Array, groups: Any, shared: list[Any], limits: Any
) -> tuple[dict[str, jax.Array], jax.Array]:
    """Outputs and statuses, members first, for a table with axes (group, value, member).

    Only the first `groups` groups are solved, so that any number of members shares a compilation.
    """
    shapes = [shape for shape, varies in zip(plan.shapes, plan.varies, strict=True) if varies]
    ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
    axes = jax.tree.unflatten(plan.structure, [-1 if varies else None for varies in plan.varies])
    times, rtol, atol = limits

    def solve(columns: jax.Array, block: Any = None) -> Any:
        parts = zip(jnp.split(columns, ends), shapes, strict=False)
        own = (part.reshape((*shape, *columns.shape[1:])) for part, shape in parts)
        common = iter(shared)
        leaves = [next(own if varies else common) for varies in plan.varies]
        params, initial = jax.tree.unflatten(plan.structure, leaves)
        return integrate(
            plan.model, plan.outputs, times, params, initial, rtol, atol,
            max_steps=plan.max_steps, block=block, stiff=batch.stiff, unrolled=batch.unrolled,
        )  # fmt: skip

    @jax.jit  # traced once for its shapes and its use
    def solve_group(columns: jax.Array) -> Any:
        if batch.kind == "wide":
            return jax.vmap(solve, 1)(columns)
        if batch.kind == "single":
            return jax.tree.map(lambda x: x[None], solve(columns[:, 0]))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), solve(columns, (batch.width, *axes)))

    if batch.groups == 1:
        return solve_group(table[0])

    def add_group(group: Any, results: Any) -> Any:
        first = group * batch.width
        solved = solve_group(jax.lax.dynamic_index_in_dim(table, group, keepdims=False))
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, results, solved)

    like = jax.eval_shape(solve_group, table[0])
    empty = jax.tree.map(lambda x: jnp.zeros((batch.size, *x.shape[1:]), x.dtype), like)
    return jax.lax.fori_loop(0, groups, add_group, empty)


_compiling = threading.Lock()


def compiled(
    plan: Plan, batch: Batch, device: Any, arguments: tuple[Any, ...]
) -> Callable[..., Any]:
    """`solve_table` for arguments like these. Threads wait for a single compilation."""
    leaves, structure = jax.tree.flatten(arguments)
    with _compiling:
        return _compiled(plan, batch, device, structure, tuple((x.shape, x.dtype) for x in leaves))


@lru_cache(maxsize=64)
def _compiled(plan: Plan, batch: Batch, device: Any, structure: Any, kinds: Any) -> Any:
    place = jax.sharding.SingleDeviceSharding(device)
    like = [jax.ShapeDtypeStruct(shape, dtype, sharding=place) for shape, dtype in kinds]
    function = jax.jit(partial(solve_table, plan, batch), out_shardings=place)
    lowered = function.lower(*jax.tree.unflatten(structure, like))
    return lowered.compile(runtime.compiler_options(device.platform))
