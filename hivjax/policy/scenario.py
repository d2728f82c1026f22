"""What interventions would avert, and at what cost, with every scenario on the same draws."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.model import Lever, Model
from hivjax.ensembles.devices import kind_of
from hivjax.errors import InputError, unknown
from hivjax.policy import cautions
from hivjax.policy.baseline import ScenarioInput, whole_year
from hivjax.policy.comparison import Comparison
from hivjax.policy.costs import Costs, disability_note, read_costs
from hivjax.policy.intervention_model import machine
from hivjax.policy.plans import BASELINE, RAMP, Change, Changes, Plan, gather, read_plans
from hivjax.policy.present import PRESENT, Present, assumptions, overridden
from hivjax.policy.projection import Projection
from hivjax.policy.schedule import parts_for
from hivjax.policy.summed import SUMMED, summed
from hivjax.progress import Progress
from hivjax.surveillance.regions import display_name
from hivjax.tomlfile import as_number
from hivjax.views import HasNotebookView

# The columns of Maruthi and Tripathi's Table 3. They do not say what theirs assume; these are ours.
_BEHAVIOUR, _TREATMENT = {"behaviour": 0.3}, {"art": 0.9, "suppression": 0.9}
STRATEGIES = {"behaviour": _BEHAVIOUR, "90% ART": _TREATMENT, "combined": _BEHAVIOUR | _TREATMENT}


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(HasNotebookView):
    """The result of `scenario`. Each table starts with `region`; intervals are 95%.

    Attributes:
        start: Totals run from this year to `until`. Rc is reported for the year `by`.
        definitions: Each scenario's changes, in words.
        summary: Infections, deaths, what is averted, life-years gained, DALYs averted and Rc.
        control: Rc in each year, and the chance that it is below 1.
        trajectories: Infections, deaths, people with HIV and each target's level, by year.
        synergy: What a combination averts beyond the `sum` of its parts, and beyond what they would
            avert if each removed its own share of what the others leave (`independent`).
        reproduction: R0, the current Rc, and Rc under standard strategies.
        draws: The quantities of `summary` for each draw.
        cost_effectiveness: Discounted costs and gains against the baseline, and the frontier. This
            and the next two are empty without costs.
        acceptability: The chance that each scenario is the best, by willingness to pay.
        cost_draws: The discounted cost and gain of each draw.
        warnings: Sentences to read before the numbers.
        assumptions: What each lever that was used means in this model.
        present: Where each service that a scenario moves stands at the start, and how that is
            known: from the data, given, from the model, or `assumed`.
        unit: That of the counts.
    """

    model: Model
    regions: tuple[str, ...]
    start: int
    until: int
    by: int
    costs: Costs | None
    definitions: Mapping[str, str]
    summary: pd.DataFrame
    control: pd.DataFrame
    trajectories: pd.DataFrame
    synergy: pd.DataFrame
    reproduction: pd.DataFrame
    draws: pd.DataFrame
    cost_effectiveness: pd.DataFrame
    acceptability: pd.DataFrame
    cost_draws: pd.DataFrame
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    present: pd.DataFrame = field(default_factory=pd.DataFrame)
    unit: str = "people"

    def __repr__(self) -> str:
        medians = self.summary.pivot_table("median", ["region", "scenario"], "quantity", sort=False)
        table = medians[["infections_averted", "deaths_averted", "Rc"]]
        title = f"Scenarios from {self.start} to {self.until}: medians, with Rc in {self.by}"
        return "\n".join([title, *self.warnings, table.to_string(float_format="{:.4g}".format)])


def scenario(
    source: Any,
    scenarios: Any = (),
    *,
    regions: str | Sequence[str] | None = None,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    preset: str | None = None,
    start: float | None = None,
    ramp: float | None = None,
    until: int | None = None,
    by: int | None = None,
    costs: Any = None,
    compartments: Sequence[str] = (),
    draws: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    present: Mapping[str, Any] | None = None,
    device: str | None = None,
) -> Scenarios:
    """Compare interventions with a baseline in which present services go on.

    Args:
        source: A fit, or a model. A model takes `params`, `initial` and `preset` as `ensemble`
            does: arrays are its draws, and its time starts at 0.
        scenarios: Any of: a ready-made name such as "95-95-95"; "prep=0.2", or `prep@15-49=0.2`
            for one group; several of those joined by "+"; a TOML file; a dict like one of its
            `[[scenario]]` tables. By default, every ready-made one that the model has levers for.
        start: When scenarios start, unless they say. By default, the year after the data.
        ramp: The years that they take to reach full strength, unless they say. By default, 5.
        until: The last year. By default, 25 years after the start.
        by: The year in which Rc is reported. By default, the last.
        costs: A TOML file, a dict of the same form, or "us-example". There is no default.
        compartments: Any to add to `trajectories`, as `compartment:NAME`; stages are summed.
        draws: Use at most this many draws. By default all, or 256 of a fit with strata.
        seed: At 0, a fit's transmission takes the forecast's random steps; otherwise, new ones.
        progress: Called with a region, the share of it that is done, and a description.
        present: Today's coverage, such as `{"condoms": 0.5}`. A scenario's amount for that lever
            is then the coverage to reach. The fit's data give `diagnosed` and `suppression`.
        device: "cpu" or "cuda". By default, the best there is.

    Example:
        >>> import hivjax
        >>> result = hivjax.scenario(hivjax.model("ale"), ["condoms", "behaviour"], until=20)
        >>> shares = result.summary.query("quantity == 'share_of_infections_averted'")
        >>> shares.set_index("scenario")["median"].round(2).to_dict()
        {'baseline': 0.0, 'condoms': 0.15, 'behaviour': 0.25}
    """
    device = kind_of(device)
    origin = ScenarioInput(source, params, initial, preset, regions, draws, seed)
    model = origin.model
    compartments = [compartments] if isinstance(compartments, str) else list(compartments)
    for name in set(compartments) - set(model.shapes):
        raise unknown(f"compartment of {model.name}", name, model.shapes)
    entries, settings = gather(scenarios)
    arguments = {"start": start, "ramp": ramp, "until": until, "by": by}
    settings |= {key: value for key, value in arguments.items() if value is not None}
    start, until = origin.horizon(settings.get("start"), settings.get("until"))
    ramp = as_number(settings.get("ramp", RAMP), "ramp", 0)
    plans = read_plans(model, entries, start, ramp)
    prices = None if costs is None else read_costs(costs, model, origin.is_scaled)

    changes = [change for plan in plans for change in plan.changes]
    starts = [change.start for change in changes] or [start]
    if "start" not in settings:
        start, until = origin.horizon(min(starts), settings.get("until"))
    if max(starts) >= until:
        raise InputError(f"A scenario starts in {max(starts):g}, but the last year is {until}.")
    first, by = math.floor(min(start, *starts)), whole_year(settings.get("by", until), "by")
    if not first <= by <= until:
        raise InputError(f"The year for Rc must be from {first} to {until}, not {by}.")
    extras = _strategies(model, start, ramp)
    all_changes = [*changes, *(change for extra in extras.values() for change in extra)]
    today = Present(overridden(settings.get("present"), present), origin)
    acting, whole = parts_for(model, all_changes, today)
    intervention_model = machine(model, acting, whole, prices.disability if prices else None)
    breaks = [time for change in all_changes for time in (change.start, *change.knots())]

    tables: dict[str, dict[str, pd.DataFrame]] = {}
    parts: dict[str, Comparison] = {}
    warnings = [prices.note] if prices and prices.note else []
    warnings += [*(prices.warnings if prices else ()), *today.warnings]
    for region in origin.regions:
        if progress:
            progress(region, 0.0, "running scenarios")
        members = origin.draws(region, first, until)
        now = min(origin.now(region) or first, until)
        years = np.arange(min(first, now), until + 1)
        constants = today.constants(region, intervention_model)
        projection = Projection(intervention_model, members, constants, years, breaks, device)
        covered = {
            part.key: match.value for part in acting if (match := today.within(region, part))
        }
        comparison = Comparison(projection, covered, plans, extras, (first, now, by), compartments)
        if any(region in match for match in origin.sums.values()):
            parts[region] = comparison
        tables[region], notes = _tables(comparison, prices)
        tables[region]["present"] = _present(today, region, plans, comparison.standing())
        warnings += origin.warnings(members)
        unchanged = (summary := tables[region]["summary"])[summary.scenario == BASELINE]
        messages = (*cautions.runaway(unchanged), *comparison.warnings())
        warnings += [origin.about(region, text) for text in messages] + notes
        if progress:
            progress(region, 1.0, f"{len(plans)} scenarios on {members.size:,} draws")

    for country, names in origin.sums.items():
        whole_country = summed([parts[region] for region in names])
        tables[country] = _tables(whole_country, prices)[0]
        tables[country]["present"] = _present(today, names[0], plans, whole_country.standing())
        warnings.append(SUMMED.format(display_name(country), " and ".join(names)))

    order = (*origin.sums, *origin.regions)
    joined = {name: _stacked({r: tables[r][name] for r in order}) for name in tables[order[0]]}
    levers = {part.name: part.lever for part in acting} | {v.name: v for v in model.levers}
    return Scenarios(
        model,
        order,
        first,
        until,
        by,
        prices,
        {plan.name: _definition(plan) for plan in plans},
        warnings=tuple(dict.fromkeys(warnings)),
        assumptions=(
            *describe_levers(list(levers.values()), {change.lever for change in all_changes}),
            *assumptions(model, joined["present"]),
            disability_note(model, prices),
        ),
        unit=origin.unit,
        **joined,
    )


def describe_levers(levers: Sequence[Lever], used: Collection[str]) -> tuple[str, ...]:
    return tuple(
        f"{lever.name}: the {lever.meaning}. {lever.assumes}".strip()
        for lever in levers
        if lever.name in used and not lever.name.startswith("add.")
    )


def _tables(
    comparison: Comparison, prices: Costs | None
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    unpriced: Any = (pd.DataFrame(), pd.DataFrame(), pd.DataFrame(), [])
    effectiveness, curves, draws, notes = comparison.economics(prices) if prices else unpriced
    tables = {
        "summary": comparison.summary(),
        "control": comparison.control_table(),
        "trajectories": comparison.trajectories(),
        "synergy": comparison.synergy(),
        "reproduction": comparison.reproduction(),
        "draws": comparison.draws(),
        "cost_effectiveness": effectiveness,
        "acceptability": curves,
        "cost_draws": draws,
    }
    return tables, notes


def _stacked(by_region: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    for region, table in by_region.items():
        table.insert(0, "region", region)
    return pd.concat(by_region.values(), ignore_index=True)


def _present(
    today: Present, region: str, plans: Sequence[Plan], standing: Mapping[tuple[str, str], float]
) -> pd.DataFrame:
    used = {BASELINE: [(name, "") for name in today.cascade]}
    used |= {plan.name: [(c.lever, c.group) for c in plan.changes] for plan in plans}
    rows = [(name, *row) for name in used for row in today.behind(region, used[name], standing)]
    return pd.DataFrame(rows, columns=["scenario", *PRESENT])


def _strategies(model: Model, start: float, ramp: float) -> dict[str, Changes]:
    available = {lever.name for lever in model.levers}
    return {
        name: tuple(Change(lever, amount, start, ramp) for lever, amount in amounts.items())
        for name, amounts in STRATEGIES.items()
        if available >= set(amounts)
    }


def _definition(plan: Plan) -> str:
    """Describe a scenario's changes in words.

    `set` is stored as a factor of 0 and an addition, but is described as one change.
    """
    added = {(c.lever.removeprefix("add."), c.start) for c in plan.changes if "add." in c.lever}
    kept = [c for c in plan.changes if (c.lever.removeprefix("scale."), c.start) not in added]
    return "; ".join(str(change).removeprefix("add.") for change in kept) or "no change"
