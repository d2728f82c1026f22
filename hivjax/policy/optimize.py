"""The best use of a budget, and the least cost of a target."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.model import Model
from hivjax.ensembles.devices import kind_of
from hivjax.errors import InputError, unknown
from hivjax.policy import cautions, goals
from hivjax.policy.baseline import ScenarioInput, whole_year
from hivjax.policy.block import Block
from hivjax.policy.comparison import INTERVAL, interval
from hivjax.policy.costs import disability_note, positive
from hivjax.policy.coverage import market
from hivjax.policy.funding import Funding
from hivjax.policy.goals import BEST
from hivjax.policy.present import PRESENT, Present, assumptions, overridden
from hivjax.policy.programmes import OVERLAPS, Portfolio, read_portfolio
from hivjax.policy.projection import Projection
from hivjax.policy.rows import CURVES, DALYS, DEATHS, INFECTIONS
from hivjax.policy.scenario import describe_levers
from hivjax.policy.search import Outcome
from hivjax.progress import Progress
from hivjax.surveillance.regions import display_name
from hivjax.tomlfile import as_number
from hivjax.views import HasNotebookView

OBJECTIVES = {"infections": INFECTIONS, "deaths": DEATHS, "dalys": DALYS}
GOALS = ("budget", "yearly_budget", "probability", "reduction")
NOTHING, TODAY = "no extra spending", "present spending"
PERIOD = 5  # years
_CHOICES = ["region", "programme", "total", "present", "instead", "loss", "chance_better"]


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(HasNotebookView):
    """The result of `optimize`. Each table starts with `region`; intervals are 95%.

    Attributes:
        goal: What was asked for, in words.
        objective: "infections", "deaths" or "dalys"; "Rc" for a least cost of control.
        spent: All the spending, over all years and regions.
        spending: For each programme and period, the money a year and in all, and the median
            coverage at the period's end with it and in the baseline. A region where no spending
            reaches the stated probability has no rows.
        outcomes: Infections, deaths, DALYs, those averted, and Rc in the last year with its chance
            of being below 1; for the `optimal` allocation and for simple ones beside it.
        trajectories: Infections, deaths and people with HIV by year, with and without the money.
        warnings: Sentences to read before the numbers.
        assumptions: What spending buys, and what each lever means in this model.
        present: Where each service stands without the money, and how that is known.
        choices: For each programme and region, how sure its `total` is: the best split that gives
            it `instead` does worse by `loss` on average, and in the share `chance_better` of draws.
        budgets: The best split of smaller and larger budgets, and what each averts. This and
            `choices` are empty unless a budget is spent.
        unit: That of the counts.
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
    present: pd.DataFrame = field(default_factory=pd.DataFrame)
    choices: pd.DataFrame = field(default_factory=pd.DataFrame)
    budgets: pd.DataFrame = field(default_factory=pd.DataFrame)
    unit: str = "people"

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
    progress: Progress | None = None,
    reduction: float | None = None,
    budgets: Sequence[float] | None = None,
    present: Mapping[str, Any] | None = None,
    device: str | None = None,
) -> Allocation:
    """Split money among programmes, periods and regions.

    A programme with a `unit_cost` is bought on top of present services. One with its present
    `spending` is part of the budget, and its money may move. Give one of `budget`, `yearly_budget`,
    `probability` and `reduction`, here or in `programmes`; with none, the budget is present
    spending. `source` and the options not listed below are those of `scenario`.

    Args:
        programmes: A TOML file or a dict, such as `{"prep": {"unit_cost": 90, "most": 0.3}}`.
        budget: Money for all the years together, free to move between them.
        yearly_budget: Money for each year.
        probability: Instead of spending a budget, find the least steady spending that gives each
            region this chance of Rc < 1 in the last year.
        reduction: Instead, find the least spending that averts this share of the objective.
        objective: "infections" (the default), "deaths" or "dalys", whose expected number counts.
        period: The years for which spending stays the same. By default, 5.
        budgets: Other budgets to find the best outcome at. By default, from half to twice this one.

    Example:
        >>> import hivjax
        >>> made_up = {
        ...     "condoms": {"unit_cost": 5, "most": 0.5},
        ...     "behaviour": {"unit_cost": 50, "most": 0.2},
        ... }
        >>> best = hivjax.optimize(hivjax.model("ale"), made_up, budget=1e8, until=5)
        >>> best.spending.set_index("programme").total.idxmax()
        'condoms'
    """
    device = kind_of(device)
    origin = ScenarioInput(source, params, initial, preset, regions, draws, seed)
    model = origin.model
    portfolio = read_portfolio(programmes, model, origin.regions, origin.is_scaled)
    asked = dict(zip(GOALS, (budget, yearly_budget, probability, reduction), strict=True))
    goal, amount = _goal(asked, portfolio)
    arguments = {"objective": objective, "start": start, "until": until, "period": period}
    settings = {**portfolio.settings, **{k: v for k, v in arguments.items() if v is not None}}
    objective = str(settings.get("objective", "infections")).lower()
    if objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    first, until = origin.horizon(settings.get("start"), settings.get("until"))
    start = whole_year(first, "start")
    period = whole_year(positive(settings.get("period", PERIOD), "period"), "period")
    others = _sums(settings.get("budgets") if budgets is None else budgets)
    today = Present(overridden(portfolio.present, present), origin)
    report = progress or (lambda *_: None)

    report("Optimising", 0.0, "running the baseline")
    members = [origin.draws(region, start, until) for region in origin.regions]
    steady = goal == "probability"
    edges = np.append(np.arange(start, until, until - start if steady else period), until)
    offered, years, fundings = market(model, portfolio, today), np.arange(start, until + 1), []
    for region_draws in members:
        constants = today.constants(region_draws.region, offered.machine)
        projection = Projection(offered.machine, region_draws, constants, years, (), device)
        fundings.append(Funding(projection, offered, portfolio, edges))

    report("Optimising", 0.2, "searching")
    outcome, events = Outcome(fundings, OBJECTIVES[objective]), objective.replace("daly", "DALY")
    if steady:
        answer = goals.control(fundings, portfolio, amount)
        words = f"The least cost of a {100 * amount:g}% chance that Rc < 1 in {until}"
    elif goal == "reduction":
        answer = goals.avert(outcome, portfolio, amount, events)
        words = f"The least cost of {100 * amount:g}% fewer {events} from {start} to {until}"
    else:
        yearly = goal == "yearly_budget"
        answer = goals.spend(outcome, portfolio, amount, yearly, others)
        words = (
            f"The fewest expected {events} from {start} to {until}, for {amount:,.0f} "
            f"{portfolio.currency} {'a year' if yearly else 'in all'}"
        )

    report("Optimising", 0.9, "summarising")
    reference = TODAY if outcome.present.any() else NOTHING
    pairs = zip(fundings, answer.options, strict=True)
    tables = [_tables(funding, options, reference, today) for funding, options in pairs]
    spending, outcomes, trajectories, levels = (
        pd.concat(frames, ignore_index=True) for frames in zip(*tables, strict=True)
    )
    warnings = [origin.about(region, text) if region else text for region, text in answer.notes]
    warnings += [portfolio.note] if portfolio.note else []
    warnings += [*portfolio.warnings, *today.warnings]
    unused = ("objective", "period") if steady else ()
    unused_names = [name for name in unused if name in settings]
    unused_names += ["budgets"] if others is not None and "budget" not in goal else []
    warnings += [
        f"The setting {name} is not used when the goal is a {goal}." for name in unused_names
    ]
    warnings += [
        f"{display_name(country)} was fitted as {' and '.join(parts)}. Money moves among them, and "
        "a programme's spending, floors and ceilings are those of each."
        for country, parts in origin.sums.items()
    ]
    for region_draws, funding in zip(members, fundings, strict=True):
        warnings += origin.warnings(region_draws)
        unchanged = outcomes[
            (outcomes.region == region_draws.region) & (outcomes.allocation == reference)
        ]
        messages = (*cautions.runaway(unchanged), *funding.projection.failures())
        warnings += [origin.about(region_draws.region, text) for text in messages]
    report("Optimising", 1.0, "done")
    notes = (
        *_assumptions(portfolio),
        *describe_levers(model.levers, {p.lever.name for p in portfolio.programmes}),
        *assumptions(model, levels),
        disability_note(model, None),
    )
    return Allocation(
        model,
        tuple(origin.regions),
        start,
        until,
        words,
        "Rc" if steady else objective,
        portfolio,
        float(spending.total.sum()),
        spending,
        outcomes,
        trajectories,
        tuple(dict.fromkeys(warnings)),
        notes,
        levels,
        pd.DataFrame(answer.choices, columns=_CHOICES),
        pd.DataFrame(answer.budgets, columns=["budget", "programme", "total", "mean", *INTERVAL]),
        origin.unit,
    )


def _assumptions(portfolio: Portfolio) -> Iterator[str]:
    programmes = portfolio.programmes
    if any(programme.unit_cost for programme in programmes):
        yield (
            "Where a programme has a unit cost, the money is extra: present services go on, and "
            "are paid for elsewhere. The first person added costs the unit cost."
        )
    if any(any(programme.spending.values()) for programme in programmes):
        yield (
            "Where a programme has present spending, that keeps the baseline's coverage in every "
            "year, however the number of people changes. With no spending it would cover nobody."
        )
    yield (
        "Each further person costs more, so that coverage approaches the programme's limit and "
        "never passes it. Coverage follows within months."
    )
    if len({programme.lever for programme in programmes}) < len(programmes):
        rule = OVERLAPS[portfolio.overlap]
        yield f"Where programmes offer one service to the same people, {rule}."
    if kept := [programme.name for programme in programmes if not programme.may_fall]:
        yield f"Spending never falls, from today's or between periods, on: {', '.join(kept)}."
    yield (
        "Savings on future treatment are not spent again, and nothing is discounted. Nothing after "
        "the last year counts. That undervalues late prevention, and prevention altogether when "
        "the aim is fewer deaths."
    )


def _goal(asked: Mapping[str, float | None], portfolio: Portfolio) -> tuple[str, float]:
    today = sum(sum(programme.spending.values()) for programme in portfolio.programmes)
    chosen = {key: value for key, value in asked.items() if value is not None}
    chosen = chosen or {key: portfolio.settings[key] for key in GOALS if key in portfolio.settings}
    if not chosen and today:
        return "yearly_budget", today
    if len(chosen) != 1:
        raise InputError(
            "Give exactly one of a budget, a yearly budget, a reduction and a probability that "
            "Rc < 1" + (f", not {' and '.join(chosen)}." if chosen else ".")
        )
    ((goal, value),) = chosen.items()
    if "budget" in goal:
        return goal, positive(value, goal)
    if not 0 < (share := as_number(value, goal)) < 1:
        example = 0.9 if goal == "probability" else 0.3
        raise InputError(f"{goal} must be between 0 and 1, such as {example}, not {value}.")
    return goal, share


def _sums(budgets: object) -> list[float] | None:
    if budgets is not None and not isinstance(budgets, list | tuple | np.ndarray):
        raise InputError(f"budgets must be a list of sums, such as [1e6, 2e6], not {budgets!r}.")
    return None if budgets is None else [positive(value, "Each of budgets") for value in budgets]


def _tables(
    funding: Funding, options: Mapping[str, np.ndarray], reference: str, today: Present
) -> list[pd.DataFrame]:
    projection, edges, programmes = funding.projection, funding.edges, funding.programmes
    options = {**options, reference: funding.present}

    def outcomes_of(block: Block) -> dict[tuple[str, str], np.ndarray]:
        results: dict[tuple[str, str], np.ndarray] = {}
        for label, spending in options.items():
            run = funding.run(block, spending)
            results |= {(label, name): block.yearly(run, name) for name in CURVES}
            results |= {(label, k): block.yearly(run, v)[:, -1] for k, v in OBJECTIVES.items()}
            results[label, "Rc"] = block.control_numbers(run, edges[-1:])[:, 0]
            results[label, "coverage"] = funding.coverage(block, run)
        return results

    pieces = projection.each(outcomes_of)
    results = {key: projection.joined([by_name[key] for by_name in pieces]) for key in pieces[0]}
    # Rounding can leave a service that has no money just either side of zero.
    levels = {k: np.median(results[k, "coverage"], axis=0).round(12).clip(0) + 0.0 for k in options}

    def spending() -> Iterator[goals.Row]:
        for n, amounts in enumerate(options.get(BEST, ())):
            for k, ((begin, end), yearly) in enumerate(zip(pairwise(edges), amounts, strict=True)):
                covered = levels[BEST][n, k], levels[reference][n, k]
                total, before = yearly * (end - begin), funding.present[n, k]
                yield programmes[n].name, begin, end, yearly, total, *covered, before

    def outcomes() -> Iterator[goals.Row]:
        for label in options:
            by_name = {"Rc": results[label, "Rc"]}
            for name in OBJECTIVES:
                by_name[name] = results[label, name]
                by_name[f"{name}_averted"] = results[reference, name] - by_name[name]
            yield from ((label, name, v.mean(), *interval(v)) for name, v in by_name.items())
            yield label, "chance_Rc_below_1", np.mean(by_name["Rc"] < 1), *[math.nan] * 3

    curves = [
        (label, name, int(year), *rest)
        for label in (reference, next(iter(options)))
        for name in CURVES
        for year, *rest in zip(projection.years, *interval(results[label, name]), strict=True)
    ]
    used = [(programme.lever.name, programme.group) for programme in programmes]
    standing = dict(zip(used, levels[reference][:, 0], strict=True))
    numbers = ["yearly", "total", "coverage", "baseline_coverage", "present_yearly"]
    tables = [
        pd.DataFrame(list(spending()), columns=["programme", "start", "end", *numbers]).astype(
            dict.fromkeys(numbers, float)
        ),
        pd.DataFrame(list(outcomes()), columns=["allocation", "quantity", "mean", *INTERVAL]),
        pd.DataFrame(curves, columns=["allocation", "quantity", "year", *INTERVAL]),
        pd.DataFrame(today.behind(funding.region, used, standing), columns=PRESENT),
    ]
    for table in tables:
        table.insert(0, "region", funding.region)
    return tables
