"""The generic searches against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hivjax
from hivjax import Compartment, Flow, Model, Parameter
from hivjax.core.setting import resolve

CAPACITY = hivjax.model("maruthi_tripathi_capacity")


def sis(recruitment):
    return Model(
        name="sis",
        compartments=[Compartment("S", ""), Compartment("stable", "", infected=True)],
        parameters=[Parameter("beta", 0.002, "", ""), Parameter("mu", 0.5, "", "")],
        flows=lambda y, p: [
            *recruitment(y),
            Flow("S", "stable", p.beta * y.S * y.stable, infection=True),
            Flow("S", None, p.mu * y.S),
            Flow("stable", None, p.mu * y.stable),
        ],
        initial={"S": 10.0, "stable": 1.0},
    )


def capacity_beta(i2, K=0.001):
    """The beta at which the capacity model rests with `i2` symptomatic."""
    treated = i2 / (1 + i2 / K)
    i1 = (0.145 * i2 + treated) / 4
    infections = 4.02 * i1 / 12 * 12.02
    infectious = i1 + 0.13 * i2 + 0.45 * 0.125 * i2 / 1.02 + 0.002 * treated / 0.02
    return infections / ((1 - infections / 0.02) * infectious)


def test_the_capacity_model_has_three():
    found = hivjax.equilibria(CAPACITY).table()
    assert list(found.stable) == [True, False, True]
    np.testing.assert_allclose(found.S, [1, 0.952144, 0.473964], atol=1e-6)
    np.testing.assert_allclose(found.leading_eigenvalue, [-0.0130, 0.1142, -0.0160], atol=5e-5)
    np.testing.assert_allclose(capacity_beta(found.I2[1:]), 1.5, rtol=1e-10)


@pytest.mark.parametrize("K", [1e-3, 1e-7])
def test_its_fold(K):
    diagram = hivjax.bifurcation(CAPACITY, "beta", {"K": K})
    lowest = minimize_scalar(
        lambda x: capacity_beta(np.exp(x), K), bounds=(-15, -2.5), options={"xatol": 1e-9}
    ).fun
    assert diagram.direction == "backward"
    assert diagram.notes == ()
    assert list(diagram.folds.value) == pytest.approx([lowest], rel=1e-9)
    branch = diagram.points.query("branch > 0")
    np.testing.assert_allclose(capacity_beta(branch.I2, K), branch.value, rtol=1e-8)
    if K == 1e-3:
        assert diagram.folds.reproduction_number.item() == pytest.approx(0.50072, abs=1e-5)
    for side, count in ((1 - 1e-6, 0), (1 + 1e-6, 2)):
        assert len(hivjax.equilibria(CAPACITY, {"K": K, "beta": side * lowest}).endemic) == count


def test_a_range_without_the_threshold_still_finds_the_fold():
    diagram = hivjax.bifurcation(CAPACITY, "beta", between=(0.5, 1.8))
    assert (diagram.threshold, diagram.direction) == (None, None)
    assert list(diagram.folds.value) == pytest.approx([1.01006], abs=1e-5)
    assert list(diagram.points.branch.unique()) == [0, 1]


def test_ample_capacity_makes_it_forward():
    diagram = hivjax.bifurcation(CAPACITY, "beta", {"K": 10.0})
    assert (diagram.direction, len(diagram.folds)) == ("forward", 0)
    free, endemic = (diagram.points.query(f"branch == {n}") for n in (0, 1))
    assert list(free.stable) == list(free.reproduction_number < 1)
    assert endemic.stable.all()


def test_a_control_bifurcates_forward_as_it_falls():
    diagram = hivjax.bifurcation(hivjax.model("ale"), "c", {"tau": 0.0})
    assert diagram.direction == "forward"
    assert diagram.threshold == pytest.approx((1 - 0.085 / 0.2) / 0.8)


def test_ale():
    k1, k2, k3, mu = 0.285, 0.068, 0.032, 0.018
    control = 0.072 / k1 * (1 + 0.05 / k2 + 0.9 * 0.15 / mu)
    force = (control - 1) * k1 / (1 + 0.05 / k2 + 0.15 / mu + (0.067 + 0.05 * 0.05 / k2) / k3)
    susceptible = 1_621_122.948 / (force + mu)
    free, endemic = hivjax.equilibria(hivjax.model("ale"))
    assert free.state["S"] == pytest.approx(90_062_386)
    assert endemic.state["S"] == pytest.approx(susceptible, rel=1e-10)
    assert endemic.state["I1"] == pytest.approx(force * susceptible / k1, rel=1e-10)
    assert (free.stable, endemic.stable) == (False, True)


def test_sharma_plambeck_eigenvalues():
    params = {"beta": 0, "B": 170_000, "phi_a": 0.05}
    free = hivjax.equilibria(
        hivjax.model("sharma_plambeck"), params, preset="figure2"
    ).infection_free
    x = 0.68 * 0.47 / 0.485
    root = np.sqrt((x + 0.54) ** 2 - 4 * x * 0.49)
    expected = [-0.17, -0.485, (x - 0.88 - root) / 2, (x - 0.88 + root) / 2]
    np.testing.assert_allclose(free.eigenvalues, sorted(expected, reverse=True), atol=1e-12)


def test_a_constant_population_keeps_its_size():
    model = hivjax.model("morey_leon", m=5, strategy=4)
    found = hivjax.equilibria(model, initial={"S": 4000, "I": 1000})
    (endemic,) = found.endemic
    assert found.infection_free.state["S"] == pytest.approx(5000)
    assert endemic.state["S"] == pytest.approx(5000 / hivjax.reproduction_number(model), rel=1e-10)
    assert endemic.population == pytest.approx(5000)
    assert len(endemic.eigenvalues) == 7 * 5 + 2 - 1
    assert endemic.stable
    dying = hivjax.equilibria(model, {"delta": 0.1})
    assert dying.endemic == ()
    assert "constant only while nobody is infected" in dying.notes[0]


def test_a_growing_population_has_no_infection_free_equilibrium():
    model = hivjax.model("sinha_klahn")
    world = hivjax.equilibria(model)
    assert len(world) == len(world.table()) == 0
    assert "grows by 1.75% a year" in world.notes[0]
    with pytest.raises(hivjax.SolveError, match="no equilibrium"):
        hivjax.bifurcation(model, "beta_A")
    # With fewer births, deaths from AIDS can hold the population still.
    found = hivjax.equilibria(model, {"B_H": 0.0105}, preset="Europe")
    (endemic,) = found
    p = resolve(model, preset="Europe").params
    assert endemic.state["A"] / endemic.population == pytest.approx((0.0105 - p["mu"]) / p["delta"])
    assert hivjax.reproduction_number(
        model, None, {"S": endemic.state["S"]}, preset="Europe"
    ) == pytest.approx(1)


def test_with_feedback_the_endemic_state_is_where_a_run_ends():
    model, params = hivjax.model("staged_art"), {"art_coverage": 0.5, "prep_uptake": 0.05}
    _, endemic = hivjax.equilibria(model, params)
    run = hivjax.simulate(model, [0.0, 10.0, 30.0, 400.0, 450.0], params)
    for name in model.shapes:
        np.testing.assert_allclose(endemic.state[name], run[name][-1], rtol=1e-6)
    assert len(hivjax.equilibria(model, {"growth": 0.02})) == 0


def test_crowded_births_from_a_small_start():
    logistic = sis(lambda y: [Flow(None, "S", y.total * (1 - y.total / 2000))])
    found = hivjax.equilibria(logistic).table()
    assert list(found.S) == pytest.approx([1000, 250])
    assert list(found["compartment:stable"]) == pytest.approx([0, 750])
    assert list(found.stable) == [False, True]


def test_imported_infection():
    found = hivjax.equilibria(sis(lambda y: [Flow(None, "S", 100.0), Flow(None, "stable", 1.0)]))
    (endemic,) = found
    assert "arrives from outside" in found.notes[0]
    assert endemic.state["stable"] == pytest.approx(max(np.roots([-0.002, 0.002 * 202 - 0.5, 1])))


def test_r_follows_the_equilibrium_of_a_model_that_declares_none():
    model = sis(lambda y: [Flow(None, "S", 500.0)])
    found = hivjax.analyze(model)
    assert found.Rc == pytest.approx(0.002 * 500 / 0.5**2)
    assert found.parameters.elasticity.to_dict() == pytest.approx({"beta": 1, "mu": -2})
    assert found.parameters.threshold.to_dict() == pytest.approx({"beta": 0.0005, "mu": 1})
    assert any("infection_free" in note for note in found.notes)
    declared = replace(model, infection_free=lambda y, p: {"S": 500 / p.mu})
    assert hivjax.reproduction_number(declared) == pytest.approx(found.Rc)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hivjax.equilibria(CAPACITY, {"tau": hivjax.Step(0, 1, 5)}), "changes with time"),
        (lambda: hivjax.equilibria(CAPACITY, initial={}), "empty"),
        (lambda: hivjax.equilibria(hivjax.model("morey_leon", m=400)), "2,802 states"),
        (lambda: hivjax.bifurcation(CAPACITY, "bta"), "Did you mean beta"),
        (lambda: hivjax.bifurcation(CAPACITY, "beta", between=(2, 1)), "lower first"),
        (lambda: hivjax.bifurcation(CAPACITY, "beta", between=(-1, 1)), "at least 0"),
        (lambda: hivjax.analyze(CAPACITY, between=(0, 1)), "bifurcate"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hivjax.InputError, match=message):
        call()
