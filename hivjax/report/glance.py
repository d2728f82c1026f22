"""Many regions at a glance: a fit's sortable table, and its maps of R0 and Reff."""

from bisect import bisect
from typing import Any

import numpy as np
import pandas as pd

from hivjax.calibration.checks.cautions import NOT_CONVERGED, UNINFORMATIVE
from hivjax.calibration.results.fit import Fit
from hivjax.report import uneven_risk
from hivjax.report.cells import interval_text, listed
from hivjax.report.page import Page, anchor
from hivjax.report.world_map import Layer, Place, Shade, WorldMap, outlines
from hivjax.rows import Rows
from hivjax.surveillance.regions import display_name
from hivjax.text import fold

MIN_MAPPED = 3  # countries
MOSTLY_PRIOR = "R0 mostly prior"
_MAX_NAMED_REGIONS = 12
_VISIBLE_ROWS = 18

_R0_EDGES = (2, 3, 4, 6, 8)
_R0_SHADES = (
    Shade("under 2", "#fff3c4"), Shade("2 to 3", "#fdd982"), Shade("3 to 4", "#fbae4b"),
    Shade("4 to 6", "#ec7c22"), Shade("6 to 8", "#bf4a0a"), Shade("8 or more", "#752a06"),
)  # fmt: skip
BELOW, LIKELY_BELOW = Shade("below 1", "#2479b5"), Shade("below 1, but unsure", "#b5d8ee")
LIKELY_ABOVE, ABOVE = Shade("above 1, but unsure", "#fbcfa4"), Shade("above 1", "#cf5200")
WITHHELD = Shade("no estimate to rely on", "#ffffff", striped=True)
WARNED = Shade("has a warning", "#fbcfa4", striped=True)


def add_table(page: Page, fit: Fit, table: pd.DataFrame) -> None:
    """Add the table of regions to the page. It is sortable, and intervals sort by median."""
    caption = "Rc and Reff are those of the last year with data."
    if not any(table.Warnings):
        table = table.drop(columns="Warnings")
    if len(table) < 2:
        page.table(table, caption)
        return
    medians = fit.summary.pivot(index="region", columns="quantity", values="median")
    if uneven_risk.HEADING in table:
        medians[uneven_risk.HEADING] = uneven_risk.intervals(fit).set_index("region")["median"]
    keys = {
        name: np.where(table[name] == "–", np.nan, medians[name].loc[fit.regions])
        for name in table.columns.intersection(medians.columns)
    }
    order = [fit.regions.index(region) for region in in_order(fit)]
    caption += " Click a heading to sort by it."
    if len(table) > _VISIBLE_ROWS:
        caption += f" Scroll for all {len(table)} rows."
    page.table(table.iloc[order], caption, sort_by=table.assign(**keys).iloc[order])


def in_order(fit: Fit) -> list[str]:
    """Return the regions in display order: as requested if few, and otherwise by name.

    Names are used because the report does not show the regions' codes.
    """
    if len(fit.regions) <= _VISIBLE_ROWS:
        return fit.regions
    return sorted(fit.regions, key=lambda region: fold(display_name(region)))


def add_maps(page: Page, fit: Fit) -> None:
    everywhere = [*fit.regions, *fit.failures]
    countries = [region for region in everywhere if region in outlines()]
    fitted = [region for region in countries if region in fit.regions]
    if len(fitted) < MIN_MAPPED:
        return
    years = sorted({fit._notes[region].last_year for region in fitted})
    when = f"in {years[0]}"
    if len(years) > 1:
        when = f"in each country's last year of data, {years[0]} to {years[-1]}"
    layers = [
        _layer(fit, countries, "R0", "at the epidemic's start", _R0_SHADES),
        _layer(fit, countries, "Reff", when, (BELOW, LIKELY_BELOW, LIKELY_ABOVE, ABOVE)),
    ]
    caption = (
        "Colours follow the medians; “unsure” means that the 95% interval includes 1. A country "
        "has no colour where its fit failed, did not converge or had only ceilings, nor for an R0 "
        "that is mostly prior. Small countries are dots. "
    )
    if others := [display_name(region) for region in everywhere if region not in countries]:
        caption += (
            f"Only countries are mapped, so not: {listed(others, _MAX_NAMED_REGIONS, '; ')}. "
        )
    credit = "The outlines are from Natural Earth, and imply no view on any border."
    page.figure(WorldMap(layers), caption + credit)


def _layer(
    fit: Fit, countries: list[str], quantity: str, when: str, scale: tuple[Shade, ...]
) -> Layer:
    painted = places(fit, countries, quantity)
    used = {shade for place in painted.values() for shade in place.shades}
    doubts = [shade for shade in (WITHHELD, WARNED) if shade in used]
    return Layer(f"{quantity} {when}", painted, [*scale, *doubts])


def places(fit: Fit, regions: list[str], quantity: str) -> dict[str, Place]:
    """Return each region's shading, tooltip and link on the map of `quantity`."""
    estimates = {row.region: row for row in Rows.of(fit.summary).where(quantity=quantity)}
    return {region: _place(fit, region, quantity, estimates.get(region)) for region in regions}


def _place(fit: Fit, region: str, quantity: str, row: Any) -> Place:
    name = display_name(region)
    if region in fit.failures:
        return Place([WITHHELD], f"{name}: could not be fitted", anchor("Summary"))
    ends = row.median, row.lower, row.upper
    warnings = [caution.label for caution in fit._notes[region].cautions]
    if quantity != "R0":  # recent data determine Reff, even if R0 is mostly prior
        warnings = [label for label in warnings if label != MOSTLY_PRIOR]
    if {NOT_CONVERGED, UNINFORMATIVE, MOSTLY_PRIOR} & set(warnings) or not np.isfinite(ends).all():
        return Place([WITHHELD], f"{name}: {', '.join(warnings) or 'no estimate'}", anchor(name))
    shade = (
        _R0_SHADES[bisect(_R0_EDGES, ends[0])]
        if quantity == "R0"
        else _shade_relative_to_one(*ends)
    )
    year = f" in {fit._notes[region].last_year}" if quantity != "R0" else ""
    text = "; ".join([f"{name}: {quantity} {interval_text(*ends)}{year}", *warnings])
    return Place([shade, WARNED] if warnings else [shade], text, anchor(name))


def _shade_relative_to_one(middle: float, lower: float, upper: float) -> Shade:
    """Return the shade for an estimate below or above 1, paler if its interval includes 1."""
    if middle < 1:
        return BELOW if upper < 1 else LIKELY_BELOW
    return ABOVE if lower > 1 else LIKELY_ABOVE
