"""JSON from the services of the World Bank, WHO and DHS, or any list of records, as a sheet."""

import json
from typing import Any

from hivjax.errors import InputError
from hivjax.surveillance import limits
from hivjax.surveillance.context import Job, NoTable, Sheet, Source, quoted
from hivjax.text import fold


def load(text: str) -> Any:
    """Parse JSON, normalising every key with `fold`."""
    limits.check(text.count("{") // 3, limits.ROWS, "rows")
    try:
        return json.loads(text, object_pairs_hook=lambda pairs: {fold(k): v for k, v in pairs})
    except RecursionError:
        raise InputError("It is nested too deeply to be a table.") from None
    except ValueError as error:
        raise InputError(f"It is not valid JSON ({error}). It may have been cut short.") from None


def read_reply(text: str, source: Source) -> Sheet:
    """Convert a saved JSON response to a sheet, and record which page of it this is."""
    reply = load(text)
    if message := service_error(reply):
        raise InputError(f"It holds an error from the World Bank's service, not data: {message}.")
    if page := world_bank_page(reply):
        metadata, records = page
        identity = (
            *map(str, map(metadata.get, ("total", "per_page", "lastupdated"))),
            _code(records),
        )
        _count_page(source, identity, metadata["page"], metadata["pages"])
        return world_bank_sheet(metadata, records)
    if isinstance(reply, dict):
        if "@odata.nextlink" in reply:
            raise InputError(
                "It is only the start of a reply: it links to a next page. Ask for the whole "
                "series, or download the CSV from the publisher's site."
            )
        if "totalpages" in reply:
            identity = (str(reply.get("recordcount")), str(reply["totalpages"]))
            _count_page(source, identity, reply.get("page", 1), reply["totalpages"])
        reply = next((reply[key] for key in ("value", "data", "records") if key in reply), None)
    if not isinstance(reply, list) or not all(isinstance(record, dict) for record in reply):
        raise NoTable("It is JSON, but not a list of records.")
    limits.check(len(reply), limits.ROWS, "rows")
    keys = list(dict.fromkeys(key for record in reply for key in record))
    limits.check(len(reply) * len(keys), limits.CELLS, "cells")
    return Sheet("", [keys, *([_cell(record.get(key)) for key in keys] for record in reply)])


def service_error(reply: Any) -> str | None:
    """Return the error in a World Bank response, if any. Such errors come with status 200."""
    first = reply[0] if isinstance(reply, list) and reply else reply
    if not isinstance(first, dict) or "message" not in first:
        return None
    messages = first["message"] if isinstance(first["message"], list) else [first["message"]]
    texts = (m.get("value") or m.get("key") if isinstance(m, dict) else m for m in messages)
    return "; ".join(map(quoted, texts)) or "no reason given"


def world_bank_page(reply: Any) -> tuple[dict[str, Any], list[dict[str, Any]]] | None:
    """Return a response's metadata and records, or None if it is not in the World Bank's form."""
    match reply:
        case [{"page": _, "pages": _} as about, list() | None as records]:
            if all(isinstance(record, dict) for record in records or ()):
                return about, records or []
    return None


def world_bank_sheet(about: dict[str, Any], records: list[dict[str, Any]]) -> Sheet:
    """The records laid out like the World Bank's own CSV."""
    rows: list[list[Any]] = [
        ["Last Updated Date", _cell(about.get("lastupdated"))],
        ["Country Name", "Country Code", "Indicator Name", "Indicator Code", "Year", "Value"],
    ]
    for record in records:
        rows.append(
            [
                _nested_cell(record, "country", "value"),
                _cell(record.get("countryiso3code")) or _nested_cell(record, "country", "id"),
                _nested_cell(record, "indicator", "value"),
                _nested_cell(record, "indicator", "id"),
                _cell(record.get("date")),
                _cell(record.get("value")),
            ]
        )
    return Sheet("", rows)


def whole_number(value: Any) -> int:
    """Parse a page or row count, which the service sends as either a number or text."""
    try:
        return int(float(value))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"Its page or row count, {quoted(value)}, is not a number.") from None


def check_pages(job: Job) -> None:
    """Raise an error if the files include only some pages of a paginated response."""
    for name, count, seen in job.pages.values():
        if len(seen) < count:
            have = ", ".join(map(str, sorted(seen)))
            raise InputError(
                f"{name}: It is an incomplete reply: page {have} of {count}. Give all its pages "
                "together, ask the service for more rows a page, or use 'hivjax data download'."
            )


def _count_page(source: Source, identity: tuple, page: Any, pages: Any) -> None:
    entry = source.job.pages.setdefault(identity, (source.name, whole_number(pages), set()))
    entry[2].add(whole_number(page))


def _code(records: list[dict[str, Any]]) -> Any:
    return _nested_cell(records[0], "indicator", "id") if records else ""


def _nested_cell(record: dict[str, Any], outer: str, key: str) -> Any:
    return _cell(record[outer].get(key)) if isinstance(record.get(outer), dict) else ""


def _cell(value: Any) -> Any:
    return "" if value is None else str(value) if isinstance(value, dict | list) else value
