"""Bifurcation diagrams: every branch of equilibria as one parameter moves, through any folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hivjax.analysis.continuation import Branch, axis, tangent
from hivjax.analysis.endemic import EndemicCurve, endemic_points, same_point
from hivjax.analysis.equations import Equations, constant_setting
from hivjax.analysis.equilibria import ENDEMIC, infection_free_point, point_at
from hivjax.analysis.threshold import thresholds
from hivjax.core.checks import checked_range
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model, Parameter
from hivjax.errors import SolveError

_SPAN = 8.0  # the length of the parameter's range, in the units of continuation steps
_FREE_POINTS = 21


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """The equilibria over a range of one parameter.

    Attributes:
        points: In order along each `branch`: the parameter's `value`, the `reproduction_number`,
            and the columns of `Equilibria.table`. Branch 0 is infection-free.
        folds: The rows of `points` at which a branch turns back.
        threshold: The value at which R = 1, or None if it is not in the range.
        direction: "forward" if endemic equilibria leave the threshold towards R > 1, "backward" if
            towards R < 1, and None if none leave it.
    """

    parameter: str
    points: pd.DataFrame
    folds: pd.DataFrame
    threshold: float | None
    direction: str | None
    notes: tuple[str, ...]


@with_current_model
def bifurcation(
    model: Model,
    parameter: str,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    between: Sequence[float] | None = None,
) -> Bifurcation:
    """Follow the equilibria as `parameter` changes.

    Args:
        between: `(low, high)`. By default, a range around the present value and the threshold.

    Raises:
        SolveError: There is no equilibrium in the range.

    Example:
        >>> import hivjax
        >>> model = hivjax.model("maruthi_tripathi_capacity")
        >>> hivjax.bifurcation(model, "beta", between=(0.5, 3)).direction
        'backward'
    """
    equations = Equations.of(constant_setting(model, params, initial, preset))
    return find_bifurcation(equations, parameter, between)


def find_bifurcation(
    equations: Equations, name: str, between: Sequence[float] | None = None
) -> Bifurcation:
    index, parameter = equations.parameter(name)
    present = float(equations.values[index])
    nearest = next(thresholds(equations, name, between), None)
    low, high = (
        _default_range(parameter, present, nearest)
        if between is None
        else checked_range(parameter, between)
    )
    crossings = list(thresholds(equations, name, (low, high)))
    unit = (high - low) / _SPAN
    curve = EndemicCurve.along(
        equations.changed(index, low), unit * axis(len(equations.values), index)
    )

    def at(value: float) -> Equations:
        return equations.changed(index, value)

    def row(branch: int, value: float, summary: dict[str, Any]) -> dict[str, Any]:
        return {"branch": branch, "value": value, "reproduction_number": at(value).number} | summary

    beside = [value + side * 1e-6 * unit for value in crossings for side in (-1, 1)]
    values = np.unique(np.clip([*np.linspace(low, high, _FREE_POINTS), *beside], low, high))
    rows = [row(0, v, free.summary()) for v in values if (free := infection_free_point(at(v)))]

    onsets = [curve.onset(at(value), (value - low) / unit) for value in crossings]
    branches = _from_onsets(curve, [u for u in onsets if u is not None])
    for value in dict.fromkeys((low, float(np.clip(present, low, high)), high)):
        endemic_curve, points = endemic_points(at(value))
        for u in points:
            _add_branch_through(curve, endemic_curve.people(u), (value - low) / unit, branches)

    folds = []
    for number, branch in enumerate(branches, start=1):
        for u in branch.points:
            if any(u is fold for fold in branch.folds):
                folds.append(len(rows))
            point = point_at(equations, ENDEMIC, curve.people(u), curve.eigenvalues(u))
            rows.append(row(number, float(np.clip(low + unit * u[-1], low, high)), point.summary()))
    if not rows:
        raise SolveError(
            f"{equations.model.name} has no equilibrium for {name} from {low:g} to {high:g}, "
            "so there is no bifurcation diagram."
        )

    direction = None
    if onsets and (onset := onsets[0]) is not None:
        towards = np.sign(tangent(curve, onset, axis(len(onset), -2))[-1])
        above = at(crossings[0] + 1e-4 * towards * unit).number > 1
        direction = "forward" if above else "backward"
    notes = [
        f"Branch {number} could not be followed to its end."
        for number, branch in enumerate(branches, start=1)
        if not branch.complete
    ]
    points = pd.DataFrame(rows)
    first = crossings[0] if crossings else None
    return Bifurcation(name, points, points.loc[folds], first, direction, tuple(notes))


def _default_range(
    parameter: Parameter, present: float, threshold: float | None
) -> tuple[float, float]:
    known = [present] if threshold is None else [present, threshold]
    low, high = min(known), max(known)
    low, high = low - 0.75 * abs(low), high + (0.5 * abs(high) or 1.0)
    return max(low, parameter.lower), min(high, parameter.upper)


def _from_onsets(curve: EndemicCurve, onsets: list[np.ndarray]) -> list[Branch]:
    branches: list[Branch] = []
    for u in onsets:
        if not any(same_point(u, branch.points[-1]) for branch in branches):
            branches.append(curve.branch(u, axis(len(u), -2), 0.0, _SPAN))
    return branches


def _add_branch_through(
    curve: EndemicCurve, x: np.ndarray, distance: float, branches: list[Branch]
) -> None:
    """Follow both ways from an equilibrium, unless a known branch passes through it."""
    u = curve.near(x, distance)
    if u is None:
        return
    for branch in branches:
        known = [branch.points[0], branch.points[-1], *branch.crossings(distance)]
        if any(same_point(u, point) for point in known):
            return
    ahead = curve.branch(u, axis(len(u), -1), 0.0, _SPAN)
    if len(ahead.points) == 1 or ahead.points[-1] is not u:  # not a closed loop
        behind = curve.branch(u, -axis(len(u), -1), 0.0, _SPAN)
        points, folds = behind.points[:0:-1] + ahead.points, behind.folds + ahead.folds
        ahead = Branch(curve, points, folds, behind.complete and ahead.complete)
    branches.append(ahead)
