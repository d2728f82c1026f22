"""A function of one draw's vectors, spread over a block of draws along the last axis."""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from hivjax._xla.lanes import across_lanes, unfused
from hivjax._xla.scalars import NotScalarError, evaluate_in_layers, scalar_graph

_MOST_SCALARS = 100  # in a state: beyond them, arrays compile sooner than their elements

Rows = tuple[jax.Array, ...]


def in_lanes(
    function: Callable[..., Rows], *arguments: object, tangled: bool = False, wide: bool = False
) -> Rows:
    """The first argument is a state. Every array, given or returned, is a vector for each draw.

    Derivatives are `tangled`: XLA would repeat what their results share, so they are taken apart.
    A `wide` function, as of a model with strata, has arrays that fill the vector lanes themselves.
    """
    leaves, structure = jax.tree.flatten(arguments)
    lanes, sizes = leaves[0].shape[-1], [len(leaf) for leaf in leaves]
    one = jax.jit(lambda *own: function(*jax.tree.unflatten(structure, own)))
    # What keeps XLA from fusing is a branch that it cannot see through. Either way will do for NaN.
    unknown = jnp.where(jnp.isnan(leaves[0][0, 0]), 0.0, leaves[0][0, 0])
    if wide:
        by_draw = unfused(lambda own: jax.vmap(one)(*own), [leaf.T for leaf in leaves], unknown)
        return tuple(rows.T for rows in by_draw)
    with suppress(NotScalarError):
        if tangled and sizes[0] <= _MOST_SCALARS:
            nodes, results = scalar_graph(one, *sizes)
            ends = np.cumsum([len(x) for x in one.eval_shape(*map(np.ones, sizes))])

            def evaluated(*own: jax.Array) -> list[jax.Array]:
                known = {
                    x: row[n] for xs, row in zip(nodes, own, strict=True) for n, x in enumerate(xs)
                }
                return evaluate_in_layers(results, known, jnp.isnan(unknown))

            found = jax.vmap(evaluated, -1)(*leaves)
            return tuple(jnp.stack(found[a:b]) for a, b in zip([0, *ends], ends, strict=False))
    spread = jax.jit(across_lanes(one, lanes, (-1,) * len(leaves)))  # traced once
    return unfused(lambda own: spread(*own), leaves, unknown)
