"""The figures and files of `hivjax sensitivity`."""

from pathlib import Path

import pandas as pd
from numpy.typing import ArrayLike

from hivjax.analysis.prcc import SIGNIFICANCE
from hivjax.analysis.response import R, model_output
from hivjax.analysis.sensitivity import Sensitivity
from hivjax.files import write_csv
from hivjax.report.axis import Axis
from hivjax.report.chart import Chart, Look, Panel, line_looks, swatch, wide
from hivjax.report.colours import BLUE, INK, RED, SKY
from hivjax.report.page import Page

FILES = ("indices.csv", "prcc.csv", "members.csv")
TITLES = {
    "prcc": "PRCC",
    "sobol_first": "Sobol, first-order",
    "sobol_total": "Sobol, total",
    "elasticity": "Elasticity",
}
MAX_DRAWN = 12
MAX_POINTS = 2000
_CORRELATION = Axis(low=-1, high=1)


def write_sensitivity(folder: Path, result: Sensitivity) -> None:
    for name, frame in zip(FILES, (result.indices, result.prcc, result.members), strict=True):
        write_csv(frame, folder / name)
    model, methods = result.model, set(result.indices.method)
    page = Page(f"Sensitivity of {output_label(result)}", f"{model.name}: {model.description}")
    for warning in result.warnings:
        page.warning(warning)
    page.text(
        f"Of the parameters varied, {ranked(result)[0]} matters most. Each was drawn uniformly and "
        "independently from its range below, so the ranking depends on those ranges. "
        f"The model ran {result.runs:,} times, and {result.failed:,} runs failed."
        + (f" Counts are in {model.unit}." if result.output != R else "")
    )
    page.section("Which parameters matter")
    page.figure(tornado_figure(result), "Bars are estimates, and lines 95% intervals.")
    page.bullets(text for method, text in _EXPLANATIONS.items() if method in methods)
    page.table(overview(result), "Estimates with 95% intervals; indices.csv has the numbers.")
    if result.prcc.time.nunique() > 1:
        page.section("Over time")
        page.figure(time_figure(result), "PRCC of the leading parameters, with 95% intervals.")
    page.section("The members")
    page.figure(
        scatter_figure(result),
        "Members of the Latin hypercube, with the median of each tenth of the range. A trend that "
        "changes direction makes that parameter's PRCC unreliable; Sobol indices still hold.",
    )
    page.section("Ranges")
    rows = [
        (p.name, *result.ranges[p.name], result.point[p.name], p.unit, p.meaning)
        for p in model.parameters
        if p.name in result.ranges
    ]
    page.table(pd.DataFrame(rows, columns=["Name", "Low", "High", "Central", "Unit", "Meaning"]))
    page.write(folder)


_EXPLANATIONS = {
    "prcc": "PRCC, from −1 to 1, is how steadily the output rises or falls with a parameter once "
    "the others are allowed for. It is not the size of the effect. Significance: "
    + ", ".join(f"{mark} p < {level}" for mark, level in SIGNIFICANCE.items())
    + ".",
    "sobol_first": "A first-order Sobol index is the share of the output's variance that a "
    "parameter explains alone. The total index adds its interactions with the others.",
    "elasticity": "An elasticity is the percent change in the output for a 1% rise in a parameter, "
    "at the central values. It is exact: its interval shows how it differs across the ranges.",
}


def output_label(result: Sensitivity) -> str:
    name = "the reproduction number" if result.output == R else model_output(result.output)
    return name if result.time is None else f"{name} in year {result.time:g}"


def ranked(result: Sensitivity) -> list[str]:
    """Return the parameters' names, the most influential first."""
    sizes = result.indices.pivot(index="parameter", columns="method", values="value").abs()
    best = next(m for m in ("sobol_total", "prcc", "elasticity") if m in sizes)
    return list(sizes[best].sort_values(ascending=False, kind="stable").index)


def overview(result: Sensitivity) -> pd.DataFrame:
    """Return the indices as text, with a row per parameter and a column per method."""
    table = pd.DataFrame(index=pd.Index(ranked(result), name="Parameter"))
    for method, rows in result.indices.set_index("parameter").groupby("method", sort=False):
        numbers = rows[["value", "lower", "upper"]].round(3) + 0.0
        table[TITLES[method]] = numbers.apply(
            lambda r: "{:.3f} ({:.3f} to {:.3f})".format(*r), axis=1
        )
        if method == "prcc":
            last = result.prcc.groupby("parameter").last()
            table["Significance"] = last.significance
    return table.reset_index()


def tornado_figure(result: Sensitivity) -> Chart:
    order, panels = ranked(result), []
    by_method = {
        m: rows.set_index("parameter").loc[order] for m, rows in result.indices.groupby("method")
    }
    for method in ("prcc", "sobol_total", "elasticity"):
        if (rows := by_method.get(method)) is None:
            continue
        if method == "sobol_total":
            keys = swatch(SKY, "first-order"), swatch(BLUE, "total")
            panel = Panel("Sobol indices", legend=keys, rows=order)
            for part, indices in enumerate((by_method["sobol_first"], rows)):
                _add_whiskers(panel, indices, panel.bars(indices.value, keys[part].colour, part, 2))
        else:
            panel = Panel(TITLES[method], _CORRELATION if method == "prcc" else Axis(), rows=order)
            panel.bars(rows.value.where(rows.value > 0), RED)
            _add_whiskers(panel, rows, panel.bars(rows.value.mask(rows.value > 0), BLUE))
        panel.rule(x=0)
        panels.append(panel)
    return Chart(panels if len(panels) > 2 else wide(*panels))


def _add_whiskers(panel: Panel, rows: pd.DataFrame, places: ArrayLike) -> None:
    panel.segments((rows.lower, rows.upper), (places, places), Look(INK, width=1))


def time_figure(result: Sensitivity) -> Chart:
    peaks = result.prcc.value.abs().groupby(result.prcc.parameter).max()
    looks = line_looks(peaks.nlargest(MAX_DRAWN).index)
    title = f"PRCC with {model_output(result.output)}"
    panel = Panel(title, Axis("year"), _CORRELATION, list(looks.values()))
    panel.rule(y=0)
    for name, look in looks.items():
        rows = result.prcc[result.prcc.parameter == name]
        panel.band(rows.time, rows.lower, rows.upper, look.colour, 0.15)
        panel.line(rows.time, rows.value, look)
    return Chart(wide(panel))


def scatter_figure(result: Sensitivity) -> Chart:
    members, panels = result.members.dropna(), []
    output = members.iloc[:, -1]
    y_axis = Axis(log=0 < 300 * output.min() < output.max())
    for name in ranked(result)[:MAX_DRAWN]:
        values = members.iloc[:, list(result.ranges).index(name)]
        tenths = pd.qcut(values, 10, labels=False, duplicates="drop")
        panels.append(panel := Panel(f"{model_output(result.output)} against {name}", y=y_axis))
        panel.points(values.iloc[:MAX_POINTS], output.iloc[:MAX_POINTS], SKY, 1.3, opacity=0.7)
        panel.line(values.groupby(tenths).median(), output.groupby(tenths).median(), Look(INK))
    return Chart(panels)
