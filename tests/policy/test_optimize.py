from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from hivjax import InputError
from hivjax.policy.optimize import optimize
from hivjax.policy.search import Budget

PROGRAMMES = {"condoms": {"unit_cost": 10, "most": 0.9}, "exchange": {"unit_cost": 6, "most": 0.8}}


def coverage(spending, name, people):
    cost, most = PROGRAMMES[name].values()
    return most * (1 - np.exp(-spending / (cost * most * people)))


def expected(sex, condoms, exchange, row):
    """The toy's mean infections (row 2) or deaths (3) over 10 years, by Runge-Kutta in NumPy."""

    def slope(y):
        s, i = y[:2]
        left = 1 - coverage(condoms, "condoms", s + i), 1 - coverage(exchange, "exchange", s + i)
        new = (sex[:, None] * left[0] + 0.1 * left[1]) * i * s / (s + i)
        return np.array([2e4 - new - 0.02 * s, new - 0.12 * i, new, 0.1 * i])

    y, h = np.array([99e4, 1e4, 0, 0])[:, None, None] * np.ones((len(sex), np.size(condoms))), 0.1
    for _ in range(100):
        k1 = slope(y)
        k2 = slope(y + h / 2 * k1)
        k3 = slope(y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))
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
        period=10,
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
    result = optimize(TwoRegions(toy, toy_draws), PROGRAMMES, budget=8e7, until=10)
    assert result.spent == pytest.approx(8e7)
    totals = result.spending.groupby("region").total.sum()
    assert totals["ZAF"] > totals["THA"] > 0
    early, late = result.spending.groupby("start").total.sum()
    assert early > late
    for simple in ("even split", "all on condoms", "all on exchange"):
        assert outcome(result, "optimal", "infections") < outcome(result, simple, "infections")
    assert "THA: It did not converge." in result.warnings


BUDGETS = [Budget(100.0, y, np.array([5.0, 5, 2]), np.array([True, False])) for y in (False, True)]


@pytest.mark.parametrize("budget", BUDGETS)
@given(z=st.lists(st.floats(0.01, 10), min_size=9, max_size=9))
def test_any_point_keeps_to_the_budget_and_never_cuts_a_lifelong_programme(budget, z):
    spending = np.asarray(budget.spending(np.reshape(z, (3, 3))))
    used = spending.sum(axis=1) if budget.yearly else budget.lengths @ spending.sum(axis=1)
    assert np.all(used <= 100 * (1 + 1e-12))
    assert np.all(np.diff(spending[:, 0]) >= 0)


@pytest.mark.parametrize("budget", BUDGETS)
def test_a_steady_split_is_the_same_every_year(budget):
    steady = np.asarray(budget.spending(budget.steady(np.array([1.0, 3]))))
    np.testing.assert_allclose(steady, np.tile([25, 75], (3, 1)) / (1 if budget.yearly else 12))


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
        ({"budget": 5}, {}, "names no programme"),
    ],
)
def test_bad_requests(toy, programmes, options, message):
    with pytest.raises(InputError, match=message):
        optimize(toy, programmes, **options)
