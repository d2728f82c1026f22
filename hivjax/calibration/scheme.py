"""What connects a model to a region: its unknowns, its inputs, and the series that it predicts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from hivjax.calibration.priors import Unknown
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model

Named = dict[str, Any]
# Gives amounts to add to some unknowns on their lines. They must not depend on those unknowns.
Shear = Callable[[Named, Any, np.ndarray], Named]

POPULATION_SCALE = Unknown("population_scale", "head counts, against the stated", 0.0, 0.2, lower=0)


@dataclass(frozen=True)
class Prepared:
    """A scheme's reading of one region's rows."""

    unknowns: tuple[Unknown, ...]
    inputs: Any  # arrays, for the scheme's own use
    assumptions: tuple[str, ...]
    counts_known: bool


@dataclass(frozen=True)
class Scheme(ABC):
    """Hashable, so that compiled code can be kept for it."""

    model: Model
    constants: tuple[tuple[str, float], ...]  # every parameter's value, where it is not fitted
    initial: tuple[tuple[str, tuple[float, ...]], ...]
    free: tuple[str, ...]

    outputs: ClassVar[tuple[str, ...]]  # what `curves` needs from a solve
    anchored: ClassVar[tuple[str, ...]] = ()  # unknowns whose sheared score is near zero

    @abstractmethod
    def years(self, first: int, last: int) -> range:
        """The years to simulate for data from `first` to `last`."""

    @abstractmethod
    def prepare(self, rows: pd.DataFrame, fitted: pd.DataFrame, years: np.ndarray) -> Prepared:
        """From all of a region's rows, and those to fit. Later `years` only add unknowns."""

    @abstractmethod
    def setting(
        self, values: Named, inputs: Any, years: np.ndarray
    ) -> tuple[Params, Params, State]:
        """Parameters that vary among draws, those with a value a year, and the initial state."""

    @abstractmethod
    def curves(self, outputs: Named, values: Named, inputs: Any) -> jax.Array:
        """A row for each of `series.SERIES`, and a column a year."""

    def shears(self) -> tuple[Shear, ...]:
        """Changes of coordinates that straighten the posterior, and leave volumes unchanged."""
        return ()

    def reported(self) -> tuple[tuple[str, str], ...]:
        """Series to report even where they are not observed."""
        return (("prevalence", "15-49"), ("incidence", "15-49"))

    def start(self) -> State:
        shapes = self.model.shapes
        return {name: np.reshape(value, shapes[name]) for name, value in self.initial}

    def parameter(self, name: str, spread: float, **rest: Any) -> Unknown:
        """One of the model's parameters as an unknown, with its prior centred on its value."""
        (declared,) = (p for p in self.model.parameters if p.name == name)
        bounds = {"lower": declared.lower, "upper": declared.upper}
        value = dict(self.constants)[name]
        return Unknown.around(name, declared.meaning, value, spread, **bounds, **rest)
