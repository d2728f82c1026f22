"""Draws in blocks of one size, so that any number of them shares a compilation, on all cores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax import runtime
from hivjax.core.curves import Curve
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting
from hivjax.engine.kernel import REASONS, Status, integrate

BLOCK = 32
RTOL = 1e-7
_PADDING = 64  # times and breaks come in multiples of this


@dataclass(frozen=True)
class Layout:
    """How `(params, initial)` is flattened, and which of its arrays have a member axis."""

    structure: Any
    varies: tuple[bool, ...]

    def member(self, leaves: Sequence[Any], n: Any) -> tuple[Params, State]:
        own = [leaf[n] if v else leaf for leaf, v in zip(leaves, self.varies, strict=True)]
        return jax.tree.unflatten(self.structure, own)

    def axes(self, axis: int) -> list[int | None]:
        return [axis if varies else None for varies in self.varies]


def in_blocks(
    function: Callable[[Layout, list[Any], np.ndarray], Any], setting: Setting, members: np.ndarray
) -> Any:
    """`function(layout, leaves, rows)` for each block of `members`, its results joined again."""
    leaves, structure = jax.tree.flatten((setting.params, setting.initial))
    layout = Layout(structure, tuple(field.varies for field in setting.fields()))
    pairs = [(x if v else jax.device_put(x), v) for x, v in zip(leaves, layout.varies, strict=True)]

    def run(first: int) -> Any:
        rows = members[np.minimum(np.arange(first, first + BLOCK), len(members) - 1)]
        return jax.device_get(function(layout, [x[rows] if v else x for x, v in pairs], rows))

    blocks = runtime.on_all_cores(run, range(0, len(members), BLOCK), first_alone=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(members)], *blocks)


def solve(
    setting: Setting, times: np.ndarray, outputs: tuple[str, ...]
) -> tuple[dict[str, np.ndarray], dict[int, str]]:
    """Compartments and `outputs` by member and time, and why any member failed.

    Unlike `ensemble`, it pads the times, so that runs of different lengths share a compilation.
    """
    curves = [p for p in setting.params.values() if isinstance(p, Curve)]
    breaks = np.unique(np.hstack([times[-1] + 1, *(b.ravel() for c in curves for b in c.breaks())]))
    grid = jax.device_put((_padded(times, 0.0), _padded(breaks, 1.0)))

    def block(layout: Layout, leaves: list[Any], rows: np.ndarray) -> Any:
        return _solve_block(setting.model, outputs, layout, leaves, *grid)

    reasons, members = setting.invalid_members(), np.arange(setting.members() or 1)
    valid = np.delete(members, list(reasons))
    if not len(valid):
        return {}, reasons
    # An impossible member borrows a neighbour's values, and its results are discarded.
    values, status = in_blocks(block, setting, np.where(np.isin(members, valid), members, valid[0]))
    # One bad member stalls its whole block, so the others are done again, each in a block alone.
    for member in np.flatnonzero(status == Status.OUT_OF_STEPS) if len(members) > 1 else ():
        again, (status[member],) = in_blocks(block, setting, members[[member]])
        for name, own in again.items():
            values[name][member] = own[0]
    reasons = {int(n): REASONS[Status(status[n])] for n in np.flatnonzero(status)} | reasons
    for own in values.values():
        own[list(reasons)] = np.nan
    return {name: own[:, : len(times)] for name, own in values.items()}, reasons


def _padded(times: np.ndarray, spacing: float) -> np.ndarray:
    return np.append(times, times[-1] + spacing * np.arange(1.0, -len(times) % _PADDING + 1))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_block(
    model: Model,
    outputs: tuple[str, ...],
    layout: Layout,
    leaves: list[Any],
    times: Any,
    breaks: Any,
) -> tuple[dict[str, jax.Array], jax.Array]:
    leaves = [
        jnp.moveaxis(x, 0, -1) if v else x for x, v in zip(leaves, layout.varies, strict=True)
    ]

    params, initial = jax.tree.unflatten(layout.structure, leaves)
    params_axes, initial_axes = jax.tree.unflatten(layout.structure, layout.axes(-1))
    found, status = integrate(
        model, (*outputs, *model.shapes), times, params, initial, RTOL, None,
        block=(BLOCK, params_axes, initial_axes), breaks=breaks,
    )  # fmt: skip
    return {name: jnp.moveaxis(values, -1, 0) for name, values in found.items()}, status
