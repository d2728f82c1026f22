"""Arrays are padded to round sizes, so that regions share a compilation."""

from typing import Any

import numpy as np


def round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def padded(values: Any, size: int, fill: float = 0) -> np.ndarray:
    values = np.asarray(values)
    return np.concatenate([values, np.full(size - len(values), fill, values.dtype)])
