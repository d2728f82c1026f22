"""Draws in blocks of one size, so that any number of them shares a compilation, on all cores."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from hivjax import runtime
from hivjax.core import dynamics
from hivjax.core.curves import Curve, at_time
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting
from hivjax.engine.kernel import FIRST_STEP, MAX_STEPS, NEGLIGIBLE_SHARE, REASONS, Status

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

    This is `ensemble`'s method, members in lockstep under a max norm, with the solver's stages left
    in a loop. A model with levers is long, and written out for each stage it compiles for minutes.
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

    def each(function: Callable[[Params, State, Any], Any], y: Any) -> Any:
        def one(own: list[Any], y: Any) -> Any:
            return function(*jax.tree.unflatten(layout.structure, own), y)

        return jax.vmap(one, (layout.axes(-1), -1), -1, axis_size=BLOCK)(leaves, y)

    def slope(t: Any, y: jax.Array, args: None) -> jax.Array:
        state = dynamics.unpack(y, model.shapes)
        rates = each(lambda p, _, y: dynamics.rates_of_change(model, y, at_time(p, t)), state)
        return dynamics.pack(rates, (BLOCK,))

    def report(t: Any, y: jax.Array) -> dict[str, jax.Array]:
        state = dynamics.unpack(y, model.shapes)
        found = each(lambda p, _, y: dynamics.outputs_at(model, y, at_time(p, t)), state)
        return {name: found[name] for name in outputs}

    start = each(lambda _, initial, y: initial, ())
    y0 = dynamics.pack(start, (BLOCK,))
    people, infected = (
        y0.sum(axis=0),
        each(lambda _, y, __: dynamics.head_count(y, model.infected), ()),
    )
    # An epidemic's seed, however small, is never negligible.
    atol = RTOL * jnp.minimum(
        NEGLIGIBLE_SHARE * people, jnp.where(infected > 0, infected, math.inf)
    )
    controller: Any = diffrax.PIDController(RTOL, atol + 1e-300, norm=lambda e: jnp.max(jnp.abs(e)))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope), diffrax.Tsit5(), times[0], times[-1], FIRST_STEP, y0,
        saveat=diffrax.SaveAt(ts=times), adjoint=diffrax.ForwardMode(), max_steps=MAX_STEPS,
        stepsize_controller=diffrax.ClipStepSizeController(controller, jump_ts=breaks), throw=False,
    )  # fmt: skip
    path = solution.ys
    found = jax.lax.map(lambda pair: report(*pair), (times, path))
    found |= jax.vmap(lambda y: dynamics.unpack(y, model.shapes))(path)
    status = jnp.select(
        [
            jnp.full(BLOCK, solution.result != diffrax.RESULTS.successful),
            ~jnp.isfinite(path).all(axis=(0, 1)),
            path.min(axis=(0, 1)) < -RTOL * people,
        ],
        [Status.OUT_OF_STEPS, Status.NOT_FINITE, Status.NEGATIVE],
        Status.OK,
    )
    return {name: jnp.moveaxis(values, -1, 0) for name, values in found.items()}, status
