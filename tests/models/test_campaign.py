"""A campaign of seven days must not be lost inside a run of fifty years."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax.core.curves import _STEP_WIDTH

MODEL = hivjax.model("ale")
START, WEEK, USUAL, DURING = 20.3, 7 / 365.25, 0.2, 30.0


def campaign(start):
    """Treatment starts jump for a week; each edge takes a few seconds."""
    edges = start + jnp.array([0, _STEP_WIDTH, WEEK, WEEK + _STEP_WIDTH])
    return {"tau": hivjax.Table(edges, [USUAL, DURING, DURING, USUAL])}


def chained(start):
    state = None
    for first, last, tau in (
        (0, start, USUAL),
        (start, start + WEEK, DURING),
        (start + WEEK, 50, USUAL),
    ):
        run = hivjax.simulate(MODEL, [first, last], {"tau": tau}, state, rtol=1e-12)
        state = {name: float(run[name][-1]) for name in MODEL.shapes}
    return state


def test_it_equals_three_chained_solves():
    whole, parts = hivjax.simulate(MODEL, [0, 50], campaign(START)), chained(START)
    for name in MODEL.shapes:
        assert float(whole[name][-1]) == pytest.approx(parts[name], rel=1e-7)
    unchanged = hivjax.simulate(MODEL, [0, 50], {"tau": USUAL}, rtol=1e-12)
    assert max(abs(float(unchanged[name][-1]) / parts[name] - 1) for name in parts) > 1e-3


def test_the_gradient_in_its_start_date_equals_finite_differences():
    def with_aids(start):
        return hivjax.solve(MODEL, np.array([0.0, 50.0]), campaign(start), outputs=["A"])["A"][-1]

    expected = (chained(START + 0.01)["A"] - chained(START - 0.01)["A"]) / 0.02
    assert abs(expected) > 1
    assert float(jax.grad(with_aids)(START)) == pytest.approx(expected, rel=1e-4)
