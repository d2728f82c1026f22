"""The searches for the best split of a budget, and for the least cost of control."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import brentq

from hivjax.policy.blocks import BLOCK
from hivjax.policy.funding import RC, Funding

MOST_ITERATIONS = 300
_TOLERANCE = 1e-9  # of the measure's value, in one iteration
_NEGLIGIBLE = 1e-5  # of the budget
_STARTS = 3

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def descend(objective: Objective, z: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """L-BFGS from `z`: the end point, its value, and whether it settled.

    optax gives the directions. The line search is outside it, so that one compiled gradient serves
    every region and runs on all cores.
    """
    directions = optax.scale_by_lbfgs(memory_size=20)
    state, update = directions.init(z), _updates
    value, slope = objective(z)
    idle = 0
    for _ in range(MOST_ITERATIONS):
        step, state = update(slope, state, z)
        step = -np.asarray(step)
        if not np.vdot(step, slope) < 0:  # curvature has gone astray at a corner: forget it
            step, state = -slope / (np.linalg.norm(slope) or 1.0), directions.init(z)
        step *= min(1.0, 0.5 * np.linalg.norm(z) / (np.linalg.norm(step) or 1.0))
        for length in 0.3 ** np.arange(8):
            trial, trial_slope = objective(z + length * step)
            if trial <= value + 1e-4 * length * np.vdot(step, slope):
                break
        else:
            return z, value, True
        idle = idle + 1 if value - trial <= _TOLERANCE * max(abs(value), 1.0) else 0
        z, value, slope = z + length * step, trial, trial_slope
        if idle == 2:
            return z, value, True
    return z, value, False


_updates = jax.jit(optax.scale_by_lbfgs(memory_size=20).update)


@dataclass(frozen=True, eq=False)
class Budget:
    """Turns any point `z` into spending that keeps to the budget.

    `z` has a row a period and a column for each region's programme, then one for money left
    unspent. Squares give the shares, so a share can reach zero smoothly. Money for a lifelong
    programme is a commitment: it goes on in every later period.
    """

    money: float
    yearly: bool  # whether `money` is for each year, or for all of them together
    lengths: np.ndarray  # of the periods
    lifelong: np.ndarray  # for each column but the last

    @cached_property
    def spending(self) -> Callable[[Any], Any]:
        """Money a year, by period and column."""
        return jax.jit(self._each_year if self.yearly else self._in_all)

    def _each_year(self, z: jax.Array) -> jax.Array:
        def period(committed: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            free = jnp.maximum(self.money - committed.sum(), 0.0)
            spent = committed + free * row[:-1] ** 2 / jnp.sum(row**2)
            return spent * self.lifelong, spent

        return jax.lax.scan(period, jnp.zeros(len(self.lifelong)), z)[1]

    def _in_all(self, z: jax.Array) -> jax.Array:
        sums = self.money * z[:, :-1] ** 2 / jnp.sum(z**2)
        remaining = np.cumsum(self.lengths[::-1])[::-1]
        lasting = jnp.cumsum(sums / remaining[:, None], axis=0)
        return jnp.where(self.lifelong, lasting, sums / self.lengths[:, None])

    def steady(self, weights: np.ndarray, unspent: float = 0.0) -> np.ndarray:
        """The point that spends in proportion to `weights`, the same in every year."""
        rows = np.tile(np.append(weights / weights.sum(), unspent), (len(self.lengths), 1))
        if not self.yearly:
            rows *= self.lengths[:, None]
            rows[0, :-1][self.lifelong] = rows[:, :-1].sum(axis=0)[self.lifelong]
        rows[1:, :-1][:, self.lifelong] = 0.0
        rows[rows.sum(axis=1) == 0, -1] = 1.0  # everything is committed, so nothing is left
        return np.sqrt(rows / rows.sum())


def by_region(spending: Any, regions: int) -> np.ndarray:
    """From (period, column) to (region, programme, period)."""
    return np.asarray(spending).T.reshape(regions, -1, len(spending))


def best_split(
    fundings: Sequence[Funding], measure: str, budget: Budget, weights: Sequence[np.ndarray]
) -> tuple[np.ndarray, bool]:
    """The spending that minimises the expected measure, and whether the search settled.

    Searches on a few draws start from the best of the steady splits in `weights`, and the best
    result is finished on all the draws.
    """
    regions = len(fundings)
    starts = [_inside(budget.steady(own)) for own in weights]
    for funding, own in zip(fundings, by_region(budget.spending(starts[0]), regions), strict=True):
        funding.refine(measure, own)

    def expected(z: np.ndarray, most: int | None) -> tuple[float, np.ndarray]:
        spending, pull_back = jax.vjp(budget.spending, z)
        pairs = zip(fundings, by_region(spending, regions), strict=True)
        found = [funding.with_slopes(measure, own, most) for funding, own in pairs]
        slopes = np.concatenate([slope.mean(axis=0) for _, slope in found]).T
        return sum(value.mean() for value, _ in found), np.asarray(pull_back(slopes)[0])

    nothing = budget.steady(np.ones(len(budget.lifelong)))
    nothing[:, :-1], nothing[:, -1] = 0.0, 1.0

    def objective(most: int | None) -> Objective:
        """In units of what the starting splits achieve, which may be little of the whole."""
        origin = expected(nothing, most)[0]
        unit = abs(expected(starts[0], most)[0] - origin) + 1e-6 * abs(origin) or 1.0

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = expected(z, most)
            return (value - origin) / unit, slope / unit

        return scaled

    rough = objective(BLOCK)
    starts.sort(key=lambda z: rough(z)[0])
    ends = [descend(rough, z) for z in starts[:_STARTS]]
    # A share that reached zero too soon cannot grow again unless it is given a little.
    ends.append(descend(rough, _inside(min(ends, key=lambda end: end[1])[0])))
    z = min(ends, key=lambda end: end[1])[0]
    while True:
        z, _, settled = descend(objective(None), z)
        spending = by_region(budget.spending(_tidied(z, budget.yearly)), regions)
        refined = [f.refine(measure, own) for f, own in zip(fundings, spending, strict=True)]
        if not any(refined):
            return spending, settled


def least_cost(funding: Funding, probability: float) -> tuple[np.ndarray, bool]:
    """The least steady spending that gives Rc < 1 that probability, and whether any does.

    It alternates two steps, each of which lowers the cost: the sum that one mix needs, by the
    adaptive solver, and the mix that does most with that sum, by gradients. Where no sum is
    enough, it gives the spending that comes nearest.
    """

    def excess(spending: np.ndarray) -> float:
        logs = funding.exact(RC, spending[:, None])
        return float(np.quantile(logs, probability, method="inverted_cdf")) + 1e-9

    ample = 20 * funding.saturating()
    count = len(ample)
    if excess(0 * ample) < 0:
        return np.zeros((count, 1)), True
    # A programme may raise Rc, as ART can by prolonging life, so all of them may not be best.
    choices = np.unique([np.ones(count), *np.eye(count), *(1 - np.eye(count))], axis=0)
    reach = [(excess(ample * chosen), n) for n, chosen in enumerate(choices)]
    nearest, best = min(reach)
    if nearest >= 0:
        return (ample * choices[best])[:, None], False

    def enough(spending: np.ndarray) -> np.ndarray:
        """`spending`, which suffices, scaled down until it only just does."""
        low = -1.0
        while excess(spending * 10**low) < 0:
            low -= 1
        power = brentq(lambda power: excess(spending * 10**power), low, low + 1, xtol=1e-6)
        nudged = (spending * 10 ** min(power + nudge, 0.0) for nudge in (2e-6, 1e-4, 1e-2))
        return next((own for own in nudged if excess(own) < 0), spending)

    spending = enough(ample * choices[best])
    funding.refine(RC, spending[:, None])
    z = np.ones((1, count + 1)) / np.sqrt(count + 1)
    for _ in range(12):
        budget = Budget(spending.sum(), True, np.ones(1), np.zeros(count, bool))
        z = descend(_quantile_objective(funding, budget, probability), z)[0]
        better = np.asarray(budget.spending(_tidied(z, True)))[0]
        if excess(better) >= 0:
            break
        before, spending = spending.sum(), enough(better)
        if spending.sum() > before * (1 - 1e-4):
            break
        z = _inside(z, 0.003)
    return spending[:, None], True


def _quantile_objective(funding: Funding, budget: Budget, probability: float) -> Objective:
    """A quantile of log Rc, smoothed over the neighbouring draws."""

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        spending, pull_back = jax.vjp(budget.spending, z)
        logs, slopes = funding.with_slopes(RC, np.asarray(spending).T)
        order, places = np.argsort(logs), (np.arange(len(logs)) + 0.5) / len(logs)
        weights = jax.nn.softmax(-(((places - probability) / 0.02) ** 2) / 2)
        slope = np.tensordot(np.asarray(weights), slopes[order], 1).T
        return float(weights @ logs[order]), np.asarray(pull_back(slope)[0])

    return objective


def _inside(z: np.ndarray, share: float = 0.03) -> np.ndarray:
    """A share of exactly zero has no gradient, so a start gives everything a little."""
    return np.sqrt(z**2 / np.sum(z**2) + share / z.size)


def _tidied(z: np.ndarray, yearly: bool) -> np.ndarray:
    whole = np.sum(z**2, axis=1 if yearly else None, keepdims=True)
    return np.where(z**2 < _NEGLIGIBLE * whole, 0.0, z)
