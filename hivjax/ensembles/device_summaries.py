"""Computes `Summary.of` on a device, so that only moments and histograms go to the host."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.ensembles.summaries import BUCKET_BITS, DROPPED_BITS, HALF, Summary

# Most buckets are empty, so only the binades (a sign and an exponent) in use get a histogram.
_BINADES = 2**12
_IN_BINADE = 2**BUCKET_BITS // _BINADES


def summary_on_device(values: jax.Array, solved: np.ndarray) -> Summary:
    """The summary of the `solved` members. `values` has the members on its first axis."""
    ok = jax.device_put(solved, values.sharding)
    moments, used, in_use = _moments(values, ok)
    (count, *moments), in_use = jax.device_get((moments, in_use))
    if count == 0:
        return Summary.of(np.empty((0, len(moments[0]))))
    binades, tallies = jax.device_get(_tallies(values, ok, used, 1 << int(in_use).bit_length()))
    row, column = np.nonzero(tallies)
    mean, squares, lowest, highest = moments
    buckets = binades[row].astype(np.int64) * _IN_BINADE + column
    tallies = tallies[row, column].astype(np.int64)
    return Summary(count, mean, squares, lowest, highest, buckets, tallies)


def _by_cell(values: jax.Array) -> jax.Array:
    return values.reshape(len(values), -1).astype(jnp.float64)


def _places(values: jax.Array, ok: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each value's binade among those of all cells (past the last if not `ok`), and its bucket."""
    keys = lax.bitcast_convert_type(values, jnp.int64) >> DROPPED_BITS
    binade, bucket = jnp.divmod((keys ^ ((keys >> 63) & (HALF - 1))) + HALF, _IN_BINADE)
    cells = values.shape[1]
    return jnp.where(ok[:, None], binade + _BINADES * jnp.arange(cells), _BINADES * cells), bucket


@jax.jit
def _moments(values: jax.Array, ok: jax.Array) -> tuple[list[jax.Array], jax.Array, jax.Array]:
    values, counted = _by_cell(values), ok[:, None]
    lowest = values.min(axis=0, where=counted, initial=jnp.inf)
    highest = values.max(axis=0, where=counted, initial=-jnp.inf)
    mean = jnp.clip(values.sum(axis=0, where=counted) / ok.sum(), lowest, highest)
    squares = jnp.sum((values - mean) ** 2, axis=0, where=counted)
    used = jnp.zeros(_BINADES * values.shape[1], jnp.int32)
    used = used.at[_places(values, ok)[0]].set(1, mode="drop")
    return [ok.sum(), mean, squares, lowest, highest], used, used.sum()


@partial(jax.jit, static_argnums=3)
def _tallies(
    values: jax.Array, ok: jax.Array, used: jax.Array, room: int
) -> tuple[jax.Array, jax.Array]:
    binade, bucket = _places(_by_cell(values), ok)
    row = (jnp.cumsum(used) - 1).at[binade].get(mode="fill", fill_value=room)
    tallies = jnp.zeros((room, _IN_BINADE), jnp.int32).at[row, bucket].add(1, mode="drop")
    return jnp.flatnonzero(used, size=room), tallies
