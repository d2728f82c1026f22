"""Fits that earlier releases stored, what they forecast from them, and what their calls meant."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax
from hivjax.calibration.specification import specify
from hivjax.calibration.study import Study
from hivjax.models import BUILT_IN


@pytest.mark.parametrize("name", ["fit_v1", "fit_v1_ale"])
def test_it_forecasts_the_same_figures(sample_folder, name, tmp_path):
    folder = sample_folder.with_name(name)
    stored = pd.read_csv(folder / "summary.csv").set_index("quantity")["median"]
    assert hivjax.load(folder).summary["median"].tolist() == pytest.approx(stored.tolist())
    # Saved again in today's format, it still has its own equations.
    ahead = hivjax.load(hivjax.write_fit(hivjax.load(folder), tmp_path)).forecast(2032)
    for table in ("fitted", "reproduction"):
        expected = pd.read_csv(sample_folder.with_name("forecasts_v1") / f"{name}_{table}.csv")
        if table == "fitted":
            expected = expected.assign(sex="both", group="")
        pd.testing.assert_frame_equal(getattr(ahead, table), expected, check_dtype=False, rtol=2e-4)


def test_its_members_run_with_its_own_equations(sample_folder):
    fit = hivjax.load(sample_folder)
    m = fit.members("South Africa")
    run = hivjax.ensemble(m.model, m.times, m.params, m.initial, outputs=["plhiv"], unroll=False)
    saved = fit.fitted.query("indicator == 'plhiv' and ages == '15+' and year <= 2014")
    again = run.plhiv.median("member").sel(time=saved.year.to_numpy()).values
    assert again == pytest.approx(saved["median"].to_numpy(), rel=1e-4)


def test_names_that_it_cut_on_resuming_are_restored(sample_folder, tmp_path):
    copy = shutil.copytree(sample_folder, tmp_path / "fit")
    with xr.open_datatree(sample_folder / "posterior.nc", engine="h5netcdf") as tree:
        cut = {name: tree[name].to_dataset().assign_coords(region=["ZA"]) for name in tree.children}
        xr.DataTree.from_dict(cut).to_netcdf(copy / "posterior.nc", engine="h5netcdf")
    assert hivjax.load(copy).posterior.region.values.tolist() == ["ZAF"]


def test_it_can_be_checked(sample_folder):
    fit = hivjax.load(sample_folder.with_name("fit_v1_ale"))
    found = hivjax.identify(fit, resamples=20).intervals.query("quantity == 'R0'")
    stored, bootstrap, profile = found.itertuples()
    assert profile.estimate == pytest.approx(stored.estimate, rel=1e-3)
    assert bootstrap.lower < stored.estimate < bootstrap.upper
    assert np.ptp(hivjax.compare({"one": fit, "same": fit}, origins=2).ranking.crps) == 0


FORMAT_2 = Path(__file__).parents[1] / "data" / "fits_v2"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["sampled", "national", "pooled", "own_model", "ale_free"])
def test_a_fit_of_format_2_opens_whole_and_forecasts_the_same_figures(name, tmp_path):
    model = (
        runpy.run_path(str(FORMAT_2 / "make.py"))["own_model"]() if name == "own_model" else None
    )
    fit = hivjax.load(FORMAT_2 / name, model=model)
    expected = pd.read_csv(FORMAT_2 / name / "forecast.csv")
    ahead = fit.forecast(2020).fitted.query("year == 2020")
    for column in ("median", "lower", "upper"):
        np.testing.assert_allclose(ahead[column], expected[column], rtol=2e-4)
    saved_again = hivjax.write_fit(fit, tmp_path)
    before, after = (
        json.loads((folder / "fit.json").read_text("utf-8"))
        for folder in (FORMAT_2 / name, saved_again)
    )
    assert after == before


def test_a_papers_model_with_a_named_parameter_recovers_its_own_value(tmp_path):
    run = hivjax.simulate(hivjax.model("ale"), np.arange(31), {"beta": 0.28})
    columns = {"region": "Made-up", "year": 1990 + np.arange(31), "indicator": "prevalence"}
    table = pd.DataFrame(columns | {"ages": "15-49", "value": run.plhiv / run.population})
    fit = hivjax.fit(table, model="ale", free=["beta"], method="least-squares")
    found = fit.summary.set_index("quantity")["median"]
    assert list(found.index[3:]) == ["error_prevalence", "beta"]
    assert found["beta"] == pytest.approx(0.28, rel=2e-3)
    again = hivjax.load(hivjax.write_fit(fit, tmp_path)).forecast(2020)
    np.testing.assert_allclose(again.fitted["median"], fit.fitted["median"], rtol=1e-6)


@pytest.mark.parametrize("name", [n for n in BUILT_IN if n not in ("staged_art", "national")])
def test_only_a_study_that_names_nothing_of_the_paper_changes_its_model(name):
    model = hivjax.model(name)
    (transmission,) = model.calibration.varying
    studies = [{"free": [transmission]}, {"priors": {transmission: (0.1, 0.2)}}]
    studies.append({"fixed": {"population_scale": 1.0}})
    for named in studies:
        as_written = specify(model, Study(**named))
        assert (as_written.varying, as_written.driven, as_written.seeded) == ((), (), False)
        assert dict(as_written.constants) == {p.name: p.default for p in model.parameters}
    assert specify(model, Study(free=[transmission])).free == (transmission,)
    for named in ({}, {"varying": [transmission]}, {"fixed": {"fall_year": 1995}}):
        assert specify(model, Study(**named)).calibration is model.calibration
