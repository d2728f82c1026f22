"""Plain JAX gives the fast path's results, and takes over if that fails."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import hivjax
from hivjax._xla import lanes, plain

MEMBERS = {"beta": np.linspace(0.2, 0.9, 5)}


def ensemble():
    return hivjax.ensemble(hivjax.model("ale"), [0, 7, 20], MEMBERS, outputs=["plhiv"]).plhiv


def stochastic():
    options = {"outputs": ["plhiv"], "stochastic": True, "initial": {"S": 500, "I1": 5}}
    return hivjax.ensemble(hivjax.model("ale"), [0, 3], MEMBERS, **options).plhiv


def fit():
    return hivjax.fit(regions="ZAF", model="ale", method="least-squares").summary["median"][:3]


def scenario_and_budget():
    model, programmes = hivjax.model("ale"), {"unit_cost": 5, "most": 0.5}
    best = hivjax.optimize(
        model, {"condoms": programmes, "behaviour": programmes}, budget=1e8, until=5, budgets=[]
    )
    return best.outcomes["mean"]


@pytest.mark.parametrize(
    ("compute", "tolerance"),
    [(ensemble, 1e-9), (stochastic, 0), (fit, 2e-3), (scenario_and_budget, 1e-5)],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_both_paths_agree(compute, tolerance, monkeypatch):
    fast = compute()
    jax.clear_caches()  # or an inner `jit` would reuse its trace of the fast path
    monkeypatch.setenv(plain.VARIABLE, "1")
    for internal in ("lanes._evaluate", "scalars._Scalariser", "store.load", "store.save"):
        monkeypatch.setattr(f"hivjax._xla.{internal}", None)
    np.testing.assert_allclose(compute(), fast, rtol=tolerance)
    jax.clear_caches()


def test_it_stores_nothing_and_sets_no_flags(tmp_path):
    code = (
        "import os, hivjax; hivjax.ensemble(hivjax.model('ale'), [0, 1], {'beta': [0.2, 0.3]});"
        "print(os.environ.get('XLA_FLAGS'))"
    )
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    settings |= {plain.VARIABLE: "1", "HIVJAX_COMPILE_CACHE": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=settings).strip() == b"None"
    assert not any(tmp_path.iterdir())


@pytest.fixture
def fast_path_restored():
    yield
    plain._FAST_PATH_FAILED.clear()


def decay(flows):
    people = [hivjax.Compartment("I", "", infected=True)]
    return hivjax.Model(name="m", compartments=people, parameters=[], flows=flows, initial={})


def test_it_takes_over_with_one_warning(monkeypatch, fast_path_restored):
    monkeypatch.setattr(lanes, "_evaluate", lambda *_: [][0])
    monkeypatch.setattr("hivjax.runtime.cache_folder", lambda: None)
    model = decay(lambda y, p: [hivjax.Flow("I", None, 0.1 * y.I)])
    with pytest.warns(RuntimeWarning, match=r"fast path failed \(IndexError") as caught:
        runs = [hivjax.ensemble(model, t, None, {"I": [1.0, 2.0]}) for t in ([0, 10], [0, 5, 10])]
    assert len(caught) == 1
    for run in runs:
        np.testing.assert_allclose(run.plhiv[:, -1], np.exp(-1) * np.array([1, 2]), rtol=1e-6)


def test_a_fault_of_the_callers_is_raised_and_does_not_switch_paths(fast_path_restored):
    with pytest.raises(ZeroDivisionError):
        plain.with_plain_fallback(lambda: 1 / 0)
    assert not plain.is_plain()
