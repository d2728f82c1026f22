"""Ways to stop XLA from fusing operations, and `vmap` from batching a loop's length.

XLA's fusion copies a value's arithmetic into each of its uses, which can multiply the work. It
removes `optimization_barrier` before it fuses, but it cannot fuse across a conditional. So a fusion
barrier is a conditional whose predicate is always false, though the compiler cannot prove it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.typing import ArrayLike

from hivjax._xla.plain import is_plain
from hivjax.lazy import IMPORT_LOCK

R = TypeVar("R")


def fusion_barrier(compute: Callable[[], R], never_true: ArrayLike) -> R:
    """`compute()`, with its inputs and results each computed once and stored in memory.

    Args:
        never_true: A traced scalar that is false at run time, such as `jnp.isnan(time)`. It must
            not be batched by an enclosing `vmap`, which would turn the conditional into a select.
    """
    if is_plain():
        return compute()
    jaxpr, shapes = jax.make_jaxpr(compute, return_shape=True)()
    leaves, structure = jax.tree.flatten(shapes)

    def zeros() -> list[jax.Array]:
        return [jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]

    return jax.tree.unflatten(structure, lax.cond(never_true, zeros, jaxpr_as_fun(jaxpr)))


def largest_in_batch(count: ArrayLike) -> jax.Array:
    """The largest `count` over any enclosing `vmap`, as an unbatched integer.

    A loop whose length is batched copies its whole carry at every iteration.
    """
    with IMPORT_LOCK:
        from equinox.internal import unvmap_max

    return unvmap_max(jnp.asarray(count).astype(int))
