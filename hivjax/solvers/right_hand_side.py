"""A model's right-hand side, in the form that the fixed-step solver needs.

A fit evaluates it for many chains at once. For a small model that is fastest as a graph of scalar
operations, because XLA can then vectorise every one across the chains.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import jax
import jax.numpy as jnp

from hivjax._xla import scalars
from hivjax._xla.barriers import fusion_barrier
from hivjax._xla.scalars import Node
from hivjax.arrays import BoolScalar, PackedState
from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.solvers.request import state_size

_MAX_SCALAR_STATES = 24  # a larger model's own stages are enough to vectorise over
_BOOLEAN_OPERATIONS = ("and", "eq", "ge", "gt", "le", "lt", "ne", "not", "or")

Arrays = list[jax.Array]


@dataclass(frozen=True)
class RightHandSide:
    """Functions of lists of arrays. `never_true` is the predicate of a `fusion_barrier`.

    Attributes:
        split_state: Turns a state into the list that the other functions take.
        constant_terms: From the fitted parameters, the terms that do not change during a solve.
        derivative: `(never_true, state, constant terms, time-varying parameters)` gives the time
            derivative of the state.
        derivative_vjp: `(never_true, cotangent, state, constant terms, time-varying parameters)`
            gives the cotangents of the last three.
        outputs: `(state, fitted parameters, time-varying parameters)` gives the chosen outputs.
    """

    split_state: Callable[[State], Arrays]
    constant_terms: Callable[[Arrays], Arrays]
    derivative: Callable[[BoolScalar, Arrays, Arrays, Arrays], Arrays]
    derivative_vjp: Callable[[BoolScalar, Arrays, Arrays, Arrays, Arrays], Sequence[Arrays]]
    outputs: Callable[[Arrays, Arrays, Arrays], Arrays]


@lru_cache(maxsize=32)
def right_hand_side(
    model: Model,
    constants: tuple[tuple[str, float], ...],
    fitted: tuple[str, ...],
    varying: tuple[str, ...],
    output_names: tuple[str, ...],
    as_scalars: bool = True,
) -> RightHandSide:
    """With `as_scalars`, a small model is turned into scalar operations where that is possible."""

    def unpacked(
        y: PackedState | Arrays,
        fitted_values: Iterable[jax.Array],
        varying_values: Iterable[jax.Array],
    ) -> tuple[State, Params]:
        values = zip((*fitted, *varying), (*fitted_values, *varying_values), strict=True)
        params = dict(constants) | dict(values)
        if model.strata:
            return dict(zip(model.shapes, y, strict=True)), params
        return dynamics.unpack(y, model.shapes), params

    def rates(*arguments: jax.Array | Arrays) -> State:
        return dynamics.rates_of_change(model, *unpacked(*arguments))

    def outputs(*arguments: jax.Array | Arrays) -> Arrays:
        values = dynamics.outputs_at(model, *unpacked(*arguments))
        return [values[n] if model.strata_of(n) else jnp.sum(values[n]) for n in output_names]

    def by_compartment(state: State) -> Arrays:
        return [jnp.asarray(state[name], float) for name in model.shapes]

    if model.strata:
        return _from_arrays(by_compartment, lambda *args: by_compartment(rates(*args)), outputs)

    size = state_size(model)
    if as_scalars and size <= _MAX_SCALAR_STATES:
        with suppress(scalars.NotScalarError):
            arguments, results = scalars.scalar_graph(
                lambda *args: [dynamics.pack(rates(*args)), outputs(*args)],
                size,
                len(fitted),
                len(varying),
            )
            return _from_scalars(arguments, results[:size], results[size:])

    return _from_arrays(
        split_state=lambda state: [dynamics.pack(state)],
        derivative=lambda y, *params: [dynamics.pack(rates(*y, *params))],
        outputs=lambda y, *params: outputs(*y, *params),
    )


def _from_arrays(
    split_state: Callable[[State], Arrays],
    derivative: Callable[..., Arrays],
    outputs: Callable[..., Arrays],
) -> RightHandSide:
    return RightHandSide(
        split_state=split_state,
        constant_terms=list,
        # Recomputing a stage for its gradient is cheaper than storing its intermediate values.
        derivative=lambda _, *args: jax.checkpoint(derivative, prevent_cse=False)(*args),
        derivative_vjp=lambda _, cotangent, *args: jax.vjp(derivative, *args)[1](cotangent),
        outputs=outputs,
    )


def _from_scalars(
    arguments: list[list[Node]], derivatives: list[Node], outputs: list[Node]
) -> RightHandSide:
    """Also hoists out of the time loop every term that depends on constant parameters alone."""
    state, fitted, varying = arguments
    operations = scalars.needed(derivatives)
    in_loop = {*state, *varying}
    for node in operations:
        assert node.primitive is not None
        # A boolean has no cotangent, so it cannot be passed into the loop as a constant term.
        if node.primitive.name in _BOOLEAN_OPERATIONS or not in_loop.isdisjoint(node.sources):
            in_loop.add(node)
    sources = (node.sources for node in operations if node in in_loop)
    read_in_loop = dict.fromkeys(chain(*sources, derivatives))
    constant = [node for node in read_in_loop if isinstance(node, Node) and node not in in_loop]
    inputs = [*state, *constant, *varying]

    def derivative(never_true: BoolScalar, *args: Arrays) -> Arrays:
        return scalars.evaluate_in_layers(derivatives, _assign(inputs, *args), never_true)

    return RightHandSide(
        split_state=lambda state: list(jnp.unstack(dynamics.pack(state))),
        constant_terms=lambda values: scalars.evaluate(constant, _assign(fitted, values)),
        derivative=derivative,
        derivative_vjp=_scalar_vjp(inputs, derivatives),
        outputs=lambda *args: scalars.evaluate(outputs, _assign(chain(*arguments), *args)),
    )


def _scalar_vjp(inputs: list[Node], derivatives: list[Node]) -> Callable[..., Sequence[Arrays]]:
    """The vector-Jacobian product of a scalar graph, itself evaluated as a scalar graph."""

    def evaluate(*values: jax.Array) -> Arrays:
        return scalars.evaluate(derivatives, _assign(inputs, values))

    def flat_vjp(*values: jax.Array) -> Sequence[jax.Array]:
        point, cotangent = values[: len(inputs)], list(values[len(inputs) :])
        return jax.vjp(evaluate, *point)[1](cotangent)

    arguments, results = scalars.scalar_graph(flat_vjp, *[None] * (len(inputs) + len(derivatives)))

    def vjp(never_true: BoolScalar, cotangent: Arrays, *args: Arrays) -> Sequence[Arrays]:
        values = fusion_barrier(lambda: [*chain(*args), *cotangent], never_true)
        known = _assign(chain(*arguments), values)
        flat = iter(scalars.evaluate_in_layers(results, known, never_true))
        return [[next(flat) for _ in arrays] for arrays in args]

    return vjp


def _assign(nodes: Iterable[Node], *values: Sequence[jax.Array]) -> scalars.Known:
    return dict(zip(nodes, chain(*values), strict=True))
