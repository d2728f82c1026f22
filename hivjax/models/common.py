"""Pieces that several built-in models share."""

from typing import Any

import jax.numpy as jnp

from hivjax.core.model import Values
from hivjax.errors import InputError


def constant_recruitment(y: Values, p: Values) -> dict[str, Any]:
    """The infection-free state where Lambda people enter a year and leave at rate mu."""
    balanced = (p.Lambda > 0) & (p.mu > 0)
    return {"S": jnp.where(balanced, p.Lambda / jnp.where(balanced, p.mu, 1.0), y.total)}


def check_whole_number(name: str, value: Any, lowest: int, highest: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not lowest <= value <= highest:
        raise InputError(
            f"{name} must be a whole number from {lowest} to {highest}, not {value!r}."
        )
