"""Decomposes R: the time that an infection spends in each compartment, and its transmissions."""

from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd

from hivjax.analysis.next_generation import (
    entry_rows,
    infected_shapes,
    linearised,
    realised,
    settled,
)
from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model


@dataclass(frozen=True)
class Generations:
    """The infected compartments, linearised at an infection-free state."""

    model: Model
    new: np.ndarray  # F: infections a year into each row, for one person in each column
    moves: np.ndarray  # -V: all other movements
    first_entry: np.ndarray  # a row that infections enter, for when there are none to follow

    @cached_property
    def years(self) -> np.ndarray:
        """The time that a typical infection spends in each row; NaN if it never ends."""
        entries = np.flatnonzero(self.new.any(axis=1))
        entries = entries if len(entries) else self.first_entry.reshape(1)
        try:
            stays = np.linalg.solve(-self.moves, np.eye(len(self.moves))[:, entries])
            values, vectors = np.linalg.eig(self.new[entries] @ stays)
        except np.linalg.LinAlgError:
            return np.full(len(self.moves), np.nan)
        entering = np.abs(vectors[:, np.argmax(values.real)])
        return stays @ (entering / entering.sum())

    @property
    def infections(self) -> np.ndarray:
        """The infections that a typical infection causes while it is in each row."""
        return self.new.sum(axis=0) * self.years

    @property
    def number(self) -> float:
        return float(self.infections.sum())

    def contributions(self) -> pd.DataFrame:
        """By compartment, the `years` spent there and the `infections` caused, which sum to R."""
        shapes = infected_shapes(self.model)
        columns = {"years": self.years, "infections": self.infections}
        by_name = {label: dynamics.unpack(values, shapes) for label, values in columns.items()}
        rows = [[np.sum(by_name[label][name]) + 0.0 for label in columns] for name in shapes]
        return pd.DataFrame(rows, pd.Index(shapes, name="compartment"), list(columns))


def generations(model: Model, state: State, params: Params) -> Generations:
    return Generations(model, *map(np.asarray, _linearised(model, state, params)))


@partial(jax.jit, static_argnums=0)
def _linearised(model: Model, state: State, params: Params) -> tuple[jax.Array, jax.Array, int]:
    source = settled(model, state, params) if model.feedback else state
    held = realised(model, source, params)
    new, moves = linearised(model, state, held)
    return new, moves, entry_rows(model, state, held)[0]
