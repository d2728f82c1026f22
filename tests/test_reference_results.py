"""The main results, pinned so that a change of design cannot alter them unnoticed.

They are hivjax's own output, so they show that nothing has changed, and not that it is right.
Run this file as a script to write them again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax

DATA = Path(__file__).parent / "data"
FOLDER = DATA / "reference_results"


def stored(name):
    return hivjax.load(DATA / "fits_v2" / name)


def fit():
    return hivjax.fit(regions="ZAF", method="least-squares").summary[["quantity", "median"]]


def sampled_fit():
    return hivjax.fit(regions="ZAF").summary[["quantity", "median", "lower", "upper"]][:3]


def forecast():
    ahead = stored("sampled").forecast(2030)
    series = ahead.fitted.assign(quantity=ahead.fitted.indicator + " " + ahead.fitted.ages)
    both = pd.concat([series, ahead.reproduction]).query("year % 10 == 0")
    return both[["quantity", "year", "median", "lower", "upper"]]


def national():
    table = stored("national").observations
    summary = hivjax.fit(table, model="national", method="least-squares").summary
    return summary[["quantity", "median"]]


def national_scenario():
    return hivjax.scenario(stored("national"), ["art=0.9"], until=2025, draws=16).summary


def scenario():
    plans = ["95-95-95", "prep=0.1", "condoms", {"name": "cut", "funding_cut": 0.5}]
    return hivjax.scenario(stored("sampled"), plans, until=2030, draws=32).summary


def budget():
    made_up = {"art": {"unit_cost": 250, "most": 0.95}, "condoms": {"unit_cost": 40, "most": 0.3}}
    options = {"yearly_budget": 3e8, "until": 2025, "draws": 32, "budgets": []}
    return hivjax.optimize(stored("sampled"), made_up, **options).outcomes


def ensemble():
    members = hivjax.design({"beta": (0.2, 0.6), "art_coverage": (0.0, 0.8)}, 64, seed=1)
    outputs = ["plhiv", "new_infections", "aids_deaths"]
    runs = hivjax.ensemble(hivjax.model("staged_art"), [0, 20, 40], members, outputs=outputs)
    return runs[outputs].isel(member=slice(0, 64, 8)).to_dataframe()[outputs].reset_index()


# Relative tolerances. Rounding differs between machines, and a search or a sampler amplifies it.
TOLERANCES = {
    fit: 5e-3,
    sampled_fit: 0.06,
    forecast: 2e-4,
    national: 2e-2,
    national_scenario: 1e-4,
    scenario: 1e-4,
    budget: 5e-3,
    ensemble: 1e-5,
}


@pytest.mark.parametrize("compute", TOLERANCES, ids=lambda compute: compute.__name__)
def test_it_is_reproduced(compute):
    found, expected = compute(), pd.read_csv(FOLDER / f"{compute.__name__}.csv")
    assert list(found) == list(expected)
    tolerance = TOLERANCES[compute]
    for name in expected:
        if expected[name].dtype.kind == "f":
            np.testing.assert_allclose(found[name], expected[name], tolerance, 0.05 * tolerance)
        else:
            assert found[name].tolist() == expected[name].tolist()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for compute in TOLERANCES:
        compute().to_csv(FOLDER / f"{compute.__name__}.csv", index=False, float_format="%.9g")
