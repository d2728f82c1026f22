"""Several tables as one. Each yearly round of estimates revises the whole history, so two values
for one year are a conflict, and two sources in one series are said aloud."""

from collections import defaultdict
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.surveillance import regions
from hivjax.surveillance.context import Job, some
from hivjax.surveillance.table import Observation, agree, describe, shown


class Batch(NamedTuple):
    name: str
    rows: list[Observation]


def merge(batches: list[Batch], job: Job) -> list[Observation]:
    prefer = job.options.prefer
    kept: dict[tuple, dict[int, Observation]] = {}
    homes: dict[tuple, list[tuple[str, dict[int, Observation]]]] = defaultdict(list)
    conflicts = []
    dropped: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, rows in reversed(batches) if prefer == "last" else batches:
        incoming: dict[tuple, dict[int, Observation]] = defaultdict(dict)
        for row in rows:
            incoming[row.series][row.year] = row
        for series, years in incoming.items():
            ours = kept.setdefault(series, {})
            clashes = [
                year for year in years if year in ours and not agree(ours[year], years[year])
            ]
            if clashes:
                year = max(clashes)
                home = next(home for home, given in homes[series] if year in given)
                conflicts.append((home, ours[year], name, years[year]))
                dropped[name, home].append(_series_name(years[year]))
                if years[year].sample_size is None:
                    continue
                # Surveys are separate measurements: those of other years lose nothing.
                years = {year: row for year, row in years.items() if year not in clashes}
            homes[series].append((name, years))
            for year, row in years.items():
                if year not in ours or _detail(row) > _detail(ours[year]):
                    ours[year] = row
    if conflicts and not job.option("prefer"):
        raise _conflict(conflicts)
    for (name, home), names in dropped.items():
        job.notices.append(
            f"{name}: skipped {len(names)} series that {home} gives differently: {some(names)}."
        )
    job.notices += _splices(kept)
    return [row for years in kept.values() for row in years.values()]


def _detail(row: Observation) -> tuple[int, bool]:
    return (row.lower is not None) + (row.upper is not None), row.censored


def _series_name(row: Observation) -> str:
    return f"{regions.display_name(row.region)} {row.indicator} ({row.ages})"


def _conflict(conflicts: list[tuple[str, Observation, str, Observation]]) -> InputError:
    home, ours, name, theirs = conflicts[0]
    others = f" {len(conflicts) - 1} more series conflict." if len(conflicts) > 1 else ""
    return InputError(
        f"The files conflict: {describe(ours)} is {shown(ours)} in {home}, but {shown(theirs)} in "
        f"{name}.{others} Each round of estimates revises the whole history, so hivjax does not "
        "mix them. Leave a file out, or give --prefer first or --prefer last to take each such "
        "series whole from one file."
    )


def _splices(kept: dict[tuple, dict[int, Observation]]) -> list[str]:
    spliced: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for years in kept.values():
        rows = list(years.values())
        sources = tuple(sorted({row.source for row in rows}))
        if len(sources) > 1 and rows[0].sample_size is None:
            spliced[sources].append(_series_name(rows[0]))
    return [
        f"Spliced from different sources ({some(map(repr, sources))}): {some(names)}. They do not "
        "conflict in any year, but if they are different rounds of estimates the join may show a "
        "false step."
        for sources, names in spliced.items()
    ]
