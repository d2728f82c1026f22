"""Forecasts of held-out values, by a fit and by two simple rules, and their scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from hivjax.calibration import search
from hivjax.calibration.observations.samples import probits
from hivjax.calibration.observations.series import series_of
from hivjax.calibration.region import Region
from hivjax.calibration.results import predictive, tables
from hivjax.inference.sampling import Draws
from hivjax.rows import Rows

MODEL, NO_CHANGE, TREND = "model", "no change", "log-linear trend"
TREND_YEARS = 5
KNOWN_AHEAD = ("art_coverage", "on_art", "population")
_NORMAL_SCORES = ndtri((np.arange(400) + 0.5) / 400)[:, None]


def until_cutoff(region: Region, cutoff: int, horizon: int) -> Region:
    """The region as it was known at `cutoff`, with later ART coverage and population."""
    rows = region.rows[(region.rows.year <= cutoff) | region.rows.indicator.isin(KNOWN_AHEAD)]
    study = replace(region.study, until=min(cutoff + horizon, region.last_year))
    return replace(region, rows=rows, study=study, through=region.last_year)


def held_out(region: Region, cutoff: int, horizon: int) -> pd.DataFrame:
    """The later values of series that had begun by `cutoff`, but no censored or clinic rows."""
    rows = region.usable.frame()
    rows = rows[~rows.censored & (rows.site == "") & (rows.value > 0)]
    rows = rows[~rows.indicator.isin(KNOWN_AHEAD)]
    earlier = rows[rows.year <= cutoff]
    begun = rows.raw | rows.series.isin(earlier.series[~earlier.raw])
    enough = (region.usable.year <= cutoff).any()
    return rows[rows.year.between(cutoff + 1, cutoff + horizon) & begun & enough]


def scored(past: Region, draws: Draws, later: pd.DataFrame, *, baselines: bool) -> pd.DataFrame:
    """A row for each `later` value and each forecaster."""
    optimum = {name: v[0] for name, v in search.named(past, draws.optimum.values).items()}
    wanted, random = series_of(Rows.of(later)), past.random("errors")
    projection = tables.with_optimum(past, search.named(past, draws.values), optimum, wanted)
    grid = predictive.grid_of(projection.further, wanted, later.year.to_numpy())
    later = later.assign(series=grid.series)
    expected, published = predictive.predict(past, projection, grid, random)
    if (raw := (later.raw & ~later.counted).to_numpy()).any():
        truth = projection.curves[:, later.series[raw], later.year[raw] - past.span[0]]
        noise = np.sqrt(probits(Rows.of(later[raw]))[1]) * random.standard_normal(truth.shape)
        expected[:, raw], published[:, raw] = truth, ndtr(ndtri(truth) + noise)
    usable = published[:-1][(published[:-1] > 0).all(axis=1)]
    forecasts = {MODEL: (tables.bands(past, expected)[:, 0], np.log(usable))}
    if baselines:
        forecasts |= _baselines(past.usable.frame(), later)
    parts = [
        _scores(later, *forecast).assign(forecaster=name) for name, forecast in forecasts.items()
    ]
    return pd.concat(parts).assign(converged=not draws.faults)


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of draws along the first axis."""
    count = len(draws)
    ranks = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(draws - observed).mean(axis=0) - ranks @ np.sort(draws, axis=0)


def _scores(later: pd.DataFrame, point: np.ndarray, log_draws: np.ndarray) -> pd.DataFrame:
    observed = later.value.to_numpy()
    lower, upper = np.exp(np.quantile(log_draws, [0.025, 0.975], axis=0))
    return later[["region", "year", "indicator", "ages"]].assign(
        against=np.select([later.counted, later.raw], ["report", "survey"], "estimate"),
        observed=observed,
        forecast=point,
        lower=lower,
        upper=upper,
        error=np.abs(point / observed - 1),
        crps=crps(log_draws, np.log(observed)),
        covered=(lower <= observed * (1 + 1e-9)) & (observed <= upper * (1 + 1e-9)),
        sex=later.sex,
        group=later.group,
    )


def _baselines(past: pd.DataFrame, later: pd.DataFrame) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the forecasts of two naive rules: no change, and a log-linear trend.

    Each rule's intervals are those of a random walk with the series' own yearly changes.
    """
    past = past[~past.censored & (past.site == "") & (past.value > 0)]
    rules = {name: np.full((2, len(later)), np.nan) for name in (NO_CHANGE, TREND)}
    for n, row in enumerate(later.itertuples()):
        history = past[(past.series == row.series) & (past.raw == row.raw)].sort_values("year")
        if history.empty:
            continue
        years, logs = (
            history.year.to_numpy(float)[-2 * TREND_YEARS :],
            np.log(history.value.to_numpy())[-2 * TREND_YEARS :],
        )
        gaps, ahead = np.diff(years), row.year - years[-1]
        recent = years >= min(years[-1] - TREND_YEARS + 1, years[-2:][0])
        slope, level = 0.0, logs[-1]
        if len(years) > 1:
            slope, level = np.polyfit(years[recent] - years[-1], logs[recent], 1)
        for name, start, drift in ((NO_CHANGE, logs[-1], 0.0), (TREND, level, slope)):
            variance = np.sum((np.diff(logs) - drift * gaps) ** 2 / gaps) / max(len(gaps), 1)
            rules[name][:, n] = start + drift * ahead, np.sqrt(variance * ahead)
    return {
        k: (np.exp(mean), mean + spread * _NORMAL_SCORES) for k, (mean, spread) in rules.items()
    }
