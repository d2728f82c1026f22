"""UNAIDS: the yearly workbook of estimates, and exports from the AIDSinfo site."""

import re
from dataclasses import replace

from hivjax.surveillance import regions
from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.headings import split_year
from hivjax.surveillance.layout.tables import Table
from hivjax.text import fold

_ROUND = re.compile(
    r"unaids\D{0,30}(20\d\d)\D{0,20}estimates|unaids\D{0,20}estimates\D{0,3}(20\d\d)"
)
EXPORT_NAME = re.compile(r"_(?:Number|Percentage|Rate|Population)_")
_SHEET_ROUND = re.compile(r"hiv ?(20\d\d) ?estimates")


def adapt(table: Table, source: Source) -> Table | None:
    has_own_keys = table.year_column is not None and not table.headings[table.year_column]
    cited = _ROUND.search(fold(" ".join(table.titles + table.footnotes)))
    named = _SHEET_ROUND.search(fold(table.sheet.name))
    if named or (cited and (has_own_keys or _has_groups(table))):
        year = (cited[1] or cited[2]) if cited else named[1] if named else ""
        return replace(table, publisher="UNAIDS", credit=f"UNAIDS {year} estimates")
    if table.has("Indicator", "Subgroup", "Area ID", "Time Period"):
        cited = _ROUND.search(fold(" ".join(set(table.texts("Source")))).replace("_", " "))
        year = f" {cited[1] or cited[2]}" if cited else ""
        return replace(table, publisher="UNAIDS", credit=f"UNAIDS{year} estimates (AIDSinfo)")
    bounded = [year for year, rest in map(split_year, table.headings) if year and "lower" in rest]
    is_export = EXPORT_NAME.search(source.stem) or "global" in map(fold, table.texts("Country"))
    if bounded and is_export and table.has("Country"):
        credit = f"UNAIDS estimates to {max(bounded)} (AIDSinfo)"
        return replace(table, publisher="UNAIDS", credit=credit)
    if _has_groups(table):
        return replace(table, publisher="UNAIDS", credit=f"UNAIDS estimates ({source.file_name})")
    if bounded and EXPORT_NAME.search(source.stem) and without_area(source.stem) != source.stem:
        return replace(table, publisher="UNAIDS")  # the provinces of one country
    return None


def without_area(stem: str) -> str:
    """An export's name, without a country and a level before it such as "Zambia-1st_"."""
    area, _, rest = stem.partition("_")
    if EXPORT_NAME.search(rest) and regions.identify(re.sub(r"-\d\w*$", "", area)):
        return rest
    return stem


def _has_groups(table: Table) -> bool:
    return any("03M49WLD" in row[:4] for row in table.rows[:500])
