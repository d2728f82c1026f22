"""The goals of `optimize`: to spend a budget, to avert a share, or to bring Rc below 1."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from hivjax.errors import InputError
from hivjax.policy.funding import RC, Funding
from hivjax.policy.limits import Limits, checked_budget, limits_of
from hivjax.policy.programmes import Portfolio
from hivjax.policy.search import COARSE, Outcome, best_split, cheapest, descend

BEST, EVEN, UTMOST = "optimal", "even split", "unlimited spending"
EVERY = "all"
MULTIPLES = (0.5, 0.75, 1.5, 2.0)  # of the budget, at which the best outcome is also found
_TRIAL = 0.1  # of the money above the floors: what is tried on a choice that gets none
_MAX_REGIONS_TESTED = 6

Row = tuple[object, ...]


@dataclass
class Answer:
    """`options` has each region's allocations by name. `notes` are each about a region, or all."""

    options: list[dict[str, np.ndarray]]
    notes: list[tuple[str | None, str]] = field(default_factory=list)
    choices: list[Row] = field(default_factory=list)
    budgets: list[Row] = field(default_factory=list)


def spend(
    outcome: Outcome,
    portfolio: Portfolio,
    money: float,
    yearly: bool,
    others: Sequence[float] | None,
) -> Answer:
    """Return the best split of the budget `money`, beside some simple splits for comparison.

    The best outcome is also found at each budget in `others`, which are by default near `money`.
    """
    floors = limits_of(outcome.fundings, portfolio)
    limits = checked_budget(floors, money, yearly, portfolio.currency)
    for other in others or ():
        checked_budget(floors, other, yearly, portfolio.currency)
    available = money * (limits.lengths.sum() if yearly else 1.0)
    simple = _simple_splits(outcome, portfolio, limits, available)
    starts = [*simple.values(), *([outcome.present] if outcome.present.any() else [])]
    best, settled = best_split(outcome, limits, starts)
    splits = {BEST: best} | {name: split for name, split in simple.items() if limits.allow(split)}
    answer = Answer([{k: split[n] for k, split in splits.items()} for n in range(len(best))])
    if not settled:
        answer.notes.append((None, "The search did not settle, so a better split may exist."))
    if (unspent := 1 - limits.total(best) / available) > 0.005:
        note = f"{unspent:.0%} of the budget is left unspent: more would not help"
        ceilings = [portfolio.at_most, *(programme.at_most for programme in portfolio.programmes)]
        capped = any(math.isfinite(most) for table in ceilings for most in table.values())
        answer.notes.append((None, f"{note}{', or would pass a ceiling' * capped}."))
    answer.choices = list(_choices(outcome, portfolio, limits, best))
    sums = [money * multiple for multiple in MULTIPLES] if others is None else others
    answer.budgets = list(_by_budget(outcome, floors, {money: best}, sums, yearly))
    return answer


def avert(outcome: Outcome, portfolio: Portfolio, share: float, what: str) -> Answer:
    """The least cost of `share` fewer events than the baseline's, on average."""
    limits, baseline = limits_of(outcome.fundings, portfolio), _burden(outcome).sum()
    ample = limits.upper
    if not limits.allow(ample) or outcome.mean(ample) >= (1 - share) * baseline:
        ample = descend(outcome, limits, (limits.lower + limits.upper) / 2, False, COARSE)[0]
    if (most := 1 - outcome.mean(ample) / baseline) <= share:
        raise InputError(
            f"No spending on these programmes averts {100 * share:g}% of {what}: within their "
            f"limits, the most is {math.floor(1000 * most) / 10:g}%. Ask for less, or add a "
            "programme."
        )
    expected = outcome.expected(False)

    def excess(spending: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = expected(spending)
        return (value / baseline - 1) / share + 1, gradient / baseline / share

    return Answer(
        [{BEST: region_spending} for region_spending in cheapest(excess, outcome, limits, ample)]
    )


def control(fundings: Sequence[Funding], portfolio: Portfolio, probability: float) -> Answer:
    """Find each region's least steady spending that gives Rc < 1 with this `probability`."""
    answer = Answer([])
    for funding in fundings:
        spending, reached = _least_for_control(funding, portfolio, probability)
        answer.options.append({BEST if reached else UTMOST: spending})
        draws = len(funding.projection.ok)
        if not reached:
            note = (
                f"No spending on these programmes gives a {100 * probability:g}% chance that "
                "Rc < 1. The outcomes show the best that unlimited spending could do."
            )
        elif not spending.any():
            note = "Present services already give that chance, so it costs nothing more."
        elif draws > 1:
            error = math.sqrt(probability * (1 - probability) / draws)
            note = (
                f"The chance is counted over {draws:,} draws, so it has a standard error of about "
                f"{100 * error:.2g} percentage points."
            )
        else:
            continue
        answer.notes.append((funding.region, note))
    return answer


def _least_for_control(
    funding: Funding, portfolio: Portfolio, probability: float
) -> tuple[np.ndarray, bool]:
    # The draw that decides may have far more people to serve than the average one.
    outcome, limits = Outcome([funding], RC), limits_of([funding], portfolio, leeway=3.0)

    def deciding(numbers: np.ndarray) -> int:
        return int(np.argsort(numbers)[math.ceil(probability * len(numbers) - 1e-9) - 1])

    def quantile(spending: np.ndarray) -> float:
        numbers = outcome.values(spending)[0]
        return float(numbers[deciding(numbers)])

    def excess(spending: np.ndarray) -> tuple[float, np.ndarray]:
        ((numbers, gradients),) = outcome.draws_with_gradient(spending, False)
        return float(numbers[deciding(numbers)]) - 1 + 1e-6, gradients[deciding(numbers)][None]

    least, count = limits.least(), len(portfolio.programmes)
    assert least is not None
    if quantile(least) < 1:
        return least[0], True
    # A programme may raise Rc, as ART can by prolonging life, so all of them may not be best.
    choices = np.unique([np.ones(count), *np.eye(count), *(1 - np.eye(count))], axis=0)
    corners = [least + chosen[:, None] * (limits.upper - least) for chosen in choices]
    if not all(map(limits.allow, corners)):
        corners = [*filter(limits.allow, corners), descend(outcome, limits, least, True, COARSE)[0]]
    ample = min(corners, key=quantile)
    if excess(ample)[0] >= 0:
        return ample[0], False
    return cheapest(excess, outcome, limits, ample)[0], True


def _burden(outcome: Outcome) -> np.ndarray:
    burden = np.array([values.mean() for values in outcome.values(outcome.present)])
    if not burden.sum() > 0:
        raise InputError("The baseline has none of these events, so money has nothing to avert.")
    return burden


def _simple_splits(
    outcome: Outcome, portfolio: Portfolio, limits: Limits, available: float
) -> dict[str, np.ndarray]:
    """The money above the floors, the same in every year, and shared among regions by burden."""
    names, burden = [programme.name for programme in portfolio.programmes], _burden(outcome)
    shares = {EVEN: np.full(len(names), 1 / len(names))}
    if len(names) > 1:
        shares |= {f"all on {n}": row for n, row in zip(names, np.eye(len(names)), strict=True)}
    least = limits.least()
    assert least is not None
    free = (available - limits.total(least)) / limits.lengths.sum() * burden / burden.sum()
    return {
        name: np.minimum(least + np.outer(free, row)[..., None], limits.upper)
        for name, row in shares.items()
    }


def _choices(
    outcome: Outcome, portfolio: Portfolio, limits: Limits, best: np.ndarray
) -> Iterator[Row]:
    """For each programme or region, compare the optimum with the best split that differs on it."""
    regions, count = [funding.region for funding in outcome.fundings], best.shape[1]
    names = [programme.name for programme in portfolio.programmes] if count > 1 else []
    chosen = {(EVERY, name): np.eye(count)[n, :, None] for n, name in enumerate(names)}
    if 1 < len(regions) <= _MAX_REGIONS_TESTED:
        chosen |= {
            (r, EVERY): np.eye(len(regions))[n, :, None, None] for n, r in enumerate(regions)
        }
    trial, best_outcomes = _TRIAL * limits.total(best - limits.lower), outcome.values(best)
    for (region, programme), mask in chosen.items() if trial > 0 else ():
        spent, today = (limits.total(mask * spending) for spending in (best, outcome.present))
        lowest, highest = (
            limits.total(mask * spending) for spending in (limits.lower, limits.upper)
        )
        instead = float(np.clip(today, lowest, highest))
        if abs(spent - instead) < trial / 10:
            instead = min(spent + trial, highest)
        side = math.copysign(1.0, spent - instead)
        other = limits.capped([side * mask * limits.lengths], [side * instead])
        if abs(spent - instead) < trial / 10 or other.least() is None:
            continue
        rival = outcome.values(descend(outcome, other, best, True, COARSE)[0])
        # Regions' draws are independent, so any pairing of them is a draw of their sum.
        size = min(map(len, best_outcomes))
        loss = sum(
            (rival_values - best_values)[:size]
            for rival_values, best_values in zip(rival, best_outcomes, strict=True)
        )
        where = regions[0] if len(regions) == 1 else region
        yield where, programme, spent, today, instead, np.mean(loss), np.mean(loss > 0)


def _by_budget(
    outcome: Outcome,
    floors: Limits,
    known: dict[float, np.ndarray],
    sums: Sequence[float],
    yearly: bool,
) -> Iterator[Row]:
    baseline, (money, start) = outcome.values(outcome.present), next(iter(known.items()))
    size, leading = min(map(len, baseline)), None
    for budget in sorted({*known, *sums}):
        limits = floors.within(budget, yearly)
        if limits.least() is None:
            continue
        if (spending := known.get(budget)) is None:
            spending = descend(outcome, limits, start * budget / money, True, COARSE)[0]
        pairs = zip(baseline, outcome.values(spending), strict=True)
        averted = sum((without - with_spending)[:size] for without, with_spending in pairs)
        # A smaller budget's split is still allowed, and stands unless this one does better.
        if leading is None or budget in known or np.mean(averted) >= np.mean(leading[1]):
            leading = spending, averted
        totals = np.sum(leading[0] * limits.lengths, axis=(0, 2))
        ends = np.quantile(leading[1], (0.5, 0.025, 0.975))
        for programme, total in zip(outcome.fundings[0].programmes, totals, strict=True):
            yield budget, programme.name, total, np.mean(leading[1]), *ends
