import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax
from hivjax.cli.members_file import read_members
from hivjax.cli.vary import ranges
from hivjax.locks import locked_folder

DECAY = """
from hivjax import Compartment, Flow, Model, Parameter

def build():
    return Model(
        name="decay",
        compartments=[Compartment("I", "infected", infected=True)],
        parameters=[Parameter("rate", 0.3, "per year", "leaving")],
        flows=lambda y, p: [Flow("I", None, p.rate * y.I)],
        initial={"I": 100.0},
    )
"""


@pytest.fixture
def command(tmp_path):
    (tmp_path / "decay.py").write_text(DECAY)
    return [
        "ensemble",
        tmp_path / "decay.py",
        "--years",
        "5",
        "--output",
        "I",
        "--out",
        tmp_path / "out",
    ]


def test_quantiles_match_the_closed_form(cli, command):
    assert cli(*command, "--vary", "rate=0.1:0.5", "--members", 4000).code == 0
    last = pd.read_csv(command[-1] / "quantiles.csv").iloc[-1]
    expected = 100 * np.exp(-5 * np.array([0.49, 0.3, 0.11]))
    np.testing.assert_allclose(last[["q2.5", "q50", "q97.5"]].astype(float), expected, rtol=2e-3)
    record = json.loads((command[-1] / "run.json").read_text())
    assert sorted(record["files"]) == sorted(path.name for path in command[-1].iterdir())


def test_failed_members_of_a_file_are_reported(cli, command, tmp_path):
    (tmp_path / "members.csv").write_text("member,rate\n0,0.2\n1,nan\n2,0.4\n")
    outcome = cli(*command, "--from", tmp_path / "members.csv")
    for text in (outcome.out, (command[-1] / "report.html").read_text(encoding="utf-8")):
        assert "1 of 3 members failed" in text
    mean = pd.read_csv(command[-1] / "quantiles.csv")["mean"].iloc[-1]
    assert mean == pytest.approx(50 * (np.exp(-1) + np.exp(-2)), rel=1e-6)


def test_a_stochastic_run_reports_the_chance_of_extinction(cli, command):
    outcome = cli(*command, "--stochastic", "--set", "rate=1", "--members", 4000)
    chance = xr.load_dataset(command[-1] / "summary.nc").extinction[-1].item()
    assert chance == pytest.approx((1 - np.exp(-5)) ** 100, abs=0.025)
    for text in (outcome.out, (command[-1] / "report.html").read_text(encoding="utf-8")):
        assert f"at year 5 is {chance:.1%}" in text


KILLABLE = """
import sys
from hivjax.cli.main import main
from hivjax.ensembles import streaming
streaming.SAVE_SECONDS = 0
main(sys.argv[1:])
"""


def test_a_killed_run_resumes_to_the_same_result(cli, command):
    out, options = command[-1], ["--vary", "all=50%", "--members", "600000", "--store"]
    with subprocess.Popen([sys.executable, "-c", KILLABLE, *command, *options]) as process:
        while process.poll() is None and not (out / "unfinished/checkpoint.npz").exists():
            time.sleep(0.005)
        process.kill()
    assert "Add --resume" in cli(*command, *options).err
    assert "another model, members" in cli(*command, *options, "--resume", "--seed", 1).err
    assert "Resuming after" in cli(*command, *options, "--resume").out
    straight = out.with_name("straight")
    assert cli(*command[:-1], straight, *options).code == 0
    assert (out / "quantiles.csv").read_text() == (straight / "quantiles.csv").read_text()
    stores = [xr.open_zarr(folder / "trajectories.zarr", chunks=None) for folder in (out, straight)]
    xr.testing.assert_identical(*stores)
    assert not (out / "unfinished").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Say what to vary"),
        ("--vary rat=1:2", "Did you mean rate"),
        ("--vary rate=2:1", "low to high"),
        ("--vary rate=-1:1", "must be at least 0"),
        ("--vary rate=1", "NAME=LOW:HIGH"),
        ("--vary all=1:2", "takes a percentage"),
        ("--vary rate=20% --set rate=0", "is 0"),
        ("--vary all=20% --members 0", "number of members"),
        ("--vary all=20% --output X", "Unknown output"),
        ("--vary all=20% --device abacus", "Unknown device"),
        ("--vary all=20% --until 2030", "no meaning without --from"),
        ("--from missing.csv", "Cannot read missing.csv"),
    ],
)
def test_bad_input_leaves_nothing(cli, command, arguments, message):
    outcome = cli(*command, *arguments.split())
    assert (outcome.code, command[-1].exists()) == (2, False)
    assert message in outcome.err


def test_percentages_centre_on_the_setting_and_stop_at_bounds():
    found = ranges(
        ["all=50%", "chi=1:2"], hivjax.model("sinha_klahn"), {"psi": 0, "tau": 2}, "Europe"
    )
    assert (found["chi"], found["tau"], "psi" in found) == ((1, 2), (1, 3), False)
    assert found["gamma"] == pytest.approx((0.275, 0.825))
    assert ranges(["gamma=90%"], hivjax.model("sinha_klahn"))["gamma"][1] == 1


@pytest.mark.parametrize(
    "saved",
    [
        b"chi,tau\n0.25,1.5\n0.5,2\n",
        "My draws\r\n\r\n CHI ;Tau;\r\n0,25;1,5;\r\n;;\r\n0,5;2;\r\n".encode("utf-16"),
        b"\xef\xbb\xbfsep=\t\nid\tchi\ttau\na\t25%\t1.5E+00\nb\t.5\t2\n",
    ],
)
def test_a_members_file_as_people_save_it(tmp_path, saved):
    (tmp_path / "m.csv").write_bytes(saved)
    found = read_members(tmp_path / "m.csv", hivjax.model("sinha_klahn"))
    assert {name: v.tolist() for name, v in found.items()} == {"chi": [0.25, 0.5], "tau": [1.5, 2]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("chi,taux\n1,2", "Did you mean tau"),
        ("chi,tau\n1,", "Row 2 needs one number for tau"),
        ("chi,tau\n0,5,2", "more cells"),
        ("chi;tau\n1,234;2", "--decimal"),
        ("chi,CHI\n1,2", "two columns"),
        ("1,2\n3,4", "header row"),
    ],
)
def test_a_doubtful_members_file_is_refused(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(hivjax.InputError, match=message):
        read_members(tmp_path / "m.csv", hivjax.model("sinha_klahn"))


def test_info_names_the_device(cli):
    from hivjax.ensembles.devices import kind_of

    assert f"Default device  {kind_of(None)}" in cli("info").out


def test_a_folder_that_another_run_holds_is_refused_before_any_work(cli, tmp_path):
    (tmp_path / "unfinished").mkdir()
    with ThreadPoolExecutor(1) as other:
        held = locked_folder(tmp_path)
        other.submit(held.__enter__).result()
        done = cli("ensemble", "ale", "--vary", "mu=0.01:0.02", "--out", tmp_path)
        other.submit(held.__exit__, None, None, None).result()
    assert (done.code, "Another hivjax run" in done.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["unfinished"]
