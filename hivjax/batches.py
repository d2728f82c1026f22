"""Runs a compiled program over any number of rows, in padded batches of one size.

A program is compiled for each shape, so a fixed batch size means that it is compiled only once.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from hivjax import runtime
from hivjax._xla.program import Program

R = TypeVar("R")


def padded_indices(count: int, size: int) -> Int[np.ndarray, "batch size"]:
    """The indices from 0 to `count - 1` in rows of `size`, with the last repeated as padding."""
    batches = -(-count // size)
    return np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)


def map_batches(
    function: Callable[[PyTree], R],
    arrays: PyTree,
    size: int,
    *,
    axis: int = 0,
    parallel: bool = False,
) -> R:
    """Apply `function` to batches of `arrays` along `axis`, and join the results as NumPy arrays.

    With `parallel`, the batches are shared among the processor's cores.
    """
    count = np.shape(jax.tree.leaves(arrays)[0])[axis]

    def run(indices: Int[np.ndarray, " size"]) -> R:
        batch = jax.tree.map(lambda array: np.take(np.asarray(array), indices, axis), arrays)
        return jax.tree.map(np.asarray, function(batch))

    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts, axis)[(*[slice(None)] * axis, slice(count))]

    batches = list(padded_indices(count, size))
    results = runtime.on_all_cores(run, batches) if parallel and count > size else map(run, batches)
    return jax.tree.map(join, *results)


def map_in_batches(
    program: Program[Any],
    static: Hashable,
    draws: PyTree,
    *shared: PyTree,
    size: int,
    on_all_cores: bool = False,
) -> PyTree:
    """`program(static, batch, *shared)` for batches of `size` along the first axis of `draws`."""
    example = jax.tree.map(lambda array: np.asarray(array)[np.zeros(size, int)], draws)
    # The default device is set for each thread, so the executable is chosen in this one.
    compiled = program.compiled(static, example, *shared)
    return map_batches(lambda batch: compiled(batch, *shared), draws, size, parallel=on_all_cores)
