"""The tables and files of `hivjax optimize`."""

from pathlib import Path

import pandas as pd

from hivjax.files import write_csv
from hivjax.policy.goals import BEST, EVEN, EVERY
from hivjax.policy.optimize import TODAY, Allocation
from hivjax.report.cells import short_number
from hivjax.report.decision_figures import (
    budget_figure,
    funded_course_figure,
    rows_of,
    spending_figure,
)
from hivjax.report.page import Page
from hivjax.report.scenario import MAX_DRAWN, opening_page, percent, spread, starting_point
from hivjax.surveillance.regions import display_name

TABLES = ("spending", "outcomes", "trajectories", "present", "choices", "budgets")
FILES = tuple(f"{name}.csv" for name in TABLES)


def write_allocation(folder: Path, result: Allocation) -> None:
    for name in TABLES:
        write_csv(getattr(result, name), folder / f"{name}.csv")
    page = opening_page("Best use of a budget" if len(result.budgets) else "Least cost", result)
    page.text(f"{result.goal}. {headline(result)}")
    if len(result.regions) > 1 and len(result.spending):
        page.section("All regions")
        totals = result.spending.pivot_table("total", "region", "programme", "sum", sort=False)
        totals = totals.rename(index=display_name).rename_axis("Region").reset_index()
        page.table(totals, f"Spending over all the years, in {result.portfolio.currency}.")
    for n, region in enumerate(result.regions):
        page.section(display_name(region) if len(result.regions) > 1 else "The allocation")
        _add_region(page, result, region, drawn=n < MAX_DRAWN)
    if len(result.choices):
        page.section("How sure each choice is")
        page.table(
            choice_table(result),
            f"Sums are for all the years, in {result.portfolio.currency}. Each row is set against "
            "the best split that gives the other sum. Draws differ in the epidemic, not in prices.",
        )
    if result.budgets.budget.nunique() > 1:
        page.section("The best outcome at each budget")
        page.figure(
            budget_figure(result, _objective_label(result)),
            "Means against the baseline, with 95% intervals. Each point is a search of its own.",
        )
    page.section("Programmes and assumptions")
    rows = [
        (
            display_name(region),
            p.name,
            p.unit_cost.get(region),
            p.spending[region] or None,
            p.most[region],
            p.lever.meaning + (f", among {p.group}" if p.group else ""),
        )
        for region in result.regions
        for p in result.portfolio.programmes
    ]
    columns = ["Region", "Programme", "Unit cost", "Present spending", "Limit", "Its coverage"]
    table = pd.DataFrame(rows, columns=columns).dropna(axis=1, how="all")
    page.table(
        table if len(result.regions) > 1 else table.drop(columns="Region"),
        "The answer is only as good as these costs and limits, which carry no uncertainty here.",
    )
    page.bullets(result.assumptions)
    page.write(folder)


def _add_region(page: Page, result: Allocation, region: str, drawn: bool) -> None:
    if rows_of(result.spending, region=region).total.any():
        if drawn:
            page.figure(
                spending_figure(result, region), "Coverage is the median at the end of each period."
            )
        page.table(spending_table(result, region), f"In {result.portfolio.currency}.")
    page.heading("What it achieves")
    simple = " The simple splits divide the money between regions by their baseline burden."
    page.table(
        outcome_table(result, region),
        f"Medians with 95% intervals, in {result.unit}. The search goes by means."
        + (simple if len(result.regions) > 1 and len(result.budgets) else ""),
    )
    page.text(starting_point(rows_of(result.present, region=region)))
    if drawn:
        page.figure(funded_course_figure(result, region), "Medians, with 95% intervals as bands.")


def headline(result: Allocation) -> str:
    """Return a sentence on what the best allocation costs and achieves."""
    spent = f"{short_number(result.spent)} {result.portfolio.currency}"
    if result.objective == "Rc":
        if not len(result.spending):
            return "It cannot be reached with these programmes."
        yearly = short_number(result.spent / (result.until - result.start))
        partly = (
            " where it can be reached"
            if result.spending.region.nunique() < len(result.regions)
            else ""
        )
        return f"It costs {spent} in all, or {yearly} a year{partly}."
    averted = rows_of(result.outcomes, quantity=f"{result.objective}_averted")
    means = averted.groupby("allocation")["mean"].sum()
    events = _objective_label(result)
    text = f"The best split spends {spent} and averts {short_number(means[BEST])} {events}"
    if TODAY in means:
        return f"{text} on average, beyond what present spending does."
    even = f", against {short_number(means[EVEN])} for an even split" if EVEN in means else ""
    return f"{text} on average{even}."


def _objective_label(result: Allocation) -> str:
    return result.objective.replace("daly", "DALY")


def choice_table(result: Allocation) -> pd.DataFrame:
    rows = result.choices
    names = [
        display_name(row.region) if row.programme == EVERY else row.programme
        for row in rows.itertuples()
    ]
    return pd.DataFrame(
        {
            "Choice": names,
            "Gets": rows.total,
            "Instead of": rows.instead,
            f"Fewer {_objective_label(result)}": rows.loss,
            "Better in": [f"{percent(chance)} of draws" for chance in rows.chance_better],
        }
    )


def spending_table(result: Allocation, region: str) -> pd.DataFrame:
    rows = rows_of(result.spending, region=region)
    table = rows.assign(period=[f"{a}–{b}" for a, b in zip(rows.start, rows.end, strict=True)])
    cells = [
        f"{short_number(row.yearly)} a year, to {percent(row.coverage)}"
        if row.yearly or row.present_yearly
        else "nothing"
        for row in rows.itertuples()
    ]
    wide = table.assign(cell=cells).pivot_table("cell", "period", "programme", "first", sort=False)
    return wide.rename_axis("Years").reset_index()


def outcome_table(result: Allocation, region: str) -> pd.DataFrame:
    rows = []
    for name, group in rows_of(result.outcomes, region=region).groupby("allocation", sort=False):
        outcomes = group.set_index("quantity")
        rows.append(
            {
                "Allocation": name,
                "Infections averted": spread(outcomes.loc["infections_averted"]),
                "Deaths averted": spread(outcomes.loc["deaths_averted"]),
                "DALYs averted": spread(outcomes.loc["dalys_averted"]),
                f"Rc in {result.until}": spread(outcomes.loc["Rc"], "{:.2f}".format),
                "Chance Rc < 1": percent(outcomes.at["chance_Rc_below_1", "mean"]),
            }
        )
    return pd.DataFrame(rows)
