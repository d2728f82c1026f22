"""Scenarios on models with strata: one from `stratify`, and `national` before any fit."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax
from hivjax.core import dynamics
from hivjax.policy import aims

NATIONAL = hivjax.model("national")


def test_condoms_for_one_sex_match_an_independent_solution(toy):
    """Every partnership has one woman, so it gets the root of the protection for both sexes."""
    sex = hivjax.Strata(["female", "male"], mixing=[[0, 1], [1, 0]], susceptibility=[2, 1])
    model = hivjax.stratify(toy, gender=sex, place=["north", "south", "east"])
    found = hivjax.scenario(model, "condoms@women=0.64", ramp=0, until=10).draws

    def infections(left):
        def gradient(t, y):
            well, ill = y[:2], y[2:4]
            new = left * 0.3 * np.array([2, 1]) * well * (ill / (well + ill))[::-1]
            return [*(10_000 - new - 0.02 * well), *(new - 0.12 * ill), new.sum()]

        return solve_ivp(gradient, (0, 10), [495e3, 495e3, 5e3, 5e3, 0], rtol=1e-9).y[-1, -1]

    assert list(found.infections) == pytest.approx([infections(1), infections(0.6)], rel=1e-4)


def infections(*pulls):
    """By sex and age, with aimed levers pulled in turn."""
    random, levers = np.random.default_rng(0), {lever.name: lever for lever in NATIONAL.levers}
    state = {name: random.uniform(1, 2, shape) for name, shape in NATIONAL.shapes.items()}
    params = {p.name: p.default for p in NATIONAL.parameters}
    for lever, group, amount in pulls:
        cells = aims.cells_of(NATIONAL, group and aims.group_name(NATIONAL, group))
        change = aims.part(NATIONAL, levers[lever], cells).lever.change
        params |= change(*dynamics.views(NATIONAL, state, params), amount)
    return np.asarray(dynamics.outputs_at(NATIONAL, state, params)["new_infections_by_stratum"])


def test_in_national_prevention_reaches_those_whom_it_is_aimed_at():
    left = np.ones((2, 8))
    left[1, :2], left[0, 2:] = 1 - 0.9 * 0.5, 1 - 0.6 * 0.25
    found = infections(("prep", "women & 15-24", 0.5), ("circumcision", "25+", 0.25))
    np.testing.assert_allclose(found, left * infections())
    both = infections(("condoms", "men", 0.5), ("condoms", "female", 0.5))
    np.testing.assert_allclose(both, 0.6 * infections())


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ("prep@MSM=0.1", "national has no group 'MSM' here. Its groups are: male, female, 15-19"),
        ("prep@18-24=0.1", "no group '18-24' .* cannot split one"),
        ("prep@15-64=0.1", "no group '15-64' .* cannot split one"),
        ("prep@men&women=0.1", "Nobody is in men and also in women"),
        ("diagnosed@men=0.9", "diagnosed cannot be aimed"),
    ],
)
def test_a_group_that_the_model_lacks_gets_one_message(plan, message):
    with pytest.raises(hivjax.InputError, match=message):
        hivjax.scenario(NATIONAL, plan)


@pytest.mark.long
def test_identical_strata_give_the_scenarios_of_the_plain_model():
    plain = hivjax.model("staged_art")
    params = {"beta": hivjax.Step(0.4, 0.12, at=18), "art_coverage": hivjax.Ramp(0, 0.6, 20, 28)}
    plans = ["95-95-95+condoms", "funding-interruption"]
    whole, divided = (
        hivjax.scenario(model, plans, params=params, start=30, until=36, draws=1).draws
        for model in (plain, hivjax.stratify(plain, sex=["female", "male"]))
    )
    for name in ("infections", "deaths", "dalys_averted", "Rc"):
        assert list(divided[name]) == pytest.approx(list(whole[name]), rel=5e-3), name
