"""The commands that take a saved fit or score one, on a user's model with a known answer."""

import pandas as pd
import pytest

import hivjax

QUICK = ("--method", "least-squares")


@pytest.fixture(scope="module")
def saved(logistic_file, made_up, tmp_path_factory):
    """A folder with the data, a fit that can follow them, and one that cannot."""
    folder = tmp_path_factory.mktemp("fits")
    made_up().to_csv(folder / "data.csv", index=False)
    table = hivjax.read_surveillance(folder / "data.csv")
    for name, fixed in (("right", {}), ("wrong", {"delta": 0.3})):
        fit = hivjax.fit(table, model=logistic_file, method="least-squares", fixed=fixed)
        hivjax.write_fit(fit, folder / name)
    return folder


def test_forecast_follows_the_closed_form(cli, saved, tmp_path):
    assert cli("forecast", saved / "right", "--until", 2040, "--out", tmp_path).code == 0
    last = hivjax.load(tmp_path).fitted.query("indicator == 'prevalence' and year == 2040")
    assert last["median"].item() == pytest.approx(1 - 0.1 / 0.45, rel=0.01)


def test_backtest_puts_the_true_model_before_both_rules(cli, saved, logistic_file, tmp_path):
    data = "--data", saved / "data.csv", "--model", logistic_file
    assert cli("backtest", *data, *QUICK, "--cutoff", 2004, "--out", tmp_path).code == 0
    errors = pd.read_csv(tmp_path / "scores.csv").set_index("forecaster").error
    assert errors["model"] < 0.02 < errors[["no change", "log-linear trend"]].min()


def test_compare_ranks_the_true_model_first(cli, saved, tmp_path):
    assert cli("compare", saved / "wrong", saved / "right", "--out", tmp_path).code == 0
    assert pd.read_csv(tmp_path / "ranking.csv").fit.tolist() == ["right", "wrong"]


def test_every_interval_of_identify_holds_the_true_r0(cli, saved, tmp_path):
    assert cli("identify", saved / "right", "--resamples", 40, "--out", tmp_path).code == 0
    basic = pd.read_csv(tmp_path / "intervals.csv").query("quantity == 'R0'")
    assert len(basic) == 3
    assert basic.estimate.tolist() == pytest.approx([4.5] * 3, rel=0.01)
    assert (basic.lower - 0.01 < 4.5).all()
    assert (basic.upper + 0.01 > 4.5).all()
