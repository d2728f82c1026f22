"""The value of a parameter at which the reproduction number is 1."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from hivjax.analysis.equations import Equations, constant_setting
from hivjax.core.checks import checked_range
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model, Parameter

# Powers of ten by which the search moves away from the present value.
_REACH = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6])
_POINTS = 21


@with_current_model
def threshold(
    model: Model,
    parameter: str,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    between: Sequence[float] | None = None,
) -> float | None:
    """The value of `parameter` at which R = 1, with the others held; None if R never gets there.

    Args:
        between: `(low, high)` to search. By default, the values that the parameter allows, up to
            a million times its present one. Of several thresholds, the nearest is returned.

    Example:
        >>> import hivjax
        >>> model = hivjax.model("sharma_plambeck")
        >>> round(hivjax.threshold(model, "tau_p", preset="figure2"), 5)  # starts of PrEP a year
        0.01424
    """
    equations = Equations.of(constant_setting(model, params, initial, preset))
    return next(thresholds(equations, parameter, between), None)


def thresholds(
    equations: Equations, name: str, between: Sequence[float] | None = None
) -> Iterator[float]:
    """Each value at which R passes through 1, nearest to the present value first."""
    index, parameter = equations.parameter(name)
    present = equations.values[index]
    if between is None:
        grid = _around(present, parameter)
    else:
        grid = np.linspace(*checked_range(parameter, between), _POINTS)

    @cache
    def excess(value: float) -> float:
        return equations.changed(index, value).number - 1

    roots: set[float] = set()
    for low, high in sorted(pairwise(grid), key=lambda ends: np.abs(ends - present).min()):
        if excess(low) * excess(high) <= 0:
            try:
                root = brentq(excess, low, high, xtol=1e-300, rtol=1e-13, disp=False)
            except ValueError:  # R has no value somewhere between
                continue
            if abs(excess(root)) < 1e-6 and root not in roots:  # not a jump across 1
                roots.add(root)
                yield float(root)


def _around(present: float, parameter: Parameter) -> np.ndarray:
    scale = abs(present) or abs(parameter.default) or 1.0
    sizes = scale * 10.0 ** np.concatenate([-_REACH, [0], _REACH])
    grid = [0.0, *sizes, *-sizes]
    if np.isfinite(parameter.upper - parameter.lower):
        grid.extend(np.linspace(parameter.lower, parameter.upper, 11))
    return np.unique(np.clip(grid, parameter.lower, parameter.upper))
