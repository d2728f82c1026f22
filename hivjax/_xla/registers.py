"""Makes XLA compile scalar arithmetic as one GPU kernel, with its values in registers.

XLA splits a long chain of array operations into many kernels, which pass values through memory. It
never splits the combining function of a reduction, so the work is written as that function.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

S = TypeVar("S")
F = TypeVar("F")
_Row = tuple[jax.Array, S, jax.Array, F]  # each flag is false for padding

ITERATIONS = 2  # XLA removes a reduction of one element


def advance_in_registers(advance: Callable[[S, F], S], state: S, fixed: F) -> S:
    """Apply `advance(state, fixed)` to each member at least once, and usually `ITERATIONS` times.

    Every leaf has one number for each member, and `advance` sees those of one member. XLA may
    evaluate a reduction in any order, so the caller must accept any number of applications.
    """
    reduced = jax.jit(partial(_reduced, advance), inline=True)  # traced once for both

    def in_a_loop(state: S, fixed: F) -> S:
        # XLA cuts a function of over 2,000 operations into many, and for a CPU takes minutes to
        # join them again. What is inside a small loop goes to another emitter, which does not.
        once = 1 + jnp.isnan(jax.tree.leaves(state)[0][0])  # a known length would be unrolled
        return lax.fori_loop(0, once, lambda _, state: reduced(state, fixed), state)

    return lax.platform_dependent(state, fixed, cpu=in_a_loop, default=reduced)


def _reduced(advance: Callable[[S, F], S], state: S, fixed: F) -> S:
    def combined(a: _Row[S, F], b: _Row[S, F]) -> _Row[S, F]:
        state = jax.tree.map(lambda x, y: lax.select(a[0], x, y), a[1], b[1])
        fixed = jax.tree.map(lambda x, y: lax.select(b[2], y, x), a[3], b[3])
        return a[0] | b[0], advance(state, fixed), a[2] | b[2], fixed

    is_member = jnp.ones(jax.tree.leaves(state)[0].shape, bool)
    # Only the first row has the state: a copy in each would be held in registers throughout.
    rows = (
        *jax.tree.map(
            lambda x: jnp.pad(x[None], ((0, ITERATIONS - 1), (0, 0))), (is_member, state)
        ),
        *jax.tree.map(lambda x: jnp.broadcast_to(x, (ITERATIONS, len(x))), (is_member, fixed)),
    )
    blank = jax.tree.map(lambda x: np.zeros((), x.dtype), rows)
    # Without the barrier, the compiler takes exponential time to look for results to drop.
    return lax.optimization_barrier(lax.reduce(rows, blank, combined, (0,)))[1]
