"""ART coverage as evidence, for a model whose starts of ART cannot be made to meet it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from hivjax.arrays import AnyArray
from hivjax.calibration.observations.series import SERIES
from hivjax.calibration.observations.sites import Residuals, normal_site

# Years are not independent, so each counts for little: about 3 points over a decade.
ERROR = 0.08
ROW = SERIES.index(("art_coverage", "15+"))


class Coverage(NamedTuple):
    value: Float[AnyArray, "year"]  # in each simulated year
    used: Bool[AnyArray, "year"]


def to_arrays(known: pd.Series, years: np.ndarray) -> Coverage:
    values = known.reindex(years).to_numpy(float)
    return Coverage(np.nan_to_num(values), np.isfinite(values))


def observe(curves: Float[Array, "series year"], data: Coverage) -> Residuals:
    residuals = data.value - curves[ROW]
    return normal_site("coverage", residuals, jnp.full(len(residuals), ERROR), data.used)
