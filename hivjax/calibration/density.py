"""The numpyro model of one region: priors, a solve, and the observations."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.arrays import AnyArray
from hivjax.calibration import setting
from hivjax.calibration.curves import curves
from hivjax.calibration.inputs.region_inputs import Inputs
from hivjax.calibration.observations import coverage, estimates, reports, samples
from hivjax.calibration.observations.series import Series
from hivjax.calibration.observations.sites import Residuals
from hivjax.calibration.priors import Named, Prior, Scales
from hivjax.calibration.solver import Solver
from hivjax.calibration.specification import Specification
from hivjax.lazy import IMPORT_LOCK


class Data(NamedTuple):
    """The traced part of the log density: the arrays that differ from one region to another."""

    scales: Scales
    inputs: Inputs
    estimates: estimates.Estimates
    samples: samples.Samples
    reports: reports.Reports
    coverage: coverage.Coverage
    steps_per_year: Float[AnyArray, ""]


@dataclass(frozen=True)
class Density:
    """The static part of the log density, shared by regions that use one compiled program."""

    specification: Specification
    priors: tuple[Prior, ...]
    span: range
    solver: Solver
    further: tuple[Series, ...] = ()  # the series that are observed, beyond the usual ones
    reverse_mode_only: bool = True  # see `solve_yearly`

    @property
    def years(self) -> np.ndarray:
        return np.array(self.span)

    def numpyro_model(
        self, data: Data, held: Collection[str] = (), curves: jax.Array | None = None
    ) -> tuple[Named, jax.Array, Residuals]:
        """The numpyro model. Returns the parameters, the series, and least-squares residuals.

        Parameters in `held` are constants and not sample sites. If `curves` is given, it is used in
        place of a solve.
        """
        with IMPORT_LOCK:
            from hivjax.calibration.numpyro_import import numpyro

        values = {
            prior.name: jnp.asarray(prior.centre(loc))
            if prior.name in held
            else numpyro.sample(prior.name, prior.distribution(loc, scale))
            for prior, loc, scale in zip(self.priors, *data.scales, strict=True)
        }
        predictions = self.curves(values, data) if curves is None else curves
        return values, predictions, self.observe(predictions, values, data)

    @partial(jax.jit, static_argnums=0)  # numpyro runs a model several times before it compiles it
    def curves(self, values: Named, data: Data) -> jax.Array:
        """Solve the model and return its predictions by series and year, or NaN if that fails."""
        specification, inputs = self.specification, data.inputs
        model_setting = setting.with_tables(
            setting.setting(specification, values, inputs, self.years), inputs.tables
        )
        outputs = self.solver.outputs(
            specification.model,
            specification.model_constants,
            model_setting,
            self.years,
            specification.outputs,
            data.steps_per_year,
            self.reverse_mode_only,
        )
        return curves(specification, outputs, values, inputs, self.further)

    def observe(self, curves: jax.Array, values: Named, data: Data) -> Residuals:
        """Add each kind of observation to the numpyro model, and return their residuals."""
        residuals: Residuals = []
        if data.estimates.series.size:
            residuals += estimates.observe(curves, values, data.estimates)
        if data.samples.series.size:
            residuals += samples.observe(curves, values, data.samples)
        if data.reports.series.size:
            residuals += reports.observe(curves, values, data.reports)
        if self._fits_coverage:
            residuals += coverage.observe(curves, data.coverage)
        return residuals

    def observed(self, data: Data, shape: tuple[int, ...]) -> np.ndarray:
        """A mask of the entries of the curves that `observe` reads."""
        mask, sampled = np.zeros(shape, bool), data.samples
        for part, used in (
            (data.estimates, data.estimates.exact | data.estimates.censored),
            (sampled, sampled.used),
            (sampled._replace(year=np.maximum(sampled.year - 1, 0)), sampled.earlier > 0),
            (data.reports, data.reports.used),
        ):
            mask[part.series[used], part.year[used]] = True
        mask[coverage.ROW] |= data.coverage.used & self._fits_coverage
        return mask

    @property
    def _fits_coverage(self) -> bool:
        return bool(self.specification.calibration.fit_coverage and self.specification.driven)

    @partial(jax.jit, static_argnums=0)
    def basic_number(self, values: Named, inputs: Inputs) -> jax.Array:
        """R0, with the first year's rates."""
        with IMPORT_LOCK:
            from hivjax.analysis.reproduction import basic_number

        specification = self.specification
        model_setting = setting.setting(specification, values, inputs, self.years)
        steady, yearly, initial = setting.with_tables(model_setting, inputs.tables)
        first = {name: value[..., 0] for name, value in yearly.items()}
        return basic_number(
            specification.model, initial, specification.model_constants | steady | first
        )
