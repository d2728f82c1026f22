"""`hivjax.backtest`: fit to the data up to a cutoff, and score the forecast of what followed."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import pandas as pd

from hivjax import runtime
from hivjax.calibration.checks.scores import held_out, scored, until_cutoff
from hivjax.calibration.fit import draw_posterior
from hivjax.calibration.region import Region
from hivjax.calibration.schedule import in_batches
from hivjax.calibration.set_up import set_up
from hivjax.calibration.study import LAST_YEAR, whole_number
from hivjax.core.model import Model
from hivjax.ensembles import devices
from hivjax.errors import InputError, SolveError
from hivjax.progress import Progress, quiet
from hivjax.surveillance.regions import display_name

SERIES_KEYS = ["cutoff", "against", "indicator", "ages"]


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of `hivjax.backtest`.

    Attributes:
        forecasts: A row for each held-out value and each forecaster. `error` is relative, and
            `crps` is on the log scale.
        scores: For each cutoff, series and forecaster: the median over regions of their mean error
            and mean CRPS, and the share of values inside the 95% intervals.
        skipped: What could not be scored, with the reason.
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    skipped: dict[str, str]


def backtest(
    table: pd.DataFrame | None = None,
    regions: str | Sequence[str] | None = None,
    model: Model | str | os.PathLike[str] = "staged_art",
    *,
    cutoff: int | Iterable[int],
    horizon: int = 5,
    options: Mapping[str, Any] | None = None,
    device: str | None = None,
    progress: Progress | None = None,
    **study: Any,
) -> Backtest:
    """Score forecasts of the `horizon` years after each `cutoff`, beside two simple rules.

    Of the years after a cutoff, a fit sees only ART coverage and population. Other arguments are
    those of `fit`: `method`, `seed`, `preset`, `free`, `varying`, `priors`, `fixed`, `solver`
    and `sampler`.

    Example:
        >>> import hivjax
        >>> study = {"model": "ale", "free": ["beta", "I1"], "method": "least-squares"}
        >>> found = hivjax.backtest(regions="Nigeria", cutoff=2009, **study)
        >>> sorted(set(found.forecasts.year))
        [2010, 2011, 2012, 2013, 2014]
    """
    years: Any = [cutoff] if isinstance(cutoff, Integral) else cutoff
    cutoffs = sorted({whole_number(year, "A cutoff", 1900, LAST_YEAR) for year in years})
    horizon = whole_number(horizon, "The horizon", 1, 50)
    if study.get("pool"):
        raise InputError("A backtest fits each region alone, so it cannot be pooled.")
    kind, chosen = devices.kind_of(device), set_up(table, regions, model, options, **study).regions
    tasks, skipped = [], {}
    for region in (region for region in chosen if not region.background.parts):
        for year in cutoffs:
            with suppress(*([InputError] if regions is None else [])):
                if len(held_out(region, year, horizon)):
                    tasks.append((region, year))
                    continue
            skipped[f"{display_name(region.name)}, {year}"] = (
                "no series has values on both sides of the cutoff"
            )
    if not tasks:
        raise InputError(
            f"There is nothing to score: no series has values both up to "
            f"{' or '.join(map(str, cutoffs))} and in the {horizon} years after."
        )
    forecasts, failed = score_all(tasks, horizon, kind, progress, baselines=True)
    return Backtest(forecasts, summarised(forecasts), skipped | failed)


@runtime.serial_blas()
def score_all(
    tasks: Sequence[tuple[Region, int]],
    horizon: int,
    device: str,
    progress: Progress | None,
    *,
    baselines: bool,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Fit each region up to its cutoff and score it. Returns the forecasts and the failures."""
    pasts = {until_cutoff(*task, horizon): task for task in tasks}

    def of_batch(batch: Sequence[Region]) -> list[pd.DataFrame | str]:
        with devices.using(device):
            return [
                str(sampled)
                if isinstance(sampled, SolveError)
                else scored(*sampled, held_out(*pasts[past], horizon), baselines=baselines)
                for past, sampled in zip(batch, draw_posterior(batch), strict=True)
            ]

    done, failed, report = {}, {}, progress or quiet
    report("Forecasts", 0.0, "compiling")
    for past, outcome in in_batches(of_batch, list(pasts), device):
        label = f"{display_name(past.name)}, {pasts[past][1]}"
        if isinstance(outcome, str):
            failed[label] = outcome
        else:
            done[past] = outcome.assign(cutoff=pasts[past][1])
        report("Forecasts", (len(done) + len(failed)) / len(tasks), label)
    parts = [done[past] for past in pasts if past in done]
    if not parts:
        raise SolveError("Could not fit {}: {}".format(*next(iter(failed.items()))))
    forecasts = pd.concat(parts, ignore_index=True).dropna(subset="forecast")
    first = ["region", "cutoff", "forecaster"]
    return forecasts[[*first, *forecasts.columns.drop(first)]].reset_index(drop=True), failed


def summarised(forecasts: pd.DataFrame) -> pd.DataFrame:
    keys = [*SERIES_KEYS, "forecaster"]
    by_region = forecasts.groupby([*keys, "region"], sort=False)[["error", "crps"]].mean()
    totals = forecasts.groupby(keys, sort=False).agg(
        regions=("region", "nunique"), values=("covered", "size"), coverage=("covered", "mean")
    )
    scores = totals.join(by_region.groupby(keys, sort=False).median()).reset_index()
    columns = [*keys, "regions", "values", "error", "crps", "coverage"]
    return scores[columns].sort_values(SERIES_KEYS, kind="stable", ignore_index=True)
