"""The spectral radius of next-generation matrices, which have no negative entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_SQUARINGS = 24
_TINY = 1e-100


def spectral_radius(matrices: Float[Array, "size size *members"]) -> Float[Array, "*members"]:
    """The largest eigenvalue of one matrix, or of one for each member on the last axis."""
    if len(matrices) == 1:
        return matrices[0, 0]
    if len(matrices) == 2:  # as with two sexes or ages, where LAPACK would take far longer
        (a, b), (c, d) = matrices
        discriminant = ((a - d) / 2) ** 2 + b * c
        is_positive = discriminant > 0  # the square root has no derivative at zero
        return (a + d) / 2 + is_positive * jnp.sqrt(jnp.where(is_positive, discriminant, 1.0))
    if matrices.ndim == 2:
        return jnp.max(jnp.linalg.eigvals(matrices).real)
    return _by_repeated_squaring(matrices)


def _by_repeated_squaring(matrices: Float[Array, "size size member"]) -> Float[Array, "member"]:
    """The power method, with whole-row arithmetic that XLA vectorises across the members."""

    def product(a: Array, b: Array) -> Array:
        return sum((a[:, k, None] * b[k] for k in range(1, len(a))), a[:, 0, None] * b[0])

    def square(_: Array, power: Array) -> Array:
        normalised = power / jnp.sum(power, (0, 1))
        return product(normalised, normalised)

    # Without a shift, the powers would alternate for groups that infect only each other.
    shift = jnp.sum(matrices, (0, 1)) + _TINY
    shifted = matrices + shift * np.eye(len(matrices))[..., None]
    power = jax.lax.fori_loop(0, _SQUARINGS, square, shifted)
    return jnp.sum(product(matrices, power), (0, 1)) / jnp.sum(power, (0, 1))
