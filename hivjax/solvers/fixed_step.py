"""Classical Runge-Kutta with a fixed step: the fastest gradients, but no error control.

A step that is too long is silently wrong, so a fit checks it against the adaptive solver.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.lazy import IMPORT_LOCK
from hivjax.solvers.right_hand_side import Equations, Row, equations_of

# For each stage: its time within the step, and its slope's weight in the next stage's state and in
# the step's result.
_STAGES = np.array([[0, 1 / 2, 1 / 6], [1 / 2, 1 / 2, 1 / 3], [1 / 2, 1, 1 / 3], [1, 0, 1 / 6]])


class _Given(NamedTuple):
    """What the states depend on. Each yearly parameter has a level and a change for each year."""

    first: Row
    steady: Row
    levels: Row
    changes: Row


class _Scheme(NamedTuple):
    equations: Equations
    years: int
    most_steps: int


def solve_yearly(
    model: Model,
    constants: Mapping[str, float],
    setting: tuple[Params, Params, State],
    outputs: tuple[str, ...],
    years: int,
    steps_per_year: jax.Array,
    most_steps: int,
    *,
    by_adjoint: bool = True,
) -> dict[str, jax.Array]:
    """The outputs in each year, summed over stages. Yearly parameters are linear between years.

    One program serves any `steps_per_year`, though its gradient has room for only `most_steps`.
    Gradients `by_adjoint` are the quickest. Without that, JAX's forward mode works too, and no
    more than `most_steps` are taken.
    """
    own, yearly, initial = setting
    names = tuple(own), tuple(yearly), outputs
    equations = equations_of(model, tuple(constants.items()), *names, apart=by_adjoint)
    values = [jnp.asarray(value, float) for value in own.values()]
    columns = [jnp.moveaxis(table, -1, 0) for table in yearly.values()]
    first, scheme = equations.split(initial), _Scheme(equations, years - 1, most_steps)
    ends = [c[:-1] for c in columns], [jnp.diff(c, axis=0) for c in columns]
    given = scheme, _Given(first, equations.steady(values), *ends), steps_per_year
    later = _later_states(*given) if by_adjoint else _year_ends(*given, most_steps)
    states = [jnp.concatenate([x[None], xs]) for x, xs in zip(first, later, strict=True)]
    found = jax.vmap(equations.outputs, (0, None, 0))(states, values, columns)
    # XLA cannot fuse through a branch, so it does not copy what follows into each gradient here.
    found = jax.lax.cond(steps_per_year < 0, _zeros, list, found)
    return dict(zip(outputs, found, strict=True))


def _stepped(
    equations: Equations, steady: Row, ends: tuple[Row, Row], steps: jax.Array, n: jax.Array,
    first: Row,
) -> tuple[Row, Row]:  # fmt: skip
    """The state after step `n` of a year, and at each stage. A spare one does nothing."""
    step = 1 / steps

    # One stage an iteration, not one step: the model is then compiled once, not four times.
    def stage(carry: tuple[Row, Row], row: Row) -> tuple[tuple[Row, Row], Row]:
        (result, y), (time, to_next, to_result) = carry, row

        def taken() -> tuple[Row, Row]:
            now = _added(ends[0], (n + time) * step, ends[1])
            rates = equations.rates(time < 0, y, steady, now)
            return _added(result, to_result * step, rates), _added(first, to_next * step, rates)

        return jax.lax.cond(n < steps, taken, lambda: carry), y

    (result, _), stages = jax.lax.scan(stage, (first, first), list(_STAGES.T))
    return result, stages


def _year_ends(
    scheme: _Scheme, given: _Given, steps_per_year: jax.Array, count: jax.Array | int
) -> Row:
    """The state after each year. JAX can differentiate it if the `count` of steps is a constant."""

    def year(start: Row, ends: tuple[Row, Row]) -> tuple[Row, Row]:
        step = partial(_stepped, scheme.equations, given.steady, ends, steps_per_year)
        final = jax.lax.fori_loop(0, count, lambda *at: step(*at)[0], start)
        return final, final

    return jax.lax.scan(year, given.first, (given.levels, given.changes), scheme.years)[1]


def _solved(scheme: _Scheme, given: _Given, steps_per_year: jax.Array) -> tuple[Row, Row]:
    """The same, with every stage's state. Steps that are not wanted cost only their room."""
    count = _most_in_any_lane(steps_per_year)

    def year(carry: tuple[Row, Row], row: tuple) -> tuple[tuple[Row, Row], Row]:
        place, ends = row

        def step(n: jax.Array, carry: tuple[Row, Row]) -> tuple[Row, Row]:
            y, stages = _stepped(scheme.equations, given.steady, ends, steps_per_year, n, carry[0])
            put = partial(jax.lax.dynamic_update_index_in_dim, index=place * count + n, axis=0)
            return y, list(map(put, carry[1], stages))

        carry = jax.lax.fori_loop(0, count, step, carry)
        return carry, carry[0]

    room = scheme.years * scheme.most_steps, len(_STAGES)
    # Any filling would do, but XLA would make one array of zeros and copy it for each state.
    start = given.first, [jnp.broadcast_to(x, room + x.shape) for x in given.first]
    rows = jnp.arange(scheme.years), (given.levels, given.changes)
    (_, stages), later = jax.lax.scan(year, start, rows)
    return later, stages


def _most_in_any_lane(steps: jax.Array) -> jax.Array:
    """A loop whose length differed among lanes would copy all that it carries at every turn."""
    with IMPORT_LOCK:
        from equinox.internal import unvmap_max

    return unvmap_max(jnp.asarray(steps).astype(int))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _later_states(scheme: _Scheme, given: _Given, steps_per_year: jax.Array) -> Row:
    return _year_ends(scheme, given, steps_per_year, _most_in_any_lane(steps_per_year))


def _with_stages(
    scheme: _Scheme, given: _Given, steps_per_year: jax.Array
) -> tuple[Row, tuple[_Given, jax.Array, Row]]:
    later, stages = _solved(scheme, given, steps_per_year)
    return later, (given, steps_per_year, stages)


def _adjoint(
    scheme: _Scheme, saved: tuple[_Given, jax.Array, Row], of_later: Row
) -> tuple[_Given, None]:
    """The same steps backwards, from the stages' states. JAX's own would store far more."""
    given, steps_per_year, stages = saved
    step, count = 1 / steps_per_year, _most_in_any_lane(steps_per_year)

    def stepped(after: _Given, n: jax.Array, states: Row, levels: Row, changes: Row) -> _Given:
        def stage(carry: tuple[_Given, Row], row: tuple[Row, Row]) -> tuple[tuple, None]:
            (sums, of_next), ((time, to_next, to_result), y) = carry, row
            weights = _added([to_result * step * x for x in after.first], to_next * step, of_next)
            now = _added(levels, share := (n + time) * step, changes)
            of_y, of_steady, of_now = scheme.equations.pull_back(
                time < 0, weights, y, given.steady, now
            )
            sums = _Given(
                _added(sums.first, 1, of_y), _added(sums.steady, 1, of_steady),
                _added(sums.levels, 1, of_now), _added(sums.changes, share, of_now),
            )  # fmt: skip
            return (sums, of_y), None

        start = after, _zeros(after.first)
        return jax.lax.scan(stage, start, (list(_STAGES.T), states), reverse=True)[0][0]

    def year(carry: tuple[Row, Row], row: tuple) -> tuple[tuple[Row, Row], tuple]:
        of_final, place, levels, changes = row

        def if_wanted(done: jax.Array, sums: _Given) -> _Given:
            n = count - 1 - done
            take = partial(jax.lax.dynamic_index_in_dim, index=place * count + n, keepdims=False)
            states = list(map(take, stages))
            return jax.lax.cond(
                n < steps_per_year, lambda: stepped(sums, n, states, levels, changes), lambda: sums
            )

        sums = _Given(_added(carry[0], 1, of_final), carry[1], _zeros(levels), _zeros(changes))
        sums = jax.lax.fori_loop(0, count, if_wanted, sums)
        return sums[:2], sums[2:]

    start = _zeros(given.first), _zeros(given.steady)
    rows = of_later, jnp.arange(scheme.years), given.levels, given.changes
    throughout, yearly = jax.lax.scan(year, start, rows, reverse=True)
    return _Given(*throughout, *yearly), None


_later_states.defvjp(_with_stages, _adjoint)


def _added(row: Row, weight: jax.Array | float, other: Row) -> Row:
    return [x + weight * y for x, y in zip(row, other, strict=True)]


def _zeros(row: Row) -> Row:
    return list(map(jnp.zeros_like, row))
