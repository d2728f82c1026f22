"""Observed sites of the numpyro model, with what least squares needs of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.lazy import IMPORT_LOCK

# For least squares: values, each with a weight. Their weighted Jacobian gives the information.
Residuals = list[tuple[jax.Array, Any]]


def normal_site(name: str, residuals: jax.Array, scale: jax.Array, used: jax.Array) -> Residuals:
    """Observes residuals that are normal about zero, where `used`."""
    with IMPORT_LOCK:
        from hivjax.calibration.numpyro_import import dist, numpyro

    noise = dist.Normal(0.0, scale, validate_args=False).mask(used).to_event(residuals.ndim)
    numpyro.sample(name, noise, obs=residuals)
    return information(residuals, scale, used)


def information(residuals: jax.Array, scale: jax.Array, used: Any = True) -> Residuals:
    """Weighted residuals that give the Fisher information of a normal's mean and scale."""
    weight = used / scale
    return [(residuals, weight), (scale, np.sqrt(2) * weight)]


def flattened(residuals: Residuals) -> tuple[jax.Array, jax.Array]:
    """All the residuals as one vector, and their weights as another."""
    pairs = [jnp.broadcast_arrays(*pair) for pair in residuals]
    values, weights = (jnp.concatenate([jnp.ravel(pair[n]) for pair in pairs]) for n in (0, 1))
    return values, weights
