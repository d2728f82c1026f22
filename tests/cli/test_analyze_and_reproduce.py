import json
import re
from pathlib import Path

import pandas as pd
import pytest

PAGE = Path(__file__).parents[2] / "docs" / "own-model.md"


def test_analyze_without_a_folder(cli):
    done = cli("analyze", "sinha_klahn", "--preset", "Africa")
    assert done.code == 0
    assert "Rc is 12.7" in done.out
    assert "no infection-free equilibrium" in done.out


def test_analyze_writes_the_fold(cli, tmp_path):
    done = cli(
        "analyze", "maruthi_tripathi_capacity", "--bifurcate", "beta=0.5:3", "--out", tmp_path
    )
    assert "backward" in done.out
    assert "Rc is 0.5007" in done.out
    points = pd.read_csv(tmp_path / "bifurcation.csv")
    assert (points.value.min(), points.value.max()) == pytest.approx((0.5, 3))
    assert len(pd.read_csv(tmp_path / "equilibria.csv")) == 3
    assert "flow_diagram.svg" in json.loads((tmp_path / "run.json").read_text())["files"]


def test_the_guides_own_model(cli, tmp_path):
    source = re.search(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1]
    (tmp_path / "my_model.py").write_text(source)
    assert cli("analyze", tmp_path / "my_model.py", "--out", tmp_path / "out").code == 0
    parts = pd.read_csv(tmp_path / "out" / "contributions.csv", index_col="compartment")
    leaving = 0.3 + 0.1 + 0.02
    reaching = [(0.3 / leaving) ** stage for stage in range(3)]
    untreated = sum(reaching) / leaving
    assert parts.infections["I"] == pytest.approx(0.3 * untreated)
    assert parts.infections["T"] == pytest.approx(0.3 * 0.05 * 0.1 * untreated / 0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("analyze", "ale", "--bifurcate", "beta=1"), "NAME=LOW:HIGH"),
        (("analyze", "ale", "--bifurcate", "c=0:2"), "from 0 to 1"),
        (("analyze", "ale", "--bifurcate", "condoms"), "Unknown parameter"),
        (("analyze", "ale", "--order", "0"), "order must be"),
        (("reproduce", "alee"), "Did you mean ale"),
    ],
)
def test_bad_input_writes_nothing(cli, tmp_path, arguments, message):
    done = cli(*arguments, "--out", tmp_path / "out")
    assert done.code == 2
    assert message in done.err
    assert not (tmp_path / "out").exists()


def test_reproduce_one_paper(cli, tmp_path):
    assert cli("reproduce", "sharma_plambeck", "--out", tmp_path).code == 0
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert list(claims) == ["paper", "claim", "published", "computed", "verdict", "rule", "reading"]
    curve = pd.read_csv(tmp_path / "figures.csv").query("figure == 'Figure 2'")
    assert list(curve.y) == pytest.approx(list(4 * 0.17 / 0.66 * 0.47 / (0.47 + curve.x)))
    assert "0.01424" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_reproduce_all(cli, tmp_path):
    assert cli("reproduce", "--out", tmp_path).code == 0
    assert pd.read_csv(tmp_path / "claims.csv").paper.nunique() == 5
