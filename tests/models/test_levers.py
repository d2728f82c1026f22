import numpy as np
import pytest

import hivjax
from hivjax.core import dynamics
from hivjax.core.flows import name_of
from hivjax.models import BUILT_IN

SMALL = {"morey_leon": {"m": 3}}


@pytest.fixture(params=BUILT_IN)
def case(request):
    model = hivjax.model(request.param, **SMALL.get(request.param, {}))
    random, size = np.random.default_rng(0), sum(map(np.sum, model.initial.values()))
    state = {name: size * random.uniform(0.01, 0.03, shape) for name, shape in model.shapes.items()}
    state["S"] = state["S"] * 50
    return model, state, {p.name: np.float64(p.default or 0.01) for p in model.parameters}


def pulled(lever, model, state, params, amount):
    return params | dict(lever.change(*dynamics.views(model, state, params), np.float64(amount)))


def test_a_neutral_lever_changes_nothing(case):
    model, state, params = case
    for lever in model.levers:
        assert pulled(lever, model, state, params, lever.neutral) == params, lever.name


def test_a_lever_at_its_limit_acts_and_keeps_every_flow_possible(case):
    model, state, params = case
    for lever in model.levers:
        changed = pulled(lever, model, state, params, min(lever.upper, 1e12))
        assert changed != params, lever.name
        for p in model.parameters:
            assert p.lower <= changed[p.name] <= p.upper, (lever.name, p.name)
        for flow in dynamics.flows_at(model, state, changed):
            assert name_of(flow.source) is None or np.all(flow.rate >= 0), lever.name


def test_a_rate_that_tracks_a_target_closes_the_gap_in_three_months():
    model = hivjax.model("sharma_plambeck")
    lever = next(lever for lever in model.levers if lever.name == "art")
    state = {"S": 3e8, "P": 0.0, "I": 5e5, "A": 5e5}
    params = pulled(lever, model, state, {p.name: p.default for p in model.parameters}, 0.7)
    rates = dynamics.rates_of_change(model, state, params)
    assert (rates["A"] - rates["I"]) / 2e6 == pytest.approx((0.7 - 0.5) / 0.25)
