"""Every model against independent SciPy solutions."""

import numpy as np
import pytest

import hivjax

CASES = range(25)
OPTIONS = ("m", "strategy")


def prepared(case):
    params = dict(case["parameters"])
    options = {name: params.pop(name) for name in OPTIONS if name in params}
    return hivjax.model(case["model"], **options), params


def test_every_case_is_run(reference_cases):
    assert len(reference_cases) == len(CASES)


@pytest.mark.parametrize("number", CASES)
def test_trajectory(reference_cases, number):
    case = reference_cases[number]
    model, params = prepared(case)
    initial = {"I" if k == "I_1" else k: v for k, v in case["initial_state"].items()}
    run = hivjax.simulate(model, case["times"], params, initial, outputs=sorted(case["states"]))
    floor = 1e-9 * sum(initial.values())
    for name, expected in case["states"].items():
        found = run[name].sum("stage") if "stage" in run[name].dims else run[name]
        error = np.abs(found.values - expected) / (np.abs(expected) + floor)
        assert error.max() < 1e-6, name


@pytest.mark.parametrize("number", CASES)
def test_reproduction_number(reference_cases, number):
    case = reference_cases[number]
    model, params = prepared(case)
    found = hivjax.reproduction_number(model, params, case["reproduction_number_at"])
    assert found == pytest.approx(case["reproduction_number"], rel=1e-8)
