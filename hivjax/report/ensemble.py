"""The files that `hivjax ensemble` writes."""

import math
import os
import shutil
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.model import Model
from hivjax.ensembles.precision import FLOAT32_AGREEMENT, precision_complaint, unit_complaint
from hivjax.files import write_csv
from hivjax.netcdf import write_netcdf
from hivjax.report.axis import Axis, percentage
from hivjax.report.chart import DASHED, Chart, Look, Panel, swatch
from hivjax.report.colours import BLUE, GREY, INK
from hivjax.report.page import Page

FILES = ("quantiles.csv", "summary.nc")
STORE = "trajectories.zarr"
_BANDS = {"95%": (0.025, 0.975), "80%": (0.1, 0.9), "50%": (0.25, 0.75)}
_OPACITY = 0.18  # of each band, over the wider ones
_MAX_STAGES_DRAWN, _MAX_STRATA_DRAWN = 3, 12
_MEDIAN, _MEAN = Look(INK, "median"), Look(GREY, "mean", DASHED, 1.4)
_Z = 1.96

Labels = dict[Hashable, str]


def cautions(model: Model, summary: xr.Dataset) -> list[str]:
    messages = []
    if summary.left_out:
        messages.append(
            f"{summary.left_out:,} of {summary.members:,} members failed and are left out of every "
            f"summary, which may bias it. {'; '.join(summary.reasons.splitlines())}."
        )
    if (difference := summary.attrs.get("float32_difference", 0)) > FLOAT32_AGREEMENT:
        messages.append(precision_complaint(difference))
    if "extinction" in summary and (complaint := unit_complaint(model)):
        messages.append(complaint)
    return messages


def extinction(summary: xr.Dataset) -> str:
    """Return a sentence giving the final probability of extinction, with its 95% interval."""
    chance, solved = float(summary.extinction[-1]), summary.members - summary.left_out
    # Wilson's interval, which holds at 0 and 1 too.
    middle = (chance * solved + _Z**2 / 2) / (solved + _Z**2)
    half = _Z * math.sqrt(chance * (1 - chance) * solved + _Z**2 / 4) / (solved + _Z**2)
    return (
        f"The chance that nobody is infected at year {summary.time.values[-1]:g} is {chance:.1%} "
        f"(95% interval {max(middle - half, 0):.1%} to {middle + half:.1%}, from {solved:,} runs)."
    )


def write_ensemble(
    folder: Path,
    model: Model,
    summary: xr.Dataset,
    outputs: Sequence[str],
    description: str,
    ranges: Mapping[str, tuple[float, float]],
    fixed: Mapping[str, float],
    preset: str | None,
    warnings: Sequence[str],
    store: Path | None,
) -> None:
    write_csv(quantile_table(summary, outputs), folder / "quantiles.csv")
    write_netcdf(folder / "summary.nc", {"/": summary})
    if store is not None:
        # Links, not a move: a run killed now can still be resumed.
        shutil.copytree(store, folder / STORE, copy_function=_link_or_copy)

    page = Page(f"Ensemble of {summary.members:,} runs of {model.name}", model.description)
    for warning in warnings:
        page.warning(warning)
    page.text(f"{description} Counts are in {model.unit}.")
    page.section("Outputs")
    page.figure(
        _fan_chart(summary, outputs),
        "The median and central bands of the members at each time, each within 0.1% of its exact "
        "value. No one member need follow these lines.",
    )
    final = final_table(summary, outputs)
    page.table(final, f"At year {summary.time.values[-1]:g}.")
    if len(final) < sum(summary[f"{name}_mean"][0].size for name in outputs):
        page.text("Only some stages or strata are shown. quantiles.csv has them all.")
    if "extinction" in summary:
        page.section("Extinction")
        page.text(extinction(summary))
        panel = Panel(
            "Share of members with nobody infected", Axis("year"), Axis("", 0, 1, text=percentage)
        )
        panel.line(summary.time, summary.extinction, Look(BLUE))
        page.figure(Chart([panel]), "Infection that arrives from outside can lower it again.")
    limits = {**{name: (value, value) for name, value in fixed.items()}, **ranges}
    if limits:
        page.section("Parameters")
        rows = [
            (p.name, *limits[p.name], p.unit, p.meaning)
            for p in model.parameters
            if p.name in limits
        ]
        others = (
            f"the values of the preset {preset}" if preset else "their default or fitted values"
        )
        page.table(
            pd.DataFrame(rows, columns=["Name", "Low", "High", "Unit", "Meaning"]),
            f"Any others keep {others}.",
        )
    page.write(folder)


def quantile_table(summary: xr.Dataset, outputs: Sequence[str]) -> pd.DataFrame:
    """Return a row for each output, stage, stratum and time. Stages are numbered from 0."""
    strata, tables = [dim for dim in summary.coords if dim not in ("quantile", "time")], []
    for name in outputs:
        for stage, labels, cell in _iter_cells(summary, name):
            values = {key: variable.values for key, variable in cell.variables.items()}
            table = {"time": values["time"], "mean": values[f"{name}_mean"]}
            table |= {"sd": np.sqrt(values[f"{name}_variance"]), "min": values[f"{name}_min"]}
            levels = (f"q{100 * q:g}" for q in values["quantile"])
            table |= dict(zip(levels, values[name], strict=True)) | {"max": values[f"{name}_max"]}
            keys = {"output": name, "stage": stage}
            keys |= {f"{s}_stratum" if s in keys | table else str(s): labels.get(s) for s in strata}
            tables.append(pd.DataFrame(keys | table))
    return pd.concat(tables).astype({"stage": "Int64"})


def final_table(summary: xr.Dataset, outputs: Sequence[str]) -> pd.DataFrame:
    last = summary.isel(time=-1)
    rows = [
        (label, *cell[name].sel(quantile=[0.5, 0.025, 0.975]).values, cell[f"{name}_mean"].item())
        for name, label, cell in _cells_to_show(last, outputs)
    ]
    return pd.DataFrame(rows, columns=["Output", "Median", "2.5%", "97.5%", "Mean"])


def _iter_cells(summary: xr.Dataset, name: str) -> Iterator[tuple[int | None, Labels, xr.Dataset]]:
    """Yield `(stage, stratum labels, summary)` for each stage and stratum of an output."""
    statistics = summary[[name, *(f"{name}_{what}" for what in ("mean", "variance", "min", "max"))]]
    dims = [dim for dim in statistics[name].dims if dim not in ("quantile", "time")]
    strata = [dim for dim in dims if dim in statistics.coords]
    cells = math.prod(statistics.sizes[dim] for dim in strata)
    for n, place in enumerate(np.ndindex(*(statistics.sizes[dim] for dim in dims))):
        cell = statistics.isel(dict(zip(dims, place, strict=True)))
        yield None if dims == strata else n // cells, {s: cell[s].item() for s in strata}, cell


def _cells_to_show(
    summary: xr.Dataset, outputs: Sequence[str]
) -> list[tuple[str, str, xr.Dataset]]:
    """Return `(output, label, summary)` for an evenly spaced selection of stages and strata."""
    shown = []
    for name in outputs:
        cells = list(_iter_cells(summary, name))
        limit = _MAX_STRATA_DRAWN if cells[0][1] else _MAX_STAGES_DRAWN
        for at in np.unique(np.linspace(0, len(cells) - 1, limit).astype(int)):
            stage, labels, cell = cells[at]
            where = ", ".join([*([str(stage)] if stage is not None else []), *labels.values()])
            shown.append((name, f"{name}[{where}]" if where else name, cell))
    return shown


def _fan_chart(summary: xr.Dataset, outputs: Sequence[str]) -> Chart:
    panels = []
    for name, label, cell in _cells_to_show(summary, outputs):
        values, times = cell[name], cell.time.values
        meaning = values.attrs.get("long_name", name)
        counts = Axis(low=0) if values.values.min() >= 0 else Axis()
        panel = Panel(label if meaning == name else f"{label}: {meaning}", Axis("year"), counts)
        for levels in _BANDS.values():
            low, high = values.sel(quantile=list(levels)).values
            panel.band(times, low, high, BLUE, _OPACITY)
        panel.line(times, values.sel(quantile=0.5), _MEDIAN)
        panel.line(times, cell[f"{name}_mean"], _MEAN)
        panels.append(panel)
    bands = [
        swatch(BLUE, label, round(1 - (1 - _OPACITY) ** layers, 2))
        for layers, label in enumerate(_BANDS, 1)
    ]
    return Chart(panels, [*bands, _MEDIAN, _MEAN])


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
