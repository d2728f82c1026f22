"""Runs a function over any number of draws in batches of one size, so that it compiles once."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

BATCH = 500
# Batched linear algebra waits on XLA's own threads, and calls from several threads can deadlock.
_ONE_AT_A_TIME = threading.Lock()


def over_draws(
    function: Callable[..., Any], static: Any, draws: Any, *shared: Any, size: int = BATCH
) -> Any:
    """`function(static, draw, *shared)` for each draw: the first axis of every array in `draws`."""
    count = len(jax.tree.leaves(draws)[0])

    def batch(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        return _mapped(function, static, jax.tree.map(lambda a: np.asarray(a)[rows], draws), shared)

    with _ONE_AT_A_TIME:
        parts = [batch(first) for first in range(0, count, size)]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


@partial(jax.jit, static_argnums=(0, 1))
def _mapped(function: Callable[..., Any], static: Any, draws: Any, shared: Any) -> Any:
    return jax.vmap(lambda draw: function(static, draw, *shared))(draws)
