"""Maps a function of one member's vectors over a block of members, which are the last axis.

The result is always that of `jax.vmap(function, -1, -1)`. The strategies differ only in how well
XLA vectorises them on a CPU.
"""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax._xla.barriers import fusion_barrier
from hivjax._xla.lanes import vmap_members_last
from hivjax._xla.plain import is_plain
from hivjax._xla.scalars import NotScalarError, evaluate_in_layers, scalar_graph
from hivjax.arrays import BoolScalar

_MAX_SCALAR_STATES = 100  # with more, a scalar graph takes too long to compile

Rows = tuple[Float[Array, "rows *member"], ...]


class Strategy(Enum):
    """How to lay the work out."""

    # Keep the members on the last axis of every intermediate value. It suits small models.
    MEMBERS_LAST = auto()
    # Split arrays into scalars, and store what several results share. It suits derivatives.
    SCALARS = auto()
    # Put the members first. It suits stratified models, whose own arrays fill the SIMD registers.
    MEMBERS_FIRST = auto()


def map_members(function: Callable[..., Rows], *arguments: object, strategy: Strategy) -> Rows:
    """Every array, given or returned, has the axes (row, member). The first is the state."""
    if is_plain():
        return jax.vmap(function, -1, -1)(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    for_one = jax.jit(lambda *vectors: function(*jax.tree.unflatten(structure, vectors)))
    # XLA cannot prove this false, though it is false even if the state is NaN.
    never_true = jnp.isnan(jnp.where(jnp.isnan(leaves[0][0, 0]), 0.0, leaves[0][0, 0]))

    if strategy is Strategy.MEMBERS_FIRST:
        transposed = [leaf.T for leaf in leaves]
        results = fusion_barrier(lambda: jax.vmap(for_one)(*transposed), never_true)
        return tuple(rows.T for rows in results)
    if strategy is Strategy.SCALARS and len(leaves[0]) <= _MAX_SCALAR_STATES:
        with suppress(NotScalarError):
            return _map_scalars(for_one, leaves, never_true)
    mapped = vmap_members_last(for_one, leaves[0].shape[-1], (-1,) * len(leaves))
    return fusion_barrier(lambda: mapped(*leaves), never_true)


def _map_scalars(for_one: jax.stages.Wrapped, leaves: list[Array], never_true: BoolScalar) -> Rows:
    sizes = [len(leaf) for leaf in leaves]
    arguments, results = scalar_graph(for_one, *sizes)
    ends = np.cumsum([len(x) for x in jax.eval_shape(for_one, *map(np.ones, sizes))])

    def evaluate(*vectors: Array) -> list[Array]:
        known = {
            node: vector[index]
            for nodes, vector in zip(arguments, vectors, strict=True)
            for index, node in enumerate(nodes)
        }
        return evaluate_in_layers(results, known, never_true)

    rows = jax.vmap(evaluate, -1)(*leaves)
    return tuple(jnp.stack(rows[start:end]) for start, end in zip([0, *ends], ends, strict=False))
