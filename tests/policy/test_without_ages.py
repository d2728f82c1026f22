"""Decisions on a fit of a model without ages count the region's people, as its forecast does."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hivjax
from hivjax.report.scenario import write_scenarios

FITS = Path(__file__).parents[1] / "data" / "fits_v2"
TESTING = {"name": "testing", "testing": 0.5, "ramp": 0}


@pytest.fixture(scope="module")
def fit():
    model = runpy.run_path(str(FITS / "make.py"))["own_model"]()
    return hivjax.load(FITS / "own_model", model=model)


@pytest.fixture(scope="module")
def result(fit):
    costs = {"unit_costs": {"testing": 1, "art": 3000}, "discount": 0, "people_per_unit": 7}
    options = {"start": 2014, "until": 2020, "compartments": ["S", "I", "T"]}
    return hivjax.scenario(fit, [TESTING], costs=costs, **options)


def course(result, scenario, quantity):
    rows = result.trajectories.query("scenario == @scenario and quantity == @quantity")
    return rows.set_index("year")["median"]


def adults(result, scenario):
    return sum(course(result, scenario, f"compartment:{name}") for name in "SIT")


@pytest.mark.parametrize("count", ["plhiv", "new_infections", "aids_deaths"])
def test_the_baseline_is_the_median_of_the_forecasts_draws(fit, result, count):
    sampled = replace(fit, _study=replace(fit._study, method="nuts"))  # which reports medians
    sampled._model.checked["ZAF"] = result.model
    rows = sampled.forecast(2020).fitted.query("indicator == @count")
    rows = rows[rows.ages == rows.ages.min()]  # those of adults, where the fit reports both
    expected = rows.set_index("year")["median"].loc[2014:]
    np.testing.assert_allclose(course(result, "baseline", count), expected, rtol=0.03)


def test_compartments_and_costs_are_on_the_regions_scale(fit, result):
    stated = fit.observations.query("indicator == 'population' and ages == '15-49'").value.iloc[-1]
    assert 0.6 < adults(result, "baseline")[2014] / stated < 1.7  # `population_scale` is fitted
    tested = 0.5 * np.trapezoid(adults(result, "testing"))
    cost = result.cost_draws.query("scenario == 'testing'").cost.median()
    assert cost == pytest.approx(tested, rel=0.03)


def test_a_budget_buys_as_many_tests_as_it_can_pay_for(fit, result):
    programmes = {"testing": {"unit_cost": {"ZAF": 2, "Sth Afrika": 3}, "most": 1.0}}
    options = {"start": 2014, "until": 2016, "budgets": [], "draws": 16}
    best = hivjax.optimize(fit, programmes, yearly_budget=2e6, **options)
    expected = -np.expm1(-1e6 / adults(result, "baseline")[2016])
    assert best.spending.coverage.item() == pytest.approx(expected, rel=0.05)
    assert any("not used: Sth Afrika" in warning for warning in best.warnings)


def test_settings_that_have_no_effect_are_named_and_are_not_reported_as_charged(result, tmp_path):
    for start in ("The price of art is not charged", "people_per_unit is not used"):
        assert sum(warning.startswith(start) for warning in result.warnings) == 1
    write_scenarios(tmp_path, result)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Unit costs for a person-year: testing 1." in page
    assert "counted as a saving" not in page
