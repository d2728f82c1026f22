"""Many runs of one model: blocks of members in lockstep, chunks of blocks on every core."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax import runtime
from hivjax.core.model import Model
from hivjax.core.setting import resolve
from hivjax.engine import request
from hivjax.engine.kernel import MAX_STEPS, REASONS, Status, integrate
from hivjax.errors import InputError

BLOCK = 32  # members in lockstep: wide enough for SIMD, small enough to stay in the L1 cache
CHUNK = 256  # members in one compiled call; fixed, so that any ensemble size shares a compilation


def ensemble(
    model: Model,
    times: Any,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    outputs: Sequence[str] | None = None,
    rtol: float = 1e-7,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> xr.Dataset:
    """Run a model for many members at once, on all cores.

    The arguments are those of `simulate`, but any parameter, field of a curve or initial
    compartment may have a leading axis with one value for each member.

    Returns:
        One variable an output, with dimensions `(member, time)`, then `stage` where there is one.
        A member with an impossible value, or whose solve failed, is NaN throughout, has `ok` false
        and a `reason`. It does not affect the others.
    """
    setting = resolve(model, params, initial, preset)
    request.check_tolerances(rtol, atol, max_steps)
    times, names = request.checked_times(times), request.checked_outputs(model, outputs)
    size = setting.members()
    if size == 0:
        raise InputError("The ensemble has no members: an array of values is empty.")
    size = size or 1
    results = _allocate(model, names, size, len(times))

    leaves, structure = jax.tree.flatten((setting.params, setting.initial))
    varies = tuple(field.varies for field in setting.fields())
    varied = [leaf for leaf, v in zip(leaves, varies, strict=True) if v]
    shared = jax.device_put([leaf for leaf, v in zip(leaves, varies, strict=True) if not v])
    constants = jax.device_put((times, float(rtol), atol))
    plan = _Plan(model, names, structure, varies, tuple(v.shape[1:] for v in varied), max_steps)
    status = np.zeros(size, np.int8)

    def run(members: np.ndarray, block: int, chunk: int) -> None:
        def run_chunk(first: int) -> None:
            wanted = members[first : first + chunk]
            rows = _as_slice(wanted)
            columns = [leaf[rows].reshape(len(wanted), -1) for leaf in varied]
            table = np.concatenate([np.empty((len(wanted), 0)), *columns], axis=1)
            if len(wanted) < chunk:
                table = np.pad(table, ((0, chunk - len(wanted)), (0, 0)), mode="edge")
            values, outcome = kernel(table, shared, *constants)
            status[rows] = np.asarray(outcome)[: len(wanted)]
            for name in names:
                results[name][rows] = np.asarray(values[name])[: len(wanted)]

        kernel = _kernel(plan, block)
        runtime.on_all_cores(run_chunk, range(0, len(members), chunk), first_alone=True)

    invalid = setting.invalid_members()
    run(np.delete(np.arange(size), list(invalid)), BLOCK, CHUNK)
    # One bad member stalls its whole block, so those blocks are done again member by member.
    run(np.flatnonzero(status == Status.OUT_OF_STEPS), 1, BLOCK)

    reason = np.array([REASONS[s] for s in Status], object)[status]
    reason[list(invalid)] = list(invalid.values())
    ok = status == Status.OK
    ok[list(invalid)] = False
    for array in results.values():
        array[~ok] = np.nan
    dataset = request.labelled(model, times, results, ("member", "time"))
    return dataset.assign(ok=("member", ok), reason=xr.Variable("member", reason, fastpath=True))


def _allocate(model: Model, names: Sequence[str], size: int, steps: int) -> dict[str, np.ndarray]:
    shapes = {name: (size, steps, *request.output_shapes(model)[name]) for name in names}
    needed = 8 * sum(math.prod(shape) for shape in shapes.values())
    if needed > runtime.memory_bytes():
        raise InputError(
            f"The results would take {needed / 1e9:,.0f} GB, and this machine has "
            f"{runtime.memory_bytes() / 1e9:,.0f} GB. Ask for fewer outputs, times or members."
        )
    return {name: np.empty(shape) for name, shape in shapes.items()}


def _as_slice(members: np.ndarray) -> slice | np.ndarray:
    """Slices copy faster than index arrays."""
    first, last = members[0], members[-1]
    return slice(first, last + 1) if last - first + 1 == len(members) else members


@dataclass(frozen=True)
class _Plan:
    """All that a compiled kernel depends on, but for the number of times."""

    model: Model
    outputs: tuple[str, ...]
    structure: Any  # of (params, initial)
    varies: tuple[bool, ...]  # for each of its leaves
    varied_shapes: tuple[tuple[int, ...], ...]  # for one member
    max_steps: int


@lru_cache(maxsize=64)
def _kernel(plan: _Plan, block: int) -> Callable[..., Any]:
    """A compiled function of a table with a row for each member and a column for each value."""
    axes = jax.tree.unflatten(plan.structure, [-1 if varies else None for varies in plan.varies])
    ends = np.cumsum([math.prod(shape) for shape in plan.varied_shapes], dtype=int)

    def solve_chunk(table: jax.Array, shared: list[Any], times: Any, rtol: Any, atol: Any) -> Any:
        def solve_block(columns: jax.Array) -> Any:
            parts = zip(jnp.split(columns, ends), plan.varied_shapes, strict=False)
            own, common = (part.reshape(*shape, block) for part, shape in parts), iter(shared)
            leaves = [next(own if varies else common) for varies in plan.varies]
            params, initial = jax.tree.unflatten(plan.structure, leaves)
            return integrate(
                plan.model, plan.outputs, times, params, initial, rtol, atol,
                max_steps=plan.max_steps, block=(block, axes[0], axes[1]),
            )  # fmt: skip

        blocks = table.reshape(len(table) // block, block, table.shape[1]).swapaxes(1, 2)
        return jax.tree.map(
            lambda values: jnp.moveaxis(values, -1, 1).reshape(len(table), *values.shape[1:-1]),
            jax.lax.map(solve_block, blocks),
        )

    return jax.jit(solve_chunk, compiler_options=runtime.compiler_options())
