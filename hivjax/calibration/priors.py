"""What a fit estimates. Each unknown is normal on a line that its bounds stretch to infinity."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from hivjax.errors import InputError

Z95 = 1.959963984540054
Pooling = Literal["own", "pooled", "shared"]


@dataclass(frozen=True)
class Unknown:
    """A quantity with a normal, log-normal or logit-normal prior, as its bounds require.

    `centre` and `spread` are the prior's mean and standard deviation on the line. A spread of zero
    holds the quantity fixed.
    """

    name: str
    meaning: str
    centre: float
    spread: float
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    pooling: Pooling = "own"

    @classmethod
    def around(
        cls, name: str, meaning: str, median: float, spread: float, **rest: Any
    ) -> "Unknown":
        unknown = cls(name, meaning, 0.0, spread, **rest)
        return replace(unknown, centre=float(unknown.to_line(median)))

    def to_line(self, value: Any) -> Any:
        with np.errstate(divide="ignore"):
            if self.lower > -math.inf and self.upper < math.inf:
                return logit((value - self.lower) / (self.upper - self.lower))
            if self.upper < math.inf:
                return -np.log(self.upper - value)
            return np.log(value - self.lower) if self.lower > -math.inf else value

    def from_line(self, line: Any) -> Any:
        if self.lower > -math.inf and self.upper < math.inf:
            return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(line)
        if self.upper < math.inf:
            return self.upper - jnp.exp(-line)
        return self.lower + jnp.exp(line) if self.lower > -math.inf else line

    def between(self, low: float, high: float) -> "Unknown":
        """With a prior that has 95% of its weight from `low` to `high`."""
        if not self.lower < low < high < self.upper:
            raise InputError(
                f"The prior of {self.name} needs a low end and a higher end, both strictly between "
                f"{self.lower:g} and {self.upper:g}, not {low:g} and {high:g}."
            )
        start, end = float(self.to_line(low)), float(self.to_line(high))
        return replace(self, centre=(start + end) / 2, spread=(end - start) / (2 * Z95))

    def fixed_at(self, value: float) -> "Unknown":
        if not (math.isfinite(value) and self.lower <= value <= self.upper):
            raise InputError(
                f"{self.name} must be a finite number from {self.lower:g} to {self.upper:g}, "
                f"not {value:g}."
            )
        return replace(self, centre=float(self.to_line(value)), spread=0.0)

    def held(self) -> "Unknown":
        """Fixed at its prior's median."""
        return replace(self, spread=0.0)

    def without_prior(self) -> "Unknown":
        """The part that compiled code depends on. The rest is data, so that it can change."""
        return replace(self, centre=0.0, spread=1.0)


class Priors(NamedTuple):
    centre: Any
    spread: Any

    @classmethod
    def of(cls, unknowns: Sequence[Unknown]) -> "Priors":
        return cls(np.array([u.centre for u in unknowns]), np.array([u.spread for u in unknowns]))


def values_of(unknowns: Sequence[Unknown], priors: Priors, z: Any) -> dict[str, Any]:
    """Named values from standard-normal scores, whose last axis runs over the unknowns."""
    line = priors.centre + priors.spread * z
    return {unknown.name: unknown.from_line(line[..., n]) for n, unknown in enumerate(unknowns)}
