"""One member's part in the GPU's solve: diffrax's Tsit5, with its own control of the step size."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from hivjax._xla.scalars import NotScalarError, by_scalars
from hivjax.core import dynamics
from hivjax.core.curves import Ramp, Step, Table, at_time
from hivjax.core.dynamics import Params
from hivjax.solvers.controller import MOST_GROWTH, MOST_SHRINK, SAFETY
from hivjax.solvers.plan import Limits, Plan
from hivjax.solvers.status import FIRST_STEP, negligible
from hivjax.solvers.stops import next_stop, step_end, within_step
from hivjax.solvers.tsit5 import LoopedTsit5, UnrolledTsit5

MOST_IN_REGISTERS = 20  # states: a step holds several copies, and a thread has 255 registers
MOST_OPERATIONS = 600  # in one slope: XLA's time to compile a kernel grows far faster than they do
_STRAIGHT = (Step, Ramp, Table)  # between their breaks


class Member(NamedTuple):
    t: jax.Array
    longest: jax.Array  # the next step to try
    reported: jax.Array  # how many of the times it has reached
    steps: jax.Array  # not counting those that end at a stop
    lowest: jax.Array
    y: list[jax.Array]  # a number for each compartment and stage, or one vector of them all


class Stretch(NamedTuple):
    """All that holds from now to a member's next stop."""

    stop: jax.Array
    params: Params
    lines: dict[str, tuple[jax.Array, jax.Array]]  # a curve's value at the stop, and its slope
    scale: jax.Array  # 1 / atol
    relative: jax.Array  # rtol / atol


class Stepper:
    """Between rounds, a member is one column of numbers, and its parameters are `own`."""

    def __init__(self, plan: Plan, shared: jax.Array, limits: Limits) -> None:
        self.plan, self.shared, self.limits = plan, shared, limits
        self.max_steps = min(plan.max_steps, 2**24)  # even float32 can count so far
        states = sum(map(math.prod, plan.state_shapes.values()))
        # Traced once for all the stages.
        self._slope = jax.jit(partial(by_scalars, self._rates), inline=True)
        self.in_registers = states <= MOST_IN_REGISTERS and self._is_scalar(states)

    def _is_scalar(self, states: int) -> bool:
        if self.plan.model.inputs:  # they are arrays
            return False
        number = jax.ShapeDtypeStruct((), self.shared.dtype)
        params = {p.name: number for p in self.plan.model.parameters}
        try:
            traced = self._slope.trace([number] * states, params)
        except NotScalarError:
            return False
        return len(traced.jaxpr.eqns) <= MOST_OPERATIONS

    def start(self, own: jax.Array) -> tuple[jax.Array, ...]:
        """Its column, population and absolute tolerance, and whether its flows are finite."""
        (times, rtol, atol), (params, initial) = self.limits, self.plan.setting(own, self.shared)
        y = dynamics.pack(dict.fromkeys(self.plan.state_shapes, jnp.zeros(())) | initial)
        if atol is None:
            infected = dynamics.head_count(initial, self.plan.model.infected)
            atol = rtol * negligible(y.sum(), infected)
        finite = jnp.isfinite(self._rates(y, at_time(params, times[0]))).all()
        steps = jnp.where(finite, 0.0, self.max_steps)
        return jnp.hstack([times[0], FIRST_STEP, 0, steps, 0, y]), y.sum(), atol, finite

    def unpacked(self, column: jax.Array) -> Member:
        y = [column[n] for n in range(5, len(column))] if self.in_registers else [column[5:]]
        reported, steps = column[2].astype(jnp.int32), column[3].astype(jnp.int32)
        return Member(column[0], column[1], reported, steps, column[4], y)

    def packed(self, member: Member) -> jax.Array:
        arrived = (member.t == self._time(member.reported)) & self._is_due(member)
        numbers = jax.tree.leaves(member._replace(reported=member.reported + arrived))
        return jnp.hstack(numbers, dtype=member.t.dtype)

    def unfinished(self, member: Member) -> jax.Array:
        return self._is_due(member) & (member.steps < self.max_steps)

    def _is_due(self, member: Member) -> jax.Array:
        return member.reported < len(self.limits.times)

    def _time(self, index: jax.Array) -> jax.Array:
        at = self.limits.times.at[index]
        return at.get(mode="clip", wrap_negative_indices=False)

    def stretch(self, column: jax.Array, own: jax.Array, atol: jax.Array) -> Stretch:
        params, member = self.plan.setting(own, self.shared)[0], self.unpacked(column)
        t, stop = member.t, next_stop(params, member.t, self._time(member.reported))
        straight = {name: p for name, p in params.items() if isinstance(p, _STRAIGHT)}
        first, last = (within_step(straight, end, t, stop) for end in (t, stop))
        length = jnp.where(stop > t, stop - t, 1.0)
        lines = {name: (last[name], (last[name] - first[name]) / length) for name in straight}
        others = {name: p for name, p in params.items() if name not in straight}
        return Stretch(stop, others, lines, 1 / atol, self.limits.rtol / atol)

    def attempt(self, member: Member, stretch: Stretch) -> Member:
        """One step, kept if it is accurate. A member that has reached its stop stays as it is."""
        t0, t1 = member.t, step_end(member.t, member.longest, stretch.stop)
        y1, errors = self._tsit5(member.y, t0, t1, stretch)
        # Scaled by the absolute tolerance, these fit in float32, whose division is far cheaper.
        shares = [
            jnp.float32(abs(error) * stretch.scale)
            / (1 + jnp.float32(stretch.relative * jnp.maximum(abs(old), abs(new))))
            for error, old, new in zip(errors, member.y, y1, strict=True)
        ]
        worst = _extreme(jnp.maximum, shares)
        going, accurate = (t0 < stretch.stop) & (member.steps < self.max_steps), worst < 1
        factor = jnp.clip(SAFETY * worst**-0.2, MOST_SHRINK, MOST_GROWTH).astype(t0.dtype)
        longest = (t1 - t0) * jnp.where(jnp.isnan(factor), MOST_SHRINK, factor)
        # A step that a stop cut short says nothing against a longer one.
        longest = jnp.where(factor > 1, jnp.maximum(longest, member.longest), longest)
        stuck = going & ~accurate & (t1 - t0 < jnp.finfo(t0.dtype).eps * (2 * abs(t0) + 1e-3))
        keep = going & accurate
        steps = member.steps + (going & ~(keep & (t1 == stretch.stop)))
        y = [jnp.where(keep, new, old) for new, old in zip(y1, member.y, strict=True)]
        return Member(
            jnp.where(keep, t1, t0), jnp.where(going, longest, member.longest), member.reported,
            jnp.where(stuck, self.max_steps, steps), _extreme(jnp.minimum, [member.lowest, *y]), y,
        )  # fmt: skip

    def report(self, column: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The outputs now, and which of the times that is: one past the last, if none."""

        def outputs(y: jax.Array, params: Params) -> jax.Array:
            state = dynamics.unpack(y, self.plan.state_shapes)
            found = dynamics.outputs_at(self.plan.model, state, params)
            return jnp.concatenate([jnp.ravel(found[name]) for name in self.plan.outputs], 0, float)

        member = self.unpacked(column)
        params, last = self.plan.setting(own, self.shared)[0], member.reported - 1
        params = at_time(params, member.t)
        slot = jnp.where(member.t == self._time(last), last, len(self.limits.times))
        try:
            values = jnp.stack(by_scalars(outputs, member.y, params))
        except NotScalarError:
            values = outputs(column[5:], params)
        return values, slot

    def _rates(self, y: jax.Array, params: Params) -> jax.Array:
        state = dynamics.unpack(y, self.plan.state_shapes)
        return dynamics.pack(dynamics.rates_of_change(self.plan.model, state, params))

    def _tsit5(
        self, y: list[jax.Array], t0: jax.Array, t1: jax.Array, stretch: Stretch
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """The state at `t1` and its error. The first slope costs less to redo than to store."""

        def field(t: Any, y: Any, _: None) -> Any:
            early = stretch.stop - t
            lines = {name: end - slope * early for name, (end, slope) in stretch.lines.items()}
            params = at_time(stretch.params, t) | lines
            return self._slope(y, params) if self.in_registers else self._rates(y, params)

        term = diffrax.ODETerm(field)
        if self.in_registers:
            return UnrolledTsit5().step(term, t0, t1, y, None, field(t0, y, None), False)[:2]
        y1, error, *_ = LoopedTsit5().step(term, t0, t1, y[0], None, None, False)
        return [y1], [error]


def _extreme(pick: Callable[..., jax.Array], parts: list[jax.Array]) -> jax.Array:
    whole = jnp.max if pick is jnp.maximum else jnp.min
    return reduce(pick, [whole(part) if part.ndim else part for part in parts])
