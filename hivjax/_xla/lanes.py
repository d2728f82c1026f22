"""`vmap` that keeps the member axis last throughout, so that members fill the CPU's vector lanes.

`jax.vmap` moves that axis to the front whenever a scalar meets an array of stages, and XLA sums
over stages one member at a time. Both make a staged model several times slower.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from hivjax._xla.plain import is_plain
from hivjax._xla.scalars import CALLS, ELEMENTWISE

_FEW_ROWS = 16


def across_lanes(function: Callable[..., Any], members: int, axes: Any) -> Callable[..., Any]:
    """The values of `jax.vmap(function, axes, -1)`, for axes of -1 or None. Not for derivatives."""
    if is_plain():
        return jax.vmap(function, axes, -1, axis_size=members)

    def mapped(*arguments: Any) -> Any:
        first = jax.tree.map(
            lambda axis, part: part if axis is None else jax.tree.map(lambda x: x[..., 0], part),
            axes, arguments, is_leaf=lambda axis: axis is None,
        )  # fmt: skip
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*first)
        results = _evaluate(program, jax.tree.leaves(arguments), members)
        leaves, structure = jax.tree.flatten(shapes)
        filled = [
            _filled(x, like.ndim, like.shape, members)
            for x, like in zip(results, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, filled)

    return mapped


def fold(combine: Callable[[Any, Any], jax.Array], rows: jax.Array) -> jax.Array:
    """Reduce the first axis by whole rows, in an expression that stays short for many rows."""
    if len(rows) <= _FEW_ROWS:
        return reduce(combine, rows)
    size = len(rows) // 8
    folded = reduce(combine, (rows[n * size : (n + 1) * size] for n in range(8)))
    return reduce(combine, rows[8 * size :], fold(combine, folded))


def larger(a: Any, b: Any) -> jax.Array:
    """One instruction, where `jnp.maximum` takes three in order to pass NaN on."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> jax.Array:
    return jnp.where(a < b, a, b)


def _evaluate(program: Any, arguments: Sequence[Any], members: int) -> list[Any]:
    """A value that differs between members has one more axis than it has in `program`."""
    jaxpr = program.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
    )

    def read(variables: Any) -> list[Any]:
        return [
            jnp.asarray(v.val, cast(Any, v.aval).dtype) if isinstance(v, Literal) else values[v]
            for v in variables
        ]

    for step in jaxpr.eqns:
        results = _apply(step, read(step.invars), members)
        results = results if step.primitive.multiple_results else [results]
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(step: Any, operands: list[Any], members: int) -> Any:
    name, options = step.primitive.name, step.params
    if name in CALLS:
        return _evaluate(options[CALLS[name]], operands, members)
    bind = partial(step.primitive.bind, **options)
    pairs = [(x, variable.aval) for x, variable in zip(operands, step.invars, strict=True)]
    varies = [jnp.ndim(x) > like.ndim for x, like in pairs]
    if not any(varies):
        return bind(*operands)
    x, shape = operands[0], step.outvars[0].aval.shape
    if name in ELEMENTWISE:
        return bind(*(_filled(x, like.ndim, shape, members) for x, like in pairs))
    if name in ("concatenate", "stack"):
        return bind(*(_filled(x, like.ndim, like.shape, members) for x, like in pairs))
    if name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(shape))
        return lax.broadcast_in_dim(x, (*shape, members), axes)
    if name == "reshape" and options["dimensions"] is None:
        return x.reshape(*shape, members)
    if name == "reduce_sum" and x.size:
        return reduce(_summed, sorted(options["axes"], reverse=True), x)
    return jax.vmap(bind, [-1 if v else None for v in varies], -1)(*operands)


def _summed(x: jax.Array, axis: int) -> jax.Array:
    if x.shape[axis] <= _FEW_ROWS:
        return reduce(jnp.add, (lax.index_in_dim(x, n, axis, False) for n in range(x.shape[axis])))
    return jnp.tensordot(jnp.ones(x.shape[axis], x.dtype), x, (0, axis))  # XLA vectorises a product


def _filled(x: Any, rank: int, shape: tuple[int, ...], members: int) -> jax.Array:
    return jnp.broadcast_to(x if jnp.ndim(x) > rank else jnp.expand_dims(x, -1), (*shape, members))
