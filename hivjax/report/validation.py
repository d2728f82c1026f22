"""The folders and reports of backtests and of comparisons."""

from pathlib import Path

import pandas as pd

from hivjax.calibration.checks.backtest import Backtest
from hivjax.calibration.checks.compare import Comparison
from hivjax.calibration.checks.scores import MODEL
from hivjax.files import write_csv
from hivjax.report.axis import YEARS, Axis, percentage
from hivjax.report.cells import interval_text, short_number
from hivjax.report.chart import Chart, Look, Panel, line_looks, wide
from hivjax.report.colours import BLUE, GREY, INK, ORANGE
from hivjax.report.fit_figures import series_title
from hivjax.report.page import Page
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import RATES

BACKTEST_FILES = ("forecasts.csv", "scores.csv")
COMPARISON_FILES = ("forecasts.csv", "ranking.csv")
_KINDS = {"estimate": "published estimates", "survey": "surveys", "report": "case reports"}
_MAX_REGIONS_DRAWN = 6  # regions whose forecasts are shown one by one
_FORECASTS = "A line for each cutoff, with 95% intervals. Black dots are the data left out."
_ERRORS = Axis(low=0, text=percentage)
_INTERVAL = Look(BLUE, width=6, opacity=0.25)
SMOOTH = (
    "Published estimates are smooth outputs of another model, made with hindsight. They are easier "
    "to forecast than measurements, so scores against them are not comparable to scores against "
    "surveys."
)


def score_table(result: Backtest, against: str) -> pd.DataFrame:
    scores = result.scores[result.scores.against == against]
    return pd.DataFrame(
        {
            "Cutoff": scores.cutoff,
            "Series": list(map(series_title, scores.indicator, scores.ages)),
            "Forecaster": scores.forecaster,
            "Regions": scores.regions,
            "Error": scores.error.map("{:.1%}".format),
            "CRPS": scores.crps,
            "Inside 95%": scores.coverage.map("{:.0%}".format),
        }
    )


def backtest_warnings(result: Backtest) -> list[str]:
    fits = result.forecasts.groupby(["region", "cutoff"]).converged.first()
    messages = []
    if not fits.all():
        messages.append(
            f"Not converged: {(~fits).sum()} of {len(fits)} fits. They are scored all the same."
        )
    if (result.scores.against == "estimate").any():
        messages.append(SMOOTH)
    return messages


def write_backtest(folder: Path, result: Backtest) -> None:
    write_csv(result.forecasts, folder / "forecasts.csv")
    write_csv(result.scores, folder / "scores.csv")
    page = Page(
        "Backtest of forecasts",
        "Each fit saw nothing after its cutoff but ART coverage and population",
    )
    for text in backtest_warnings(result):
        page.warning(text)
    for against, rows in result.forecasts.groupby("against"):
        page.section(f"Against {_KINDS[str(against)]}")
        page.table(
            score_table(result, str(against)),
            "Error is the median over regions of the mean relative error. CRPS, on the log scale, "
            "judges the whole forecast distribution. For both, lower is better.",
        )
        page.figure(_horizon_chart(rows), "Median error by the number of years ahead.")
        if rows.region.nunique() <= _MAX_REGIONS_DRAWN:
            for region, subset in rows[rows.forecaster == MODEL].groupby("region", sort=False):
                page.heading(display_name(str(region)))
                page.figure(_forecast_chart(subset), _FORECASTS)
    if result.skipped:
        skipped = pd.DataFrame(result.skipped.items(), columns=["Region and cutoff", "Reason"])
        page.table(skipped, f"{len(skipped)} left out", folded=True)
    page.write(folder)


def _horizon_chart(rows: pd.DataFrame) -> Chart:
    looks, panels = line_looks(rows.forecaster.unique(), (BLUE, GREY, ORANGE)), []
    for key, series in rows.groupby(["indicator", "ages"], sort=False):
        panel = Panel(series_title(*key), Axis("years ahead", whole=True), _ERRORS)
        for name, subset in series.groupby("forecaster", sort=False):
            _marked_line(
                panel, subset.error.groupby(subset.year - subset.cutoff).median(), looks[name]
            )
        panels.append(panel)
    return Chart(panels, list(looks.values()))


def _forecast_chart(rows: pd.DataFrame) -> Chart:
    panels = []
    for key, series in rows.groupby(["indicator", "ages"], sort=False):
        y_axis = Axis(text=percentage if key[0] in RATES else short_number)
        panels.append(panel := Panel(series_title(*key), YEARS, y_axis))
        for _, subset in series.groupby("cutoff"):
            panel.segments((subset.year,) * 2, (subset.lower, subset.upper), _INTERVAL)
            panel.line(subset.year, subset.forecast, Look(BLUE))
            panel.points(subset.year, subset.forecast, BLUE, 2)
        panel.points(series.year, series.observed, INK, 2.4)
    return Chart(panels)


def _marked_line(panel: Panel, values: pd.Series, look: Look) -> None:
    panel.line(values.index, values, look)
    panel.points(values.index, values, look.colour, 2.6)


def ranking_table(result: Comparison) -> pd.DataFrame:
    ranking = result.ranking
    worse = list(map(interval_text, ranking.worse_by, ranking.lower, ranking.upper))
    return pd.DataFrame(
        {
            "Fit": ranking.fit,
            "CRPS": ranking.crps,
            "Worse than the best by": ["best", *worse[1:]],
            "Error": ranking.error.map("{:.1%}".format),
            "Inside 95%": ranking.coverage.map("{:.0%}".format),
            "AIC": ranking.aic.map("{:.1f}".format),
        }
    )


def verdict(result: Comparison) -> str:
    """Return a sentence on which fit forecast best, and whether the difference is clear."""
    best, rest = result.ranking.iloc[0], result.ranking.iloc[1:]
    close = ", ".join(rest.fit[~(rest.lower > 0)])
    if close:
        return f"{best.fit} forecast best, but these data cannot tell it from {close}."
    return f"{best.fit} forecast best, by more than chance would explain."


def write_comparison(folder: Path, result: Comparison) -> None:
    write_csv(result.forecasts, folder / "forecasts.csv")
    write_csv(result.ranking, folder / "ranking.csv")
    page = Page(
        "Comparison of fits", "Each was fitted again to the past, and scored on what followed"
    )
    for text in result.warnings:
        page.warning(text)
    page.text(verdict(result))
    page.table(
        ranking_table(result),
        "Lower CRPS is better. The 95% intervals count each block of years in a region as one "
        "observation. AIC is for the whole series, and counts every fitted parameter in full.",
    )
    page.figure(_cutoff_chart(result.forecasts), "Mean CRPS of the forecasts made at each cutoff.")
    page.write(folder)


def _cutoff_chart(forecasts: pd.DataFrame) -> Chart:
    scores = forecasts.pivot_table("crps", "cutoff", "fit")
    looks = line_looks(scores.columns)
    panel = Panel("CRPS by cutoff", YEARS, Axis(low=0), list(looks.values()))
    for name, look in looks.items():
        _marked_line(panel, scores[name], look)
    return Chart(wide(panel))
