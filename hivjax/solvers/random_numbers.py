"""Random whole numbers as plain arithmetic, with no state and no rejection, so that it vectorises.

A draw is a function of a member's key and a counter, and so of nothing about its neighbours.
"""

from collections.abc import Callable
from functools import partial
from itertools import zip_longest

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax._xla.lanes import larger, smaller

SUMMED_BELOW = 10.0  # the mean, below which probabilities are summed exactly
_TERMS = (4, 12, 24, 40)  # the chance of needing more than the last is below 1e-12
_ENOUGH_BELOW = (0.2, 3.0)  # the means for which the first two are nearly always enough
# Giles's (2010) polynomials for the inverse error function, in single precision.
_CENTRE = (
    2.81022636e-08,
    3.43273939e-07,
    -3.5233877e-06,
    -4.39150654e-06,
    0.00021858087,
    -0.00125372503,
    -0.00417768164,
    0.246640727,
    1.50140941,
)
_TAIL = (
    -0.000200214257,
    0.000100950558,
    0.00134934322,
    -0.00367342844,
    0.00573950773,
    -0.0076224613,
    0.00943887047,
    1.00167406,
    2.83297682,
)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))

Words = tuple[jax.Array, jax.Array]


def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32 (Salmon et al. 2011), which JAX compiles for a CPU as a slower loop."""
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for n in range(1, 6):
        for turn in _ROTATIONS[(n - 1) % 2]:
            a = a + b
            b = ((b << turn) | (b >> (32 - turn))) ^ a
        a, b = a + keys[n % 3], b + keys[(n + 1) % 3] + np.uint32(n)
    return a, b


def uniform(key: Words, counter: Words) -> jax.Array:
    """Strictly between 0 and 1, with 51 random bits."""
    high, low = (word.astype(jnp.uint64) for word in threefry(key, counter))
    fraction = (high << 20) | (low >> 12) | np.uint64(0x3FF << 52 | 1)
    return lax.bitcast_convert_type(fraction, jnp.float64) - 1


def binomial(uniforms: Callable[[], jax.Array], trials: jax.Array, chance: jax.Array) -> jax.Array:
    """The binomial distribution's quantiles at `uniforms()`. Work that nobody needs is skipped."""
    rare = smaller(chance, 1 - chance)
    mean = trials * rare
    # A bit for each range of means: one for each of the first `_TERMS`, and then the large.
    ranges = sum(jnp.int32(mean > least) for least in (0, *_ENOUGH_BELOW))
    marks = (1 << ranges + (mean >= SUMMED_BELOW)) >> 1
    needed = lax.reduce(marks, np.int32(0), lax.bitwise_or, (0,))

    def drawn() -> jax.Array:
        u = uniforms()
        tier = jnp.int32((needed & 6) > 0) + ((needed & 4) > 0)
        summed = partial(_summed, u, trials, rare, tier)
        found = lax.cond((needed & 7) > 0, summed, lambda: jnp.zeros_like(u))

        def with_large() -> jax.Array:
            return jnp.where(mean < SUMMED_BELOW, found, _expanded(u, trials, rare))

        return lax.cond(needed >= 8, with_large, lambda: found)

    found = lax.cond(needed > 0, drawn, lambda: jnp.zeros_like(mean))
    found = smaller(larger(found, 0.0), trials)
    return jnp.where(chance > 0.5, trials - found, found)


def _summed(u: jax.Array, trials: jax.Array, chance: jax.Array, tier: jax.Array) -> jax.Array:
    odds, none = chance / (1 - chance), jnp.exp(-2 * trials * _arctanh(chance / (2 - chance)))

    def count(terms: int) -> jax.Array:
        small = trials * chance < SUMMED_BELOW
        found, term, left = jnp.zeros_like(u), none, jnp.where(small, u, 0.0)
        for k in range(terms):
            left -= term
            found += jnp.where(left > 0, 1.0, 0.0)
            term *= (trials - k) * odds * (1 / (k + 1))
        return found

    found = lax.switch(tier, [partial(count, terms) for terms in _TERMS[:-1]])
    cut_short = (found == jnp.asarray(_TERMS, float)[tier]).any()
    return lax.cond(cut_short, partial(count, _TERMS[-1]), lambda: found)


def _arctanh(z: jax.Array) -> jax.Array:
    """Up to a third. It gives log(1 - p), for which XLA's own function does not vectorise."""
    terms: list[jax.Array | float] = [1 / n for n in range(1, 28, 2)]
    power = z * z
    while len(terms) > 1:  # by Estrin's scheme, whose products need not wait for each other
        pairs = zip_longest(terms[::2], terms[1::2])
        terms, power = [a if b is None else a + b * power for a, b in pairs], power * power
    return z * terms[0]


def _expanded(u: jax.Array, trials: jax.Array, p: jax.Array) -> jax.Array:
    """The normal quantile, corrected for skew, kurtosis and wholeness (Cornish and Fisher)."""
    centred = jnp.clip((2 * u - 1).astype(jnp.float32), -1 + 2.0**-24, 1 - 2.0**-24)
    w, both = np.sqrt(2) * _inverse_erf(centred).astype(u.dtype), p * (1 - p)
    sd = jnp.sqrt(larger(trials * both, 1.0))
    skew = (2 + 2 * p + (1 - 2 * p) * w**2) * (1 / 6)
    kurtosis = w * (14 * both - 2 - (1 + 2 * both) * w**2) / (72 * sd)
    return jnp.floor(trials * p + sd * w + skew + kurtosis)


def _inverse_erf(x: jax.Array) -> jax.Array:
    """XLA's own takes the logarithm in a form that does not vectorise."""
    w = -jnp.log((1 - x) * (1 + x))
    at, total = jnp.where(w < 5, w - 2.5, jnp.sqrt(w) - 3), jnp.zeros_like(x)
    for centre, tail in zip(_CENTRE, _TAIL, strict=True):
        total = total * at + jnp.where(w < 5, np.float32(centre), np.float32(tail))
    return total * x
