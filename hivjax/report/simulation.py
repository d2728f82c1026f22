"""The files that `hivjax simulate` writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hivjax.core.curves import Curve
from hivjax.core.model import BY_STRATUM, COMMON_OUTPUTS
from hivjax.core.setting import Setting
from hivjax.files import write_csv
from hivjax.netcdf import write_netcdf
from hivjax.report.axis import Axis
from hivjax.report.cells import sentence
from hivjax.report.chart import Chart, Look, Panel, line_looks
from hivjax.report.colours import BLUE
from hivjax.report.page import Page

FILES = ("trajectory.csv", "trajectory.nc")


def write_simulation(
    folder: Path, setting: Setting, run: xr.Dataset, reproduction: float | None
) -> None:
    model = setting.model
    totals = run.sum([dim for dim in run.dims if dim != "time"])
    if model.strata:
        totals = totals.drop_vars([name for name in totals if str(name).endswith(BY_STRATUM)])
    write_csv(totals.to_dataframe().reset_index(), folder / "trajectory.csv")
    write_netcdf(folder / "trajectory.nc", {"/": run})

    page = Page(f"Simulation of {model.name}", model.description)
    page.text(f"This is a run of a model, not a fit to data. Counts are in {model.unit}.")
    if reproduction is not None:
        page.text(f"The reproduction number at the infection-free state is {reproduction:.4g}.")
    page.section("The epidemic")
    titles = {name: sentence(meaning) for name, meaning in COMMON_OUTPUTS.items()}
    page.figure(_curve_chart(totals, titles), "Totals over all compartments.")
    if model.strata:
        page.section("Strata")
        caption = "People with HIV, as a share of each stratum. trajectory.nc has every cell."
        page.figure(_prevalence_chart(run, model.strata), caption)
    page.section("Compartments")
    empty = [c.name for c in model.compartments if not totals[c.name].any()]
    titles = {c.name: f"{c.name}: {c.meaning}" for c in model.compartments if c.name not in empty}
    if titles:
        page.figure(
            _curve_chart(totals, titles), "Each compartment, summed over any stages and strata."
        )
    if empty:
        page.text(f"These stay empty: {', '.join(empty)}.")
    page.section("Parameters")
    rows = [
        (p.name, _format_value(setting.params[p.name]), p.unit, p.meaning) for p in model.parameters
    ]
    page.table(pd.DataFrame(rows, columns=["Name", "Value", "Unit", "Meaning"]))
    page.write(folder)


def _curve_chart(totals: xr.Dataset, titles: dict[str, str]) -> Chart:
    panels = [Panel(title, Axis("year"), Axis(low=0)) for title in titles.values()]
    for panel, name in zip(panels, titles, strict=True):
        panel.line(totals.time, totals[name], Look(BLUE))
    return Chart(panels)


def _prevalence_chart(run: xr.Dataset, strata: Mapping[str, tuple[str, ...]]) -> Chart:
    panels = []
    for dim, labels in strata.items():
        sums = run[[f"plhiv{BY_STRATUM}", f"population{BY_STRATUM}"]].sum(strata.keys() - {dim})
        infected, people = sums.data_vars.values()
        looks = list(line_looks(labels).values())
        panel = Panel(f"Prevalence by {dim}, %", Axis("year"), Axis(low=0), looks)
        for look, shares in zip(looks, (infected / people).T, strict=True):
            panel.line(run.time, 100 * shares, look)
        panels.append(panel)
    return Chart(panels)


def _format_value(value: Any) -> str:
    return "changes with time" if isinstance(value, Curve) else f"{value:.6g}"
