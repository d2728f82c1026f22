"""Reproduction numbers under levers, for a block of draws. Draws are the last axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hivjax._xla.batching import Strategy, map_members
from hivjax._xla.program import program
from hivjax.analysis.spectral_radius import spectral_radius
from hivjax.batches import padded_indices
from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.lazy import IMPORT_LOCK
from hivjax.policy.intervention_model import InstantInputs, InterventionModel

R = TypeVar("R")

# With more infected states than this, a draw's matrix is worth a call to LAPACK of its own.
SMALL_MODEL = 40
_MAX_DENSE_STATES = 100  # beyond that, Rc is iterated unless its gradient is needed
_INSTANTS = 9  # times at which one compiled call computes Rc
_ABSURD = 1e12


def infected_states(model: Model) -> int:
    return sum(math.prod(model.shapes[name]) for name in model.infected) or 1


def is_small(machine: InterventionModel) -> bool:
    """Return whether the model is small enough to compute Rc by the vectorised method.

    With strata, that method takes minutes to compile.
    """
    return infected_states(machine.base) <= SMALL_MODEL and not machine.is_wide


@dataclass(frozen=True)
class Method:
    """How to compute Rc. `careful` takes one draw at a time, and handles limits at zero."""

    machine: InterventionModel
    careful: bool


def checked(
    machine: InterventionModel, find: Callable[[Method], R], values: Callable[[R], np.ndarray]
) -> R:
    """Use the vectorised method if it suits the model and its results are plausible."""
    if is_small(machine):
        result = find(Method(machine, False))
        if np.all(values(result) < _ABSURD):
            return result
    return find(Method(machine, True))


def at_instants(
    method: Method, states: list[np.ndarray], given: list[InstantInputs], clear: bool, used: int
) -> np.ndarray:
    """Rc by draw and instant. With `clear`, feedback sees nobody infected, as for R0."""
    results = []
    for chosen in padded_indices(len(states), _INSTANTS):
        count = int(chosen[-1] - chosen[0]) + 1
        y, *rows = map(np.array, zip(*((states[n], *given[n][1:]) for n in chosen), strict=True))
        numbers = _several(method, y, InstantInputs(given[0].constants, *rows), clear, used, count)
        results.append(np.asarray(numbers)[:count])
    return np.concatenate(results).T


@program
def _several(
    method: Method, y: jax.Array, inputs: InstantInputs, clear: bool, used: int, count: int
) -> jax.Array:
    """Return Rc by instant and draw, for the first `count` instants and `used` draws.

    The remaining entries are padding.
    """

    def add(n: jax.Array, numbers: jax.Array) -> jax.Array:
        instant_inputs = InstantInputs(inputs.constants, *(rows[n] for rows in inputs[1:]))
        return numbers.at[n].set(_numbers(method, y[n], instant_inputs, clear, used))

    return jax.lax.fori_loop(0, count, add, jnp.zeros((len(y), y.shape[-1])))


@program
def with_gradient(
    method: Method, y: jax.Array, given: InstantInputs
) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
    """Rc, and its gradient with respect to the state, the inputs and the reference run."""

    def moved(y: jax.Array, inputs: jax.Array, reference: jax.Array) -> jax.Array:
        return _numbers(method, y, given._replace(inputs=inputs, reference=reference), False, None)

    values, pull_back = jax.vjp(moved, y, given.inputs, given.reference)
    return values, pull_back(jnp.ones_like(values))


def _numbers(
    method: Method, y: jax.Array, inputs: InstantInputs, clear: bool, used: int | None
) -> jax.Array:
    # These load diffrax, which a run from the cache never needs.
    with IMPORT_LOCK:
        from hivjax.analysis import next_generation as matrices
        from hivjax.analysis.limits import TRACES
        from hivjax.analysis.next_generation import changes, entry_rows, infected_shapes
        from hivjax.analysis.reproduction import infection_free

    machine, model, lanes = method.machine, method.machine.base, y.shape[-1]

    def with_trace(state: State) -> State:
        """Slopes at empty compartments are those just above zero."""
        trace = TRACES[0] * dynamics.head_count(state, state)
        return state | {name: state[name] + trace for name in model.infected}

    def linearised_at(
        y: jax.Array, inputs: InstantInputs, clear: jax.Array | bool
    ) -> tuple[State, Params]:
        state = dynamics.unpack(y, machine.shapes)
        people = {name: state[name] for name in model.shapes}
        cleared = with_trace(infection_free(model, people, machine.named(inputs)))
        y = jnp.where(clear, dynamics.pack(state | cleared), y)
        state, params = machine.realised(y, inputs)
        return infection_free(model, state, params), params

    def next_generation(
        y: jax.Array, inputs: InstantInputs, clear: jax.Array | bool = False
    ) -> jax.Array:
        """F V^-1, in the rows and columns that new infections enter."""
        state, params = linearised_at(y, inputs, clear)
        state = with_trace(state)
        nobody = dynamics.pack({name: state[name] for name in infected_shapes(model)})
        new, moves = jax.jacfwd(lambda x: changes(model, state, x, params))(nobody)
        entries = entry_rows(model, state, params)
        entering = jnp.stack([new[row] for row in entries])
        corner = np.zeros((len(entries), len(entries)))
        top = jnp.hstack([-moves, np.eye(len(nobody))[:, entries]])
        left = jnp.vstack([top, jnp.hstack([-entering, corner])])
        for _ in nobody:  # people only move or leave, so eliminating V needs no pivoting
            left = left[1:, 1:] - (left[1:, :1] * (1 / left[0, 0])) * left[:1, 1:]
        return left

    def alone(n: jax.Array) -> jax.Array:
        def number() -> jax.Array:
            state, draw_inputs = jax.tree.map(lambda x: x[..., n], (y, inputs))
            large = used is not None and infected_states(model) > _MAX_DENSE_STATES
            radius = matrices.iterated_radius if large else matrices.radius
            return radius(model, *linearised_at(state, draw_inputs, clear))

        return number() if used is None else jax.lax.cond(n < used, number, lambda: jnp.ones(()))

    if method.careful:
        return jax.lax.map(alone, jnp.arange(lanes))
    if used is None:  # only `vmap` keeps a model's own rules for derivatives
        return spectral_radius(jax.vmap(next_generation, -1, -1)(y, inputs))
    (rows,) = map_members(
        lambda y, draw_inputs, clear: (next_generation(y, draw_inputs, clear[0] > 0).ravel(),),
        y,
        inputs,
        jnp.full((1, lanes), clear, float),
        strategy=Strategy.SCALARS,
    )
    return spectral_radius(rows.reshape(math.isqrt(len(rows)), -1, lanes))
