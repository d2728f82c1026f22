"""A model whose levers are parameters, and which keeps the running totals that decisions need.

Every scenario is then a set of curves for one model, so all of them share one compilation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp

from hivjax.analysis.reproduction import control_number
from hivjax.core import dynamics
from hivjax.core.curves import at_time
from hivjax.core.dynamics import Params, State
from hivjax.core.flows import Flow, name_of, total
from hivjax.core.model import Compartment, Lever, Model, Parameter, Values

INFECTIONS, DEATHS, YEARS_LOST = "tally:infections", "tally:deaths", "tally:years_lost"
_MISSING = "tally:missing"  # people who died of HIV, and would otherwise still be alive
# As an output, the other mortality of people with HIV. Scenarios take the baseline's as a
# parameter, because their own would shift with the ages of the infected.
MORTALITY = "other:mortality"


def amount_of(lever: str) -> str:
    return f"lever:{lever}"


def served_by(lever: str) -> str:
    return f"tally:served:{lever}"


def reached_by(lever: str) -> str:
    return f"reached:{lever}"


@dataclass(frozen=True, eq=False)
class Levered:
    """`model` is `base` with a parameter for each lever, and a compartment for each total."""

    base: Model
    levers: tuple[Lever, ...]
    services: tuple[Lever, ...]  # whose person-years are counted
    measured: tuple[Lever, ...]  # whose level is an output
    model: Model

    def control_number(self, t: Any, state: State, params: Params) -> Any:
        """Rc at time `t`, for one member."""
        return control_number(self.base, state, _pulled(self, state, at_time(params, t)))


@lru_cache(maxsize=32)
def levered(base: Model, used: frozenset[str], first: tuple[Lever, ...] = ()) -> Levered:
    """Only the levers `used` can move, because each one lengthens the compilation.

    `first` are further levers, which act before the model's own and may set their amounts.
    """
    levers = (*first, *(lever for lever in base.levers if lever.name in used))
    services = tuple(v for v in base.levers if v.pool and (v.reached or v in levers))
    measured = tuple(v for v in base.levers if v in services or (v.reached and v in levers))
    tallies = [INFECTIONS, DEATHS, YEARS_LOST, _MISSING, *(served_by(v.name) for v in services)]
    parameters = [
        *base.parameters,
        Parameter(MORTALITY, 0.0, "per year", "death from other causes, had HIV spared them"),
        *(Parameter(amount_of(v.name), v.neutral, "", v.meaning, lower=-math.inf) for v in levers),
    ]

    def views(y: Values, p: Values) -> tuple[Values, Values]:
        state = {name: y[name] for name in base.shapes}
        params = _pulled(result, state, {q.name: p[q.name] for q in parameters})
        return dynamics.views(base, state, dynamics.with_feedback(base, state, params))

    def flows(y: Values, p: Values) -> list[Flow]:
        people, now = views(y, p)
        own = list(base.flows(people, now))
        deaths = total(flow for flow in own if flow.hiv_death)
        rates = {
            INFECTIONS: total(flow for flow in own if flow.infection),
            DEATHS: deaths,
            # Not the population's size: a model may replace its dead, or count their children.
            _MISSING: deaths - p[MORTALITY] * y[_MISSING],
            YEARS_LOST: y[_MISSING],
            **{
                served_by(v.name): v.pool(people, now) * _level(v, people, now)
                for v in services
                if v.pool
            },
        }
        return [*own, *(Flow(None, name, rate) for name, rate in rates.items())]

    def outputs(y: Values, p: Values) -> dict[str, Any]:
        people, now = views(y, p)
        other_deaths = total(
            flow
            for flow in base.flows(people, now)
            if flow.target is None and not flow.hiv_death and name_of(flow.source) in base.infected
        )
        infected = sum(jnp.sum(people[name]) for name in base.infected)
        levels = {reached_by(v.name): _level(v, people, now) for v in measured}
        return levels | {MORTALITY: other_deaths / jnp.where(infected > 0, infected, 1.0)}

    compartments = [*base.compartments, *(Compartment(name, name) for name in tallies)]
    model = replace(
        base, compartments=compartments, parameters=parameters, flows=flows, outputs=outputs,
        feedback=None, infection_free=None, presets={}, levers=(),
    )  # fmt: skip
    result = Levered(base, levers, services, measured, model)
    return result


@lru_cache(maxsize=256)
def direct_levers(parameter: Parameter) -> tuple[Lever, Lever]:
    """Levers that multiply a parameter and then add to it. Any model can take these."""
    name = parameter.name

    def scale(y: Values, p: Values, factor: Any) -> Mapping[str, Any]:
        return {name: p[name] * factor}

    def add(y: Values, p: Values, amount: Any) -> Mapping[str, Any]:
        return {name: jnp.clip(p[name] + amount, parameter.lower, parameter.upper)}

    bounded = parameter.upper < math.inf or parameter.lower > 0
    kept = f"{name} is kept {parameter.allowed}." if bounded else ""
    return (
        Lever(f"scale.{name}", f"factor on {name}", scale, neutral=1.0, assumes=kept),
        Lever(f"add.{name}", f"added to {name}", add),
    )


def _pulled(machine: Levered, state: State, params: Params) -> Params:
    for lever in machine.levers:
        y, p = dynamics.views(machine.base, state, params)
        changes = lever.change(y, p, params[amount_of(lever.name)])
        for name in changes:
            p[name]  # a misspelt name would otherwise change nothing, silently
        params = {**params, **changes}
    return params


def _level(lever: Lever, y: Values, p: Values) -> Any:
    return lever.reached(y, p) if lever.reached else p[amount_of(lever.name)]
