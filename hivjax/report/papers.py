"""The files that `hivjax reproduce` writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hivjax.analysis.wiring import wiring
from hivjax.files import write_csv
from hivjax.papers import claims as published
from hivjax.papers import reproduce
from hivjax.papers.claims import VERDICTS, Reproduction, Table
from hivjax.report.axis import YEARS, Axis
from hivjax.report.chart import Chart, Look, Panel, line_looks, swatch, wide
from hivjax.report.diagram import flow_diagram
from hivjax.report.page import Page

FILES = ("claims.csv", "figures.csv")
_FIRST_DATE = 1900  # smaller years count from a run's start


@dataclass(frozen=True)
class Chapter:
    """One paper's results and figures, as plain data that a worker process can return."""

    name: str
    claims: pd.DataFrame
    points: pd.DataFrame
    tables: Sequence[Table]
    page: Page


def chapter(name: str) -> Chapter:
    paper = reproduce(name)
    return Chapter(name, paper.claims, _plotted_points(paper), paper.tables, _build_page(paper))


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


def _build_page(paper: Reproduction) -> Page:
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
        page.figure(_draw_chart(chart), f"{chart.name}. {chart.caption}")
    return page


def _plotted_points(paper: Reproduction) -> pd.DataFrame:
    """Return a table of every plotted point, with one row each."""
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


def _draw_chart(chart: published.Chart) -> Chart:
    """Convert a paper's chart specification into a report chart."""
    looks = line_looks(dict.fromkeys(str(name) for panel in chart.panels for name in panel.data))
    panels = [(_bar_panel if panel.bars else _line_panel)(panel, looks) for panel in chart.panels]
    keys = list(looks.values())
    if any(panel.bars for panel in chart.panels):
        keys = [swatch(look.colour, look.name) for look in keys]
    in_pairs = chart.columns < 3 or chart.columns % 2 == len(panels) % 2 == 0
    return Chart(wide(*panels) if in_pairs else panels, keys if len(keys) > 1 else [])


def _line_panel(spec: published.Panel, looks: dict[str, Look]) -> Panel:
    places = spec.data.index
    x_axis = (
        YEARS if places.name == "year" and places.min() > _FIRST_DATE else Axis(str(places.name))
    )
    panel = Panel(spec.title, x_axis)
    for name, values in spec.data.items():
        if name in spec.dotted:
            panel.points(places, values, looks[str(name)].colour, 2.4)
        else:
            panel.line(places, values, looks[str(name)])
    if spec.level is not None:
        panel.rule(y=spec.level)
    return panel


def _bar_panel(spec: published.Panel, looks: dict[str, Look]) -> Panel:
    panel = Panel(spec.title, rows=list(map(str, spec.data.index)))
    for part, (name, values) in enumerate(spec.data.items()):
        panel.bars(values, looks[str(name)].colour, part, spec.data.shape[1])
    panel.rule(x=0)
    return panel
