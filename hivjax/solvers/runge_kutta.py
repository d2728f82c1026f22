"""One step of the classical fourth-order Runge-Kutta method (RK4), and its discrete adjoint.

Fits and scenarios both take fixed steps through these two functions. The four stages are the
iterations of a `scan`, so that a model is compiled once and not four times. States are pytrees.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.arrays import BoolScalar, FloatScalarLike

Y = TypeVar("Y")  # a state, or a derivative or cotangent with the same structure
X = TypeVar("X")  # what the caller supplies to a stage
Z = TypeVar("Z")  # what a stage gives back to the caller
S = TypeVar("S")  # sums that the adjoint accumulates over the stages


class Tableau(NamedTuple):
    """RK4's Butcher tableau. Each stage depends only on the one before, so `a` is one diagonal."""

    nodes: Float[np.ndarray, "*stage"]  # c: the stage's time, as a share of the step
    next_weights: Float[
        np.ndarray, "*stage"
    ]  # a: its derivative's weight in the next stage's state
    result_weights: Float[np.ndarray, "*stage"]  # b: its derivative's weight in the step's result


RK4 = Tableau(
    nodes=np.array([0, 1 / 2, 1 / 2, 1]),
    next_weights=np.array([1 / 2, 1 / 2, 1, 0]),
    result_weights=np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6]),
)
STAGES = 4


def step(
    derivative: Callable[[Y, FloatScalarLike, X], tuple[Y, Z]],
    start: Y,
    length: FloatScalarLike,
    inputs: X,
    is_active: BoolScalar | None = None,
) -> tuple[Y, Y, Z]:
    """Take one step.

    Args:
        derivative: `derivative(y, node, inputs)` gives the time derivative at one stage, and any
            further outputs.
        inputs: A pytree whose leading axis is the stage, or None.
        is_active: If given and false, the step does no work and returns `start`. `derivative` must
            then have None as its further outputs.

    Returns:
        The state at the end, and the state and the further outputs at each stage.
    """

    def stage(carry: tuple[Y, Y], row: tuple[Tableau, X]) -> tuple[tuple[Y, Y], tuple[Y, Z]]:
        result, y = carry
        tableau, stage_inputs = row

        def advance() -> tuple[tuple[Y, Y], Z]:
            rates, outputs = derivative(y, tableau.nodes, stage_inputs)
            new_result = add_scaled(result, tableau.result_weights * length, rates)
            next_state = add_scaled(start, tableau.next_weights * length, rates)
            return (new_result, next_state), outputs

        if is_active is None:
            carry, outputs = advance()
        else:
            carry, outputs = jax.lax.cond(is_active, advance, lambda: (carry, None))
        return carry, (y, outputs)

    (end, _), (states, outputs) = jax.lax.scan(stage, (start, start), (RK4, inputs))
    return end, states, outputs


def step_adjoint(
    derivative_vjp: Callable[[Y, FloatScalarLike, X, S], tuple[Y, S, Z]],
    end_cotangent: Y,
    length: FloatScalarLike,
    inputs: X,
    sums: S,
) -> tuple[Y, S, Z]:
    """The vector-Jacobian product of `step`, which goes through its stages in reverse.

    It needs only the state at each stage. JAX's own reverse mode would store every intermediate
    value of the model, and takes several times as long.

    Args:
        derivative_vjp: `derivative_vjp(cotangent, node, inputs, sums)` takes the cotangent of one
            stage's derivative. It returns the cotangent of that stage's state, the updated `sums`,
            and any further outputs.
        inputs: A pytree whose leading axis is the stage. It should hold the stages' states.

    Returns:
        The cotangent of the state at the start, the sums, and the further outputs at each stage.
    """

    def stage(carry: tuple[Y, Y, S], row: tuple[Tableau, X]) -> tuple[tuple[Y, Y, S], Z]:
        start_cotangent, next_cotangent, sums = carry
        tableau, stage_inputs = row
        from_result = jax.tree.map(lambda x: tableau.result_weights * length * x, end_cotangent)
        cotangent = add_scaled(from_result, tableau.next_weights * length, next_cotangent)
        state_cotangent, sums, outputs = derivative_vjp(
            cotangent, tableau.nodes, stage_inputs, sums
        )
        return (add_scaled(start_cotangent, 1, state_cotangent), state_cotangent, sums), outputs

    first = end_cotangent, jax.tree.map(jnp.zeros_like, end_cotangent), sums
    (start_cotangent, _, sums), outputs = jax.lax.scan(stage, first, (RK4, inputs), reverse=True)
    return start_cotangent, sums, outputs


def add_scaled(base: Y, weight: FloatScalarLike, other: Y) -> Y:
    """`base + weight * other`, leaf by leaf."""
    return jax.tree.map(lambda x, y: x + weight * y, base, other)
