"""The best use of a budget, and the least cost of bringing Rc under 1."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.model import Model
from hivjax.errors import InputError, unknown
from hivjax.policy.comparison import INTERVAL, interval
from hivjax.policy.costs import positive
from hivjax.policy.funding import Funding
from hivjax.policy.levered import DEATHS, INFECTIONS, reached_by
from hivjax.policy.programmes import Portfolio, read_portfolio
from hivjax.policy.projection import CURVES
from hivjax.policy.scenario import describe_levers
from hivjax.policy.search import Budget, best_split, by_region, least_cost
from hivjax.policy.source import Source, whole_year
from hivjax.tomlfile import as_number

OBJECTIVES = {"infections": INFECTIONS, "deaths": DEATHS}
GOALS = ("budget", "yearly_budget", "probability")
BEST, NOTHING, EVEN, UTMOST = "optimal", "no extra spending", "even split", "unlimited spending"
PERIOD = 5  # years


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """The result of `optimize`. Each table starts with `region`; intervals are 95%.

    Attributes:
        goal: What was asked for, in words.
        objective: "infections" or "deaths"; "Rc" for a least cost.
        spent: All the spending, over all years and regions.
        spending: For each programme and period, the money a year and in all, and the median
            coverage in the period's last year with and without it. A region where no spending
            reaches the stated probability has no rows.
        outcomes: Infections and deaths, those averted, and Rc in the last year with its chance of
            being below 1; for the `optimal` allocation and for simple ones beside it.
        trajectories: Infections, deaths and people with HIV by year, with and without the money.
        warnings: Sentences to read before the numbers.
        assumptions: What spending buys, and what each lever means in this model.
    """

    model: Model
    regions: tuple[str, ...]
    start: int
    until: int
    goal: str
    objective: str
    portfolio: Portfolio
    spent: float
    spending: pd.DataFrame
    outcomes: pd.DataFrame
    trajectories: pd.DataFrame
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]

    def __repr__(self) -> str:
        table = self.spending.to_string(index=False, float_format="{:.4g}".format)
        return "\n".join([self.goal, *self.warnings, table])


def optimize(
    source: Any,
    programmes: Any,
    *,
    budget: float | None = None,
    yearly_budget: float | None = None,
    probability: float | None = None,
    objective: str | None = None,
    regions: str | Sequence[str] | None = None,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    preset: str | None = None,
    start: int | None = None,
    until: int | None = None,
    period: int | None = None,
    draws: int | None = 256,
    seed: int = 0,
    progress: Callable[[str, float, str], None] | None = None,
) -> Allocation:
    """Split money among programmes, periods and regions. It is spent on top of present services.

    Give one of `budget`, `yearly_budget` and `probability`, here or in `programmes`. `source` and
    the options not listed below are those of `scenario`.

    Args:
        programmes: A TOML file or a dict, such as `{"prep": {"unit_cost": 90, "most": 0.3}}`.
        budget: Money for all the years together, free to move between them.
        yearly_budget: Money for each year.
        probability: Instead of spending a budget, find the least steady spending that gives each
            region this chance of Rc < 1 in the last year.
        objective: "infections" (the default) or "deaths": whose expected number to minimise.
        period: The years for which spending stays the same. By default, 5.
    """
    origin = Source(source, params, initial, preset, regions, draws, seed)
    portfolio = read_portfolio(programmes, origin.model, origin.regions)
    asked = dict(zip(GOALS, (budget, yearly_budget, probability), strict=True))
    goal, amount = _goal(asked, portfolio.settings)
    given = {"objective": objective, "start": start, "until": until, "period": period}
    settings = {**portfolio.settings, **{k: v for k, v in given.items() if v is not None}}
    objective = str(settings.get("objective", "infections")).lower()
    if objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    first, until = origin.horizon(settings.get("start"), settings.get("until"))
    start = whole_year(first, "start")
    period = whole_year(positive(settings.get("period", PERIOD), "period"), "period")
    report = progress or (lambda *_: None)

    report("Optimising", 0.0, "running the baseline")
    members = [origin.draws(region, start, until) for region in origin.regions]
    edges = np.append(np.arange(start, until, until - start if goal == GOALS[2] else period), until)
    fundings = [Funding(own, portfolio, edges) for own in members]
    report("Optimising", 0.2, "searching")
    if goal == GOALS[2]:
        options, notes = _control(fundings, amount, origin)
        words = f"The least cost of a {100 * amount:g}% chance that Rc < 1 in {until}"
    else:
        lifelong = np.tile([p.lever.lifelong for p in portfolio.programmes], len(fundings))
        money = Budget(amount, goal == GOALS[1], np.diff(edges).astype(float), lifelong)
        options, notes = _split(fundings, OBJECTIVES[objective], money)
        words = (
            f"The fewest expected {objective} from {start} to {until}, for {amount:,.0f} "
            f"{portfolio.currency} {'a year' if money.yearly else 'in all'}"
        )

    report("Optimising", 0.9, "checking with the adaptive solver")
    tables = [_tables(f, own, edges) for f, own in zip(fundings, options, strict=True)]
    spending, outcomes, trajectories = (
        pd.concat(t, ignore_index=True) for t in zip(*tables, strict=True)
    )
    warnings = [portfolio.note] if portfolio.note else []
    for own, funding in zip(members, fundings, strict=True):
        warnings += origin.warnings(own)
        warnings += [origin.about(own.region, text) for text in funding.projection.failures()]
    report("Optimising", 1.0, "done")
    levers = describe_levers(origin.model.levers, set(fundings[0].names))
    return Allocation(
        origin.model, tuple(origin.regions), start, until, words,
        "Rc" if goal == GOALS[2] else objective, portfolio, float(spending.total.sum()),
        spending, outcomes, trajectories, tuple(dict.fromkeys([*notes, *warnings])),
        (*_ASSUMPTIONS, *levers),
    )  # fmt: skip


_ASSUMPTIONS = (
    "The money is extra: present services go on, and are paid for elsewhere. Savings on future "
    "treatment are not spent again, and nothing is discounted.",
    "The first person added costs the unit cost. Each further one costs more, so that coverage "
    "approaches the programme's limit and never passes it. Coverage follows within months.",
    "Spending on a lifelong service, such as ART, never falls from one period to the next.",
    "Nothing after the last year counts. That undervalues late prevention, and prevention "
    "altogether when the aim is fewer deaths.",
)

Options = list[dict[str, np.ndarray]]  # for each region, allocations by name


def _goal(asked: Mapping[str, Any], in_file: Mapping[str, Any]) -> tuple[str, float]:
    chosen = {key: value for key, value in asked.items() if value is not None}
    chosen = chosen or {key: in_file[key] for key in GOALS if key in in_file}
    if len(chosen) != 1:
        raise InputError(
            "Give exactly one of a budget, a yearly budget and a probability that Rc < 1"
            + (f", not {' and '.join(chosen)}." if chosen else ".")
        )
    ((goal, value),) = chosen.items()
    if goal != "probability":
        return goal, positive(value, goal)
    if not 0 < (chance := as_number(value, goal)) < 1:
        raise InputError(f"probability must be between 0 and 1, such as 0.9, not {value}.")
    return goal, chance


def _split(fundings: Sequence[Funding], measure: str, budget: Budget) -> tuple[Options, list[str]]:
    names = fundings[0].names
    baselines = [f.projection.baseline[measure][f.projection.ok, -1] for f in fundings]
    burden = np.array([values.mean() for values in baselines])
    if not burden.sum() > 0:
        raise InputError("The baseline has none of these events, so money has nothing to avert.")
    simple = {EVEN: np.ones(len(names))}
    if len(names) > 1:
        simple |= {
            f"all on {name}": row for name, row in zip(names, np.eye(len(names)), strict=True)
        }
    weights = {label: np.outer(burden, row).ravel() for label, row in simple.items()}
    best, settled = best_split(fundings, measure, budget, list(weights.values()))
    found = {BEST: best} | {
        label: by_region(budget.spending(budget.steady(own)), len(fundings))
        for label, own in weights.items()
    }
    notes = [] if settled else ["The search did not settle, so a better split may exist."]
    available = budget.money * (budget.lengths.sum() if budget.yearly else 1.0)
    if (unspent := 1 - np.sum(best * budget.lengths) / available) > 0.005:
        notes.append(f"{unspent:.0%} of the budget is left unspent: more would not help.")
    return [{label: own[n] for label, own in found.items()} for n in range(len(fundings))], notes


def _control(
    fundings: Sequence[Funding], probability: float, origin: Source
) -> tuple[Options, list[str]]:
    options, notes = [], []
    for funding in fundings:
        spending, reached = least_cost(funding, probability)
        options.append({BEST if reached else UTMOST: spending})
        draws = np.count_nonzero(funding.projection.ok)
        if not reached:
            note = (
                f"No spending on these programmes gives a {100 * probability:g}% chance that "
                "Rc < 1. The outcomes show the best that unlimited spending could do."
            )
        elif not spending.any():
            note = "Present services already give that chance, so it costs nothing more."
        elif draws > 1:
            error = math.sqrt(probability * (1 - probability) / draws)
            note = (
                f"The chance is counted over {draws:,} draws, so it has a standard error of about "
                f"{100 * error:.2g} percentage points."
            )
        else:
            continue
        notes.append(origin.about(funding.region, note))
    return options, notes


def _tables(
    funding: Funding, options: Mapping[str, np.ndarray], edges: np.ndarray
) -> list[pd.DataFrame]:
    projection = funding.projection
    options = {**options, NOTHING: np.zeros((len(funding.names), len(edges) - 1))}
    runs = {label: funding.run(own) for label, own in options.items()}

    def values(label: str, name: str) -> np.ndarray:
        return runs[label][name][projection.ok]

    def spending() -> Iterator[tuple[Any, ...]]:
        for name, amounts in zip(funding.names, options.get(BEST, ()), strict=False):
            for (begin, end), yearly in zip(pairwise(edges), amounts, strict=True):
                # Not at the period's very end, where the next one is already taking over.
                when = end - 1 if end - begin > 1 else end
                levels = [
                    values(label, reached_by(name))[:, when - edges[0]] for label in (BEST, NOTHING)
                ]
                yield name, begin, end, yearly, yearly * (end - begin), *np.median(levels, axis=1)

    def outcomes() -> Iterator[tuple[Any, ...]]:
        for label, own in options.items():
            control = projection.control_numbers(runs[label], funding.params(own), edges[-1:])
            found = {"Rc": control[projection.ok, 0]}
            for name, tally in OBJECTIVES.items():
                found[name] = values(label, tally)[:, -1]
                found[f"{name}_averted"] = values(NOTHING, tally)[:, -1] - found[name]
            yield from ((label, name, v.mean(), *interval(v)) for name, v in found.items())
            yield label, "chance_Rc_below_1", np.mean(found["Rc"] < 1), *[math.nan] * 3

    curves = [
        (label, name, int(year), *rest)
        for label in (NOTHING, next(iter(options)))
        for name in CURVES
        for year, *rest in zip(projection.years, *interval(values(label, name)), strict=True)
    ]
    columns = ["programme", "start", "end", "yearly", "total", "coverage", "baseline_coverage"]
    tables = [
        pd.DataFrame(list(spending()), columns=columns).astype(dict.fromkeys(columns[3:], float)),
        pd.DataFrame(list(outcomes()), columns=["allocation", "quantity", "mean", *INTERVAL]),
        pd.DataFrame(curves, columns=["allocation", "quantity", "year", *INTERVAL]),
    ]
    for table in tables:
        table.insert(0, "region", funding.region)
    return tables
