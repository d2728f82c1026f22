"""One region's scenarios against its baseline, draw by draw, as tables."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from hivjax.policy import aims
from hivjax.policy.block import Block
from hivjax.policy.control import is_small
from hivjax.policy.costs import EFFECTS, Costs, acceptability, cost_effectiveness
from hivjax.policy.plans import BASELINE, INSTANT, Changes, Plan
from hivjax.policy.projection import Projection
from hivjax.policy.rows import CURVES, DALYS, DEATHS, INFECTIONS, YEARS_LOST, pool_of, served_by
from hivjax.policy.schedule import Schedules

INTERVAL = ["median", "lower", "upper"]
GAINS = {
    "infections_averted": INFECTIONS,
    "deaths_averted": DEATHS,
    "life_years_gained": YEARS_LOST,
    "dalys_averted": DALYS,
}
STRATEGY_DRAWS = 1000  # the standard strategies take about this many, spread through the posterior
_SHORTFALL = 0.97  # a target is missed below this share of it
_NOISE = 1e-5  # a difference below this share of the baseline's total may be solver error
BASIC = (), "R0"

Key = tuple[Changes, str | float]  # a quantity by draw and year, or a year for Rc by draw


def interval(values: np.ndarray) -> np.ndarray:
    """The median and 95% interval over the first axis."""
    return np.quantile(values, (0.5, 0.025, 0.975), axis=0)


class Comparison:
    """Runs the `plans` and their separate parts. For `extras` it finds only Rc in one year."""

    def __init__(
        self,
        projection: Projection,
        present: dict[str, float],
        plans: Sequence[Plan],
        extras: Mapping[str, Changes],
        dates: tuple[int, int, int],
        compartments: Sequence[str],
    ) -> None:
        first, self.now, self.by = dates
        self.compartments = {f"compartment:{name}": name for name in compartments}
        self.projection, self.extras, self._present = projection, extras, present
        self.plans = [Plan(BASELINE, ()), *plans]
        years, machine = projection.years, projection.machine
        self.first = int(first - years[0])
        # In a large model Rc is costly, and is taken only in the years that matter.
        cheap = is_small(machine) or projection.draws.size == 1
        self.control_years = years if cheap else np.unique([*dates, years[-1]])
        measured = {part.name for part in machine.measured}
        wanted = [(name, "") for name in machine.served]
        wanted += [(v.name, "") for v in machine.base.levers if v.assumed and v.reached]
        wanted += [
            (c.lever, c.group) for plan in plans for c in plan.changes if c.lever in measured
        ]
        self.levels = {aims.label(*pair): pair for pair in wanted}

        by_block = projection.each(self._outcomes)
        self.found = {
            key: projection.joined([outcomes.pop(key) for outcomes in by_block if key in outcomes])
            for key in [*by_block[0]]
        }
        self.ok, self.failures = projection.ok, projection.failures()

    def _outcomes(self, block: Block) -> dict[Key, np.ndarray]:
        """Run every scenario on one block, and return the results by changes and quantity."""
        machine, run = block.machine, Schedules(block, self._present).run
        tallies = (*GAINS.values(), *map(served_by, machine.served))
        names = {name: name for name in (*CURVES, *tallies)} | self.compartments
        outcomes: dict[Key, np.ndarray] = {BASIC: block.basic_number()}
        for plan in self.plans:
            changes, plan_run = plan.changes, run(plan.changes)
            outcomes |= {
                (changes, key): block.yearly(plan_run, name) for key, name in names.items()
            }
            numbers = block.control_numbers(plan_run, self.control_years).T
            outcomes |= {(changes, y): r for y, r in zip(self.control_years, numbers, strict=True)}
            for label, (lever, group) in self.levels.items():
                both = block.level(plan_run, lever, aims.cells_of(machine.base, group))
                outcomes[changes, label], outcomes[changes, pool_of(label)] = both
            for part in plan.parts:
                outcomes |= {(part, k): block.yearly(run(part), k) for k in (INFECTIONS, DEATHS)}
        for changes in self.extras.values() if block.before < STRATEGY_DRAWS else ():
            outcomes[changes, self.by] = block.control_numbers(run(changes), [self.by])[:, 0]
        return outcomes

    def values(self, changes: Changes, name: str) -> np.ndarray:
        return self.found[changes, name]

    def control(self, changes: Changes, year: float) -> np.ndarray:
        return self.found[changes, year]

    def standing(self) -> dict[tuple[str, str], float]:
        """The baseline's median level of each service, when the scenarios start."""
        levels = {
            pair: self.values((), label)[:, self.first] for label, pair in self.levels.items()
        }
        return {pair: float(np.median(values)) for pair, values in levels.items()}

    def total(self, changes: Changes, tally: str) -> np.ndarray:
        values = self.values(changes, tally)
        return values[:, -1] - values[:, self.first]

    def averted(self, changes: Changes, tally: str) -> np.ndarray:
        return self.total((), tally) - self.total(changes, tally)

    def share_averted(self, changes: Changes, tally: str) -> np.ndarray:
        whole = self.total((), tally)
        return self.averted(changes, tally) / np.where(whole > 0, whole, np.inf)

    def quantities(self, changes: Changes) -> dict[str, np.ndarray]:
        return {
            "infections": self.total(changes, INFECTIONS),
            "deaths": self.total(changes, DEATHS),
            **{name: self.averted(changes, tally) for name, tally in GAINS.items()},
            "share_of_infections_averted": self.share_averted(changes, INFECTIONS),
            "share_of_deaths_averted": self.share_averted(changes, DEATHS),
            "Rc": self.control(changes, self.by),
        }

    def draws(self) -> pd.DataFrame:
        return pd.concat(
            pd.DataFrame({"scenario": plan.name, "draw": self.ok, **self.quantities(plan.changes)})
            for plan in self.plans
        )

    def summary(self) -> pd.DataFrame:
        rows = [
            (plan.name, name, values.mean(), *interval(values))
            for plan in self.plans
            for name, values in self.quantities(plan.changes).items()
        ]
        return pd.DataFrame(rows, columns=["scenario", "quantity", "mean", *INTERVAL])

    def control_table(self) -> pd.DataFrame:
        rows = []
        for plan in self.plans:
            numbers = np.stack([self.control(plan.changes, y) for y in self.control_years], axis=1)
            by_year = zip(
                self.control_years, *interval(numbers), np.mean(numbers < 1, axis=0), strict=True
            )
            rows += [(plan.name, int(year), *rest) for year, *rest in by_year]
        return pd.DataFrame(rows, columns=["scenario", "year", *INTERVAL, "chance_below_1"])

    def trajectories(self) -> pd.DataFrame:
        names = (*CURVES, *self.compartments, *self.levels)
        rows = [
            (plan.name, name, int(year), *rest)
            for plan in self.plans
            for name in names
            for year, *rest in zip(
                self.projection.years, *interval(self.values(plan.changes, name)), strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["scenario", "quantity", "year", *INTERVAL])

    def synergy(self) -> pd.DataFrame:
        rows = []
        for plan in (plan for plan in self.plans if len(plan.parts) > 1):
            for quantity, tally in (("infections", INFECTIONS), ("deaths", DEATHS)):
                together, whole = self.averted(plan.changes, tally), self.total((), tally)
                summed = sum(self.averted(part, tally) for part in plan.parts)
                left = np.prod([1 - self.share_averted(p, tally) for p in plan.parts], axis=0)
                for reference, expected in (("sum", summed), ("independent", whole * (1 - left))):
                    excess = together - expected
                    medians = np.median(together), np.median(expected)
                    chances = np.mean(excess > _NOISE * whole), np.mean(excess < -_NOISE * whole)
                    rows.append(
                        (plan.name, quantity, reference, *medians, *interval(excess), *chances)
                    )
        columns = ["scenario", "quantity", "reference", "averted", "expected", "excess"]
        return pd.DataFrame(
            rows, columns=[*columns, "lower", "upper", "chance_more", "chance_less"]
        )

    def reproduction(self) -> pd.DataFrame:
        projection = self.projection
        strategies = [
            ("R0", int(projection.draws.first), self.found[BASIC]),
            ("current", self.now, self.control((), self.now)),
            ("no change", self.by, self.control((), self.by)),
            *((name, self.by, self.control(c, self.by)) for name, c in self.extras.items()),
        ]
        rows = [(name, year, *interval(r), np.mean(r < 1)) for name, year, r in strategies]
        return pd.DataFrame(rows, columns=["strategy", "year", *INTERVAL, "chance_below_1"])

    def economics(self, costs: Costs) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, list[str]]:
        """Cost-effectiveness, acceptability, their draws, and what could not be priced."""

        def extra(changes: Changes, tally: str) -> np.ndarray:
            more = self.values(changes, tally) - self.values((), tally)
            return costs.present_value(more[:, self.first :])

        services = self.projection.machine.served
        priced, spent, notes = [], [], []
        for plan in self.plans:
            used = {name: extra(plan.changes, served_by(name)) for name in services}
            moved = {change.lever for change in plan.changes}
            unpriced = [name for name in used if name not in costs.unit_costs and used[name].any()]
            if needed := [name for name in unpriced if name in moved]:
                notes.append(
                    f"{plan.name} is left out of the costs: there is no unit cost for "
                    f"{' or '.join(needed)}. Give 0 for what is free."
                )
                continue
            notes += [
                f"The use of {name} differs between scenarios, but it has no unit cost and counts "
                "as free."
                for name in unpriced
            ]
            priced.append(plan)
            nothing = np.zeros(len(self.ok))
            spent.append(sum((costs.unit_costs.get(k, 0) * v for k, v in used.items()), nothing))

        names, cost = [plan.name for plan in priced], np.array(spent)
        tables, curves, draws = [], [], []
        for effect, tally in zip(EFFECTS, (INFECTIONS, YEARS_LOST, DALYS), strict=True):
            gain = 0.0 - np.array([extra(plan.changes, tally) for plan in priced])
            threshold = costs.willingness_to_pay.get(effect)
            tables.append(cost_effectiveness(names, cost, gain).assign(effect=effect))
            curves.append(acceptability(names, cost, gain, threshold).assign(effect=effect))
            columns = {"scenario": np.repeat(names, cost.shape[1]), "cost": cost.ravel()}
            draws.append(pd.DataFrame({**columns, "gain": gain.ravel(), "effect": effect}))
        first, second, third = (
            pd.concat(frames).set_index("effect").reset_index()
            for frames in (tables, curves, draws)
        )
        return first, second, third, notes

    def warnings(self) -> Iterator[str]:
        yield from self.failures
        if not np.isfinite(self.control((), self.by)).all():
            yield "Rc is not a finite number in some draws, so it is not summarised."
        for plan in self.plans[1:]:
            yield from self._missed_targets(plan)
            if plan.changes and not any(
                self.averted(plan.changes, t).any() for t in GAINS.values()
            ):
                yield (
                    f"{plan.name} changes nothing: the baseline already meets its targets, or its "
                    "levers have nothing to act on."
                )

    def _missed_targets(self, plan: Plan) -> Iterator[str]:
        levers = {lever.name: lever for lever in self.projection.machine.base.levers}
        years = self.projection.years
        for change in plan.changes:
            if (lever := levers.get(change.lever)) is None or not lever.reached:
                continue
            ends = [c.start for c in plan.changes if c.label == change.label]
            end = min([change.start + change.years, *(t for t in ends if t > change.start)])
            # Not at the very start, when the baseline's level still stands.
            due = (years >= change.start + max(change.ramp, INSTANT)) & (years <= end)
            reached = np.median(self.values(plan.changes, change.label), axis=0)
            held = reached[due][-1] if due.any() else np.interp(end, years, reached)
            asked = f"{plan.name}: the target for {change.label} ({lever.meaning}) is "
            asked += _plain(change.amount)
            if change.amount > lever.upper:
                yield f"{asked}, which is impossible. It reaches {_plain(held)}."
            elif held < _SHORTFALL * change.amount:
                late = "" if due.any() else f" by {min(end, years[-1]):g}, before it is due"
                yield f"{asked}, but it reaches only {_plain(held)}{late}."


def _plain(number: float) -> str:
    return f"{number:,.0f}" if number >= 1000 else f"{number:.3g}"
