"""The scheme for any model as it is written: constant parameters, and its own initial state."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.calibration.demography import demography
from hivjax.calibration.epidemic import with_rates
from hivjax.calibration.priors import Unknown
from hivjax.calibration.scheme import POPULATION_SCALE, Named, Prepared, Scheme
from hivjax.calibration.series import SERIES
from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.errors import InputError

PRIOR_SPREAD = 1.0  # about a factor of 7 either way
_PEOPLE_PER_UNIT = {"people": 1.0, "thousands of people": 1e3, "millions of people": 1e6}
_COUNTS = ("plhiv", "new_infections", "aids_deaths")


class Inputs(NamedTuple):
    population: Any  # the region's, in each year; zero where counts are the model's own
    people_per_unit: Any


@dataclass(frozen=True)
class Direct(Scheme):
    outputs: ClassVar = ("population", *_COUNTS)

    def years(self, first: int, last: int) -> range:
        return range(first, first + max(-(-(last - first) // 5), 1) * 5 + 1)

    def reported(self) -> tuple[tuple[str, str], ...]:
        return (*super().reported(), *((name, "15+") for name in _COUNTS))

    def prepare(self, rows: pd.DataFrame, fitted: pd.DataFrame, years: np.ndarray) -> Prepared:
        has_counts = bool(fitted.indicator.isin(_COUNTS).any())
        notes = [
            f"{self.model.name} starts in {years[0]} from its own initial state, with constant "
            "rates. It has no ages: prevalence is all its infected classes over its population. "
            "ART coverage in the data is not used."
        ]
        population, per_unit = np.zeros(len(years)), _PEOPLE_PER_UNIT.get(self.model.unit, 0.0)
        if (rows.indicator == "population").any():
            ages = fitted.sort_values("series").ages.iloc[0]
            population, per_unit = demography(rows, years).sizes[ages], 0.0
            notes.append(f"Counts are the model's shares times the population (ages {ages}).")
        elif has_counts and not per_unit:
            raise InputError(
                f"{self.model.name} counts in {self.model.unit}, so the table needs the population "
                "before head counts can be fitted."
            )
        scale = POPULATION_SCALE if has_counts and population.any() else POPULATION_SCALE.held()
        unknowns = (*map(self._free, self.free), scale)
        inputs = Inputs(population, np.float64(per_unit))
        return Prepared(unknowns, inputs, tuple(notes), bool(per_unit or population.any()))

    def _free(self, name: str) -> Unknown:
        if name in dict(self.constants):
            pooled = name in transmission_parameters(self.model)
            unknown = self.parameter(name, PRIOR_SPREAD, pooling="pooled" if pooled else "shared")
            if unknown.lower == -np.inf and unknown.upper == np.inf:
                return replace(unknown, spread=abs(unknown.centre) or PRIOR_SPREAD)
            return unknown
        size = float(np.sum(self.start()[name]))
        return Unknown.around(name, f"{name} at the start", size, 2 * PRIOR_SPREAD, lower=0)

    def setting(
        self, values: Named, inputs: Inputs, years: np.ndarray
    ) -> tuple[Params, Params, State]:
        own, initial = {}, self.start()
        for name in self.free:
            if name in dict(self.constants):
                own[name] = values[name]
                continue
            shares = initial[name]
            if not shares.any():
                shares = (np.arange(shares.size) == 0).reshape(shares.shape)
            initial[name] = values[name] * (shares / shares.sum())
        return own, {}, initial

    def curves(self, outputs: Named, values: Named, inputs: Inputs) -> jax.Array:
        rates = with_rates({"on_art": 0 * outputs["plhiv"]} | outputs)
        people = inputs.population / outputs["population"] + inputs.people_per_unit
        counts = {name: values["population_scale"] * people * outputs[name] for name in _COUNTS}
        return jnp.stack([(rates | counts)[name] for name, _ in SERIES])


@lru_cache(maxsize=16)
def transmission_parameters(model: Model) -> tuple[str, ...]:
    """The parameters, other than controls, on which the flow of new infections depends."""
    state = {name: np.ones(shape) for name, shape in model.shapes.items()}
    inside = {p.name: min(p.default + 0.1, (p.default + p.upper) / 2) for p in model.parameters}
    slopes = jax.jit(jax.grad(lambda p: dynamics.outputs_at(model, state, p)["new_infections"]))(
        inside
    )
    return tuple(p.name for p in model.parameters if slopes[p.name] != 0 and not p.control)
