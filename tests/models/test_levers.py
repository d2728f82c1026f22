import numpy as np
import pytest

import hivjax
from hivjax._xla.fingerprint import fingerprint
from hivjax.core import dynamics
from hivjax.core.flows import name_of, net_change
from hivjax.models import BUILT_IN

SMALL = {"morey_leon": {"m": 3}}


@pytest.fixture(params=BUILT_IN)
def case(request):
    model = hivjax.model(request.param, **SMALL.get(request.param, {}))
    random, size = np.random.default_rng(0), sum(map(np.sum, model.initial.values()))
    state = {name: size * random.uniform(0.01, 0.03, shape) for name, shape in model.shapes.items()}
    state["S"] = state["S"] * 50
    unused = {p.name: 0.25 if p.control and p.upper == 1 else 0.01 for p in model.parameters}
    if model.name == "national":  # two thirds are treated here, and a lower target starts nobody
        unused["art_coverage"] = 0.7
    return model, state, {p.name: np.float64(p.default or unused[p.name]) for p in model.parameters}


def pulled(lever, model, state, params, amount):
    """The parameters that the flows meet."""
    params = (
        dynamics.with_feedback(model, state, params)
        if lever.after_feedback or lever.against
        else params
    )
    changed = params | dict(lever.change(*dynamics.views(model, state, params), np.float64(amount)))
    return changed if lever.after_feedback else dynamics.with_feedback(model, state, changed)


def rates(model, state, params):
    flows = model.flows(*dynamics.views(model, state, params))
    return np.hstack([np.ravel(rate) for rate in net_change(flows, model.shapes).values()])


def test_a_neutral_lever_changes_nothing(case):
    model, state, params = case
    usual = rates(model, state, dynamics.with_feedback(model, state, params))
    for lever in model.levers:
        found = rates(model, state, pulled(lever, model, state, params, lever.neutral))
        np.testing.assert_array_equal(found, usual, lever.name)


def test_a_lever_at_its_limit_acts_and_keeps_every_flow_possible(case):
    model, state, params = case
    usual = rates(model, state, dynamics.with_feedback(model, state, params))
    for lever in model.levers:
        changed = pulled(lever, model, state, params, min(lever.upper, 1e12))
        assert np.any(rates(model, state, changed) != usual), lever.name
        for p in model.parameters:
            assert p.lower <= changed[p.name] <= p.upper, (lever.name, p.name)
        for flow in model.flows(*dynamics.views(model, state, changed)):
            assert name_of(flow.source) is None or np.all(flow.rate >= 0), lever.name


def test_a_rate_that_tracks_a_target_closes_the_gap_in_three_months():
    model = hivjax.model("sharma_plambeck")
    lever = next(lever for lever in model.levers if lever.name == "art")
    state = {"S": 3e8, "P": 0.0, "I": 5e5, "A": 5e5}
    params = pulled(lever, model, state, {p.name: p.default for p in model.parameters}, 0.7)
    change = dynamics.rates_of_change(model, state, params)
    assert (change["A"] - change["I"]) / 2e6 == pytest.approx((0.7 - 0.5) / 0.25)


def test_levers_can_be_told_apart_without_tracing_them(case):
    """Otherwise every run of a scenario would trace the model again."""
    levers, services = case[0].levers, case[0].services
    aimed = [lever.aim(frozenset([""])) for lever in levers if lever.aim]
    assert len({*map(fingerprint, [*levers, *aimed, services])}) == len(levers) + len(aimed) + 1
