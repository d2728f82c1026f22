"""A parameter as a smooth curve of time: a logistic change, and then a random walk.

Both are on the parameter's unconstrained scale. For transmission, that is the r-hybrid curve of
UNAIDS's EPP model (Eaton et al. 2019).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibration.priors import Named, Prior, constrained, unconstrained

WALK_YEARS = 5
WALK_STARTS = 1990  # where the epidemic has a stated start; else with the simulation
WALK_SCALE = 0.2


@dataclass(frozen=True)
class Trend:
    """Its parameters are its first value, its change or last value, a speed, a year, and steps.

    Transmission's are called `fall_rate`, `fall_year` and `walk_2005`; those of another parameter
    begin with its name.
    """

    name: str
    lower: float
    upper: float
    is_transmission: bool
    has_ends: bool  # the calibration declares `NAME_start` and `NAME_end`
    is_dated: bool  # the calibration says when the epidemic starts

    @property
    def first(self) -> str:
        return f"{self.name}_start" if self.has_ends else self.name

    @property
    def shape(self) -> tuple[str, str, str]:
        last = f"{self.name}_end" if self.has_ends else f"{self.name}_change"
        stem = "fall" if self.is_transmission else self.name
        return last, f"{stem}_rate", f"{stem}_year"

    def knots(self, years: Sequence[int] | np.ndarray) -> np.ndarray:
        first = WALK_STARTS if self.is_dated else years[0] // WALK_YEARS * WALK_YEARS + WALK_YEARS
        return np.arange(first + WALK_YEARS, years[-1] + WALK_YEARS, WALK_YEARS)

    def step(self, knot: int) -> str:
        return f"walk_{knot}" if self.is_transmission else f"{self.name}_walk_{knot}"

    def priors(self, first: Prior, years: range) -> tuple[list[Prior], list[Prior]]:
        """Return the priors of the logistic change, and those of the random walk's steps.

        The logistic priors are defaults, for a calibration that declares none.
        """
        change, rate, year = self.shape
        what = "transmission" if self.is_transmission else self.name
        bounds = np.isfinite([self.lower, self.upper]).sum()
        scaled = ("{}", "log {}", "the logit of {}")[bounds].format(what)
        size = 1.0 if bounds else first.scale
        if not self.is_transmission:
            middle, fall = 2005.0 if self.is_dated else years[0] + 20.0, 0.0
        else:  # EPP's prior has a fall of 1.36
            middle, fall = 1993.0 if self.is_dated else years[0] + 13.0, -1.0 * bool(bounds)
        logistic = [
            Prior(change, f"whole change in {scaled}", fall, size),
            Prior.around(rate, f"speed of the change in {what}, per year", 0.2, 0.5, lower=0),
            Prior(year, f"middle of the change in {what}", middle, 7.0),
        ]
        meaning = f"change in {scaled} over {{}}-{{}}, beyond the logistic"
        walk = [
            Prior(self.step(knot), meaning.format(knot - WALK_YEARS, knot), 0.0, size * WALK_SCALE)
            for knot in self.knots(years)
        ]
        return [replace(prior, pooling="pooled") for prior in logistic], walk

    def logistic(self, values: Named, years: np.ndarray) -> jax.Array:
        last, rate, year = (values[name] for name in self.shape)
        start = unconstrained(jnp.asarray(values[self.first]), self.lower, self.upper)
        if self.has_ends:
            last = unconstrained(jnp.asarray(last), self.lower, self.upper) - start
        return start + last * jax.nn.sigmoid(rate * (years - year))

    def curve(self, values: Named, years: np.ndarray) -> jax.Array:
        free = self.logistic(values, years)
        if len(knots := self.knots(years)):
            steps = jnp.stack([values[self.step(knot)] for knot in knots])
            free += steps @ np.clip((years - knots[:, None]) / WALK_YEARS + 1, 0, 1)
        return constrained(free, self.lower, self.upper)
