"""A block of one region's draws. Its past is solved once, and each scenario starts from there."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from hivjax.core.curves import Curve, Table
from hivjax.core.dynamics import Params
from hivjax.policy import control, stepping
from hivjax.policy.aims import Cells
from hivjax.policy.baseline import Draws
from hivjax.policy.intervention_model import InstantInputs, InterventionModel
from hivjax.policy.rows import FLOWS, PEOPLE, level_of, pool_of
from hivjax.policy.stepping import CHUNK_STEPS, Grid
from hivjax.solvers.runge_kutta import STAGES

NOT_FINITE = "the flows are not finite numbers, or a rate is extremely fast"
NEGATIVE = "a compartment went negative: check its outflows"
_ROUNDING = 1e-4  # of the people with HIV: how far below zero a compartment may dip


@dataclass(frozen=True)
class Run:
    """One solve of a block. Each list has an item for each chunk. Draws are the last axis."""

    given: list[InstantInputs]
    end: np.ndarray
    states: list[np.ndarray]
    records: list[np.ndarray]
    reports: list[np.ndarray]
    yearly_states: np.ndarray
    yearly_reports: np.ndarray

    def at(self, step: int) -> InstantInputs:
        constants, *rest = self.given[step // CHUNK_STEPS]
        return InstantInputs(
            constants, *(np.asarray(rows)[step % CHUNK_STEPS * STAGES] for rows in rest)
        )


@dataclass(frozen=True)
class Cotangents:
    """The gradient of a run's outcome with respect to its state, inputs and reference run."""

    state: np.ndarray
    inputs: np.ndarray
    reference: np.ndarray


class Block:
    """`lanes` draws that are solved together. Those after the first `used` are padding.

    `before` is the number of draws in earlier blocks.
    """

    def __init__(
        self,
        machine: InterventionModel,
        draws: Draws,
        present: Mapping[str, float],
        lanes: int,
        used: int,
        before: int,
        past: Grid | None,
        grid: Grid,
        years: np.ndarray,
    ) -> None:
        self.machine, self.grid, self.years = machine, grid, years
        self.lanes, self.used, self.before = lanes, used, before
        self.reasons = np.full(lanes, "", object)  # why each draw failed
        self.totals: list[np.ndarray] = []  # of every run so far, by which its accuracy is judged
        self._first_flows: dict[str, np.ndarray] = {}  # of those that are sums over a year

        start = np.zeros((sum(rows.size for rows in machine.rows.values()), lanes))
        self._people = np.zeros(len(start), bool)
        for name, shape in machine.base.shapes.items():
            people = np.broadcast_to(draws.setting.initial[name], (lanes, *shape))
            start[machine.rows[name]] = np.moveaxis(people, 0, -1)
            self._people[machine.rows[name]] = True
        values: Params = {given.name: given.default for given in machine.base.inputs}
        values, history = {**values, **draws.setting.params, **present, **draws.corrections}, None
        if past is not None:
            dates = np.array([draws.first, max(years[0] - 1, draws.first), years[0]])
            history = self._solve(past, start, self._without_levers(values, past), dates)
            # Rounding can leave an empty compartment just below zero; real falls are failures.
            start = np.where(self._people[:, None], np.maximum(history.end, 0.0), 0.0)
        self.baseline = self._solve(grid, start, self._without_levers(values, grid), years)
        origin = history or self.baseline
        if draws.yearly_flows:
            for name, tally in FLOWS.items():
                self._first_flows[name] = (
                    np.diff(self.yearly(history, tally))[:, -1:]
                    if history
                    else self.yearly(self.baseline, name)[:, :1]
                )
        self._origin = jax.tree.map(np.copy, (origin.yearly_states[0], origin.at(0)))

    def run(self, inputs: Mapping[str, ArrayLike], reference: Run, traced: bool = False) -> Run:
        """Each of `inputs` broadcasts to (stage, draw). The others stay as in the baseline.

        Only a `traced` run keeps the states that `pull_back` needs.
        """
        rows = np.empty((len(self.grid.times), len(self.machine.neutral), self.lanes))
        for n, (name, neutral) in enumerate(self.machine.neutral.items()):
            rows[:, n] = inputs.get(name, neutral)
        each = zip(self.baseline.given, self.grid.by_chunk(rows), reference.records, strict=True)
        given = [
            InstantInputs(same.constants, same.curves, own, record) for same, own, record in each
        ]
        return self._solve(self.grid, self.baseline.yearly_states[0], given, self.years, traced)

    def yearly(self, run: Run, name: str) -> np.ndarray:
        """A tally, a compartment with its stages summed, or a reported value: by draw and year."""
        if name in self._first_flows:
            return np.hstack([self._first_flows[name], np.diff(self.yearly(run, FLOWS[name]))])
        if name in self.machine.rows:
            summed = run.yearly_states[:, np.ravel(self.machine.rows[name])].sum(axis=1).T
            return summed * self.yearly(run, PEOPLE) if name in self.machine.base.shapes else summed
        return run.yearly_reports[:, self.machine.reported.index(name)].T.copy()

    def at_time(self, run: Run, name: str, time: float) -> np.ndarray:
        """A reported value at one of the grid's knots."""
        values = self.by_stage(run, name)
        return values[len(values) // len(self.grid.lengths) * self.grid.step_at(time)]

    def by_stage(self, run: Run, name: str) -> np.ndarray:
        """A reported value at each stage, or at each step where `advance` keeps no more."""
        row = self.machine.reported.index(name)
        return np.concatenate([report[:, row] for report in run.reports])

    def level(self, run: Run, lever: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """A lever's level among `cells`, and the people whom it could serve, by draw and year."""
        inside = [p for p in self.machine.measured if p.name == lever and p.cells <= cells]
        parts = [part for part in inside if part.cells == cells] or inside
        levels, pools = (
            np.array([self.yearly(run, name(part.key)) for part in parts])
            for name in (level_of, pool_of)
        )
        level = levels[0] if len(parts) == 1 else np.average(levels, 0, pools + 1e-300)
        return level, pools.sum(axis=0)

    def control_numbers(self, run: Run, years: ArrayLike) -> np.ndarray:
        """Rc, by draw and year."""
        places, steps = np.searchsorted(self.years, years), self.grid.step_at(years)
        return self._numbers([run.yearly_states[n] for n in places], [*map(run.at, steps)], False)

    def basic_number(self) -> np.ndarray:
        """R0, when the simulation starts."""
        machine, (y, given) = self.machine, self._origin
        controls = [p.name for p in machine.base.parameters if p.control]
        constants, curves = (
            rows * ~np.isin(machine.owners(names), controls)[:, None]
            for names, rows in zip((machine.constants, machine.varying), given[:2], strict=True)
        )
        return self._numbers([y], [given._replace(constants=constants, curves=curves)], True)[:, 0]

    def final(self, run: Run, tally: str | None) -> tuple[np.ndarray, Cotangents]:
        """A tally at the end, or Rc if `tally` is None, and its partial derivatives."""
        end, last = run.end, run.at(len(self.grid.lengths) - 1)
        by_stage = (np.zeros((len(self.grid.times), *np.shape(rows))) for rows in last[2:])
        gradients = Cotangents(np.zeros(end.shape), *by_stage)
        if tally is not None:
            gradients.state[self.machine.rows[tally]] = 1.0
            return end[self.machine.rows[tally]], gradients
        numbers, by = control.checked(
            self.machine,
            lambda method: control.with_gradient(method, end, last),
            lambda found: np.asarray(found[0])[self.reasons == ""],
        )
        gradients.state[:], gradients.inputs[-STAGES], gradients.reference[-STAGES] = by
        return np.asarray(numbers), gradients

    def pull_back(self, run: Run, direct: Cotangents, record: np.ndarray) -> Cotangents:
        """Add the derivatives through the trajectory to the partial derivatives in `direct`.

        `record` is the cotangent of the run's record, from any run that followed it.
        """
        end, split = direct.state, self.grid.by_chunk
        each = run.states, split(self.grid.lengths), run.given, split(record)
        pieces = zip(*each, split(direct.inputs), split(direct.reference), strict=True)
        pull_back = None
        for *stretch, by_record, inputs, reference in list(pieces)[::-1]:
            given = *stretch, end, by_record
            pull_back = pull_back or stepping.pull_back.compiled(self.machine, *given)
            end, *more = map(np.asarray, pull_back(*given))
            inputs += more[0]
            reference += more[1]
        return direct

    def _numbers(
        self, states: list[np.ndarray], given: list[InstantInputs], clear: bool
    ) -> np.ndarray:
        find = partial(control.at_instants, states=states, given=given, clear=clear, used=self.used)
        return control.checked(self.machine, find, lambda found: found[self.reasons == ""])

    def _without_levers(self, values: Params, grid: Grid) -> list[InstantInputs]:
        machine, lanes, stages = self.machine, self.lanes, STAGES * CHUNK_STEPS
        steady, varying = map(machine.owners, (machine.constants, machine.varying))
        constants = np.empty((len(steady), lanes))
        curves = np.empty((len(grid.times), len(varying), lanes))
        for name in machine.constants:
            size = math.prod(machine.arrays.get(name, ()))
            constants[steady == name] = np.reshape(values[name], (-1, size)).T
        for name in machine.varying:
            first, shape = np.argmax(varying == name), machine.arrays.get(name, ())
            size, rows = math.prod(shape), _tabulated(values[name], len(shape), grid)
            curves[:, first : first + size] = rows.reshape(len(rows), -1, size).swapaxes(1, 2)
        neutral = np.tile(np.array([*machine.neutral.values()])[:, None], (stages, 1, lanes))
        nothing = np.zeros((stages, len(stepping.blank_record(machine)), lanes))
        return [InstantInputs(constants, own, neutral, nothing) for own in grid.by_chunk(curves)]

    def _solve(
        self,
        grid: Grid,
        start: np.ndarray,
        given: list[InstantInputs],
        years: np.ndarray,
        traced: bool = False,
    ) -> Run:
        lengths, made, end = grid.by_chunk(grid.lengths), [], start
        advance = stepping.advance.compiled(self.machine, start, lengths[0], given[0])
        for own in zip(lengths, given, strict=True):
            end, *written = map(np.asarray, advance(end, *own))
            made.append(written)
        states, records, reports = map(list, zip(*made, strict=True))
        places, each = (
            [divmod(step, CHUNK_STEPS) for step in grid.step_at(years)],
            len(states[0]) // CHUNK_STEPS,
        )
        yearly = (np.array([rows[n][each * k] for n, k in places]) for rows in (states, reports))
        run = Run(given, end, states if traced else [], records, reports, *yearly)
        seen = [*(own[0] for own in states), *run.yearly_states]
        lowest = np.min(seen, axis=0)[self._people].min(axis=0)
        with_hiv = self.yearly(run, "plhiv") / self.yearly(run, PEOPLE)
        rounding = _ROUNDING * with_hiv.max(axis=1) + 1e-12 * start.sum(axis=0)
        fresh = self.reasons == ""
        self.reasons[fresh & (lowest < -rounding)] = NEGATIVE
        self.reasons[fresh & ~np.isfinite(end).all(axis=0)] = NOT_FINITE
        self.totals.append(end[[self.machine.rows[k] for k in FLOWS.values()]])
        return run


def _tabulated(curve: Curve, rank: int, grid: Grid) -> np.ndarray:
    """A curve at every stage. The axes are the stage, any draw, and the value's `rank` axes."""
    if isinstance(curve, Table) and np.ndim(curve.times) == 1:  # as in a fit; needs no program
        place = np.interp(grid.times, curve.times, np.arange(len(curve.times)))
        values = np.ascontiguousarray(np.reshape(curve.values, (-1, len(curve.times))).T)
        rises, left = np.diff(values, axis=0, append=values[-1:]), place.astype(int)
        return values[left] + (place - left)[:, None] * rises[left]
    fields, structure = jax.tree.flatten(curve)
    ranks = (curve.rank + rank * any(f is level for level in curve.levels()) for f in fields)
    kind = structure, tuple(np.ndim(f) > own for f, own in zip(fields, ranks, strict=True))
    return np.concatenate([stepping.tabulate(kind, t, *fields) for t in grid.by_chunk(grid.times)])
