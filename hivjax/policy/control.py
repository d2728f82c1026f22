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
from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.lazy import IMPORT_LOCK
from hivjax.policy.intervention_model import Given, InterventionModel

R = TypeVar("R")

# With more infected states than this, a draw's matrix is worth a call to LAPACK of its own.
SMALL_MODEL = 40
_MOST_IN_MATRICES = 100  # beyond that, Rc is iterated unless its slopes are wanted
_INSTANTS = 9  # in one call
_SQUARINGS = 24
_TINY, _ABSURD = 1e-100, 1e12


def infected_states(model: Model) -> int:
    return sum(math.prod(model.shapes[name]) for name in model.infected) or 1


def is_small(machine: InterventionModel) -> bool:
    """With strata, the quick method takes minutes to compile."""
    return infected_states(machine.base) <= SMALL_MODEL and not machine.is_wide


@dataclass(frozen=True)
class Method:
    """`careful` takes each draw alone through `analysis`, which also finds limits at zero."""

    machine: InterventionModel
    careful: bool


def checked(
    machine: InterventionModel, find: Callable[[Method], R], values: Callable[[R], np.ndarray]
) -> R:
    """By the quick method where that suits the model, and gives numbers that can be believed."""
    if is_small(machine):
        found = find(Method(machine, False))
        if np.all(values(found) < _ABSURD):
            return found
    return find(Method(machine, True))


def at_instants(
    method: Method, states: list[np.ndarray], given: list[Given], clear: bool, used: int
) -> np.ndarray:
    """Rc by draw and instant. With `clear`, feedback sees nobody infected, as for R0."""
    found = []
    for first in range(0, len(states), _INSTANTS):
        count = min(_INSTANTS, len(states) - first)
        chosen = first + np.minimum(np.arange(_INSTANTS), count - 1)
        y, *rows = map(np.array, zip(*((states[n], *given[n][1:]) for n in chosen), strict=True))
        numbers = _several(method, y, Given(given[0].constants, *rows), clear, used, count)
        found.append(np.asarray(numbers)[:count])
    return np.concatenate(found).T


@program
def _several(
    method: Method, y: jax.Array, given: Given, clear: bool, used: int, count: int
) -> jax.Array:
    """Only the first `count` instants and `used` draws are wanted; the rest is padding."""

    def add(n: jax.Array, found: jax.Array) -> jax.Array:
        own = Given(given.constants, *(rows[n] for rows in given[1:]))
        return found.at[n].set(_numbers(method, y[n], own, clear, used))

    return jax.lax.fori_loop(0, count, add, jnp.zeros((len(y), y.shape[-1])))


@program
def with_slopes(
    method: Method, y: jax.Array, given: Given
) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
    """Rc, and its slopes by the state, the inputs and the reference."""

    def moved(y: jax.Array, inputs: jax.Array, reference: jax.Array) -> jax.Array:
        return _numbers(method, y, given._replace(inputs=inputs, reference=reference), False, None)

    values, pull_back = jax.vjp(moved, y, given.inputs, given.reference)
    return values, pull_back(jnp.ones_like(values))


def _numbers(
    method: Method, y: jax.Array, given: Given, clear: bool, used: int | None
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

    def linearised_at(y: jax.Array, given: Given, clear: jax.Array | bool) -> tuple[State, Params]:
        state = dynamics.unpack(y, machine.shapes)
        people = {name: state[name] for name in model.shapes}
        cleared = with_trace(infection_free(model, people, machine.named(given)))
        y = jnp.where(clear, dynamics.pack(state | cleared), y)
        state, params = machine.realised(y, given)
        return infection_free(model, state, params), params

    def next_generation(y: jax.Array, given: Given, clear: jax.Array | bool = False) -> jax.Array:
        """F V^-1, in the rows and columns that new infections enter."""
        state, params = linearised_at(y, given, clear)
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
            state, own = jax.tree.map(lambda x: x[..., n], (y, given))
            large = used is not None and infected_states(model) > _MOST_IN_MATRICES
            radius = matrices.iterated_radius if large else matrices.radius
            return radius(model, *linearised_at(state, own, clear))

        return number() if used is None else jax.lax.cond(n < used, number, lambda: jnp.ones(()))

    if method.careful:
        return jax.lax.map(alone, jnp.arange(lanes))
    if used is None:  # only `vmap` keeps a model's own rules for derivatives
        return _largest_root(jax.vmap(next_generation, -1, -1)(y, given))
    (rows,) = map_members(
        lambda y, own, clear: (next_generation(y, own, clear[0] > 0).ravel(),),
        y, given, jnp.full((1, lanes), clear, float), strategy=Strategy.SCALARS,
    )  # fmt: skip
    return _largest_root(rows.reshape(math.isqrt(len(rows)), -1, lanes))


def _largest_root(matrices: jax.Array) -> jax.Array:
    """The spectral radius of matrices with no negative entry, by repeated squaring."""
    if len(matrices) == 1:
        return matrices[0, 0]
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        return (a + d + jnp.sqrt((a - d) ** 2 + 4 * jnp.abs(b * c) + _TINY)) / 2

    def times(a: jax.Array, b: jax.Array) -> jax.Array:
        return sum((a[:, k, None] * b[k] for k in range(1, len(a))), a[:, 0, None] * b[0])

    def square(n: jax.Array, power: jax.Array) -> jax.Array:
        return times(*[power / jnp.sum(power, (0, 1))] * 2)

    # The shift stops groups that infect only each other from alternating for ever.
    shift = jnp.sum(matrices, (0, 1)) + _TINY
    shifted = matrices + shift * np.eye(len(matrices))[..., None]
    power = jax.lax.fori_loop(0, _SQUARINGS, square, shifted)
    return jnp.sum(times(matrices, power), (0, 1)) / jnp.sum(power, (0, 1))
