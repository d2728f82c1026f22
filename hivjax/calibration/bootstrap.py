"""A bootstrap for least squares that keeps the errors' correlation over time and among series.

Residuals are whitened, resampled and coloured again. The priors' centres are drawn afresh too, or
what the data cannot see would seem known exactly.
"""

import jax
import numpy as np
import pandas as pd
from scipy.stats import norm

from hivjax.calibration.likelihood import (
    Estimates,
    Observed,
    Samples,
    error_variance,
    log_residuals,
)
from hivjax.calibration.optimise import minimise
from hivjax.calibration.profile import basic_number_at
from hivjax.calibration.region import Region
from hivjax.calibration.scheme import Named
from hivjax.calibration.search import fixed_step_curves, values_at


def bootstrap(region: Region, best: np.ndarray, resamples: int) -> pd.DataFrame:
    """R0 and each fitted unknown, for each resample whose fit converged."""
    problem, data, random = region.problem, region.data, region.random("bootstrap")
    curves, values = (
        np.asarray(fixed_step_curves(problem, best, data)),
        values_at(problem, best, data),
    )
    rows = []
    for _ in range(resamples):
        observed = Observed(
            resampled(data.observed.estimates, curves, values, random),
            _redrawn(data.observed.samples, curves, values, random),
        )
        moved = random.standard_normal(len(best)) * (data.priors.spread > 0)
        priors = data.priors._replace(centre=data.priors.centre + data.priors.spread * moved)
        again = jax.device_put(data._replace(observed=observed, priors=priors))
        found = minimise(problem, best - moved, again)
        if found.converged:
            estimates = {k: float(v) for k, v in values_at(problem, found.x, again).items()}
            rows.append({"R0": basic_number_at(problem, found.x, again)} | estimates)
    return pd.DataFrame(
        rows, columns=["R0", *(u.name for u in region.prepared.unknowns if u.spread)]
    )


def resampled(
    data: Estimates, curves: np.ndarray, values: Named, random: np.random.Generator
) -> Estimates:
    (at,) = np.nonzero(data.exact)
    if len(at) < 2:
        return data
    residuals, whiten = np.asarray(log_residuals(curves, data))[at], data.whiten[np.ix_(at, at)]
    sizes = np.sqrt(np.asarray(error_variance(values, data.group)) + data.known_variance)[at]
    white = whiten @ residuals / sizes
    # Fitting shrinks residuals, so they are scaled back to the size that the likelihood expects.
    white = (white - white.mean()) / (white.std() or 1.0)
    log_value = data.log_value.copy()
    log_value[at] += np.linalg.solve(whiten, sizes * random.choice(white, len(at))) - residuals
    return data._replace(log_value=log_value)


def _redrawn(
    data: Samples, curves: np.ndarray, values: Named, random: np.random.Generator
) -> Samples:
    if not len(data.series):
        return data
    probit = norm.ppf(np.where(data.used, curves[data.series, data.year], 0.5))
    probit += np.sqrt(data.variance) * random.standard_normal(len(probit))
    if len(data.sites):
        sites = random.normal(
            float(values["clinic_bias"]), float(values["clinic_sites"]), len(data.sites)
        )
        error = random.normal(0.0, float(values["clinic_error"]), len(probit))
        probit += sites @ data.sites + data.sites.sum(axis=0) * error
    return data._replace(probit=probit)
