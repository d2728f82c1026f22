"""A model's equations, arranged for a loop that is run for many chains at once."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp

from hivjax._xla import scalars
from hivjax._xla.scalars import Node
from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model

_MOST_SCALAR_STATES = 24  # larger models fill the lanes with their own stages
_FLAGS = ("and", "eq", "ge", "gt", "le", "lt", "ne", "not", "or")
Row = list[jax.Array]


@dataclass(frozen=True)
class Equations:
    """Each function takes lists of arrays: the state, the fitted values, and those that vary."""

    split: Callable[[State], Row]
    steady: Callable[[Row], Row]  # does once what depends on the fitted values alone
    rates: Callable[[jax.Array, Row, Row, Row], Row]  # first comes a barrier: see `scalars.stored`
    pull_back: Callable[[jax.Array, Row, Row, Row, Row], Sequence[Row]]  # weights of the rates next
    outputs: Callable[[Row, Row, Row], Row]


@lru_cache(maxsize=32)
def equations_of(
    model: Model,
    constants: tuple[tuple[str, float], ...],
    fitted: tuple[str, ...],
    varying: tuple[str, ...],
    names: tuple[str, ...],
    apart: bool = True,
) -> Equations:
    """A small model is taken `apart` into scalars, where that can be done."""

    def at(y: jax.Array | Row, own: Iterable, now: Iterable) -> tuple[Model, State, Params]:
        params = dict(constants) | dict(zip((*fitted, *varying), (*own, *now), strict=True))
        if model.strata:
            return model, dict(zip(model.shapes, y, strict=True)), params
        return model, dynamics.unpack(y, model.shapes), params

    def rates(*given: jax.Array) -> jax.Array:
        return dynamics.pack(dynamics.rates_of_change(*at(*given)))

    def outputs(*given: Any) -> Row:
        found = dynamics.outputs_at(*at(*given))
        return [found[name] if model.strata_of(name) else jnp.sum(found[name]) for name in names]

    def by_compartment(state: State) -> Row:
        return [jnp.asarray(state[name], float) for name in model.shapes]

    if model.strata:
        return _in_arrays(
            by_compartment, lambda *given: by_compartment(dynamics.rates_of_change(*at(*given))),
            outputs,
        )  # fmt: skip

    size = sum(shape[0] if shape else 1 for shape in model.shapes.values())
    if apart and size <= _MOST_SCALAR_STATES:
        with suppress(scalars.NotScalarError):
            arguments, results = scalars.scalar_graph(
                lambda *given: [rates(*given), outputs(*given)], size, len(fitted), len(varying)
            )
            return _in_scalars(arguments, results[:size], results[size:])

    return _in_arrays(
        lambda state: [dynamics.pack(state)],
        lambda y, own, now: [rates(*y, own, now)],
        lambda y, own, now: outputs(*y, own, now),
    )


def _in_arrays(
    split: Callable[[State], Row], rates: Callable[..., Row], outputs: Callable[..., Row]
) -> Equations:
    return Equations(
        split=split,
        steady=list,
        # Recomputing a stage for its gradient is cheaper than storing its intermediate values.
        rates=lambda barrier, *rows: jax.checkpoint(rates, prevent_cse=False)(*rows),
        pull_back=lambda barrier, weights, *rows: jax.vjp(rates, *rows)[1](weights),
        outputs=outputs,
    )


def _in_scalars(arguments: list[list[Node]], slopes: list[Node], outputs: list[Node]) -> Equations:
    state, own, now = arguments
    moving = {*state, *now}
    for node in (order := scalars.needed(slopes)):
        assert node.primitive is not None
        # A comparison is not a number that a gradient can be taken for, so it stays in the loop.
        if node.primitive.name in _FLAGS or not moving.isdisjoint(node.sources):
            moving.add(node)
    read = dict.fromkeys(chain(*(node.sources for node in order if node in moving), slopes))
    steady = [node for node in read if isinstance(node, Node) and node not in moving]
    inputs = [*state, *steady, *now]

    def rates(barrier: jax.Array, *rows: Row) -> Row:
        return scalars.evaluate_in_layers(slopes, _known(inputs, *rows), barrier)

    return Equations(
        split=lambda state: list(jnp.unstack(dynamics.pack(state))),
        steady=lambda values: scalars.evaluate(steady, _known(own, values)),
        rates=rates,
        pull_back=_layered_pull_back(inputs, slopes),
        outputs=lambda *rows: scalars.evaluate(outputs, _known(chain(*arguments), *rows)),
    )


def _layered_pull_back(inputs: list[Node], slopes: list[Node]) -> Callable[..., Sequence[Row]]:
    def pulled_back(*given: jax.Array) -> Sequence[jax.Array]:
        point, weights = given[: len(inputs)], list(given[len(inputs) :])
        return jax.vjp(lambda *x: scalars.evaluate(slopes, _known(inputs, x)), *point)[1](weights)

    arguments, results = scalars.scalar_graph(pulled_back, *[None] * (len(inputs) + len(slopes)))

    def pull_back(barrier: jax.Array, weights: Row, *rows: Row) -> Sequence[Row]:
        given = scalars.stored(lambda: [*chain(*rows), *weights], barrier)
        found = iter(scalars.evaluate_in_layers(results, _known(chain(*arguments), given), barrier))
        return [[next(found) for _ in row] for row in rows]

    return pull_back


def _known(nodes: Iterable[Node], *rows: Sequence[jax.Array]) -> scalars.Known:
    return dict(zip(nodes, chain(*rows), strict=True))
