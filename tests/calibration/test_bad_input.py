"""Every refusal comes before anything is compiled."""

import json
import shutil
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest

import hivjax
from hivjax import InputError
from hivjax.ensembles import devices


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch):
    monkeypatch.setattr(
        "hivjax.calibration.search.find_optima", lambda *_: pytest.fail("the fit began")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name a region"),
        (["Sout Africa"], "Did you mean South Africa"),
        (["Brazil"], "nothing for Brazil"),
        (["ZAF", "--all"], "not both"),
        (["ZAF", "--method", "nut"], "Did you mean nuts"),
        (["ZAF", "--model", "staged"], "Did you mean staged_art"),
        (["ZAF", "--set", "mu=-1"], "mu must be at least 0"),
        (["ZAF", "--set", "mu=nan"], "finite"),
        (["ZAF", "--set", "beta_start=-1"], "beta_start must be"),
        (["ZAF", "--set", "beta=0.2"], "changes with time"),
        (["ZAF", "--set", "mew=1"], "Unknown parameter"),
        (["ZAF", "--free", "agin"], "Did you mean ageing"),
        (["ZAF", "--free", "prep_uptake"], "no default prior"),
        (["ZAF", "--free", "mu", "--set", "mu=0.01"], "both fixed and"),
        (["ZAF", "--prior", "beta_start=2:1"], "a low end and a higher end"),
        (["ZAF", "--prior", "beta_start=2"], "LOW:HIGH"),
        (["ZAF", "--varying", "art_mortalty"], "Did you mean art_mortality"),
        (["ZAF", "--varying", "mu", "--set", "mu=0.01"], "both fixed and"),
        (["ZAF", "--varying", "art_coverage"], "follows the data"),
        (["ZAF", "--varying", "prep_uptake"], "no default prior"),
        (["ZAF", "--prior", "art_early=0.5:1.5"], "strictly between 0 and 1"),
        (["ZAF", "--solver", "euler"], "Unknown solver"),
        (["ZAF", "--device", "tpu"], "Unknown device"),
        (["ZAF", "--until", "2000"], "has data to 2014"),
        (["ZAF", "--until", "9999"], "from 1900 to 2100"),
        (["ZAF", "--draws", "0"], "draws must be"),
        (["ZAF", "--seed", "-1"], "seed must be"),
        (["ZAF", "--pool"], "Pooling takes from 2"),
        (["ZAF", "--study", "absent.toml"], "no file"),
    ],
)
def test_one_message_and_nothing_written(cli, tmp_path, arguments, message):
    ran = cli("fit", *arguments, "--out", tmp_path / "out")
    assert (ran.code, ran.err.count("\n")) == (2, 1)
    assert message in ran.err
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(("value", "message"), [("1.7", "above 1"), ("-0.1", "negative")])
def test_impossible_observations(cli, tmp_path, value, message):
    path = tmp_path / "table.csv"
    path.write_text(f"region,year,indicator,ages,value\nZAF,2000,prevalence,15-49,{value}\n")
    ran = cli("fit", "--data", path, "--out", tmp_path / "out")
    assert ran.code == 2
    assert message in ran.err


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("art_early", dist.LogNormal(0.0, 1.0), "must lie from 0 to 1"),
        ("chronic_years", dist.Normal(1.0, 5.0), "must lie from 0.01"),
        ("chronic_years", dist.Poisson(9.0), "one real number"),
        ("chronic_years", dist.LogNormal(np.ones(2), 1.0), "one real number"),
        ("chronic_years", dist.ImproperUniform(dist.constraints.positive, (), ()), "drawn from"),
    ],
)
def test_a_distribution_that_cannot_be_a_prior(name, prior, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        hivjax.fit(regions="ZAF", priors={name: prior})


@pytest.mark.parametrize("name", ["R0", "Reff", "region", "error_prevalence", "population_scale"])
def test_a_parameter_cannot_take_a_name_that_a_fit_needs(logistic, made_up, name):
    model = replace(logistic, parameters=[*logistic.parameters, hivjax.Parameter(name, 2, "", "")])
    with pytest.raises(InputError, match=f"parameter called {name}.*Rename"):
        hivjax.fit(made_up(), model=model, free=["beta", name])


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"varying": ["bta"]}, "Did you mean beta"),
        ({"priors": {"beta": (2.0, 1.0)}}, "a low end and a higher end"),
        ({"seed": "S"}, "infected compartment to seed"),
        ({"observed": {"15-49": {"plhiv": "I"}}}, "Say which outputs are population"),
        ({"observed": {"15+": {"on_art": "T"}}}, "Unknown output"),
        ({"errors": {"deaths": 0}}, "must be above 0"),
    ],
)
def test_a_wrong_calibration_is_named(logistic, made_up, declared, message):
    with pytest.raises(InputError, match=message):
        hivjax.fit(made_up(), model=replace(logistic, calibration=hivjax.Calibration(**declared)))


@pytest.mark.parametrize("command", ["fit", "backtest", "forecast", "compare"])
def test_an_absent_device(cli, sample_folder, tmp_path, command):
    if devices.found("cuda"):
        pytest.skip("this machine has a GPU")
    arguments = {
        "fit": ["ZAF"],
        "backtest": ["ZAF", "--cutoff", 2009],
        "forecast": [sample_folder, "--until", 2030],
        "compare": [sample_folder, shutil.copytree(sample_folder, tmp_path / "other")],
    }
    ran = cli(command, *arguments[command], "--device", "cuda", "--out", tmp_path / "out")
    assert (ran.code, ran.err.count("\n")) == (2, 1)
    assert "No CUDA device was found" in ran.err


def test_a_folder_that_cannot_be_written(cli, tmp_path):
    (tmp_path / "file").touch()
    ran = cli("fit", "ZAF", "--out", tmp_path / "file" / "out")
    assert ran.code == 2
    assert "Cannot write" in ran.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_file_gives_the_arguments_of_fit(tmp_path, encoding):
    text = 'Regions = "ZAF"\r\nmodel = "mine.py"\r\n'
    text += "[priors]\r\nbeta = [1, 2]\r\n[sampler]\r\ndraws = 9"
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    assert hivjax.read_study(tmp_path / "study.toml") == {
        "regions": ["ZAF"],
        "model": str(tmp_path / "mine.py"),
        "priors": {"beta": [1, 2]},
        "sampler": hivjax.Sampler(draws=9),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("metod = 'nuts'", "Did you mean method"),
        ("priors = 3", "priors must give"),
        ("[priors]\nbeta = 3", "95% range"),
        ("[sampler]\ndraw = 3", "Did you mean draws"),
        ("pool = 'yes'", "true or false"),
        ("regions = [1]", "text in quotes"),
    ],
)
def test_a_bad_study_file_is_named(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        hivjax.read_study(tmp_path / "study.toml")


def test_a_damaged_or_newer_fit(sample_folder, tmp_path):
    with pytest.raises(InputError, match="no saved fit"):
        hivjax.load(tmp_path)
    copy = shutil.copytree(sample_folder, tmp_path / "fit")
    (copy / "posterior.nc").write_bytes(b"cut short")
    with pytest.raises(InputError, match="damaged"):
        hivjax.load(copy)
    (copy / "fit.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="newer hivjax"):
        hivjax.load(copy)
