"""The spending that is allowed: floors, ceilings, commitments and the budget, all of them linear.

Spending is an array of money a year, by region, programme and period.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK
from hivjax.policy.funding import Funding
from hivjax.policy.programmes import Portfolio

# Once a programme has closed all but this share of its room, further money would not help.
SATURATED = 1e-4
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Limits:
    """Spending is from `lower` to `upper`, and its product with `rows` is at most `caps`."""

    lower: np.ndarray
    upper: np.ndarray
    lengths: np.ndarray  # of the periods
    rows: np.ndarray
    caps: np.ndarray

    def total(self, spending: np.ndarray) -> float:
        return float(np.sum(spending * self.lengths))

    def capped(self, weights: Sequence[np.ndarray], caps: Sequence[float]) -> "Limits":
        rows = [np.broadcast_to(own, self.lower.shape).ravel() for own in weights]
        return replace(self, rows=np.vstack([self.rows, *rows]), caps=np.append(self.caps, caps))

    def within(self, money: float, yearly: bool) -> "Limits":
        """With a budget for each year, or for all of them together."""
        weights = list(np.eye(len(self.lengths))) if yearly else [self.lengths]
        return self.capped(weights, [money] * len(weights))

    def allow(self, spending: np.ndarray) -> bool:
        slack = _SLACK * np.abs(spending).sum()
        inside = np.all(spending >= self.lower - slack) and np.all(spending <= self.upper + slack)
        return bool(inside and np.all(self.rows @ spending.ravel() <= self.caps + slack))

    def least(self) -> np.ndarray | None:
        """The cheapest spending that is allowed, if any is."""
        if self.allow(self.lower):
            return self.lower
        with IMPORT_LOCK:
            from scipy.optimize import linprog

        unit = self.upper.max() or 1.0
        bounds = np.column_stack([self.lower.ravel(), self.upper.ravel()]) / unit
        costs = np.broadcast_to(self.lengths, self.lower.shape).ravel()
        found = linprog(costs, self.rows, self.caps / unit, bounds=bounds)
        return unit * found.x.reshape(self.lower.shape) if found.success else None


def limits_of(fundings: Sequence[Funding], portfolio: Portfolio, leeway: float = 1.0) -> Limits:
    """All but the budget. `leeway` widens the spending beyond which money is taken as useless."""
    lengths = np.diff(fundings[0].edges).astype(float)
    lower, upper = np.array([_bounds(f, portfolio, leeway) for f in fundings]).swapaxes(0, 1)
    limits = Limits(lower, upper, lengths, np.zeros((0, lower.size)), np.zeros(0))
    places, periods = np.eye(len(fundings))[:, :, None, None], np.eye(len(lengths))
    weights, caps = [], []
    for place, funding in zip(places, fundings, strict=True):
        for chosen, programme in zip(np.eye(lower.shape[1]), portfolio.programmes, strict=True):
            for falling in () if programme.may_fall else periods[:-1] - periods[1:]:
                weights.append(place * chosen[:, None] * falling)
                caps.append(0.0)
        for sign, table in ((-1, portfolio.at_least), (1, portfolio.at_most)):
            if table[funding.region] != (0 if sign < 0 else math.inf):
                weights += [sign * place * period for period in periods]
                caps += [sign * table[funding.region]] * len(periods)
    return limits.capped(weights, caps)


def checked_budget(limits: Limits, money: float, yearly: bool, currency: str) -> Limits:
    least = limits.least()
    assert least is not None  # `limits_of` has checked each region
    needed = least.sum(axis=(0, 1)).max() if yearly else limits.total(least)
    if money < needed * (1 - _SLACK):
        span = "a year" if yearly else "in all"
        raise InputError(
            f"The budget, {money:,.0f} {currency} {span}, is below its floors, which need "
            f"{needed:,.0f}. They are each at_least, and the present spending on ART and on any "
            "other programme that may not fall. Raise the budget, or lower a floor."
        )
    return limits.within(money, yearly)


def _bounds(funding: Funding, portfolio: Portfolio, leeway: float) -> tuple[np.ndarray, np.ndarray]:
    region, programmes = funding.region, portfolio.programmes
    kept = np.array([[not programme.may_fall] for programme in programmes])
    lower = np.maximum([[p.at_least[region]] for p in programmes], funding.present * kept)
    most = np.array([[programme.at_most[region]] for programme in programmes])
    for programme in np.array(programmes)[lower[:, 0] > most[:, 0]]:
        raise InputError(
            f"{programme.name} spends more in {region} today than its at_most. To take it from "
            "people who have it, add may_fall = true."
        )
    least, allowed = portfolio.at_least[region], portfolio.at_most[region]
    if lower[:, 0].sum() > allowed or most.sum() < least:
        raise InputError(
            f"The limits for {region} as a whole, {least:,.0f} to {allowed:,.0f} a year, cannot be "
            f"met by those of its programmes, {lower[:, 0].sum():,.0f} to {most.sum():,.0f}."
        )
    useful = funding.present - leeway * math.log(SATURATED) * funding.scale
    useful = np.where(kept, np.maximum.accumulate(useful, axis=1), useful)
    upper = np.clip(useful, lower, most)
    if upper.sum(axis=0).min() < least:  # the region's floor must be spent, useful or not
        upper = np.minimum(upper + least, most)
    return lower, upper
