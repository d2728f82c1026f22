"""Solves many draws of a region's parameters, to any year."""

import math
import threading
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax._xla import options
from hivjax._xla.program import program
from hivjax.batches import map_in_batches
from hivjax.calibration import setting
from hivjax.calibration.curves import curves
from hivjax.calibration.inputs.region_inputs import Inputs, Prepared, Tables
from hivjax.calibration.observations.series import Series
from hivjax.calibration.priors import Named
from hivjax.calibration.region import Region
from hivjax.calibration.results.reported import reported_series
from hivjax.calibration.setting import Setting, with_tables
from hivjax.calibration.solver import RTOL, with_curves
from hivjax.calibration.specification import Specification
from hivjax.core import dynamics
from hivjax.core.curves import Table
from hivjax.core.dynamics import Params, State
from hivjax.core.flows import name_of, total
from hivjax.core.model import Model
from hivjax.inference.target import EXPENSIVE_LANES
from hivjax.lazy import IMPORT_LOCK, cached_property
from hivjax.solvers.fixed_step import solve_yearly

_BATCH = 256
_ITERATIVE_BATCH = 8  # reproduction numbers that wait for each other to settle
_BLOCK = 32  # draws that share their steps, and fill the vector lanes
_BLOCK_RTOL = 1e-5  # curves are then right to about 2e-5
_MAX_DENSE_STATES = 100  # infected states: beyond that, reproduction numbers are iterated
_MATRIX_ENTRIES = 300_000  # in one batch of next-generation matrices
# Batched linear algebra waits on XLA's own threads, and calls from several threads can deadlock.
_LINEAR_ALGEBRA_LOCK = threading.Lock()

Static = tuple[Specification, range]
Points = tuple[State, Params, Any]  # the last is each one's place among the years


@dataclass(frozen=True)
class Members:
    """Draws from a fit as the arguments of `hivjax.ensemble`. Times are calendar years."""

    model: Model
    times: np.ndarray
    params: Params
    initial: State


class Projection:
    """The trajectories and reproduction numbers of some draws.

    `values` has an array of draws for each parameter. Random-walk steps beyond the data are drawn
    from their prior. The adaptive solver is used, except for models with many strata. Those take
    the fit's fixed steps, or half as long with `finer`.
    """

    def __init__(
        self,
        region: Region,
        values: Named,
        random: np.random.Generator,
        also: Sequence[Series] = (),
        *,
        finer: bool = False,
    ) -> None:
        wanted = dict.fromkeys([*region.further, *reported_series(region), *also])
        self.further = tuple(series for series in wanted if not series.is_usual)
        self.specification, self.span = region.specification, region.span_to(region.final_year)
        same = self.span == region.span
        self.prepared: Prepared = region.prepared if same else region.prepared_for(self.span)
        self.years, self.stiff = np.array(self.span), region.solver.kind == "stiff"
        # Error control would take far longer. A fit checks these steps against shorter ones.
        self.steps = region.solver.steps_per_year * self.specification.is_wide * (1 + finer)
        self.count = len(next(iter(values.values())))
        self.values = {
            p.name: values[p.name] if p.name in values else p.draws(random, self.count)
            for p in self.prepared.priors
        }
        self.reasons: set[str] = set()  # why solves failed

    @cached_property
    def _setting(self) -> Setting:
        static = self.specification, self.span
        return map_in_batches(_setting, static, self.values, self.prepared.inputs, size=_BATCH)

    def of_draws(self, draws: np.ndarray, **yearly: np.ndarray) -> "Projection":
        """A projection of some of its draws, with other values for some yearly inputs."""
        subset, inputs = copy(self), self.prepared.inputs
        for cached in ("_setting", "outputs", "curves"):
            vars(subset).pop(cached, None)
        subset.values, subset.count = {k: v[draws] for k, v in self.values.items()}, len(draws)
        tables = inputs.tables._replace(yearly=inputs.tables.yearly | yearly)
        subset.prepared = replace(self.prepared, inputs=inputs._replace(tables=tables))
        return subset

    def members(self, until: int) -> Members:
        steady, yearly, initial = with_tables(self._setting, self.prepared.inputs.tables)
        times = self.years[self.years <= until].astype(float)
        params = with_curves(self.specification.model_constants, steady, yearly, self.years)
        return Members(self.specification.model, times, params, initial)

    @cached_property
    def outputs(self) -> dict[str, np.ndarray]:
        """The observed outputs and the compartments, by draw and year. Failures are NaN."""
        static, to_retry = (self.specification, self.span), np.arange(self.count)
        names, tables = _names(self.specification), self.prepared.inputs.tables
        if self.steps:
            steps = np.float64(self.steps)
            return map_in_batches(
                _solve_with_fixed_steps,
                static,
                self._setting,
                tables,
                steps,
                size=EXPENSIVE_LANES,
                on_all_cores=True,
            )
        if not self.stiff:
            solved, failed = map_in_batches(
                _solve_adaptively, static, self._setting, tables, size=2 * _BLOCK, on_all_cores=True
            )
            if not len(to_retry := np.flatnonzero(failed)):
                return solved
        # One draw can spoil its block. An ensemble tries each by itself, and says why it failed.
        with IMPORT_LOCK:
            from hivjax.ensembles.ensemble import ensemble

        steady, yearly, initial = with_tables(
            jax.tree.map(lambda a: a[to_retry], self._setting), tables
        )
        params = with_curves(self.specification.model_constants, steady, yearly, self.years)
        run = ensemble(
            self.specification.model,
            self.years,
            params,
            initial,
            outputs=names,
            rtol=RTOL,
            stiff=self.stiff,
            unroll=False,
        )
        self.reasons = set(run.reason.values) - {""}
        if self.stiff:
            return {name: run[name].values for name in names}
        for name in names:
            solved[name][to_retry] = run[name].values
        return solved

    @cached_property
    def curves(self) -> np.ndarray:
        """The series that data are compared with. The axes are (draw, series, year)."""
        draws = {name: self.outputs[name] for name in self.specification.outputs}, self.values
        static = self.specification, self.further
        return map_in_batches(_curves, static, draws, self.prepared.inputs, size=_BATCH)

    def with_hiv(self) -> np.ndarray:
        """The number of people with HIV, by draw and year."""
        people = (self.outputs[name] for name in self.specification.model.infected)
        return np.sum(
            [counts.reshape(*counts.shape[:2], -1).sum(axis=2) for counts in people], axis=0
        )

    def basic_numbers(self) -> np.ndarray:
        """R0 for each draw."""
        steady, yearly, initial = self._setting
        first = steady | {name: values[:, 0] for name, values in yearly.items()}
        return self._with_matrices(_basic_numbers, (initial, first, np.zeros(self.count, int)))

    def numbers(self, draws: np.ndarray, years: np.ndarray) -> list[np.ndarray]:
        """Rc, Reff and UNAIDS's two ratios of epidemic transition, with axes (draw, year)."""
        steady, yearly, _ = self._setting
        who, when = np.repeat(draws, len(years)), np.tile(years - self.years[0], len(draws))
        states = {name: self.outputs[name][who, when] for name in self.specification.model.shapes}
        params = {k: v[who] for k, v in steady.items()} | {
            k: v[who, when] for k, v in yearly.items()
        }
        results = self._with_matrices(_yearly_numbers, (states, params, when))
        return [values.reshape(len(draws), -1) for values in results]

    def _with_matrices(self, function: Any, draws: Points) -> Any:
        infected, tables = _infected_states(self.specification.model), self.prepared.inputs.tables
        if infected > _MAX_DENSE_STATES:
            return map_in_batches(
                function, self.specification, draws, tables, size=_ITERATIVE_BATCH
            )
        size = int(np.clip(_MATRIX_ENTRIES // infected**2, 8, _BATCH))
        batch = jax.tree.map(lambda array: array[np.zeros(size, int)], draws)
        function.compiled(self.specification, batch, tables)  # others need not wait for that
        with _LINEAR_ALGEBRA_LOCK:
            return map_in_batches(function, self.specification, draws, tables, size=size)


def _infected_states(model: Model) -> int:
    return sum(math.prod(model.shapes[name]) for name in model.infected)


def _names(specification: Specification) -> tuple[str, ...]:
    further = (*specification.calibration.reported, *specification.model.shapes)
    return tuple(dict.fromkeys((*specification.outputs, *further)))


@partial(program, cpu_options=options.SMALL_DENSITY)
def _setting(static: Static, values: Named, inputs: Inputs) -> Setting:
    return jax.vmap(lambda v: setting.setting(static[0], v, inputs, np.array(static[1])))(values)


@partial(program, cpu_options=options.SMALL_DENSITY)
def _solve_adaptively(static: Static, draws: Setting, tables: Tables) -> tuple[Named, jax.Array]:
    with IMPORT_LOCK:
        from hivjax.solvers.adaptive import integrate

    specification, years = static[0], np.array(static[1], float)
    steady, yearly, initial = draws
    constants = with_curves(specification.model_constants, tables.steady, tables.yearly, years)
    on_lanes = dict.fromkeys(constants) | dict.fromkeys(steady, -1)
    a_table = jax.tree.structure(Table(years, years))
    on_lanes |= dict.fromkeys(yearly, jax.tree.unflatten(a_table, [None, -1]))

    def block(block_setting: Setting) -> tuple[dict[str, jax.Array], jax.Array]:
        steady, yearly, people = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), block_setting)
        params = constants | steady
        for name, values in yearly.items():
            params[name] = jax.tree.unflatten(a_table, [years, values])
        params = jax.tree.map(jnp.asarray, params)
        solution = integrate(
            specification.model,
            _names(specification),
            jnp.asarray(years),
            params,
            people,
            _BLOCK_RTOL,
            None,
            block=(_BLOCK, on_lanes, dict.fromkeys(initial, -1)),
            breaks=jnp.asarray(years) if yearly else None,
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), solution)

    blocks = jax.tree.map(lambda x: x.reshape(-1, _BLOCK, *x.shape[1:]), draws)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.lax.map(block, blocks))


@partial(program, cpu_options=options.LARGE_DENSITY)
def _solve_with_fixed_steps(
    static: Static, draws: Setting, tables: Tables, steps: jax.Array
) -> Named:
    specification, span = static
    model, constants, names = (
        specification.model,
        specification.model_constants,
        _names(specification),
    )

    def solve_draw(draw: Setting) -> Named:
        model_setting = with_tables(draw, tables)
        return solve_yearly(
            model, constants, model_setting, names, len(span), steps, max_steps_per_year=0
        )

    return jax.vmap(solve_draw)(draws)


@partial(program, cpu_options=options.SMALL_DENSITY)
def _curves(
    static: tuple[Specification, tuple[Series, ...]], draws: tuple[Named, Named], inputs: Inputs
) -> jax.Array:
    return jax.vmap(
        lambda draw_outputs, values: curves(static[0], draw_outputs, values, inputs, static[1])
    )(*draws)


def _point(
    specification: Specification, draw_params: Params, tables: Tables, year: jax.Array
) -> Params:
    now = {name: table[..., year] for name, table in tables.yearly.items()}
    return specification.model_constants | tables.steady | now | draw_params


def _radius(model: Model) -> Any:
    with IMPORT_LOCK:
        from hivjax.analysis.next_generation import iterated_radius, radius

    return iterated_radius if _infected_states(model) > _MAX_DENSE_STATES else radius


@partial(program, cpu_options=options.SMALL_DENSITY)
def _basic_numbers(specification: Specification, draws: Points, tables: Tables) -> jax.Array:
    with IMPORT_LOCK:
        from hivjax.analysis.reproduction import basic_number

    def number(state: State, draw_params: Params, year: jax.Array) -> jax.Array:
        return basic_number(
            model, state, _point(specification, draw_params, tables, year), _radius(model)
        )

    model = specification.model
    return jax.vmap(number)(*draws)


@partial(program, cpu_options=options.SMALL_DENSITY)
def _yearly_numbers(specification: Specification, draws: Points, tables: Tables) -> list[jax.Array]:
    with IMPORT_LOCK:
        from hivjax.analysis.reproduction import control_number, effective_number

    def numbers(state: State, draw_params: Params, year: jax.Array) -> list[jax.Array]:
        at = model, state, _point(specification, draw_params, tables, year)
        flows = dynamics.flows_at(*at)
        infections = total(flow for flow in flows if flow.infection)
        deaths = total(f for f in flows if f.target is None and name_of(f.source) in model.infected)
        living = dynamics.head_count(state, model.infected)
        reproduction_numbers = [
            number(*at, _radius(model)) for number in (control_number, effective_number)
        ]
        return [*reproduction_numbers, infections / living, infections / deaths]

    model = specification.model
    return jax.vmap(numbers)(*draws)
