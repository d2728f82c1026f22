"""A bootstrap for least squares that keeps the errors' correlation over time and among series.

Residuals are whitened, resampled and coloured again. The priors' centres are drawn afresh too, or
what the data cannot see would seem known exactly.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hivjax.calibration import search
from hivjax.calibration.observations import reports
from hivjax.calibration.observations.estimates import Estimates
from hivjax.calibration.observations.samples import Samples, biases, expected
from hivjax.calibration.posterior import Posterior
from hivjax.calibration.priors import Named
from hivjax.calibration.region import Region
from hivjax.inference.least_squares import minimise
from hivjax.inference.target import Batch


def bootstrap(region: Region, best: np.ndarray, resamples: int) -> pd.DataFrame:
    """R0 and each fitted parameter, for each resample whose fit converged."""
    data, random, priors = region.data, region.random("bootstrap"), region.prepared.priors
    at_best = search.evaluated(region, best[None]).evaluation
    curves = at_best.predictions[0]
    values = {name: float(v[0]) for name, v in search.named(region, at_best.values).items()}
    movable, rows = [prior.scale > 0 and not prior.given for prior in priors], []
    for _ in range(resamples):
        moved = random.standard_normal(len(best)) * movable
        again = data._replace(
            estimates=resampled(data.estimates, curves, values, random),
            samples=_redrawn(data.samples, curves, values, random),
            reports=_recounted(data.reports, curves, values, random),
            scales=data.scales._replace(loc=data.scales.loc + data.scales.scale * moved),
        )
        batch = Batch.of(Posterior(region.density), [again])
        ((refit,),) = minimise(batch, (best - moved)[None, None])
        if refit.converged:
            rows.append(refit.values)
    fitted = [prior.name for prior in priors if prior.scale]
    if not rows:
        return pd.DataFrame(columns=["R0", *fitted], dtype=float)
    table = pd.DataFrame(search.named(region, np.array(rows)))[fitted]
    table.insert(0, "R0", search.basic_numbers(region, np.array(rows)))
    return table


def resampled(
    data: Estimates, curves: np.ndarray, values: Named, random: np.random.Generator
) -> Estimates:
    if data.exact.sum() < 2:
        return data
    residuals = data.log_value - np.log(np.where(data.exact, curves[data.series, data.year], 1.0))
    sizes = np.sqrt(data.error_variance(values) + data.known_variance)[at := data.exact]
    white = (data.whiten @ residuals)[at] / sizes
    # Fitting shrinks residuals, so they are scaled back to the size that the likelihood expects.
    white = (white - white.mean()) / (white.std() or 1.0)
    log_value = data.log_value.copy()
    fresh = sizes * random.choice(white, len(white))
    log_value[at] += np.linalg.solve(data.whiten[np.ix_(at, at)], fresh) - residuals[at]
    return data._replace(log_value=log_value)


def _recounted(
    data: reports.Reports, curves: np.ndarray, values: Named, random: np.random.Generator
) -> reports.Reports:
    if not len(data.series):
        return data
    errors = np.asarray(reports.errors(values, data))
    return data._replace(cases=reports.draw_counts(curves[data.series, data.year], errors, random))


def _redrawn(
    data: Samples, curves: np.ndarray, values: Named, random: np.random.Generator
) -> Samples:
    if not len(data.series):
        return data
    probit = ndtri(np.where(data.used, expected(curves, data), 0.5))
    probit += np.sqrt(data.variance) * random.standard_normal(len(probit))
    if len(data.sites):
        shift, variance = biases(values, data)
        probit += random.normal(0.0, values["clinic_sites"], len(data.sites)) @ data.sites
        probit += random.normal(shift, np.sqrt(variance))
    return data._replace(probit=probit)
