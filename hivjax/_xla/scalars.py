"""Turns a small array function into a graph of scalar operations.

XLA vectorises a loop over members only if it contains no slicing or concatenation, and it repeats a
value's arithmetic in each of its uses. So arrays are split into scalars, and values with many uses
are stored. On a GPU, the same form lets a thread keep a member's whole state in registers.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Primitive

from hivjax._xla.barriers import fusion_barrier
from hivjax._xla.plain import is_plain

ELEMENTWISE = {
    "abs", "add", "add_any", "and", "convert_element_type", "cos", "div", "eq", "exp", "expm1",
    "ge", "gt", "integer_pow", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne",
    "neg", "not", "or", "pow", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub", "tanh",
}  # fmt: skip
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# These only move numbers about: those of every operand, or of the first by the others' indices.
_REARRANGING = {
    "broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "transpose", "unstack",
}  # fmt: skip
_INDEXING = {"dynamic_slice", "gather"}
_REDUCTIONS = {
    "reduce_max": lax.max, "reduce_min": lax.min, "reduce_prod": lax.mul, "reduce_sum": lax.add,
}  # fmt: skip
_SLOW = {"div", "exp", "log", "logistic", "pow", "sqrt", "tanh"}
_WORTH_STORING = 6  # operations that storing a value must save


class NotScalarError(Exception):
    """The function uses an operation that cannot be split into scalars."""


@dataclass(frozen=True, eq=False)
class Node:
    """A scalar: an operation on other nodes and constants or, with no primitive, an argument."""

    primitive: Primitive | None = None
    options: Any = None
    operands: tuple[Any, ...] = ()

    @cached_property
    def sources(self) -> list["Node"]:
        return [x for x in self.operands if isinstance(x, Node)]


Known = dict[Node, Any]


def scalar_graph(
    function: Callable[..., Any], *sizes: int | None
) -> tuple[list[list[Node]], list[Any]]:
    """Trace a function, and return the nodes of its arguments and of its flattened results.

    Each argument is a float vector of the given size, or a scalar where the size is None.
    """
    traced = jax.make_jaxpr(function)(*(np.ones(() if n is None else n) for n in sizes))
    arguments = [[Node() for _ in range(1 if n is None else n)] for n in sizes]
    boxed = [
        _object_array(x, like.shape) for x, like in zip(arguments, _inputs(traced), strict=True)
    ]
    return arguments, [x for array in _Scalariser().call(traced, boxed) for x in array.flat]


def by_scalars(
    function: Callable[..., jax.Array], vector: Sequence[jax.Array], *others: Any
) -> list[jax.Array]:
    """Compute `list(function(jnp.stack(vector), *others))` with scalar operations only.

    It inlines custom derivative rules, so the result must not be differentiated.
    """
    if is_plain():
        raise NotScalarError("plain JAX was asked for")
    if vector[0].ndim:
        raise NotScalarError("its argument is an array")
    like = jax.ShapeDtypeStruct((len(vector),), vector[0].dtype)
    traced = jax.make_jaxpr(function)(like, *others)
    given = [vector, *(jnp.ravel(x) if jnp.ndim(x) else [x] for x in jax.tree.leaves(others))]
    known = [{Node(): number for number in numbers} for numbers in given]
    boxed = [_object_array(x, like.shape) for x, like in zip(known, _inputs(traced), strict=True)]
    (result,) = _Scalariser(values_only=True).call(traced, boxed)
    return evaluate(list(result), {node: x for part in known for node, x in part.items()})


def needed(results: Iterable[Any], known: Iterable[Node] = ()) -> list[Node]:
    """The operations that are needed to get `results` from `known`, in topological order."""
    seen, order = set(known), []

    def visit(node: Node) -> None:
        if node not in seen and node.primitive is not None:
            seen.add(node)
            for source in node.sources:
                visit(source)
            order.append(node)

    for result in results:
        if isinstance(result, Node):
            visit(result)
    return order


def evaluate(results: Sequence[Any], known: Known) -> list[Any]:
    """Evaluate `results`, given the values of the `known` nodes."""
    values = dict(known)

    def read(x: Any) -> Any:
        return values[x] if isinstance(x, Node) else x

    for node in needed(results, known):
        assert node.primitive is not None
        values[node] = node.primitive.bind(*map(read, node.operands), **node.options)
    return [jnp.asarray(read(result)) for result in results]


def evaluate_in_layers(results: Sequence[Any], known: Known, never_true: jax.Array) -> list[Any]:
    """Like `evaluate`, but a costly value with several uses is stored behind a `fusion_barrier`."""
    order = needed(results, known)
    uses = Counter([x for node in order for x in node.sources] + list(map(_key, results)))
    cost, depth = dict.fromkeys(known, 0), dict.fromkeys(known, 0)
    layers: dict[int, list[Node]] = {}
    for node in order:
        assert node.primitive is not None
        cost[node] = (10 if node.primitive.name in _SLOW else 1) + sum(
            cost[x] for x in node.sources
        )
        depth[node] = max(depth[source] for source in node.sources)
        if (uses[node] - 1) * cost[node] >= _WORTH_STORING:
            layers.setdefault(depth[node], []).append(node)
            cost[node], depth[node] = 0, depth[node] + 1
    for _, layer in sorted(layers.items()):
        values = fusion_barrier(partial(evaluate, layer, known), never_true)
        known = known | dict(zip(layer, values, strict=True))
    return fusion_barrier(partial(evaluate, results, known), never_true)


def _inputs(traced: ClosedJaxpr) -> list[Any]:
    return list(traced.in_avals)


def _key(x: Any) -> Any:
    return x if isinstance(x, Node) else (x.dtype, x.tobytes())


def _object_array(items: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object).reshape(shape)


class _Scalariser:
    """Interprets a jaxpr on NumPy object arrays, whose elements are nodes or constants."""

    def __init__(self, values_only: bool = False) -> None:
        # Taking a call apart loses any rule of its own for derivatives.
        self.calls = CALLS if values_only else {"jit": CALLS["jit"]}
        self.interned: dict[Any, Node] = {}

    def call(self, traced: ClosedJaxpr, arguments: list[np.ndarray]) -> list[np.ndarray]:
        def read(variable: Any) -> np.ndarray:
            is_number = isinstance(variable, Literal)
            return _constant_array(variable.val, variable.aval) if is_number else arrays[variable]

        jaxpr, constants = traced.jaxpr, traced.consts
        arrays = {
            v: _constant_array(x, v.aval) for v, x in zip(jaxpr.constvars, constants, strict=True)
        }
        arrays |= zip(jaxpr.invars, arguments, strict=True)
        for equation in jaxpr.eqns:
            if not equation.outvars and not equation.effects:
                continue  # such as unstacking an empty array
            arrays |= zip(
                equation.outvars,
                self._apply(equation, list(map(read, equation.invars))),
                strict=True,
            )
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, options = equation.primitive.name, equation.params
        if equation.effects:
            raise NotScalarError(f"{name} has side effects")
        if name in self.calls:
            return self.call(options[self.calls[name]], operands)
        like = equation.outvars[0].aval
        if name in ELEMENTWISE:
            columns = zip(*(np.broadcast_to(x, like.shape).ravel() for x in operands), strict=True)
            nodes = (_node(equation.primitive, options, x, self.interned) for x in columns)
            return [_object_array(nodes, like.shape)]
        if name in _REDUCTIONS and operands[0].size:
            how, axes = _pairwise(name), options["axes"]
            rows = np.moveaxis(operands[0], axes, range(-len(axes), 0)).reshape(like.size, -1)
            totals = (reduce(lambda *pair: _node(*how, pair, self.interned), row) for row in rows)
            return [_object_array(totals, like.shape)]
        moved = len(operands) if name in _REARRANGING else int(name in _INDEXING)
        unknown = any(isinstance(x, Node) for array in operands[moved:] for x in array.flat)
        if unknown or name in CALLS:
            raise NotScalarError(name)
        return _evaluate_now(equation, operands, moved)


def _constant_array(value: Any, like: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise NotScalarError("it reads a traced value from outside")
    return _object_array(np.asarray(value, like.dtype).ravel(), like.shape)


@cache
def _pairwise(reduction: str) -> tuple[Primitive, Any]:
    """Traced, since an operation's options differ between versions of JAX."""
    (equation,) = jax.make_jaxpr(_REDUCTIONS[reduction])(1.0, 1.0).eqns
    return equation.primitive, equation.params


def _evaluate_now(equation: Any, operands: list[np.ndarray], moved: int) -> list[np.ndarray]:
    """Evaluate an operation that needs no nodes of its own.

    It may only rearrange the elements of its first `moved` operands. The others are constants.
    """
    # Moving the elements' positions shows where each element goes.
    elements = [x for array in operands[:moved] for x in array.flat]
    starts = np.cumsum([0, *(array.size for array in operands)])
    given = [
        np.arange(start, start + x.size, dtype=np.float32) if n < moved else x.astype(v.aval.dtype)
        for n, (x, start, v) in enumerate(zip(operands, starts, equation.invars, strict=False))
    ]
    with jax.ensure_compile_time_eval():
        shaped = (array.reshape(x.shape) for array, x in zip(given, operands, strict=True))
        results = list(
            map(np.asarray, jax.tree.leaves(equation.primitive.bind(*shaped, **equation.params)))
        )
    if not moved:
        return [_object_array(array.flat, array.shape) for array in results]
    if (
        any(np.isnan(places).any() for places in results)
        or equation.params.get("fill_value") is not None
    ):
        raise NotScalarError("an index may be out of range")
    return [
        _object_array([elements[int(n)] for n in places.flat], places.shape) for places in results
    ]


def _node(primitive: Primitive, options: Any, operands: tuple[Any, ...], interned: dict) -> Any:
    """A node for an operation, after constant folding and common subexpression elimination."""
    name, first, last = primitive.name, operands[0], operands[-1]

    def equals(x: Any, number: float) -> bool:
        return not isinstance(x, Node) and bool(x == number)

    if not any(isinstance(x, Node) for x in operands):
        with jax.ensure_compile_time_eval():
            return np.asarray(primitive.bind(*operands, **options))[()]
    if name == "select_n" and not isinstance(first, Node):
        return operands[1 + int(first)]
    if name == "mul" and (equals(first, 0) or equals(last, 0)):
        return first if equals(first, 0) else last
    neutral = {"add": 0, "add_any": 0, "sub": 0, "mul": 1, "div": 1}.get(name)
    if neutral is not None and equals(last, neutral):
        return first
    if neutral is not None and name not in ("sub", "div") and equals(first, neutral):
        return last
    key = name, repr(options), *map(_key, operands)
    return interned.setdefault(key, Node(primitive, options, operands))
