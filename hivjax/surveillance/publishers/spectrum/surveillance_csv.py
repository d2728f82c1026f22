"""The `_surv.csv` member: EPP's readable copy of its sub-populations, sites and surveys."""

import re
from collections.abc import Iterator

from hivjax.errors import InputError, located
from hivjax.surveillance.context import quoted
from hivjax.surveillance.layout.headings import year_of
from hivjax.surveillance.parse.numbers import parse
from hivjax.surveillance.publishers.spectrum.evidence import CENSUS, Site, SubPopulation, Survey
from hivjax.text import fold, tidy

_SECTION = re.compile(r"(.*(?:data|sizes).*) for:")

Rows = list[list[str]]


def read(rows: Rows) -> tuple[list[SubPopulation], str]:
    """Return the sub-populations and the projection's title."""
    sections, title = _sections(rows)
    # Only for a generalised epidemic does EPP call its sites antenatal.
    is_concentrated = "surveillance data" in sections and not any(
        fold(row[0]) in ("urban", "rural") for row in sections["surveillance data"]
    )
    parts: dict[str, SubPopulation] = {}

    def part(name: str) -> SubPopulation:
        return parts.setdefault(fold(name), SubPopulation(name, is_concentrated))

    for name, section in sections.items():
        with located(f"Its {name}"):
            if name == "population sizes":
                for group, sizes in _sizes(section):
                    part(group).sizes = sizes
            elif name == "survey data":
                for group, years, body in _blocks(section):
                    part(group).surveys += _surveys(body, years)
                    if not years:
                        part(group).unread.append(f"the {name}")
            elif "census" in name:
                for group, site in _census(section):
                    part(group).sites.append(site)
            elif "separate" not in name:  # those sections repeat the others
                for group, years, body in _blocks(section):
                    if years:
                        part(group).sites += _sites(body, years, "-rt" in name)
                    else:
                        part(group).unread.append(f"the {name}")
    return list(parts.values()), title


def _sections(rows: Rows) -> tuple[dict[str, Rows], str]:
    sections: dict[str, Rows] = {}
    current: Rows = []
    title = ""
    for row in rows:
        cells = [tidy(cell) for cell in row]
        if not any(cells) or cells[0].startswith(("===", "---")):
            continue
        if match := _SECTION.fullmatch(fold(cells[0])):
            current = sections.setdefault(match[1], [])
            title = title or "".join(cells[1:2])
        else:
            current.append(cells)
    return sections, title


def _years(row: list[str]) -> dict[int, int]:
    """Map column indices to years, or return an empty dict if this is not a row of years."""
    years = {index: year for index, cell in enumerate(row) if (year := year_of(cell))}
    is_header = fold(row[0]) in ("", "active(y/n)") and not re.search(
        "[a-z]", fold("".join(row[1:2]))
    )
    if not (is_header and years):
        return {}
    if odd := [
        cell for index, cell in enumerate(row) if index > min(years) and index not in years and cell
    ]:
        raise InputError(f"{quoted(odd[0])} is not a year.")
    return years


def _number(row: list[str], index: int, power: int = 0) -> float | None:
    """Parse a cell's number, or return None if it is missing, which Spectrum writes as -1."""
    cell = row[index] if index < len(row) else ""
    reading = parse(cell, "," if "," in cell else ".")
    return reading.number.times_ten_to(power) if reading and reading.number.value >= 0 else None


def _sizes(rows: Rows) -> Iterator[tuple[str, dict[int, float]]]:
    years: dict[int, int] = {}
    for row in rows:
        if not row[0]:
            years = _years(row)
        elif any(row[1:]) and fold(row[0]) != "total":
            yield row[0], {y: n for i, y in years.items() if (n := _number(row, i)) is not None}


def _blocks(rows: Rows) -> Iterator[tuple[str, dict[int, int], Rows]]:
    """Each sub-population's name, the years of its columns, and its rows.

    The years are empty for a block that has numbers but no row of years.
    """
    blocks: list[tuple[str, Rows]] = []
    for row in rows:
        if row[0] and not any(row[1:]) and not fold(row[0]).startswith("no "):
            blocks.append((row[0], []))
        elif blocks:
            blocks[-1][1].append(row)
    for name, body in blocks:
        header = next((index for index, row in enumerate(body) if _years(row)), None)
        if header is not None:
            yield name, _years(body[header]), body[header + 1 :]
        elif _has_numbers(body):
            yield name, {}, body


def _has_numbers(rows: Rows) -> bool:
    return any(re.fullmatch(r"[\d.,]*[1-9][\d.,]*", cell) for row in rows for cell in row)


def _tests(
    row: list[str], tested: list[str], years: dict[int, int]
) -> dict[int, tuple[float, float | None]]:
    values = {index: _number(row, index, -2) for index in years}
    return {
        years[i]: (value, _number(tested, i)) for i, value in values.items() if value is not None
    }


def _sites(body: Rows, years: dict[int, int], is_routine: bool) -> Iterator[Site]:
    for row, below in zip(body, [*body[1:], []], strict=True):
        if fold(row[0]) in ("y", "n") and len(row) > 1:
            tested = below if "sample" in fold("".join(below[:2])) else []
            yield Site(row[1], is_routine, fold(row[0]) == "y", _tests(row, tested, years))


def _census(rows: Rows) -> Iterator[tuple[str, Site]]:
    """Yield census sites. After a row of years, each sub-population has a name, "% HIV" and "N"."""
    years = next(filter(None, map(_years, rows)), {})
    for name, values, tested in zip(rows, rows[1:], [*rows[2:], []], strict=False):
        if name[0] and not values[0] and "%" in "".join(values[:2]):
            yield name[0], Site(CENSUS, True, True, _tests(values, tested, years))


def _surveys(body: Rows, years: dict[int, int]) -> Iterator[Survey]:
    lines = {fold(row[0]): row for row in body}
    values, errors, active = (
        next((row for key, row in lines.items() if re.match(start, key)), [])
        for start in ("% ?hiv", "st.*err", "active")
    )
    for index, year in years.items():
        if (value := _number(values, index, -2)) is not None:
            is_used = not fold("".join(active[index : index + 1])).startswith("n")
            yield Survey(year, value, _number(errors, index, -2), is_used)
