"""Pieces that several built-in models share."""

from typing import Any

import jax.numpy as jnp

from hivjax.core.model import Values


def constant_recruitment(y: Values, p: Values) -> dict[str, Any]:
    """Return the infection-free state when `Lambda` people enter a year and leave at rate `mu`.

    If either is zero, the population keeps its current size.
    """
    balanced = (p.Lambda > 0) & (p.mu > 0)
    return {"S": jnp.where(balanced, p.Lambda / jnp.where(balanced, p.mu, 1.0), y.total)}
