"""A `vmap` that keeps the member axis last, so that members fill the CPU's SIMD lanes.

`jax.vmap` moves the batch axis to the front whenever a scalar meets an array of stages, and XLA
then sums over stages one member at a time. Both make a staged model several times slower.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.typing import ArrayLike

from hivjax._xla.plain import is_plain
from hivjax._xla.scalars import CALLS, ELEMENTWISE

_FEW_ROWS = 16


def vmap_members_last(function: Callable[..., Any], members: int, axes: Any) -> Callable[..., Any]:
    """Equivalent to `jax.vmap(function, axes, -1)`, where each axis is -1 or None.

    It inlines custom derivative rules, so the result must not be differentiated.
    """
    if is_plain():
        return jax.vmap(function, axes, -1, axis_size=members)

    def mapped(*arguments: Any) -> Any:
        first = jax.tree.map(
            lambda axis, part: part if axis is None else jax.tree.map(lambda x: x[..., 0], part),
            axes,
            arguments,
            is_leaf=lambda axis: axis is None,
        )
        closed_jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*first)
        results = _evaluate(closed_jaxpr, jax.tree.leaves(arguments), members)
        leaves, structure = jax.tree.flatten(shapes)
        filled = [
            _broadcast(x, aval.ndim, aval.shape, members)
            for x, aval in zip(results, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, filled)

    return mapped


def fold(combine: Callable[[Any, Any], jax.Array], rows: jax.Array) -> jax.Array:
    """Reduce over the first axis by combining whole rows, which XLA can vectorise."""
    if len(rows) <= _FEW_ROWS:
        return reduce(combine, rows)
    size = len(rows) // 8
    folded = reduce(combine, (rows[n * size : (n + 1) * size] for n in range(8)))
    return reduce(combine, rows[8 * size :], fold(combine, folded))


def larger(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.maximum` in one instruction instead of three. It gives `b` if either is NaN."""
    return jnp.where(jnp.greater(a, b), a, b)


def smaller(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.minimum` in one instruction instead of three. It gives `b` if either is NaN."""
    return jnp.where(jnp.less(a, b), a, b)


def _evaluate(closed_jaxpr: ClosedJaxpr, arguments: Sequence[Any], members: int) -> list[Any]:
    """Interpret a jaxpr. A value that differs among members has one extra, last axis."""
    jaxpr = closed_jaxpr.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*closed_jaxpr.consts, *arguments], strict=True)
    )

    def read(variables: Any) -> list[Any]:
        return [
            jnp.asarray(v.val, cast(Any, v.aval).dtype) if isinstance(v, Literal) else values[v]
            for v in variables
        ]

    for equation in jaxpr.eqns:
        results = _apply(equation, read(equation.invars), members)
        results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, operands: list[Any], members: int) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _evaluate(params[CALLS[name]], operands, members)
    bind = partial(equation.primitive.bind, **params)
    pairs = [
        (x, cast(Any, variable.aval)) for x, variable in zip(operands, equation.invars, strict=True)
    ]
    varies = [jnp.ndim(x) > aval.ndim for x, aval in pairs]
    if not any(varies):
        return bind(*operands)
    x, shape = operands[0], cast(Any, equation.outvars[0].aval).shape
    if name in ELEMENTWISE:
        return bind(*(_broadcast(x, aval.ndim, shape, members) for x, aval in pairs))
    if name in ("concatenate", "stack"):
        return bind(*(_broadcast(x, aval.ndim, aval.shape, members) for x, aval in pairs))
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return lax.broadcast_in_dim(x, (*shape, members), axes)
    if name == "reshape" and params["dimensions"] is None:
        return x.reshape(*shape, members)
    if name == "reduce_sum" and x.size:
        return reduce(_sum_axis, sorted(params["axes"], reverse=True), x)
    return jax.vmap(bind, [-1 if v else None for v in varies], -1)(*operands)


def _sum_axis(x: jax.Array, axis: int) -> jax.Array:
    if x.shape[axis] <= _FEW_ROWS:
        return reduce(jnp.add, (lax.index_in_dim(x, n, axis, False) for n in range(x.shape[axis])))
    return jnp.tensordot(jnp.ones(x.shape[axis], x.dtype), x, (0, axis))  # XLA vectorises a product


def _broadcast(x: Any, rank: int, shape: tuple[int, ...], members: int) -> jax.Array:
    return jnp.broadcast_to(x if jnp.ndim(x) > rank else jnp.expand_dims(x, -1), (*shape, members))
