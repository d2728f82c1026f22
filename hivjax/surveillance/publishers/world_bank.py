"""The World Bank: wide CSV and Excel downloads, DataBank extracts, API replies and long mirrors."""

import re
from dataclasses import replace

from hivjax.surveillance import embedded
from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse import codes
from hivjax.surveillance.places.names import WORLD_BANK_GROUPS

_UPDATED = re.compile(r"last updated(?: date)?:? *(\d[\d/.-]{7,9})", re.IGNORECASE)
_DATABASE = re.compile(r"(?:data source|data from database):? +(.+)", re.IGNORECASE)


def adapt(table: Table, source: Source) -> Table | None:
    if table.has("iso3", "prevalence_15_49_pct", "plhiv_15_plus", "births_per_1000"):
        return replace(table, publisher="World Bank", credit=embedded.SOURCE)
    texts = {
        *table.texts("Indicator Code", "Series Code"),
        *table.headings,
        source.stem,
        source.folder,
    }
    groups = WORLD_BANK_GROUPS.keys() & map(str.upper, table.texts("Country Code", "Code"))
    is_coded = any(map(codes.world_bank_code, texts)) and table.has("Country Code")
    if not is_coded and len(groups) < 3:
        return None
    lines = table.titles + table.footnotes
    database = next((found[1] for line in lines if (found := _DATABASE.match(line))), None)
    updated = next((found[1] for line in lines if (found := _UPDATED.search(line))), None)
    parts = ["World Bank", database, f"updated {updated}" if updated else "undated"]
    return replace(table, publisher="World Bank", credit=", ".join(filter(None, parts)))
