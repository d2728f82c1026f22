from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax
from hivjax import InputError
from hivjax.policy.baseline import ScenarioInput
from hivjax.policy.costs import acceptability, cost_effectiveness, frontier
from hivjax.policy.scenario import scenario

COSTS = {"discount": 0, "unit_costs": {"condoms": 2, "exchange": 3}, "disability": {"I": 0.2}}


def draws_of(result, name):
    return result.draws[result.draws.scenario == name].reset_index()


def course(result, name, quantity):
    rows = result.trajectories
    return rows[(rows.scenario == name) & (rows.quantity == quantity)].set_index("year")["median"]


@pytest.fixture(scope="module")
def result(toy, toy_draws):
    scenarios = [
        {"name": "nothing"},
        {"name": "zero", "condoms": 0},
        {"name": "half", "condoms": 0.5},
        {"name": "late", "exchange": 1, "start": 12, "ramp": 0, "years": 3},
        {"name": "both", "combine": "half", "exchange": 0.8},
        {"name": "set", "set": {"sex": 0.075}},
    ]
    return scenario(
        toy, scenarios, params=toy_draws, start=5, ramp=4, until=30, costs=COSTS, compartments=["I"]
    )


def by_scipy(sex, condoms):
    """Infections, deaths, years lived, years of condoms and years with HIV, from year 5 to 30."""

    def gradient(t, y):
        s, i, used = y[0], y[1], np.interp(t, [5, 9], [0, condoms])
        new = (sex * (1 - used) + 0.1) * i * s / (s + i)
        return [2e4 - new - 0.02 * s, new - 0.12 * i, new, 0.1 * i, s + i, used * (s + i), i]

    run = solve_ivp(gradient, (0, 30), [99e4, 1e4, *[0] * 5], t_eval=[5, 30], rtol=1e-11, atol=1e-6)
    return np.diff(run.y[2:])[:, 0]


def test_yearly_flows_are_sums_over_the_year_that_ends(toy, toy_draws, monkeypatch):
    """As in a fit whose forecast has such sums."""
    usual = ScenarioInput.draws
    monkeypatch.setattr(
        ScenarioInput, "draws", lambda *given: replace(usual(*given), yearly_flows=True)
    )
    found = scenario(toy, ["condoms=0.5", "exchange=0.5"], params=toy_draws, start=5, until=8)
    solved = hivjax.ensemble(toy, np.arange(9.0), toy_draws, outputs=["cumulative_deaths"])
    expected = solved.cumulative_deaths.diff("time").median("member").values[-4:]
    assert list(course(found, "baseline", "aids_deaths")) == pytest.approx(expected, rel=1e-4)


def test_what_is_averted_and_spent_matches_scipy(result, toy_draws):
    found = draws_of(result, "half")
    spent = result.cost_draws.query("scenario == 'half' and effect == 'infection'").cost.to_numpy()
    for n in (0, 17, 39):
        infections, deaths, lived, served, ill = by_scipy(toy_draws["sex"][n], 0) - by_scipy(
            toy_draws["sex"][n], 0.5
        )
        gains = found.loc[n, ["infections_averted", "deaths_averted", "life_years_gained"]]
        assert list(gains) == pytest.approx([infections, deaths, -lived], rel=1e-5)
        assert found.dalys_averted[n] == pytest.approx(0.2 * ill - lived, rel=1e-5)
        assert spent[n] == pytest.approx(-2 * served, rel=1e-5)


def test_discounting_matches_an_annuity(toy, toy_draws):
    """With no deaths from HIV the population stays at a million, so the yearly cost is constant."""
    costs = COSTS | {"discount": 0.05}
    scenarios = [{"condoms": 0.5, "exchange": 0, "scale": {"sex": 1}}]
    found = scenario(toy, scenarios, params=toy_draws | {"delta": 0}, ramp=0, until=10, costs=costs)
    annuity = (1 - 1.05**-10) / 0.05 * 1.05**0.5
    assert found.cost_effectiveness.cost[1] == pytest.approx(1e6 * annuity, rel=1e-6)


def test_rc_and_its_chance_match_the_closed_form(result, toy_draws):
    expected = (toy_draws["sex"] / 2 + 0.02) / 0.12
    np.testing.assert_allclose(draws_of(result, "both").Rc, expected)
    np.testing.assert_allclose(draws_of(result, "set").Rc, 0.175 / 0.12)
    chances = result.control[result.control.scenario == "both"].set_index("year").chance_below_1
    assert (chances[5], chances[9]) == (0, np.mean(expected < 1))


@pytest.mark.parametrize("name", ["nothing", "zero"])
def test_changing_nothing_averts_exactly_zero(result, name):
    gains = draws_of(result, name)[["infections_averted", "deaths_averted", "life_years_gained"]]
    assert not gains.to_numpy().any()


def test_nothing_differs_before_the_start(result):
    difference = course(result, "late", "new_infections") - course(
        result, "baseline", "new_infections"
    )
    assert not difference.loc[:12].any()
    assert difference.loc[13:].all()
    control = result.control.pivot(index="year", columns="scenario", values="median")
    assert (control.late == control.baseline).loc[:12].all()
    # Afterwards the populations differ, so equal rates give the same Rc only to rounding.
    changed = (control.late / control.baseline - 1).abs() > 1e-12
    assert list(control.index[changed]) == [13, 14, 15]


def test_compartments_can_be_followed(result):
    assert list(course(result, "half", "compartment:I")) == list(course(result, "half", "plhiv"))


def test_a_combination_is_compared_with_its_parts(result, toy, toy_draws):
    alone = [{"name": "e", "exchange": 0.8, "condoms": 0, "scale": {"sex": 1}}]
    other = scenario(toy, alone, params=toy_draws, start=5, ramp=4, until=30)
    parts = draws_of(result, "half").infections_averted + draws_of(other, "e").infections_averted
    row = result.synergy.query("quantity == 'infections' and reference == 'sum'").iloc[0]
    excess = draws_of(result, "both").infections_averted - parts
    assert row.excess == pytest.approx(excess.median(), rel=1e-4)
    assert (row.scenario, row.chance_less) == ("both", np.mean(excess < 0))


def test_failed_draws_are_counted_and_the_rest_kept(result, toy, toy_draws):
    sex = toy_draws["sex"].copy()
    sex[[3, 35]] = -1, 1e9
    scenarios = [{"name": "half", "condoms": 0.5, "exchange": 0, "scale": {"sex": 1}}]
    found = scenario(toy, scenarios, params={"sex": sex}, start=5, ramp=4, until=30)
    assert any("2 of 40 draws failed" in warning for warning in found.warnings)
    kept = draws_of(result, "half").infections_averted.drop([3, 35])
    np.testing.assert_allclose(draws_of(found, "half").infections_averted, kept, rtol=1e-5)


def test_the_frontier_drops_dominated_options():
    # 2 costs more than 3 for less; 1 is beaten by a mix of 0 and 3.
    cost, gain = np.array([0, 50, 90, 80, 200.0]), np.array([0, 1, 2, 4, 5.0])
    assert frontier(cost, gain) == pytest.approx({0: np.nan, 3: 20, 4: 120}, nan_ok=True)
    table = cost_effectiveness(list("abcde"), cost[:, None], gain[:, None])
    assert list(table.dominance) == ["", "extended", "strict", "", ""]


def test_equal_options_do_not_dominate_each_other():
    cost, gain = np.array([[-10, 0, 0, 1, 1.0], [-1, 0, 0, 5, 5.0]])[..., None]
    table = cost_effectiveness(list("abcde"), cost, gain)
    assert list(table.dominance) == ["", "extended", "extended", "", "strict"]


def test_acceptability_is_the_share_of_draws_worth_the_price():
    cost, gain = np.array([[0.0] * 4, [10.0] * 4]), np.array([[0.0] * 4, [-1, 1, 2, 5.0]])
    table = acceptability(["a", "b"], cost, gain, 6.0).set_index(["willingness_to_pay", "scenario"])
    assert list(table.loc[6.0].chance_best) == [0.5, 0.5]


@pytest.mark.parametrize(
    ("scenarios", "options", "message"),
    [
        ("pep", {}, "staged_art has no lever 'pep'. Its levers are: regimen"),
        ("95-95-59", {}, "Did you mean 95-95-95"),
        ("art=90", {}, "For 90%, write 0.9"),
        ("90-90-90+95-95-95", {}, "asks for both"),
        (["prep", "PrEP"], {}, "is taken"),
        ({"prep": "many"}, {}, "prep must be a number"),
        ({"condom": 0.2}, {}, "Did you mean condoms"),
        ({"prep": 0.2, "years": 2}, {}, "less than its ramp"),
        ({"set": {"art_coverage": 2}}, {}, "from 0 to 1"),
        ("prep", {"start": 30, "until": 20}, "last year is 20"),
        ("prep", {"start": 2030}, "time starts at year 0"),
        ("prep", {"by": 99}, "year for Rc"),
        ("prep", {"costs": {"unit_costs": {"prep": -1}}}, "at least 0"),
        ("prep", {"costs": {"unit_costs": {"prep": 1}, "discount": 3}}, "such as 0.03"),
        ("prep@women=0.1", {}, "no group 'women' here. Its groups are: 15-49, 50+"),
        ({"prep": 0.1, "group": "15-49&50+"}, {}, "Nobody is in"),
        ({"set": {"beta": 0.1}, "group": "50+"}, {}, "beta cannot be aimed"),
        ("prep", {"present": {"art": 0.5}}, "art comes from the model"),
        ("prep", {"present": {"condoms": 50}}, "condoms must be from 0 to 1"),
        ("prep", {"device": "abacus"}, "Unknown device"),
        ("missing.toml", {}, "no file missing.toml"),
    ],
)
def test_bad_requests(scenarios, options, message):
    with pytest.raises(InputError, match=message):
        scenario(hivjax.model("staged_art"), scenarios, **options)


def test_with_present_coverage_an_amount_is_the_level_to_reach(result, toy, toy_draws):
    """From 20% to 60% halves unprotected sex, as does 50% from nothing."""
    plans = [{"name": str(n), "condoms": n, "exchange": 0, "scale": {"sex": 1}} for n in (0.2, 0.6)]
    options = {"params": toy_draws, "start": 5, "ramp": 4, "until": 30, "costs": COSTS}
    found = scenario(toy, plans, present={"condoms": "20%"}, **options)
    assert not draws_of(found, "0.2").infections_averted.any()
    np.testing.assert_allclose(
        *(draws_of(*pair).infections for pair in ((found, "0.6"), (result, "half")))
    )
    assert course(found, "0.6", "condoms")[[5, 7, 9]].tolist() == pytest.approx([0.2, 0.4, 0.6])
    sources = [own.present.set_index("service").source["condoms"] for own in (found, result)]
    assert [set(own) for own in sources] == [{"given"}, {"assumed"}]


def test_a_mean_that_rests_on_a_few_runaway_draws_is_pointed_out(toy):
    def is_warned(sex):
        given = {"params": {"sex": sex, "needles": 0.0}, "until": 20}
        return "far larger epidemic" in " ".join(hivjax.scenario(toy, "condoms", **given).warnings)

    usual = np.linspace(0.05, 0.06, 40)
    assert not is_warned(usual)
    assert is_warned(np.append(usual[:-1], 0.6))
