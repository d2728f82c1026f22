"""Endemic equilibria as a curve, along which one parameter moves.

The unknowns are the uninfected, as shares of the population; the infected, as shares of all the
infected; the log of the number infected; and the distance moved. Dividing out the number infected
removes the infection-free solution, so the curve is regular even where it leaves that state.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, qr

from hivjax.analysis.continuation import Branch, axis, follow, newton_corrector
from hivjax.analysis.equations import EXTINCT, Equations

LOG_MIN_PREVALENCE = math.log(1e-9)  # the log of the smallest share infected that counts as endemic
_LARGEST = math.log(1e6)
_NEGATIVE = 1e-9


@dataclass(frozen=True)
class EndemicCurve:
    equations: Equations
    direction: np.ndarray  # of the parameters, for a unit of distance
    totals: np.ndarray  # weights of the conserved totals, which stay at their initial values
    redundant: np.ndarray  # the equations that those totals replace
    size: float

    @classmethod
    def along(cls, equations: Equations, direction: np.ndarray) -> "EndemicCurve":
        infected, free = equations.infected, equations.free_equilibrium
        totals = equations.conserved(np.ones_like(infected), direction)
        pivots = qr(totals * np.where(infected, 1e-6, 1.0), mode="r", pivoting=True)[1]
        size = (equations.initial if free is None else free).sum()
        return cls(equations, direction, totals, pivots[: len(totals)], float(size))

    def _scale(self, u: np.ndarray) -> np.ndarray:
        return self.size * np.where(self.equations.infected, np.exp(u[-2]), 1.0)

    def people(self, u: np.ndarray) -> np.ndarray:
        return self._scale(u) * u[:-2]

    def unknowns(self, x: np.ndarray, distance: float = 0.0) -> np.ndarray:
        infected = self.equations.infected
        count = max(x[infected].sum(), 1e-300)
        return np.append(
            x / np.where(infected, count, self.size), [np.log(count / self.size), distance]
        )

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        infected, scale, x = self.equations.infected, self._scale(u), self.people(u)
        rates, jacobian, by_parameter = self.equations.linearised(x, self.direction, u[-1])
        by_level = jacobian @ (x * infected) - rates * infected
        residual = rates / scale
        full_jacobian = np.column_stack([jacobian * scale, by_level, by_parameter]) / scale[:, None]
        weights = self.totals / self.size
        residual[self.redundant] = weights @ (x - self.equations.initial)
        full_jacobian[self.redundant] = np.column_stack(
            [weights * scale, weights @ (x * infected), np.zeros(len(weights))]
        )
        shares = np.append(infected, [0.0, 0.0])
        return np.append(residual, shares @ u - 1), np.vstack([full_jacobian, shares])

    def eigenvalues(self, u: np.ndarray) -> np.ndarray:
        jacobian = self.equations.linearised(self.people(u), self.direction, u[-1])[1]
        return eigenvalues_within(jacobian, self.totals)

    def margin(self, u: np.ndarray) -> float:
        """Positive while `u` is a feasible state in which some people are infected."""
        level = u[-2]
        living = self.people(u).sum() / self.size - EXTINCT
        return min(level - LOG_MIN_PREVALENCE, _LARGEST - level, u[:-2].min() + _NEGATIVE, living)

    def onset(self, at: Equations, distance: float) -> np.ndarray | None:
        """Where the curve leaves the infection-free equilibrium of `at`, near `distance`."""
        if at.free_equilibrium is None:
            return None
        guess, years = (
            np.append(at.free_equilibrium / self.size, [LOG_MIN_PREVALENCE, distance]),
            at.generations.years,
        )
        guess[:-2][at.infected] = years / years.sum()
        corrected = newton_corrector(self, guess, axis(len(guess), -2), 30)
        # Without a true solution Newton's method can come to rest anywhere.
        near = corrected is not None and np.abs(corrected - guess).max() < 0.5
        return corrected if near else None

    def near(self, x: np.ndarray, distance: float = 0.0) -> np.ndarray | None:
        guess = self.unknowns(x, distance)
        corrected = newton_corrector(self, guess, axis(len(guess), -1), 40)
        return corrected if corrected is not None and self.margin(corrected) > 0 else None

    def branch(self, start: np.ndarray, heading: np.ndarray, low: float, high: float) -> Branch:
        def margin(u: np.ndarray) -> float:
            return min(self.margin(u), u[-1] - low, high - u[-1])

        # Little happens while hardly anyone is infected.
        return follow(self, start, heading, margin, lambda u: 0.25 if u[-2] > -8 else 1.5)


def eigenvalues_within(jacobian: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The eigenvalues for disturbances that keep the conserved totals."""
    basis = null_space(totals) if len(totals) else np.eye(len(jacobian))
    return np.linalg.eigvals(basis.T @ jacobian @ basis)


def same_point(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() < 1e-6)


def endemic_points(equations: Equations) -> tuple[EndemicCurve, list[np.ndarray]]:
    """The endemic equilibria, from the least infected to the most.

    Scaling every infection flow by one factor gives a curve of equilibria that starts where R = 1.
    Those of the model itself, stable or not, are where the factor passes through 1.
    """
    curve = EndemicCurve.along(equations, axis(len(equations.values), -1))
    size, number = len(equations.initial) + 2, equations.number
    onset = -math.log(number) if number > 0 else 0.0
    low, high = min(onset, 0.0) - math.log(1e6), max(onset, 0.0) + math.log(100.0)
    distinct_points: list[np.ndarray] = []

    def collect(start: np.ndarray, heading: np.ndarray) -> bool:
        branch = curve.branch(start, heading, low, high)
        for u in branch.crossings(0.0):
            if not any(same_point(u, known) for known in distinct_points):
                distinct_points.append(u)
        return branch.complete

    start = curve.onset(equations, onset) if number > 0 else None
    if start is None or not collect(start, axis(size, -2)):
        # There is no such start in a growing population, so look where a run leads.
        seeded = (
            equations.initial + 1e-3 * curve.size * equations.infected / equations.infected.sum()
        )
        for x in equations.run(seeded, np.ones_like(equations.infected)):
            if (u := curve.near(x)) is not None:
                u[-1] = 0.0
                collect(u, axis(size, -1))
                collect(u, -axis(size, -1))
                break
    return curve, sorted(distinct_points, key=lambda u: u[-2])
