from math import factorial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import bernoulli

import hivjax
from hivjax import Compartment, Flow, Model, Parameter

ALE = hivjax.model("ale")


def epidemic(transmission):
    return Model(
        name="si",
        compartments=[Compartment("S", ""), Compartment("I", "", infected=True)],
        parameters=[Parameter("x", 1.0, "", ""), Parameter("cure", 0.0, "", "")],
        flows=lambda y, p: [
            Flow("S", "I", transmission(y, p) * y.S * y.I, infection=True),
            Flow("I", "S", p.cure * y.I),
        ],
        initial={"S": 0.5, "I": 0.5},
    )


def test_the_prep_threshold():
    found = hivjax.threshold(hivjax.model("sharma_plambeck"), "tau_p", preset="figure2")
    assert found == pytest.approx(0.47 * (4 * 0.17 / 0.66 - 1), rel=1e-10)
    assert round(found, 5) == 0.01424


def test_no_threshold():
    assert hivjax.threshold(ALE, "c") is None
    assert hivjax.threshold(ALE, "c", {"tau": 0}, between=(0, 0.5)) is None


def test_the_nearest_of_two_thresholds_and_never_a_jump():
    dip = epidemic(lambda y, p: (p.x - 3) ** 2)
    assert hivjax.threshold(dip, "x", {"cure": 1}) == pytest.approx(2)
    assert hivjax.threshold(dip, "x", {"cure": 1, "x": 3.6}) == pytest.approx(4)
    jump = epidemic(lambda y, p: jnp.where(p.x > 2, 3.0, 0.5))
    assert hivjax.threshold(jump, "x", {"cure": 1}) is None


def test_contributions_are_the_terms_of_the_closed_form():
    found = hivjax.analyze(ALE)
    years = np.array([1, 0.05 / 0.068, 0.15 / 0.018]) / 0.285
    np.testing.assert_allclose(found.contributions.years[:3], years)
    np.testing.assert_allclose(found.contributions.infections, [*(0.072 * years * (1, 1, 0.9)), 0])
    assert found.Rc == pytest.approx(2.333126935)
    assert pytest.approx(0.2 / 0.085) == found.R0
    assert found.bifurcation.parameter == "beta"
    links = found.flows.set_index(["source", "target", "kind"]).parameters
    assert links["I1", "I2", "other"] == ("tau", "d")
    assert links["A", "", "hiv_death"] == ("delta",)
    assert len(links) == 12


def test_the_logistic_series_to_order_15():
    numbers = bernoulli(16)
    expected = [0.5] + [
        (2 ** (n + 1) - 1) * numbers[n + 1] / factorial(n + 1) for n in range(1, 16)
    ]
    found = hivjax.series(epidemic(lambda y, p: p.x), order=15, tolerance=1e-3)
    np.testing.assert_allclose(found.coefficients["I"], expected, rtol=1e-9, atol=1e-20)
    end = found.holds_until
    assert end < np.pi  # the radius of convergence
    assert abs(found([end]).S.item() * (1 + np.exp(end)) - 1) == pytest.approx(1e-3, rel=1e-4)


@pytest.mark.parametrize(("params", "years"), [({}, 1.07), ({"tau": 0, "d": 0, "c": 0.9}, 5.3)])
def test_how_long_ales_series_holds(params, years):
    assert hivjax.series(ALE, params).holds_until == pytest.approx(years, rel=0.01)


def test_a_series_with_stages():
    model, times = hivjax.model("morey_leon", m=5, strategy=4), [0, 0.5]
    found, run = hivjax.series(model, order=8)(times), hivjax.simulate(model, times)
    assert found.I.dims == ("time", "stage")
    np.testing.assert_allclose(found.T1, run.T1, atol=1e-6)


def test_an_operation_without_a_taylor_rule_is_named():
    with pytest.raises(hivjax.SolveError, match="atan"):
        hivjax.series(epidemic(lambda y, p: jnp.arctan(y.I)))


@pytest.mark.parametrize(
    "options", [{"order": 0}, {"order": 2.5}, {"order": 101}, {"tolerance": 0}]
)
def test_bad_series_options(options):
    with pytest.raises(hivjax.InputError, match=next(iter(options))):
        hivjax.series(ALE, **options)
