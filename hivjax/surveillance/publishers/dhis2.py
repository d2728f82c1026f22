"""DHIS2's pivot tables, which give each dimension an id, a name, a code and a description."""

import re
from dataclasses import replace

from hivjax.surveillance.context import Cell, Source
from hivjax.surveillance.layout.headings import code_of, key_of
from hivjax.surveillance.layout.tables import Table

_DIMENSION = re.compile(r"(period|organisationunit|data)(id|name|code|description)|orgunitlevel\d")
_MONTH = re.compile(r"(\d{4})(0[1-9]|1[0-2])")


def adapt(table: Table, source: Source) -> Table | None:
    if not table.has("organisationunitname") or table.column("periodid", "periodname") is None:
        return None
    periods = table.texts("periodid", "periodname")
    months = [_MONTH.fullmatch(str(code_of(period))) for period in periods]
    columns: dict[str, list[Cell]] = {
        "Region": table.cells("organisationunitname"),
        "Year": [month[1] if month else text for month, text in zip(months, periods, strict=True)],
    }
    if any(months):
        columns["Month"] = [month[2] if month else "" for month in months]
    if table.has("dataname"):
        columns["Indicator"] = table.cells("dataname")
    # The other columns have installation-specific names, so they are read as in a user's table.
    for index, heading in enumerate(table.headings):
        if heading and not _DIMENSION.fullmatch(key_of(heading)):
            columns[heading] = [row[index] for row in table.rows]
    return replace(table.rewritten(columns), credit=f"DHIS2 ({source.file_name})")
