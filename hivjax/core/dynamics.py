"""The rates of change and the outputs that follow from a model's flows at one instant.

A state is a dict with an array for each compartment. Parameters here are numbers, not curves.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.arrays import FloatScalar, PackedState
from hivjax.core.flows import Flow, net_change, over_stages, total
from hivjax.core.model import BY_STRATUM, Model, Values

State = dict[str, Any]
Params = dict[str, Any]

# Running totals, each with the output that it integrates. A state holds them only on request.
COUNTERS = {"cumulative_infections": "new_infections", "cumulative_deaths": "aids_deaths"}


def views(model: Model, state: State, params: Params) -> tuple[Values, Values]:
    """The `y` and `p` that a model's functions take."""
    people = {name: state[name] for name in model.shapes}
    people["total"] = head_count(state, model.shapes)
    inputs = {model_input.name: model_input.default for model_input in model.inputs}
    return Values("compartment", people), Values("parameter", inputs | params)


def placeholders(model: Model) -> tuple[State, Params]:
    """A state and parameters of the right shapes, with which to trace a model's functions."""
    state = {name: np.zeros(shape) for name, shape in model.shapes.items()}
    return state, {p.name: np.float64(p.default) for p in model.parameters}


def head_count(state: State, names: Sequence[str] | Mapping[str, Any]) -> FloatScalar:
    """The number of people in the named compartments."""
    return jnp.asarray(sum(jnp.sum(state[name]) for name in names), float)


def with_feedback(model: Model, state: State, params: Params) -> Params:
    """`params` with the quantities that the model's `feedback` computes from the state."""
    if model.feedback is None:
        return params
    return {**params, **model.feedback(*views(model, state, params))}


def flows_at(model: Model, state: State, params: Params) -> Sequence[Flow]:
    return model.flows(*views(model, state, with_feedback(model, state, params)))


def rates_of_change(model: Model, state: State, params: Params) -> State:
    """The right-hand side of the model's ODE."""
    flows = flows_at(model, state, params)
    events = _events(flows)
    counted = {name: events[event] for name, event in COUNTERS.items() if name in state}
    return net_change(flows, model.shapes) | counted


def outputs_at(model: Model, state: State, params: Params) -> dict[str, Any]:
    """Every output. Under `jit`, those that go unused cost nothing."""
    y, p = views(model, state, with_feedback(model, state, params))
    flows = model.flows(y, p)
    tallies = {name: [f for f in flows if f.tally == name] for f in flows if (name := f.tally)}
    return {
        **{name: state[name] for name in model.shapes},
        "population": y.total,
        "plhiv": head_count(state, model.infected),
        **_events(flows),
        **{name: state[name] for name in COUNTERS if name in state},
        **(model.outputs(y, p) if model.outputs else {}),
        **{name: total(tallied_flows) for name, tallied_flows in tallies.items()},
        **(_by_stratum(model, state, flows, tallies) if model.strata else {}),
    }


def _by_stratum(
    model: Model, state: State, flows: Sequence[Flow], tallies: dict[str, list[Flow]]
) -> dict[str, jax.Array]:
    parts = {
        "population": [state[name] for name in model.shapes],
        "plhiv": [state[name] for name in model.infected],
        "new_infections": [flow.leaving for flow in flows if flow.infection],
        "aids_deaths": [flow.leaving for flow in flows if flow.hiv_death],
    } | {name: [flow.leaving for flow in terms] for name, terms in tallies.items()}
    nobody = jnp.zeros(model.shares.shape)
    return {
        name + BY_STRATUM: sum((over_stages(x, len(model.strata)) for x in terms), nobody)
        for name, terms in parts.items()
    }


def _events(flows: Sequence[Flow]) -> dict[str, jax.Array]:
    return {
        "new_infections": total(flow for flow in flows if flow.infection),
        "aids_deaths": total(flow for flow in flows if flow.hiv_death),
    }


def pack(state: State, members: tuple[int, ...] = ()) -> PackedState:
    """Flatten a state to one array, with a row for each stage and cell, and `members` last."""
    return jnp.concatenate([jnp.reshape(state[name], (-1, *members)) for name in sorted(state)])


def unpack(vector: Any, shapes: Mapping[str, tuple[int, ...]]) -> State:
    """The inverse of `pack`. A member axis stays last."""
    state, first = {}, 0
    for name in sorted(shapes):
        size = math.prod(shapes[name])
        state[name] = vector[first : first + size] if shapes[name] else vector[first]
        if len(shapes[name]) > 1:
            state[name] = state[name].reshape(*shapes[name], *vector.shape[1:])
        first += size
    return state
