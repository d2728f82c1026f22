"""HTML displays of models and results in Jupyter, built from the parts of the reports."""

import re

import pandas as pd

from hivjax.calibration.results.fit import Fit
from hivjax.core.model import Model
from hivjax.policy.optimize import Allocation
from hivjax.policy.scenario import Scenarios
from hivjax.report.decision_figures import course_figure
from hivjax.report.fit import alarms, general_warnings, headline_table
from hivjax.report.fit_figures import region_figure
from hivjax.report.optimize import headline, outcome_table, spending_table
from hivjax.report.page import Page
from hivjax.report.region_view import by_region
from hivjax.report.scenario import impact_table, opening_page
from hivjax.surveillance.regions import display_name
from hivjax.views import html_view

_MAX_REGIONS_SHOWN = 3  # regions that get figures or tables of their own
_MAX_UNFOLDED_ROWS = 15  # rows
_PARTS = re.compile(r"<style>(.*?)</style>.*?<body>(.*)</body>", re.DOTALL)
# Jupyter stripes and right-aligns tables, and its dark theme would leave white text on white.
_IN_A_CELL = """
& { margin: 0; padding: .6rem 1rem; font-size: 14px; }
h1, h3, table, tr, summary { color: inherit !important; }
h1 { font-size: 1.25rem !important; font-weight: 600; margin: .2rem 0 !important; }
table { margin-left: 0 !important; table-layout: auto !important; }
tr, th, td { background: none !important; }
footer { margin-top: .8rem; }
"""


@html_view.register
def model_html(model: Model) -> str:
    page = Page(f"Model: {model.name}", model.description)
    compartments = [(c.name, c.stages or 1, c.infected, c.meaning) for c in model.compartments]
    parameters = [(p.name, f"{p.default:g}", p.unit, p.meaning) for p in model.parameters]
    for rows, columns, caption in (
        (compartments, ["Name", "Stages", "Infected", "Meaning"], f"Compartments, in {model.unit}"),
        (parameters, ["Name", "Default", "Unit", "Meaning"], "Parameters"),
    ):
        page.table(
            pd.DataFrame(rows, columns=columns), caption, folded=len(rows) > _MAX_UNFOLDED_ROWS
        )
    listed = {f"Strata of {name}": labels for name, labels in model.strata.items()}
    listed |= {"Presets": tuple(model.presets), "Levers": tuple(v.name for v in model.levers)}
    page.bullets(f"{title}: {', '.join(names)}" for title, names in listed.items() if names)
    return _cell_html(page)


@html_view.register
def fit_html(fit: Fit) -> str:
    page = Page(f"Fit of {fit._model.name}", f"By {fit._study.method}, with 95% intervals")
    for text in alarms(fit):
        page.warning(text, severe=True)
    page.table(headline_table(fit), "Rc and Reff are those of the last year with data.")
    for text in general_warnings(fit):
        page.warning(text)
    shown = by_region(fit)
    for region in _regions_to_show(page, fit.regions):
        _add_region_heading(page, region, fit.regions)
        for text in fit.warnings(region):
            page.warning(text)
        figure = region_figure(fit, shown[region])
        page.figure(figure, "The data, and the fit's line and 95% band.")
    return _cell_html(page)


@html_view.register
def scenarios_html(result: Scenarios) -> str:
    page = opening_page("Scenarios", result)
    for region in _regions_to_show(page, list(result.regions)):
        _add_region_heading(page, region, list(result.regions))
        page.table(impact_table(result, region), _counts_caption(result))
        page.figure(course_figure(result, region), "Medians. A band is a 95% interval.")
    return _cell_html(page)


@html_view.register
def allocation_html(result: Allocation) -> str:
    page = opening_page("Spending", result)
    page.text(f"{result.goal}. {headline(result)}")
    for region in _regions_to_show(page, list(result.regions)):
        _add_region_heading(page, region, list(result.regions))
        if region in set(result.spending.region):
            page.table(spending_table(result, region), f"In {result.portfolio.currency}.")
        page.table(outcome_table(result, region), _counts_caption(result))
    return _cell_html(page)


def _counts_caption(result: Scenarios | Allocation) -> str:
    return f"Medians with 95% intervals, in {result.unit}."


def _regions_to_show(page: Page, regions: list[str]) -> list[str]:
    """Return the first few regions, and note on the page if others are left out."""
    if len(regions) > _MAX_REGIONS_SHOWN:
        page.text(
            f"The first {_MAX_REGIONS_SHOWN} of {len(regions)} regions follow. The tables have all."
        )
    return regions[:_MAX_REGIONS_SHOWN]


def _add_region_heading(page: Page, region: str, regions: list[str]) -> None:
    if len(regions) > 1:
        page.heading(display_name(region))


def _cell_html(page: Page) -> str:
    """Return the page's body, with its styles scoped so as not to affect the notebook."""
    ((style, body),) = _PARTS.findall(page.html())
    nested = style.replace("body {", "& {") + _IN_A_CELL
    # Unless told not to, Jupyter typesets whatever lies between two dollar signs.
    classes = "hivjax tex2jax_ignore mathjax_ignore"
    return f'<style>div.hivjax {{{nested}}}</style><div class="{classes}">{body}</div>'
