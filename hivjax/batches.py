"""Runs a compiled program over any number of draws, in batches of one size."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from hivjax import runtime
from hivjax._xla.program import Program


def map_in_batches(
    program: Program[Any], static: Hashable, draws: Any, *shared: Any, size: int,
    on_all_cores: bool = False,
) -> Any:  # fmt: skip
    """`program(static, batch, *shared)` for batches along the first axis of the arrays `draws`.

    The results are joined, as NumPy arrays.
    """
    count = len(jax.tree.leaves(draws)[0])

    def batch(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        return jax.tree.map(lambda array: np.asarray(array)[rows], draws)

    def run(first: int) -> Any:
        return jax.tree.map(np.asarray, compiled(batch(first), *shared))

    compiled, firsts = program.compiled(static, batch(0), *shared), range(0, count, size)
    parts = runtime.on_all_cores(run, firsts) if on_all_cores and count > size else map(run, firsts)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
