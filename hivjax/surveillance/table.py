"""The observation table: its columns, and what a valid row is."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.errors import InputError, unknown
from hivjax.surveillance import regions
from hivjax.surveillance.text import fold, tidy

FRACTIONS = ("prevalence", "art_coverage")
RATES = (*FRACTIONS, "incidence")
COUNTS = ("plhiv", "new_infections", "aids_deaths", "on_art", "population")
INDICATORS = (*RATES, *COUNTS)
AGES = ("15-49", "15+", "all")
YEARS = range(1900, 2101)
MOST_PEOPLE = 2e10

_TRUTH = dict.fromkeys(("true", "1", "1.0", "yes", "y", "t", "vrai", "wahr", "verdadero"), True)
_TRUTH |= dict.fromkeys(("false", "0", "0.0", "no", "n", "f", "faux", "falsch", "falso", ""), False)


class Observation(NamedTuple):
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

    @property
    def series(self) -> tuple[str, str, str, bool, str]:
        """What may have only one value a year. Surveys and each clinic are series of their own."""
        return self.region, self.indicator, self.ages, self.sample_size is not None, self.site


COLUMNS = Observation._fields[:10]
REQUIRED = COLUMNS[:5]


def fault(row: Observation) -> str | None:
    """Why the row cannot be true, if it cannot."""
    if row.year not in YEARS:
        return f"the year {row.year} is not between {YEARS[0]} and {YEARS[-1]}"
    most = 1.0 if row.indicator in RATES else MOST_PEOPLE
    for what, number in (
        ("", row.value),
        ("the lower bound of ", row.lower),
        ("the upper bound of ", row.upper),
    ):
        if number is None or 0 <= number <= most:
            continue
        if not math.isfinite(number):
            return f"{what}{row.indicator} is {number}, not a finite number"
        if number < 0:
            return f"{what}{row.indicator} is negative ({number:g})"
        if row.indicator in RATES:
            return f"{what}{row.indicator} is {number:g}, above 1: it is a fraction, and 0.05 is 5%"
        return f"{what}{row.indicator} is {number:g}, more people than there are"
    if row.lower is not None and row.lower > row.value:
        return f"the lower bound {row.lower:g} is above the value {row.value:g}"
    if row.upper is not None and row.upper < row.value and not row.censored:
        return f"the upper bound {row.upper:g} is below the value {row.value:g}"
    if row.sample_size is not None and not 0 < row.sample_size < math.inf:
        return f"the sample size must be above 0, not {row.sample_size:g}"
    if row.value == 0 and (row.censored or row.indicator == "population"):
        return "a ceiling of 0 says nothing" if row.censored else "the population is 0"
    if row.site and (row.indicator != "prevalence" or row.sample_size is None):
        return "a row with a clinic site must be a prevalence with a sample size"
    return None


def truth(cell: Any) -> bool:
    """The `censored` column's cell."""
    found = _TRUTH.get(fold(str(cell)))
    if found is None:
        raise InputError(f"censored must be true or false, not {cell!r}.")
    return found


def describe(row: Observation) -> str:
    site = f", site {row.site}" if row.site else ""
    return f"{regions.display_name(row.region)} {row.year}, {row.indicator} (ages {row.ages}{site})"


def agree(one: Observation, other: Observation) -> bool:
    return math.isclose(one.value, other.value, rel_tol=1e-9)


def frame_of(rows: Iterable[Observation]) -> pd.DataFrame:
    """The table, in order of region, series and year."""
    ordered = sorted(rows, key=lambda row: (*row.series, row.year))
    columns: dict[str, Any] = dict(
        zip(Observation._fields, zip(*ordered, strict=True), strict=True)
    )
    kinds = dict.fromkeys(("value", "lower", "upper", "sample_size"), "float64")
    for name, kind in (kinds | {"year": "int64", "censored": "bool"}).items():
        columns[name] = np.array(columns[name], dtype=kind)
    if not any(columns["site"]):
        del columns["site"]
    return pd.DataFrame(columns)


def checked(frame: pd.DataFrame) -> pd.DataFrame:
    """A complete, valid observation table from one that has at least the first five columns."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The observations must be a DataFrame, not {type(frame).__name__}. "
            "hivjax.read_surveillance(path) makes one from a file."
        )
    given = frame.rename(columns=lambda name: fold(str(name)).replace(" ", "_"))
    if absent := [name for name in REQUIRED if name not in given]:
        raise InputError(
            f"The table has no column {', '.join(absent)}. It needs: {', '.join(REQUIRED)}."
        )
    if twice := [name for name in Observation._fields if list(given).count(name) > 1]:
        raise InputError(f"The table has two columns called {twice[0]}.")
    if given.empty:
        raise InputError("The table has no rows.")
    cells = given.loc[:, given.columns.isin(Observation._fields)]
    cells = cells.reindex(columns=list(Observation._fields)).astype(object)
    cells = cells.where(cells.notna(), None)
    names = regions.identify_all(str(name) for name in cells["region"].dropna().unique())
    rows: dict[tuple, tuple[Any, Observation]] = {}
    for label, record in zip(frame.index, cells.to_numpy().tolist(), strict=True):
        try:
            row = _row(Observation(*record), names)
        except InputError as error:
            raise InputError(f"Row {label} of the table: {error}") from None
        if problem := fault(row):
            raise InputError(f"Row {label} of the table, {describe(row)}: {problem}.")
        earlier, first = rows.setdefault((row.series, row.year), (label, row))
        if not agree(first, row) or first.censored != row.censored:
            raise InputError(
                f"Rows {earlier} and {label} of the table conflict: {describe(row)} is both "
                f"{shown(first)} and {shown(row)}. Keep one."
            )
    result = frame_of(row for _, row in rows.values())
    result.attrs = {"notices": [], "inputs": {}} | frame.attrs
    return result


def shown(row: Observation) -> str:
    return f"{'at most ' if row.censored else ''}{row.value:.12g}"


def _row(cells: Any, names: dict[str, str]) -> Observation:
    for name in REQUIRED:
        if getattr(cells, name) is None or not str(getattr(cells, name)).strip():
            hint = ' pandas reads Namibia\'s "NA" as missing: write NAM.' * (name == "region")
            raise InputError(f"the {name} is missing (empty or NaN).{hint}")
    indicator, ages = fold(str(cells.indicator)), fold(str(cells.ages))
    if indicator not in INDICATORS:
        raise unknown("indicator", cells.indicator, INDICATORS)
    if ages not in AGES:
        raise InputError(f"ages must be one of {', '.join(AGES)}, not {cells.ages!r}.")
    year, value, lower, upper, size = (
        _number(getattr(cells, name), name)
        for name in ("year", "value", "lower", "upper", "sample_size")
    )
    if not year.is_integer():
        raise InputError(f"the year must be a whole number, not {cells.year!r}.")
    return Observation(
        region=names[str(cells.region)],
        year=int(year),
        indicator=indicator,
        ages=ages,
        value=value,
        lower=lower,
        upper=upper,
        censored=cells.censored is not None and truth(cells.censored),
        sample_size=size,
        source=tidy(str(cells.source or "")) or "your own table",
        site=tidy("" if cells.site is None else str(cells.site)),
    )


def _number(cell: Any, what: str) -> Any:
    if cell is None:
        return None
    try:
        if not isinstance(cell, bool | np.bool_):
            return float(f"{float(cell):.15g}")  # 17.2 / 100 has noise in its 17th digit
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"the {what} must be a number, not {cell!r}.")
