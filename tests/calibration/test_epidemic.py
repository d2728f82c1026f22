"""Fits of `staged_art` to real series. They share one compilation where they can."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer.util import potential_energy

import hivjax
from hivjax.calibration import search
from hivjax.calibration.checks.scores import until_cutoff
from hivjax.calibration.region import Region
from hivjax.calibration.specification import specify
from hivjax.calibration.study import Study
from hivjax.inference.target import potential_and_gradient

DEMO = ["ZAF", "THA", "UKR", "NGA", "ECU"]


@pytest.fixture(scope="module")
def table():
    return hivjax.read_surveillance()


@pytest.fixture(scope="module")
def region(table):
    specification = specify(hivjax.model("staged_art"), Study())
    return Region("ZAF", table[table.region == "ZAF"], specification, Study())


@pytest.fixture(scope="module")
def quick(table):
    return hivjax.fit(table, [*DEMO, "AFG"], method="least-squares")


def near(region, fit, count):
    best = np.array(fit._notes[region.name].coordinates)
    return best + 0.05 * np.random.default_rng(0).standard_normal((count, len(best)))


def test_the_gradient_matches_finite_differences(region, quick):
    batch, x = search.batch_of([region]), near(region, quick, 1)[None]
    up, down = (batch.at(x + h * np.eye(x.size)).potential[0] for h in (1e-6, -1e-6))
    assert batch.gradient(x)[0, 0] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-4)


def test_the_change_of_coordinates_keeps_volume(region, quick):
    batch, x = search.batch_of([region]), near(region, quick, 1)[None]
    up, down = (batch.at(x + h * np.eye(x.size)).evaluation.residuals[0] for h in (1e-6, -1e-6))
    jacobian = (up - down)[:, : x.size] / 2e-6
    assert not np.allclose(jacobian, np.eye(x.size), atol=0.1)
    assert np.linalg.det(jacobian) == pytest.approx(1)


def test_the_sampler_runs_the_public_numpyro_model(table, region, quick):
    """numpyro's own potential energy of it differs from the sampler's by a constant."""
    priors, x = region.prepared.priors, near(region, quick, 3)
    x[:, [not prior.scale for prior in priors]] = 0
    ours, model = search.evaluated(region, x), hivjax.problem(table, "ZAF").numpyro_model
    sites = {
        prior.name: prior.unconstrained(values)
        for prior, values in zip(priors, ours.evaluation.values.T, strict=True)
        if prior.scale
    }
    assert [*sites] == [*quick._notes["ZAF"].meanings]
    stock = jax.jit(lambda own: potential_energy(model, (), {}, own))
    found = [float(stock({name: v[n] for name, v in sites.items()})) for n in range(len(x))]
    assert np.diff(found) == pytest.approx(np.diff(ours.potential), abs=1e-6)


def test_the_fits_program_lowers_for_cuda_without_callbacks(region):
    batch = search.batch_of([region, region])
    x = np.zeros((2, 128, batch.target.size))
    traced = jax.jit(potential_and_gradient.function, static_argnums=0).trace(
        batch.target, batch.data, x, True
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text
    assert "callback" not in text


def test_least_squares_follows_the_five_countries(quick):
    errors = quick.goodness[quick.goodness.region.isin(DEMO)].groupby("indicator").mape.median()
    assert (errors[["prevalence", "plhiv", "aids_deaths"]] <= [0.05, 0.05, 0.10]).all()
    seen = quick.fitted.query("observed > 0 and not censored and indicator != 'art_coverage'")
    assert seen.observed.between(seen.lower, seen.upper).mean() > 0.9


def test_r0_is_the_sum_over_stages_of_an_infections_contacts(quick):
    """The closed form for two ages, from the reported parameters."""
    fitted = quick.summary.query("region == 'THA'").set_index("quantity")["median"]
    p = {p.name: p.default for p in hivjax.model("staged_art").parameters} | fitted.to_dict()
    entry = p["entry_late"] ** np.arange(4) / sum(p["entry_late"] ** np.arange(4))
    stage = p["chronic_years"] / (entry @ [3, 2, 1, 0])
    weights = np.array([p["acute_infectivity"], 1, 1, 1, p["aids_infectivity"]])
    years = np.array([p["acute_years"], *[p["chronic_years"] / 3] * 3, p["aids_years"]])
    weights *= years.sum() / (weights @ years)

    def contacts(young, old):
        total, speeds = 0.0, 1 / np.array([p["acute_years"], stage, stage, stage, p["aids_years"]])
        for n, (speed, weight) in enumerate(zip(speeds, weights, strict=True)):
            later = speed * (p["progression_50"] if n else 1)
            as_young = young / (speed + p["mu"] + p["ageing"])
            as_old = (old + p["ageing"] * as_young) / (later + p["mu_50"])
            total += weight * (as_young + p["activity_50"] * as_old)
            leaving = np.array([as_young * speed, as_old * later])
            if n == 0:
                acute, leaving = leaving, 0.0
            young, old = leaving + acute * entry[min(n, 3)]
        return total

    people = quick.observations.query("region == 'THA' and year == 1975").set_index("ages").value
    share = 1 / (1 + p["activity_50"] * (people["15+"] / people["15-49"] - 1))
    fall = 1 / (1 + np.exp(-p["fall_rate"] * (1975 - p["fall_year"])))
    beta = p["beta_start"] * (p["beta_end"] / p["beta_start"]) ** fall
    assert fitted["R0"] == pytest.approx(beta * contacts(share, 1 - share), rel=1e-6)


def test_art_follows_the_observed_coverage(quick):
    art = quick.fitted.query("indicator == 'art_coverage' and region == 'ZAF'").dropna()
    assert np.abs(art["median"] - art.observed).max() < 0.01


def test_flows_are_summed_over_the_year_and_give_the_transition_ratios(region, quick):
    best = np.array([[quick._notes["ZAF"].optimum[p.name] for p in region.prepared.priors]])
    m = search.project(region, best).members(2014)
    params = {
        name: hivjax.Table(p.times, p.values[0]) if isinstance(p, hivjax.Table) else np.squeeze(p)
        for name, p in m.params.items()
    }
    run = hivjax.simulate(m.model, m.times, params, {k: v[0] for k, v in m.initial.items()})
    infections = run.cumulative_infections.diff("time").sel(time=slice(1990, None))
    ours = quick.fitted.query("region == 'ZAF' and indicator == 'new_infections' and year >= 1990")
    assert ours["median"].to_numpy() == pytest.approx(infections.values, rel=0.015)
    assert run.new_infections.sel(time=1990) > 1.3 * infections[0]

    last, p = run.sel(time=2014), quick._notes["ZAF"].optimum
    young = last.plhiv_15_49
    deaths = last.aids_deaths + p["mu"] * young + p["mu_50"] * (last.plhiv - young)
    ratios = quick.reproduction.query("region == 'ZAF' and year == 2014").set_index("quantity")
    for name, below in (("prevalence", last.plhiv), ("mortality", deaths)):
        expected = float(last.new_infections / below)
        assert ratios["median"][f"incidence_{name}_ratio"] == pytest.approx(expected, rel=1e-4)


def test_only_ceilings_are_uninformative(table):
    rows = table.query("region == 'AFG' and (censored or indicator == 'population')")
    fit = hivjax.fit(rows, method="least-squares")
    assert fit.warnings("AFG")[0].startswith("Uninformative")
    assert fit.summary.warning[0] == "uninformative"
    assert fit.summary.upper[0] > 3 * fit.summary.lower[0]


def test_prevalence_alone_says_what_was_assumed(table):
    rows = table.query("region == 'ZAF' and indicator == 'prevalence'").assign(region="Erewhon")
    fit = hivjax.fit(rows, method="least-squares")
    said = " ".join(fit.assumptions("Erewhon"))
    assert "No population is given" in said
    assert "No ART coverage is given" in said
    assert "plhiv" not in set(fit.fitted.indicator)
    assert fit.goodness.mape.item() < 0.05


def test_late_data_leave_r0_mostly_prior(table):
    rows = table.query("region == 'ZAF' and (year >= 2003 or indicator == 'population')")
    assert "mostly prior" in hivjax.fit(rows, method="least-squares").warnings("ZAF")[0]


def test_only_art_and_population_pass_a_cutoff(region):
    later = region.rows.year > 2005
    spoil = later & ~region.rows.indicator.isin(["art_coverage", "population"])
    spoiled = replace(region, rows=region.rows.assign(value=region.rows.value * (1 - 0.37 * spoil)))
    one, other = (until_cutoff(r, 2005, 5) for r in (region, spoiled))
    jax.tree.map(np.testing.assert_array_equal, one.data, other.data)
    assert one.data.inputs.coverage.observed[2010 - 1975] == 0.15


def test_the_fixed_step_agrees_with_the_adaptive_solver(region, quick):
    x = np.array([quick._notes["ZAF"].coordinates])
    assert search.step_errors(region, x)[0] < 0.01


def test_nuts_converges_for_the_hard_countries(table):
    fit = hivjax.fit(table, ["nigeria", "UKRAINE"])
    basic = fit.summary.query("quantity == 'R0'")
    assert fit.converged
    assert (basic.r_hat <= 1.01).all()
    assert (basic.ess >= 800).all()
    assert fit.sample_stats.diverging.mean() < 0.005
