"""The tables and files of `hivjax scenario`."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.files import write_csv
from hivjax.policy.comparison import STRATEGY_DRAWS
from hivjax.policy.plans import BASELINE
from hivjax.policy.present import ASSUMED
from hivjax.policy.scenario import STRATEGIES, Scenarios
from hivjax.report.cells import sentence, short_number
from hivjax.report.decision_figures import (
    EFFECTS,
    cost_figure,
    course_figure,
    impact_figure,
    rows_of,
)
from hivjax.report.page import Page
from hivjax.surveillance.regions import display_name

TABLES = ("summary", "control", "trajectories", "synergy", "reproduction", "draws", "present")
COST_TABLES = ("cost_effectiveness", "acceptability")
FILES = tuple(f"{name}.csv" for name in (*TABLES, *COST_TABLES))
MAX_DRAWN = 12  # regions
_VERDICT_PROBABILITY = 0.95
_ASSUMES = "Assumed today"
_DOMINANCE = {"strict": "dominated", "extended": "dominated by a mix"}


def write_scenarios(folder: Path, result: Scenarios) -> None:
    for name in (*TABLES, *(COST_TABLES if result.costs else ())):
        write_csv(getattr(result, name), folder / f"{name}.csv")
    page = opening_page("Scenarios", result)
    page.text(
        "Each scenario is compared, draw by draw, with a baseline in which present services go on. "
        f"Figures are medians with 95% intervals, and counts are in {result.unit}. The "
        "intervals leave out any doubt about the model's structure or about how well an "
        "intervention works."
    )
    if len(result.regions) > MAX_DRAWN:
        page.text(f"Only the first {MAX_DRAWN} regions have figures. The tables cover them all.")
    for n, region in enumerate(result.regions):
        page.section(display_name(region) if len(result.regions) > 1 else "What each would do")
        _add_region(page, result, region, drawn=n < MAX_DRAWN)

    page.section("Reproduction numbers by strategy")
    page.table(
        strategy_table(result),
        "After Table 3 of Maruthi and Tripathi, who do not say what their strategies assume. Here: "
        + "; ".join(
            f"“{name}” has {' and '.join(f'{lever} = {v:g}' for lever, v in levers.items())}"
            for name, levers in STRATEGIES.items()
            if name in set(result.reproduction.strategy)
        )
        + f". R0 has no ART or PrEP; the others are Rc. Strategies take about {STRATEGY_DRAWS:,} "
        "draws at most.",
    )
    page.section("Definitions and assumptions")
    page.table(pd.DataFrame(result.definitions.items(), columns=["Scenario", "Changes"]))
    page.bullets([*result.assumptions, *_GENERAL])
    page.write(folder)


_GENERAL = (
    "Where levers are combined, targets for treatment are met first. Prevention is added with each "
    "person's chance of starting ART unchanged, and a cut then takes its share of the result.",
    "Rc holds one year's transmission and its rates of starting and stopping services fixed. It "
    "dips during a scale-up, when starts run high. It can rise with ART, if people on ART stay "
    "partly infectious through a much longer life.",
    "Life-years gained are those that people who would have died of HIV live by the last year, at "
    "the other mortality of people with HIV. Later years are not counted, which understates "
    "prevention.",
)


def opening_page(title: str, result: Any) -> Page:
    """Return a new page titled with a result's regions and years, starting with its warnings."""
    names = [display_name(region) for region in result.regions]
    where = ", ".join(names) if len(names) <= 3 else f"{len(names)} regions"
    years = f"{result.start} to {result.until}"
    page = Page(f"{title}: {where}", f"{result.model.name}, years {years}")
    for warning in result.warnings:
        page.warning(warning)
    return page


def _add_region(page: Page, result: Scenarios, region: str, drawn: bool) -> None:
    page.text(_headline(result, region))
    page.table(impact_table(result, region), f"Totals from {result.start} to {result.until}.")
    page.text(starting_point(rows_of(result.present, region=region)))
    if drawn:
        page.figure(impact_figure(result, region), "Medians and 95% intervals.")
        page.figure(course_figure(result, region), "Medians. A band is a 95% interval.")
    page.table(health_table(result, region), "Within the run, and not discounted.")
    if len(synergy := synergy_table(result, region)):
        page.heading("Does a combination do more than its parts?")
        page.table(
            synergy,
            "Parts usually avert less together than their sum, because no infection can be averted "
            "twice. Independent parts each avert their own share of what the others leave. A "
            f"verdict needs {_VERDICT_PROBABILITY:.0%} of the draws to agree.",
        )
    if result.costs is None:
        return
    for effect, gained in EFFECTS.items():
        page.heading(f"Cost per {gained}")
        rows = rows_of(result.cost_effectiveness, region=region, effect=effect)
        if not rows.gain.any():
            page.text("No scenario with a cost changes this, so there is nothing to compare.")
            continue
        if (choice := _best_choice_text(result, region, effect)) is not None:
            page.text(choice)
        if len(harmful := rows.scenario[rows.on_frontier & (rows.gain < 0)]):
            page.text(
                f"On the frontier only by saving money and harming health: {', '.join(harmful)}. "
                "Run again without any such scenario to compare improvements with the baseline."
            )
        page.table(
            cost_table(result, region, effect),
            f"Means against the baseline, in {result.costs.currency}. Costs and effects are "
            f"discounted at {100 * result.costs.discount:g}% a year to {result.start}. The ICER is "
            "the cost of each further unit against the next cheaper option on the frontier.",
        )
        if drawn:
            page.figure(
                cost_figure(result, region, effect),
                "Numbered points are means, small ones draws. A dotted vertical line marks any "
                "stated willingness to pay.",
            )
    charged = {k: v for k, v in result.costs.unit_costs.items() if k not in result.costs.uncharged}
    prices = ", ".join(f"{name} {price:,.10g}" for name, price in charged.items())
    text = f"Unit costs for a person-year: {prices or 'none that this model can charge'}."
    if "art" in charged:
        text += (
            f" ART that an averted infection makes unnecessary before {result.until} is already "
            "counted as a saving."
        )
    page.text(text)


def starting_point(present: pd.DataFrame) -> str:
    """Return a sentence on each service's present coverage and its source, or "" if none."""
    levels = [
        f"{row.service} {100 * row.level:.3g}% ({row.source})"
        for row in present.drop_duplicates("service").itertuples()
        if row.level <= 1  # not a head count
    ]
    return f"Services stand at: {'; '.join(levels)}." if levels else ""


def assumed_levels(present: pd.DataFrame) -> str:
    rows = present[present.source == ASSUMED]
    return ", ".join(f"{row.service} {percent(row.level)}" for row in rows.itertuples())


def _headline(result: Scenarios, region: str) -> str:
    rows = rows_of(result.summary, region=region).set_index(["quantity", "scenario"])
    infections, deaths = (spread(rows.loc[name, BASELINE]) for name in ("infections", "deaths"))
    text = f"The baseline has {infections} infections and {deaths} deaths from HIV."
    averted = rows.xs("infections_averted")["median"]
    if len(averted) > 2 and averted.max() > 0:
        text += f" Of these scenarios, {averted.idxmax()} averts the most infections."
    return text


def _best_choice_text(result: Scenarios, region: str, effect: str) -> str | None:
    """Return which scenario has the highest net benefit, or None without a willingness to pay."""
    assert result.costs is not None
    if (price := result.costs.willingness_to_pay.get(effect)) is None:
        return None
    rows = rows_of(result.cost_effectiveness, region=region, effect=effect).set_index("scenario")
    best = (price * rows.gain - rows.cost).idxmax()
    chance = rows_of(
        result.acceptability, region=region, effect=effect, scenario=best, willingness_to_pay=price
    ).chance_best.item()
    harm = (
        " It harms health, and comes first only by the money that it saves."
        if rows.gain[best] < 0
        else ""
    )
    return (
        f"At {price:,.10g} {result.costs.currency} per {EFFECTS[effect]}, {best} has the highest "
        f"expected net benefit, and is the best choice in {percent(chance)} of draws.{harm}"
    )


def impact_table(result: Scenarios, region: str) -> pd.DataFrame:
    summary = rows_of(result.summary, region=region).set_index(["scenario", "quantity"])
    chances = rows_of(result.control, region=region, year=result.by).set_index("scenario")
    rows = []
    for name in (BASELINE, *result.definitions):
        outcomes, present = summary.xs(name), rows_of(result.present, region=region, scenario=name)
        rows.append(
            {
                "Scenario": name,
                "Infections averted": spread(outcomes.loc["infections_averted"]),
                "Share": percent(outcomes.at["share_of_infections_averted", "median"]),
                "Deaths averted": spread(outcomes.loc["deaths_averted"]),
                f"Rc in {result.by}": spread(outcomes.loc["Rc"], "{:.2f}".format),
                "Chance Rc < 1": percent(chances.at[name, "chance_below_1"]),
                _ASSUMES: "" if name == BASELINE else assumed_levels(present),
            }
        )
    table = pd.DataFrame(rows)
    return table if any(table[_ASSUMES]) else table.drop(columns=_ASSUMES)


def health_table(result: Scenarios, region: str) -> pd.DataFrame:
    summary = rows_of(result.summary, region=region).set_index(["scenario", "quantity"])
    rows = [
        (
            name,
            *(spread(summary.loc[name, gain]) for gain in ("life_years_gained", "dalys_averted")),
        )
        for name in result.definitions
    ]
    return pd.DataFrame(rows, columns=["Scenario", "Life-years gained", "DALYs averted"])


def strategy_table(result: Scenarios) -> pd.DataFrame:
    rows = []
    for region in result.regions:
        row = {"Region": display_name(region)}
        for _, estimate in rows_of(result.reproduction, region=region).iterrows():
            dated = estimate.strategy in ("R0", "current")
            title = sentence(estimate.strategy) + ("" if dated else f" {estimate.year}")
            row[title] = spread(estimate, "{:.2f}".format).replace(" to ", "–")
            if estimate.strategy == "current":
                row["In year"] = str(estimate.year)
        rows.append(row)
    return pd.DataFrame(rows)


def synergy_table(result: Scenarios, region: str) -> pd.DataFrame:
    rows = []
    groups = rows_of(result.synergy, region=region).groupby(["scenario", "quantity"], sort=False)
    for (name, quantity), group in groups:
        row = {"Scenario": name, "Averted": quantity, "Together": group.averted.iloc[0]}
        for title, comparison in zip(
            ("Sum of parts", "If independent"), group.itertuples(), strict=True
        ):
            verdict = "no clear difference"
            if max(comparison.chance_more, comparison.chance_less) >= _VERDICT_PROBABILITY:
                verdict = f"together does {'more' if comparison.excess > 0 else 'less'}"
            row[title] = f"{short_number(comparison.expected)}: {verdict}"
        rows.append(row)
    return pd.DataFrame(rows)


def cost_table(result: Scenarios, region: str, effect: str) -> pd.DataFrame:
    rows, gained = [], EFFECTS[effect].replace(" ", "s ", 1)
    for row in rows_of(result.cost_effectiveness, region=region, effect=effect).itertuples():
        ratio = _format_interval(
            row.cost_per_gain, row.cost_per_gain_lower, row.cost_per_gain_upper
        )
        if row.gain <= 0:
            ratio = "–" if row.scenario == BASELINE else "no gain"
        elif row.cost < 0:
            ratio = "saves money"
        icer = "the cheapest" if math.isnan(row.icer) else short_number(row.icer)
        rows.append(
            {
                "Scenario": row.scenario,
                "Extra cost": _format_interval(row.cost, row.cost_lower, row.cost_upper),
                sentence(gained): _format_interval(row.gain, row.gain_lower, row.gain_upper),
                f"Per {EFFECTS[effect]}": ratio,
                "ICER": icer if row.on_frontier else _DOMINANCE[row.dominance],
            }
        )
    return pd.DataFrame(rows)


def spread(row: pd.Series, show: Any = short_number) -> str:
    """Format a row's median and interval, using `show` for each number."""
    return _format_interval(row["median"], row["lower"], row["upper"], show)


def _format_interval(centre: float, lower: float, upper: float, show: Any = short_number) -> str:
    if math.isnan(centre):
        return "–"
    return show(centre) if lower == upper else f"{show(centre)} ({show(lower)} to {show(upper)})"


def percent(share: float) -> str:
    """Format a share as a percentage, without rounding an uncertain one to 0% or 100%."""
    if 0 < abs(share) < 0.01:
        return f"{share:.1%}" if abs(share) >= 0.001 else "about 0%"
    return ">99%" if 0.99 < share < 1 else f"{share:.0%}"
