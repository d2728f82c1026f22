"""The observation table: its columns, what a valid row is, and which rows a model can use."""

import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.errors import InputError, unknown
from hivjax.surveillance import regions
from hivjax.surveillance.indicators import BY_NAME, INDICATORS, RATES
from hivjax.text import fold, tidy

AGES = ("15-49", "15+", "all")  # those that a model without strata has
SEXES = ("both", "female", "male")
YEARS = range(1900, 2101)
MAX_PEOPLE = 2e10
# Prefixes of the `source` column for Spectrum's own output, and for its future years.
STORED = "Spectrum's stored "
PROJECTED = f"{STORED}projection"

_AGE_GROUP = re.compile(r"(\d{1,3}) ?(?:\+|- ?(\d{1,3}))")
_LATER_SURVEY = re.compile(r" #\d+$")
TRUTH = dict.fromkeys(("true", "1", "1.0", "yes", "y", "t", "vrai", "wahr", "verdadero"), True)
TRUTH |= dict.fromkeys(("false", "0", "0.0", "no", "n", "f", "faux", "falsch", "falso", ""), False)

SeriesKey = tuple[str, str, str, str, str, bool, str, str]


class Observation(NamedTuple):
    """One row of the observation table. If `censored`, `value` is an upper limit."""

    region: str
    year: int
    indicator: str
    ages: str
    value: float
    lower: float | None = None
    upper: float | None = None
    censored: bool = False
    sample_size: float | None = None
    source: str = ""
    site: str = ""
    sex: str = "both"
    group: str = ""

    @property
    def series(self) -> SeriesKey:
        """The key of this row's series, which may have only one value per year.

        Surveys, each clinic and Spectrum's stored results are separate series. So is a year's
        second survey, whose source ends in " #2".
        """
        region, _, indicator, ages, _, _, _, _, size, source, site, sex, group = self
        if size is None:
            kind = STORED if source.startswith(STORED) else ""
        else:
            kind = later[0] if (later := _LATER_SURVEY.search(source)) else ""
        return region, group, sex, indicator, ages, size is not None, site, kind


COLUMNS = Observation._fields[:10]
REQUIRED = COLUMNS[:5]


def age_group(text: str) -> str | None:
    """Return the text as `all`, `a-b` or `a+`, or None if it is not an age group."""
    match = _AGE_GROUP.fullmatch(fold(text))
    if not match:
        return "all" if fold(text) == "all" else None
    first = int(match[1])
    if match[2] is None:
        return f"{first}+" if first else "all"
    return f"{first}-{int(match[2])}" if first <= int(match[2]) else None


def fault(row: Observation) -> str | None:
    """Return the reason why the row is invalid, or None if it is valid."""
    _, year, indicator, _, value, lower, upper, censored, size, _, site, _, _ = row
    if year not in YEARS:
        return f"the year {year} is not between {YEARS[0]} and {YEARS[-1]}"
    maximum = 1.0 if indicator in RATES else MAX_PEOPLE
    if not 0 <= value <= maximum:
        return _out_of_range(indicator, value)
    if lower is not None and not 0 <= lower <= maximum:
        return f"the lower bound of {_out_of_range(indicator, lower)}"
    if upper is not None and not 0 <= upper <= maximum:
        return f"the upper bound of {_out_of_range(indicator, upper)}"
    if lower is not None and lower > value:
        return f"the lower bound {lower:g} is above the value {value:g}"
    if upper is not None and upper < value and not censored:
        return f"the upper bound {upper:g} is below the value {value:g}"
    if size is not None and not 0 < size < math.inf:
        return f"the sample size must be above 0, not {size:g}"
    if value == 0 and (censored or indicator == "population"):
        return "a ceiling of 0 says nothing" if censored else "the population is 0"
    if site and (indicator != "prevalence" or size is None):
        return "a row with a clinic site must be a prevalence with a sample size"
    return None


def _out_of_range(indicator: str, number: float) -> str:
    if not math.isfinite(number):
        return f"{indicator} is {number}, not a finite number"
    if number < 0:
        return f"{indicator} is negative ({number:g})"
    if indicator in RATES:
        return f"{indicator} is {number:g}, above 1: it is a fraction, and 0.05 is 5%"
    return f"{indicator} is {number:g}, more people than there are"


def truth(cell: object) -> bool:
    """Parse a cell of the `censored` column as a boolean."""
    flag = TRUTH.get(fold(str(cell)))
    if flag is None:
        raise InputError(f"censored must be true or false, not {cell!r}.")
    return flag


def people(row: Observation) -> str:
    """Describe a row's population, as in "15-49" or "15-49, female, sex workers"."""
    return ", ".join(filter(None, [row.ages, row.sex.replace("both", ""), row.group]))


def describe(row: Observation) -> str:
    """Name a row's region, year, indicator and population, for a message."""
    site = f", site {row.site}" if row.site else ""
    name = regions.display_name(row.region)
    return f"{name} {row.year}, {row.indicator} (ages {people(row)}{site})"


def shown(row: Observation) -> str:
    """Format a row's value for a message."""
    return f"{'at most ' if row.censored else ''}{row.value:.12g}"


def agree(one: Observation, other: Observation) -> bool:
    """Return whether two rows have the same value, apart from rounding error."""
    return math.isclose(one.value, other.value, rel_tol=1e-9)


def frame_of(rows: Iterable[Observation]) -> pd.DataFrame:
    """Build the observation table, sorted by region, series and year."""
    ordered = sorted(rows, key=lambda row: (row.series, row.year))
    columns: dict[str, Any] = dict(
        zip(Observation._fields, zip(*ordered, strict=True), strict=True)
    )
    kinds = dict.fromkeys(("value", "lower", "upper", "sample_size"), "float64")
    for name, kind in (kinds | {"year": "int64", "censored": "bool"}).items():
        columns[name] = np.array(columns[name], dtype=kind)
    if not any(columns["site"]):
        del columns["site"]
    return pd.DataFrame(columns)


def is_stored_result(frame: pd.DataFrame) -> pd.Series:
    """Return a mask of the rows that are Spectrum's output rather than its input data."""
    return frame["source"].str.startswith(STORED)


def without_subgroups(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows for the whole population at the ages in `AGES`, counting no evidence twice.

    Spectrum's stored results stand in for data only in a region that has no other measure of its
    epidemic, and then only for past years and for series that nothing else gives.
    """
    keep = frame["ages"].isin(AGES)
    for column, everyone in (("sex", "both"), ("group", "")):
        if column in frame:
            keep &= frame[column].fillna(everyone) == everyone
    stored = is_stored_result(frame)
    if (stored & keep).any():
        measures = [
            name for name, indicator in BY_NAME.items() if indicator.error not in ("input", "share")
        ]
        measured = frame["region"][keep & ~stored & frame["indicator"].isin(measures)]
        series = pd.MultiIndex.from_frame(frame[["region", "indicator", "ages"]])
        repeats = frame["region"].isin(measured) | series.isin(series[keep & ~stored])
        keep &= ~(stored & (repeats | frame["source"].str.startswith(PROJECTED)))
    return frame if keep.all() else _tidy_rows(frame[keep])


def _tidy_rows(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.reset_index(drop=True)
    return rows.drop(columns="site") if "site" in rows and not rows["site"].any() else rows


def checked(frame: pd.DataFrame) -> pd.DataFrame:
    """Validate a table that has at least the `REQUIRED` columns, and return it with all columns."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The observations must be a DataFrame, not {type(frame).__name__}. "
            "hivjax.read_surveillance(path) makes one from a file."
        )
    renamed = frame.rename(columns=lambda name: fold(str(name)).replace(" ", "_"))
    if absent := [name for name in REQUIRED if name not in renamed]:
        raise InputError(
            f"The table has no column {', '.join(absent)}. It needs: {', '.join(REQUIRED)}."
        )
    if duplicated := [name for name in Observation._fields if list(renamed).count(name) > 1]:
        raise InputError(f"The table has two columns called {duplicated[0]}.")
    if renamed.empty:
        raise InputError("The table has no rows.")
    names = regions.identify_all(str(name) for name in renamed["region"].dropna().unique())
    readers = _CELL_READERS | {"region": lambda cell: names[str(cell)]}
    columns = [_parse_column(renamed, name, readers[name]) for name in Observation._fields]
    rows: dict[tuple[SeriesKey, int], tuple[object, Observation]] = {}
    for label, row in zip(frame.index, map(Observation, *columns), strict=True):
        if problem := fault(row):
            raise InputError(f"Row {label} of the table, {describe(row)}: {problem}.")
        earlier, first = rows.setdefault((row.series, row.year), (label, row))
        if first is not row and (not agree(first, row) or first.censored != row.censored):
            raise InputError(
                f"Rows {earlier} and {label} of the table conflict: {describe(row)} is both "
                f"{shown(first)} and {shown(row)}. Keep one."
            )
    result = frame_of(row for _, row in rows.values())
    result.attrs = {"notices": [], "inputs": {}} | frame.attrs
    return result


def _parse_column(frame: pd.DataFrame, name: str, read: Callable[[Any], object]) -> list[Any]:
    """Parse and validate a column's cells. Each distinct cell is parsed once."""
    if name not in frame:
        return [read(None)] * len(frame)
    cells = frame[name].astype(object).where(frame[name].notna(), None).tolist()
    parsed: dict[object, object] = {}
    keys = list(map(repr, cells)) if frame[name].dtype == object else cells  # as True == 1
    for key, cell in dict(zip(keys, cells, strict=True)).items():
        try:
            if name in REQUIRED and (cell is None or not str(cell).strip()):
                namibia = ' pandas reads Namibia\'s "NA" as missing: write NAM.'
                hint = namibia if name == "region" else ""
                raise InputError(f"the {name} is missing (empty or NaN).{hint}")
            parsed[key] = read(cell)
        except InputError as error:
            raise InputError(f"Row {frame.index[keys.index(key)]} of the table: {error}") from None
    return [parsed[key] for key in keys]


def _parse_number(what: str, cell: Any) -> float | None:
    if cell is None:
        return None
    try:
        if not isinstance(cell, bool | np.bool_):
            return float(f"{float(cell):.15g}")  # 17.2 / 100 has noise in its 17th digit
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"the {what} must be a number, not {cell!r}.")


def _parse_year(cell: object) -> int:
    year = _parse_number("year", cell)
    if year is None or not year.is_integer():
        raise InputError(f"the year must be a whole number, not {cell!r}.")
    return int(year)


def _parse_indicator(cell: object) -> str:
    if fold(str(cell)) not in INDICATORS:
        raise unknown("indicator", cell, INDICATORS)
    return fold(str(cell))


def _parse_ages(cell: object) -> str:
    if ages := age_group(str(cell)):
        return ages
    raise bad_ages(repr(cell))


def bad_ages(shown: str) -> InputError:
    return InputError(f"ages must be one of {', '.join(AGES)} or another such range, not {shown}.")


def _parse_sex(cell: object) -> str:
    sex = fold(_parse_text(cell)) or "both"
    if sex not in SEXES:
        raise InputError(f"sex must be one of {', '.join(SEXES)}, not {cell!r}.")
    return sex


def _parse_text(cell: object) -> str:
    return "" if cell is None else tidy(str(cell))


_CELL_READERS: dict[str, Callable[[Any], object]] = {
    "year": _parse_year,
    "indicator": _parse_indicator,
    "ages": _parse_ages,
    **{name: partial(_parse_number, name) for name in ("value", "lower", "upper", "sample_size")},
    "censored": lambda cell: cell is not None and truth(cell),
    "source": lambda cell: _parse_text(cell) or "your own table",
    "site": _parse_text,
    "sex": _parse_sex,
    "group": _parse_text,
}
