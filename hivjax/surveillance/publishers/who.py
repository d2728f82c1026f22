"""WHO: the Global Health Observatory's cross-tables, exports and replies, and data.who.int."""

import re
from collections.abc import Iterable
from dataclasses import replace

from hivjax.surveillance import regions
from hivjax.surveillance.context import Cell, Source, quoted
from hivjax.surveillance.layout.headings import key_of, role_of
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse import codes
from hivjax.surveillance.parse.numbers import is_gap
from hivjax.surveillance.places.rows import numbered_regions
from hivjax.text import fold

_CREDIT = "WHO Global Health Observatory"
_NOT_OURS = "neither countries nor WHO regions"
# The columns of the Athena service that do not divide the people.
_ATHENA = re.compile(
    r"(?:gho|publishstate|year|region|country)(?:code|display|url)?|startyear|endyear|numeric|"
    r"(?:display)?value|low|high|comments|std(?:err|dev)|dimension(?:type|code)|"
    r"(?:worldbank|un|datasource).*|.*url|"
)
_KEYS = re.compile(r"dim(?:time|geo|publish|value).*")


def adapt(table: Table, source: Source) -> Table | None:
    if table.column("SpatialDim", "SpatialDimValueCode") is not None:
        return _adapt_records(table, source)
    if table.column("GHO", "GHO (CODE)") is not None and table.year_column is not None:
        return _adapt_athena(table, source)
    if table.has("IND_CODE", "DIM_TIME", "DIM_GEO_CODE_M49"):
        return _adapt_data_site(table, source)
    by_region = table.has("WHO region") and table.column("Country", "Location") is None
    is_named = codes.known_code(source.stem) in codes.WHO
    if by_region or is_named or table.has("Countries, territories and areas"):
        return replace(table, publisher="WHO", credit=_CREDIT)
    is_across = table.year_column is None and table.has("Country")
    if is_across and any("&lt;" in str(cell).lower() for row in table.rows for cell in row):
        return replace(table, publisher="WHO", credit=_CREDIT)  # only its cross-table writes this
    return None


def _adapt_records(table: Table, source: Source) -> Table:
    """Adapt a table from the OData service or the portal's export."""
    places = table.texts("SpatialDim", "SpatialDimValueCode")
    _note_members(places, table.texts("ParentLocationCode"), source)
    columns = {
        "Code": places,
        "Year": table.cells("TimeDim", "Period"),
        "Indicator": table.texts("Indicator"),
        "Indicator code": table.texts("IndicatorCode"),
        "Subgroup": _subgroups(table, ("Dim1", "Dim2", "Dim3")),
        "Value": _printed_values(table),
    }
    keep = _mask_who_places(table.texts("SpatialDimType", "Location type"), source)
    dates = [text[:10] for text in table.texts("Date", "DateModified") if re.match(r"\d{4}-", text)]
    credit = f"{_CREDIT}, updated {max(dates)}" if dates else _CREDIT
    return replace(table.rewritten(columns, keep), publisher="WHO", credit=credit)


def _adapt_athena(table: Table, source: Source) -> Table:
    """Adapt a table from the older Athena service or the Humanitarian Data Exchange.

    A row for a WHO region has no country.
    """
    countries = table.texts("COUNTRY", "COUNTRY (CODE)")
    parents = table.texts("REGION", "REGION (CODE)")
    _note_members(countries, parents, source)
    others = [h for h in table.headings if re.match(r"worldbank|unregion|unsdg", key_of(h))]
    keep = []
    for country, parent, other in zip(countries, parents, _subgroups(table, others), strict=True):
        keep.append(bool(country or (parent and not other)))
        if not keep[-1]:
            source.skip(f"rows for {quoted(other or 'no place')}", _NOT_OURS)
    dimensions = [
        heading
        for heading in table.headings
        if not _ATHENA.fullmatch(key_of(heading))
        and role_of(heading) not in ("remark", "source")
        and not (key_of(heading).endswith("code") and table.has(f"{key_of(heading)[:-4]} display"))
    ]
    columns = {
        "Code": [country or parent for country, parent in zip(countries, parents, strict=True)],
        "Year": table.cells("YEAR", "YEAR (CODE)", "YEAR (DISPLAY)"),
        "Indicator": table.texts("GHO (DISPLAY)"),
        "Indicator code": table.texts("GHO", "GHO (CODE)"),
        "Subgroup": _subgroups(table, dimensions),
        "Value": _printed_values(table),
    }
    return replace(table.rewritten(columns, keep), publisher="WHO", credit=_CREDIT)


def _adapt_data_site(table: Table, source: Source) -> Table:
    """Adapt a table from data.who.int, whose headings are a unit and N, or NL and NU for bounds."""
    keys = list(map(key_of, table.headings))
    dimensions = [key for key in keys if key.startswith("dim") and not _KEYS.fullmatch(key)]
    columns: dict[str, list[Cell]] = {
        "hivjax region": list(
            numbered_regions(table.texts("DIM_GEO_CODE_M49"), table.texts("GEO_NAME_SHORT"), "WHO")
        ),
        "Year": table.cells("DIM_TIME"),
        "Indicator": table.texts("IND_NAME"),
        "Indicator code": table.texts("IND_CODE"),
        "Subgroup": _subgroups(table, dimensions),
    }
    for heading in table.headings:
        if match := re.fullmatch(r"(.+)[_ ]n([lu]?)", fold(heading)):
            unit = re.sub(r"^(?:amount|value)$|_pop$", "", match[1]).replace("_", " ")
            part = {"": "estimate", "l": "lower", "u": "upper"}[match[2]]
            columns[f"{unit} {part}".strip()] = table.cells(heading)
    keep = _mask_who_places(table.texts("DIM_GEO_CODE_TYPE"), source)
    return replace(table.rewritten(columns, keep), publisher="WHO", credit="WHO, data.who.int")


def _mask_who_places(kinds: list[str], source: Source) -> list[bool]:
    """Return a mask of the rows for countries, WHO regions and the world.

    Other organisations' groups have codes like WHO's, but different member countries.
    """
    is_kept = {
        kind: re.sub(r"who|\W", "", kind.lower()) in ("", "country", "region", "global")
        for kind in sorted(set(kinds))
    }
    for kind in (kind for kind, kept in is_kept.items() if not kept):
        source.skip(f"rows by {kind.lower()!r}", _NOT_OURS)
    return [is_kept[kind] for kind in kinds]


def _note_members(places: list[str], parents: list[str], source: Source) -> None:
    """Record which countries belong to each WHO region."""
    for place, parent in set(zip(places, parents, strict=True)):
        group = regions.identify(parent, "WHO") if parent else None
        if group and regions.is_country(place.upper()):
            source.job.groups.setdefault(group, set()).add(place.upper())


def _subgroups(table: Table, dimensions: Iterable[str]) -> list[Cell]:
    """Return each row's dimension codes as one text that the label parser can read."""
    cells = list(zip(table.texts(""), *map(table.texts, dimensions), strict=True))
    labels = {texts: " ".join(filter(None, map(_in_words, texts[1:]))) for texts in set(cells)}
    return [labels[texts] for texts in cells]


def _in_words(code: str) -> str:
    text = re.sub(r"(?i)AGEGROUP_|RESIDENCEAREATYPE_TOTL|^TOTL$|YEARS(?=\d)|^Y(?=\d)", "", code)
    return re.sub(r"(?i)YEARSALL|^ALLAGES$", "all ages", re.sub(r"(?i)(?<=\d)T(?=\d)", "-", text))


def _printed_values(table: Table) -> list[Cell]:
    """Return each value with its bounds as text, preferring the printed value.

    Only the printed value keeps the "<" of a censored value: the numeric fields store <500 as 500.
    """

    def signed(field: str, *others: str) -> list[str]:
        pairs = zip(table.texts(f"{field}Prefix"), table.texts(field, *others), strict=True)
        return [sign + number if number else "" for sign, number in pairs]

    numbers = signed("FactValueNumeric", "NumericValue", "Numeric")
    lows, highs = signed("FactValueNumericLow", "Low"), signed("FactValueNumericHigh", "High")
    texts = table.texts("Value", "Display Value")
    cells = []
    for text, number, low, high in zip(texts, numbers, lows, highs, strict=True):
        value = number if is_gap(text) else text
        has_room = not is_gap(value) and "[" not in value and not is_gap(low) and not is_gap(high)
        cells.append(f"{value} [{low} - {high}]" if has_room else value)
    return cells
