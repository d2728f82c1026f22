"""The compiled programs that carry a block of draws through a stretch of Runge-Kutta steps.

Steps are fixed, so two runs meet at every stage and one can follow the other's record exactly.
A stretch has one length, so a program serves any horizon and any step. Draws are the last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hivjax._xla import program
from hivjax._xla.batching import Rows, in_lanes
from hivjax.core.curves import Curve
from hivjax.policy.intervention_model import Array, Given, InterventionModel

STRETCH = 16  # steps
STAGES = 4
# A stage's slope has one weight in the next stage's state, and another in the step's result.
_STAGE_WEIGHTS = np.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]])

Pair = tuple[jax.Array, jax.Array]


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps that stop at every one of the `knots`, and then stand still to fill a stretch."""

    knots: np.ndarray
    steps_per_year: int

    @cached_property
    def edges(self) -> np.ndarray:
        counts = np.ceil(np.diff(self.knots) * self.steps_per_year - 1e-9).astype(int).clip(1)
        spans = zip(self.knots[:-1], self.knots[1:], counts, strict=True)
        edges = np.concatenate([np.linspace(a, b, n, endpoint=False) for a, b, n in spans])
        return np.append(edges, np.full(STRETCH - len(edges) % STRETCH + 1, self.knots[-1]))

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> np.ndarray:
        """Of every stage. A step's last is just before its end, where a curve may jump."""
        starts, middles = self.edges[:-1], self.edges[:-1] + self.lengths / 2
        return np.column_stack(
            [starts, middles, middles, np.nextafter(self.edges[1:], starts)]
        ).ravel()

    def step_at(self, time: ArrayLike) -> np.ndarray:
        return np.searchsorted(self.edges, time)

    def by_stretch(self, rows: np.ndarray) -> np.ndarray:
        """A view of values by step or by stage, with the stretches as its first axis."""
        count = len(self.lengths) // STRETCH
        return rows.reshape(count, len(rows) // count, *rows.shape[1:])


@program
def blank_record(machine: InterventionModel) -> jax.Array:
    return jnp.zeros(sum(np.size(leaf) for leaf in jax.tree.leaves(machine.blank_record)))


@program
def tabulate(
    kind: tuple[jax.tree_util.PyTreeDef, tuple[bool, ...]], times: jax.Array, *fields: jax.Array
) -> jax.Array:
    """A curve at `times`, for each draw. `kind` says which fields differ between draws."""

    def value(t: jax.Array, *own: jax.Array) -> jax.Array:
        curve: Curve = jax.tree.unflatten(kind[0], own)
        return curve(t)

    axes = [0 if varies else None for varies in kind[1]]
    each = jax.vmap(value, (None, *axes)) if any(kind[1]) else value
    return jax.vmap(lambda t: jnp.atleast_1d(each(t, *fields)))(times)


@program
def advance(machine: InterventionModel, y: jax.Array, lengths: jax.Array, given: Given) -> Rows:
    """The last state, and the state, the record and the report at each stage.

    Only a budget needs states and reports within a step; otherwise they are those at its start.
    """

    def step(start: jax.Array, each: Rows) -> tuple[jax.Array, Rows]:
        # One stage an iteration: the model is then compiled once, not four times.
        def stage(carry: Pair, row: Rows) -> tuple[Pair, Rows]:
            (y, result), ((to_next, to_result), *own) = carry, row
            slope, *written = in_lanes(
                machine.instant, y, Given(given.constants, *own), wide=machine.is_wide
            )
            return (start + to_next * slope, result + to_result * slope), (y, *written)

        (_, end), (states, records, reports) = jax.lax.scan(stage, (start, start), each)
        if machine.purchase is None:
            return end, (start[None], records, reports[:1])
        return end, (states, records, reports)

    end, written = jax.lax.scan(step, y, _by_step(lengths, *given[1:]))
    return end, *map(_by_stage, written)


@program
def pull_back(
    machine: InterventionModel, states: jax.Array, lengths: jax.Array, given: Given, end: jax.Array,
    records: jax.Array,
) -> Rows:  # fmt: skip
    """From slopes by a stretch's `end` and `records`, those by its start, inputs and reference.

    These are `advance`'s steps in reverse. JAX's own reversal of them takes several times as long.
    """

    def step(by_end: jax.Array, each: Rows) -> tuple[jax.Array, Rows]:
        def stage(carry: Pair, row: Rows) -> tuple[Pair, Rows]:
            (by_next, by_start), ((to_next, to_result), y, by_record, *own) = carry, row
            by_slope = to_next * by_next + to_result * by_end
            at = y, Given(given.constants, *own)
            by_state, *rest = in_lanes(
                machine.backward, *at, by_slope, by_record, tangled=True, wide=machine.is_wide
            )
            return (by_state, by_start + by_state), tuple(rest)

        (_, by_start), rest = jax.lax.scan(stage, (by_end, by_end), each, reverse=True)
        return by_start, rest

    rows = _by_step(lengths, states, records, *given[1:])
    start, rest = jax.lax.scan(step, end, rows, reverse=True)
    return start, *map(_by_stage, rest)


def _by_step(lengths: jax.Array, *by_stage: Array) -> Rows:
    """Each stage's weights, and then its rows."""
    rows = (jnp.reshape(x, (STRETCH, STAGES, *x.shape[1:])) for x in by_stage)
    return lengths[:, None, None] * _STAGE_WEIGHTS, *rows


def _by_stage(by_step: jax.Array) -> jax.Array:
    return by_step.reshape(-1, *by_step.shape[2:])
