"""Report a detailed fit by sex, age and group, with diagnoses and Spectrum's own results."""

import numpy as np
import pandas as pd

from hivjax.calibration.observations.series import Series
from hivjax.calibration.observations.subgroups import age_range
from hivjax.calibration.results.group_attribution import (
    ACQUIRED,
    CAUSED,
    CAUSED_YEARS,
    OWN_R0,
    of_group,
)
from hivjax.report.axis import YEARS, Axis, percentage
from hivjax.report.cells import interval_text, short_number
from hivjax.report.chart import Chart, Look, Panel
from hivjax.report.colours import BLUE, ORANGE
from hivjax.report.fit_figures import add_band, estimate_text, series_panels, series_title
from hivjax.report.page import Page
from hivjax.report.region_view import Shown, by_series
from hivjax.rows import Rows
from hivjax.surveillance.table import AGES, RATES

_SEXES = {"female": Look(ORANGE, "women"), "male": Look(BLUE, "men")}
_HEADLINES = (
    "prevalence", "incidence", "plhiv", "new_infections", "aids_deaths", "on_art", "undiagnosed",
    "diagnosed",
)  # fmt: skip
_DELAY = "years_to_diagnosis"


def add_details(page: Page, shown: Shown) -> None:
    if (shown.fitted.sex == "both").all() and (shown.fitted.group == "").all():
        return
    numbers = shown.numbers
    caption = f"Results for {shown.last_year}, with 95% intervals."
    if len(shown.stored):
        caption += " Spectrum's are those stored in the file, after its own adjustments."
    page.table(_latest_year_table(shown), caption)
    if len(delay := numbers[(numbers.quantity == _DELAY) & (numbers.year >= shown.first_year)]):
        panel = Panel("Years from infection to diagnosis", YEARS, Axis(low=0))
        add_band(panel, delay, Look(BLUE))
        page.figure(Chart([panel]), "The mean for those infected in a year, if its rates held.")
    if panels := [*_sex_panels(shown), *_age_panels(shown)]:
        caption = "By sex and age. Squares are data; without any, the patterns are assumed."
        page.figure(Chart(panels, [*_SEXES.values()]), caption)
    if groups := list(dict.fromkeys(shown.fitted.group[shown.fitted.group != ""])):
        _add_groups(page, shown, groups)


def _latest_year_table(shown: Shown) -> pd.DataFrame:
    """Return the headline estimates in the last year of data, beside any from Spectrum."""
    rows = shown.fitted.where(year=shown.last_year, sex="both", group="")
    stored, records = by_series(shown.stored.where(year=shown.last_year)), []
    for row in rows[rows.among("ages", AGES) & rows.among("indicator", _HEADLINES)]:
        spectrum = stored.get(Series(row.indicator, row.ages))
        as_text = percentage if row.indicator in RATES else short_number
        text = as_text(float(f"{spectrum.value[0]:.3g}")) if spectrum else "–"
        records.append((series_title(row.indicator, row.ages), estimate_text(row), text))
    for row in shown.numbers.where(quantity=_DELAY, year=shown.last_year):
        text = interval_text(row.median, row.lower, row.upper)
        records.append(("Years from infection to diagnosis", text, "–"))
    table = pd.DataFrame(records, columns=["Series", "This fit", "Spectrum"])
    return table if stored else table.drop(columns="Spectrum")


def _sex_panels(shown: Shown) -> list[Panel]:
    rows = shown.fitted.where(group="")
    rows = rows[rows.among("sex", _SEXES) & rows.among("ages", AGES)]
    return [
        _both_sexes(series_title(*key), YEARS, series_rows, series_rows.year)
        for key, series_rows in rows.groups("indicator", "ages").items()
    ]


def _both_sexes(title: str, x_axis: Axis, rows: Rows, places: np.ndarray) -> Panel:
    as_text = percentage if rows.indicator[0] in RATES else short_number
    panel, order = Panel(title, x_axis, Axis(low=0, text=as_text)), np.argsort(places)
    for sex, look in _SEXES.items():
        indices = order[rows.sex[order] == sex]
        add_band(panel, rows[indices], look, places[indices])
        panel.points(places[indices], rows.observed[indices], look.colour, 2.6, shape="square")
    return panel


def _age_panels(shown: Shown) -> list[Panel]:
    """Return age profiles in the year of the last survey by age, or else the last year of data."""
    surveys = shown.data[~shown.data.among("ages", AGES) & np.isfinite(shown.data.sample_size)]
    year = int(surveys.year.max()) if surveys else shown.last_year
    rows = shown.fitted.where(year=year, group="")
    rows = rows[rows.among("sex", _SEXES) & ~rows.among("ages", AGES)]
    return [
        _both_sexes(
            f"{indicator.capitalize()} by age, {year}",
            Axis("age"),
            series_rows,
            np.array([_middle_age(ages) for ages in series_rows.ages]),
        )
        for indicator, series_rows in rows.groups("indicator").items()
    ]


def _middle_age(ages: str) -> float:
    """Return an age band's midpoint. An open-ended band counts as ten years wide."""
    years = age_range(ages)
    return years[0] + (10 if ages.endswith("+") else len(years)) / 2


def _add_groups(page: Page, shown: Shown, groups: list[str]) -> None:
    def cell(quantity: str, group: str, scale: float) -> str:
        rows = shown.numbers.where(quantity=of_group(quantity, group))
        if not (rows := rows[rows.year <= shown.last_year]):
            return "–"
        return interval_text(*(scale * end[-1] for end in (rows.median, rows.lower, rows.upper)))

    last = shown.last_year
    columns = {
        "R0 within it": (OWN_R0, 1),
        f"Acquired in {last}, %": (ACQUIRED, 100),
        f"Caused in {last - CAUSED_YEARS + 1}-{last}, %": (CAUSED, 100),
    }
    table = {title: [cell(q, group, n) for group in groups] for title, (q, n) in columns.items()}
    page.table(
        pd.DataFrame({"Group": groups} | table),
        "Each group's R0 if it alone transmitted; its share of new infections; and the share that "
        "would not have occurred had it not transmitted. Chains pass through several groups, so "
        "the last shares add up to over 100%. The first and last rest on the prior for mixing.",
    )
    with_data = by_series(shown.data)
    sampled = {key.group for key in with_data if key.indicator == "prevalence"}
    series = {
        key: rows
        for key, rows in by_series(shown.fitted[shown.fitted.group != ""]).items()
        if key in with_data or (key.indicator == "prevalence" and key.group not in sampled)
    }
    panels = series_panels(shown, series)
    page.figure(Chart(panels), "Each group against its own sites and surveys.")
