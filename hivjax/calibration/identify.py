"""`hivjax.identify`: how much of a region's result comes from its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from hivjax.calibration import profile
from hivjax.calibration.bootstrap import bootstrap
from hivjax.calibration.driver import Report
from hivjax.calibration.estimate import draws_of
from hivjax.calibration.optimise import minimise
from hivjax.calibration.priors import Z95, Unknown
from hivjax.calibration.region import Region
from hivjax.calibration.result import Fit
from hivjax.calibration.search import project
from hivjax.calibration.study import whole_number
from hivjax.calibration.tables import BANDS, QUANTILES, bands
from hivjax.errors import unknown

_SHIFTED = 3  # the priors that are moved: those of the unknowns most tied to R0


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


def identify(
    fit: Fit,
    region: str | None = None,
    *,
    profiles: Sequence[str] = ("R0",),
    resamples: int = 200,
    progress: Report | None = None,
) -> Identifiability:
    """Profile likelihoods, bootstrap intervals, and R0 under other priors, for one region.

    `profiles` names R0 or any fitted parameters. The other priors are fitted by the fit's method.
    """
    one, report = fit._region(region), progress or (lambda task, share, doing: None)
    notes = fit._notes[one.name]
    whole_number(resamples, "resamples", 20, 100_000)
    names = list(dict.fromkeys([profiles] if isinstance(profiles, str) else profiles)) or ["R0"]
    for name in names:
        if name not in ("R0", *notes.meanings):
            raise unknown("quantity to profile", name, ("R0", *notes.meanings))
    warnings = fit.warnings(one.name)
    if fit._study.pool:
        warnings.append("The fit was pooled, but these checks fit the region alone.")

    report("Profiles", 0.0, "compiling")
    best = minimise(one.problem, np.array(notes.coordinates), one.data).x
    curves, prior = [], fit.prior.R0.sel(region=one.name).values
    for name in names:
        curves.append(profile.profile(one, best, name, prior))
        report("Profiles", len(curves) / len(names), name)
    report("Bootstrap", 0.0, "")
    resampled = bootstrap(one, best, resamples)
    report("Bootstrap", 1.0, "")
    if len(resampled) < 0.95 * resamples:
        warnings.append(f"Only {len(resampled)} of {resamples} bootstrap fits converged.")

    summary = fit.summary[fit.summary.region == one.name].set_index("quantity")
    rows = [(name, fit._study.method, *summary.loc[name, BANDS]) for name in resampled]
    rows += [(name, "bootstrap", *resampled[name].quantile(QUANTILES)) for name in resampled]
    rows += [(name, "profile", *profile.interval(c)) for name, c in zip(names, curves, strict=True)]
    intervals = pd.DataFrame(rows, columns=["quantity", "method", "estimate", "lower", "upper"])
    order = intervals.quantity.map(list(resampled).index).argsort(kind="stable")
    return Identifiability(
        region=one.name,
        intervals=intervals.iloc[order].reset_index(drop=True),
        profiles=pd.concat(curves, ignore_index=True),
        movement=fit.movement(one.name),
        other_priors=_other_priors(fit, one, report),
        warnings=tuple(warnings),
    )


def _other_priors(fit: Fit, region: Region, report: Report) -> pd.DataFrame:
    fitted = [u for u in region.prepared.unknowns if u.spread]
    prior, posterior = (group.sel(region=region.name) for group in (fit.prior, fit.posterior))

    def tie(u: Unknown) -> float:
        pairs = [(d.R0.values.ravel(), d[u.name].values.ravel()) for d in (prior, posterior)]
        return sum(abs(spearmanr(*pair).statistic) for pair in pairs if np.ptp(pair[0]))

    others = {"every prior twice as wide": {u.name: _range(u, 0, 2) for u in fitted}}
    for u in sorted(fitted, key=tie, reverse=True)[:_SHIFTED]:
        for shift in (-1, 1):
            low, high = ends = _range(u, shift, 1)
            others[f"{u.name} from {low:.4g} to {high:.4g}"] = {u.name: ends}
    own = fit.summary.set_index(["region", "quantity"]).loc[(region.name, "R0")]
    rows = [("as fitted", *own[BANDS], fit.converged)]
    for label, priors in others.items():
        report("Other priors", (len(rows) - 1) / len(others), label)
        study = replace(region.study, priors={**region.study.priors, **priors})
        again, draws = draws_of(replace(region, study=study))
        x = np.vstack([draws.x.reshape(-1, draws.x.shape[-1]), draws.optimum.x])
        rows.append((label, *bands(again, project(again, x).basic_numbers()), not draws.faults))
    report("Other priors", 1.0, "")
    return pd.DataFrame(rows, columns=["prior", *BANDS, "converged"])


def _range(u: Unknown, shift: float, widening: float) -> tuple[float, float]:
    low, high = (
        u.from_line(u.centre + u.spread * (shift + side * widening * Z95)) for side in (-1, 1)
    )
    return float(low), float(high)
