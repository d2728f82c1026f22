"""What a report shows of each region of a fit."""

from dataclasses import dataclass

import numpy as np

from hivjax.calibration.observations.samples import is_census
from hivjax.calibration.observations.series import (
    ANTENATAL,
    EVIDENCE,
    KEYS,
    Series,
    as_rows,
    measures,
)
from hivjax.calibration.results.fit import Fit
from hivjax.rows import Rows
from hivjax.surveillance.table import is_stored_result

_YEARS_BEFORE_DATA, _REPORTS_FROM = 5, 1980


@dataclass(frozen=True)
class Shown:
    """The tables that a report shows for one region of a fit.

    `data` holds the observations, `stored` holds Spectrum's own results where they were not fitted,
    and `numbers` holds the reproduction numbers and related quantities by year.
    """

    region: str
    first_year: int
    last_year: int
    data: Rows
    stored: Rows
    fitted: Rows
    numbers: Rows
    summary: Rows
    goodness: Rows


def by_series(rows: Rows) -> dict[Series, Rows]:
    return {Series(*key): series_rows for key, series_rows in rows.groups(*KEYS).items()}


def by_region(fit: Fit) -> dict[str, Shown]:
    tables = map(Rows.of, (fit.fitted, fit.reproduction, fit.summary, fit.goodness))
    split = [(rows.groups("region"), rows[:0]) for rows in (_observations(fit), *tables)]
    return {
        region: _build_view(
            region, notes.last_year, *(groups.get(region, empty) for groups, empty in split)
        )
        for region, notes in fit._notes.items()
    }


def _observations(fit: Fit) -> Rows:
    """Return the observations, each labelled with the indicator that it was compared with."""
    rows = as_rows(table := fit.observations)
    antenatal = rows.among("region", set(fit.fitted.region[fit.fitted.indicator == ANTENATAL]))
    measure = np.where(antenatal, measures(rows, antenatal=True), rows.indicator)
    return rows.assign(
        indicator=measure,
        census=is_census(rows.assign(measure=measure)),
        stored=is_stored_result(table),
        derived=(table.indicator == "art_coverage") & table.source.str.startswith("Spectrum"),
    )


def _build_view(
    region: str, last: int, rows: Rows, fitted: Rows, numbers: Rows, summary: Rows, goodness: Rows
) -> Shown:
    evidence = rows.among("indicator", (*EVIDENCE, ANTENATAL))
    # Spectrum's stored results stand in for data where there are none.
    stored = rows.stored & (not rows.stored[evidence].all())
    stored |= rows.derived & stored.any()
    first = int(rows.year[evidence & ~stored].min()) - _YEARS_BEFORE_DATA
    if (fitted.indicator == "diagnoses").any():  # the infections came long before them
        first = min(first, _REPORTS_FROM)
    fitted = fitted[fitted.year >= first]
    return Shown(
        region, first, last, rows[~stored], rows[stored], fitted, numbers, summary, goodness
    )
