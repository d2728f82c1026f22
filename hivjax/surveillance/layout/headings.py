"""Recognition of the headings of key columns, and parsing of years, quarters and months."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from hivjax.surveillance.context import Cell
from hivjax.text import fold, tidy

_ROLES = {
    "year": """year years yr time timeperiod period date calendaryear fiscalyear reportingyear
        surveyyear yearofsurvey yearofdiagnosis diagnosisyear
        yeardeath timedim dimtime annee annees ano anio jahr год рік""",
    "country": """country countries countryname nation economy entity countryregion countryorarea
        countryarea countryterritory countriesterritoriesandareas countriesandareas countryorregion
        regioncountry whoregion unaidsregion pays pais land страна краіна""",
    "area": """region regions regionname area areaname location locationname geography
        geographicarea place territory name regiao geoareaname organisationunitname orgunitname
        organisationunit orgunit""",
    "district": """district districts districtname province provinces provincename state states
        statename county counties eppregion
        city municipality department departement governorate oblast zone ward lga subnational
        admin1 admin2 provincia distrito estado municipio""",
    "identified": "hivjaxregion",  # for a publisher that knows its regions' identifiers
    "code": """code countrycode iso iso2 iso3 iso2c iso3c isocode iso3code isoalpha3 alpha3
        countryiso3code areaid areacode regioncode locationcode refarea codepays""",
    "indicator": """indicator indicatorname series seriesname measure measurename variable
        indicateur indicador""",
    "indicator code": "indicatorcode seriescode",
    "ages": "age ages agegroup agerange agename ageband edad",
    "sex": "sex gender sexname sexe sexo",
    "group": "group populationgroup keypopulation riskgroup subpopulation transmissioncategory",
    "scale": """scale unitmult unitmultiplier multiplier magnitude scalefactor scalarfactor
        powercode poweroften factor unitscale""",
    "period": "quarter qtr month trimestre mois mes calendarquarter",
    "detail": """unit units unitofmeasure metric metricname subgroup unitmeasure
        residence statistic estimatetype bound cause causename unite unidad""",
    "site": "site sitename clinic clinicname facility ancsite sentinelsite",
    "source": "source sources datasource survey surveyname fuente fonte",
    "censored": "censored",
    "remark": """note notes comment comments remark remarks footnote footnotes formatted id index
        timecode yearcode unnamed0 flag obsstatus""",
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names.split()}
PLACES = ("country", "area", "district", "code", "identified")
DESCRIPTIONS = (
    "indicator",
    "indicator code",
    "ages",
    "sex",
    "detail",
    "group",
    "scale",
    "kind",
    "flag",
)

_YEAR = r"((?:19|20)\d\d|2100)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_SURVEY = re.compile(r" [a-z]{0,4}(?:dhs|ais|mis|mics|phia|hia|survey)$")  # "2008-09 DHS"
_OF_TIME = re.compile(r"year|period|survey|quarter|month|date")
_YEAR_CELLS = [
    re.compile(pattern)
    for pattern in (
        rf"(?:yr|fy|mid)?[ -]?{_YEAR}(?:[.,]0+)? ?(?:[*†^]+|\(.*\)|\[.*\])?",
        rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?(?:[t ]\d\d?:.*)?",
        rf"\d\d?[-/. ](?:\d\d?|[a-z]{{3,9}})[-/. ]{_YEAR}(?: \d\d?:.*)?",
        rf"(?:cy|fy)?{_YEAR}[ -]?q[1-4]",
        rf"(?:q[1-4]|{_MONTH})[ -]{_YEAR}",
    )
]
_TWO_YEARS = re.compile(rf"{_YEAR} ?[-/] ?(?:19|20)?(\d\d)")
_YEAR_IN_HEADING = re.compile(rf"(?<![\d.])(?:(?<![a-z])(?:yr|fy|x|y))?{_YEAR}(?:\.0)?(?!\d)")
_YEAR_REMARK = re.compile(r"\(covid.*?\)|\((?:prelim|provision)\w*\)")


class Period(NamedTuple):
    """A quarter or a month: period `number` of the `in_year` (4 or 12) that make a year."""

    number: int
    in_year: int


def text_of(cell: Cell) -> str:
    """Return a cell as tidy text. Whole floats lose their ".0", as workbooks store 1990.0."""
    return tidy(str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell))


@lru_cache(maxsize=65536)
def key_of(heading: str) -> str:
    return re.sub(r"[\W_]", "", fold(heading))


def role_of(cell: Cell) -> str | None:
    """Return the role that a heading names, such as "year" or "country", or None."""
    if not isinstance(cell, str) or len(cell) > 60:
        return None
    role = _ROLE_OF.get(key_of(cell))
    if role is None and "(" in cell:  # "Year (calendar)", "Age (years)"
        role = _ROLE_OF.get(key_of(cell.partition("(")[0]))
    if role is None and cell.upper().startswith("TIME_PERIOD:"):  # SDMX adds a label to its code
        return "year"
    if role is None and _ROLE_OF.get(re.sub(r"(?<=\D)\d\d?$", "", key_of(cell))) == "district":
        return "district"  # "district32"
    return role


def may_head_years(cell: Cell) -> bool:
    """Return whether a non-standard heading, such as "YearPos", could head a column of years."""
    return isinstance(cell, str) and len(cell) <= 30 and bool(_OF_TIME.search(key_of(cell)))


@lru_cache(maxsize=4096, typed=True)
def code_of(cell: Cell) -> int | None:
    """Parse an integer code, even if a spreadsheet wrote 404 as 404.0 or 4.04E+02."""
    text = re.sub(r"^(\d{1,3})[ ,.](\d{3})$", r"\1\2", fold(text_of(cell))).replace(",", ".")
    is_number = re.fullmatch(r"[0-9]{1,9}(?:\.[0-9]+)?(?:e\+?0?[0-9])?", text)
    return int(float(text)) if is_number and float(text).is_integer() else None


def period_of(cell: Cell, heading: str = "") -> Period | None:
    """Parse the quarter or month in `Q3`, `CY2020Q3`, `March`, or a number under `heading`."""
    text = fold(text_of(cell))
    if match := re.search(r"(?:q|qtr ?|quarter |^t)([1-4])\b", text):
        return Period(int(match[1]), 4)
    if match := re.fullmatch(rf"({_MONTH})(?:[ -]\d{{4}})?", text):
        return Period(_MONTHS.index(match[1][:3]) + 1, 12)
    in_year = 12 if key_of(heading).startswith("m") else 4
    number = code_of(cell) if heading else None
    return Period(number, in_year) if number and number <= in_year else None


@lru_cache(maxsize=4096, typed=True)
def year_of(cell: Cell) -> int | None:
    """Parse the year in `2020`, `2020 [YR2020]` or a date. `2013-14` gives the first year."""
    if isinstance(cell, date):
        return cell.year
    text = _SURVEY.sub("", fold(text_of(cell)).lstrip("'"))
    text = re.sub(r"^([12])[ ,.'](\d{3})(?![\de])", r"\1\2", text)  # formatted as a number
    if re.fullmatch(r"[12]\.\d{1,3}0*e\+?0?3", text):
        text = f"{float(text):g}"
    for pattern in _YEAR_CELLS:
        if match := pattern.fullmatch(text):
            return int(match[1])
    return int(text[:4]) if spans_two_years(cell) else None


def spans_two_years(cell: Cell) -> bool:
    match = _TWO_YEARS.fullmatch(_SURVEY.sub("", fold(text_of(cell))))
    return bool(match and (int(match[1]) + 1) % 100 == int(match[2]))


def split_year(heading: str) -> tuple[int | None, str]:
    """Split a heading such as `1990_lower` into its year, or None, and the remaining text."""
    text = _YEAR_REMARK.sub("", fold(heading))
    years = set(_YEAR_IN_HEADING.findall(text))
    if (year := year_of(heading)) and not re.search(r"[(\[]", heading):
        return year, ""
    if len(years) != 1:
        return None, heading
    rest = re.sub(r"\[\s*\]", "", _YEAR_IN_HEADING.sub(" ", text))
    return int(years.pop()), " ".join(rest.split())
