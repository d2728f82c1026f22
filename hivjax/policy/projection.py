"""One region's future: its history is run once, and every scenario restarts from there."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax import runtime
from hivjax.analysis.reproduction import basic_number
from hivjax.core.curves import Table, at_time
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting, resolve
from hivjax.engine.ensemble import ensemble
from hivjax.errors import SolveError
from hivjax.policy.levered import Levered, amount_of, reached_by
from hivjax.policy.plans import Changes
from hivjax.policy.source import Draws

CURVES = ("new_infections", "aids_deaths", "plhiv")
_KNOTS = 32  # curves are padded to a multiple of this, so that most studies share a compilation
_CHUNK_ENTRIES = 2**16  # of the next-generation method's matrices, in one compiled call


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
        knots = np.unique([years[0], *(t for t in breaks if math.isfinite(t))])
        padding = max(knots[-1], years[-1]) + 1 + np.arange(-len(knots) % _KNOTS)
        self.knots = np.append(knots, padding)

        shapes, initial = machine.base.shapes, draws.setting.initial
        self.initial = {k: np.broadcast_to(initial[k], (draws.size, *shapes[k])) for k in shapes}
        if draws.first < years[0]:
            history = self._solve(np.linspace(draws.first, years[0], len(years)), self.params(()))
            # Rounding can leave an empty compartment just below zero; real falls are failures.
            ends = {name: history[name].values[:, -1] for name in shapes}
            self.initial = {name: np.maximum(end, 0.0) for name, end in ends.items()}
        self.baseline = self._solve(self.years, self.params(()))

    def run(self, params: Params) -> xr.Dataset:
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
                standing = self.at(self.baseline[reached_by(change.lever)].values, change.start)
                origin = np.maximum(before, np.fmin(standing, amount)[:, None])
            in_force, along = change.weights(self.knots)
            amounts[change.lever] = (
                before + in_force * (origin - before) + along * (amount - origin)
            )
        tables = {amount_of(name): Table(self.knots, values) for name, values in amounts.items()}
        return {**self.draws.setting.params, **tables, **(curves or {})}

    def at(self, values: np.ndarray, time: float) -> np.ndarray:
        """Yearly `values` of each draw, read between the years."""
        place = min(max(time - self.years[0], 0), len(self.years) - 1)
        left, share = int(place), place % 1
        return values[:, left] * (1 - share) + values[:, math.ceil(place)] * share

    def control_numbers(self, run: xr.Dataset, params: Params, years: Any) -> np.ndarray:
        """Rc by draw, in each of `years`."""
        columns = np.searchsorted(self.years, years)
        states = {name: run[name].values[:, columns] for name in self.machine.base.shapes}
        setting = resolve(self.machine.model, params)
        return _in_chunks(_control, self.machine, setting, self.years[columns], states)

    def basic_numbers(self) -> np.ndarray:
        """R0 by draw, when the simulation starts."""
        setting, size = self.draws.setting, self.draws.size
        states = {
            name: np.broadcast_to(setting.initial[name], (size, *shape))[:, None]
            for name, shape in setting.model.shapes.items()
        }
        return _in_chunks(_basic, self.machine, setting, np.array([self.draws.first]), states)[:, 0]

    def failures(self) -> list[str]:
        if self.ok.all():
            return []
        return [f"{self._failed()} They are left out of every result, the baseline too."]

    def _failed(self) -> str:
        reason = self._reasons.most_common(1)[0][0]
        return f"{np.count_nonzero(~self.ok):,} of {len(self.ok):,} draws failed ({reason})."

    def _solve(self, times: np.ndarray, params: Params) -> xr.Dataset:
        model = self.machine.model
        reached = [reached_by(lever.name) for lever in self.machine.measured]
        run = ensemble(
            model, times, params, self.initial, outputs=[*model.shapes, *CURVES, *reached]
        )
        self._reasons.update(run.reason.values[self.ok & ~run.ok.values])
        self.ok &= run.ok.values
        if not self.ok.any():
            raise SolveError(f"{self.draws.region}: {self._failed()}")
        return run


def infected_states(model: Model) -> int:
    return sum(math.prod(model.shapes[name]) for name in model.infected) or 1


def _control(machine: Levered, t: Any, state: State, params: Params) -> Any:
    return machine.control_number(t, state, params)


def _basic(machine: Levered, t: Any, state: State, params: Params) -> Any:
    return basic_number(machine.base, state, at_time(params, t))


def _in_chunks(
    number: Any, machine: Levered, setting: Setting, times: np.ndarray, states: State
) -> np.ndarray:
    """`number` for each draw and time; `states` has those two axes first."""
    size = len(next(iter(states.values())))
    leaves, structure = jax.tree.flatten(setting.params)
    varies = tuple(field.varies for field in setting.fields())[: len(leaves)]
    width = (
        1 if size == 1 else min(max(_CHUNK_ENTRIES // infected_states(machine.base) ** 2, 1), 256)
    )

    def run(first: int) -> np.ndarray:
        rows = np.minimum(np.arange(first, first + width), size - 1)
        own = [leaf[rows] if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
        own = jax.device_put(own)
        found = [
            _numbers(
                number,
                machine,
                structure,
                varies,
                t,
                {k: v[rows, n] for k, v in states.items()},
                own,
            )
            for n, t in enumerate(times)
        ]
        return np.stack(found, axis=1)

    return np.concatenate(runtime.on_all_cores(run, range(0, size, width), first_alone=True))[:size]


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _numbers(
    number: Any,
    machine: Levered,
    structure: Any,
    varies: tuple[bool, ...],
    t: Any,
    states: State,
    leaves: list[Any],
) -> jax.Array:
    def one(member: tuple[State, list[Any]]) -> Any:
        state, own = member[0], iter(member[1])
        mine = [next(own) if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
        return number(machine, t, state, jax.tree.unflatten(structure, mine))

    # Not `vmap`: large batches of LAPACK calls from several threads have hung.
    return jax.lax.map(one, (states, [leaf for leaf, v in zip(leaves, varies, strict=True) if v]))
