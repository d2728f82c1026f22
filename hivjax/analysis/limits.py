"""Derivatives at empty compartments, taken as their limit at a vanishing trace of people.

At exactly zero, automatic differentiation gives 0 times infinity for `exp(-sqrt(x)) * x`, 0 / 0 for
a share of the infected, and half the derivative for `maximum(x, 0)`. Just above zero it gets all
three right.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core import dynamics
from hivjax.core.dynamics import State

# Shares of the population. The first is as small as a second derivative can divide by. The second
# survives a subtraction, as in 1 - S / N.
TRACES = (1e-90, 1e-14)
RESIDUE = 1e-30  # the most that the first leaves of a value that is zero without it
_CHECKED_AT = (1e-75, 1e-13)
_AGREEMENT = 1e-3
_NEGLIGIBLE_DERIVATIVE = 1e-12  # per year


def with_trace(state: State) -> State:
    """`state` with a trace of its population in each empty compartment."""
    trace = TRACES[0] * jax.lax.stop_gradient(dynamics.head_count(state, state))
    return {name: people + jnp.where(people == 0, trace, 0.0) for name, people in state.items()}


def without_trace(values: jax.Array) -> jax.Array:
    """Set to zero the values that are non-zero only because of a trace. Derivatives are kept."""
    return values - jax.lax.stop_gradient(jnp.where(jnp.abs(values) < RESIDUE, values, 0.0))


def near_limit(rates: Callable[[State], jax.Array], state: State, moved: tuple[str, ...]) -> State:
    """A state where the derivatives of `rates` with respect to `moved` are at their limit.

    Two traces of different sizes and distributions must give the same derivatives. If none do,
    there may be no limit, and the result is `state` itself.
    """
    shapes = {name: np.shape(people) for name, people in state.items()}
    people = dynamics.pack(state)
    known = jax.lax.stop_gradient(people)
    uneven = np.linspace(1.0, 2.0, len(people))
    spreads = np.stack([np.outer(TRACES, uneven), np.outer(_CHECKED_AT, uneven[::-1])], axis=1)
    room = jnp.where(known == 0, known.sum(), 0.0)
    mask = np.hstack([np.full(shapes[name], name in moved).ravel() for name in sorted(shapes)])

    def derivatives_at(x: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: rates(dynamics.unpack(x, shapes)), (x,), (mask * uneven**2,))[1]

    def disagrees(n: jax.Array) -> jax.Array:
        pair = jnp.asarray(spreads)[jnp.minimum(n, len(TRACES) - 1)]
        derivatives, checks = jax.vmap(derivatives_at)(known + room * pair)
        close = (
            jnp.abs(derivatives - checks)
            < _AGREEMENT * jnp.abs(derivatives) + _NEGLIGIBLE_DERIVATIVE
        )
        return ~jax.lax.stop_gradient(close.all())

    # A loop, so that even under `vmap` the second trace is tried only if the first fails.
    def next_trace(search: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        failed = disagrees(search[0])
        return search[0] + failed, failed & (search[0] + 1 < len(TRACES))

    n, _ = jax.lax.while_loop(lambda search: search[1], next_trace, (jnp.int32(0), jnp.array(True)))
    trace = room * jnp.asarray(np.vstack([spreads[:, 0], 0 * uneven]))[n]
    return dynamics.unpack(people + trace, shapes)
