"""A model's flows as reaction channels: moves from one row of the packed state to another."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.flows import End, Flow, over_stages
from hivjax.core.model import Model
from hivjax.solvers.request import state_size

Move = tuple[int, int, bool, bool]  # source, target, is an infection, is a death from HIV


@dataclass(frozen=True)
class Channels:
    """The channels of a model: first the arrivals, then the outflows of each compartment.

    In `source` and `target`, the row after the last stands for the outside world.
    """

    model: Model
    source: np.ndarray
    target: np.ndarray
    infection: np.ndarray
    hiv_death: np.ndarray
    order: np.ndarray  # each channel's place in `rates`

    def rates(self, state: State, params: Params) -> jax.Array:
        """People a year in every flow, laid end to end."""
        flows = dynamics.flows_at(self.model, state, params)
        return jnp.concatenate([_rates(self.model, flow).ravel() for flow in flows])


def channels_of(model: Model) -> Channels:
    moves: list[Move] = []

    def record(state: State, params: Params) -> None:
        for flow in dynamics.flows_at(model, state, params):
            shape = _rates(model, flow).shape
            ends = (np.broadcast_to(end, shape).flat for end in _ends(model, flow))
            moves.extend((a, b, flow.infection, flow.hiv_death) for a, b in zip(*ends, strict=True))

    jax.eval_shape(record, *dynamics.placeholders(model))
    declared = np.hstack([rows(model, end) for end in (None, *model.shapes)])
    order = np.argsort(np.argsort(declared)[[move[0] for move in moves]], kind="stable")
    source, target, infection, hiv_death = (np.array(x)[order] for x in zip(*moves, strict=True))
    return Channels(model, source, target, infection, hiv_death, order)


def rows(model: Model, end: End) -> np.ndarray:
    return np.ravel(_places(model, end))


def _places(model: Model, end: End) -> np.ndarray:
    """The rows of the packed state at one end of a flow, shaped like that compartment."""
    size = state_size(model)
    if end is None:
        return np.array(size)
    index: Any
    name, index = end if isinstance(end, tuple) else (end, ...)
    return np.asarray(dynamics.unpack(np.arange(size), model.shapes)[name])[index]


def _ends(model: Model, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    """The rows of source and target, shaped to broadcast against the flow's rates."""
    source, target = _places(model, flow.source), _places(model, flow.target)
    if flow.crossing is None:
        return source, target
    axis, to = flow.crossing
    if to == "any":
        return source[..., None], np.expand_dims(np.moveaxis(target, axis, -1), axis - 1)
    onward = np.roll(target, -1, axis)
    np.moveaxis(onward, axis, 0)[-1] = _places(model, None)  # the last stratum has no next
    return source, onward


def _rates(model: Model, flow: Flow) -> jax.Array:
    """A rate for each stage and cell, summed over the stages if neither end has them."""
    rate, rank = jnp.asarray(flow.rate, float), max(end.ndim for end in _ends(model, flow))
    return over_stages(rate, rank) if rate.ndim > rank else rate
