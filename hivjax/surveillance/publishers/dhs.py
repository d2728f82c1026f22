"""The DHS Program's household surveys: its API, STATcompiler and the Humanitarian Data Exchange."""

import re
from dataclasses import replace

from hivjax.surveillance.context import Cell, NothingUsable, Source, quoted
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse.labels import read_label
from hivjax.surveillance.parse.numbers import is_gap
from hivjax.text import fold

_PREVALENCE = re.compile(r"ha_hiv([py])_([bwm])_hiv")
_SEXES = {"b": "both", "w": "female", "m": "male"}
_AGES = re.compile(r"(?:total )?(\d\d-\d\d|\d\d\+)")


def adapt(table: Table, source: Source) -> Table | None:
    if table.has("IndicatorId", "SurveyYear", "Value"):
        return _adapt_records(table, source)
    is_compiled = table.has("Survey") and table.year_column == table.column("Survey")
    if is_compiled and any(
        fold(text).startswith("hiv prevalence among") for text in table.headings
    ):
        return _adapt_statcompiler(table, source)
    return None


def _parse_breakdown(category: str, label: str, source: Source) -> tuple[str, str] | None:
    """Return a row's (province, ages), with "" for all, or None for any other breakdown."""
    if fold(category) == "region":
        return label.lstrip(". "), ""
    ages = _AGES.fullmatch(fold(label))
    if ages and re.match(r"$|age(?! at)|total", fold(category)):
        return "", ages[1]
    if fold(label) in ("", "total"):
        return "", ""
    source.skip(f"rows for {quoted(label)}", "neither a region nor an age group")
    return None


def _adapt_records(table: Table, source: Source) -> Table:
    kinds = [_PREVALENCE.fullmatch(fold(code)) for code in table.texts("IndicatorId")]
    rows = zip(
        kinds,
        table.texts("Indicator", "IndicatorId"),
        table.texts("CharacteristicCategory"),
        table.texts("CharacteristicLabel"),
        table.texts("IsPreferred"),
        strict=True,
    )
    keep, provinces, ages = [], [], []
    for kind, name, category, label, preferred in rows:
        if not kind:
            source.skip(quoted(name), "not HIV prevalence in the general population")
        people = _parse_breakdown(category, label, source) if kind else None
        # A survey has several tabulations where the question's recall period varies.
        keep.append(bool(people) and fold(preferred) not in ("0", "false"))
        province, row_ages = people or ("", "")
        usual = "15-24" if kind and kind[1] == "y" else "15-49"
        provinces.append(province)
        ages.append(usual if row_ages in ("", "15-49") else row_ages)
    if not any(keep):
        raise NothingUsable("It lacks 'HIV prevalence among general population' (HA_HIVP_B_HIV).")

    sizes = zip(
        table.cells("DenominatorUnweighted"), table.cells("DenominatorWeighted"), strict=True
    )
    surveys = zip(
        table.texts("SurveyType"), table.texts("SurveyYearLabel", "SurveyYear"), strict=True
    )
    columns = {
        "Country": table.cells("ISO3", "CountryName"),
        "Province": provinces,
        "Year": table.cells("SurveyYear"),
        "Age": ages,
        "Sex": [_SEXES[kind[2]] if kind else "" for kind in kinds],
        "HIV prevalence, %": table.cells("Value"),
        "Lower": table.cells("CILow"),
        "Upper": table.cells("CIHigh"),
        "Sample size": [weighted if is_gap(tested) else tested for tested, weighted in sizes],
        "Source": [f"The DHS Program, {kind.upper() or 'survey'} {year}" for kind, year in surveys],
    }
    return replace(table.rewritten(columns, keep), publisher="DHS")


def _adapt_statcompiler(table: Table, source: Source) -> Table:
    """Adapt STATcompiler's table: a column per indicator, and rows such as "Region : Coast"."""
    parts = [re.split(r" ?: ?", text, maxsplit=1) for text in table.texts("Characteristic")]
    people = [_parse_breakdown(part[0] if part[1:] else "", part[-1], source) for part in parts]
    columns: dict[str, list[Cell]] = {
        "Country": table.cells("Country", "Country Name"),
        "Province": [found[0] if found else "" for found in people],
        "Year": table.cells("Survey"),
        "Source": [f"The DHS Program, {survey.upper()}" for survey in table.texts("Survey")],
    }
    row_ages = [found[1] if found and found[1] != "15-49" else "" for found in people]
    has_sizes = False
    for heading in table.headings:
        tested = re.fullmatch(
            r"number of (.*) interviewed and tested( \(unweighted\))?", fold(heading)
        )
        if tested and not tested[2] and table.has(f"{heading} (unweighted)"):
            continue
        label = read_label(tested[1] if tested else heading)
        if not label.is_clear or not (tested or label.topic == "prevalence"):
            if fold(heading) not in ("", "country", "country name", "survey", "characteristic"):
                source.skip(quoted(heading), "not HIV prevalence in the general population")
            continue
        has_sizes |= bool(tested)
        what = "sample size" if tested else "%" if label.part == "value" else f"%, {label.part}"
        for row, (cell, ages) in enumerate(zip(table.cells(heading), row_ages, strict=True)):
            name = f"HIV prevalence, {label.sex or 'both'}, {ages or label.ages or '15-49'}, {what}"
            columns.setdefault(name, [""] * len(people))[row] = cell
    if not has_sizes:
        columns["Source"] = ["The DHS Program, STATcompiler"] * len(people)
        source.note(
            "it has no numbers tested, so its surveys count as estimates. Export 'Number of "
            "persons interviewed and tested' with them to weigh each by its size."
        )
    found = table.rewritten(columns, list(map(bool, people)))
    return replace(found, footnotes=[], publisher="DHS")
