"""The linear constraints on spending: floors, caps, commitments and the budget.

Spending is an array of money a year, with axes region, programme and period.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK
from hivjax.policy.funding import Funding
from hivjax.policy.programmes import Portfolio

# Once a programme is within this share of its greatest gain, further money would not help.
SATURATED = 1e-4
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Limits:
    """The feasible set: `lower <= spending <= upper` and `rows @ spending.ravel() <= caps`."""

    lower: np.ndarray
    upper: np.ndarray
    lengths: np.ndarray  # of the periods
    rows: np.ndarray
    caps: np.ndarray

    def total(self, spending: np.ndarray) -> float:
        """Return the money spent over all the periods."""
        return float(np.sum(spending * self.lengths))

    def capped(self, weights: Sequence[np.ndarray], caps: Sequence[float]) -> "Limits":
        """Return these limits plus a constraint `sum(weight * spending) <= cap` for each pair."""
        rows = [np.broadcast_to(weight, self.lower.shape).ravel() for weight in weights]
        return replace(self, rows=np.vstack([self.rows, *rows]), caps=np.append(self.caps, caps))

    def within(self, money: float, yearly: bool) -> "Limits":
        """Return these limits plus a budget, either for each year or for all years together."""
        weights = list(np.eye(len(self.lengths))) if yearly else [self.lengths]
        return self.capped(weights, [money] * len(weights))

    def allow(self, spending: np.ndarray) -> bool:
        """Return whether `spending` meets every constraint, up to rounding error."""
        slack = _TOLERANCE * np.abs(spending).sum()
        inside = np.all(spending >= self.lower - slack) and np.all(spending <= self.upper + slack)
        return bool(inside and np.all(self.rows @ spending.ravel() <= self.caps + slack))

    def least(self) -> np.ndarray | None:
        """Return the cheapest feasible spending, or None if there is none."""
        if self.allow(self.lower):
            return self.lower
        with IMPORT_LOCK:
            from scipy.optimize import linprog

        unit = self.upper.max() or 1.0
        bounds = np.column_stack([self.lower.ravel(), self.upper.ravel()]) / unit
        costs = np.broadcast_to(self.lengths, self.lower.shape).ravel()
        solution = linprog(costs, self.rows, self.caps / unit, bounds=bounds)
        return unit * solution.x.reshape(self.lower.shape) if solution.success else None


def limits_of(fundings: Sequence[Funding], portfolio: Portfolio, leeway: float = 1.0) -> Limits:
    """Return all the portfolio's constraints except the budget.

    Spending is also capped where a programme saturates. A `leeway` above 1 raises that cap.
    """
    lengths = np.diff(fundings[0].edges).astype(float)
    lower, upper = np.array([_bounds(f, portfolio, leeway) for f in fundings]).swapaxes(0, 1)
    limits = Limits(lower, upper, lengths, np.zeros((0, lower.size)), np.zeros(0))
    region_masks, periods = np.eye(len(fundings))[:, :, None, None], np.eye(len(lengths))
    weights, caps = [], []
    for region_mask, funding in zip(region_masks, fundings, strict=True):
        for programme_mask, programme in zip(
            np.eye(lower.shape[1]), portfolio.programmes, strict=True
        ):
            for decrease in () if programme.may_fall else periods[:-1] - periods[1:]:
                weights.append(region_mask * programme_mask[:, None] * decrease)
                caps.append(0.0)
        for sign, table in ((-1, portfolio.at_least), (1, portfolio.at_most)):
            if table[funding.region] != (0 if sign < 0 else math.inf):
                weights += [sign * region_mask * period for period in periods]
                caps += [sign * table[funding.region]] * len(periods)
    return limits.capped(weights, caps)


def checked_budget(limits: Limits, money: float, yearly: bool, currency: str) -> Limits:
    """Return `limits` plus the budget, or raise `InputError` if it does not cover the floors."""
    cheapest = limits.least()
    assert cheapest is not None  # `limits_of` has checked each region
    needed = cheapest.sum(axis=(0, 1)).max() if yearly else limits.total(cheapest)
    if money < needed * (1 - _TOLERANCE):
        span = "a year" if yearly else "in all"
        raise InputError(
            f"The budget, {money:,.0f} {currency} {span}, is below its floors, which need "
            f"{needed:,.0f}. They are each at_least, and the present spending on ART and on any "
            "other programme that may not fall. Raise the budget, or lower a floor."
        )
    return limits.within(money, yearly)


def _bounds(funding: Funding, portfolio: Portfolio, leeway: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds on one region's spending, by programme and period."""
    region, programmes = funding.region, portfolio.programmes
    committed = np.array([[not programme.may_fall] for programme in programmes])
    lower = np.maximum([[p.at_least[region]] for p in programmes], funding.present * committed)
    programme_caps = np.array([[programme.at_most[region]] for programme in programmes])
    for programme in np.array(programmes)[lower[:, 0] > programme_caps[:, 0]]:
        raise InputError(
            f"{programme.name} spends more in {region} today than its at_most. To take it from "
            "people who have it, add may_fall = true."
        )
    region_floor, region_cap = portfolio.at_least[region], portfolio.at_most[region]
    if lower[:, 0].sum() > region_cap or programme_caps.sum() < region_floor:
        raise InputError(
            f"The limits for {region} as a whole, {region_floor:,.0f} to {region_cap:,.0f} a year, "
            "cannot be met by those of its programmes, "
            f"{lower[:, 0].sum():,.0f} to {programme_caps.sum():,.0f}."
        )
    useful = funding.present - leeway * math.log(SATURATED) * funding.scale
    useful = np.where(committed, np.maximum.accumulate(useful, axis=1), useful)
    upper = np.clip(useful, lower, programme_caps)
    if upper.sum(axis=0).min() < region_floor:  # the region's floor must be spent, useful or not
        upper = np.minimum(upper + region_floor, programme_caps)
    return lower, upper
