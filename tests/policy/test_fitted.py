"""Decisions on a fit that the first release stored, with the files that it read."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax
from hivjax.report.scenario import impact_table

DATA = Path(__file__).parent.parent / "data"
FILES = DATA / "decisions_v1"
STOP = {"name": "stop", "funding_cut": 1, "ramp": 0, "years": 2}
PLANS = ["art=1.2", "art=0.1", STOP, "diagnosed=0.9", "art=0.81", "art=0.81+condoms"]


def course(result, name, quantity):
    rows = result.trajectories
    return rows[(rows.scenario == name) & (rows.quantity == quantity)].set_index("year")["median"]


def draws_of(result, name):
    return result.draws[result.draws.scenario == name].reset_index()


def run(fit, **options):
    scenarios = [FILES / "scenarios.toml", *PLANS]
    return hivjax.scenario(fit, scenarios, costs=FILES / "costs.toml", draws=33, **options)


@pytest.fixture(scope="module")
def fit():
    return hivjax.load(DATA / "fit_v1")


@pytest.fixture(scope="module")
def result(fit):
    return run(fit, until=2030)


@pytest.fixture(scope="module")
def informed(fit):
    """With a made-up cascade among the fit's data, and made-up use of condoms and PrEP."""
    rows = pd.DataFrame(
        [(2013, "suppressed", 0.5), (2014, "suppressed", 0.95), (2014, "diagnosed", 0.75)],
        columns=["year", "indicator", "value"],
    ).assign(region="ZAF", ages="15+", censored=False, source="made up", sex="both", group="")
    women = rows.assign(sex="female", value=0.1)
    known = fit.observations.assign(sex="both", group="")
    with_cascade = replace(fit, observations=pd.concat([known, women, rows], ignore_index=True))
    return run(with_cascade, until=2030, present={"condoms": 0.2, "prep": 0.1})


def test_the_baseline_is_the_fits_own_forecast(fit):
    """The forecast is that which version 0.1.0 stored."""
    forecast = fit.fitted.query("2015 <= year <= 2022")
    theirs = forecast.set_index(["indicator", "ages", "year"])["median"].sort_index()
    result = hivjax.scenario(fit, [FILES / "scenarios.toml", *PLANS], until=2030)

    def ratios(name, ages):
        return (course(result, "baseline", name) / theirs[name, ages]).dropna().to_numpy()

    assert ratios("plhiv", "15+") == pytest.approx(np.ones(8), abs=0.02)
    assert ratios("new_infections", "15+") == pytest.approx(np.ones(8), abs=0.05)
    # It has deaths only for all ages, and children's are about a twentieth of those.
    assert ratios("aids_deaths", "all") == pytest.approx(np.full(8, 0.95), abs=0.05)


def test_a_fit_that_misses_the_last_deaths_says_so(result):
    assert any("more deaths than the data in 2014" in warning for warning in result.warnings)


def test_targets_are_reached(result):
    assert course(result, "90-90-90", "art")[2025] == pytest.approx(0.81, abs=0.002)
    assert course(result, "90-90-90", "suppression")[2025] == pytest.approx(0.9)
    assert course(result, "PrEP for 10%", "prep")[2025] == pytest.approx(0.1, abs=0.001)
    assert draws_of(result, "art=0.1").infections_averted.abs().max() < 1e-3


def test_an_impossible_target_is_reported_and_leaves_nothing_negative(result):
    assert any("art=1.2" in warning and "impossible" in warning for warning in result.warnings)
    assert not any("failed" in warning for warning in result.warnings)
    assert 0.9 < course(result, "art=1.2", "art").max() < 1
    assert result.trajectories.lower.min() >= 0


def test_prevention_on_top_of_a_target_saves_lives_from_the_first_year(result):
    more, less = (course(result, name, "aids_deaths") for name in PLANS[-2:])
    assert (less < more).loc[2016:].all()


def test_services_are_lost_on_a_date_and_come_back(result):
    def treated(name):
        return course(result, name, "art") * course(result, name, "plhiv")

    share = treated("stop") / treated("baseline")
    assert list(share[[2015, 2016, 2017]]) == pytest.approx([1, 0, 0], abs=0.02)
    assert 0.9 < share[2019] < 1  # those who died do not come back
    assert (draws_of(result, "stop")[["deaths_averted", "dalys_averted"]] < 0).all(axis=None)


def test_the_strategy_table_agrees_with_the_fit(fit, result):
    summary = fit.summary.set_index("quantity")["median"]
    table = result.reproduction.set_index("strategy")["median"]
    assert [table["R0"], table["current"]] == pytest.approx([summary["R0"], summary["Rc"]], rel=0.1)
    assert table["combined"] < min(table["behaviour"], table["90% ART"]) < table["no change"]


def test_the_cascade_in_the_data_sets_the_baseline(result, informed):
    levels = informed.present.query("scenario == 'baseline'").set_index("service")
    assert list(levels.level[["diagnosed", "suppression"]]) == pytest.approx([0.75, 0.95])
    assert levels.source["suppression"] == "data of 2014"
    pd.testing.assert_frame_equal(*(draws_of(own, "baseline") for own in (result, informed)))
    # 95% are suppressed already, so only the target for ART is left.
    np.testing.assert_allclose(
        *(draws_of(informed, n).infections for n in ("90-90-90", "art=0.81"))
    )
    # A fifth more know their status, and as many of those who know are treated.
    coverage = [course(informed, name, "art")[2025] for name in ("baseline", "diagnosed=0.9")]
    assert coverage[1] == pytest.approx(1.2 * coverage[0], rel=1e-3)
    assert course(informed, "diagnosed=0.9", "diagnosed")[2025] == pytest.approx(0.9, abs=1e-3)


def test_an_assumed_level_stands_beside_the_result(result, informed):
    beside = impact_table(result, "ZAF").set_index("Scenario")["Assumed today"]
    assert beside["95-95-95"].startswith("suppression")
    assert (beside["More condoms"], beside["art=0.81"]) == ("condoms 0%", "")
    assert "Assumed today" not in impact_table(informed, "ZAF")


def test_a_cut_takes_present_prevention_too(result, informed):
    assert not draws_of(informed, "PrEP for 10%").infections_averted.any()
    for service in ("condoms", "prep"):
        levels = course(informed, "Two-year pause", service)
        assert list(levels[[2024, 2026, 2029]] / levels[2015]) == pytest.approx([1, 0.5, 1])
    worse, better = (draws_of(own, "Two-year pause").infections for own in (informed, result))
    assert (worse > better).all()


@pytest.mark.long
def test_a_released_programme_file_is_optimised(fit):
    found = hivjax.optimize(fit, FILES / "programmes.toml", draws=32, budgets=[])
    yearly = found.spending.pivot(index="start", columns="programme", values="yearly")
    assert list(yearly.sum(axis=1)) == pytest.approx([600e6] * 5)
    assert yearly.art.diff().min() > -1
    means = found.outcomes.query("quantity == 'infections'").set_index("allocation")["mean"]
    assert means.idxmin() == "optimal"


@pytest.mark.long
def test_nobody_loses_art_unless_that_is_allowed(fit):
    """The prices are made up, so that ART is a poor way to avert infections."""
    condoms = {"unit_cost": 5, "most": 0.8, "group": "15-49"}
    coverage = {}
    for may_fall in (False, True):
        art = {"spending": 2e9, "most": 0.9, "may_fall": may_fall}
        found = hivjax.optimize(
            fit, {"art": art, "condoms": condoms}, draws=8, until=2025, budgets=[]
        )
        rows = found.spending.query("programme == 'art'")
        coverage[may_fall] = (rows.coverage / rows.baseline_coverage).min()
        assert found.spent == pytest.approx(2e10)
    assert coverage[False] == pytest.approx(1)
    assert coverage[True] < 0.98
    with pytest.raises(hivjax.InputError, match="below its floors, which need 2,000,000,000"):
        hivjax.optimize(
            fit, {"art": art | {"may_fall": False}, "condoms": condoms}, yearly_budget=1e9, draws=8
        )


@pytest.mark.parametrize("seed", [0, 5])
def test_members_take_the_forecasts_own_future_steps(fit, seed):
    seeded = replace(fit, _study=replace(fit._study, seed=seed))
    forecast = seeded._projection(seeded._region("ZAF", until=2030)).members(2030)
    theirs = forecast.params["beta"].values[:-1]  # the last is the optimum
    ours, others = (
        seeded.members("ZAF", len(theirs) // 2, 2030, **given).params["beta"].values
        for given in ({}, {"seed": 1})
    )
    np.testing.assert_allclose(ours, theirs[::2])
    assert (others[:, -1] != ours[:, -1]).all()
