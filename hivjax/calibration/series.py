"""The series that a model can be compared with, and how a table's rows divide among them."""

import numpy as np
import pandas as pd

from hivjax.surveillance.table import AGES

# Indicators whose errors go together: UNAIDS derives them from one another.
GROUPS = {
    "error_prevalence": ("prevalence", "plhiv"),
    "error_deaths": ("aids_deaths",),
    "error_incidence": ("incidence", "new_infections"),
}
FITTED = tuple(indicator for indicators in GROUPS.values() for indicator in indicators)
SERIES = tuple((name, ages) for name in (*FITTED, "on_art", "art_coverage") for ages in AGES)

_MOST_DIGITS = 6


def fitted_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows that enter the likelihood, with the columns that it works from.

    `raw` marks surveys and clinics. A published zero becomes a ceiling at half its rounding step.
    """
    rows = rows[rows.indicator.isin(FITTED)].reset_index(drop=True)
    rows["site"] = rows["site"].fillna("") if "site" in rows else ""
    rows["raw"] = (rows.indicator == "prevalence") & rows.sample_size.notna() & ~rows.censored
    rows["series"] = np.array(
        [SERIES.index(key) for key in zip(rows.indicator, rows.ages, strict=True)], int
    )
    group_of = {name: n for n, names in enumerate(GROUPS.values()) for name in names}
    rows["group"] = rows.indicator.map(group_of).astype(int)
    rows["step"] = 0.0
    for _, one in rows[~rows.raw].groupby("series"):
        rows.loc[one.index, "step"] = rounding_steps(one.value.to_numpy())
    zero = (rows.value == 0) & ~rows.raw
    rows.loc[zero, "value"] = rows.step[zero] / 2
    rows["censored"] |= zero
    return rows[(rows.value > 0) | rows.raw].reset_index(drop=True)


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
    mantissa, exponent = f"{value:.{_MOST_DIGITS - 1}e}".split("e")
    return len(mantissa.replace(".", "").rstrip("0")), int(exponent)
