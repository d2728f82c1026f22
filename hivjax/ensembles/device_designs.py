"""Generates a design's members on a device, exactly as `Design.chunk` does on the host."""

from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.ensembles import designs
from hivjax.ensembles.designs import MAX_MEMBERS, Design

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # of NumPy's PCG64
_WORD, _HALF_WORD = 2**64, 2**32


def chunk_on(device: jax.Device, design: Design, start: int, stop: int) -> dict[str, jax.Array]:
    count, size, dimensions = min(stop, design.size) - start, design.size, len(design.ranges)
    with jax.default_device(device):
        members = jnp.arange(count, dtype=jnp.uint32) + np.uint32(start)
        if design.method == "grid":
            shares = _grid(members, designs.grid_levels(size, dimensions), dimensions)
        elif design.method == "sobol":
            shares = _sobol(members, *_tables(device, "sobol", size, dimensions, design.seed))
        else:
            sums = _geometric_sums(device, 1 << (count - 1).bit_length())
            shares = _random(sums, _streams(design.seed, start, dimensions), count)
        if design.method == "lhs":
            (keys,) = _tables(device, "lhs", size, dimensions, design.seed)
            shares = _stratified(members, keys, shares, np.uint32(size))
        values = _scaled(shares, *np.transpose(list(design.ranges.values())))
    return {n: v for n, v in zip(design.ranges, values, strict=True) if n not in design.others}


@lru_cache(maxsize=16)
def _tables(device: jax.Device, method: str, *design: int) -> list[jax.Array]:
    """The tables that all of a design's chunks share. They are copied to the device once."""
    tables = designs.sobol_tables(*design) if method == "sobol" else [designs.shuffle_keys(*design)]
    return jax.device_put(tables, device)


@jax.jit
def _scaled(shares: jax.Array, low: jax.Array, high: jax.Array) -> list[jax.Array]:
    return list(jnp.minimum(low[:, None] + (high - low)[:, None] * shares, high[:, None]))


@partial(jax.jit, static_argnums=(1, 2))
def _grid(members: jax.Array, levels: int, dimensions: int) -> jax.Array:
    places = levels ** np.arange(dimensions)[::-1, None]
    return (members // places % levels).astype(float) / (levels - 1)


@jax.jit
def _sobol(members: jax.Array, lows: jax.Array, highs: jax.Array) -> jax.Array:
    high, low = jnp.divmod(members ^ (members >> 1), np.uint32(lows.shape[1]))
    return (lows[:, low] ^ highs[:, high]).astype(float) / 2**designs.SOBOL_BITS


@jax.jit
def _stratified(members: jax.Array, keys: jax.Array, offsets: jax.Array, size: Any) -> jax.Array:
    def strata(keys: jax.Array) -> jax.Array:
        return lax.while_loop(
            lambda permuted: (permuted >= size).any(),
            lambda permuted: jnp.where(
                permuted >= size, designs.shuffled(permuted, keys, jnp), permuted
            ),
            designs.shuffled(members, keys, jnp),
        )

    return (jax.vmap(strata)(keys) + offsets) / size


# PCG64 multiplies its 128-bit state by A and adds c. After n turns from s, it has gone
# 1 + A + ... + A^(n-1) times as far as in the first, so each member can find its own state.
def _streams(seed: int, start: int, dimensions: int) -> np.ndarray:
    """Each dimension's state before member `start`, and how far its next turn goes."""
    bits, streams = np.random.PCG64(seed).advance(start), []
    for _ in range(dimensions):
        state = bits.state["state"]
        stride = ((_MULTIPLIER - 1) * state["state"] + state["inc"]) % _WORD**2
        streams.append([*divmod(state["state"], _WORD), *divmod(stride, _WORD)])
        bits.advance(MAX_MEMBERS)
    return np.array(streams, np.uint64).T[:, :, None]


@lru_cache(maxsize=32)
def _geometric_sums(device: jax.Device, count: int) -> jax.Array:
    sums = accumulate([1] * count, lambda total, _: (total * _MULTIPLIER + 1) % _WORD**2)
    return jax.device_put(np.array([divmod(total, _WORD) for total in sums], np.uint64).T, device)


@partial(jax.jit, static_argnums=2)
def _random(sums: jax.Array, streams: jax.Array, count: int) -> jax.Array:
    (sum_high, sum_low), (start_high, start_low, high, low) = sums[:, :count], streams
    state_low = start_low + sum_low * low
    state_high = start_high + sum_high * low + sum_low * high + _carried(sum_low, low)
    state_high += state_low < start_low
    mixed, turn = state_high ^ state_low, state_high >> 58
    return (((mixed >> turn) | (mixed << (-turn & 63))) >> 11).astype(float) / 2**53


def _carried(a: jax.Array, b: jax.Array) -> jax.Array:
    """The upper 64 bits of a product."""
    (a1, a0), (b1, b0) = ((x >> 32, x & (_HALF_WORD - 1)) for x in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 32)
    return a1 * b1 + (middle >> 32) + (a0 * b1 + (middle & (_HALF_WORD - 1)) >> 32)
