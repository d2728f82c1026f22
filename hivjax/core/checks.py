"""Checks of a caller's arguments that several folders share."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from hivjax.core.curves import as_numbers
from hivjax.core.model import Parameter
from hivjax.errors import InputError


def check_whole_number(name: str, value: Any, lowest: int, highest: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not lowest <= value <= highest:
        raise InputError(
            f"{name} must be a whole number from {lowest} to {highest}, not {value!r}."
        )


def checked_range(parameter: Parameter, between: Sequence[float]) -> tuple[float, float]:
    ends = as_numbers(between, f"Each end of the range of {parameter.name}")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise InputError(
            f"The range of {parameter.name} must be two finite numbers, the lower first, "
            f"not {between}."
        )
    if ends[0] < parameter.lower or ends[1] > parameter.upper:
        raise InputError(
            f"{parameter.name} must be {parameter.allowed}, "
            f"so it cannot range from {ends[0]:g} to {ends[1]:g}."
        )
    return float(ends[0]), float(ends[1])


def finite_number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)
