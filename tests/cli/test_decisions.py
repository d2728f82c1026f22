import json
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent.parent
NIGERIA = ("ale", "--vary", "beta=20%", "--draws", "32", "--until", "10")


def test_sensitivity_writes_every_method(cli, tmp_path):
    ran = cli("sensitivity", "ale", "--vary", "beta=0.1:0.3", "--vary", "c=20%", "--out", tmp_path)
    indices = pd.read_csv(tmp_path / "indices.csv")
    assert ran.code == 0
    assert list(indices.columns) == ["method", "parameter", "value", "lower", "upper"]
    elasticities = indices[indices.method == "elasticity"].value
    assert list(elasticities) == pytest.approx([1, -0.64 / 0.36])
    assert set(indices.method) == {"prcc", "sobol_first", "sobol_total", "elasticity"}


def test_a_constant_output_writes_nothing(cli, tmp_path):
    ran = cli("sensitivity", "ale", "--vary", "Lambda=20%", "--out", tmp_path / "out")
    assert (ran.code, "R is constant" in ran.err, (tmp_path / "out").exists()) == (2, True, False)


def test_scenarios_from_a_file_saved_on_windows(cli, tmp_path):
    text = '[[Scenario]]\r\nname = "=<b>Côte$"\r\nCondoms = "25%"\r\nbehavior = 0.1\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode("utf-16"))
    costs = ROOT / "fitting" / "south_africa_costs.toml"
    ran = cli(
        "scenario",
        *NIGERIA,
        tmp_path / "s.toml",
        "condoms+behaviour=0.1",
        "--costs",
        costs,
        "--out",
        tmp_path / "out",
    )
    assert ran.code == 0, ran.err
    averted = pd.read_csv(tmp_path / "out/summary.csv").query("quantity == 'infections_averted'")
    assert list(averted.scenario) == ["baseline", "'=<b>Côte$", "condoms+behaviour=0.1"]
    assert averted["median"].iloc[1] == averted["median"].iloc[2] > 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Côte$" in page
    assert "made-up" in page
    assert set(json.loads((tmp_path / "out/run.json").read_text())["inputs"]) == {
        "s.toml",
        costs.name,
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ale", "prep"), "ale has no lever 'prep'"),
        (("nowhere",), "neither the folder of a fit nor a model"),
        ((ROOT / "tests/data/fit_v1", "--set", "beta=1"), "takes no --preset"),
        ((ROOT / "tests/data/fit_v1", "--region", "Peru"), "Peru"),
        (("maruthi_tripathi", "--costs", "us-example"), "people_per_unit"),
    ],
)
def test_scenario_refusals(cli, tmp_path, arguments, message):
    ran = cli("scenario", *arguments, "--out", tmp_path)
    assert (ran.code, message in ran.err) == (2, True), ran.err


def test_optimize_spends_the_budget(cli, tmp_path):
    tables = "[condoms]\nunit_cost = 5\nmost = 0.8\n[behaviour]\nunit_cost = 4\nmost = 0.3\n"
    (tmp_path / "p.toml").write_text(f"budget = 1\n{tables}")
    ran = cli(
        "optimize",
        "ale",
        tmp_path / "p.toml",
        *NIGERIA[1:],
        "--budget",
        "1e9",
        "--out",
        tmp_path / "out",
    )
    assert ran.code == 0, ran.err
    assert pd.read_csv(tmp_path / "out/spending.csv").total.sum() == pytest.approx(1e9)
