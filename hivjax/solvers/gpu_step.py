"""One member's Tsit5 step in the GPU solver, where each member has its own step size."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from hivjax._xla.scalars import NotScalarError, by_scalars
from hivjax.arrays import (
    FloatScalarLike,
)
from hivjax.core import dynamics
from hivjax.core.curves import Ramp, Step, Table, at_time
from hivjax.core.dynamics import Params
from hivjax.solvers.controller import is_too_short, step_size_factor
from hivjax.solvers.plan import Limits, Plan
from hivjax.solvers.status import FIRST_STEP, negligible
from hivjax.solvers.stops import next_stop, step_end, within_step
from hivjax.solvers.tsit5 import LoopedTsit5, UnrolledTsit5

MAX_STATES_IN_REGISTERS = 20  # states: a step holds several copies, and a thread has 255 registers
MAX_OPERATIONS = 600  # in one derivative; XLA's compile time grows much faster than this
_PIECEWISE_LINEAR = (Step, Ramp, Table)  # curves that are linear between their breaks


class Member(NamedTuple):
    """One member's state between steps."""

    t: jax.Array
    longest: jax.Array  # the next step to try
    reported: jax.Array  # how many of the times it has reached
    steps: jax.Array  # not counting those that end at a stop
    lowest: jax.Array
    y: list[jax.Array]  # a number for each compartment and stage, or one vector of them all


class Segment(NamedTuple):
    """What stays fixed between the present time and a member's next stop."""

    stop: jax.Array
    params: Params
    lines: dict[str, tuple[jax.Array, jax.Array]]  # a curve's value at the stop, and its slope
    scale: jax.Array  # 1 / atol
    relative: jax.Array  # rtol / atol


class Stepper:
    """The functions of one member that `gpu.py` maps over a batch.

    Between rounds, a `Member` is stored as one column of a table. `member_params` is the member's
    column of the parameters that vary among members.
    """

    def __init__(self, plan: Plan, shared: jax.Array, limits: Limits) -> None:
        self.plan, self.shared, self.limits = plan, shared, limits
        self.max_steps = min(plan.max_steps, 2**24)  # even float32 can count so far
        states = sum(map(math.prod, plan.state_shapes.values()))
        # Traced once for all the stages.
        self._derivative = jax.jit(partial(by_scalars, self._rates), inline=True)
        self.in_registers = states <= MAX_STATES_IN_REGISTERS and self._is_scalar(states)

    def _is_scalar(self, states: int) -> bool:
        if self.plan.model.inputs:  # they are arrays
            return False
        number = jax.ShapeDtypeStruct((), self.shared.dtype)
        params = {p.name: number for p in self.plan.model.parameters}
        try:
            traced = self._derivative.trace([number] * states, params)
        except NotScalarError:
            return False
        return len(traced.jaxpr.eqns) <= MAX_OPERATIONS

    def start(self, member_params: jax.Array) -> tuple[jax.Array, ...]:
        """The member's first column, its population, its `atol`, and whether flows are finite."""
        (times, rtol, atol), (params, initial) = (
            self.limits,
            self.plan.setting(member_params, self.shared),
        )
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

    def segment(self, column: jax.Array, member_params: jax.Array, atol: jax.Array) -> Segment:
        params, member = self.plan.setting(member_params, self.shared)[0], self.unpacked(column)
        t, stop = member.t, next_stop(params, member.t, self._time(member.reported))
        straight = {name: p for name, p in params.items() if isinstance(p, _PIECEWISE_LINEAR)}
        first, last = (within_step(straight, end, t, stop) for end in (t, stop))
        length = jnp.where(stop > t, stop - t, 1.0)
        lines = {name: (last[name], (last[name] - first[name]) / length) for name in straight}
        others = {name: p for name, p in params.items() if name not in straight}
        return Segment(stop, others, lines, 1 / atol, self.limits.rtol / atol)

    def attempt(self, member: Member, segment: Segment) -> Member:
        """Try one step, and accept it if it is accurate. A member at its stop is unchanged."""
        t0, t1 = member.t, step_end(member.t, member.longest, segment.stop)
        y1, errors = self._tsit5(member.y, t0, t1, segment)
        # Scaled by the absolute tolerance, these fit in float32, whose division is far cheaper.
        scaled_errors = [
            jnp.float32(abs(error) * segment.scale)
            / (1 + jnp.float32(segment.relative * jnp.maximum(abs(old), abs(new))))
            for error, old, new in zip(errors, member.y, y1, strict=True)
        ]
        worst = _extreme(jnp.maximum, scaled_errors)
        is_active, accurate = (t0 < segment.stop) & (member.steps < self.max_steps), worst < 1
        factor = step_size_factor(worst, order=5).astype(t0.dtype)
        longest = (t1 - t0) * factor
        # A step that was shortened to end at a stop is no reason to shorten the next one.
        longest = jnp.where(factor > 1, jnp.maximum(longest, member.longest), longest)
        stuck = is_active & ~accurate & is_too_short(t0, t1)
        accept = is_active & accurate
        steps = member.steps + (is_active & ~(accept & (t1 == segment.stop)))
        y = [jnp.where(accept, new, old) for new, old in zip(y1, member.y, strict=True)]
        return Member(
            jnp.where(accept, t1, t0),
            jnp.where(is_active, longest, member.longest),
            member.reported,
            jnp.where(stuck, self.max_steps, steps),
            _extreme(jnp.minimum, [member.lowest, *y]),
            y,
        )

    def report(self, column: jax.Array, member_params: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The outputs now, and the index of this time among the report times.

        If this is not a report time, the index is past the end, so that the write is dropped.
        """

        def outputs(y: jax.Array, params: Params) -> jax.Array:
            state = dynamics.unpack(y, self.plan.state_shapes)
            values = dynamics.outputs_at(self.plan.model, state, params)
            return jnp.concatenate(
                [jnp.ravel(values[name]) for name in self.plan.outputs], 0, float
            )

        member = self.unpacked(column)
        params, last = self.plan.setting(member_params, self.shared)[0], member.reported - 1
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
        self, y: list[jax.Array], t0: jax.Array, t1: jax.Array, segment: Segment
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """The state at `t1`, and its error estimate.

        The first stage is computed again at each step, which costs less than storing it.
        """

        def field(t: FloatScalarLike, y: PyTree[Array], _: object) -> PyTree[Array]:
            early = segment.stop - t
            lines = {name: end - slope * early for name, (end, slope) in segment.lines.items()}
            params = at_time(segment.params, t) | lines
            return self._derivative(y, params) if self.in_registers else self._rates(y, params)

        term = diffrax.ODETerm(field)
        if self.in_registers:
            return UnrolledTsit5().step(term, t0, t1, y, None, field(t0, y, None), False)[:2]
        y1, error, *_ = LoopedTsit5().step(term, t0, t1, y[0], None, None, False)
        return [y1], [error]


def _extreme(pick: Callable[..., jax.Array], parts: list[jax.Array]) -> jax.Array:
    whole = jnp.max if pick is jnp.maximum else jnp.min
    return reduce(pick, [whole(part) if part.ndim else part for part in parts])
