from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from hivjax import InputError
from hivjax.policy.coverage import together
from hivjax.policy.optimize import optimize

PROGRAMMES = {"condoms": {"unit_cost": 10, "most": 0.9}, "exchange": {"unit_cost": 6, "most": 0.8}}


def coverage(spending, name, people):
    cost, most = PROGRAMMES[name].values()
    return most * (1 - np.exp(-spending / (cost * most * people)))


def expected(sex, condoms, exchange, row, unprotected=None):
    """The toy's mean infections (row 2) or deaths (3) over 10 years, by Runge-Kutta in NumPy."""

    def gradient(y):
        s, i = y[:2]
        left = 1 - coverage(condoms, "condoms", s + i), 1 - coverage(exchange, "exchange", s + i)
        left = left if unprotected is None else (unprotected, left[1])
        new = (sex[:, None] * left[0] + 0.1 * left[1]) * i * s / (s + i)
        return np.array([2e4 - new - 0.02 * s, new - 0.12 * i, new, 0.1 * i])

    y, h = np.array([99e4, 1e4, 0, 0])[:, None, None] * np.ones((len(sex), np.size(condoms))), 0.1
    for _ in range(100):
        k1 = gradient(y)
        k2 = gradient(y + h / 2 * k1)
        k3 = gradient(y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + gradient(y + h * k3))
    return y[row].mean(axis=0)


def outcome(result, allocation, quantity):
    rows = result.outcomes
    return rows[(rows.allocation == allocation) & (rows.quantity == quantity)]["mean"].sum()


@pytest.mark.parametrize(
    ("budget", "objective"), [(3e5, "infections"), (6e6, "infections"), (6e6, "deaths")]
)
def test_it_does_as_well_as_a_dense_grid(toy, toy_draws, budget, objective):
    result = optimize(
        toy, PROGRAMMES, yearly_budget=budget, objective=objective, params=toy_draws, until=10,
        period=10, budgets=[],
    )  # fmt: skip
    row, shares = 2 if objective == "infections" else 3, np.linspace(0, 1, 1001)
    grid = expected(toy_draws["sex"], budget * shares, budget * (1 - shares), row)
    ours = expected(toy_draws["sex"], *result.spending.yearly, row)[0]
    assert result.spending.yearly.sum() <= budget * (1 + 1e-12)
    assert ours <= grid.min() * (1 + 1e-9)
    assert outcome(result, "optimal", objective) == pytest.approx(ours, rel=1e-6)


class TwoRegions:
    """The little of a fit that decisions use."""

    regions = ("ZAF", "THA")

    def __init__(self, model, params):
        self.model, self.params = model, params

    def last_year(self, region):
        return -1

    def warnings(self, region):
        return ["It did not converge."] if region == "THA" else []

    def assumptions(self, region):
        return []

    def members(self, region, draws=None, until=None, seed=0):
        initial = {"S": 99e4, "I": 1e4 if region == "ZAF" else 4e3}
        return SimpleNamespace(model=self.model, times=[0], params=self.params, initial=initial)


def test_money_moves_across_regions_and_periods(toy, toy_draws):
    result = optimize(TwoRegions(toy, toy_draws), PROGRAMMES, budget=8e7, until=10, budgets=[])
    assert result.spent == pytest.approx(8e7)
    totals = result.spending.groupby("region").total.sum()
    assert totals["ZAF"] > totals["THA"] > 0
    early, late = result.spending.groupby("start").total.sum()
    assert early > late
    for simple in ("even split", "all on condoms", "all on exchange"):
        assert outcome(result, "optimal", "infections") < outcome(result, simple, "infections")
    assert "THA: It did not converge." in result.warnings


def test_floors_ceilings_and_commitments_hold(toy, toy_draws):
    programmes = {
        "condoms": PROGRAMMES["condoms"] | {"at_most": {"ZAF": 2e6}, "may_fall": False},
        "exchange": PROGRAMMES["exchange"] | {"at_least": 1e6},
        "at_least": {"Thailand": 4e6},
    }
    result = optimize(TwoRegions(toy, toy_draws), programmes, budget=9e7, until=10, budgets=[])
    yearly = result.spending.pivot(index=["region", "programme"], columns="start", values="yearly")
    assert yearly.loc["ZAF", "condoms"].tolist() == pytest.approx([2e6, 2e6])
    assert yearly.xs("exchange", level=1).min(axis=None) == pytest.approx(1e6)
    assert yearly.loc["THA"].sum().min() == pytest.approx(4e6)
    assert np.diff(yearly.loc["THA", "condoms"]) >= -1e-3
    assert result.spent == pytest.approx(9e7)


def test_more_money_never_does_worse_and_useless_money_is_kept(toy, toy_draws):
    sums = np.sort(10 ** np.random.default_rng(16).uniform(4, 9, 5))
    results = [
        optimize(toy, PROGRAMMES, yearly_budget=money, params=toy_draws, until=10, budgets=others)
        for money, others in zip([*sums, 1e10], [[]] * 5 + [sums], strict=True)
    ]
    averted = [outcome(result, "optimal", "infections_averted") for result in results]
    assert np.all(np.diff(averted) >= -1e-9 * averted[-1])
    assert list(results[-1].budgets["mean"][::2]) == pytest.approx(averted, rel=1e-3)
    assert results[-1].spent < 10 * 2e8
    assert "left unspent" in results[-1].warnings[0]


def test_the_present_budget_is_reallocated_as_a_grid_would(toy, toy_draws):
    """Condoms cost 9 M a year for 30% use, so without any, unprotected sex is 1 / 0.7 as common."""
    programmes = PROGRAMMES | {
        "condoms": {"spending": 9e6, "most": 0.9},
        "present": {"condoms": 0.3},
    }
    result = optimize(toy, programmes, params=toy_draws, until=10, period=10, budgets=[])
    kept = np.linspace(0, 9e6, 901)
    use = 0.9 * (1 - (1 - 0.3 / 0.9) ** (kept / 9e6))
    grid = expected(toy_draws["sex"], kept, 9e6 - kept, 2, (1 - use) / 0.7)
    assert 0 < grid.argmin() < 900
    assert result.spending.yearly[0] == pytest.approx(kept[grid.argmin()], abs=1e4)
    assert outcome(result, "optimal", "infections") == pytest.approx(grid.min(), rel=1e-6)
    assert outcome(result, "present spending", "infections") == pytest.approx(grid[-1], rel=1e-6)

    # Holding condoms at their present spending leaves nothing for the other programme.
    choice = result.choices.set_index("programme").loc["condoms"]
    each = [
        expected(
            sex[None],
            kept[[grid.argmin(), -1]],
            9e6 - kept[[grid.argmin(), -1]],
            2,
            (1 - use[[grid.argmin(), -1]]) / 0.7,
        )
        for sex in toy_draws["sex"]
    ]
    assert choice.loss == pytest.approx(grid[-1] - grid.min(), rel=1e-3)
    assert choice.chance_better == pytest.approx(np.mean(np.diff(each) > 0), abs=0.03)


def test_the_cheapest_way_to_a_reduction(toy, toy_draws):
    result = optimize(toy, PROGRAMMES, reduction=0.4, params=toy_draws, until=10, period=10)
    shares, target = np.linspace(0, 1, 101), 0.6 * expected(toy_draws["sex"], 0, 0, 2)[0]

    def excess(money):
        return expected(toy_draws["sex"], money * shares, money * (1 - shares), 2).min() - target

    assert result.spent / 10 == pytest.approx(brentq(excess, 1e5, 1e8, rtol=1e-6), rel=1e-4)
    assert outcome(result, "optimal", "infections") <= target * (1 + 1e-6)


@pytest.mark.parametrize(
    ("rule", "gain"), [("independent", 0.44), ("additive", 0.5), ("nested", 0.4)]
)
def test_programmes_that_overlap(rule, gain):
    """Of the half who could be reached, one programme reaches 80% and the other 40%."""
    assert together(rule, np.array([0.4, 0.2]), np.array([0.5, 0.3])) == pytest.approx(gain)


def test_least_cost_matches_the_closed_form(toy, toy_draws):
    """With next to nobody infected the population stays at a million, and Rc has a formula."""
    options = {"params": toy_draws, "initial": {"S": 1e6, "I": 1e-3}, "until": 10}
    result = optimize(toy, PROGRAMMES, probability=0.9, **options)

    def room(millions):
        c, e = (coverage(1e6 * m, name, 1e6) for m, name in zip(millions, PROGRAMMES, strict=True))
        return 1 - (toy_draws["sex"][35] * (1 - c) + 0.1 * (1 - e)) / 0.12

    best = minimize(np.sum, [10, 5], constraints={"type": "ineq", "fun": room}, tol=1e-12)
    assert result.spent / 10 == pytest.approx(1e6 * best.fun, rel=1e-3)
    assert outcome(result, "optimal", "chance_Rc_below_1") == 0.9

    weak = {name: table | {"most": 0.3} for name, table in PROGRAMMES.items()}
    beyond = optimize(toy, weak, probability=0.9, **options)
    assert "No spending" in beyond.warnings[0]
    assert beyond.spending.empty


@pytest.mark.parametrize(
    ("programmes", "options", "message"),
    [
        (PROGRAMMES, {}, "exactly one"),
        (PROGRAMMES, {"budget": 1, "probability": 0.5}, "not budget and probability"),
        (PROGRAMMES, {"budget": -1}, "above 0"),
        (PROGRAMMES, {"probability": 90}, "between 0 and 1"),
        (PROGRAMMES, {"budget": 1, "objective": "cases"}, "Unknown objective"),
        ({"prep": {"unit_cost": 1, "most": 1}}, {"budget": 1}, "toy has no lever 'prep'"),
        ({"condoms": {"unit_cost": 1}}, {"budget": 1}, "needs unit_cost.*and most"),
        ({"condoms": {"unit_cost": {"ZAF": 1}, "most": 1}}, {"budget": 1}, "no value for toy"),
        (PROGRAMMES, {"reduction": 0.999, "until": 10}, r"averts 99.9% of infections.*most is 9\d"),
        (
            PROGRAMMES | {"at_least": 5e6},
            {"yearly_budget": 1e6},
            "below its floors.*need 5,000,000",
        ),
        (PROGRAMMES | {"overlap": "some"}, {"budget": 1}, "Unknown overlap"),
        ({"condoms@men": PROGRAMMES["condoms"]}, {"budget": 1}, "no group 'men' here. It has none"),
        ({"condoms": {"unit_cost": 1, "spending": 1, "most": 1}}, {}, "not both"),
        ({"exchange": {"spending": 1, "most": 1}}, {}, "cannot lower exchange"),
        (PROGRAMMES | {"condoms": {"spending": 1, "most": 1}}, {}, "covers nobody"),
        ({"budget": 5}, {}, "names no programme"),
    ],
)
def test_bad_requests(toy, programmes, options, message):
    with pytest.raises(InputError, match=message):
        optimize(toy, programmes, **options)
