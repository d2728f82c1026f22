"""The figures of `hivjax scenario` and `hivjax optimize`. Each draws one region."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from hivjax.policy.plans import BASELINE
from hivjax.report.style import COLOURS, GREY, INK, panels, short_number, short_ticks, styled

if TYPE_CHECKING:
    from hivjax.policy.optimize import Allocation
    from hivjax.policy.scenario import Scenarios

CURVES = {
    "new_infections": "New infections a year",
    "aids_deaths": "Deaths from HIV a year",
    "plhiv": "People with HIV",
}
EFFECTS = {"infection": "infection averted", "life_year": "life-year gained"}
_HUES = [colour for colour in COLOURS if colour not in (INK, GREY)]
_SHORT = FuncFormatter(lambda value, _: short_number(value))
_LONGEST_LABEL = 36
_MOST_BANDS = 4
_MOST_POINTS = 300

Looks = Mapping[str, Mapping[str, Any]]


def rows_of(table: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    return table[np.all([table[column] == value for column, value in wanted.items()], axis=0)]


@styled()
def impact_figure(result: "Scenarios", region: str) -> Figure:
    looks = _looks([BASELINE, *result.definitions])
    titles = {
        "infections_averted": "Infections averted",
        "deaths_averted": "Deaths averted",
        "Rc": f"Rc in {result.by}",
    }
    figure, axes = panels(3, height=1.1 + 0.3 * len(looks))
    for ax, (quantity, title) in zip(axes, titles.items(), strict=True):
        rows = rows_of(result.summary, region=region, quantity=quantity)
        colours, places = [looks[name]["color"] for name in rows.scenario], range(len(rows))
        ax.axvline(quantity == "Rc", color=GREY, linewidth=1)
        ax.hlines(places, rows.lower, rows.upper, colours)
        ax.scatter(rows["median"], places, 30, colours, zorder=3)
        ax.set_yticks(places, map(_label, rows.scenario) if ax is axes[0] else [])
        ax.set(title=title, ylim=(len(rows) - 0.5, -0.5))
        ax.xaxis.set(major_formatter=_SHORT, major_locator=MaxNLocator(4))
    return figure


@styled()
def course_figure(result: "Scenarios", region: str) -> Figure:
    looks = _looks([BASELINE, *result.definitions])
    curves, control = (
        rows_of(result.trajectories, region=region),
        rows_of(result.control, region=region),
    )
    titles = CURVES | ({"art": "Share on ART"} if "art" in set(curves.quantity) else {})
    figure, axes = panels(len(titles) + 2, height=2.9)
    for ax, (quantity, title) in zip(axes, titles.items(), strict=False):
        _fans(ax, rows_of(curves, quantity=quantity), "scenario", looks, title)
    _fans(axes[-2], control, "scenario", looks, "Rc")
    axes[-2].axhline(1, color=GREY, linewidth=1)
    for name, look in looks.items():
        rows = rows_of(control, scenario=name)
        axes[-1].plot(rows.year, rows.chance_below_1, **look)
    axes[-1].set(title="Chance that Rc < 1", ylim=(-0.03, 1.03), xlabel="year")
    axes[-1].yaxis.set_major_formatter(PercentFormatter(1))
    axes[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True))
    _legend(figure, axes[0], list(looks))
    return figure


@styled()
def cost_figure(result: "Scenarios", region: str, effect: str) -> Figure:
    """The cost-effectiveness plane with its frontier, and the acceptability curves."""
    assert result.costs is not None
    looks, wanted = _looks([BASELINE, *result.definitions]), {"region": region, "effect": effect}
    means, curves = (
        rows_of(result.cost_effectiveness, **wanted),
        rows_of(result.acceptability, **wanted),
    )
    figure, (plane, chances) = panels(2, height=4.2)
    for n, row in enumerate(means.itertuples()):
        look = looks[row.scenario]
        draws = rows_of(result.cost_draws, scenario=row.scenario, **wanted)
        draws = draws.iloc[:: -(-len(draws) // _MOST_POINTS)]
        plane.scatter(draws.gain, draws.cost, 5, look["color"], alpha=0.25, lw=0, rasterized=True)
        plane.scatter(row.gain, row.cost, 130, look["color"], edgecolor="white", zorder=3)
        plane.text(
            row.gain, row.cost, str(n), color="white", size=7.5, ha="center", va="center_baseline"
        )
        rows = rows_of(curves, scenario=row.scenario)
        chances.plot(rows.willingness_to_pay, rows.chance_best, **look)
    best = means[means.on_frontier].sort_values("gain")
    plane.plot(best.gain, best.cost, color=INK, linewidth=1, linestyle="-")
    gained, currency = EFFECTS[effect].replace(" ", "s ", 1), result.costs.currency
    plane.set(title="Efficient frontier", xlabel=gained, ylabel=f"extra cost, {currency}")
    plane.xaxis.set(major_formatter=_SHORT, major_locator=MaxNLocator(5))
    short_ticks(plane)
    chances.set(title="Chance of being the best choice", xscale="log", ylim=(-0.03, 1.03))
    chances.set_xlabel(f"willingness to pay per {EFFECTS[effect]}, {currency}")
    chances.xaxis.set_major_formatter(_SHORT)
    chances.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(figure, chances, [f"{n}: {name}" for n, name in enumerate(means.scenario)])
    if threshold := result.costs.willingness_to_pay.get(effect):
        chances.axvline(threshold, color=GREY, linewidth=1, linestyle=":")
    return figure


@styled()
def spending_figure(result: "Allocation", region: str) -> Figure:
    rows = rows_of(result.spending, region=region)
    names = list(dict.fromkeys(rows.programme))
    figure, (money, coverage) = panels(2, height=3.4)
    below = 0.0
    for n, name in enumerate(names):
        own, colour = rows_of(rows, programme=name), _HUES[n % len(_HUES)]
        edges = [*own.start, result.until]
        money.bar(
            own.start,
            own.yearly,
            own.end - own.start,
            below,
            align="edge",
            color=colour,
            ec="white",
        )
        below = below + own.yearly.to_numpy()
        coverage.plot(
            edges, [*own.coverage, own.coverage.iloc[-1]], color=colour, ls="-", ds="steps-post"
        )
    money.set(title=f"Spending a year, {result.portfolio.currency}", xlabel="year")
    short_ticks(money)
    coverage.set(title="Coverage", xlabel="year", ylim=(-0.03, 1.03))
    coverage.yaxis.set_major_formatter(PercentFormatter(1))
    for ax in (money, coverage):
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _legend(figure, coverage, names)
    return figure


@styled()
def funded_course_figure(result: "Allocation", region: str) -> Figure:
    curves = rows_of(result.trajectories, region=region)
    looks = _looks(list(dict.fromkeys(curves.allocation)))
    figure, axes = panels(len(CURVES), height=3.2)
    for ax, (quantity, title) in zip(axes, CURVES.items(), strict=True):
        _fans(ax, rows_of(curves, quantity=quantity), "allocation", looks, title)
    _legend(figure, axes[0], list(looks))
    return figure


def _looks(names: Sequence[str]) -> Looks:
    """A line's style for each name. The first is the reference."""
    dashes = ("-", "--", ":", "-.")
    looks = {names[0]: {"color": INK, "linestyle": "-"}}
    for n, name in enumerate(names[1:]):
        looks[name] = {"color": _HUES[n % len(_HUES)], "linestyle": dashes[n // len(_HUES) % 4]}
    return looks


def _fans(ax: Axes, table: pd.DataFrame, key: str, looks: Looks, title: str) -> None:
    for n, (name, look) in enumerate(looks.items()):
        rows = table[table[key] == name]
        ax.plot(rows.year, rows["median"], **look, zorder=2 if n else 3)
        if n == 0 or len(looks) <= _MOST_BANDS:
            ax.fill_between(
                rows.year, rows.lower, rows.upper, color=look["color"], alpha=0.12, lw=0
            )
    ax.set(title=title, xlabel="year", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    short_ticks(ax)


def _legend(figure: Figure, ax: Axes, names: Sequence[str]) -> None:
    """For the first lines of `ax`. The figure grows to make room."""
    columns = 4 if max(map(len, names)) < 26 else 3
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(names) // columns))
    labels = [_label(name) for name in names]
    figure.legend(ax.lines[: len(names)], labels, loc="outside lower center", ncols=columns)


def _label(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…"
