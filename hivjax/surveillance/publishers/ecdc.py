"""The input of ECDC's HIV Modelling Tool: one file per series, one column per risk group."""

import re
from dataclasses import replace

from hivjax.surveillance.context import Cell, NothingUsable, Source
from hivjax.surveillance.formats.delimited import read_delimited
from hivjax.surveillance.layout.headings import key_of, year_of
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse.numbers import is_gap, is_number, parse
from hivjax.surveillance.parse.values import stated_mark
from hivjax.text import decode

_YEARS = ("YearPos", "YearFirstAIDS", "YearDeath")
_SERIES = {"hiv": "HIV diagnoses", "aids": "AIDS diagnoses"}
_OTHERS = {
    "dead": "ECDC counts deaths from any cause among diagnosed people.",
} | dict.fromkeys(
    ("hivaids", "hivcd"),
    "It is no series by itself. HIV.csv, HIVAIDS.csv and the four CD4 files, in one folder or zip, "
    "together give the share diagnosed late.",
)
_BY_CD4 = ("HIV_CD4_1.csv", "HIV_CD4_2.csv", "HIV_CD4_3.csv", "HIV_CD4_4.csv")  # the highest first
_CREDIT = "Input of ECDC's HIV Modelling Tool"


def adapt(table: Table, source: Source) -> Table | None:
    if table.year_column is None or table.year_column != table.column(*_YEARS):
        return None
    name = re.sub(r"\d", "", key_of(source.stem))
    if source.file_name.lower() == _BY_CD4[0].lower() and (late := _late_diagnosis(table, source)):
        return late
    if name not in _SERIES:
        raise NothingUsable(
            _OTHERS.get(name, "ECDC's files say what they hold by their names: HIV.csv, AIDS.csv.")
        )
    groups = [
        heading for i, heading in enumerate(table.headings) if heading and i != table.year_column
    ]
    cells = [table.cells(group) for group in groups]
    mark = stated_mark(cells, source)
    totals = [_total(row, mark) for row in zip(*cells, strict=True)]
    if len(groups) == 1 or not source.job.options.subgroups:
        groups, cells = [], []
    times = len(groups) + 1
    stacked = replace(table, rows=table.rows * times, numbers=table.numbers * times)
    columns = {
        "Year": stacked.cells(*_YEARS),
        "Group": [group for group in ("", *groups) for _ in table.rows],
        f"{_SERIES[name]}, 15+": [cell for column in (totals, *cells) for cell in column],
    }
    source.note("ECDC's tool is for adults, so it is read as ages 15+.")
    return replace(stacked.rewritten(columns), publisher="ECDC", credit=_CREDIT)


def _late_diagnosis(table: Table, source: Source) -> Table | None:
    """Compute the share diagnosed late from the neighbouring files, or None if one is missing.

    People with neither AIDS nor a CD4 count are assumed to be like those with a count.
    """
    files = [
        source.beside(name) or source.beside(name.lower()) or source.beside(name.upper())
        for name in ("HIV.csv", "HIVAIDS.csv", *_BY_CD4)
    ]
    if not all(files):
        return None
    everyone, with_aids, *classes = (_by_year(raw or b"") for raw in files)
    years, shares, sizes = table.cells(*_YEARS), [], []
    for year in map(year_of, years):
        counts = [cd4_class.get(year, 0.0) for cd4_class in classes]
        total, ill = everyone.get(year, 0.0), with_aids.get(year, 0.0)
        is_known = 0 < total - ill < 2 * sum(counts)  # fewer would be the survivors' counts
        late = is_known and (ill + (total - ill) * sum(counts[2:]) / sum(counts)) / total
        shares.append(round(100 * late, 3) if is_known else "")
        sizes.append(sum(counts) + ill if is_known else "")
    columns = {"Year": years, "Late diagnosis (%), 15+": shares, "Sample size": sizes}
    return replace(table.rewritten(columns), publisher="ECDC", credit=_CREDIT)


def _by_year(raw: bytes) -> dict[int | None, float]:
    """Return a file's counts by year, summed over the risk groups."""
    totals = {}
    for year, *cells in filter(None, read_delimited(decode(raw)).rows):
        mark = "," if any("," in cell for cell in cells) else "."
        if year_of(year) and isinstance(total := _total(tuple(cells), mark), float):
            totals[year_of(year)] = total
    return totals


def _total(cells: tuple[Cell, ...], mark: str | None) -> Cell:
    """Sum the groups' cells. A missing or bad cell is returned as is, for the reader to handle."""
    if others := [cell for cell in cells if is_gap(cell) or not is_number(cell)]:
        return others[0]
    return float(sum(reading.number.value for cell in cells if (reading := parse(cell, mark))))
