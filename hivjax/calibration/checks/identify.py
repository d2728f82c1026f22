"""`hivjax.identify`: how much of a region's result comes from its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hivjax import runtime
from hivjax.calibration import search
from hivjax.calibration.checks import profile
from hivjax.calibration.checks.bootstrap import bootstrap
from hivjax.calibration.fit import draw_posterior
from hivjax.calibration.priors import Z95, Prior
from hivjax.calibration.region import Region
from hivjax.calibration.results.fit import Fit
from hivjax.calibration.results.tables import BANDS, QUANTILES, bands
from hivjax.calibration.study import whole_number
from hivjax.errors import unknown
from hivjax.progress import Progress, quiet

_SHIFTED = 3  # the priors that are moved: those of the parameters most tied to R0


@dataclass(frozen=True, eq=False)
class Identifiability:
    """The result of `hivjax.identify`.

    Attributes:
        intervals: 95% intervals of each quantity by the fit, the bootstrap and the profile. A
            profile's limit is NaN where the data set none.
        profiles: For each profiled quantity, values and the `fall` of the log likelihood.
        movement: As `Fit.movement`.
        other_priors: R0 when the fit is repeated with a prior moved or all of them widened.
    """

    region: str
    intervals: pd.DataFrame
    profiles: pd.DataFrame
    movement: pd.DataFrame
    other_priors: pd.DataFrame
    warnings: tuple[str, ...]


@runtime.serial_blas()
def identify(
    fit: Fit,
    region: str | None = None,
    *,
    profiles: Sequence[str] = ("R0",),
    resamples: int = 200,
    progress: Progress | None = None,
) -> Identifiability:
    """Profile likelihoods, bootstrap intervals, and R0 under other priors, for one region.

    `profiles` names R0 or any fitted parameters. The other priors are fitted by the fit's method.

    Example:
        >>> import hivjax
        >>> study = {"model": "ale", "free": ["beta", "I1"], "method": "least-squares"}
        >>> fit = hivjax.fit(regions="Nigeria", **study)
        >>> found = hivjax.identify(fit, resamples=20)
        >>> found.intervals.query("quantity == 'R0'").method.tolist()
        ['least-squares', 'bootstrap', 'profile']
    """
    fitted_region, report = fit._region(fit._fitted_itself(region)), progress or quiet
    notes = fit._notes[fitted_region.name]
    whole_number(resamples, "resamples", 20, 100_000)
    names = list(dict.fromkeys([profiles] if isinstance(profiles, str) else profiles)) or ["R0"]
    for name in names:
        if name not in ("R0", *notes.meanings):
            raise unknown("quantity to profile", name, ("R0", *notes.meanings))
    warnings = fit.warnings(fitted_region.name) + fit._study.approximations()
    if fit._study.pool:
        warnings.append("The fit was pooled, but these checks fit the region alone.")

    report("Profiles", 0.0, "compiling")
    fitted_region, (best, *_) = search.or_raise(*search.find_optima([fitted_region]))
    curves, prior = [], fit.prior.R0.sel(region=fitted_region.name).values
    for name in names:
        curves.append(profile.profile(fitted_region, best, name, prior))
        report("Profiles", len(curves) / len(names), name)
    report("Bootstrap", 0.0, "")
    resampled = bootstrap(fitted_region, best.x, resamples)
    report("Bootstrap", 1.0, "")
    if len(resampled) < 0.95 * resamples:
        warnings.append(f"Only {len(resampled)} of {resamples} bootstrap fits converged.")

    summary = fit.summary[fit.summary.region == fitted_region.name].set_index("quantity")
    rows = [(name, fit._study.method, *summary.loc[name, BANDS]) for name in resampled]
    rows += [(name, "bootstrap", *resampled[name].quantile(QUANTILES)) for name in resampled]
    rows += [(name, "profile", *profile.interval(c)) for name, c in zip(names, curves, strict=True)]
    intervals = pd.DataFrame(rows, columns=["quantity", "method", "estimate", "lower", "upper"])
    order = intervals.quantity.map(list(resampled).index).argsort(kind="stable")
    return Identifiability(
        region=fitted_region.name,
        intervals=intervals.iloc[order].reset_index(drop=True),
        profiles=pd.concat(curves, ignore_index=True),
        movement=fit.movement(fitted_region.name),
        other_priors=_other_priors(fit, fitted_region, report),
        warnings=tuple(warnings),
    )


def _other_priors(fit: Fit, region: Region, report: Progress) -> pd.DataFrame:
    fitted = [p for p in region.prepared.priors if p.scale]
    groups = [group.sel(region=region.name) for group in (fit.prior, fit.posterior)]

    def tie(p: Prior) -> float:
        """By rank correlation, before the data and after."""
        pairs = [pd.DataFrame({n: d[n].values.ravel() for n in ("R0", p.name)}) for d in groups]
        return float(np.nansum([abs(pair.corr("spearman").iloc[0, 1]) for pair in pairs]))

    others = {"every prior twice as wide": {p.name: _range(p, 0, 2) for p in fitted}}
    for p in sorted(fitted, key=tie, reverse=True)[:_SHIFTED]:
        for shift in (-1, 1):
            low, high = ends = _range(p, shift, 1)
            others[f"{p.name} from {low:.4g} to {high:.4g}"] = {p.name: ends}
    r0_row = fit.summary.set_index(["region", "quantity"]).loc[(region.name, "R0")]
    rows = [("as fitted", *r0_row[BANDS], fit.converged)]
    for label, priors in others.items():
        report("Other priors", (len(rows) - 1) / len(others), label)
        study = replace(region.study, priors={**region.study.priors, **priors})
        again, draws = search.or_raise(*draw_posterior([replace(region, study=study)]))
        values = np.vstack([*draws.values, draws.optimum.values])
        rows.append((label, *bands(again, search.basic_numbers(again, values)), not draws.faults))
    report("Other priors", 1.0, "")
    return pd.DataFrame(rows, columns=["prior", *BANDS, "converged"])


def _range(prior: Prior, shift: float, widening: float) -> tuple[float, float]:
    low, high = prior.at(shift + widening * Z95 * np.array([-1, 1])).tolist()
    return low, high
