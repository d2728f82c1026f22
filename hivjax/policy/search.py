"""Optimisers for the best split of a budget, and for the least cost of reaching a target.

Both use sequential quadratic programming (SLSQP) within `Limits`, with gradients taken through the
ODE solver. Most of an outcome's curvature comes from the cost-coverage curves, which are known. So
the search for a split starts with a few "leaps": each minimises a cheap surrogate built from those
curves and one gradient.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hivjax.lazy import IMPORT_LOCK
from hivjax.policy.funding import Funding
from hivjax.policy.limits import Limits

MAX_ITERATIONS = 300
# A search stops when an iteration gains less than this share of what the money achieves.
FINE, COARSE = 1e-9, 1e-5
_MAX_LEAPS = 3
_MAX_LOG_GROWTH = 30.0  # caps the growth of the surrogate's gradient as money is taken away
_NUDGE = 1e-3  # of a programme's scale
_NEGLIGIBLE = 1e-7  # of a programme's scale, or of all the spending

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Outcome:
    """An outcome measure, summed over regions, as a function of spending.

    Spending has axes region, programme and period. With `rough`, a method uses only a few draws.
    """

    def __init__(self, fundings: Sequence[Funding], measure: str | None) -> None:
        self.fundings, self.measure = fundings, measure
        self.present = np.array([funding.present for funding in fundings])
        self.scale = np.array([funding.scale for funding in fundings])
        self._targets = np.array([[p.lever.reached is not None] for p in fundings[0].programmes])

    def values(self, spending: np.ndarray, rough: bool = False) -> list[np.ndarray]:
        """Return an array for each region, with the outcome in each draw."""
        pairs = zip(self.fundings, spending, strict=True)
        return [funding.values(self.measure, regional, rough) for funding, regional in pairs]

    def mean(self, spending: np.ndarray, rough: bool = False) -> float:
        return float(sum(values.mean() for values in self.values(spending, rough)))

    def draws_with_gradient(self, spending: np.ndarray, rough: bool) -> list[list[np.ndarray]]:
        """Return, for each region, the outcome and its gradient in each draw.

        A target has no effect until it exceeds today's level. So near present spending, its
        gradient is taken slightly above that level, and the value is extrapolated back.
        """
        nudge = _NUDGE * self.scale * self._targets
        increase = spending - self.present
        nudged = np.where((increase >= 0) & (increase < nudge), self.present + nudge, spending)

        def evaluate_region(n: int) -> list[np.ndarray]:
            values, gradients = self.fundings[n].with_gradient(self.measure, nudged[n], rough)
            return [values + np.sum(gradients * (spending - nudged)[n], axis=(1, 2)), gradients]

        regions = range(len(self.fundings))
        return (
            self.fundings[0].projection.on_cores(evaluate_region, regions)
            if rough
            else [*map(evaluate_region, regions)]
        )

    def expected(self, rough: bool) -> Objective:
        """Return a function of spending that gives the mean outcome and its gradient."""

        def objective(spending: np.ndarray) -> tuple[float, np.ndarray]:
            by_region = self.draws_with_gradient(spending, rough)
            value = sum(values.mean() for values, _ in by_region)
            return float(value), np.array([gradients.mean(axis=0) for _, gradients in by_region])

        return objective


def descend(
    outcome: Outcome, limits: Limits, start: np.ndarray, rough: bool, tolerance: float
) -> tuple[np.ndarray, bool]:
    """Minimise the expected outcome locally from `start`.

    Returns the spending, and whether the search converged.
    """
    objective = _memoise(outcome.expected(rough))
    best = np.clip(start, limits.lower, limits.upper)
    units = _variable_scales(outcome, limits, best)
    scale = np.where(outcome.scale > 0, outcome.scale, units)

    def minimise_from(
        function: Objective, near: np.ndarray, within: float
    ) -> tuple[np.ndarray, bool]:
        origin, gradient = objective(near)
        free = limits.upper > limits.lower
        size = (np.abs(gradient * units)[free].mean() if free.any() else 0.0) + 1e-12 * abs(origin)
        size = size or 1.0  # what a typical sum achieves, which may be little of the whole outcome

        def scaled(spending: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(spending)
            return (value - origin) / size, gradient / size

        # SLSQP starts from a unit Hessian, so the variables are scaled to match. A saturating
        # curve's curvature is its gradient over its scale, and at the optimum no funded programme's
        # gradient is far below the typical one.
        steepness = np.maximum(np.abs(gradient) / size, 1 / units.mean())
        return _run_slsqp(scaled, None, limits, near, np.sqrt(scale / steepness), within)

    surrogate_scale = scale
    for _ in range(_MAX_LEAPS):
        surrogate = _make_surrogate(*objective(best), best, surrogate_scale)
        leap = minimise_from(surrogate, best, COARSE)[0]
        if limits.allow(best) and objective(leap)[0] >= objective(best)[0]:
            break
        surrogate_scale, best = (
            surrogate_scale * _curvature_ratio(surrogate, objective, best, leap),
            leap,
        )
    best, converged = minimise_from(objective, best, tolerance)

    # Spending that has no effect has a zero gradient, so the search would never remove it.
    value, gradient = objective(best)
    gains = np.abs(gradient * units)
    trimmed = np.where(gains <= 1e-12 * gains.mean() + 1e-24 * abs(value), limits.lower, best)
    if not np.array_equal(trimmed, best) and limits.allow(trimmed):
        best = trimmed if outcome.mean(trimmed, rough) <= value + 1e-12 * abs(value) else best
    return best, converged


def _make_surrogate(
    value: float, gradient: np.ndarray, near: np.ndarray, scale: np.ndarray
) -> Objective:
    """Return a surrogate objective that is linear in each programme's coverage.

    It has this `value` and `gradient` at the spending `near`, and needs no ODE solves.
    """

    def estimate(spending: np.ndarray) -> tuple[float, np.ndarray]:
        room = np.expm1(np.minimum((near - spending) / scale, _MAX_LOG_GROWTH))
        return value - float(np.sum(gradient * scale * room)), gradient * (1 + room)

    return estimate


def _curvature_ratio(
    surrogate: Objective, objective: Objective, start: np.ndarray, end: np.ndarray
) -> float:
    """Return the ratio of the surrogate's curvature to the objective's, from `start` to `end`.

    The next leap corrects the surrogate by this factor.
    """
    assumed, actual = (
        np.sum((f(end)[1] - f(start)[1]) * (end - start)) for f in (surrogate, objective)
    )
    return float(np.clip(assumed / actual, 0.5, 2.0)) if actual > 0 else 1.0


def best_split(
    outcome: Outcome, limits: Limits, starts: Sequence[np.ndarray]
) -> tuple[np.ndarray, bool]:
    """Return the spending with the least expected outcome, and whether the search converged.

    Coarse searches on a few draws begin at the two best `starts`. The better result is then refined
    on all the draws.
    """

    def rough_mean(spending: np.ndarray) -> float:
        return outcome.mean(spending, True)

    ends = [
        descend(outcome, limits, start, True, COARSE)[0]
        for start in sorted(starts, key=rough_mean)[:2]
    ]
    return descend(outcome, limits, min(ends, key=rough_mean), False, FINE)


def cheapest(excess: Objective, outcome: Outcome, limits: Limits, ample: np.ndarray) -> np.ndarray:
    """Return the cheapest spending at which `excess` is negative. It must be so at `ample`."""
    least, excess = limits.least(), _memoise(excess)
    assert least is not None
    start = _find_crossing(excess, least, ample)
    prices = np.broadcast_to(limits.lengths, start.shape) / (limits.total(start - least) or 1.0)

    def cost(spending: np.ndarray) -> tuple[float, np.ndarray]:
        return float(np.sum(prices * spending)), prices

    best = _run_slsqp(cost, excess, limits, start, _variable_scales(outcome, limits, start), 1e-8)[
        0
    ]
    best = _find_crossing(excess, best, start) if limits.allow(best) else start
    return min(best, start, key=limits.total)


def _find_crossing(excess: Objective, short: np.ndarray, ample: np.ndarray) -> np.ndarray:
    """Return the first point on the line from `short` to `ample` at which `excess` is negative."""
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


def _variable_scales(outcome: Outcome, limits: Limits, start: np.ndarray) -> np.ndarray:
    """Return a scale for each variable: the spending over which its gradient changes.

    It is at most the total yearly spending, and at most the width of the variable's bounds.
    """
    money = start.sum(axis=(0, 1)).max() or np.inf
    units = np.minimum(np.minimum(outcome.scale, money), limits.upper - limits.lower)
    return np.where(units > 0, units, 1.0)


def _run_slsqp(
    objective: Objective,
    excess: Objective | None,
    limits: Limits,
    start: np.ndarray,
    units: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """Minimise `objective` by SLSQP, subject to `limits` and to `excess <= 0` if that is given.

    The variables are measured from `start`, in `units`. Returns the spending, and whether the
    search converged. If the result is infeasible, a feasible fallback is returned instead.
    """
    with IMPORT_LOCK:
        from scipy.optimize import minimize

    free = (limits.upper > limits.lower).ravel()
    if not free.any():
        return limits.lower, True
    unit, origin = units.ravel()[free], start.clip(limits.lower, limits.upper).ravel()

    def spending(z: np.ndarray) -> np.ndarray:
        flat = origin.copy()
        flat[free] += unit * z
        return flat.reshape(start.shape).clip(limits.lower, limits.upper)

    def gradient(function: Objective, z: np.ndarray) -> np.ndarray:
        return function(spending(z))[1].ravel()[free] * unit

    rows, caps = limits.rows[:, free] * unit, limits.caps - limits.rows @ origin
    sizes = np.abs(rows).sum(axis=1)
    rows, caps = rows[sizes > 0] / sizes[sizes > 0, None], caps[sizes > 0] / sizes[sizes > 0]
    constraints = [{"type": "ineq", "fun": lambda z: caps - rows @ z, "jac": lambda z: -rows}]
    constraints = constraints if len(rows) else []
    if excess is not None:
        value, jacobian = lambda z: -excess(spending(z))[0], lambda z: -gradient(excess, z)
        constraints.append({"type": "ineq", "fun": value, "jac": jacobian})
    ends = ((end.ravel() - origin)[free] / unit for end in (limits.lower, limits.upper))
    solution = minimize(
        lambda z: objective(spending(z))[0],
        np.zeros(len(unit)),
        method="SLSQP",
        jac=lambda z: gradient(objective, z),
        bounds=list(zip(*ends, strict=True)),
        constraints=constraints,
        options={"ftol": tolerance, "maxiter": MAX_ITERATIONS},
    )
    exact = spending(solution.x)
    tidy = np.where(exact - limits.lower < _NEGLIGIBLE * units, limits.lower, exact)
    for result in filter(limits.allow, (tidy, exact)):
        return result, solution.nit < MAX_ITERATIONS
    return next(x for x in (start, limits.least()) if x is not None and limits.allow(x)), False


def _memoise(objective: Objective) -> Objective:
    """Cache an objective, because SciPy asks for its value and its gradient in separate calls."""
    cache: dict[bytes, tuple[float, np.ndarray]] = {}

    def cached(spending: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := spending.tobytes()) not in cache:
            cache[key] = objective(spending)
        return cache[key]

    return cached
