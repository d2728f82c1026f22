"""Binomial tau leaping: moves whole people at random along a model's flows.

A Runge-Kutta step gives the expected number of moves in each channel. The channels then draw in
turn from the people in their source, each with the probability that gives its expected number. So
competing flows share their source as in a multinomial distribution, nobody leaves twice, and the
mean follows the ODE.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax._xla.barriers import fusion_barrier
from hivjax._xla.lanes import fold, larger, smaller, vmap_members_last
from hivjax.core import dynamics
from hivjax.core.curves import at_time
from hivjax.core.dynamics import Params, State
from hivjax.solvers import random_numbers
from hivjax.solvers.channels import Channels, rows
from hivjax.solvers.plan import EXTINCT, Plan
from hivjax.solvers.runge_kutta import RK4
from hivjax.solvers.stops import next_stop, step_end, within_step

LONGEST_STEP = 0.25  # years
# Limits on one leap: the expected share of a compartment that one flow moves, and the expected
# turnover of the infected. The second is for one case, and grows as the square root of the cases.
# It is strict because a leap blurs the order of events, on which extinction depends.
MAX_SHARE_MOVED, MAX_TURNOVER = 0.25, 0.0075
_REJECTION_RATIO = (
    1.5  # a leap that proves this much too long is tried again, before anything is drawn
)
_OUTSIDE = 2.0**100  # people: draws from so many are Poisson
_TRACE = 0.01  # people: a source that is expected to hold fewer counts as holding these
# Of the smallest normal number: the traces in empty compartments. Their squares are still normal.
_UNINFECTED_POWER, _INFECTED_POWER = 0.2, 0.45


class Members(NamedTuple):
    """The state of a block of members. The members are the last axis of each array."""

    t: jax.Array
    y: jax.Array
    totals: jax.Array  # infections, and deaths from HIV
    longest: jax.Array  # the next leap to try; NaN once the flows are not finite
    leaps: jax.Array  # tried so far, which is the random numbers' counter


class TauLeaper:
    """Takes leaps for a block of members, each with a column in `member_params` and in `key`."""

    def __init__(
        self,
        plan: Plan,
        channels: Channels,
        member_params: jax.Array,
        key: jax.Array,
        shared: jax.Array,
    ) -> None:
        self.plan, self.model, self.channels = plan, plan.model, channels
        self.params, self.key, self.width = (
            plan.setting(member_params, shared)[0],
            key,
            key.shape[1],
        )
        self.infected = np.array([r for n in self.model.infected for r in rows(self.model, n)], int)

    def each(self, function: Any, *arrays: jax.Array) -> Any:
        """`function(params, *arrays)` for each member."""
        axes = (self.plan.axes[0], *[-1] * len(arrays))
        return vmap_members_last(function, self.width, axes)(self.params, *arrays)

    def uniforms(self, leap: jax.Array, index: jax.Array) -> jax.Array:
        return random_numbers.uniform((self.key[0], self.key[1]), (leap, index.astype(jnp.uint32)))

    def leap(self, members: Members, is_active: jax.Array, due: jax.Array) -> Members:
        """Try one leap towards the time `due`. If it is too long, nothing is drawn."""
        t0 = members.t
        t1 = step_end(t0, members.longest, self.each(lambda p, t: next_stop(p, t, due), t0))
        expected, mean_counts = self._expected(members.y, t0, t1)
        excess = fusion_barrier(
            lambda: self._excess(expected, mean_counts, members.y), jnp.isnan(due)
        )
        accept = is_active & (excess < _REJECTION_RATIO)
        leaps = members.leaps + is_active
        y, totals = self._draw_moves(
            members.y, members.totals, jnp.where(accept, expected, 0.0), leaps
        )
        longest = jnp.minimum((t1 - t0) / jnp.clip(excess, 1e-9, 10.0), LONGEST_STEP)
        longest = jnp.where(is_active, longest, members.longest)
        return Members(jnp.where(accept, t1, t0), y, totals, longest, leaps)

    def _with_traces(self, state: State) -> State:
        """With a vanishing trace in empty compartments, so that shares of nobody are not 0 / 0.

        The infected get a far smaller trace, so a group that has died out infects nobody.
        """
        values = dict(state)
        for name in self.model.shapes:
            power = _INFECTED_POWER if name in self.model.infected else _UNINFECTED_POWER
            values[name] = larger(state[name], float(np.finfo(state[name].dtype).tiny ** power))
        return values

    def _expected(self, y: jax.Array, t0: jax.Array, t1: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The expected moves in each channel, and the mean count in each compartment."""

        def rates_and_change(
            params: Params, y: Any, fraction: Any, t0: Any, t1: Any
        ) -> tuple[Any, Any]:
            now = within_step(params, t0 + fraction * (t1 - t0), t0, t1)
            state = self._with_traces(dynamics.unpack(y, self.model.shapes))
            change = dynamics.rates_of_change(self.model, state, now)
            return self.channels.rates(state, now), dynamics.pack(change)

        def stage(n: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            change, moved, mean_counts = carry
            fraction, weight = jnp.asarray(RK4.nodes)[n], jnp.asarray(RK4.result_weights)[n]
            at = larger(y + fraction * (t1 - t0) * change, 0.0)

            def at_stage(
                params: Params, y: jax.Array, t0: jax.Array, t1: jax.Array
            ) -> tuple[Any, Any]:
                return rates_and_change(params, y, fraction, t0, t1)

            rates, change = fusion_barrier(
                lambda: self.each(at_stage, at, t0, t1), jnp.isnan(fraction)
            )
            return change, moved + weight * rates, mean_counts + weight * at

        order, none = self.channels.order, jnp.zeros_like(y)
        _, moved, mean_counts = lax.fori_loop(
            0, 4, stage, (none, jnp.zeros((len(order), self.width)), none)
        )
        return moved[order] * (t1 - t0), mean_counts

    def _excess(self, expected: jax.Array, mean_counts: jax.Array, y: jax.Array) -> jax.Array:
        """For each member, the leap's length divided by the longest that the limits allow."""
        source, target = self.channels.source, self.channels.target
        mean_counts = _with_outside(larger(mean_counts, _TRACE))
        shares = jnp.abs(expected) / jnp.where(
            expected < 0, mean_counts[target], mean_counts[source]
        )
        excess = fold(larger, shares) / MAX_SHARE_MOVED + 0 * fold(jnp.add, shares)  # NaN if any is
        turning = self.channels.infection | np.isin(source, self.infected)
        if not turning.any() or not len(self.infected):
            return excess
        cases = jnp.maximum(fold(jnp.add, y[self.infected]), 1.0)
        turnover = fold(jnp.add, jnp.abs(expected[np.flatnonzero(turning)])) / cases
        return jnp.maximum(
            excess, turnover / jnp.minimum(MAX_TURNOVER * jnp.sqrt(cases), 2 * MAX_SHARE_MOVED)
        )

    def _draw_moves(
        self, y: jax.Array, totals: jax.Array, expected: jax.Array, leap: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        channels, counts = self.channels, self.plan.state_shapes != self.model.shapes
        marks = np.stack([channels.infection, channels.hiv_death], axis=1).astype(float)

        def draw(n: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            """A row of `pools` has a compartment's count, and what that is expected to be."""
            pools, totals = carry
            ends = [_row(jnp.asarray(end), n) for end in (channels.source, channels.target)]
            wanted = _row(expected, n)

            def moved(source: jax.Array, target: jax.Array, totals: jax.Array) -> Any:
                pool, mean = jnp.where(wanted < 0, target, source)  # a negative flow runs backwards
                chance = jnp.where(mean > 0, smaller(jnp.abs(wanted) / mean, 1.0), 0.0)
                drawn = random_numbers.binomial(partial(self.uniforms, leap, n), pool, chance)
                drawn = jnp.where(wanted < 0, -drawn, drawn)
                possible = smaller(larger(wanted, -mean), mean)
                both = jnp.where(np.array([[True], [False]]), drawn, possible)
                more = _row(jnp.asarray(marks), n)[:, None] * drawn
                return source - both, target + both, totals + more if counts else totals

            # A flow to its own source moves nobody. The branch also
            # keeps XLA from copying all the pools for each channel.
            busy = ends[0] != ends[1]
            *after, totals = lax.cond(
                busy, moved, lambda *same: same, *(_row(pools, end) for end in ends), totals
            )
            for end, row in zip(ends, after, strict=True):
                pools = lax.dynamic_update_index_in_dim(pools, row, end, 0)
            return pools, totals

        pools = jnp.stack([_with_outside(y)] * 2, axis=1)
        pools, totals = lax.fori_loop(0, len(expected), draw, (pools, totals))
        return pools[:-1, 0], totals

    def report(self, members: Members) -> jax.Array:
        """The outputs as rows, and then a row with the largest count, to detect overflow."""

        def outputs(params: Params, y: jax.Array, totals: jax.Array, t: jax.Array) -> jax.Array:
            state = dynamics.unpack(y, self.model.shapes)
            state |= {"cumulative_infections": totals[0], "cumulative_deaths": totals[1]}
            values = dynamics.outputs_at(self.model, state, now := at_time(params, t))
            limits = dynamics.outputs_at(self.model, self._with_traces(state), now)
            residue = 1e3 * np.finfo(y.dtype).tiny ** _UNINFECTED_POWER
            for name in values.keys() & self.plan.outputs:
                limit = jnp.where(jnp.abs(limits[name]) < residue, 0.0, limits[name])
                values[name] = jnp.where(jnp.isnan(values[name]), limit, values[name])
            values[EXTINCT] = values["plhiv"] == 0
            counted = [state[name] for name in dynamics.COUNTERS if name in self.plan.outputs]
            largest = fold(jnp.maximum, jnp.stack([values["population"], *counted]))
            wanted = [*(values[name] for name in self.plan.outputs), largest]
            return jnp.concatenate([jnp.ravel(values) for values in wanted], dtype=float)

        return self.each(outputs, members.y, members.totals, members.t)


def _with_outside(y: jax.Array) -> jax.Array:
    return jnp.concatenate([y, jnp.full_like(y[:1], _OUTSIDE)])


def _row(array: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
