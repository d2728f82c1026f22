"""The searches: the best split of a budget, and the least cost of a target.

Both are sequential quadratic programming, on gradients through the solver, within `Limits`. Most
of an outcome's curvature is that of the cost-coverage curves, which are known. So the search for a
split first leaps to the optimum that they and one gradient imply.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hivjax.lazy import IMPORT_LOCK
from hivjax.policy.funding import Funding
from hivjax.policy.limits import Limits

MOST_ITERATIONS = 300
FINE, COARSE = 1e-9, 1e-5  # of what the money achieves: an iteration that gains less is the last
_LEAPS = 3
_STEEPEST = 30.0  # the log of the most by which a leap takes a slope to grow as money is taken away
_NUDGE = 1e-3  # of a programme's scale
_NEGLIGIBLE = 1e-7  # of a programme's scale, or of all the spending

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Outcome:
    """A measure over all the regions. Spending is by region, programme and period."""

    def __init__(self, fundings: Sequence[Funding], measure: str | None) -> None:
        self.fundings, self.measure = fundings, measure
        self.present = np.array([funding.present for funding in fundings])
        self.scale = np.array([funding.scale for funding in fundings])
        self._targets = np.array([[p.lever.reached is not None] for p in fundings[0].programmes])

    def values(self, spending: np.ndarray, rough: bool = False) -> list[np.ndarray]:
        """By region and draw."""
        pairs = zip(self.fundings, spending, strict=True)
        return [funding.values(self.measure, own, rough) for funding, own in pairs]

    def mean(self, spending: np.ndarray, rough: bool = False) -> float:
        return float(sum(values.mean() for values in self.values(spending, rough)))

    def draws_with_gradient(self, spending: np.ndarray, rough: bool) -> list[list[np.ndarray]]:
        """A target does nothing until it is above today's level, so its slope is taken there."""
        nudge = _NUDGE * self.scale * self._targets
        more = spending - self.present
        nudged = np.where((more >= 0) & (more < nudge), self.present + nudge, spending)

        def one(n: int) -> list[np.ndarray]:
            values, gradients = self.fundings[n].with_gradient(self.measure, nudged[n], rough)
            return [values + np.sum(gradients * (spending - nudged)[n], axis=(1, 2)), gradients]

        places = range(len(self.fundings))
        return self.fundings[0].projection.on_cores(one, places) if rough else [*map(one, places)]

    def expected(self, rough: bool) -> Objective:
        def objective(spending: np.ndarray) -> tuple[float, np.ndarray]:
            found = self.draws_with_gradient(spending, rough)
            value = sum(values.mean() for values, _ in found)
            return float(value), np.array([gradients.mean(axis=0) for _, gradients in found])

        return objective


def descend(
    outcome: Outcome, limits: Limits, start: np.ndarray, rough: bool, tolerance: float
) -> tuple[np.ndarray, bool]:
    """The spending with the least expected outcome near `start`, and whether the search settled."""
    objective = _remembered(outcome.expected(rough))
    found = np.clip(start, limits.lower, limits.upper)
    sums = _units(outcome, limits, found)
    scale = np.where(outcome.scale > 0, outcome.scale, sums)

    def least_of(function: Objective, near: np.ndarray, within: float) -> tuple[np.ndarray, bool]:
        origin, gradient = objective(near)
        free = limits.upper > limits.lower
        size = (np.abs(gradient * sums)[free].mean() if free.any() else 0.0) + 1e-12 * abs(origin)
        size = size or 1.0  # what a typical sum achieves, which may be little of the whole outcome

        def scaled(spending: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(spending)
            return (value - origin) / size, gradient / size

        # SLSQP starts from a curvature of 1. A saturating curve's is its slope over its scale, and
        # at the optimum no funded programme's slope is far below the typical one.
        steepness = np.maximum(np.abs(gradient) / size, 1 / sums.mean())
        return _minimised(scaled, None, limits, near, np.sqrt(scale / steepness), within)

    reach = scale
    for _ in range(_LEAPS):
        estimate = _saturating(*objective(found), found, reach)
        leap = least_of(estimate, found, COARSE)[0]
        if limits.allow(found) and objective(leap)[0] >= objective(found)[0]:
            break
        reach, found = reach * _overstated(estimate, objective, found, leap), leap
    found, settled = least_of(objective, found, tolerance)

    # Money that does nothing at all has no slope to drive it out.
    value, gradient = objective(found)
    gains = np.abs(gradient * sums)
    idle = np.where(gains <= 1e-12 * gains.mean() + 1e-24 * abs(value), limits.lower, found)
    if not np.array_equal(idle, found) and limits.allow(idle):
        found = idle if outcome.mean(idle, rough) <= value + 1e-12 * abs(value) else found
    return found, settled


def _saturating(
    value: float, gradient: np.ndarray, near: np.ndarray, scale: np.ndarray
) -> Objective:
    """The outcome if it were linear in each programme's coverage. It takes no solving."""

    def estimate(spending: np.ndarray) -> tuple[float, np.ndarray]:
        room = np.expm1(np.minimum((near - spending) / scale, _STEEPEST))
        return value - float(np.sum(gradient * scale * room)), gradient * (1 + room)

    return estimate


def _overstated(
    estimate: Objective, objective: Objective, start: np.ndarray, end: np.ndarray
) -> float:
    """The estimate's curvature along a leap, against the outcome's own. The next leap mends it."""
    assumed, met = (
        np.sum((f(end)[1] - f(start)[1]) * (end - start)) for f in (estimate, objective)
    )
    return float(np.clip(assumed / met, 0.5, 2.0)) if met > 0 else 1.0


def best_split(
    outcome: Outcome, limits: Limits, starts: Sequence[np.ndarray]
) -> tuple[np.ndarray, bool]:
    """Searches on a few draws start from the two best `starts`, and the better one is finished."""

    def rough(spending: np.ndarray) -> float:
        return outcome.mean(spending, True)

    ends = [descend(outcome, limits, own, True, COARSE)[0] for own in sorted(starts, key=rough)[:2]]
    return descend(outcome, limits, min(ends, key=rough), False, FINE)


def cheapest(excess: Objective, outcome: Outcome, limits: Limits, ample: np.ndarray) -> np.ndarray:
    """The least spending at which `excess` is below zero, as it is at `ample`."""
    least, excess = limits.least(), _remembered(excess)
    assert least is not None
    start = _just_enough(excess, least, ample)
    prices = np.broadcast_to(limits.lengths, start.shape) / (limits.total(start - least) or 1.0)

    def cost(spending: np.ndarray) -> tuple[float, np.ndarray]:
        return float(np.sum(prices * spending)), prices

    found = _minimised(cost, excess, limits, start, _units(outcome, limits, start), 1e-8)[0]
    found = _just_enough(excess, found, start) if limits.allow(found) else start
    return min(found, start, key=limits.total)


def _just_enough(excess: Objective, short: np.ndarray, ample: np.ndarray) -> np.ndarray:
    """The first point on the way from `short` to `ample` at which `excess` is below zero."""
    with IMPORT_LOCK:
        from scipy.optimize import brentq

    def at(power: float) -> np.ndarray:
        return ample if power >= 0 else short + 10**power * (ample - short)

    if excess(short)[0] < 0:
        return short
    if excess(at(-12))[0] < 0:
        return at(-12)
    power = brentq(lambda power: excess(at(power))[0], -12, 0, xtol=1e-5)
    return next(at(power + n) for n in (2e-5, 1e-3, 0.1, 1, 12) if excess(at(power + n))[0] < 0)


def _units(outcome: Outcome, limits: Limits, start: np.ndarray) -> np.ndarray:
    """A sum for each variable over which its slope changes, or all the money if less."""
    money = start.sum(axis=(0, 1)).max() or np.inf
    units = np.minimum(np.minimum(outcome.scale, money), limits.upper - limits.lower)
    return np.where(units > 0, units, 1.0)


def _minimised(
    objective: Objective,
    excess: Objective | None,
    limits: Limits,
    start: np.ndarray,
    units: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    with IMPORT_LOCK:
        from scipy.optimize import minimize

    free = (limits.upper > limits.lower).ravel()
    if not free.any():
        return limits.lower, True
    unit, origin = units.ravel()[free], start.clip(limits.lower, limits.upper).ravel()

    def spending(z: np.ndarray) -> np.ndarray:
        found = origin.copy()
        found[free] += unit * z
        return found.reshape(start.shape).clip(limits.lower, limits.upper)

    def gradient(function: Objective, z: np.ndarray) -> np.ndarray:
        return function(spending(z))[1].ravel()[free] * unit

    rows, caps = limits.rows[:, free] * unit, limits.caps - limits.rows @ origin
    sizes = np.abs(rows).sum(axis=1)
    rows, caps = rows[sizes > 0] / sizes[sizes > 0, None], caps[sizes > 0] / sizes[sizes > 0]
    rules = [{"type": "ineq", "fun": lambda z: caps - rows @ z, "jac": lambda z: -rows}]
    rules = rules if len(rows) else []
    if excess is not None:
        value, by = lambda z: -excess(spending(z))[0], lambda z: -gradient(excess, z)
        rules.append({"type": "ineq", "fun": value, "jac": by})
    ends = ((end.ravel() - origin)[free] / unit for end in (limits.lower, limits.upper))
    found = minimize(
        lambda z: objective(spending(z))[0],
        np.zeros(len(unit)),
        method="SLSQP",
        jac=lambda z: gradient(objective, z),
        bounds=list(zip(*ends, strict=True)),
        constraints=rules,
        options={"ftol": tolerance, "maxiter": MOST_ITERATIONS},
    )
    exact = spending(found.x)
    tidy = np.where(exact - limits.lower < _NEGLIGIBLE * units, limits.lower, exact)
    for result in filter(limits.allow, (tidy, exact)):
        return result, found.nit < MOST_ITERATIONS
    return next(x for x in (start, limits.least()) if x is not None and limits.allow(x)), False


def _remembered(objective: Objective) -> Objective:
    """The search asks for a value and for its slope apart, and one pass gives both."""
    known: dict[bytes, tuple[float, np.ndarray]] = {}

    def remembering(spending: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := spending.tobytes()) not in known:
            known[key] = objective(spending)
        return known[key]

    return remembering
