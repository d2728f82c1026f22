"""One region's future: its history is run once, and every scenario restarts from there."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis.reproduction import basic_number
from hivjax.core.curves import Table, at_time
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting, resolve
from hivjax.errors import SolveError
from hivjax.policy.blocks import BLOCK, Layout, in_blocks, solve
from hivjax.policy.levered import MORTALITY, Levered, amount_of, reached_by
from hivjax.policy.plans import Changes
from hivjax.policy.source import Draws

CURVES = ("new_infections", "aids_deaths", "plhiv")
_KNOTS = 64  # curves are padded to a multiple of this, so that most studies share a compilation
# Above this, JAX shares a batch of LAPACK calls among its threads, and ours can then hang.
_BATCHED_STATES = 16

Run = dict[str, np.ndarray]  # by draw and year


class Projection:
    """Runs of one region's draws over whole `years`.

    Every run stops at the same `breaks`, so runs take the same steps for as long as their levers
    agree. Until then they are equal to the last bit, and differences hold no solver noise.
    """

    def __init__(
        self, machine: Levered, draws: Draws, years: np.ndarray, breaks: Sequence[float] = ()
    ) -> None:
        self.machine, self.draws, self.years = machine, draws, years.astype(float)
        self.ok = np.ones(draws.size, bool)
        self._reasons: Counter[str] = Counter()
        knots = np.unique([*years, *(t for t in breaks if math.isfinite(t))])
        padding = max(knots[-1], years[-1]) + 1 + np.arange(-len(knots) % _KNOTS)
        self.knots = np.append(knots, padding)

        self._mortality = np.zeros((draws.size, len(self.knots)))
        shapes, initial = machine.base.shapes, draws.setting.initial
        self.initial = {k: np.broadcast_to(initial[k], (draws.size, *shapes[k])) for k in shapes}
        if draws.first < years[0]:
            history = self._solve(np.array([draws.first, years[0]], float), self.params(()))
            # Rounding can leave an empty compartment just below zero; real falls are failures.
            ends = {name: history[name][:, -1] for name in shapes}
            self.initial = {name: np.maximum(end, 0.0) for name, end in ends.items()}
        mortality = self._solve(self.years, self.params(()))[MORTALITY]
        self._mortality = np.fmax(self.on_knots(mortality), 0.0)
        self.baseline = self._solve(self.years, self.params(()))

    def run(self, params: Params) -> Run:
        return self._solve(self.years, params)

    def params(self, changes: Changes, curves: Mapping[str, Any] | None = None) -> Params:
        """The draws' parameters, with a curve for each lever's amount."""
        shape = (self.draws.size, len(self.knots))
        levers = {lever.name: lever for lever in self.machine.levers}
        amounts = {name: np.full(shape, lever.neutral) for name, lever in levers.items()}
        for change in sorted(changes, key=lambda change: change.start):
            before = origin = amounts[change.lever]
            amount = change.amount
            if levers[change.lever].reached:  # a target's ramp rises from where each draw stands
                amount = min(amount, levers[change.lever].upper)
                standing = self.at(self.baseline[reached_by(change.lever)], change.start)
                origin = np.maximum(before, np.fmin(standing, amount)[:, None])
            in_force, along = change.weights(self.knots)
            amounts[change.lever] = (
                before + in_force * (origin - before) + along * (amount - origin)
            )
        tables = {amount_of(name): Table(self.knots, values) for name, values in amounts.items()}
        tables[MORTALITY] = Table(self.knots, self._mortality)
        return {**self.draws.setting.params, **tables, **(curves or {})}

    def on_knots(self, values: np.ndarray) -> np.ndarray:
        return np.stack([self.at(values, time) for time in self.knots], axis=1)

    def at(self, values: np.ndarray, time: float) -> np.ndarray:
        """Yearly `values` of each draw, read between the years."""
        place = min(max(time - self.years[0], 0), len(self.years) - 1)
        left, share = int(place), place % 1
        return values[:, left] * (1 - share) + values[:, math.ceil(place)] * share

    def control_numbers(self, run: Run, params: Params, years: Any) -> np.ndarray:
        """Rc by draw, in each of `years`."""
        columns = np.searchsorted(self.years, years)
        states = {name: run[name][:, columns] for name in self.machine.base.shapes}
        setting = resolve(self.machine.model, params)
        return _for_each(_control, self.machine, setting, self.years[columns], states)

    def basic_numbers(self) -> np.ndarray:
        """R0 by draw, when the simulation starts."""
        setting, size = self.draws.setting, self.draws.size
        states = {
            name: np.broadcast_to(setting.initial[name], (size, *shape))[:, None]
            for name, shape in setting.model.shapes.items()
        }
        return _for_each(_basic, self.machine, setting, np.array([self.draws.first]), states)[:, 0]

    def failures(self) -> list[str]:
        if self.ok.all():
            return []
        return [f"{self._failed()} They are left out of every result, the baseline too."]

    def _failed(self) -> str:
        reason = self._reasons.most_common(1)[0][0]
        return f"{np.count_nonzero(~self.ok):,} of {len(self.ok):,} draws failed ({reason})."

    def _solve(self, times: np.ndarray, params: Params) -> Run:
        outputs = (*CURVES, MORTALITY, *(reached_by(lever.name) for lever in self.machine.measured))
        run, reasons = solve(resolve(self.machine.model, params, self.initial), times, outputs)
        self._reasons.update(reason for member, reason in reasons.items() if self.ok[member])
        self.ok[list(reasons)] = False
        if not self.ok.any():
            raise SolveError(f"{self.draws.region}: {self._failed()}")
        return run


def infected_states(model: Model) -> int:
    return sum(math.prod(model.shapes[name]) for name in model.infected) or 1


def _control(machine: Levered, t: Any, state: State, params: Params) -> Any:
    return machine.control_number(t, state, params)


def _basic(machine: Levered, t: Any, state: State, params: Params) -> Any:
    return basic_number(machine.base, state, at_time(params, t))


def _for_each(
    number: Any, machine: Levered, setting: Setting, times: np.ndarray, states: State
) -> np.ndarray:
    """`number` for each draw and time; `states` has those two axes first."""
    size = len(next(iter(states.values())))
    columns = np.minimum(np.arange(len(times) + -len(times) % _KNOTS), len(times) - 1)

    def block(layout: Layout, leaves: list[Any], rows: np.ndarray) -> jax.Array:
        own = {name: state[rows][:, columns] for name, state in states.items()}
        used = min(size, BLOCK), len(times)
        return _numbers(number, machine, layout, used, times[columns], own, leaves)

    return in_blocks(block, setting, np.arange(size))[:, : len(times)]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _numbers(
    number: Any,
    machine: Levered,
    layout: Layout,
    used: tuple[Any, Any],
    times: jax.Array,
    states: State,
    leaves: list[Any],
) -> jax.Array:
    """Only the `used` counts of members and of times are worked out; the rest is padding."""

    def one(t: Any, state: State, leaves: list[Any]) -> Any:
        return number(machine, t, state, jax.tree.unflatten(layout.structure, leaves)[0])

    def at(column: Any) -> jax.Array:
        t, now = times[column], {name: values[:, column] for name, values in states.items()}
        if infected_states(machine.base) <= _BATCHED_STATES:
            return jax.vmap(one, (None, 0, layout.axes(0)))(t, now, leaves)

        def member(n: Any) -> Any:
            state = {name: values[n] for name, values in now.items()}
            return number(machine, t, state, layout.member(leaves, n)[0])

        return _first(member, used[0], (BLOCK,))

    return _first(at, used[1], (len(times), BLOCK)).T


def _first(row: Callable[[Any], Any], count: Any, shape: tuple[int, ...]) -> jax.Array:
    """An array whose first `count` rows are `row(n)`."""
    return jax.lax.fori_loop(0, count, lambda n, rows: rows.at[n].set(row(n)), jnp.zeros(shape))
