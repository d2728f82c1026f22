"""The files that `hivjax reproduce` writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.analysis.wiring import wiring
from hivjax.files import write_csv
from hivjax.papers import reproduce
from hivjax.papers.claims import VERDICTS, Chart, Panel, Reproduction, Table
from hivjax.report.diagram import flow_diagram
from hivjax.report.page import Page
from hivjax.report.style import COLOURS, GREY, panels, short_ticks, styled

FILES = ("claims.csv", "figures.csv")
_LOOKS = list(product(("-", "--", ":"), COLOURS))


@dataclass(frozen=True)
class Chapter:
    """One paper, computed and drawn. It is plain data, so another process can make it."""

    name: str
    claims: pd.DataFrame
    points: pd.DataFrame
    tables: Sequence[Table]
    page: Page


def chapter(name: str) -> Chapter:
    paper = reproduce(name)
    return Chapter(name, paper.claims, _points(paper), paper.tables, _page(paper))


def verdict_counts(papers: Sequence[Chapter]) -> pd.DataFrame:
    return pd.DataFrame(
        {"paper": paper.name} | {v: int((paper.claims.verdict == v).sum()) for v in VERDICTS}
        for paper in papers
    )


def write_papers(folder: Path, papers: Sequence[Chapter]) -> None:
    claims = pd.concat({paper.name: paper.claims for paper in papers}, names=["paper"])
    write_csv(claims.reset_index("paper"), folder / "claims.csv")
    write_csv(pd.concat(paper.points for paper in papers), folder / "figures.csv")
    page = Page("The papers, recomputed", "Each published claim beside the value computed now")
    page.table(verdict_counts(papers), "Claims by verdict. They are not equally important.")
    page.text(
        "Every run uses the paper's equations with evident misprints corrected. A verdict is the "
        "outcome of the rule beside it. A reading is something more that we had to assume or "
        "change; a claim that fails under one might hold under another. The figures are redrawn "
        "from the papers' captions and text, and were not compared with the printed images."
    )
    for paper in papers:
        page.section(paper.name)
        page.blocks += paper.page.blocks
        for table in paper.tables:
            write_csv(table.data, folder / f"{paper.name}_{table.name}.csv")
    page.write(folder)


def _page(paper: Reproduction) -> Page:
    page = Page(paper.name)
    page.text(f"{paper.authors}: {paper.title}.")
    for note in paper.notes:
        page.warning(note)
    page.heading("Claims")
    claims = paper.claims
    readings = list(dict.fromkeys(filter(None, claims.reading)))
    marks = [f" [{readings.index(text) + 1}]" if text else "" for text in claims.reading]
    shown = claims.assign(claim=claims.claim + marks).drop(columns="reading")
    page.table(shown.rename(columns=str.capitalize), "Readings:" if readings else "")
    page.bullets(f"[{number}] {text}." for number, text in enumerate(readings, start=1))
    for table in paper.tables:
        page.table(table.data, table.caption, folded=len(table.data) > 12)
    page.heading("Figures")
    page.figure(flow_diagram(paper.model, wiring(paper.model)), "The model.")
    for chart in paper.charts:
        page.figure(_drawn(chart), f"{chart.name}. {chart.caption}")
    return page


def _points(paper: Reproduction) -> pd.DataFrame:
    """Every plotted number, one a row."""
    parts = {
        (paper.name, chart.name, panel.title): panel.data.rename_axis(index="x")
        .melt(var_name="line", value_name="y", ignore_index=False)
        .dropna()
        .reset_index()[["line", "x", "y"]]
        for chart in paper.charts
        for panel in chart.panels
    }
    keys = ["paper", "figure", "panel"]
    return pd.concat(parts, names=keys).reset_index(keys)


@styled()
def _drawn(chart: Chart) -> Figure:
    figure, axes = panels(len(chart.panels), chart.columns, 2.5 if chart.columns > 2 else 2.9)
    names = dict.fromkeys(name for panel in chart.panels for name in panel.data)
    looks = dict(zip(names, _LOOKS, strict=False))
    keys: dict[str, Artist] = {}
    for ax, panel in zip(axes, chart.panels, strict=True):
        (_bars if panel.bars else _lines)(ax, panel, looks)
        ax.set_title(panel.title, fontsize=9 if chart.columns > 2 else None)
        handles, labels = ax.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    if len(keys) > 1:
        columns = len(keys) if len(keys) < 10 and sum(map(len, keys)) < 75 else 5
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=columns)
        figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(keys) // columns))
    return figure


def _lines(ax: Axes, panel: Panel, looks: dict[str, tuple[str, str]]) -> None:
    for name, values in panel.data.items():
        dashes, colour = looks[name]
        style = {"ls": "", "marker": "o", "ms": 3.5} if name in panel.dotted else {"ls": dashes}
        ax.plot(panel.data.index, values.to_numpy(), color=colour, lw=1.4, label=name, **style)
    if panel.level is not None:
        ax.axhline(panel.level, color=GREY, linewidth=0.8)
    ax.set_xlabel(str(panel.data.index.name))
    short_ticks(ax)


def _bars(ax: Axes, panel: Panel, looks: dict[str, tuple[str, str]]) -> None:
    places, width = np.arange(len(panel.data)), 0.8 / panel.data.shape[1]
    for number, (name, values) in enumerate(panel.data.items()):
        offset = (number + 0.5) * width - 0.4
        ax.bar(places + offset, values, width, color=looks[name][1], label=name)
    ax.set_xticks(places, panel.data.index)
    ax.axhline(0, color=GREY, linewidth=0.8)
