"""A region's population through the simulated years, from whatever the table has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hivjax.rows import Rows
from hivjax.surveillance.population import embedded_population

# Assumed where nothing is known: each age group against those aged 15-49, and yearly growth.
TYPICAL_SIZE = {"15-49": 1.0, "15+": 1.35, "all": 2.0}
TYPICAL_GROWTH = 0.015
NOMINAL_ADULTS = 1e6
_TREND_YEARS = 10
_SMALLEST_OLD_SHARE = 0.05


@dataclass(frozen=True)
class Demography:
    sizes: dict[str, np.ndarray]  # by age group, one value a year
    size_scale: float  # how uncertain the log of the size is
    growth_known: bool
    counts_known: bool  # whether head counts mean anything
    assumptions: tuple[str, ...]


def with_embedded_population(rows: pd.DataFrame) -> pd.DataFrame:
    """One region's rows, with the UN's population if they have none and it is there."""
    if ((rows.indicator == "population") & (rows.group == "") & (rows.sex == "both")).any():
        return rows
    embedded = embedded_population(rows.region.iloc[0])
    embedded = embedded[embedded.columns.intersection(rows.columns)].assign(
        **({"site": ""} if "site" in rows else {})
    )
    return pd.concat([rows, embedded], ignore_index=True) if len(embedded) else rows


def demography(rows: Rows, years: np.ndarray) -> Demography:
    known = rows[(rows.indicator == "population") & ~rows.censored]
    if not known:
        return _inferred(rows.frame(), years)
    sizes = {ages: _extended(age_rows, years) for ages, age_rows in known.groups("ages").items()}
    assumptions = []
    nearest = next(ages for ages in TYPICAL_SIZE if ages in sizes)
    scale = 0.05 if nearest == "15-49" else 0.15
    if missing := [ages for ages in TYPICAL_SIZE if ages not in sizes]:
        ratios = {ages: TYPICAL_SIZE[ages] / TYPICAL_SIZE[nearest] for ages in missing}
        sizes |= {ages: ratio * sizes[nearest] for ages, ratio in ratios.items()}
        listed = " and ".join(f"ages {ages} as {ratio:.2g} times" for ages, ratio in ratios.items())
        assumptions.append(
            f"The population is not given for every age group: {listed} ages {nearest}."
        )
    sizes["15+"] = np.maximum(sizes["15+"], (1 + _SMALLEST_OLD_SHARE) * sizes["15-49"])
    sizes["all"] = np.maximum(sizes["all"], sizes["15+"])
    first, last = known.year.min(), known.year.max()
    if first == last:
        assumptions.append(f"The population is known only for {first}; its growth is estimated.")
    elif first > years[0] or last < rows.year.max():
        assumptions.append(
            f"The population is known for {first}-{last} ({known.source[0]}), and continues "
            "its nearest trend outside those years."
        )
    return Demography(sizes, scale, first < last, True, tuple(assumptions))


def _extended(rows: Rows, years: np.ndarray) -> np.ndarray:
    """Return the population in each of `years`, interpolated log-linearly between known years.

    Beyond those, it is extrapolated at the growth rate of the nearest decade.
    """
    known, first = np.unique(rows.year.astype(float), return_index=True)
    logs = np.log(rows.value[first])
    span = min(_TREND_YEARS, known[-1] - known[0])
    early = late = TYPICAL_GROWTH
    if span:
        early = (np.interp(known[0] + span, known, logs) - logs[0]) / span
        late = (logs[-1] - np.interp(known[-1] - span, known, logs)) / span
    beyond = early * np.minimum(years - known[0], 0) + late * np.maximum(years - known[-1], 0)
    return np.exp(np.interp(years, known, logs) + beyond)


def _inferred(rows: pd.DataFrame, years: np.ndarray) -> Demography:
    """Estimate the demography of a region whose table has no population.

    A count divided by its rate implies a population. A count alone gives only a rough guess.
    """
    exact = rows[~rows.censored & (rows.value > 0)]

    def yearly(indicator: str) -> pd.Series:
        return exact[exact.indicator == indicator].groupby("year").value.min()

    implied = pd.concat(
        [yearly("plhiv") / yearly("prevalence"), yearly("new_infections") / yearly("incidence")]
    ).dropna()
    counts = rows[rows.indicator.isin(("plhiv", "new_infections", "aids_deaths"))]
    middle = rows.year.median()
    if len(implied):
        at_middle = implied * np.exp(TYPICAL_GROWTH * (middle - implied.index.to_numpy(float)))
        size, scale = 0.9 * at_middle.median(), 0.3
        note = "No population is given: its size and growth are estimated from counts and rates."
    elif len(counts):
        living = counts.value * np.where(counts.indicator == "plhiv", 1, 15)
        size, scale = max(living.max(), 1.0) / 0.01, 1.0
        note = (
            "No population is given, and no rate to imply one. Prevalence is assumed to peak near "
            "1%, within a factor of 7: it is not estimated from the data."
        )
    else:
        size, scale = NOMINAL_ADULTS, 0.0
        note = (
            f"No population is given: it is assumed to grow by about {TYPICAL_GROWTH:.1%} a year, "
            "and no head counts are reported."
        )
    adults = size * np.exp(TYPICAL_GROWTH * (years - middle))
    sizes = {ages: ratio * adults for ages, ratio in TYPICAL_SIZE.items()}
    return Demography(sizes, scale, False, len(counts) > 0, (note,))
