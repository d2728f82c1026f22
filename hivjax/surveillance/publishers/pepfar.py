"""PEPFAR's results. TX_CURR is the number on ART at the sites that it supports."""

from dataclasses import replace

from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.tables import Table


def adapt(table: Table, source: Source) -> Table | None:
    codes = map(str.upper, set(table.texts("Indicator")))
    if not table.has("Operating Unit") or "TX_CURR" not in codes:
        return None
    source.note("TX_CURR counts only the sites that PEPFAR supports, at the end of September.")
    # An operating unit may be a region of several countries.
    unit = "Index" if table.has("Country") else "Country"
    return replace(table.renamed({"Operating Unit": unit}), credit="PEPFAR")
