"""CDC's AtlasPlus. Its "HIV prevalence" is a count, and only of people who have been diagnosed."""

import re
from dataclasses import replace

from hivjax.surveillance import regions
from hivjax.surveillance.context import Cell, NothingUsable, Source, quoted
from hivjax.surveillance.layout.headings import key_of
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse.labels import OTHER_INDICATOR
from hivjax.text import fold

_DIAGNOSED = "hiv prevalence"
_AWARE = "People who know their status (%)"
_SERIES = {
    _DIAGNOSED: "people living with HIV",
    "estimated hiv prevalence": "people living with HIV",
    "estimated hiv incidence": "new HIV infections",
    "hiv diagnoses": "HIV diagnoses",
    "aids diagnoses": "AIDS diagnoses",
    "aids classifications": "AIDS diagnoses",
    "knowledge of status": _AWARE,
}
_ALL_CAUSES = "CDC counts deaths from any cause among people with HIV"
_REASONS = {
    "hiv deaths": _ALL_CAUSES,
    "aids deaths": _ALL_CAUSES,
    "hiv viral suppression": "CDC's share is of diagnosed people, not of those on ART",
}
_STRATA = ("Age Group", "Sex", "Race/Ethnicity", "Transmission Category")
_EVERYONE = re.compile(r"|all .*|both sexes|(?:ages )?13 years and older")
_STRATUM_IN_TITLE = re.compile(
    r"\| ((?:fe)?male|(?:ages )?\d\d(?:-\d\d|\+)|black|white|hispanic|asian|american indian|"
    r"native hawaiian|multiracial|injection|heterosexual)(?![a-z\d])"
)


def adapt(table: Table, source: Source) -> Table | None:
    if not table.has("Indicator", "Geography", "FIPS"):
        return None
    title = fold(" ".join(table.titles))
    if not any(map(table.has, _STRATA)) and (part := _STRATUM_IN_TITLE.search(title)):
        raise NothingUsable(
            f"By its title it is for part of the population ({part[1]}). Export it for both sexes, "
            "all races, all transmission categories and ages 13 and older, or with those columns."
        )
    names = table.texts("Indicator")
    indicators = [fold(text).partition(" (")[0] for text in names]
    # The estimate includes people who have not been diagnosed, so it is the one to fit.
    used = _SERIES.keys() - ({_DIAGNOSED} if "estimated hiv prevalence" in indicators else set())
    for indicator, name in dict(zip(indicators, names, strict=True)).items():
        if indicator not in used:
            source.skip(quoted(name), _REASONS.get(indicator, OTHER_INDICATOR))
    keep = [indicator in used for indicator in indicators]
    if not any(keep):
        raise NothingUsable(
            "It has no HIV prevalence, incidence, diagnoses or knowledge of status."
        )

    printed = re.search(r"date printed:.*?(20\d\d)", title)
    credit = f"CDC AtlasPlus{f', printed {printed[1]}' if printed else ''} (ages 13+"
    source.note("CDC's ages 13 and older are read as 15+.")
    if _DIAGNOSED in used and _DIAGNOSED in indicators:
        credit += "; diagnosed people only"
        source.note(
            "CDC's 'HIV prevalence' counts diagnosed people only. It is read as plhiv, which it "
            "understates: export 'Estimated HIV prevalence' to include the undiagnosed."
        )
    ages, sexes, races, routes = (
        ["" if _EVERYONE.fullmatch(fold(text)) else text for text in table.texts(heading)]
        for heading in _STRATA
    )
    places = {name: _place(name) for name in set(table.texts("Geography"))}
    columns: dict[str, list[Cell]] = {
        "Region": [places[name] for name in table.texts("Geography")],
        "Year": table.cells("Year"),
        "Age": [text or "15+" for text in ages],
        "Sex": sexes,
        "Group": [", ".join(filter(None, pair)) for pair in zip(races, routes, strict=True)],
    }
    people = list(zip(*columns.values(), strict=True))
    labels = [_SERIES.get(indicator) for indicator in indicators]
    for label in dict.fromkeys(_SERIES.values()):
        stem = "Percent" if label == _AWARE else "Cases"
        value = next((h for h in table.headings if key_of(h) == f"{stem.lower()}95ci"), stem)
        for bound, heading in {"": value, " lower": f"{stem} LCI", " upper": f"{stem} UCI"}.items():
            cells = zip(labels, table.cells(heading), strict=True)
            columns[label + bound] = [
                cell if row_label == label else "" for row_label, cell in cells
            ]
    columns["population"] = _populations(table, people, indicators, keep)
    rewritten = replace(table.rewritten(columns, keep), titles=[], footnotes=[])
    return replace(rewritten, publisher="CDC", credit=credit + ")")


def _populations(
    table: Table, people: list[tuple[Cell, ...]], indicators: list[str], keep: list[bool]
) -> list[Cell]:
    """Return the population column, with one value per place, year and stratum.

    Indicators may disagree on the population, and for a share the column means something else.
    """
    cells, order = table.cells("Population"), list(_SERIES)
    rows = [row for row, kept in enumerate(keep) if kept and _SERIES[indicators[row]] != _AWARE]
    first: dict[tuple[Cell, ...], int] = {}
    for row in sorted(rows, key=lambda row: order.index(indicators[row])):
        if re.search(r"\d", str(cells[row])):
            first.setdefault(people[row], row)
    return [cell if first.get(people[row]) == row else "" for row, cell in enumerate(cells)]


def _place(name: str) -> str:
    """Return a state's ISO 3166-2 code, so that Georgia is not taken for the country."""
    name = name.rstrip("^* ")
    return regions.provinces().get(fold(name), {}).get("US", name)
