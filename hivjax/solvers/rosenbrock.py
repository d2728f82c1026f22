"""Rodas4, a Rosenbrock method, as a diffrax solver for stiff models.

It is linearly implicit, so it has no Newton iteration that could fail to converge.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Bool, PyTree

from hivjax.arrays import (
    FloatScalarLike,
)


def _table(*rows: tuple[float, ...]) -> np.ndarray:
    return np.array([np.pad(np.array(row, float), (0, 6 - len(row))) for row in rows])


# Hairer and Wanner's RODAS, in the form that needs no product with the Jacobian.
_GAMMA = 0.25
_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STATE_WEIGHTS = _table(
    (), (1.544,), (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817), _LAST, (*_LAST, 1),
)  # fmt: skip
_INCREMENT_WEIGHTS = _table(
    (), (-5.6688,), (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
_DENSE_WEIGHTS = _table(
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)  # fmt: skip


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: FloatScalarLike  # type: ignore[misc]
    t1: FloatScalarLike  # type: ignore[misc]
    y0: jax.Array
    y1: jax.Array
    bends: jax.Array

    def evaluate(
        self, t0: FloatScalarLike, t1: FloatScalarLike | None = None, left: bool = True
    ) -> PyTree[Array]:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        step = self.t1 - self.t0
        x = (t0 - self.t0) / jnp.where(step == 0, 1.0, step)
        return (1 - x) * self.y0 + x * (self.y1 + (1 - x) * (self.bends[0] + x * self.bends[1]))


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """A stiffly accurate Rosenbrock pair of orders 4 and 3, for a state that is one vector."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _Interpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def func(
        self, terms: diffrax.AbstractTerm, t0: FloatScalarLike, y0: jax.Array, args: PyTree
    ) -> PyTree[Array]:
        return terms.vf(t0, y0, args)

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: FloatScalarLike,
        t1: FloatScalarLike,
        y0: jax.Array,
        args: PyTree,
    ) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: FloatScalarLike,
        t1: FloatScalarLike,
        y0: PyTree[Array],
        args: PyTree,
        solver_state: PyTree[Array],
        made_jump: Bool[ArrayLike, ""],
    ) -> tuple[jax.Array, jax.Array, dict[str, jax.Array], None, Any]:
        step = t1 - t0
        jacobian = jax.jacfwd(lambda x: terms.vf(x[-1], x[:-1], args))(jnp.append(y0, t0))
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)  # as for sqrt(x) at zero
        factors = lu_factor(jnp.eye(len(y0), dtype=y0.dtype) - _GAMMA * step * jacobian[:, :-1])

        def stage(n: jax.Array, increments: jax.Array) -> jax.Array:
            node, time_weight, state_weights, increment_weights = (
                jnp.asarray(table, y0.dtype)[n]
                for table in (_NODES, _TIME_WEIGHTS, _STATE_WEIGHTS, _INCREMENT_WEIGHTS)
            )
            t = jnp.where(node == 1, t1, t0 + node * step)
            derivative = (
                terms.vf(t, y0 + state_weights @ increments, args)
                + time_weight * step * jacobian[:, -1]
            )
            return increments.at[n].set(
                lu_solve(factors, _GAMMA * (step * derivative + increment_weights @ increments))
            )

        increments = jax.lax.fori_loop(0, 6, stage, jnp.zeros((6, len(y0)), y0.dtype))
        y1 = y0 + jnp.asarray(_STATE_WEIGHTS[-1], y0.dtype) @ increments + increments[-1]
        dense = {"y0": y0, "y1": y1, "bends": jnp.asarray(_DENSE_WEIGHTS, y0.dtype) @ increments}
        return y1, increments[-1], dense, None, diffrax.RESULTS.successful
