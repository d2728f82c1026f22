"""Quick versions of the studies in fitting/, by least squares and on fewer regions."""

import runpy
from pathlib import Path

import pytest
from scipy import stats

import hivjax

FITTING = Path(__file__).parents[2] / "fitting"


def study(name):
    return runpy.run_path(str(FITTING / f"{name}.py"))


def test_intervals_for_r0_cover_simulated_truths():
    recovery = study("recovery")
    table, truth = recovery["simulate"](20, hivjax.model("staged_art"), seed=1)
    ranks = recovery["ranks_of"](hivjax.fit(table, method="least-squares"), truth)
    assert len(ranks) == 20
    for level in (0.5, 0.95):
        low, high = stats.binom.interval(0.99, len(ranks), level)
        assert low <= (abs(ranks - 0.5) <= level / 2).sum() <= high


def test_forecasts_beat_both_rules():
    table = hivjax.read_surveillance()
    every_sixth = study("all_countries")["informed"](table)[::6]
    result = hivjax.backtest(table, every_sixth, cutoff=[2004, 2009], method="least-squares")
    errors = result.scores.groupby(["forecaster", "indicator"]).error.mean().unstack()
    assert errors.idxmin().to_dict() == dict.fromkeys(
        ["aids_deaths", "plhiv", "prevalence"], "model"
    )
    covered = result.forecasts.query("forecaster == 'model'").covered.mean()
    assert covered == pytest.approx(0.945, abs=0.045)
