"""Our World in Data: a chart's CSV, whose units are in the metadata file that comes with it."""

from dataclasses import replace
from typing import Any

from hivjax.errors import InputError
from hivjax.surveillance.context import Source
from hivjax.surveillance.formats.replies import load
from hivjax.surveillance.layout.headings import key_of
from hivjax.surveillance.layout.tables import Table
from hivjax.text import decode, tidy


def adapt(table: Table, source: Source) -> Table | None:
    if not table.has("Entity", "Year"):
        return None
    described = _columns(source)
    headings, credits = [], []
    for heading in table.headings:
        metadata = described.get(key_of(heading), {})
        unit = tidy(str(metadata.get("unit") or metadata.get("shortunit") or ""))
        headings.append(f"{heading} ({unit})" if unit else heading)
        credits.append(tidy(str(metadata.get("citationshort") or "")))
    credit = next(filter(None, credits), "Our World in Data")
    return replace(table, headings=headings, publisher="Our World in Data", credit=credit)


def _columns(source: Source) -> dict[str, dict[str, Any]]:
    """The metadata of each column, by its long name and by its short one."""
    name = f"{source.stem}.metadata.json"
    raw = source.beside(name)
    if raw is None:
        source.note(f"{name}, which gives the units and the credit, is not beside it.")
        return {}
    try:
        columns = load(decode(raw))["columns"].items()
        return {
            key_of(key): metadata
            for long, metadata in columns
            for key in (long, metadata.get("shortname", long))
        }
    except (InputError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{name}, which gives its units, is damaged. Download both again."
        ) from None
