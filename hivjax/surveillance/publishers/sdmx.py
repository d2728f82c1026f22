"""SDMX's CSV, as UNICEF and other agencies give it, with codes, labels or "CODE: label"."""

import re
from dataclasses import replace

from hivjax.surveillance.context import Cell, Source, quoted
from hivjax.surveillance.layout.headings import key_of
from hivjax.surveillance.layout.tables import Table
from hivjax.text import fold

# Each heading, and whether its code is read in place of its label.
_FIELDS = {
    "REF_AREA": ("Country", True),
    "TIME_PERIOD": ("Year", True),
    "INDICATOR": ("Indicator", False),
    "SERIES": ("Indicator", False),
    "SEX": ("Sex", True),
    "AGE": ("Age", True),
    "UNIT_MEASURE": ("Unit", False),
    "UNIT_MULT": ("UNIT_MULT", True),
    "UNIT_MULTIPLIER": ("UNIT_MULT", True),
}
_VALUES = {"OBS_VALUE": "Value", "LOWER_BOUND": "Lower", "UPPER_BOUND": "Upper"}
_NOT_DIMENSIONS = re.compile(r"dataflow|structure|action|freq|reportingtype")
_EVERYONE = ("", "_t", "_z", "total")


def adapt(table: Table, source: Source) -> Table | None:
    coded = replace(table, headings=[text.partition(":")[0] for text in table.headings])
    if not coded.has("REF_AREA", "TIME_PERIOD", "OBS_VALUE"):
        return None
    columns: dict[str, list[Cell]] = {}
    for field, (heading, by_code) in _FIELDS.items():
        if coded.has(field):
            columns[heading] = [_code_or_label(text, by_code) for text in coded.texts(field)]
    columns |= {heading: coded.cells(field) for field, heading in _VALUES.items()}
    statuses = [fold(_code_or_label(text, True)) for text in coded.texts("OBS_STATUS")]
    keep = [not re.fullmatch(r"f|forecast.*|project.*", status) for status in statuses]
    if not all(keep):
        source.skip("rows whose OBS_STATUS is a forecast", "not observations")
    # A column before the time, or with a total, divides the values, as wealth or residence do.
    known = set(map(key_of, [*_FIELDS, *_VALUES]))
    for index, heading in enumerate(coded.headings):
        has_total = any(
            fold(_code_or_label(text, True)) == "_t" for text in set(coded.texts(heading))
        )
        if index > (coded.column("TIME_PERIOD") or 0) and not has_total:
            continue
        is_label = heading != heading.upper() and "REF_AREA" in coded.headings
        if key_of(heading) in known or _NOT_DIMENSIONS.match(key_of(heading)) or is_label:
            continue
        for row, text in enumerate(coded.texts(heading)):
            if fold(_code_or_label(text, True)) not in _EVERYONE:
                source.skip(f"rows whose {heading} is {quoted(text)}", "part of the population")
                keep[row] = False
    return replace(coded.rewritten(columns, keep), publisher="SDMX")


def _code_or_label(text: str, by_code: bool) -> str:
    """Return the code or the label of "CODE: label", or any other text unchanged."""
    match = re.fullmatch(r"([\w.-]+): (.*)", text)
    return match[1 if by_code else 2] if match else text
