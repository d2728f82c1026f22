"""The UN's World Population Prospects, which count in thousands and mostly do not say so."""

import re
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal

from hivjax.surveillance.context import Cell, NothingUsable, Source, quoted
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse.numbers import is_number, parse
from hivjax.surveillance.parse.values import stated_mark
from hivjax.surveillance.places.rows import numbered_regions
from hivjax.text import fold

_JULY = "Population, as of 1 July (thousands)"
_SEXES = {
    "both": ("PopTotal", "TPopulation1July", f"Total {_JULY}"),
    "female": ("PopFemale", "TPopulationFemale1July", f"Female {_JULY}"),
    "male": ("PopMale", "TPopulationMale1July", f"Male {_JULY}"),
}
_NUMBERS = ("LocID", "Location code")
_MEDIUM = ("", "medium", "medium variant", "estimates")
_BAND = re.compile(r"(\d+)(?:-(\d+)|(\+))?")
_PLAIN = re.compile(r"[0-9]{1,12}(?:\.[0-9]+)?")
_OLDEST = 200
_SUMS = {"15-49": (15, 49), "15+": (15, _OLDEST), "all": (0, _OLDEST)}

Columns = dict[str, list[Cell]]


def adapt(table: Table, source: Source) -> Table | None:
    is_marked = table.column(*_NUMBERS, "Variant", "MidPeriod") is not None
    if table.column(*_SEXES["both"]) is None or not is_marked or table.year_column is None:
        return None
    variants = table.texts("Variant")
    keep = [fold(variant) in _MEDIUM for variant in variants]
    for variant in dict.fromkeys(v for v, kept in zip(variants, keep, strict=True) if not kept):
        source.skip(f"variant {quoted(variant)}", "only the estimates and the medium one are read")
    if not any(keep):
        raise NothingUsable("It lacks the estimates and the medium variant.")
    names = table.texts("Location", "Region, subregion, country or area", "Country")
    sexes = list(_SEXES) if source.job.options.subgroups else ["both"]
    columns: Columns = {
        "hivjax region": list(numbered_regions(table.texts(*_NUMBERS), names, "UN")),
        "Year": [row[table.year_column] for row in table.rows],
        "Age": [ages or "all" for ages in table.texts("AgeGrp")],
    }
    cells = {f"Population, {sex}, thousands": table.cells(*_SEXES[sex]) for sex in sexes}
    has_commas = any("," in str(cell) for column in cells.values() for cell in column)
    mark = stated_mark(cells.values(), source) or (None if has_commas else ".")
    # Its three decimals would otherwise look like thousands, and an empty age band like an error.
    columns |= {name: [_number(cell, mark) for cell in column] for name, column in cells.items()}
    rewritten = table.rewritten(columns, keep)
    if table.has("AgeGrp"):
        rewritten = _with_sums(rewritten, source)
    credit = "United Nations, World Population Prospects"
    return replace(rewritten, titles=[], footnotes=[], publisher="UN", credit=credit)


def _number(cell: Cell, mark: str | None) -> Cell:
    if mark == "." and isinstance(cell, str) and _PLAIN.fullmatch(cell):
        return float(cell) or ""  # its files have up to a million rows
    reading = parse(cell, mark) if is_number(cell) else None
    return (float(reading.number.value) or "") if reading else cell


def _with_sums(table: Table, source: Source) -> Table:
    """Add rows for 15-49, 15+ and all ages, where the bands cover them without a gap."""
    bands: dict[tuple[Cell, Cell], list[tuple[int, int, int]]] = defaultdict(list)
    for index, (region, year, ages, *_) in enumerate(table.rows):
        if match := _BAND.fullmatch(ages):
            last = _OLDEST if match[3] else int(match[2] or match[1])
            bands[region, year].append((int(match[1]), last, index))
    is_wanted = source.job.options.subgroups or not bands
    rows, numbers = (list(table.rows), list(table.numbers)) if is_wanted else ([], [])
    for place, place_bands in bands.items():
        for ages, (first, last) in _SUMS.items():
            inside = sorted(band for band in place_bands if first <= band[0] and band[1] <= last)
            starts = [band[0] for band in inside] + [last + 1]
            if starts == [first] + [band[1] + 1 for band in inside]:
                cells = zip(*(table.rows[band[2]][3:] for band in inside), strict=True)
                rows.append([*place, ages, *map(_sum, cells)])
                numbers.append(table.numbers[inside[0][2]])
    if not rows:
        raise NothingUsable("Its age bands do not make up 15-49 or 15+; --subgroups reads them.")
    return replace(table, rows=rows, numbers=numbers)


def _sum(cells: tuple[Cell, ...]) -> Cell:
    if others := [cell for cell in cells if cell != "" and not isinstance(cell, float)]:
        return others[0]
    return float(sum(Decimal(repr(cell)) for cell in cells if cell)) or ""
