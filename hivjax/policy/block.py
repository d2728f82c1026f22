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
_ROUNDING = 1e-4  # how far below zero a compartment may dip, as a share of the people with HIV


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
        self._first_flows: dict[str, np.ndarray] = {}  # first-year values of the yearly sums

        start = np.zeros((sum(rows.size for rows in machine.rows.values()), lanes))
        self._people = np.zeros(len(start), bool)
        for name, shape in machine.base.shapes.items():
            people = np.broadcast_to(draws.setting.initial[name], (lanes, *shape))
            start[machine.rows[name]] = np.moveaxis(people, 0, -1)
            self._people[machine.rows[name]] = True
        values: Params = {
            model_input.name: model_input.default for model_input in machine.base.inputs
        }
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
        """Solve the block with these lever `inputs`, following the `reference` run.

        Each of `inputs` broadcasts to (stage, draw). The others stay as in the baseline.

        Only a `traced` run keeps the states that `pull_back` needs.
        """
        rows = np.empty((len(self.grid.times), len(self.machine.neutral), self.lanes))
        for n, (name, neutral) in enumerate(self.machine.neutral.items()):
            rows[:, n] = inputs.get(name, neutral)
        chunks = zip(self.baseline.given, self.grid.by_chunk(rows), reference.records, strict=True)
        chunk_inputs = [
            InstantInputs(baseline_inputs.constants, baseline_inputs.curves, lever_rows, record)
            for baseline_inputs, lever_rows, record in chunks
        ]
        return self._solve(
            self.grid, self.baseline.yearly_states[0], chunk_inputs, self.years, traced
        )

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
        """Return the control reproduction number Rc, by draw and year."""
        places, steps = np.searchsorted(self.years, years), self.grid.step_at(years)
        return self._numbers([run.yearly_states[n] for n in places], [*map(run.at, steps)], False)

    def basic_number(self) -> np.ndarray:
        """Return R0 for each draw, at the start of the simulation."""
        machine, (y, inputs) = self.machine, self._origin
        controls = [p.name for p in machine.base.parameters if p.control]
        constants, curves = (
            rows * ~np.isin(machine.owners(names), controls)[:, None]
            for names, rows in zip((machine.constants, machine.varying), inputs[:2], strict=True)
        )
        return self._numbers([y], [inputs._replace(constants=constants, curves=curves)], True)[:, 0]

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
            lambda result: np.asarray(result[0])[self.reasons == ""],
        )
        gradients.state[:], gradients.inputs[-STAGES], gradients.reference[-STAGES] = by
        return np.asarray(numbers), gradients

    def pull_back(self, run: Run, direct: Cotangents, record: np.ndarray) -> Cotangents:
        """Add the derivatives through the trajectory to the partial derivatives in `direct`.

        `record` is the cotangent of the run's record, from any run that followed it.
        """
        end, split = direct.state, self.grid.by_chunk
        forward_values = run.states, split(self.grid.lengths), run.given, split(record)
        pieces = zip(*forward_values, split(direct.inputs), split(direct.reference), strict=True)
        pull_back = None
        for *stretch, by_record, inputs, reference in list(pieces)[::-1]:
            arguments = *stretch, end, by_record
            pull_back = pull_back or stepping.pull_back.compiled(self.machine, *arguments)
            end, *more = map(np.asarray, pull_back(*arguments))
            inputs += more[0]
            reference += more[1]
        return direct

    def _numbers(
        self, states: list[np.ndarray], inputs: list[InstantInputs], clear: bool
    ) -> np.ndarray:
        find = partial(
            control.at_instants, states=states, given=inputs, clear=clear, used=self.used
        )
        return control.checked(self.machine, find, lambda numbers: numbers[self.reasons == ""])

    def _without_levers(self, values: Params, grid: Grid) -> list[InstantInputs]:
        """Return the inputs of each chunk of `grid`, with every lever at its neutral amount."""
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
        return [
            InstantInputs(constants, chunk_curves, neutral, nothing)
            for chunk_curves in grid.by_chunk(curves)
        ]

    def _solve(
        self,
        grid: Grid,
        start: np.ndarray,
        chunk_inputs: list[InstantInputs],
        years: np.ndarray,
        traced: bool = False,
    ) -> Run:
        """Integrate from `start` chunk by chunk, and record in `reasons` any draws that fail."""
        lengths, chunk_results, end = grid.by_chunk(grid.lengths), [], start
        advance = stepping.advance.compiled(self.machine, start, lengths[0], chunk_inputs[0])
        for chunk in zip(lengths, chunk_inputs, strict=True):
            end, *written = map(np.asarray, advance(end, *chunk))
            chunk_results.append(written)
        states, records, reports = map(list, zip(*chunk_results, strict=True))
        places, rows_per_step = (
            [divmod(step, CHUNK_STEPS) for step in grid.step_at(years)],
            len(states[0]) // CHUNK_STEPS,
        )
        yearly = (
            np.array([rows[n][rows_per_step * k] for n, k in places]) for rows in (states, reports)
        )
        run = Run(chunk_inputs, end, states if traced else [], records, reports, *yearly)
        seen = [*(chunk[0] for chunk in states), *run.yearly_states]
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
    if isinstance(curve, Table) and np.ndim(curve.times) == 1:  # a fit's curves need no JAX
        place = np.interp(grid.times, curve.times, np.arange(len(curve.times)))
        values = np.ascontiguousarray(np.reshape(curve.values, (-1, len(curve.times))).T)
        rises, left = np.diff(values, axis=0, append=values[-1:]), place.astype(int)
        return values[left] + (place - left)[:, None] * rises[left]
    fields, structure = jax.tree.flatten(curve)
    ranks = (curve.rank + rank * any(f is level for level in curve.levels()) for f in fields)
    kind = (
        structure,
        tuple(np.ndim(f) > field_rank for f, field_rank in zip(fields, ranks, strict=True)),
    )
    return np.concatenate([stepping.tabulate(kind, t, *fields) for t in grid.by_chunk(grid.times)])
