import jax
import numpy as np
import pytest
from scipy import stats

import hivjax
from hivjax import Compartment, InputError, Model, Parameter, progression, runtime
from hivjax.ensembles import devices
from hivjax.ensembles.precision import PrecisionWarning

TIMES = np.arange(11.0)


def run(model, rate, **options):
    return hivjax.ensemble(model, TIMES, {"rate": rate}, outputs=["I"], **options)


def exact(rate):
    return 100 * np.exp(-np.outer(rate, TIMES))


def spoiled():
    rate = np.linspace(0.1, 0.6, 1000)
    rate[[0, 17, 500]] = -1, 1e9, np.nan
    return rate


def assert_flagged_alone(many):
    assert np.flatnonzero(~many.ok).tolist() == [0, 17, 500]
    for member, words in ((0, "at least 0"), (17, "ran out of steps"), (500, "finite number")):
        assert words in many.reason.values[member]
        assert many.I[member].isnull().all()
    np.testing.assert_allclose(many.I[many.ok], exact(spoiled()[many.ok]), rtol=2e-6)


@pytest.mark.parametrize("size", [1, 31, 33, 5000])
def test_members_match_the_closed_form(decay, size):
    rate = np.linspace(0.1, 0.6, size)
    np.testing.assert_allclose(run(decay, rate).I, exact(rate), rtol=2e-6)


def test_bad_members_are_flagged_alone(decay):
    assert_flagged_alone(run(decay, spoiled(), stiff=False))


def test_an_ensemble_of_only_impossible_members(decay):
    assert not run(decay, [np.nan, -1.0]).ok.any()


@pytest.mark.parametrize("options", [{}, {"stiff": True}])
def test_stiff_members_get_the_implicit_solver(decay, options):
    many = run(decay, [0.2, 1e9, 0.4], **options)
    assert many.ok.all()
    np.testing.assert_allclose(many.I, exact([0.2, 1e9, 0.4]), rtol=1e-5, atol=1e-8)


def test_results_do_not_depend_on_the_threads(decay, monkeypatch):
    found = []
    for cores in (1, 3, 7):
        monkeypatch.setattr(runtime, "cores", lambda cores=cores: cores)
        found.append(run(decay, spoiled()).I.values)
    np.testing.assert_array_equal(found[1:], found[:-1])


def test_curves_and_the_initial_state_vary_and_a_negative_member_is_flagged(decay):
    params = {"rate": hivjax.Step(0.0, 0.5, [2.0, 6.5, 3.0]), "leak": [0, 0, 50]}
    many = hivjax.ensemble(decay, TIMES, params, {"I": [10, 20, 30]}, outputs=["I"])
    expected = [[10], [20]] * np.exp(-0.5 * np.maximum(TIMES - [[2.0], [6.5]], 0))
    np.testing.assert_allclose(many.I[:2], expected, rtol=2e-6)
    assert "negative" in many.reason.values[2]


def test_a_long_chain_of_stages_is_poisson():
    chain = Model(
        name="chain",
        compartments=[Compartment("I", "", infected=True, stages=43)],
        parameters=[Parameter("rate", 1.0, "", "")],
        flows=lambda y, p: progression("I", None, p.rate * y.I),
        initial={"I": 1.0},
    )
    rate = np.linspace(1, 5, 20)
    many = hivjax.ensemble(chain, TIMES, {"rate": rate}, outputs=["I", "plhiv"])
    expected = stats.poisson.pmf(np.arange(43), np.outer(rate, TIMES)[..., None])
    np.testing.assert_allclose(many.I, expected, atol=1e-7)
    np.testing.assert_allclose(many.plhiv, expected.sum(-1), atol=1e-7)


def test_float32_warns_only_when_it_disagrees(decay, recwarn):
    rate = np.linspace(0.1, 0.6, 100)
    many = run(decay, rate, precision="float32")
    assert many.I.dtype == np.float32
    np.testing.assert_allclose(many.I, exact(rate), rtol=1e-3)
    assert not [w for w in recwarn if w.category is PrecisionWarning]
    with pytest.warns(PrecisionWarning, match="float64"):  # too few digits for such times
        hivjax.ensemble(
            decay, 1e6 + TIMES / 10, {"rate": 10 * rate}, outputs=["I"], precision="float32"
        )


def test_on_a_gpu_bad_members_are_flagged_alone(decay, pretend_gpu):
    assert_flagged_alone(run(decay, spoiled(), stiff=False))
    assert not run(decay, [np.nan, -1.0]).ok.any()


@pytest.mark.gpu
def test_a_real_gpu_gives_the_cpus_answers(decay):
    if not devices.found("cuda"):
        pytest.skip("no CUDA device")
    assert_flagged_alone(run(decay, spoiled(), device="cuda", stiff=False))


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        (hivjax.design({"rate": (0, 1)}, 10**9), {}, r"GB.*hivjax\.stream"),
        (hivjax.design({"rat": (0, 1)}, 9), {}, "Did you mean rate"),
        (
            hivjax.design({"rate": (0, 1)}, 9) | {"leak": [1, 2]},
            {},
            "9 members, but an array has 2",
        ),
        ({"rate": []}, {}, "no members"),
        ({}, {"device": "cuda"}, r"hivjax\[cuda13\]"),
        ({}, {"device": "tpu"}, "Unknown device"),
        ({}, {"precision": "half"}, "Unknown precision"),
        ({"rate": [1, 2]}, {"members": 3}, "members is 3, but"),
        ({}, {"members": 0}, "whole number from 1"),
        ({}, {"stochastic": True, "seed": -1}, "seed must be a whole number"),
        ({}, {"stochastic": True, "stiff": True}, "no implicit solver"),
        ({}, {"rtol": 0}, "rtol must be a positive"),
    ],
)
def test_bad_input(decay, monkeypatch, params, options, message):
    monkeypatch.setattr(devices, "found", lambda kind: jax.devices("cpu") * (kind == "cpu"))
    monkeypatch.setattr(runtime, "memory_bytes", lambda: 16e9)
    with pytest.raises(InputError, match=message):
        hivjax.ensemble(decay, TIMES, params, **options)
