"""The inputs of UNAIDS's subnational model Naomi: ART, antenatal tests, surveys and population."""

from collections import Counter
from dataclasses import replace

from hivjax.errors import InputError
from hivjax.surveillance import regions
from hivjax.surveillance.context import Cell, Source
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse.numbers import is_gap, is_number, parse
from hivjax.surveillance.parse.values import stated_mark
from hivjax.text import fold

_AREAS = ("area_name", "district32", "district", "area", "area_id")
_QUARTERS = ("quarter", "calendar_quarter", "survey_mid_calendar_quarter")
_SHARES = {"prevalence": "HIV prevalence, fraction", "art_coverage": "ART coverage, fraction"}
_TESTS = ("anc_known_pos", "anc_tested_pos", "anc_tested", "anc_known_neg")


def adapt(table: Table, source: Source) -> Table | None:
    if table.year_column is None or table.column(*_AREAS) is None:
        return None
    if table.has("anc_tested", "anc_tested_pos"):
        values = _antenatal(table, source)
    elif table.column("art_current", "current_art") is not None:
        values = {"People on ART": table.cells("art_current", "current_art")}
    elif table.has("area_id", "indicator", "n_eff_kish", "estimate"):
        values = _surveys(table)
    else:
        return None
    places = _places(table)
    columns = {
        "hivjax region": places,
        "Year": [row[table.year_column] for row in table.rows],
        "Age": table.cells("age_group"),
        "Sex": table.cells("sex"),
    }
    if table.column(*_QUARTERS) is not None:
        columns["Quarter"] = table.cells(*_QUARTERS)
    if "Positive" in values:
        columns["Site"] = [f"{place} (routine tests)" for place in places]
    return replace(table.rewritten(columns | values), publisher="Naomi")


def _places(table: Table) -> list[Cell]:
    """Return each row's area name, qualified if another area or a country has the same name."""
    pairs = list(zip(table.texts(*_AREAS), table.texts("area_id"), strict=True))
    uses = Counter(name for name, _ in {(fold(name), fold(code)) for name, code in pairs})
    spelling = {fold(name): name for name, _ in reversed(pairs)}

    def place(name: str, code: str) -> str:
        name = spelling[fold(name)]
        if regions.is_country(code.upper()):
            return code.upper()
        if name and uses[fold(name)] > 1:
            return f"{name} ({code})"
        return f"{name} (district)" if name and regions.resembles_known(name) else name

    identifiers = {pair: place(*pair) for pair in set(pairs)}
    return [identifiers[pair] for pair in pairs]


def _antenatal(table: Table, source: Source) -> dict[str, list[Cell]]:
    """Return the columns of antenatal positives and sample sizes.

    Women who knew their status are not tested again, so they are added to the denominator, and to
    the numerator if they are positive.
    """
    if not table.has("anc_known_pos"):
        raise InputError("It lacks anc_known_pos, without which prevalence would be too low.")
    cells = [table.cells(name) for name in _TESTS]
    has_commas = any("," in str(cell) for column in cells for cell in column)
    mark = stated_mark(cells, source) or ("." if has_commas else ",")  # counts are integers
    distinct = filter(is_number, set().union(*cells))
    numbers = {cell: float(read.number.value) for cell in distinct if (read := parse(cell, mark))}
    positives: list[Cell] = []
    sizes: list[Cell] = []
    for *counts, negative in zip(*cells, strict=True):
        counts += [] if is_gap(negative) else [negative]
        if others := [cell for cell in counts if cell not in numbers]:
            positives.append(others[0])  # a gap, or a bad cell that will be reported
            sizes.append("")
            continue
        known, new, tested, *negatives = (numbers[cell] for cell in counts)
        positives.append(known + new)
        sizes.append(known + tested + sum(negatives))
    return {"Positive": positives, "Tested": sizes}


def _surveys(table: Table) -> dict[str, list[Cell]]:
    names = table.texts("indicator")
    is_prevalence = [fold(name) == "prevalence" for name in names]
    sizes = zip(is_prevalence, table.cells("n_eff_kish"), strict=True)
    return {
        "Indicator": [_SHARES.get(fold(name), f"{name} (Naomi)") for name in names],
        "Value": table.cells("estimate"),
        "Lower": table.cells("ci_lower"),
        "Upper": table.cells("ci_upper"),
        "Sample size": [size if counts else "" for counts, size in sizes],
        "Source": table.cells("survey_id"),
    }
