"""The infection-free and endemic equilibria of any model, with their stability."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hivjax.analysis.endemic import eigenvalues_within, endemic_points
from hivjax.analysis.equations import Equations, constant_setting
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model

INFECTION_FREE, ENDEMIC = "infection-free", "endemic"
_COLUMNS = ("kind", "stable", "leading_eigenvalue", "population", "plhiv")
_TAKEN = (*_COLUMNS, "branch", "value", "reproduction_number")  # with a bifurcation's columns


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state in which nothing changes.

    Attributes:
        kind: "infection-free" or "endemic".
        state: The people in each compartment; it can be passed as `initial`.
        eigenvalues: Of the Jacobian, per year, the largest real part first. The zero that belongs
            to each conserved total is left out.
    """

    kind: str
    state: dict[str, Any]
    population: float
    plhiv: float
    eigenvalues: np.ndarray

    @property
    def stable(self) -> bool:
        """Whether every small disturbance dies away."""
        return bool(self.eigenvalues[0].real < 0)

    def summary(self) -> dict[str, Any]:
        overall = self.kind, self.stable, self.eigenvalues[0].real, self.population, self.plhiv
        return dict(zip(_COLUMNS, overall, strict=True)) | {
            f"compartment:{name}" if name in _TAKEN else name: float(np.sum(people))
            for name, people in self.state.items()
        }


@dataclass(frozen=True)
class Equilibria:
    """Iterating gives the infection-free equilibrium, then the endemic ones by rising `plhiv`.

    Attributes:
        notes: Why an equilibrium is missing, and how to read the eigenvalues.
    """

    infection_free: Equilibrium | None
    endemic: tuple[Equilibrium, ...]
    notes: tuple[str, ...]

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(((self.infection_free,) if self.infection_free else ()) + self.endemic)

    def __len__(self) -> int:
        return len(self.endemic) + (self.infection_free is not None)

    def table(self) -> pd.DataFrame:
        """One row an equilibrium, with stages summed."""
        columns = None if len(self) else _COLUMNS
        return pd.DataFrame([point.summary() for point in self], columns=columns)


@with_current_model
def equilibria(
    model: Model,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
) -> Equilibria:
    """The equilibria that hold people, stable or not.

    Args:
        initial: Sets any total that the model conserves, such as a constant population.

    Example:
        >>> import hivjax
        >>> points = hivjax.equilibria(hivjax.model("maruthi_tripathi_capacity"))
        >>> [point.stable for point in points]  # infection-free, then two endemic ones
        [True, False, True]
    """
    return find_equilibria(Equations.of(constant_setting(model, params, initial, preset)))


def find_equilibria(equations: Equations) -> Equilibria:
    free = infection_free_point(equations)
    curve, points = endemic_points(equations)
    endemic = [point_at(equations, ENDEMIC, curve.people(u), curve.eigenvalues(u)) for u in points]
    notes = [] if free else [_why_none_is_free(equations)]
    if not endemic:
        notes.append("No endemic equilibrium was found.")
        if free and not free.stable and len(equations.free_totals) > len(curve.totals):
            notes[-1] += " The population is constant only while nobody is infected."
    if (free and len(equations.free_totals)) or (endemic and len(curve.totals)):
        notes.append(
            "Nothing in the model sets the population's size, so it is taken from the initial "
            "state, and stability is judged at that size."
        )
    if free and equations.model.feedback:
        notes.append(
            "At the infection-free state, rates that follow the epidemic are held as they are for "
            "R. The leading eigenvalue there has the right sign, but is not the exact growth rate."
        )
    return Equilibria(free, tuple(endemic), tuple(notes))


def infection_free_point(equations: Equations) -> Equilibrium | None:
    x, infected = equations.free_equilibrium, equations.generations
    if x is None:
        return None
    # The uninfected cannot make anyone infected, so the Jacobian is block-triangular.
    among_uninfected = eigenvalues_within(equations.free_jacobian(x), equations.free_totals)
    among_infected = np.linalg.eigvals(infected.new + infected.moves)
    return point_at(equations, INFECTION_FREE, x, np.append(among_uninfected, among_infected))


def point_at(equations: Equations, kind: str, x: np.ndarray, spectrum: np.ndarray) -> Equilibrium:
    x = np.where(x > 0, x, 0.0)  # Newton's method leaves rounding errors in empty compartments
    state = {k: v if np.ndim(v) else float(v) for k, v in equations.state(x).items()}
    ordered = np.sort_complex(spectrum)[::-1]
    return Equilibrium(kind, state, float(x.sum()), float(x[equations.infected].sum()), ordered)


def _why_none_is_free(equations: Equations) -> str:
    x = equations.declared_free
    rates = equations.linearised(x)[0]
    growth = rates.sum() / x.sum()
    if rates[equations.infected].sum() > 1e-12 * x.sum():
        return "There is no infection-free equilibrium: infection arrives from outside."
    if not abs(growth) > 1e-12:
        return "No infection-free equilibrium was found."
    return (
        "There is no infection-free equilibrium: with nobody infected, the population "
        f"{'grows' if growth > 0 else 'shrinks'} by {100 * abs(growth):.3g}% a year. "
        "R is taken at the starting population, and may change as that does."
    )
