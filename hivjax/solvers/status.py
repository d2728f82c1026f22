"""What every solver shares: its limits, and how a member's run can end."""

from enum import IntEnum

import jax
import jax.numpy as jnp

MAX_STEPS = 20_000
ENSEMBLE_RTOL = 1e-7
FIRST_STEP = 0.01  # years
NEGLIGIBLE_SHARE = 1e-6


class Status(IntEnum):
    OK = 0
    OUT_OF_STEPS = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    IMPOSSIBLE = 4  # never tried
    UNCOUNTABLE = 5


REASONS = {
    Status.OK: "",
    Status.OUT_OF_STEPS: (
        "ran out of steps: a rate is extremely fast (try the stiff option, or more steps), or "
        "the solution blows up"
    ),
    Status.NOT_FINITE: "the flows or an output are not finite numbers",
    Status.NEGATIVE: "a compartment went negative: tighten the tolerances, or check its outflows",
    Status.IMPOSSIBLE: "a parameter or an initial number is impossible",
    Status.UNCOUNTABLE: "a count outgrew the whole numbers that the precision can hold",
}


def negligible(population: jax.Array, infected: jax.Array) -> jax.Array:
    """The size below which errors count as absolute. An epidemic's seed, however small, is not."""
    share = NEGLIGIBLE_SHARE * jnp.where(population > 0, population, 1.0)
    return jnp.where(infected > 0, jnp.minimum(share, infected), share)


def too_negative(
    lowest: jax.Array, population: jax.Array, rtol: jax.Array, atol: jax.Array
) -> jax.Array:
    """Whether a compartment has been further below zero than the tolerances explain."""
    return lowest < -100 * atol - rtol * population
