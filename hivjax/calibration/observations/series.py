"""The series that a model can be compared with, and how a table's rows divide among them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax.calibration.observations.reports import COUNTED
from hivjax.rows import Rows
from hivjax.surveillance.table import AGES

# Indicators whose errors go together: UNAIDS derives them from one another.
FAMILIES = {
    "error_prevalence": ("prevalence", "plhiv"),
    "error_deaths": ("aids_deaths",),
    "error_incidence": ("incidence", "new_infections"),
}
FITTED = tuple(indicator for indicators in FAMILIES.values() for indicator in indicators)
# These need a model with diagnosis. Only the first two call for one.
OF_DIAGNOSIS = ("diagnoses", "aids_diagnoses", "diagnosed", "late_diagnosis")
EVIDENCE = (*FITTED, *OF_DIAGNOSIS[:2])
ANTENATAL = "antenatal_prevalence"
SERIES = tuple((name, ages) for name in (*FITTED, "on_art", "art_coverage") for ages in AGES)

FAMILY_OF = {name: n for n, names in enumerate(FAMILIES.values()) for name in names}

KEYS = ["indicator", "ages", "sex", "group"]

_NUMBERS = ("value", "lower", "upper", "sample_size")
_MAX_DIGITS = 6
# A published share counts as a survey of this size at most: its years are not independent.
_SHARE_SAMPLE = 150


class Series(NamedTuple):
    indicator: str
    ages: str
    sex: str = "both"
    group: str = ""

    def place(self, further: Sequence["Series"]) -> int:
        """Return the row of this series in curves that hold `SERIES` and then `further`."""
        return SERIES.index(self[:2]) if self.is_usual else len(SERIES) + further.index(self)

    @property
    def is_usual(self) -> bool:
        return self[:2] in SERIES and self[2:] == ("both", "")


def series_of(rows: Rows) -> list[Series]:
    return list(map(Series, rows.measure, rows.ages, rows.sex, rows.group))


def extra_series(rows: Rows) -> tuple[Series, ...]:
    return tuple(sorted(series for series in set(series_of(rows)) if not series.is_usual))


def places_of(series: Sequence[Series], further: Sequence[Series]) -> np.ndarray:
    places = {key: key.place(further) for key in set(series)}
    return np.array([places[key] for key in series], int)


def with_all_columns(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the table with defaults for any missing `site`, `sex` and `group` values.

    Tables that were stored by earlier versions, or that have no clinics, lack these columns.
    """
    usual = {"site": "", "sex": "both", "group": ""}
    lacking = {k: v for k, v in usual.items() if k not in rows or rows[k].hasnans}
    return rows.assign(**{k: rows[k].fillna(v) if k in rows else v for k, v in lacking.items()})


def as_rows(table: pd.DataFrame) -> Rows:
    """An observation table, with every column, each of its usual type."""
    rows = Rows.of(with_all_columns(table))
    numbers = {name: getattr(rows, name).astype(float) for name in _NUMBERS}
    return rows.assign(**numbers, year=rows.year.astype(int), censored=rows.censored.astype(bool))


def measures(rows: Rows, *, antenatal: bool) -> np.ndarray:
    """Return the name of the model's quantity with which each row is compared.

    Clinic data are compared with pregnant women, if the model has them (`antenatal`).
    """
    return np.where(antenatal & (rows.site != "") & (rows.group == ""), ANTENATAL, rows.indicator)


def fitted_rows(rows: Rows, *, antenatal: bool = False, diagnosis: bool = False) -> Rows:
    """The rows that enter the likelihood, with the columns that it needs.

    `raw` marks surveys, clinics and case reports, and `counted` marks the case reports. A published
    zero becomes a censored value, at half its rounding step.
    """
    rows = rows[rows.among("indicator", (*FITTED, *(*OF_DIAGNOSIS, "on_art") * diagnosis))]
    # Deaths without bounds, beside case reports, are registered ones.
    is_report = rows.among("indicator", (*COUNTED, "on_art")) & diagnosis
    has_bounds = rows.among("source", set(rows.source[~np.isnan(rows.upper)]))
    counted = is_report & ~((rows.indicator == "aids_deaths") & has_bounds) & ~rows.censored
    is_share = rows.among("indicator", OF_DIAGNOSIS[2:]) & ~rows.censored
    sampled = ~np.isnan(rows.sample_size)
    limited = 1 / (np.where(sampled, 1 / rows.sample_size, 0.0) + 1 / _SHARE_SAMPLE)
    is_survey = (rows.indicator == "diagnosed") & sampled
    rows = rows.assign(
        counted=counted,
        sample_size=np.where(is_share & ~is_survey, limited, rows.sample_size),
        raw=(rows.indicator == "prevalence") & sampled & ~rows.censored | is_share | counted,
        measure=measures(rows, antenatal=antenatal),
    )
    rows = rows[rows.raw | rows.among("indicator", FITTED)]
    series = places_of(series_of(rows), extra_series(rows))
    steps, zero = np.zeros(len(rows)), (rows.value == 0) & ~rows.raw
    for in_series in (~rows.raw & (series == n) for n in set(series)):
        steps[in_series] = rounding_steps(rows.value[in_series])
    rows = rows.assign(
        series=series,
        family=np.array([FAMILY_OF.get(name, -1) for name in rows.indicator], int),
        step=steps,
        value=np.where(zero, steps / 2, rows.value),
        censored=rows.censored | zero,
    )
    return rows[(rows.value > 0) | rows.raw]


def duplicate_series(rows: Rows) -> dict[int, tuple[int, pd.Series]]:
    """For each all-age series that repeats an adult one: that one, and their ratio by year.

    They differ only by children, who are not modelled, so they are not further evidence.
    """
    exact: dict[int, dict[int, float]] = defaultdict(dict)
    usable = rows[~rows.censored & ~rows.raw]
    for series, year, value in usable.tuples("series", "year", "value"):
        exact[series][year] = value
    duplicates = {}
    for name in FITTED:
        whole = SERIES.index((name, "all"))
        adults = max(
            (SERIES.index((name, a)) for a in ("15+", "15-49")), key=lambda n: len(exact[n])
        )
        both = sorted(exact[whole].keys() & exact[adults].keys())
        if both and len(both) >= 0.75 * len(exact[whole]) and both[-1] == max(exact[whole]):
            ratios = [exact[whole][year] / exact[adults][year] for year in both]
            duplicates[whole] = adults, pd.Series(ratios, both)
    return duplicates


def rounding_steps(values: np.ndarray) -> np.ndarray:
    """The step to which each value of one series was rounded, judged from the series' digits.

    Publishers round to so many decimals or to so many significant digits. A series shows the most
    of each that it has; two significant digits are assumed unless several values have fewer.
    """
    positive = values[values > 0]
    if not len(positive):
        return np.zeros(len(values))
    digits, exponents = np.array([_digits(value) for value in positive]).T
    most = max(digits.max(), 2)
    finest = 10.0 ** (exponents - digits + 1).min()
    if len(set(positive)) < 2 and len(positive) < 4:
        finest /= 10  # one round number is no evidence of rounding
    by_digits = 10.0 ** (np.floor(np.log10(np.where(values > 0, values, finest))) - most + 1)
    return np.maximum(finest, by_digits)


def _digits(value: float) -> tuple[int, int]:
    mantissa, exponent = f"{value:.{_MAX_DIGITS - 1}e}".split("e")
    return len(mantissa.replace(".", "").rstrip("0")), int(exponent)
