"""The default limits of the solvers, and the ways in which a member's run can end."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from hivjax.arrays import (
    PerMember,
)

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


def negligible(population: PerMember, infected: PerMember) -> PerMember:
    """The number of people below which errors are measured in absolute terms.

    It is never more than the number infected at the start, so that a small seed is followed
    accurately.
    """
    share = NEGLIGIBLE_SHARE * jnp.where(population > 0, population, 1.0)
    return jnp.where(infected > 0, jnp.minimum(share, infected), share)


def too_negative(
    lowest: PerMember, population: PerMember, rtol: ArrayLike, atol: ArrayLike
) -> Bool[Array, "*members"]:
    """Whether a compartment has been further below zero than the tolerances explain."""
    return lowest < -100 * atol - rtol * population
