"""Draws of a region's unknowns, run through the adaptive solver to any year."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax.analysis.reproduction import basic_number, control_number, effective_number
from hivjax.calibration.batches import over_draws
from hivjax.calibration.problem import all_params
from hivjax.calibration.region import Region
from hivjax.calibration.scheme import Named, Prepared, Scheme
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.engine.ensemble import ensemble

RTOL = 1e-6
_MATRIX_ENTRIES = 300_000  # in one batch of next-generation matrices


@dataclass(frozen=True)
class Members:
    """Draws from a fit as the arguments of `hivjax.ensemble`. Times are calendar years."""

    model: Model
    times: np.ndarray
    params: Params
    initial: State


class Projection:
    """`values` holds one array of draws for each unknown. Later walk steps are drawn afresh."""

    def __init__(self, region: Region, values: Named, random: np.random.Generator) -> None:
        self.scheme, self.span = region.scheme, region.span_to(region.final_year)
        same = self.span == region.span
        self.prepared: Prepared = region.prepared if same else region.prepared_for(self.span)
        self.years = np.array(self.span)
        self.count = len(next(iter(values.values())))
        self.values = dict(values)
        for unknown in self.prepared.unknowns:
            if unknown.name not in values:
                line = unknown.centre + unknown.spread * random.standard_normal(self.count)
                self.values[unknown.name] = np.asarray(unknown.from_line(line))

    @cached_property
    def _setting(self) -> tuple[Params, Params, State]:
        return over_draws(_setting, (self.scheme, self.span), self.values, self.prepared.inputs)

    def members(self, until: int) -> Members:
        own, yearly, initial = self._setting
        times = self.years[self.years <= until].astype(float)
        params = all_params(self.scheme, own, yearly, self.years)
        return Members(self.scheme.model, times, params, initial)

    @cached_property
    def run(self) -> xr.Dataset:
        m = self.members(self.years[-1])
        outputs = (*self.scheme.outputs, *m.model.shapes)
        return ensemble(
            m.model, m.times, m.params, m.initial, outputs=outputs, rtol=RTOL, unroll=False
        )

    @cached_property
    def curves(self) -> np.ndarray:
        """With axes (draw, series, year). A draw whose solve failed is NaN."""
        outputs = {name: self.run[name].values for name in self.scheme.outputs}
        return over_draws(_curves, self.scheme, (outputs, self.values), self.prepared.inputs)

    def basic_numbers(self) -> np.ndarray:
        own, yearly, initial = self._setting
        first = own | {name: values[:, 0] for name, values in yearly.items()}
        return over_draws(_basic, self.scheme, (initial, first), size=self._batch)

    def numbers(self, draws: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rc and Reff, with axes (draw, year)."""
        own, yearly, _ = self._setting
        who, when = np.repeat(draws, len(years)), np.tile(years - self.years[0], len(draws))
        states = {name: self.run[name].values[who, when] for name in self.scheme.model.shapes}
        params = {k: v[who] for k, v in own.items()} | {k: v[who, when] for k, v in yearly.items()}
        control, effective = over_draws(_realised, self.scheme, (states, params), size=self._batch)
        return control.reshape(len(draws), -1), effective.reshape(len(draws), -1)

    @property
    def _batch(self) -> int:
        model = self.scheme.model
        infected = sum(math.prod(model.shapes[name]) for name in model.infected)
        return int(np.clip(_MATRIX_ENTRIES // infected**2, 8, 500))


def _setting(static: tuple[Scheme, range], values: Named, inputs: Any) -> Any:
    return static[0].setting(values, inputs, np.array(static[1]))


def _curves(scheme: Scheme, draw: tuple[Named, Named], inputs: Any) -> jax.Array:
    return scheme.curves(*draw, inputs)


def _basic(scheme: Scheme, draw: tuple[State, Params]) -> jax.Array:
    return basic_number(scheme.model, draw[0], dict(scheme.constants) | draw[1])


def _realised(scheme: Scheme, draw: tuple[State, Params]) -> tuple[jax.Array, jax.Array]:
    at = scheme.model, draw[0], dict(scheme.constants) | draw[1]
    return control_number(*at), effective_number(*at)
