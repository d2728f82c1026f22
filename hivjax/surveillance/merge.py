"""Merging of the observations from several tables.

Each yearly round of estimates revises the whole history. So two different values for one year are a
conflict, and a series spliced from two sources gets a notice.
"""

import re
from collections import defaultdict
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.surveillance import regions
from hivjax.surveillance.context import Job, some
from hivjax.surveillance.table import STORED, Observation, SeriesKey, agree, describe, people, shown

Years = dict[int, Observation]
Origins = dict[SeriesKey, list[tuple[str, Years]]]


class Batch(NamedTuple):
    """The observations read from one table, with the name of its file."""

    name: str
    rows: list[Observation]
    # True for incidental data, such as Spectrum's population: used only if no other batch has it.
    gives_way: bool = False


def merge(batches: list[Batch], job: Job) -> list[Observation]:
    """Return the rows of all batches. A conflict is an error unless `prefer` settles it."""
    prefer = job.options.prefer
    merged: dict[SeriesKey, Years] = {}
    origins: Origins = defaultdict(list)
    conflicts = []
    dropped: dict[tuple[str, str], list[str]] = defaultdict(list)
    chosen: dict[SeriesKey, str] = {}
    ordered = batches[::-1] if prefer == "last" else batches
    for name, rows, gives_way in sorted(ordered, key=lambda batch: batch.gives_way):
        incoming: dict[SeriesKey, Years] = defaultdict(dict)
        for row in rows:
            incoming[row.series][row.year] = row
        for series, years in incoming.items():
            if not gives_way:
                chosen.setdefault(series, name)
            elif series in chosen:
                dropped[name, chosen[series]].append(_series_name(next(iter(years.values()))))
                continue
            if series not in merged:
                merged[series] = dict(years)
                origins[series].append((name, years))
                continue
            existing = merged[series]
            clashes = [
                year
                for year in years
                if year in existing and not agree(existing[year], years[year])
            ]
            if clashes:
                year = max(clashes)
                origin = next(
                    origin for origin, file_years in origins[series] if year in file_years
                )
                conflicts.append((origin, existing[year], name, years[year]))
                dropped[name, origin].append(_series_name(years[year]))
                if years[year].sample_size is None:
                    continue
                # Surveys are independent measurements, so those of other years are kept.
                years = {year: row for year, row in years.items() if year not in clashes}
            origins[series].append((name, years))
            for year, row in years.items():
                if year not in existing or _rank_by_detail(row) > _rank_by_detail(existing[year]):
                    existing[year] = row
    if conflicts and not job.option("prefer"):
        raise _conflict_error(conflicts)
    for (name, origin), names in dropped.items():
        job.notices.append(
            f"{name}: skipped {len(names)} series that {origin} gives differently: {some(names)}."
        )
    job.notices += _splice_notices(merged, origins)
    return [row for years in merged.values() for row in years.values()]


def _rank_by_detail(row: Observation) -> tuple[int, bool]:
    """Return a key that ranks equal values: more bounds first, then a censoring flag."""
    return (row.lower is not None) + (row.upper is not None), row.censored


def _series_name(row: Observation) -> str:
    return f"{regions.display_name(row.region)} {row.indicator} ({people(row)})"


def _conflict_error(conflicts: list[tuple[str, Observation, str, Observation]]) -> InputError:
    origin, existing, name, incoming = conflicts[0]
    others = f" {len(conflicts) - 1} more series conflict." if len(conflicts) > 1 else ""
    return InputError(
        f"The files conflict: {describe(existing)} is {shown(existing)} in {origin}, but "
        f"{shown(incoming)} in {name}.{others} Each round of estimates revises the whole history, "
        "so hivjax does not mix them. Leave a file out, or give --prefer first or --prefer last "
        "to take each such series whole from one file."
    )


def _splice_notices(merged: dict[SeriesKey, Years], origins: Origins) -> list[str]:
    """Return notices for the series whose years come from more than one source."""
    spliced: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for series, years in merged.items():
        rows = list(years.values())
        sources = {row.source for row in rows}
        if rows[0].sample_size is not None:
            continue
        if rows[0].source.startswith(STORED):  # one file's past and future
            sources = {source.partition(", ")[2] for source in sources}
        is_joined = all(len(file_years) < len(years) for _, file_years in origins[series])
        if len(sources) == 1 and is_joined and not re.search(r"\d{4}", rows[0].source):
            # Undated files may come from different rounds of estimates.
            sources = {name for name, _ in origins[series]}
        if len(sources) > 1:
            spliced[tuple(sorted(sources))].append(_series_name(rows[0]))
    return [
        f"Spliced from different sources ({some(map(repr, sources))}): {some(names)}. They do not "
        "conflict in any year, but if they are different rounds of estimates the join may show a "
        "false step."
        for sources, names in spliced.items()
    ]
