"""Fits of a user's model with a closed form, so that every answer has an independent check."""

from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hivjax
from hivjax import InputError
from hivjax.calibration import fit as pipeline
from hivjax.calibration import schedule

QUICK = {"method": "least-squares"}
CORRELATION = 0.9 ** abs(np.arange(21)[:, None] - np.arange(21))


@pytest.fixture(scope="module")
def fit(logistic, made_up):
    return hivjax.fit(made_up(), model=logistic, free=["beta"], until=2015)


@pytest.fixture(scope="module")
def log_likelihood(made_up):
    """Of beta and the error's scale, from the closed form."""

    def density(beta, error, table=None):
        observed = np.log((made_up() if table is None else table).value)
        mean = np.log(made_up(beta=beta).value)
        return stats.multivariate_normal(mean, error**2 * CORRELATION).logpdf(observed)

    return density


def row(fit, quantity, region="Atlantis"):
    return fit.summary.set_index(["region", "quantity"]).loc[(region, quantity)]


def test_the_posterior_matches_quadrature(fit, log_likelihood):
    betas, scores = np.linspace(0.42, 0.48, 121), np.linspace(-5, 3, 17)
    logs = np.array([[log_likelihood(b, 0.05 + 0.02 * np.exp(z)) for z in scores] for b in betas])
    weights = np.exp(logs) @ stats.norm.pdf(scores) * stats.lognorm.pdf(betas, 1, scale=0.3)
    below = (np.cumsum(weights) - weights / 2) / weights.sum()
    expected = np.interp([0.5, 0.025, 0.975], below, betas / 0.1)
    assert fit.converged
    found = row(fit, "R0")[["median", "lower", "upper"]].tolist()
    assert found == pytest.approx(expected, abs=0.06 * (expected[2] - expected[1]))


def test_reff_counts_the_susceptibles_that_are_left(fit, made_up):
    assert row(fit, "Rc")["median"] == pytest.approx(row(fit, "R0")["median"])
    left = 1 - made_up().value.iloc[-1]
    assert row(fit, "Reff")["median"] == pytest.approx(4.5 * left, rel=0.02)


def test_reff_is_one_where_the_epidemic_has_settled():
    model = hivjax.model("maruthi_tripathi")
    end = hivjax.simulate(model, [0, 1000]).isel(time=-1)
    state = {name: end[name].values for name in model.shapes}
    assert hivjax.reproduction_number(model) > 1.5
    assert hivjax.reproduction_number(model, at=state) == pytest.approx(1, rel=1e-6)


def test_a_forecast_widens_and_has_no_observations(fit):
    ahead = fit.fitted.query("indicator == 'prevalence' and year > 2010")
    assert ahead.year.tolist() == [2011, 2012, 2013, 2014, 2015]
    assert ahead.observed.isna().all()
    assert np.all(np.diff(ahead.upper - ahead.lower) > 0)


def test_a_saved_fit_opens_whole(fit, logistic, tmp_path):
    hivjax.write_fit(fit, tmp_path)
    again = hivjax.load(tmp_path, model=logistic)
    for name in ("summary", "fitted", "reproduction", "goodness"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(fit, name), check_dtype=False)
    assert again.posterior.equals(fit.posterior)
    pd.testing.assert_frame_equal(again.forecast(2015).fitted, fit.fitted, check_dtype=False)
    r_hat = arviz.rhat(arviz.from_netcdf(tmp_path / "posterior.nc"), var_names=["R0"])
    assert r_hat["R0"].item() == pytest.approx(row(fit, "R0").r_hat)
    with pytest.raises(InputError, match="made in Python"):
        hivjax.load(tmp_path).members("Atlantis")


def test_profile_and_bootstrap_match_the_closed_form(logistic, made_up, log_likelihood):
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(21), 0.05**2 * CORRELATION)
    noisy = made_up().assign(value=made_up().value * np.exp(errors))
    fit = hivjax.fit(noisy, model=logistic, fixed={"error_prevalence": 0.05}, **QUICK)
    found = hivjax.identify(fit, profiles=["R0", "beta"], resamples=300)
    intervals = found.intervals.set_index(["quantity", "method"])

    best = optimize.minimize_scalar(lambda b: -log_likelihood(b, 0.05, noisy), bounds=(0.4, 0.5))

    def fall(beta):
        return -best.fun - log_likelihood(beta, 0.05, noisy) - stats.chi2.ppf(0.95, 1) / 2

    ends = [optimize.brentq(fall, 0.4, best.x), optimize.brentq(fall, best.x, 0.5)]
    width = ends[1] - ends[0]
    for key, scale, slack in (
        (("beta", "profile"), 1, 0.01),
        (("R0", "profile"), 10, 0.01),
        (("beta", "bootstrap"), 1, 0.15),
    ):
        limits = intervals.loc[key, ["lower", "upper"]].to_numpy() / scale
        assert limits == pytest.approx(ends, abs=slack * width)
    assert found.movement.set_index("quantity").width_ratio["R0"] < 0.05
    assert found.other_priors["median"].tolist() == pytest.approx([10 * best.x] * 4, rel=0.01)


def test_what_the_data_cannot_see_is_reported_as_mostly_prior(logistic, made_up):
    early = made_up().query("year <= 1993")
    fit = hivjax.fit(early, model=logistic, priors={"delta": (0.0001, 0.05)}, **QUICK)
    assert "mostly prior" in fit.warnings("Atlantis")[0]


def test_a_backtest_sees_nothing_after_its_cutoff(logistic, made_up):
    table = made_up()
    spoiled = table.assign(value=table.value.where(table.year <= 2003, 0.0123))
    honest, other = (
        hivjax.backtest(t, model=logistic, cutoff=2003, **QUICK) for t in (table, spoiled)
    )
    columns = ["forecast", "lower", "upper"]
    pd.testing.assert_frame_equal(honest.forecasts[columns], other.forecasts[columns])
    rules = honest.forecasts.set_index(["forecaster", "year"]).forecast
    past = table.set_index("year").value.loc[1999:2003]
    trend = np.polyval(np.polyfit(past.index, np.log(past), 1), 2008)
    assert rules["no change", 2008] == pytest.approx(past[2003])
    assert rules["log-linear trend", 2008] == pytest.approx(np.exp(trend))
    errors = honest.scores.set_index("forecaster").error
    assert errors["model"] < 0.01 < errors.drop("model").min()


def test_compare_prefers_the_true_model(logistic, made_up):
    fits = {
        name: hivjax.fit(made_up(), model=logistic, fixed={"delta": delta}, **QUICK)
        for name, delta in (("wrong", 1.0), ("right", 0.1))
    }
    ranking = hivjax.compare(fits).ranking
    assert ranking.fit.tolist() == ["right", "wrong"]
    assert ranking.aic[0] < ranking.aic[1]
    other = hivjax.fit(made_up(beta=0.5), model=logistic, **QUICK)
    with pytest.raises(InputError, match="different data"):
        hivjax.compare(fits | {"other": other})


def test_pooling_shares_natural_history_and_borrows_strength(logistic, made_up):
    tables = [made_up("a", 0.5, 0.2), made_up("b", 0.6, 0.2), made_up("c", 0.55, 0.2)[:5]]
    table, study = pd.concat(tables), {"model": logistic, "free": ["beta", "delta"]}
    pooled = hivjax.fit(table, pool=True, sampler=hivjax.Sampler(draws=400), **study)
    alone = hivjax.fit(table, "c", **study, **QUICK)
    assert np.ptp(pooled.posterior.delta.values, axis=-1).max() == 0
    for region, truth in (("a", 2.5), ("b", 3.0), ("c", 2.75)):
        assert row(pooled, "R0", region).lower < truth < row(pooled, "R0", region).upper
    widths = [row(f, "R0", "c").upper - row(f, "R0", "c").lower for f in (pooled, alone)]
    assert widths[0] < widths[1] / 2


def test_regions_stand_alone_and_resume_from_checkpoints(logistic, made_up, tmp_path, monkeypatch):
    nothing = made_up("empty").assign(value=0.0)
    table = pd.concat([made_up("a"), made_up("b", 0.6), nothing])
    study = {"model": logistic, "checkpoints": tmp_path, **QUICK}
    first = hivjax.fit(table, "a", **study)
    fitted, original = [], pipeline.assemble
    monkeypatch.setattr(
        pipeline, "assemble", lambda r, *a: fitted.append(r.name) or original(r, *a)
    )
    both = hivjax.fit(table, **study)
    assert fitted == ["b"]
    assert (both.regions, list(both.failures), both.converged) == (["a", "b"], ["empty"], False)
    assert row(both, "R0", "a").upper == row(first, "R0", "a").upper
    hivjax.fit(table, "a", seed=1, **study)
    assert fitted == ["b", "a"]
    hivjax.fit(table.assign(value=1.01 * table.value), "a", **study)
    assert fitted == ["b", "a", "a"]


def test_a_checkpoint_is_not_reused_for_other_equations(logistic, made_up, tmp_path):
    contacts = {"factor": 1.0}  # as a constant that a model file imports

    def flows(y, p):
        return logistic.flows(y, p | {"beta": contacts["factor"] * p.beta})

    def beta():
        model = replace(logistic, flows=flows)
        return row(hivjax.fit(made_up(), model=model, checkpoints=tmp_path, **QUICK), "beta")

    first = beta()["median"]
    contacts["factor"] = 1.5
    assert beta()["median"] == pytest.approx(first / 1.5, rel=0.01)


def test_a_resumed_fit_keeps_each_regions_name_and_draws(logistic_file, made_up, tmp_path):
    betas = {"North": 0.45, "North East": 0.55, "Southern": 0.5}
    table = pd.concat(made_up(*pair) for pair in betas.items())
    study = {"model": logistic_file, "checkpoints": tmp_path / "kept", **QUICK}
    hivjax.fit(table, "North", **study)
    hivjax.write_fit(hivjax.fit(table, **study), tmp_path / "fit")
    fit = hivjax.load(tmp_path / "fit")
    assert fit.posterior.region.values.tolist() == list(betas)
    for name, beta in betas.items():
        assert np.median(fit.members(name).params["beta"]) == pytest.approx(beta, rel=0.01)


def test_draws_do_not_depend_on_the_other_regions(logistic, made_up, fit, monkeypatch):
    table = pd.concat([made_up("b", 0.6), made_up()])
    study = {"model": logistic, "free": ["beta"], "until": 2015}
    among_others = hivjax.fit(table, **study).posterior.sel(region="Atlantis")
    np.testing.assert_array_equal(among_others.beta, fit.posterior.beta[..., 0])
    monkeypatch.setitem(schedule.REGIONS_IN_LOCKSTEP, "cpu", 2)  # as on a GPU
    potential_and_gradient = hivjax.fit(table, **study).posterior.sel(region="Atlantis")
    np.testing.assert_allclose(potential_and_gradient.beta, fit.posterior.beta[..., 0], rtol=1e-4)


def test_the_step_shortens_until_it_agrees_with_the_adaptive_solver(logistic, made_up):
    fast = {"fixed": {"delta": 3.0}, "priors": {"beta": (3.0, 12.0)}}
    fit = hivjax.fit(made_up(beta=7.0, delta=3.0), model=logistic, **fast, **QUICK)
    assert fit._notes["Atlantis"].steps_per_year > 3
    assert row(fit, "beta")["median"] == pytest.approx(7.0, rel=0.005)
    assert "changed over" in fit.assumptions("Atlantis")[-1]


def test_a_model_too_fast_for_fixed_steps_changes_to_the_adaptive_solver(logistic, made_up):
    """Visits to a clinic change nothing but the step that the solver can take."""

    def flows(y, p):
        away = [hivjax.Flow("S", "V", 0.1 * y.S), hivjax.Flow("V", "S", 200 * y.V)]
        return [*logistic.flows(y | {"S": y.S + y.V}, p), *away]

    parts = [*logistic.compartments, hivjax.Compartment("V", "visiting")]
    calibration = hivjax.Calibration(yearly_flows=False, steps_per_year=24)
    model = replace(logistic, compartments=parts, flows=flows, calibration=calibration)
    fit = hivjax.fit(made_up()[:6], model=model, **QUICK)
    assert "changed over to the adaptive solver" in fit.assumptions("Atlantis")[-1]
    assert row(fit, "beta")["median"] == pytest.approx(0.45, rel=0.01)
    with pytest.raises(hivjax.SolveError, match="Choose the auto solver"):
        hivjax.fit(made_up()[:6], model=model, solver="fixed", **QUICK)


def test_regions_go_to_a_dask_scheduler(logistic, made_up):
    distributed = pytest.importorskip("distributed")
    table = pd.concat([made_up("a"), made_up("b", 0.6)])
    here = hivjax.fit(table, model=logistic, **QUICK)
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
    ) as cluster:
        there = hivjax.fit(table, model=logistic, scheduler=cluster.scheduler_address, **QUICK)
    pd.testing.assert_frame_equal(here.summary, there.summary)


def test_the_command_says_first_that_it_did_not_converge(cli, logistic_file, made_up, tmp_path):
    names = ["<script>alert(1)</script>", "=1+1", "../x", "$\\frac$"]
    pd.concat(map(made_up, names)).to_csv(tmp_path / "odd.csv", index=False)
    out = tmp_path / "deep" / "out"
    ran = cli(
        "fit", "--data", tmp_path / "odd.csv", "--model", logistic_file,
        "--warmup", 30, "--draws", 8, "--out", out,
    )  # fmt: skip
    assert ran.code == 3
    assert ran.out.startswith("Not converged")
    page = (out / "report.html").read_text()
    assert "<script" not in page
    assert page.index("Not converged") < page.index("<table")
    assert "\n=1+1" not in (out / "summary.csv").read_text()
    assert [path.name for path in out.parent.iterdir()] == ["out"]
    saved = hivjax.load(out)
    assert set(saved.regions) == set(saved.summary.region) == set(names)
    assert saved.members("=1+1", 5).params["beta"].shape == (5,)
