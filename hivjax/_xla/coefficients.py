"""Differentiation that holds a function's coefficients fixed.

Infection flows have the form `c(x) * x`, where `x` counts infected people and the coefficient `c`
contains group sizes, contact shares and behaviour. The ordinary derivative, `c + c'(x) * x`, mixes
what one more case transmits with how that case dilutes everyone else's contacts. A next-generation
matrix needs `c` alone.

The two are told apart without help from the model's author. In every product or quotient, a factor
that vanishes with `x` carries infection, and a factor that does not vanish is its coefficient.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

SHRINK = 1e-60  # multiplies `x`, to see which values vanish with it. Zero could give 0 / 0.
_VANISHED = 1e-12  # a value has vanished if it keeps less than this share of its size


class _Varying(NamedTuple):
    """Three versions of an intermediate value that depends on `x`."""

    moving: jax.Array  # depends on the argument that is differentiated
    fixed: jax.Array  # at the point of linearisation
    shrunk: jax.Array  # where `x` has almost vanished

    @property
    def vanishes(self) -> jax.Array:
        return jnp.abs(self.shrunk) <= _VANISHED * jnp.abs(self.fixed)


def with_fixed_coefficients(
    function: Callable[[jax.Array], jax.Array], point: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """`function`, with its coefficients held at their values at `point`.

    `stop_gradient` would not do, because the result must remain differentiable with respect to
    `point` and to whatever `function` closes over.
    """
    jaxpr = jax.make_jaxpr(function)(point)

    def evaluate(x: jax.Array) -> jax.Array:
        (result,) = _evaluate(jaxpr, [_Varying(x, point, SHRINK * point)])
        return result.moving if isinstance(result, _Varying) else result

    return evaluate


def _evaluate(closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive

    def bind(*inputs: Any) -> list[Any]:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        return list(results) if primitive.multiple_results else [results]

    is_varying = [isinstance(operand, _Varying) for operand in operands]
    if not any(is_varying):
        return bind(*operands)
    if primitive.name == "jit":
        return _evaluate(equation.params["jaxpr"], operands)

    versions = [x if isinstance(x, _Varying) else (x, x, x) for x in operands]
    moving, fixed, shrunk = (bind(*version) for version in zip(*versions, strict=True))
    if all(is_varying) and primitive.name in ("mul", "div"):
        a, b = operands
        moving = bind(_held_beside(a, b), _held_beside(b, a))
    elif all(is_varying) and primitive.name == "dot_general":
        moving = [_contraction(lambda a, b: bind(a, b)[0], *operands)]
    return [_Varying(*version) for version in zip(moving, fixed, shrunk, strict=True)]


def _held_beside(factor: _Varying, other: _Varying) -> jax.Array:
    """`factor`, held fixed wherever it is the coefficient of `other`."""
    return jnp.where(other.vanishes & ~factor.vanishes, factor.fixed, factor.moving)


def _contraction(
    product: Callable[[jax.Array, jax.Array], jax.Array], a: _Varying, b: _Varying
) -> jax.Array:
    """The same rule for every term of a matrix product, by splitting `b` in two."""
    a_held = jnp.where(a.vanishes, a.moving, a.fixed)
    a_vanishing, a_lasting = _split(a, a.moving)
    b_vanishing, b_lasting = _split(b, b.moving)
    return (
        product(a_held, b_vanishing)
        + product(a_vanishing, _split(b, b.fixed)[1])
        + product(a_lasting, b_lasting)
    )


def _split(value: _Varying, version: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The elements that vanish and those that do not, each with zeros in place of the others."""
    return jnp.where(value.vanishes, version, 0), jnp.where(value.vanishes, 0, version)
