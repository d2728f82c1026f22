"""Every refusal comes before anything is compiled."""

import json
import shutil

import pytest

import hivjax
from hivjax import InputError
from hivjax.calibration import driver


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch):
    monkeypatch.setattr(driver, "fit_region", lambda *_: pytest.fail("the fit began"))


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
