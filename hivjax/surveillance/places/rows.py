"""Identification of the region of each row of a table."""

import html
import re
from collections import Counter, defaultdict

from hivjax.errors import InputError
from hivjax.files import unguarded
from hivjax.surveillance import regions
from hivjax.surveillance.context import Source, quoted
from hivjax.surveillance.layout.headings import code_of, key_of, text_of
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse.labels import read_label
from hivjax.text import fold

_CONTINENT = re.compile(
    r"afri|asi[ae]|europ|ameri|pacifi|cari[bc]|ocean|mediterran|middle east|^(?:ssa|esa|wca|lac)$"
)
_METHODS = frozenset({"csavr", "ecdc", "epp", "posterior", "spectrum", "surveillance"})
_WHOLE_COUNTRY = frozenset({"", "national", "total", "all", "overall", "country"})


def row_regions(table: Table, roles: dict[int, str], source: Source) -> list[str]:
    """Return a region identifier for each row, or "" where the row names no region."""
    columns: dict[str, list[int]] = defaultdict(list)
    for index, role in roles.items():
        columns[role].append(index)

    def texts(index: int) -> list[str]:
        cells = [row[index] for row in table.rows]
        plain = {cell: unguarded(text_of(cell)) for cell in set(cells)}
        if table.publisher:
            plain = {cell: html.unescape(text) for cell, text in plain.items()}
        return [plain[cell] for cell in cells]

    if columns["identified"]:
        return texts(columns["identified"][0])

    named = [*columns["country"], *columns["area"], *columns["district"]]
    if not named and not columns["code"]:
        return [_region_of_table(table, source)] * len(table.rows)
    by_block = table.year_column is not None or "indicator" in columns
    names = {
        index: _fill_down(texts(index), source) if by_block else texts(index) for index in named
    }
    codes = texts(columns["code"][0]) if columns["code"] else None
    if not named:
        return _identify_names(codes or [], table, source)

    # "Region" beside "Country" is a continent or a province, and only the cells tell which.
    countries = [index for index in named if roles[index] != "district"]
    parent_column = max(countries, key=lambda index: _count_countries(names[index]), default=None)
    if parent_column is None or (len(named) > 1 and not _count_countries(names[parent_column])):
        parent_column = named[0]
    finer = [
        index
        for index in named
        if index != parent_column
        and (roles[index] == "district" or _is_finer(names[index], names[parent_column]))
    ]
    if finer:
        index = max(finer, key=lambda index: len(set(names[index])))
        parents = _identify_names(names[parent_column], table, source)
        return _identify_districts(names[index], parents, table.headings[index])
    for index in named:
        if index != parent_column and not table.publisher and not _count_countries(names[index]):
            source.skip(
                f"column {quoted(table.headings[index])}", "it does not divide the countries"
            )
    if roles[parent_column] == "district" and not 1 < _count_countries(names[parent_column]) == len(
        set(names[parent_column])
    ):
        return _identify_districts(
            names[parent_column], [""] * len(table.rows), table.headings[parent_column]
        )
    identifiers = _identify_names(names[parent_column], table, source)
    return _apply_codes(identifiers, codes, table) if codes else identifiers


def named_region(name: str) -> str:
    return regions.identify_all([name])[name]


def numbered_regions(numbers: list[str], names: list[str], publisher: str) -> list[str]:
    """Identify regions by UN M49 number. Groups of countries are specific to the publisher."""

    def region(number: str, name: str) -> str:
        country = regions.country_numbered(code_of(number) or 0)
        found = country or regions.identify(name, publisher) or ""
        is_publisher_group = found == "WORLD" or found.startswith(f"{publisher}-")
        # The UN's "Micronesia" is also a group, with a number that no country has.
        if (
            country
            or is_publisher_group
            or (regions.is_country(found) and (not number or found == "XKX"))
        ):
            return found
        return f"{name} ({publisher})" if name else ""

    pairs = list(zip(numbers, names, strict=True))
    found = {pair: region(*pair) for pair in set(pairs)}
    return [found[pair] for pair in pairs]


def _region_of_table(table: Table, source: Source) -> str:
    """Return the region of a table with no region column, from its sheet, --region or file name."""
    if len(table.sheet.name) > 3 and (region := regions.identify(table.sheet.name)):
        source.note("took the region from the name of sheet {}.", quoted(table.sheet.name))
        return region
    if option := source.job.option("region"):
        return named_region(option)
    if region := _country_in_file_name(source.stem):
        source.note(f"took the region, {regions.display_name(region)}, from the file's name.")
        return region
    raise InputError(
        'It does not say which region it is about. Add a "Country" column, or give --region NAME.'
    )


def _country_in_file_name(stem: str) -> str | None:
    """Return the country that a file name starts with, unless the rest may name a part of it."""
    words = re.findall(r"[^\W\d_]+", stem)
    for count in range(min(len(words), 5), 0, -1):
        name, rest = " ".join(words[:count]), read_label(" ".join(words[count:]))
        if len(name) > 3 and regions.is_english_name(name):
            region = regions.identify(name) or ""
            is_alone = set(rest.strange) <= _METHODS and not regions.identify(
                " ".join(words[count:])
            )
            return region if is_alone and regions.is_country(region) else None
    return None


def _provinces_among(identifiers: dict[str, str]) -> list[str]:
    """Return the country names that are provinces here, like Georgia beside Alabama and Florida."""
    others = [fold(name) for name, region in identifiers.items() if not regions.is_known(region)]
    countries = [name for name, region in identifiers.items() if regions.is_country(region)]
    if len(others) < 2 or not 0 < len(countries) <= 3:
        return []
    provinces = regions.provinces()
    province_counts = Counter(country for name in others for country in provinces.get(name, ()))
    return [
        name
        for name in countries
        for country in provinces.get(fold(name), ())
        if province_counts[country] >= 2
        and regions.identify_all([country])[country] != identifiers[name]
    ]


def _count_countries(names: list[str]) -> int:
    return sum(regions.is_country(regions.identify(name) or "") for name in set(names))


def _is_finer(parts: list[str], wholes: list[str]) -> bool:
    """Return whether the places in the column `parts` subdivide those in `wholes`."""
    pairs = {(whole, part) for whole, part in zip(wholes, parts, strict=True) if whole}
    if len(pairs) > len({whole for whole, _ in pairs}):
        return True
    names = {part for _, part in pairs}
    return len(names) == len(pairs) and not any(
        _CONTINENT.search(fold(name))
        or regions.resembles_known(name)
        or regions.identify(name, "WHO")
        for name in names
    )


def _fill_down(names: list[str], source: Source) -> list[str]:
    """Copy each name into the blank rows below it, if the column looks like merged cells."""
    written = [name for name in names if name]
    if (
        not names
        or not names[0]
        or 2 * len(written) > len(names)
        or len(set(written)) < len(written)
    ):
        return names
    source.note("rows without a region were given the one above them.")
    filled = names[:1]
    for name in names[1:]:
        filled.append(name or filled[-1])
    return filled


def _identify_names(names: list[str], table: Table, source: Source) -> list[str]:
    distinct = [name for name in dict.fromkeys(names) if name]
    identifiers = regions.identify_all(distinct, table.publisher)
    identifiers |= {name: f"{name} (state)" for name in _provinces_among(identifiers)}
    countries = [name for name in distinct if regions.is_country(identifiers[name])]
    if 3 * len(countries) < len(distinct):
        for name in countries:
            source.note(
                'read {} as a country among places that are not. Under the heading "District" '
                "every name stays as it is.",
                f"{quoted(name)} ({identifiers[name]})",
            )
    return [identifiers.get(name, "") for name in names]


def _apply_codes(by_name: list[str], codes: list[str], table: Table) -> list[str]:
    """Prefer each row's code to its name, which may be missing or in another language."""
    by_code = regions.identify_all(filter(None, set(codes)), table.publisher)
    known = {code: region for code, region in by_code.items() if regions.is_known(region)}
    if 2 * len(known) <= len(by_code):
        return [region or code for region, code in zip(by_name, codes, strict=True)]
    for region, code in set(zip(by_name, codes, strict=True)):
        if regions.is_country(region) and known.get(code, region) != region and not table.publisher:
            row = table.numbers[list(zip(by_name, codes, strict=True)).index((region, code))]
            raise InputError(
                f"Row {row} names {regions.display_name(region)}, but its code {code} is that of "
                f"{regions.display_name(known[code])}."
            )
    return [known.get(code) or region or code for region, code in zip(by_name, codes, strict=True)]


def _identify_districts(names: list[str], parents: list[str], heading: str) -> list[str]:
    """Return district names as identifiers, qualified where they would be ambiguous.

    For example, Georgia the state must not become Georgia the country.
    """
    parents_by_name = defaultdict(set)
    spelling: dict[str, str] = {}
    for name, parent in dict.fromkeys(zip(names, parents, strict=True)):
        parents_by_name[fold(name)].add(parent)
        spelling.setdefault(name.casefold(), name)
    kind = key_of(heading).removesuffix("name").replace("states", "state") or "district"

    def region(name: str, parent: str) -> str:
        if fold(name) in _WHOLE_COUNTRY and (parent or not name):
            return parent
        name = spelling[name.casefold()]
        if len(parents_by_name[fold(name)]) > 1:
            return f"{name} ({regions.display_name(parent)})"
        return f"{name} ({kind})" if regions.resembles_known(name) else name

    identifiers = {pair: region(*pair) for pair in set(zip(names, parents, strict=True))}
    return [identifiers[pair] for pair in zip(names, parents, strict=True)]
