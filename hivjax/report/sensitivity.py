"""The figures and files of `hivjax sensitivity`."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.analysis.prcc import SIGNIFICANCE
from hivjax.analysis.response import R, model_output
from hivjax.analysis.sensitivity import Sensitivity
from hivjax.files import write_csv
from hivjax.report.page import Page
from hivjax.report.style import BLUE, GREY, INK, RED, SKY, panels, short_ticks, styled

FILES = ("indices.csv", "prcc.csv", "members.csv")
TITLES = {
    "prcc": "PRCC",
    "sobol_first": "Sobol, first-order",
    "sobol_total": "Sobol, total",
    "elasticity": "Elasticity",
}
MOST_DRAWN = 12
MOST_POINTS = 2000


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
    )
    page.section("Which parameters matter")
    page.figure(tornado_figure(result), "Bars are estimates, and lines 95% intervals.")
    page.bullets(text for method, text in _READING.items() if method in methods)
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


_READING = {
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
    """The parameters, the most influential first."""
    sizes = result.indices.pivot(index="parameter", columns="method", values="value").abs()
    best = next(m for m in ("sobol_total", "prcc", "elasticity") if m in sizes)
    return list(sizes[best].sort_values(ascending=False, kind="stable").index)


def overview(result: Sensitivity) -> pd.DataFrame:
    """A row a parameter and a column a method, as text."""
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


@styled()
def tornado_figure(result: Sensitivity) -> Figure:
    order = ranked(result)
    by_method = {
        m: rows.set_index("parameter").loc[order] for m, rows in result.indices.groupby("method")
    }
    shown = [m for m in ("prcc", "sobol_total", "elasticity") if m in by_method]
    figure, axes = panels(len(shown), height=1.3 + 0.27 * len(order))
    for ax, method in zip(axes, shown, strict=True):
        rows = by_method[method]
        if method == "sobol_total":
            _bars(ax, by_method["sobol_first"], SKY, -0.19, 0.38, "first-order")
            _bars(ax, rows, BLUE, 0.19, 0.38, "total")
            ax.legend(loc="lower right")
            ax.set_title("Sobol indices")
        else:
            _bars(ax, rows, [RED if value > 0 else BLUE for value in rows.value], 0.0, 0.7)
            ax.set_title(TITLES[method])
        if method == "prcc":
            ax.set_xlim(-1.02, 1.02)
        ax.axvline(0, color=GREY, linewidth=0.8)
        ax.set_yticks(range(len(order)), order if ax is axes[0] else [])
        ax.set_ylim(len(order) - 0.4, -0.6)
    return figure


def _bars(
    ax: Axes,
    rows: pd.DataFrame,
    colour: str | list[str],
    shift: float,
    height: float,
    label: str = "",
) -> None:
    places = np.arange(len(rows)) + shift
    ax.barh(places, rows.value, height, color=colour, label=label)
    ax.hlines(places, rows.lower, rows.upper, color=INK, linewidth=1)


@styled()
def time_figure(result: Sensitivity) -> Figure:
    figure, (ax,) = panels(1, height=3.8)
    peaks = result.prcc.value.abs().groupby(result.prcc.parameter).max()
    for name in peaks.nlargest(MOST_DRAWN).index:
        rows = result.prcc[result.prcc.parameter == name]
        (line,) = ax.plot(rows.time, rows.value, label=name)
        ax.fill_between(rows.time, rows.lower, rows.upper, color=line.get_color(), alpha=0.15, lw=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel="year", ylabel=f"PRCC with {model_output(result.output)}", ylim=(-1.02, 1.02))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper")
    return figure


@styled()
def scatter_figure(result: Sensitivity) -> Figure:
    names = ranked(result)[:MOST_DRAWN]
    members = result.members.dropna()
    output = members.iloc[:, -1]
    wide = output.min() > 0 and output.max() > 300 * output.min()
    figure, axes = panels(len(names), columns=4, height=2.2 if len(names) > 2 else 3.2)
    for n, (ax, name) in enumerate(zip(axes, names, strict=True)):
        values = members.iloc[:, list(result.ranges).index(name)]
        ax.scatter(
            values[:MOST_POINTS], output[:MOST_POINTS], 4, SKY, alpha=0.6, lw=0, rasterized=True
        )
        tenths = pd.qcut(values, 10, labels=False, duplicates="drop")
        ax.plot(values.groupby(tenths).median(), output.groupby(tenths).median(), color=INK)
        ax.set(xlabel=name, ylabel="" if n % 4 else model_output(result.output))
        ax.locator_params(axis="x", nbins=3)
        if wide:
            ax.set_yscale("log")
        else:
            short_ticks(ax)
    return figure
