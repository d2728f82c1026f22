"""Solves a model from year to year with fixed RK4 steps, for the gradients of a fit.

There is no error control, so a fit checks these solutions against the adaptive solver.

There are two implementations. `_solve_with_diffrax` is the reference, and is used on the plain JAX
path. The other has a hand-written discrete adjoint; a whole fit with it is over twice as fast
(docs/benchmarks.md).
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax._xla.barriers import fusion_barrier, largest_in_batch
from hivjax._xla.plain import is_plain
from hivjax.arrays import FloatScalar, FloatScalarLike, IntScalar
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.lazy import IMPORT_LOCK
from hivjax.solvers import runge_kutta
from hivjax.solvers.right_hand_side import Arrays, RightHandSide, right_hand_side
from hivjax.solvers.runge_kutta import RK4, STAGES, add_scaled


class _Inputs(NamedTuple):
    """The differentiable inputs of a solve. Time-varying parameters are linear within a year."""

    initial: Arrays
    constant: Arrays  # the terms that depend only on constant parameters
    levels: Arrays  # each time-varying parameter at the start of each year
    changes: Arrays  # and its change over that year


class _Static(NamedTuple):
    """What shapes the compiled loop."""

    rhs: RightHandSide
    years: int
    max_steps_per_year: int


def solve_yearly(
    model: Model,
    constants: Mapping[str, float],
    setting: tuple[Params, Params, State],
    outputs: tuple[str, ...],
    years: int,
    steps_per_year: FloatScalar,
    max_steps_per_year: int,
    *,
    reverse_mode_only: bool = True,
) -> dict[str, Float[Array, "year ..."]]:
    """The outputs at the start of each of `years` years, summed over stages.

    Args:
        constants: The parameters that are compiled into the program.
        setting: The fitted parameters, the parameters with a value for each year, and the initial
            state.
        steps_per_year: It is traced, so one compiled program serves any step length.
        max_steps_per_year: The steps for which a gradient has room. It may be 0 if no gradient is
            taken and `reverse_mode_only` is true.
        reverse_mode_only: Use the hand-written adjoint, which is the fastest. Otherwise JAX
            differentiates the steps, so that forward mode works too.
    """
    fitted, yearly, initial = setting
    rhs = right_hand_side(
        model,
        tuple(constants.items()),
        tuple(fitted),
        tuple(yearly),
        outputs,
        as_scalars=reverse_mode_only and not is_plain(),
    )
    values = [jnp.asarray(value, float) for value in fitted.values()]
    by_year = [jnp.moveaxis(table, -1, 0) for table in yearly.values()]
    static = _Static(rhs, years - 1, max_steps_per_year)
    inputs = _Inputs(
        initial=rhs.split_state(initial),
        constant=rhs.constant_terms(values),
        levels=[table[:-1] for table in by_year],
        changes=[jnp.diff(table, axis=0) for table in by_year],
    )
    if is_plain():
        year_ends = _solve_with_diffrax(static, inputs, steps_per_year, reverse_mode_only)
    elif reverse_mode_only:
        year_ends = _solve_with_adjoint(static, inputs, steps_per_year)
    else:
        year_ends = _year_ends(static, inputs, steps_per_year, max_steps_per_year)

    states = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), inputs.initial, year_ends)
    results = jax.vmap(rhs.outputs, (0, None, 0))(states, values, by_year)
    # Without the barrier, XLA copies the likelihood's arithmetic into the gradient of each output.
    results = fusion_barrier(lambda: results, never_true=steps_per_year < 0)
    return dict(zip(outputs, results, strict=True))


def _solve_with_diffrax(
    static: _Static, inputs: _Inputs, steps_per_year: FloatScalar, reverse_mode_only: bool
) -> Arrays:
    """The state at the end of each year."""
    with IMPORT_LOCK:
        import diffrax

    class ClassicalRK4(diffrax.AbstractERK):
        tableau = diffrax.ButcherTableau(
            c=RK4.nodes[1:],
            a_lower=tuple(np.eye(n + 1)[n] * RK4.next_weights[n] for n in range(3)),
            b_sol=RK4.result_weights,
            b_error=np.zeros(STAGES),
        )
        interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

        def order(self, terms: object) -> int:
            return 4

    def derivative(time: FloatScalarLike, y: Arrays, inputs: _Inputs) -> Arrays:
        year = jnp.clip(jnp.floor(time).astype(int), 0, static.years - 1)
        levels, changes = jax.tree.map(lambda x: x[year], (inputs.levels, inputs.changes))
        varying = add_scaled(levels, time - year, changes)
        return static.rhs.derivative(jnp.bool_(False), y, inputs.constant, varying)

    # One spare step allows for rounding in the sum of the steps.
    max_steps = static.years * static.max_steps_per_year + 1 if static.max_steps_per_year else None
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(derivative),
        ClassicalRK4(),
        t0=0.0,
        t1=float(static.years),
        dt0=1 / jax.lax.stop_gradient(steps_per_year),
        y0=inputs.initial,
        args=inputs,
        saveat=diffrax.SaveAt(ts=jnp.arange(1.0, static.years + 1)),
        adjoint=diffrax.RecursiveCheckpointAdjoint()
        if reverse_mode_only
        else diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    return solution.ys


def _step(
    static: _Static, inputs: _Inputs, steps_per_year: FloatScalar, number: IntScalar, start: Arrays
) -> tuple[Arrays, Arrays]:
    """The state after step `number` of a year, and at its stages. `inputs` are that year's.

    Regions in one batch may need different numbers of steps, so a surplus step does nothing.
    """
    length = 1 / steps_per_year

    def derivative(y: Arrays, node: FloatScalarLike, _: None) -> tuple[Arrays, None]:
        varying = add_scaled(inputs.levels, (number + node) * length, inputs.changes)
        return static.rhs.derivative(jnp.less(node, 0), y, inputs.constant, varying), None

    end, stages, _ = runge_kutta.step(derivative, start, length, None, number < steps_per_year)
    return end, stages


def _year_ends(
    static: _Static, inputs: _Inputs, steps_per_year: FloatScalar, steps: IntScalar | int
) -> Arrays:
    """The state at the end of each year. JAX can differentiate this if `steps` is a Python int."""

    def year(start: Arrays, row: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        this_year = inputs._replace(levels=row[0], changes=row[1])
        step = partial(_step, static, this_year, steps_per_year)
        end = jax.lax.fori_loop(0, steps, lambda number, y: step(number, y)[0], start)
        return end, end

    return jax.lax.scan(year, inputs.initial, (inputs.levels, inputs.changes), static.years)[1]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve_with_adjoint(static: _Static, inputs: _Inputs, steps_per_year: FloatScalar) -> Arrays:
    return _year_ends(static, inputs, steps_per_year, largest_in_batch(steps_per_year))


def _forward(
    static: _Static, inputs: _Inputs, steps_per_year: FloatScalar
) -> tuple[Arrays, tuple[_Inputs, FloatScalar, Arrays]]:
    """Like `_year_ends`, but it also keeps the state at every stage for `_backward`."""
    steps = largest_in_batch(steps_per_year)
    Carry = tuple[Arrays, Arrays]  # the state, and the buffer of stages

    def year(carry: Carry, row: tuple[IntScalar, Arrays, Arrays]) -> tuple[Carry, Arrays]:
        index, levels, changes = row
        this_year = inputs._replace(levels=levels, changes=changes)

        def step(number: IntScalar, carry: Carry) -> Carry:
            y, stages = _step(static, this_year, steps_per_year, number, carry[0])
            put = partial(jax.lax.dynamic_update_index_in_dim, index=index * steps + number, axis=0)
            return y, jax.tree.map(put, carry[1], stages)

        carry = jax.lax.fori_loop(0, steps, step, carry)
        return carry, carry[0]

    # Any contents would do. With zeros, XLA would make one array and copy it for each state.
    capacity = static.years * static.max_steps_per_year, STAGES
    buffer = [jnp.broadcast_to(x, capacity + x.shape) for x in inputs.initial]
    rows = jnp.arange(static.years), inputs.levels, inputs.changes
    (_, stages), year_ends = jax.lax.scan(year, (inputs.initial, buffer), rows)
    return year_ends, (inputs, steps_per_year, stages)


def _backward(
    static: _Static, saved: tuple[_Inputs, FloatScalar, Arrays], year_end_cotangents: Arrays
) -> tuple[_Inputs, None]:
    """Take the same steps in reverse. Cotangents are held in an `_Inputs`."""
    inputs, steps_per_year, stages = saved
    length, steps = 1 / steps_per_year, largest_in_batch(steps_per_year)
    Pair = tuple[Arrays, Arrays]
    Sums = tuple[Arrays, Arrays, Arrays]  # the cotangents of constant terms, levels and changes

    def step_back(after: _Inputs, number: IntScalar, states: Arrays, year: Pair) -> _Inputs:
        levels, changes = year

        def derivative_vjp(
            cotangent: Arrays, node: FloatScalarLike, y: Arrays, sums: Sums
        ) -> tuple[Arrays, Sums, None]:
            share = (number + node) * length
            of_state, of_constant, of_varying = static.rhs.derivative_vjp(
                jnp.less(node, 0), cotangent, y, inputs.constant, add_scaled(levels, share, changes)
            )
            sums = (
                add_scaled(sums[0], 1, of_constant),
                add_scaled(sums[1], 1, of_varying),
                add_scaled(sums[2], share, of_varying),
            )
            return of_state, sums, None

        of_start, sums, _ = runge_kutta.step_adjoint(
            derivative_vjp, after.initial, length, states, after[1:]
        )
        return _Inputs(of_start, *sums)

    def year_back(carry: Pair, row: tuple[Arrays, IntScalar, Pair]) -> tuple[Pair, Pair]:
        of_year_end, index, year = row

        def step_if_taken(done: IntScalar, cotangents: _Inputs) -> _Inputs:
            number = steps - 1 - done
            at = index * steps + number
            states = [jax.lax.dynamic_index_in_dim(x, at, keepdims=False) for x in stages]
            return jax.lax.cond(
                number < steps_per_year,
                lambda: step_back(cotangents, number, states, year),
                lambda: cotangents,
            )

        cotangents = _Inputs(add_scaled(carry[0], 1, of_year_end), carry[1], *map(_zeros, year))
        cotangents = jax.lax.fori_loop(0, steps, step_if_taken, cotangents)
        return cotangents[:2], cotangents[2:]

    start = _zeros(inputs.initial), _zeros(inputs.constant)
    rows = year_end_cotangents, jnp.arange(static.years), (inputs.levels, inputs.changes)
    over_all_years, by_year = jax.lax.scan(year_back, start, rows, reverse=True)
    return _Inputs(*over_all_years, *by_year), None


_solve_with_adjoint.defvjp(_forward, _backward)


def _zeros(arrays: Arrays) -> Arrays:
    return [jnp.zeros_like(x) for x in arrays]
