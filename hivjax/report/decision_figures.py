"""The figures of `hivjax scenario` and `hivjax optimize`. Each draws one region."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hivjax.policy.plans import BASELINE
from hivjax.report.axis import YEARS, Axis, percentage
from hivjax.report.cells import sentence, short_number
from hivjax.report.chart import DOTTED, Chart, Look, Panel, line_looks, wide
from hivjax.report.colours import COLOURS, GREY, INK

if TYPE_CHECKING:
    from hivjax.policy.optimize import Allocation
    from hivjax.policy.scenario import Scenarios

CURVES = {
    "new_infections": "New infections a year",
    "aids_deaths": "Deaths from HIV a year",
    "plhiv": "People with HIV",
}
EFFECTS = {
    "infection": "infection averted",
    "life_year": "life-year gained",
    "daly": "DALY averted",
}
_HUES = [colour for colour in COLOURS if colour not in (INK, GREY)]
_SHARES = Axis(low=-0.03, high=1.03, text=percentage)
_MAX_BANDS = 4
_MAX_POINTS = 300


def rows_of(table: pd.DataFrame, **wanted: object) -> pd.DataFrame:
    """Return the rows in which every named column equals the given value."""
    return table[np.all([table[column] == value for column, value in wanted.items()], axis=0)]


def impact_figure(result: "Scenarios", region: str) -> Chart:
    """Plot each scenario's infections and deaths averted, and its Rc, with intervals."""
    looks, panels = _line_styles([BASELINE, *result.definitions]), []
    titles = {
        "infections_averted": "Infections averted",
        "deaths_averted": "Deaths averted",
        "Rc": f"Rc in {result.by}",
    }
    for quantity, title in titles.items():
        rows = rows_of(result.summary, region=region, quantity=quantity)
        panels.append(panel := Panel(title, rows=list(rows.scenario)))
        panel.rule(x=quantity == "Rc")
        for n, row in enumerate(rows.itertuples()):
            panel.interval(n, row.median, (row.lower, row.upper), looks[row.scenario].colour)
    return Chart(panels)


def course_figure(result: "Scenarios", region: str) -> Chart:
    """Plot each scenario's epidemic, ART coverage and Rc over time."""
    looks = _line_styles([BASELINE, *result.definitions])
    curves, control = (rows_of(t, region=region) for t in (result.trajectories, result.control))
    panels = [
        _fan_panel(rows_of(curves, quantity=quantity), "scenario", looks, title)
        for quantity, title in CURVES.items()
    ]
    treated = rows_of(curves, quantity="art")
    if (treated.upper > 1e-9).any():  # a model without ART still has a trace of it
        panels.append(_fan_panel(treated, "scenario", looks, "Share on ART"))
        panels[-1].y = Axis(low=0, text=percentage)
    numbers, chances = (
        _fan_panel(control, "scenario", looks, "Rc"),
        _share_panel("Chance that Rc < 1"),
    )
    numbers.rule(y=1)
    for name, rows in control.groupby("scenario", sort=False):
        chances.line(rows.year, rows.chance_below_1, looks[str(name)])
    return Chart([*panels, numbers, chances], list(looks.values()))


def cost_figure(result: "Scenarios", region: str, effect: str) -> Chart:
    """Plot the cost-effectiveness plane with its frontier, and the acceptability curves."""
    assert result.costs is not None
    looks, currency = _line_styles([BASELINE, *result.definitions]), result.costs.currency
    means, curves, draws = (
        rows_of(table, region=region, effect=effect)
        for table in (result.cost_effectiveness, result.acceptability, result.cost_draws)
    )
    gained, price = EFFECTS[effect].replace(" ", "s ", 1), f"per {EFFECTS[effect]}, {currency}"
    plane = Panel("Efficient frontier", Axis(gained), Axis(f"extra cost, {currency}"))
    paying = Axis(f"willingness to pay {price}", log=True)
    chances = Panel("Chance of being the best choice", paying, _SHARES)
    for name in means.scenario:
        scenario_draws, curve = rows_of(draws, scenario=name), rows_of(curves, scenario=name)
        scenario_draws = scenario_draws.iloc[:: -(-len(scenario_draws) // _MAX_POINTS)]
        plane.points(
            scenario_draws.gain, scenario_draws.cost, looks[name].colour, 1.3, opacity=0.35
        )
        chances.line(curve.willingness_to_pay, curve.chance_best, looks[name])
    best = means[means.on_frontier].sort_values("gain")
    plane.line(best.gain, best.cost, Look(INK, width=1.2))
    for n, row in enumerate(means.itertuples()):
        plane.points(row.gain, row.cost, "#fff", 9)
        plane.points(row.gain, row.cost, looks[row.scenario].colour, 8)
        plane.text(row.gain, row.cost, str(n), "#fff")
    if threshold := result.costs.willingness_to_pay.get(effect):
        chances.rule(x=threshold, dash=DOTTED)
    legend = [replace(looks[name], name=f"{n}: {name}") for n, name in enumerate(means.scenario)]
    return Chart(wide(plane, chances), legend)


def spending_figure(result: "Allocation", region: str) -> Chart:
    rows = rows_of(result.spending, region=region)
    looks = _line_styles(["", *dict.fromkeys(rows.programme)])
    money = Panel(f"Spending a year, {result.portfolio.currency}", YEARS, Axis(low=0))
    coverage, below = _share_panel("Coverage"), np.zeros(1)
    for name, programme_rows in rows.groupby("programme", sort=False):
        edges = np.column_stack([programme_rows.start, programme_rows.end]).ravel()
        above = below + programme_rows.yearly.to_numpy().repeat(2)
        money.band(edges, below, above, looks[str(name)].colour, 1.0)
        coverage.line(edges, programme_rows.coverage.to_numpy().repeat(2), looks[str(name)])
        below = above
    return Chart(wide(money, coverage), list(looks.values())[1:])


def budget_figure(result: "Allocation", events: str) -> Chart:
    """Plot the best outcome at each budget, and each budget's split among programmes."""
    rows, paid = result.budgets, Axis(f"budget, {result.portfolio.currency}")
    looks, ends = _line_styles(["", *dict.fromkeys(rows.programme)]), rows.drop_duplicates("budget")
    gains = Panel(f"{sentence(events)} averted", paid)
    gains.rule(y=0)
    gains.band(ends.budget, ends.lower, ends.upper, INK, 0.12)
    gains.line(ends.budget, ends["mean"], Look(INK))
    gains.points(ends.budget, ends["mean"], INK, 3)
    split, below = Panel("Spending over all the years", paid, Axis(low=0)), np.zeros(1)
    for name, programme_rows in rows.groupby("programme", sort=False):
        above = below + programme_rows.total.to_numpy()
        split.band(programme_rows.budget, below, above, looks[str(name)].colour, 1.0)
        below = above
    return Chart(wide(gains, split), list(looks.values())[1:])


def funded_course_figure(result: "Allocation", region: str) -> Chart:
    """Plot the epidemic over time under each allocation."""
    curves = rows_of(result.trajectories, region=region)
    looks = _line_styles(list(dict.fromkeys(curves.allocation)))
    panels = [
        _fan_panel(rows_of(curves, quantity=quantity), "allocation", looks, title)
        for quantity, title in CURVES.items()
    ]
    return Chart(panels, list(looks.values()))


def _line_styles(names: Sequence[str]) -> dict[str, Look]:
    """Return a line style for each name. The first is the reference, and is black."""
    return {names[0]: Look(INK, names[0])} | line_looks(names[1:], _HUES)


def _share_panel(title: str) -> Panel:
    return Panel(title, YEARS, _SHARES)


def _fan_panel(table: pd.DataFrame, key: str, looks: dict[str, Look], title: str) -> Panel:
    """Plot a median and a band for each value of `key`. With many, only the first has a band."""
    panel = Panel(title, YEARS, Axis(low=0, text=short_number))
    courses = [(looks[str(name)], rows) for name, rows in table.groupby(key, sort=False)]
    for look, rows in courses[: None if len(looks) <= _MAX_BANDS else 1]:
        panel.band(rows.year, rows.lower, rows.upper, look.colour, 0.12)
    for look, rows in [*courses[1:], courses[0]]:  # the reference goes on top
        panel.line(rows.year, rows["median"], look)
    return panel
