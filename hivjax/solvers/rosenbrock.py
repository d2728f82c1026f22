"""A diffrax solver for stiff runs. It has no Newton iteration, so it has none that can fail."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve


def _table(*rows: tuple[float, ...]) -> np.ndarray:
    return np.array([np.pad(np.array(row, float), (0, 6 - len(row))) for row in rows])


# Hairer and Wanner's RODAS, in the form that needs no product with the Jacobian.
_GAMMA = 0.25
_FRACTIONS = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STATE_WEIGHTS = _table(
    (), (1.544,), (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817), _LAST, (*_LAST, 1),
)  # fmt: skip
_SLOPE_WEIGHTS = _table(
    (), (-5.6688,), (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
_BENDS = _table(
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)  # fmt: skip


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: jax.Array
    y1: jax.Array
    bends: jax.Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> jax.Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        step = self.t1 - self.t0
        x = (t0 - self.t0) / jnp.where(step == 0, 1.0, step)
        return (1 - x) * self.y0 + x * (self.y1 + (1 - x) * (self.bends[0] + x * self.bends[1]))


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """A stiffly accurate Rosenbrock pair of orders 4 and 3, for a state that is one vector."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _Interpolation

    def order(self, terms: Any) -> int:
        return 4

    def func(self, terms: Any, t0: Any, y0: jax.Array, args: Any) -> jax.Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: jax.Array, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[jax.Array, jax.Array, dict[str, jax.Array], None, Any]:
        step = t1 - t0
        slopes = jax.jacfwd(lambda x: terms.vf(x[-1], x[:-1], args))(jnp.append(y0, t0))
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)  # the root of an empty compartment
        factors = lu_factor(jnp.eye(len(y0), dtype=y0.dtype) - _GAMMA * step * slopes[:, :-1])

        def stage(n: jax.Array, moves: jax.Array) -> jax.Array:
            fraction, by_time, by_state, by_slope = (
                jnp.asarray(table, y0.dtype)[n]
                for table in (_FRACTIONS, _TIME_WEIGHTS, _STATE_WEIGHTS, _SLOPE_WEIGHTS)
            )
            t = jnp.where(fraction == 1, t1, t0 + fraction * step)
            slope = terms.vf(t, y0 + by_state @ moves, args) + by_time * step * slopes[:, -1]
            return moves.at[n].set(lu_solve(factors, _GAMMA * (step * slope + by_slope @ moves)))

        moves = jax.lax.fori_loop(0, 6, stage, jnp.zeros((6, len(y0)), y0.dtype))
        y1 = y0 + jnp.asarray(_STATE_WEIGHTS[-1], y0.dtype) @ moves + moves[-1]
        dense = {"y0": y0, "y1": y1, "bends": jnp.asarray(_BENDS, y0.dtype) @ moves}
        return y1, moves[-1], dense, None, diffrax.RESULTS.successful
