"""A model with levers applied: its rates of change, and the totals that decisions need."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.flows import name_of, net_change, total
from hivjax.core.model import Model, Values
from hivjax.core.services import LOCAL, Services, present_of
from hivjax.policy.aims import Part
from hivjax.policy.rows import (
    CURVES,
    DALYS,
    DEATHS,
    FREE,
    INFECTIONS,
    PEOPLE,
    PINNED,
    WATCHING,
    YEARS_LOST,
    amount_of,
    correction_of,
    level_of,
    pool_of,
    served_by,
)

_MISSING = "tally:missing"  # people who died of HIV, and would otherwise still be alive
_MORTALITY = "other:mortality"


Array = jax.Array | np.ndarray
Record = dict[str, Params]


class InstantInputs(NamedTuple):
    """The inputs at one instant, with rows for the names that an `InterventionModel` lists."""

    constants: Array
    curves: Array
    inputs: Array
    reference: Array


@dataclass(frozen=True)
class Purchase:
    """Sets levers' amounts from further `inputs`, before any of them acts."""

    inputs: tuple[str, ...]
    money: tuple[str, ...]  # the inputs with respect to which gradients are taken
    amounts: Callable[[Values, Values], Mapping[str, jax.Array]]


@dataclass(frozen=True)
class InterventionModel:
    """A model extended with levers, and with running totals such as infections and DALYs.

    Only the `acting` levers can move, because each one lengthens the compilation.

    A run can follow a reference run, such as the baseline. The reference's record holds the per-
    person rates that it used at each stage, so that a scenario can keep them unchanged.
    """

    base: Model
    services: Services
    acting: tuple[Part, ...]
    measured: tuple[Part, ...]  # whose level and pool are reported
    counted: tuple[Part, ...]  # whose person-years add up to each service's
    weights: tuple[tuple[str, float | tuple[float, ...]], ...]  # disability weights
    varying: tuple[str, ...] = ()  # the parameters, inputs and corrections that are curves
    purchase: Purchase | None = None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The hash of all fields. It is cached, because every call of a program needs it."""
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    @property
    def is_wide(self) -> bool:
        """Whether it has strata, which make a draw expensive and vectorise by themselves."""
        return bool(self.base.strata)

    @cached_property
    def served(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(part.name for part in self.counted))

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        tallies = (INFECTIONS, DEATHS, YEARS_LOST, DALYS, _MISSING, *map(served_by, self.served))
        return self.base.shapes | dict.fromkeys(tallies, ())

    @cached_property
    def rows(self) -> dict[str, np.ndarray]:
        """Where each compartment and tally is in a packed state."""
        size = sum(math.prod(shape) for shape in self.shapes.values())
        return dynamics.unpack(np.arange(size), self.shapes)

    @cached_property
    def constants(self) -> tuple[str, ...]:
        parts = dict.fromkeys((*self.acting, *self.measured))
        present = [present_of(p.key) for p in parts if p.lever.efficacy is not None]
        present += [present_of(lever.name) for lever in self.base.levers if lever.assumed]
        model_names = [*(p.name for p in self.base.parameters), *self.arrays]
        return tuple(
            name for name in dict.fromkeys([*model_names, *present]) if name not in self.varying
        )

    @cached_property
    def arrays(self) -> dict[str, tuple[int, ...]]:
        """The shape of each of the model's own inputs. Every other value is one number."""
        return {model_input.name: model_input.default.shape for model_input in self.base.inputs}

    def owners(self, names: Iterable[str]) -> np.ndarray:
        """For each row of these values in an `InstantInputs`, the name to which it belongs."""
        return np.array([n for n in names for _ in range(math.prod(self.arrays.get(n, ())))], str)

    @cached_property
    def neutral(self) -> dict[str, float]:
        """Every input, with its value in the baseline."""
        amounts = {amount_of(part.key): part.lever.neutral for part in self.acting}
        bought = dict.fromkeys(self.purchase.inputs if self.purchase else (), 0.0)
        return {FREE: 1.0, PINNED: 0.0, WATCHING: 0.0} | amounts | bought

    @cached_property
    def reported(self) -> tuple[str, ...]:
        levels = (name(part.key) for part in self.measured for name in (level_of, pool_of))
        return (*CURVES, PEOPLE, *levels)

    @cached_property
    def blank_record(self) -> Record:
        state = {name: np.ones(shape) for name, shape in self.base.shapes.items()}
        names = (*self.constants, *self.varying, *self.neutral)
        params = {name: np.ones(self.arrays.get(name, ())) for name in names}
        record_shapes = jax.eval_shape(
            lambda y, p: self._apply_levers(y, p, None)[1], state, params
        )
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape), record_shapes)

    def named(self, given: InstantInputs) -> Params:
        """Unpack the rows of `given` into a dict of parameters, curves and lever inputs."""
        params = {}
        for names, row in zip((self.constants, self.varying, self.neutral), given, strict=False):
            n = 0
            for name in names:
                size = math.prod(shape := self.arrays.get(name, ()))
                params[name], n = row[n : n + size].reshape(shape) if shape else row[n], n + size
        return params

    def realised(self, y: jax.Array, given: InstantInputs) -> tuple[State, Params]:
        """The compartments, and the parameters after the levers and the feedback have acted."""
        everything = dynamics.unpack(y, self.shapes)
        state = {name: everything[name] for name in self.base.shapes}
        return state, self._apply_levers(state, self.named(given), self._record(given.reference))[0]

    def instant(self, y: jax.Array, given: InstantInputs) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For one draw: the rates of change, the record, and the `reported` values."""
        at = dynamics.unpack(y, self.shapes), self.named(given), self._record(given.reference)
        (rates, record), reported_values = self._instant(*at)
        report = jnp.stack([jnp.asarray(reported_values[name], float) for name in self.reported])
        return dynamics.pack(rates), _flatten(record), report

    def instant_vjp(
        self,
        y: jax.Array,
        given: InstantInputs,
        rates_cotangent: jax.Array,
        record_cotangent: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Vector-Jacobian product of `instant`, for the state, spending and reference run."""
        assert self.purchase is not None
        params = self.named(given)
        # Differentiate by name: the gradient of one row of an array is as large as the array.
        at = dynamics.unpack(y, self.shapes), {name: params[name] for name in self.purchase.money}
        _, pull_back, _ = jax.vjp(
            lambda state, money, reference: self._instant(state, params | money, reference),
            *at,
            self._record(given.reference),
            has_aux=True,
        )
        cotangents = pull_back(
            (dynamics.unpack(rates_cotangent, self.shapes), self._record(record_cotangent))
        )
        inputs = jnp.stack([cotangents[1].get(name, 0.0) for name in self.neutral])
        return dynamics.pack(cotangents[0]), inputs, _flatten(cotangents[2])

    def _record(self, row: Array) -> Record:
        leaves, structure = jax.tree.flatten(self.blank_record)
        ends = np.cumsum([leaf.size for leaf in leaves])
        pieces = (row[n - x.size : n].reshape(x.shape) for n, x in zip(ends, leaves, strict=True))
        return jax.tree.unflatten(structure, pieces)

    def _instant(
        self, everything: State, params: Params, reference: Record
    ) -> tuple[tuple[State, Record], Params]:
        """Apply the levers, evaluate the model's flows, and return `instant`'s results by name."""
        base, missing = self.base, everything[_MISSING]
        state = {name: everything[name] for name in base.shapes}
        params, record = self._apply_levers(state, params, reference)
        people, now = dynamics.views(base, state, params)
        flows = list(base.flows(people, now))
        counts = (
            total(flow for flow in flows if flow.infection),
            total(flow for flow in flows if flow.hiv_death),
            _infected(base, state),
        )
        reported_values: Params = {
            name: count * params.get(correction_of(name), 1.0)
            for name, count in zip(CURVES, counts, strict=True)
        }
        infections, deaths, _ = reported_values.values()
        reported_values[PEOPLE] = scale = people_scale(now)
        disabled = sum(jnp.sum(np.array(weight) * state[name].T) for name, weight in self.weights)
        rates = net_change(flows, base.shapes) | {
            INFECTIONS: infections,
            DEATHS: deaths,
            # Not the population's size: a model may replace its dead, or count their children.
            _MISSING: deaths - now[_MORTALITY] * missing,
            YEARS_LOST: missing,
            DALYS: missing + scale * disabled,
        }
        for part in self.measured:
            reported_values[level_of(part.key)] = _level(part, people, now)
            reported_values[pool_of(part.key)] = (
                scale * part.lever.pool(people, now) if part.lever.pool else 1.0
            )
        for name in self.served:
            keys = [part.key for part in self.counted if part.name == name]
            rates[served_by(name)] = sum(
                reported_values[level_of(k)] * reported_values[pool_of(k)] for k in keys
            )
        return (rates, record), reported_values

    def _apply_levers(
        self, state: State, params: Params, reference: Record | None
    ) -> tuple[Params, Record]:
        """The parameters after every acting lever, and the record for a run that follows this.

        Levers that change parameters act first. Then come the model's feedback, the levers that
        change per-person rates, and last any loss of services.
        """
        base, before = self.base, params

        def current_views() -> tuple[Values, Values]:
            return dynamics.views(base, state, params)

        def from_reference(
            kind: str, this_run: Mapping[str, jax.Array], wanted: jax.Array
        ) -> Params:
            reference_run = this_run if reference is None else reference[kind]
            return {
                name: jnp.where(wanted, reference_run[name], value)
                for name, value in this_run.items()
            }

        def apply_lever(part: Part, marks: Params) -> Params:
            y, p = current_views()
            changes = dict(part.lever.change(y, p | marks, _amount(part, p)))
            for name in changes:
                if LOCAL not in name:
                    p[name]  # a misspelt name would otherwise change nothing, silently
            return params | changes

        if self.purchase:
            params = params | dict(self.purchase.amounts(*current_views()))
        losses = [part for part in self.acting if part.lever.against]
        for part in self.acting:
            if not part.lever.after_feedback and part not in losses:
                params = apply_lever(part, {})
        params, bound = dynamics.with_feedback(base, state, params), params[FREE] <= 0
        held = bound
        for name in self.services.steered_by:
            held &= params[name] == before[name]
        rates = dict(self.services.rates(*current_views())) if self.services.rates else {}
        params = params | from_reference("rates", rates, held)
        for part in self.acting:
            if part.lever.after_feedback and part not in losses:
                params = apply_lever(part, {})
        params = params | from_reference("rates", {k: params[k] for k in rates}, params[PINNED] > 0)
        # Scenarios use the baseline's mortality: their own would shift with the infected's ages.
        params |= from_reference(
            "shared", {_MORTALITY: _other_mortality(base, *current_views())}, bound
        )
        record = {
            "rates": {k: params[k] for k in rates},
            "shared": {_MORTALITY: params[_MORTALITY]},
        }
        for part in losses:
            assert part.lever.against is not None
            record[part.key] = dict(part.lever.against(*current_views()))
            params = apply_lever(
                part, from_reference(part.key, record[part.key], params[WATCHING] > 0)
            )
        if self.services.follow:
            params = params | dict(self.services.follow(*current_views()))
        return params, record


def _flatten(record: Record) -> jax.Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(record)])


def _infected(model: Model, state: State | Values) -> jax.Array:
    return jnp.asarray(sum(jnp.sum(state[name]) for name in model.infected), float)


def _other_mortality(model: Model, y: Values, p: Values) -> jax.Array:
    """The death rate of people with HIV from other causes."""
    leaving = (flow for flow in model.flows(y, p) if flow.target is None and not flow.hiv_death)
    deaths = total(flow for flow in leaving if name_of(flow.source) in model.infected)
    infected = _infected(model, y)
    return deaths / jnp.where(infected > 0, infected, 1.0)


def _risk_left(part: Part, p: Values) -> jax.Array:
    """The share of risk that a prevention service leaves at its present coverage.

    The fitted transmission already includes this factor.
    """
    return jnp.maximum(1 - part.lever.efficacy * p[present_of(part.key)], 1e-9)


def people_scale(p: Values) -> jax.Array | float:
    """Return the factor that converts the model's counts into numbers of people in the region."""
    name = correction_of(PEOPLE)
    return p[name] if name in p else 1.0  # noqa: SIM401


def _is_head_count(part: Part) -> bool:
    return part.lever.reached is not None and part.lever.upper == math.inf


def _amount(part: Part, p: Values) -> jax.Array:
    """The amount to pass to a lever. For prevention, the input is the change in coverage."""
    name = amount_of(part.key)
    amount = p[name] if name in p else part.lever.neutral  # noqa: SIM401
    if _is_head_count(part):
        amount = amount / people_scale(p)
    return jnp.asarray(amount) if part.lever.efficacy is None else amount / _risk_left(part, p)


def _level(part: Part, y: Values, p: Values) -> jax.Array:
    """The level of a service that is reached, such as its coverage."""
    lever, amount = part.lever, _amount(part, p)
    if _is_head_count(part) and lever.reached:
        return lever.reached(y, p) * people_scale(p)
    if lever.efficacy is None:
        return lever.reached(y, p) if lever.reached else amount
    added = lever.reached(y, p) + jnp.minimum(amount, 0.0) if lever.reached else amount
    return p[present_of(part.key)] + added * _risk_left(part, p)


def machine(
    model: Model,
    acting: list[Part],
    whole: list[Part],
    disability: Mapping[str, float] | None = None,
    purchase: Purchase | None = None,
) -> InterventionModel:
    """Build an `InterventionModel`. `whole` has each lever in parts that cover everyone once."""
    counted = [p for p in whole if p.lever.pool and (p.lever.reached or p in acting)]
    cascade = [p for p in whole if p.lever.assumed and p.lever.reached]
    moving = [p for p in acting if p.lever.reached or p.lever.pool]
    measured = dict.fromkeys([*counted, *cascade, *moving])
    weights = {**model.services.disability, **(disability or {})}
    return InterventionModel(
        model,
        model.services,
        tuple(acting),
        tuple(measured),
        tuple(counted),
        tuple((name, w) for name, w in weights.items() if name in model.shapes),
        (),
        purchase,
    )
