"""Scalar arithmetic that XLA must compile as one kernel, with its values kept in registers.

XLA cuts a long chain of array operations into many kernels, which pass values through memory. It
never cuts the function of a reduction, so the work is made that function.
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
_Row = tuple[jax.Array, S, jax.Array, F]  # each follows whether it is a member's, and not a blank

TURNS = 2  # XLA removes a reduction of one element


def advanced(advance: Callable[[S, F], S], state: S, fixed: F) -> S:
    """Each member's `state` after some turns of `advance(state, fixed)`: as a rule, `TURNS`.

    Every leaf has a number for each member, and `advance` sees those of one. A reduction may be
    done in any order, so the caller must be content with any number of turns from one up.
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

    real = jnp.ones(jax.tree.leaves(state)[0].shape, bool)
    # Only the first row has the state: a copy in each would be held in registers throughout.
    rows = (
        *jax.tree.map(lambda x: jnp.pad(x[None], ((0, TURNS - 1), (0, 0))), (real, state)),
        *jax.tree.map(lambda x: jnp.broadcast_to(x, (TURNS, len(x))), (real, fixed)),
    )
    blank = jax.tree.map(lambda x: np.zeros((), x.dtype), rows)
    # Without the barrier, the compiler takes exponential time to look for results to drop.
    return lax.optimization_barrier(lax.reduce(rows, blank, combined, (0,)))[1]
