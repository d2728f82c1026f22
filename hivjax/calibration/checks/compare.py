"""`hivjax.compare`: rank fits of the same data by forecasts from rolling origins.

Leaving out single years would let a model peek at their neighbours, whose errors are nearly the
same. So each study is fitted again to the past alone, and scored on the years that follow.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hivjax.calibration.checks.backtest import score_all
from hivjax.calibration.checks.scores import held_out
from hivjax.calibration.results.fit import Fit
from hivjax.calibration.study import whole_number
from hivjax.ensembles.devices import kind_of
from hivjax.errors import InputError
from hivjax.progress import Progress
from hivjax.surveillance.regions import display_name

_SAME = ["year", "indicator", "ages", "value", "censored", "site", "sex", "group"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `hivjax.compare`.

    Attributes:
        ranking: A row a fit, best first: its mean CRPS on the log scale, how much worse that is
            than the best one's with a 95% interval, its error and coverage, and its AIC.
        forecasts: A row for each fit and held-out value.
        warnings: Why the ranking may mislead.
    """

    ranking: pd.DataFrame
    forecasts: pd.DataFrame
    warnings: tuple[str, ...]


def compare(
    fits: Mapping[str, Fit],
    *,
    origins: int = 4,
    horizon: int = 3,
    device: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Compare named fits on the last `origins` blocks of `horizon` years, which do not overlap.

    Example:
        >>> import hivjax
        >>> study = {"model": "ale", "free": ["beta", "I1"], "method": "least-squares"}
        >>> usual = hivjax.fit(regions="Nigeria", **study)
        >>> forced = hivjax.fit(regions="Nigeria", priors={"beta": (0.9, 0.91)}, **study)
        >>> hivjax.compare({"forced": forced, "usual": usual}, origins=2).ranking.fit.tolist()
        ['usual', 'forced']
    """
    whole_number(origins, "origins", 1, 50), whole_number(horizon, "The horizon", 1, 50)
    if len(fits) < 2:
        raise InputError("A comparison needs at least two fits.")
    _check_same_data(fits)
    parts, warnings, kind = [], [], kind_of(device)
    for name, fit in fits.items():
        regions = [fit._region(region) for region in fit.regions if not fit._notes[region].parts]
        tasks = [(r, r.last_year - horizon * n) for r in regions for n in range(1, origins + 1)]
        if not (tasks := [task for task in tasks if len(held_out(*task, horizon))]):
            raise InputError("The series are too short to hold any years out, or are all clinics.")

        def report(task: str, share: float, doing: str, name: str = name) -> None:
            if progress:
                progress(name, share, doing)

        forecasts, failed = score_all(tasks, horizon, kind, report, baselines=False)
        parts.append(forecasts.drop(columns="forecaster").assign(fit=name))
        warnings += [
            f"{name} could not be fitted for {k}, which is left out for all." for k in failed
        ]
        if not (fit.converged and forecasts.converged.all()):
            warnings.append(f"{name} did not always converge, so its score is unreliable.")
        warnings += [f"{name}: {text}" for text in fit._study.approximations()]
        if fit._study.pool:
            warnings.append(f"{name} was pooled, but is scored here with each region fitted alone.")
    forecasts = pd.concat(parts, ignore_index=True)
    return Comparison(_ranking(fits, forecasts), forecasts, tuple(warnings))


def _check_same_data(fits: Mapping[str, Fit]) -> None:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if set(fit.regions) != set(first.regions):
            raise InputError(f"{name} and {first_name} are fits of different regions.")
        for region in first.regions:
            reference, other = (f._region(region).usable.tuples(*_SAME) for f in (first, fit))
            if reference != other:
                raise InputError(
                    f"{name} and {first_name} were fitted to different data for "
                    f"{display_name(region)}. Only fits of the same data can be compared."
                )


def _ranking(fits: Mapping[str, Fit], forecasts: pd.DataFrame) -> pd.DataFrame:
    # A block of years in one region counts as one observation.
    blocks = forecasts.pivot_table("crps", ["region", "cutoff"], "fit").dropna()
    worse = blocks.sub(blocks[blocks.mean().idxmin()], axis=0)
    margin = stdtrit(len(blocks) - 1, 0.975) * worse.sem() if len(blocks) > 1 else np.nan
    ranking = pd.DataFrame(
        {
            "crps": blocks.mean(),
            "worse_by": worse.mean(),
            "lower": worse.mean() - margin,
            "upper": worse.mean() + margin,
            "blocks": len(blocks),
            "error": forecasts.groupby("fit").error.mean(),
            "coverage": forecasts.groupby("fit").covered.mean(),
            "aic": {name: sum(n.aic for n in fit._notes.values()) for name, fit in fits.items()},
        }
    )
    return ranking.rename_axis("fit").sort_values("crps").reset_index()
