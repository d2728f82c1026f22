"""The posterior density of one region, as a pure function of coordinates and data."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibration.likelihood import Observed, surprise
from hivjax.calibration.priors import Priors, Unknown, values_of
from hivjax.calibration.scheme import Named, Scheme
from hivjax.core.curves import Table
from hivjax.core.dynamics import Params, State
from hivjax.engine.fixed_step import solve_yearly


class Target(Protocol):
    """Something to minimise or sample. It is hashable, and its data are arrays."""

    def potential(self, x: jax.Array, data: Any) -> jax.Array: ...


class Data(NamedTuple):
    """All that differs among regions that share a compilation."""

    priors: Priors
    inputs: Any
    observed: Observed


@dataclass(frozen=True)
class Problem:
    """Coordinates `x` are the priors' standard-normal scores `z`, after the scheme's shears."""

    scheme: Scheme
    unknowns: tuple[Unknown, ...]
    span: range
    steps_per_year: int

    @property
    def years(self) -> np.ndarray:
        return np.array(self.span)

    def values(self, z: Any, data: Data) -> Named:
        return values_of(self.unknowns, data.priors, z)

    def scores(self, x: jax.Array, data: Data) -> jax.Array:
        for shear in self.scheme.shears():
            x = x - self._shift(shear(self.values(x, data), data.inputs, self.years), data)
        return x

    def _shift(self, on_lines: Named, data: Data) -> jax.Array:
        shift = jnp.stack([on_lines.get(unknown.name, 0.0) for unknown in self.unknowns])
        return shift / jnp.where(data.priors.spread > 0, data.priors.spread, jnp.inf)

    def setting(self, values: Named, data: Data) -> tuple[Params, State]:
        own, yearly, initial = self.scheme.setting(values, data.inputs, self.years)
        return all_params(self.scheme, own, yearly, self.years), initial

    def curves(self, values: Named, data: Data) -> jax.Array:
        outputs = solve_yearly(
            self.scheme.model, self.scheme.outputs, self.years, *self.setting(values, data),
            self.steps_per_year,
        )  # fmt: skip
        return self.scheme.curves(outputs, values, data.inputs)

    def surprise(self, z: jax.Array, data: Data) -> jax.Array:
        """The negative log likelihood. A failed solve gives NaN or infinity."""
        values = self.values(z, data)
        return surprise(self.curves(values, data), values, data.observed)

    def potential(self, x: jax.Array, data: Data) -> jax.Array:
        """The negative log posterior, up to a constant."""
        z = self.scores(x, data)
        return 0.5 * jnp.sum(z**2) + self.surprise(z, data)


def all_params(scheme: Scheme, own: Params, yearly: Params, years: np.ndarray) -> Params:
    return dict(scheme.constants) | own | {name: Table(years, v) for name, v in yearly.items()}
