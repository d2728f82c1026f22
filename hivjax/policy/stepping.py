"""The compiled programs that carry a block of draws through a chunk of RK4 steps.

Steps are fixed, so two runs have the same stage times, and one can follow the other's record
exactly. Every chunk has the same number of steps, so one program serves any horizon and step
length. Draws are the last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hivjax._xla.batching import Rows, Strategy, map_members
from hivjax._xla.program import program
from hivjax.core.curves import Curve
from hivjax.policy.intervention_model import Array, InstantInputs, InterventionModel
from hivjax.solvers import runge_kutta
from hivjax.solvers.runge_kutta import STAGES

CHUNK_STEPS = 16  # RK4 steps in one call of a compiled program


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps that end at each of the `knots`, padded with zero-length steps to whole chunks."""

    knots: np.ndarray
    steps_per_year: int

    @cached_property
    def edges(self) -> np.ndarray:
        counts = np.ceil(np.diff(self.knots) * self.steps_per_year - 1e-9).astype(int).clip(1)
        spans = zip(self.knots[:-1], self.knots[1:], counts, strict=True)
        edges = np.concatenate([np.linspace(a, b, n, endpoint=False) for a, b, n in spans])
        return np.append(edges, np.full(CHUNK_STEPS - len(edges) % CHUNK_STEPS + 1, self.knots[-1]))

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> np.ndarray:
        """The time of every stage. A step's last is just before its end, where curves may jump."""
        starts, middles = self.edges[:-1], self.edges[:-1] + self.lengths / 2
        return np.column_stack(
            [starts, middles, middles, np.nextafter(self.edges[1:], starts)]
        ).ravel()

    def step_at(self, time: ArrayLike) -> np.ndarray:
        return np.searchsorted(self.edges, time)

    def by_chunk(self, rows: np.ndarray) -> np.ndarray:
        """A view of values by step or by stage, with the chunk as its first axis."""
        count = len(self.lengths) // CHUNK_STEPS
        return rows.reshape(count, len(rows) // count, *rows.shape[1:])


@program
def blank_record(machine: InterventionModel) -> jax.Array:
    return jnp.zeros(sum(np.size(leaf) for leaf in jax.tree.leaves(machine.blank_record)))


@program
def tabulate(
    kind: tuple[jax.tree_util.PyTreeDef, tuple[bool, ...]], times: jax.Array, *fields: jax.Array
) -> jax.Array:
    """A curve at `times`, for each draw. `kind` says which fields differ between draws."""

    def value(t: jax.Array, *leaves: jax.Array) -> jax.Array:
        curve: Curve = jax.tree.unflatten(kind[0], leaves)
        return curve(t)

    axes = [0 if varies else None for varies in kind[1]]
    value_by_draw = jax.vmap(value, (None, *axes)) if any(kind[1]) else value
    return jax.vmap(lambda t: jnp.atleast_1d(value_by_draw(t, *fields)))(times)


@program
def advance(
    machine: InterventionModel, y: jax.Array, lengths: jax.Array, given: InstantInputs
) -> Rows:
    """Integrate one chunk of RK4 steps for a block of draws.

    It returns the last state, and the state, the record and the report at each stage.

    Only a budget needs states and reports within a step; otherwise they are those at its start.
    """

    strategy = Strategy.MEMBERS_FIRST if machine.is_wide else Strategy.MEMBERS_LAST

    def derivative(y: jax.Array, node: ArrayLike, rows: Rows) -> tuple[jax.Array, Rows]:
        at = y, InstantInputs(given.constants, *rows)
        rates, record, report = map_members(machine.instant, *at, strategy=strategy)
        return rates, (record, report)

    def step(start: jax.Array, step_inputs: tuple[jax.Array, Rows]) -> tuple[jax.Array, Rows]:
        length, rows = step_inputs
        end, states, outputs = runge_kutta.step(derivative, start, length, rows)
        records, reports = outputs
        if machine.purchase is None:
            return end, (start[None], records, reports[:1])
        return end, (states, records, reports)

    end, written = jax.lax.scan(step, y, _by_step(lengths, *given[1:]))
    return end, *map(_by_stage, written)


@program
def pull_back(
    machine: InterventionModel,
    states: jax.Array,
    lengths: jax.Array,
    given: InstantInputs,
    end: jax.Array,
    records: jax.Array,
) -> Rows:
    """Vector-Jacobian product of `advance`.

    From the cotangents of a chunk's end state and records, it gives those of its start, its inputs
    and its reference.
    """

    strategy = Strategy.MEMBERS_FIRST if machine.is_wide else Strategy.SCALARS

    def derivative_vjp(
        cotangent: jax.Array, node: ArrayLike, rows: Rows, sums: None
    ) -> tuple[jax.Array, None, Rows]:
        y, record_cotangent, *inputs = rows
        at = y, InstantInputs(given.constants, *inputs), cotangent, record_cotangent
        of_state, of_inputs, of_reference = map_members(machine.instant_vjp, *at, strategy=strategy)
        return of_state, None, (of_inputs, of_reference)

    def step(of_end: jax.Array, step_inputs: tuple[jax.Array, Rows]) -> tuple[jax.Array, Rows]:
        length, rows = step_inputs
        of_start, _, rest = runge_kutta.step_adjoint(derivative_vjp, of_end, length, rows, None)
        return of_start, rest

    rows = _by_step(lengths, states, records, *given[1:])
    start, rest = jax.lax.scan(step, end, rows, reverse=True)
    return start, *map(_by_stage, rest)


def _by_step(lengths: jax.Array, *by_stage: Array) -> tuple[jax.Array, Rows]:
    """Each step's length, and its rows with the axes (step, stage) first."""
    return lengths, tuple(jnp.reshape(x, (CHUNK_STEPS, STAGES, *x.shape[1:])) for x in by_stage)


def _by_stage(by_step: jax.Array) -> jax.Array:
    return by_step.reshape(-1, *by_step.shape[2:])
