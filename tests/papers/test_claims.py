"""Verdicts follow from comparisons, and the papers' numbers are those of independent audits."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import hivjax
from hivjax.papers import ale, claims, morey_leon

reproduced = cache(hivjax.reproduce)


def claim(paper, text):
    table = reproduced(paper).claims
    (row,) = table[table.claim.str.contains(text, regex=False)].itertuples()
    return row


def table(paper, name):
    return next(t.data for t in reproduced(paper).tables if t.name == name)


def test_rules():
    assert claims.printed("", "1.250", 1.2504).verdict == "holds"
    assert claims.printed("", "1.250", 1.2506).verdict == "does not hold"
    assert claims.printed("", "1.25", 1.2506, "a reading").verdict == "holds under a reading"
    assert claims.roughly("", [10, 20], [10.9, 23], "a reading").verdict == "does not hold"
    assert claims.stated("", "", "", [True, False]).verdict == "does not hold"
    for rule in (
        claims.printed("", "1", np.nan),
        claims.roughly("", 1, np.nan),
        claims.formula("", 1, np.nan),
    ):
        assert rule.verdict == "does not hold"
    assert claims.uncheckable("", "", "", "no data").verdict == "not checkable"


def test_a_changed_model_changes_the_verdicts():
    model = hivjax.model("ale")
    scale = 2.927554180 / 2.33312693498452
    parameters = [
        replace(p, default=p.default * scale) if p.name == "beta" else p for p in model.parameters
    ]
    low, high, *_ = ale._number_claims(replace(model, parameters=parameters))
    assert (low.verdict, high.verdict) == ("does not hold", "holds")


def test_ale():
    assert claim("ale", "Figure 3: Rc").verdict == "holds"
    wrong = claim("ale", "Figure 2: Rc")
    assert (wrong.verdict, float(wrong.computed)) == ("does not hold", pytest.approx(2.333126935))
    assert claim("ale", "20 years of 80% condom").computed == "76,935"
    assert [chart.name for chart in reproduced("ale").charts[:5]] == [
        f"Figure {n}" for n in range(2, 7)
    ]


def test_sharma_plambeck():
    threshold = claim("sharma_plambeck", "Figure 2: the PrEP uptake")
    assert (threshold.computed, threshold.verdict) == ("0.01424", "holds")
    assert claim("sharma_plambeck", "e3 and e4").verdict == "does not hold"
    assert claim("sharma_plambeck", "50 years, among 1.48").computed.endswith("lowest in year 28")


def test_sinha_klahn():
    numbers = table("sinha_klahn", "r0")
    for published, found in numbers[["published", "under the reading"]].to_numpy():
        assert f"{found:.{len(published) - 2}f}" == published
    np.testing.assert_allclose(numbers["correct at S(0)"][:2], [337.451003, 16.8072623])
    best = table("sinha_klahn", "rankings").pivot(index="figure", columns="region", values="best")
    assert best.shape == (5, 7)
    assert list(best.World.round(2)) == [-0.51, 0.95, 0.85, 1, 1]
    assert claim("sinha_klahn", "Figure 7's order, Africa").verdict == "does not hold"


def test_morey_leons_shortcut_is_the_equilibrium():
    shortcut = morey_leon.endemic_levels(morey_leon.build_any_strategy(5), {"strategy": 4})
    _, endemic = hivjax.equilibria(hivjax.model("morey_leon", m=5, strategy=4))
    assert shortcut["I"] == pytest.approx(endemic.state["I"].sum(), rel=1e-9)
    assert shortcut["R"] == pytest.approx(
        sum(endemic.state[f"R{n}"].sum() for n in (1, 2, 3)), rel=1e-9
    )


@pytest.mark.long
def test_morey_leon():
    ratios = table("morey_leon", "ratios").set_index(["setting", "ratio"])
    assert list(ratios.loc[("beta 0.54", "1 - I5/I3")].round(3)) == [0.96, 0.576, 0.96]
    numbers = table("morey_leon", "equilibria").query(
        "setting == 'beta 0.54' and reading == 'Table 3'"
    )
    assert list(numbers.Rc.round(2)) == [10.85, 13.59, 7.95, 7.68, 7.15]
    assert (
        claim("morey_leon", "Signs of the PRCCs of beta and kappa (Table 5; Rc)").verdict
        == claims.READING
    )


@pytest.mark.long
def test_maruthi_tripathi():
    assert claim("maruthi_tripathi", "baseline R0, by country").verdict == "not checkable"
    assert claim("maruthi_tripathi", "The paper's model can be bistable").verdict == "does not hold"
    assert "0.5007" in claim("maruthi_tripathi", "with treatment can be bistable").computed
    ours = table("maruthi_tripathi", "fits").query("source == 'ours'").dropna(subset="RMSE")
    assert list(ours.region) == ["ZAF", "THA", "UKR"]
