"""The figures of a fit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hivjax.calibration.checks.cautions import UNINFORMATIVE, WORDS
from hivjax.calibration.observations.series import ANTENATAL, EVIDENCE, Series
from hivjax.calibration.results.fit import Fit
from hivjax.report.axis import YEARS, Axis, percentage
from hivjax.report.cells import sentence, short_number
from hivjax.report.chart import DASHED, SOLID, Chart, Look, Panel, swatch
from hivjax.report.colours import BLUE, COLOURS, GREEN, GREY, INK, ORANGE, RED
from hivjax.report.region_view import Shown, by_series
from hivjax.rows import Rows
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import RATES

_COLUMNS = 3  # on a laptop
_SHARES = (*RATES, ANTENATAL)
_COLOUR_OF = {"R0": BLUE, "Rc": ORANGE, "Reff": GREEN}
_DASH_OF = {"Reff": SOLID, "Rc": DASHED}
_RATIOS = Axis(log=True, text="{:g}".format)


def series_title(indicator: str, ages: str, sex: str = "both", group: str = "") -> str:
    words, who = WORDS[indicator], {"female": "women ", "male": "men "}.get(sex, "")
    title = f"{sentence(words)}, {who}{'all ages' if ages == 'all' else ages}"
    return f"{title}, {group}" if group else title


def estimate_text(row: Any) -> str:
    """Format the median and interval in a row of `Fit.fitted`."""
    ends = row.median, row.lower, row.upper
    middle, lower, upper = map(percentage if row.indicator in _SHARES else short_number, ends)
    return middle if lower == upper else f"{middle} ({lower} to {upper})"


def error_text(row: Any) -> str:
    """Format the root mean square error in a row of `Fit.goodness`."""
    return f"{100 * row.rmse:.2g} points" if row.indicator in _SHARES else short_number(row.rmse)


def across_regions(fit: Fit) -> Chart:
    """Plot R0, Rc and Reff of every region, in order of R0."""
    numbers = fit.summary[~fit.summary.warning.str.contains(UNINFORMATIVE)]
    order = numbers[numbers.quantity == "R0"].sort_values("median").region.tolist()[::-1]
    titles = ("R0: at the start", "Rc: last year of data", "Reff: last year of data")
    panels = [Panel(title, Axis(low=0), rows=list(map(display_name, order))) for title in titles]
    for panel, (quantity, colour) in zip(panels, _COLOUR_OF.items(), strict=True):
        rows = numbers[numbers.quantity == quantity].set_index("region").loc[order]
        doubtful = rows.warning.str.contains(
            "R0 mostly prior|converged" if quantity == "R0" else "converged"
        )
        panel.rule(x=1, dash=DASHED)
        for n, (row, doubt) in enumerate(zip(rows.itertuples(), doubtful, strict=True)):
            panel.interval(n, row.median, (row.lower, row.upper), colour, doubt)
    return Chart(panels)


def series_panels(shown: Shown, series: Mapping[Series, Rows]) -> list[Panel]:
    """Return a panel for each fitted series, with the observations that it is compared with."""
    data, stored, empty = by_series(shown.data), by_series(shown.stored), shown.data[:0]
    panels = []
    for key, fitted_rows in series.items():
        rows, spectrum = (
            _within(table.get(key, empty), fitted_rows.year) for table in (data, stored)
        )
        panels.append(_series_panel(key, fitted_rows, rows, spectrum, shown))
    return panels


def _within(rows: Rows, years: np.ndarray) -> Rows:
    return rows[(years.min() <= rows.year) & (rows.year <= years.max())]


def region_figure(fit: Fit, shown: Shown) -> Chart:
    """Plot a region's series, residuals, Rc and Reff, and the prior and posterior of R0."""
    series = by_series(shown.fitted.where(sex="both", group=""))
    unobserved = [
        key
        for key, fitted_rows in series.items()
        if key.is_usual and np.isnan(fitted_rows.observed).all()
    ]
    if len(series) % _COLUMNS == 1 and len(unobserved) > 1 and all(key.is_usual for key in series):
        del series[unobserved[-1]]  # a second view of an unobserved series is not worth a row
    residuals = _residual_panel(series.values())
    return Chart(
        [
            *series_panels(shown, series),
            *([residuals] if residuals.legend else []),
            _reproduction_panel(shown),
            _prior_and_posterior(fit, shown.region),
        ]
    )


def _series_panel(key: Series, fitted: Rows, rows: Rows, stored: Rows, shown: Shown) -> Panel:
    year, value, lower, upper = rows.year, rows.value, rows.lower, rows.upper
    censored, clinic, census = rows.censored, rows.site != "", rows.census
    survey = np.isfinite(rows.sample_size) & ~clinic & ~censored
    y_axis = Axis(low=0, text=percentage if key.indicator in _SHARES else short_number)
    panel = Panel(series_title(*key) + (" (no data)" if not rows else ""), YEARS, y_axis)
    _shade_forecast(panel, fitted.year, shown.last_year)
    add_band(panel, fitted, Look(BLUE))
    if len(stored):
        panel.line(stored.year, stored.value, Look(ORANGE, dash=DASHED, width=1.6))
    for mask, colour, radius, shape in (
        (clinic & ~census, GREY, 1.2, "circle"),
        (census, GREEN, 2.6, "circle"),
        (censored, INK, 2.6, "triangle"),
        (~(clinic | survey | censored), INK, 2.1, "circle"),
        (survey, RED, 3.0, "square"),
    ):
        if not mask.any():
            continue
        bounded = mask & ~censored
        panel.segments(
            (year[bounded],) * 2, (lower[bounded], upper[bounded]), Look(colour, width=0.8)
        )
        panel.points(
            year[mask],
            value[mask],
            colour,
            radius,
            shape=shape,
            hollow=mask is censored,
            opacity=0.6 if colour == GREY else 1.0,
        )
    return panel


def _reproduction_panel(shown: Shown) -> Panel:
    # Rc is dashed and on top, since the two coincide where few are infected.
    looks = {name: Look(_COLOUR_OF[name], f"{name}(t)", dash) for name, dash in _DASH_OF.items()}
    numbers = shown.numbers[shown.numbers.among("quantity", looks)]
    y_axis = Axis() if (numbers.lower <= 0).any() else _RATIOS
    panel = Panel("Reproduction numbers", YEARS, y_axis, list(looks.values()))
    _shade_forecast(panel, numbers.year, shown.last_year)
    panel.rule(y=1, dash=DASHED)
    for name, look in looks.items():
        add_band(panel, numbers.where(quantity=name), look)
    return panel


def _prior_and_posterior(fit: Fit, region: str) -> Panel:
    panel = Panel("R0: prior and posterior", _RATIOS, Axis(low=0, ticks=0))
    at = fit.posterior.indexes["region"].get_loc(region)
    draws = (group.variables["R0"].values[..., at].ravel() for group in (fit.prior, fit.posterior))
    logs = [np.log(samples[np.isfinite(samples) & (samples > 0)]) for samples in draws]
    if not all(len(values) and np.ptp(values) for values in logs):
        panel = replace(panel, x=Axis(ticks=0), y=Axis(ticks=0))
        panel.text(0, 0, "R0 does not depend on the fitted parameters")
        return panel
    panel.legend = swatch(GREY, "prior", 0.45), swatch(BLUE, "posterior", 0.45)
    for values, look in zip(logs, panel.legend, strict=True):
        places, density = _kernel_density(values)
        panel.band(np.exp(places), 0, density, look.colour, look.opacity)
    return panel


def _kernel_density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid and a Gaussian kernel density estimate on it, with Scott's bandwidth.

    The grid covers all but the most extreme values.
    """
    low, high = np.quantile(values, [0.001, 0.999])
    width = values.std() * len(values) ** -0.2
    at = np.linspace(low - 2 * width, high + 2 * width, 70)
    counts, edges = np.histogram(values, 400)
    distances = (at[:, None] - (edges[1:] + edges[:-1]) / 2) / width
    return at, np.exp(-(distances**2) / 2) @ counts / (len(values) * width * np.sqrt(2 * np.pi))


def _residual_panel(series: Iterable[Rows]) -> Panel:
    y_axis = Axis(text=lambda share: f"{100 * share:+.3g}%" if share else "0")
    panel, looks = Panel("Residuals: data against fit", YEARS, y_axis), {}
    panel.rule(y=0)
    for fitted_rows in series:
        indicator, exact = (
            fitted_rows.indicator[0],
            (fitted_rows.observed > 0) & ~fitted_rows.censored,
        )
        if indicator in EVIDENCE and indicator not in looks and exact.any():
            colour = COLOURS[EVIDENCE.index(indicator) % len(COLOURS)]
            looks[indicator] = Look(colour, WORDS[indicator], width=1.2)
            years, errors = (
                fitted_rows.year[exact],
                fitted_rows.observed[exact] / fitted_rows.median[exact],
            )
            panel.line(years, errors - 1, looks[indicator])
            panel.points(years, errors - 1, colour, 1.6)
    panel.legend = [replace(look, width=2) for look in looks.values()]
    return panel


def add_band(panel: Panel, rows: Rows, look: Look, across: np.ndarray | None = None) -> None:
    """Draw the rows' median and interval against `across`, which defaults to their years."""
    places = rows.year if across is None else across
    panel.band(places, rows.lower, rows.upper, look.colour)
    panel.line(places, rows.median, look)


def _shade_forecast(panel: Panel, years: np.ndarray, last_year: int) -> None:
    if (years > last_year).any():
        panel.shade(last_year + 0.5, years.max())
