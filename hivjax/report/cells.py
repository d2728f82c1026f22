"""Format values as short text. The terminal uses this too, so it must not import matplotlib."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd


def short_number(value: float) -> str:
    """Format a number to three significant digits, with k, M, bn or tn if it is large."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "-∞"
    value = float(f"{value:.3g}")
    for size, suffix in ((1e12, " tn"), (1e9, " bn"), (1e6, " M"), (1e4, " k")):
        if size <= abs(value) < 1e15:
            return f"{value / (1e3 if suffix == ' k' else size):.3g}{suffix}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e4 else f"{value:.3g}"


def interval_text(middle: float, lower: float, upper: float) -> str:
    """Return "middle (lower to upper)", with a precision that suits the interval's width."""
    if not all(map(math.isfinite, (middle, lower, upper))):
        return "–"
    width = (upper - lower) or abs(middle) or 1.0
    decimals = min(max(1 - math.floor(math.log10(abs(width))), 0), 9)
    form = ".2g" if 0 < abs(middle) < 1e-3 and width > abs(middle) / 10 else f".{decimals}f"
    return f"{middle:{form}} ({lower:{form}} to {upper:{form}})"


def sentence(text: str) -> str:
    """Capitalise the first letter. Unlike `str.capitalize`, this leaves "HIV" unchanged."""
    return text[:1].upper() + text[1:]


def listed(names: Sequence[str], most: int, between: str = ", ") -> str:
    """Join the first `most` names, and say how many more there are."""
    return between.join(names[:most]) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )


def cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return short_number(float(cell))
    return "–" if cell is None or cell is pd.NA else str(cell)
