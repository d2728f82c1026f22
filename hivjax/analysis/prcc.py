"""Partial rank correlation coefficients, after Marino, Hogue, Ray and Kirschner (2008)."""

from typing import NamedTuple

import numpy as np
from scipy import stats

# The marks that Morey-León et al. use, each with the p-value that earns it.
SIGNIFICANCE = {"****": 0.001, "***": 0.01, "**": 0.05, "*": 0.1}
_ROUNDING = 1e-10


class Correlations(NamedTuple):
    """Arrays of shape (parameters, outputs), with 95% intervals."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray


def prcc(inputs: np.ndarray, outputs: np.ndarray) -> Correlations:
    """The PRCC of each column of `inputs` with each column of `outputs`; rows are members.

    One regression on all the ranks gives every coefficient. Intervals use Fisher's transformation
    with Bonett and Wright's (2000) variance for ranks, and p-values Student's t.
    """
    members, parameters = inputs.shape
    x, y = _unit_ranks(inputs), _unit_ranks(outputs)
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    unexplained = np.sum((y - x @ slopes) ** 2, axis=0)
    scale = np.sqrt(slopes**2 + np.outer(np.diag(inverse), unexplained))
    # Where the other parameters explain everything, nothing is left to correlate with.
    value = np.where(scale > _ROUNDING, slopes / np.maximum(scale, _ROUNDING), 0.0)

    freedom = members - parameters - 1
    margin = stats.norm.ppf(0.975) * np.sqrt((1 + value**2 / 2) / (freedom - 1))
    with np.errstate(divide="ignore"):
        z, t = np.arctanh(value), value * np.sqrt(freedom / (1 - value**2))
    return Correlations(
        value, np.tanh(z - margin), np.tanh(z + margin), 2 * stats.t.sf(np.abs(t), freedom)
    )


def significance(p_value: float) -> str:
    return next((mark for mark, level in SIGNIFICANCE.items() if p_value < level), "")


def _unit_ranks(columns: np.ndarray) -> np.ndarray:
    centred = stats.rankdata(columns, axis=0) - (len(columns) + 1) / 2
    return centred / np.linalg.norm(centred, axis=0)
