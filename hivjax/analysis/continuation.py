"""Pseudo-arclength continuation (Keller 1977) of a curve G(u) = 0. The parameter is `u[-1]`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from hivjax.analysis.newton import newton

# Gives n residuals and their derivatives with respect to the n + 1 unknowns.
Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_CONVERGED = 1e-10
_SHORTEST_STEP = 1e-7
_STRAIGHT = np.cos(0.2)  # the tangent may turn this little in one step
_FLAT = 1e-12  # a derivative below this is rounding error, so its change of sign is not a fold
_MAX_STEPS = 3000


class ContinuationError(Exception):
    """Newton's method failed between two points that are on the curve."""


def axis(size: int, index: int) -> np.ndarray:
    unit = np.zeros(size)
    unit[index] = 1.0
    return unit


def newton_corrector(
    curve: Curve, guess: np.ndarray, normal: np.ndarray, iterations: int = 12
) -> np.ndarray | None:
    """The point of the curve in the plane through `guess` with this normal, or None."""

    def system(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = curve(u)
        return np.append(residuals, 0.0), np.vstack([jacobian, normal])

    return newton(
        system,
        guess,
        scale=lambda u: max(1.0, np.abs(u[:-2]).max()),
        tolerance=_CONVERGED,
        max_iterations=iterations,
        max_step=1.0,
    )


def tangent(curve: Curve, u: np.ndarray, direction_of_travel: np.ndarray) -> np.ndarray:
    """The unit tangent at `u` that continues in the direction of travel."""
    direction = np.linalg.solve(np.vstack([curve(u)[1], direction_of_travel]), axis(len(u), -1))
    return direction / np.linalg.norm(direction)


def locate_zero(
    curve: Curve, first: np.ndarray, last: np.ndarray, indicator: Callable[[np.ndarray], float]
) -> np.ndarray:
    """The point at which `indicator` is zero, between two neighbours where its signs differ."""

    def between(share: float) -> np.ndarray:
        if share in (0, 1):
            return last if share else first
        u = newton_corrector(curve, first + share * (last - first), last - first)
        if u is None:
            raise ContinuationError
        return u

    return between(brentq(lambda share: indicator(between(share)), 0, 1, xtol=1e-13))


@dataclass
class Branch:
    curve: Curve
    points: list[np.ndarray]
    folds: list[np.ndarray] = field(default_factory=list)  # these are among the points too
    complete: bool = False  # whether it was followed to the edge of its region

    def crossings(self, value: float) -> list[np.ndarray]:
        """The points at which the parameter equals `value`."""
        matches = [u for u in self.points if u[-1] == value]
        for first, last in pairwise(self.points):
            if (first[-1] - value) * (last[-1] - value) < 0:
                matches.append(locate_zero(self.curve, first, last, lambda u: u[-1] - value))
        return matches


def follow(
    curve: Curve,
    start: np.ndarray,
    direction_of_travel: np.ndarray,
    margin: Callable[[np.ndarray], float],
    longest_step: Callable[[np.ndarray], float],
) -> Branch:
    """Follow the curve through any folds, until `margin` falls to zero or it closes on itself."""
    branch = Branch(curve, [start])
    try:
        _extend(branch, tangent(curve, start, direction_of_travel), margin, longest_step)
    except (ContinuationError, np.linalg.LinAlgError):
        branch.complete = False
    return branch


def _extend(
    branch: Branch,
    direction_of_travel: np.ndarray,
    margin: Callable[[np.ndarray], float],
    longest_step: Callable[[np.ndarray], float],
) -> None:
    curve, start, step = branch.curve, branch.points[0], 0.05
    while step > _SHORTEST_STEP and len(branch.points) < _MAX_STEPS and not branch.complete:
        u = branch.points[-1]
        guess = u + step * direction_of_travel
        reached = newton_corrector(curve, guess, direction_of_travel)
        next_tangent = (
            direction_of_travel if reached is None else tangent(curve, reached, direction_of_travel)
        )
        strayed = reached is None or np.linalg.norm(reached - guess) > 0.15 * step
        if reached is None or strayed or next_tangent @ direction_of_travel < _STRAIGHT:
            step /= 2
            continue
        folded = (
            direction_of_travel[-1] * next_tangent[-1] < 0
            and min(abs(direction_of_travel[-1]), abs(next_tangent[-1])) > _FLAT
        )
        arrivals = [_fold(curve, u, reached), reached] if folded else [reached]
        for point in arrivals:
            if margin(point) < 0:
                if margin(branch.points[-1]) > 0:
                    branch.points.append(locate_zero(curve, branch.points[-1], point, margin))
                branch.complete = True
                return
            branch.points.append(point)
            if point is not reached:
                branch.folds.append(point)
        if len(branch.folds) > 1 and np.linalg.norm(reached - start) < step:
            branch.points.append(start)
            branch.complete = True
        direction_of_travel, step = next_tangent, min(1.5 * step, longest_step(reached))


def _fold(curve: Curve, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return locate_zero(curve, first, last, lambda u: tangent(curve, u, last - first)[-1])
