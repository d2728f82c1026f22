"""The folder and report of `hivjax identify`."""

from pathlib import Path

import numpy as np
import pandas as pd

from hivjax.calibration.checks.cautions import MOSTLY_PRIOR
from hivjax.calibration.checks.identify import Identifiability
from hivjax.calibration.checks.profile import THRESHOLD
from hivjax.files import write_csv
from hivjax.report.axis import Axis, percentage
from hivjax.report.cells import interval_text, short_number
from hivjax.report.chart import DASHED, Chart, Look, Panel, wide
from hivjax.report.colours import BLUE, GREY
from hivjax.report.page import Page
from hivjax.surveillance.regions import display_name

_TABLES = ("intervals", "profiles", "movement", "other_priors")
FILES = tuple(f"{name}.csv" for name in _TABLES)


def interval_table(result: Identifiability, quantities: list[str]) -> pd.DataFrame:
    def text(middle: float, lower: float, upper: float) -> str:
        if np.isfinite([lower, upper]).all():
            return interval_text(middle, lower, upper)
        ends = (short_number(end) if np.isfinite(end) else "no limit" for end in (lower, upper))
        return "{} ({} to {})".format(short_number(middle), *ends)

    rows = result.intervals[result.intervals.quantity.isin(quantities)]
    rows = rows.assign(text=list(map(text, rows.estimate, rows.lower, rows.upper)))
    table = rows.set_index(["quantity", "method"]).text.unstack(sort=False).fillna("")
    return table.reset_index().rename(columns=str.capitalize).rename(columns={"Nuts": "Posterior"})


def prior_table(result: Identifiability) -> pd.DataFrame:
    rows = result.other_priors
    change = rows["median"] / rows["median"].iloc[0] - 1
    return pd.DataFrame(
        {
            "Prior (95% range)": rows.prior,
            "R0": list(map(interval_text, rows["median"], rows.lower, rows.upper)),
            "Change": change.map("{:+.0%}".format),
            "Converged": rows.converged,
        }
    )


def write_identifiability(folder: Path, result: Identifiability) -> None:
    for name in _TABLES:
        write_csv(getattr(result, name), folder / f"{name}.csv")
    page = Page(
        f"What the data can tell: {display_name(result.region)}",
        "Profile likelihood, bootstrap, and the weight of the priors",
    )
    for text in result.warnings:
        page.warning(text)
    page.section("Profile likelihood")
    page.figure(
        _profile_chart(result.profiles),
        "The best fit at each value, without that quantity's own prior. The 95% interval is where "
        "the curve lies under the dashed line. A side that stays flat is not limited by the data.",
    )
    page.table(
        interval_table(result, list(result.profiles.quantity)), "Estimates and 95% intervals."
    )
    everything = interval_table(result, list(result.intervals.quantity))
    page.table(everything, "Bootstrap intervals of every parameter", folded=True)
    page.section("R0 under other priors")
    page.table(
        prior_table(result),
        "The priors most tied to R0 are each moved by one standard deviation, and refitted.",
    )
    page.section("How far the data moved each prior")
    page.figure(
        _movement_chart(result.movement),
        "Grey bars are mostly prior. The shift is in standard deviations of the prior.",
    )
    page.write(folder)


def _profile_chart(profiles: pd.DataFrame) -> Chart:
    panels = []
    for name, profile in profiles.groupby("quantity", sort=False):
        x_axis = Axis(log=0 < 30 * profile.value.min() < profile.value.max())
        panel = Panel(str(name), x_axis, Axis("fall in log likelihood", 0, 5), clipped=True)
        panel.rule(y=THRESHOLD, dash=DASHED)
        panel.line(profile.value, profile.fall, Look(BLUE))
        panel.points(profile.value, profile.fall, BLUE, 2.4)
        panels.append(panel)
    return Chart(wide(*panels))


def _movement_chart(movement: pd.DataFrame) -> Chart:
    names, unmoved = list(movement.quantity), movement.width_ratio > MOSTLY_PRIOR
    widths = Panel("Interval's width against the prior's", Axis(low=0, text=percentage), rows=names)
    shifts = Panel("Shift of the median", rows=names)
    for panel, values in ((widths, movement.width_ratio), (shifts, movement["shift"])):
        panel.bars(values.where(unmoved), GREY)
        panel.bars(values.mask(unmoved), BLUE)
        panel.rule(x=0)
    return Chart(wide(widths, shifts))
