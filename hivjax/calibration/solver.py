"""The choice of ODE solver inside a fit's log density."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.curves import Table
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.lazy import IMPORT_LOCK
from hivjax.solvers.fixed_step import solve_yearly

SOLVERS = ("auto", "fixed", "adaptive", "stiff")
RTOL = 1e-6
MAX_STEPS_PER_YEAR = 24  # beyond it, an adaptive solver is about as quick
_FEW_STEPS, _ROOM_FOR_STEPS = 3, 6
_MAX_STEPS = 4096


@dataclass(frozen=True)
class Solver:
    """`fixed` is RK4, `adaptive` is diffrax's Tsit5, and `stiff` is the implicit Rodas4."""

    kind: str = "fixed"
    steps_per_year: int = 0

    def __str__(self) -> str:
        others = {
            "adaptive": "the adaptive solver",
            "stiff": "the adaptive solver for stiff models",
        }
        return others.get(self.kind, f"{self.steps_per_year} fixed steps a year")

    def compiled(self, *, roomy: bool) -> "Solver":
        """The solver to compile in its place, with room for more steps if `roomy`.

        Halving the step length then needs no new compilation.
        """
        room = _ROOM_FOR_STEPS if roomy else _FEW_STEPS
        return Solver("fixed", max(self.steps_per_year, room)) if self.kind == "fixed" else self

    def finer(self, may_adapt: bool) -> "Solver | None":
        """Return the next more accurate solver, or None if there is none."""
        if self.kind == "fixed" and self.steps_per_year < _FEW_STEPS:
            return Solver("fixed", _FEW_STEPS)
        if self.kind == "fixed" and 2 * self.steps_per_year <= MAX_STEPS_PER_YEAR:
            return Solver("fixed", 2 * self.steps_per_year)
        if self.kind == "stiff" or not may_adapt:
            return None
        return Solver("adaptive" if self.kind == "fixed" else "stiff")

    def outputs(
        self,
        model: Model,
        constants: Mapping[str, float],
        setting: tuple[Params, Params, State],
        years: np.ndarray,
        names: tuple[str, ...],
        steps: jax.Array,
        reverse_mode_only: bool,
    ) -> dict[str, jax.Array]:
        """The named outputs in each year. `steps` is the fixed solver's actual steps a year."""
        steady, yearly, initial = setting
        if self.kind == "fixed":
            return solve_yearly(
                model,
                constants,
                setting,
                names,
                len(years),
                steps,
                self.steps_per_year,
                reverse_mode_only=reverse_mode_only,
            )

        with IMPORT_LOCK:
            import diffrax

            from hivjax.solvers.adaptive import integrate

        solution, status = integrate(
            model,
            names,
            jnp.asarray(years, float),
            with_curves(constants, steady, yearly, years),
            initial,
            RTOL / 100,
            None,
            max_steps=_MAX_STEPS,
            stiff=self.kind == "stiff",
            adjoint=diffrax.RecursiveCheckpointAdjoint(),
        )
        return {name: jnp.where(status == 0, values, jnp.nan) for name, values in solution.items()}


def with_curves(
    constants: Mapping[str, float], own: Params, yearly: Params, years: np.ndarray
) -> Params:
    """Merge constant, fitted (`own`) and `yearly` parameters, with the yearly ones as curves."""
    return {**constants, **own, **{name: Table(years, v) for name, v in yearly.items()}}
