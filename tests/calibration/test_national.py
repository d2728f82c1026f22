"""Fits of `national`. The tables here are made up."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax
from hivjax.calibration.set_up import set_up
from hivjax.core import dynamics
from hivjax.core.setting import resolve
from hivjax.models.national.calibration import _check

FITTING = Path(__file__).parents[2] / "fitting"
GROUP = "<b>sex workers"


def script(name):
    return runpy.run_path(str(FITTING / f"{name}.py"))


def table_of(*rows):
    usual = {"region": "Made-up", "indicator": "prevalence", "ages": "15-49", "sex": "both"}
    usual |= {"group": "", "site": "", "source": "made up", "sample_size": np.nan}
    return pd.DataFrame([usual | row for row in rows])


def people(value, **more):
    return {"year": 2010, "indicator": "population", "value": value, **more}


def survey(year, value, **more):
    return {"year": year, "value": value, "sample_size": 4000, **more}


def reports(counts, first=2000):
    like = {"indicator": "diagnoses", "ages": "15+"}
    return [like | {"year": year, "value": n} for year, n in enumerate(counts, first)]


def prepared(table, **options):
    region = set_up(table, None, "national", options).regions[0]
    return region, region.prepared


@pytest.fixture(scope="module")
def surveyed():
    levels = {2004: 0.12, 2010: 0.10, 2015: 0.09}
    rows = [
        survey(year, factor * level, sex=sex)
        for year, level in levels.items()
        for sex, factor in (("female", 1.3), ("male", 0.7))
    ]
    rows += [
        survey(year, factor * level, site=site) | {"sample_size": 300}
        for year, level in {1988: 0.02, 1992: 0.08, 1996: 0.15, 2000: 0.17, 2004: 0.16}.items()
        for site, factor in (("North", 0.8), ("South", 1.2))
    ]
    rows += [{"year": y, "indicator": "art_coverage", "value": (y - 2004) / 20} for y in levels]
    return hivjax.fit(table_of(people(2e6), *rows), model="national", method="least-squares")


def test_surveys_by_sex_are_followed_and_the_sexes_add_up(surveyed):
    assert surveyed.converged
    seen = surveyed.fitted.query("indicator == 'prevalence'").dropna(subset="observed")
    assert len(seen) == 6
    np.testing.assert_allclose(seen["median"], seen.observed, rtol=0.12)
    counts = surveyed.fitted.query("indicator == 'plhiv' and ages == '15+'")
    counts = counts.pivot_table("median", "year", "sex")
    np.testing.assert_allclose(counts.female + counts.male, counts.both)


def test_a_saved_fit_forecasts_and_shows_sexes_and_ages(surveyed, tmp_path):
    page = (hivjax.write_fit(surveyed, tmp_path / "fit") / "report.html").read_text("utf-8")
    assert all(text in page for text in ("Prevalence by age", "pregnant women", "women 15-49"))
    again = hivjax.load(tmp_path / "fit").forecast(2015)
    np.testing.assert_allclose(again.fitted["median"], surveyed.fitted["median"], rtol=1e-6)


def test_without_deaths_the_delay_is_one_over_the_rate_of_testing():
    model = hivjax.model("national", diagnosis=True)
    given = {"testing": 0.25, "testing_rise": 1.0, "mortality_scale": 0.0}
    setting = resolve(model, given, None, None).single()
    params = setting.params | {"other_mortality": np.zeros((2, 8))}
    found = dynamics.outputs_at(model, setting.initial, params)
    assert found["years_to_diagnosis"] == pytest.approx(4.0, rel=1e-3)


def test_zeros_count_but_unreported_and_short_years_do_not():
    counts = [0, 0, 120, 130, 125, 140, 135, 138, 30]
    region, found = prepared(table_of(people(5e6), *reports(counts)))
    assert region.fitted.year.tolist() == list(range(2002, 2008))
    assert sum("not reported" in n or "not yet fully" in n for n in found.assumptions) == 2
    region, _ = prepared(table_of(people(5e4), *reports([0, 0, 1, 0, 3]), *reports([2, 0], 2008)))
    assert region.fitted.value.tolist() == [0, 0, 1, 0, 3, 2, 0]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([], {}, "not its size"),
        ([people(3e6, group=GROUP, sex="female")], {}, "larger than its population"),
        ([people(9e3, group=GROUP)], {"groups": ["others", "clients"]}, "which national lacks"),
    ],
)
def test_a_bad_group_is_refused_before_any_work(rows, options, message):
    table = table_of(people(2e6), survey(2010, 0.01), survey(2010, 0.2, group=GROUP), *rows)
    with pytest.raises(hivjax.InputError, match=message):
        hivjax.fit(table, model="national", options=options)


def test_a_file_that_lacks_what_the_model_needs_is_refused(public_files):
    table = hivjax.read_surveillance(public_files / "spectrum/Netherlands2017.PJNZ", subgroups=True)
    file = prepared(table)[0].background.spectrum
    history = file.natural_history._replace(mortality=0 * file.natural_history.mortality)
    with pytest.raises(hivjax.InputError, match="lacks its mortality without ART"):
        _check(replace(file, natural_history=history))


def test_women_are_infected_before_a_files_own_epidemic_starts(public_files):
    path = public_files / "spectrum/DominicanRepublic2017.PJNZ"
    _, found = prepared(hivjax.read_surveillance(path, subgroups=True))
    assert found.inputs.tables.yearly["sex_ratio"].min() > 0


@pytest.mark.long
def test_a_group_is_followed_and_its_shares_add_up(tmp_path):
    own = {"group": GROUP, "sex": "female"}
    rows = [survey(y, p) for y, p in {1995: 0.004, 2003: 0.008, 2012: 0.007}.items()]
    rows += [survey(y, p, **own) for y, p in {1992: 0.06, 2000: 0.2, 2012: 0.12}.items()]
    table = table_of(people(2e6), people(2e4, **own), *rows)
    fit = hivjax.fit(table, model="national", method="least-squares")
    assert len(fit.goodness) == 2
    assert fit.goodness.mape.max() < 0.2
    last = fit.reproduction.groupby("quantity")["median"].last()
    assert last.filter(like="share_of_infections").sum() == pytest.approx(1)
    assert last.filter(like="share_caused").sum() > 1
    assert last.filter(like="R0_within").max() < fit.summary["median"][0]
    assert GROUP not in (hivjax.write_fit(fit, tmp_path / "fit") / "report.html").read_text("utf-8")


@pytest.mark.long
def test_infections_are_found_from_case_reports():
    study = script("simulated_outbreaks")
    outbreak = study["OUTBREAKS"][1]
    table, truth = study["simulate"](*outbreak, np.random.default_rng(1))
    found = study["recovered"](table, truth)
    assert abs(found["peak found"] - outbreak[0]) <= 2
    assert found["total, against the truth"] == pytest.approx(1, abs=0.25)
    assert found["error in diagnoses"] < 0.12
    alone = study["recovered"](table[table.indicator != "aids_diagnoses"], truth)
    assert "delay mostly prior" in alone["warnings"]


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    ["surveys/Botswana2018", "spectrum/demo_mwi2019", "spectrum/demo_mwi2024_v6.36"],
)
def test_spectrums_incidence_gives_its_prevalence_and_deaths(name, public_files):
    gaps = script("national_replay")["replayed"](public_files / f"{name}.PJNZ").abs().max()
    assert gaps.prevalence < 0.03
    assert gaps.deaths < 0.10


@pytest.mark.long
def test_botswana_stands_beside_epp_asm(public_files, tmp_path):
    table = hivjax.read_surveillance(public_files / "surveys/Botswana2018.PJNZ", subgroups=True)
    fit = hivjax.load(hivjax.write_fit(hivjax.fit(table, model="national"), tmp_path / "fit"))
    assert fit.converged
    epp = pd.read_csv(public_files / "spectrum/Botswana2018_epp_posterior.csv")
    found = script("beside_epp")["compared"](fit.forecast(2020), epp)
    assert (found.difference < [0.04, 0.15, 0.12]).all()
    assert found.width.between(0.75, 1.33).all()


def test_a_sampled_fit_and_a_scenario_on_it(surveyed):
    fit = hivjax.fit(surveyed.observations, model="national")
    assert fit.converged
    basic, mode = (one.summary.query("quantity == 'R0'").iloc[0] for one in (fit, surveyed))
    assert basic.lower < mode["median"] < basic.upper
    seen = fit.fitted.query("indicator == 'prevalence'").dropna(subset="observed")
    np.testing.assert_allclose(seen["median"], seen.observed, rtol=0.12)

    result = hivjax.scenario(fit, ["art=0.9"], until=2025)
    course = result.trajectories.query("scenario == 'baseline' and quantity == 'plhiv'")
    counted = fit.fitted.query("indicator == 'plhiv' and ages == '15+' and sex == 'both'")
    assert course["median"].iloc[0] == pytest.approx(counted["median"].iloc[-1], rel=0.05)
    assert (
        result.summary.query("scenario != 'baseline' and quantity == 'deaths_averted'").lower > 0
    ).all()


def test_clinics_alone_and_a_fit_far_from_spectrums_results_get_warnings(surveyed):
    rows = surveyed.observations
    stored = table_of({"year": 2004, "value": 0.05, "source": "Spectrum's stored results"})
    clinics = pd.concat([rows[(rows.site != "") | (rows.indicator != "prevalence")], stored])
    fit = hivjax.fit(clinics, model="national", method="least-squares")
    for label in ("clinics only", "far from Spectrum"):
        assert label in fit.summary.warning[0]
        assert label not in surveyed.summary.warning[0]
