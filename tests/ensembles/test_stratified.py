"""Every way of running a model, on models with strata and with arrays among their parameters."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import expm

import hivjax
from hivjax import Compartment, Flow, InputError, Model, Parameter, Strata, stratify
from hivjax.core.model import Input
from hivjax.core.setting import resolve

TIMES, BETA = np.arange(6.0), np.linspace(0.5, 1.5, 40)
PLAIN = Model(
    name="staged",
    compartments=[Compartment("S", ""), Compartment("I", "", infected=True, stages=2)],
    parameters=[Parameter("beta", 1.0, "", ""), Parameter("delta", 1.0, "", "")],
    flows=lambda y, p: [
        Flow("S", ("I", 0), p.beta * y.S * y.I.sum() / y.total, infection=True),
        *hivjax.progression("I", None, p.delta * y.I, hiv_death=True),
    ],
    initial={"S": 990.0, "I": 10.0},
)
SHARES = xr.DataArray(np.outer([0.5, 0.5], [0.5, 0.3, 0.2]), dims=("sex", "place"))
MODEL = stratify(
    PLAIN,
    sex=Strata(["female", "male"], mixing=[[0, 1], [1, 0]]),
    place=Strata(["a", "b", "c"], shares=[0.5, 0.3, 0.2], mixing=0.6),
)
OUTPUTS = ["I", "plhiv", "plhiv_by_stratum"]
LONG = pytest.mark.long
on_both_paths = pytest.mark.parametrize("device", ["cpu", "cuda"])


@pytest.fixture(scope="module")
def plain():
    return hivjax.ensemble(PLAIN, TIMES, {"beta": BETA}, outputs=OUTPUTS[:2], rtol=1e-10)


def test_one_run_has_labelled_strata(plain):
    run = hivjax.simulate(MODEL, TIMES, {"beta": BETA[3]})
    assert run.I.dims == ("time", "stage", "sex", "place")
    assert run.S.dims == run.new_infections_by_stratum.dims == ("time", "sex", "place")
    assert run.plhiv.dims == ("time",)
    np.testing.assert_allclose(run.I.sel(sex="male", place="b"), 0.15 * plain.I[3], rtol=1e-7)


@on_both_paths
def test_identical_strata_give_the_plain_ensemble(plain, device, pretend_gpu):
    many = hivjax.ensemble(MODEL, TIMES, {"beta": BETA}, outputs=OUTPUTS, device=device)
    assert many.I.dims == ("member", "time", "stage", "sex", "place")
    np.testing.assert_allclose(many.I, plain.I * SHARES, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(many.plhiv_by_stratum, plain.plhiv * SHARES, rtol=1e-5)


@on_both_paths
def test_a_stream_summarises_and_stores_each_cell(plain, device, pretend_gpu, tmp_path):
    found = hivjax.stream(
        MODEL, TIMES, {"beta": BETA}, outputs=OUTPUTS, store=tmp_path / "all", device=device
    )
    expected = plain.I * SHARES
    assert found.I_mean.dims == ("time", "stage", "sex", "place")
    np.testing.assert_allclose(found.I_mean, expected.mean("member"), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.I, expected.quantile(found["quantile"], "member"), 1e-3, 1e-6)
    stored = xr.open_zarr(tmp_path / "all", chunks=None)
    np.testing.assert_allclose(stored.I.sel(sex="male", place="c"), 0.1 * plain.I, 1e-5, 1e-6)


def test_members_may_start_differently_in_each_cell():
    start = np.random.default_rng(0).uniform(1, 9, (40, 2, 2, 3))
    many = hivjax.ensemble(MODEL, TIMES, {"delta": 0.5}, {"I": start}, outputs=["I"])
    np.testing.assert_allclose(many.I[:, 2, 0], start[:, 0] / np.e, rtol=1e-6)


@LONG
def test_extinction_is_as_without_strata_and_the_first_case_is_one_person():
    many = hivjax.ensemble(
        MODEL, [0, 14], {"beta": 1.5}, {"S": 1e12, "I": 1}, outputs=OUTPUTS, stochastic=True,
        members=4000,
    )  # fmt: skip
    assert (many.plhiv[:, 0] == 1).all()
    np.testing.assert_allclose(many.plhiv_by_stratum[:, 0].mean("member"), SHARES, atol=0.025)
    # Two stages with 1.5 offspring each: q = 1 / (2.5 - 1.5 q)^2.
    assert many.extinction[-1].item() == pytest.approx(min(np.roots([2.25, -5.25, 1])), abs=0.02)


def test_people_age_and_move_at_random_as_the_markov_chain_says():
    moves = np.array([[0, 0.5, 0.1], [0, 0, 0.9], [0.3, 0, 0]])
    model = stratify(
        PLAIN, place=Strata(["a", "b", "c"], movement=moves), age=Strata(["y", "o"], ageing=[2.0])
    )
    start = np.zeros((2, 3, 2))
    start[0, 0, 0] = 50
    many = hivjax.ensemble(
        model, [0, 1.5], {"delta": 0.4}, {"I": start}, outputs=["I"], stochastic=True, members=2000
    )
    place = expm(1.5 * (moves - np.diag(moves.sum(axis=1))))[0]
    stage, age = stats.poisson.pmf([0, 1], 0.6), [np.exp(-0.75), -np.expm1(-0.75)]
    chance = np.einsum("s,p,a->spa", stage, place, age)
    assert (many.I % 1 == 0).all()
    np.testing.assert_allclose(many.I[:, -1].mean("member"), 50 * chance, atol=0.2)
    np.testing.assert_allclose(many.I[:, -1].var("member"), 50 * chance * (1 - chance), rtol=0.15)


@LONG
@pytest.mark.parametrize("how", [{"device": "cpu"}, {"device": "cuda"}, {"stochastic": True}])
def test_an_array_among_the_parameters(how, pretend_gpu, tmp_path):
    model = Model(
        name="leaving",
        compartments=[Compartment("I", "", infected=True, stages=3)],
        parameters=[Parameter("scale", 1.0, "", "")],
        inputs=[Input("rates", np.zeros(3), "", "")],
        flows=lambda y, p: [Flow("I", None, p.scale * p.rates * y.I)],
        initial={"I": np.full(3, 1e12)},
    )
    rates = np.array([0.1, 0.2, 0.3])
    params = {"scale": BETA, "rates": hivjax.Table([0, 5], rates[:, None] * [0, 1])}
    exposure = BETA[:, None, None] * TIMES[:, None] ** 2 / 10 * rates
    many = hivjax.ensemble(model, TIMES, params, outputs=["I"], **how)
    np.testing.assert_allclose(many.I, 1e12 * np.exp(-exposure), rtol=1e-4)
    params["rates"] = rates
    hivjax.stream(model, TIMES, params, outputs=["I"], store=tmp_path / "all", **how)
    stored = xr.open_zarr(tmp_path / "all", chunks=None)
    assert stored.parameter.values.tolist() == ["scale"]
    np.testing.assert_allclose(stored.I[:, 1], 1e12 * np.exp(-np.outer(BETA, rates)), rtol=1e-4)


@LONG
def test_a_gradient_is_the_plain_models():
    def slope(model):
        return jax.grad(
            lambda beta: hivjax.solve(model, TIMES, {"beta": beta}, outputs=["plhiv"])["plhiv"][-1]
        )(1.0)

    np.testing.assert_allclose(slope(MODEL), slope(PLAIN), rtol=1e-6)


def test_strata_that_a_result_cannot_label_are_refused():
    with pytest.raises(InputError, match="cannot be called 'quantile'"):
        hivjax.stream(stratify(PLAIN, quantile=["poor", "rich"]), TIMES, {"beta": BETA})
    with pytest.raises(InputError, match="cannot call a value 'sex'"):
        hivjax.stream(MODEL, TIMES, per_member=lambda run: {"sex": run["plhiv"][0]})
    with_peak = replace(PLAIN, outputs=lambda y, p: {"peak": y.S})
    with pytest.raises(InputError, match="cannot be called 'peak'"):
        hivjax.simulate(stratify(with_peak, peak=["a"]), TIMES)


def test_the_commands_write_each_stratum(cli, tmp_path):
    file = tmp_path / "sexes.py"
    file.write_text(
        "import hivjax\n"
        "sex = hivjax.Strata(['female', 'male'], shares=[0.6, 0.4])\n"
        "def build():\n"
        "    return hivjax.stratify(hivjax.model('sharma_plambeck'), sex=sex)\n"
    )
    done = cli(
        "ensemble", file, "--vary", "lam=20%", "--members", 32, "--years", 5, "--output", "I",
        "--output", "plhiv", "--out", tmp_path / "fan",
    )  # fmt: skip
    assert done.code == 0, done.err
    assert "I[female]" in done.out
    table = pd.read_csv(tmp_path / "fan" / "quantiles.csv")
    means = table[table.output == "I"].pivot(index="time", columns="sex", values="mean")
    np.testing.assert_allclose(means.female, 1.5 * means.male, rtol=1e-6)
    assert table[table.output == "plhiv"].sex.isna().all()

    assert cli("simulate", file, "--years", 5, "--out", tmp_path / "one").code == 0
    totals = pd.read_csv(tmp_path / "one" / "trajectory.csv")
    run = xr.load_dataset(tmp_path / "one" / "trajectory.nc")
    np.testing.assert_allclose(run.I.sel(sex="male"), 0.4 * totals.I, rtol=1e-6)
    assert "Prevalence by sex" in (tmp_path / "one" / "report.html").read_text(encoding="utf-8")


def test_the_models_command_counts_and_names_the_strata(cli):
    national = hivjax.model("national")
    states = sum(np.size(people) for people in resolve(national).initial.values())
    assert ["national", f"{states:,}"] in [
        line.split()[:2] for line in cli("models").out.split("\n")
    ]
    described = cli("models", "national").out
    for expected in ("male, female", *(given.name for given in national.inputs)):
        assert expected in described


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ("mixing=[[1, 0, 0], [0, 1, 0]]", "must be a 2 by 2 matrix or one number"),
        ("shares=[0.6, 0.6]", "The shares of risk must sum to 1, not 1.2."),
    ],
)
def test_a_fit_of_a_file_with_bad_strata_stops_at_once(cli, tmp_path, declared, message):
    file = tmp_path / "bad.py"
    file.write_text(
        "import hivjax\n"
        "def build():\n"
        f"    risk = hivjax.Strata(['low', 'high'], {declared})\n"
        "    return hivjax.stratify(hivjax.model('ale'), risk=risk)\n"
    )
    done = cli("fit", "ZAF", "--model", file, "--out", tmp_path / "out")
    (line,) = done.err.splitlines()
    assert done.code == 2
    assert message in line
    assert not (tmp_path / "out").exists()
