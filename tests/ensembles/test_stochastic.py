import jax
import numpy as np
import pytest
import xarray as xr
from jax.extend.random import threefry_2x32
from scipy import stats
from scipy.integrate import solve_ivp

import hivjax
from hivjax import Compartment, Flow, InputError, Model, Parameter, runtime
from hivjax.ensembles import devices, streaming
from hivjax.models import BUILT_IN
from hivjax.solvers import random_numbers

DEFAULTS = {"beta": 2.0, "onset": 1.0, "leave": 0.0, "death": 0.5, "late": 0.0, "arrive": 0.0}
MODEL = Model(
    name="outbreak",
    compartments=[Compartment(name, "", infected=name in "IA") for name in "SIA"],
    parameters=[Parameter(name, value, "", "", lower=-1e9) for name, value in DEFAULTS.items()],
    flows=lambda y, p: [
        Flow(None, "S", p.arrive),
        Flow("S", "I", (p.beta * y.I + p.late * y.A) * y.S / (y.total + 1e-30), infection=True),
        Flow("I", "A", p.onset * y.I),
        Flow("I", None, p.leave * y.I),
        Flow("A", None, p.death * y.A, hiv_death=True),
    ],
    initial={"S": 1e9, "I": 1.0},
)
LONG = pytest.mark.long
OUTPUTS = ["S", "I", "A", "cumulative_infections", "cumulative_deaths"]


def run(times, params=None, initial=None, members=20_000, how=hivjax.ensemble, **options):
    options = {"outputs": OUTPUTS, "stochastic": True, "members": members} | options
    return how(MODEL, times, params, initial, **options)


def test_the_generator_is_threefry():
    key, counter = np.uint32([7, 2**32 - 1]), np.arange(8, dtype=np.uint32)
    ours = jax.jit(random_numbers.threefry)(tuple(key), (counter[:4], counter[4:]))
    np.testing.assert_array_equal(np.hstack(ours), threefry_2x32(key, counter))


@pytest.mark.parametrize(
    ("trials", "chance", "error"),
    [
        (0, 0.3, 0), (1, 0.3, 0), (7, 1.0, 0), (19, 0.5, 0), (30, 0.9, 0), (1e12, 9.9e-12, 0),
        (20, 0.5, 1e-3), (100, 0.1, 1e-3), (1e12, 1e-11, 1e-3), (1e6, 0.8, 1e-5),
    ],
)  # fmt: skip
def test_draws_have_the_binomial_distribution(trials, chance, error):
    u = (np.arange(2**17) + 0.5) / 2**17
    draw = jax.jit(lambda u, *rest: random_numbers.binomial(lambda: u, *rest))
    found = np.sort(draw(u, np.full_like(u, trials), np.full_like(u, chance)))
    values = np.unique(found)
    below = np.searchsorted(found, values, "right") / len(u)
    np.testing.assert_allclose(below, stats.binom.cdf(values, trials, chance), 0, error + 2**-17)


@pytest.mark.parametrize(
    ("params", "cases", "years", "chance"),
    [
        ({"beta": 2.0, "onset": 0.0, "leave": 1.0}, 1, 6, 1 / 2),
        pytest.param({"beta": 15.0, "onset": 0.0, "leave": 10.0}, 3, 1.6, (2 / 3) ** 3, marks=LONG),
        # Two stages, with 1 and 2 offspring: q = 1 / ((2 - q) (3 - 2 q)).
        pytest.param({"beta": 4, "onset": 4, "late": 1}, 1, 12, (5 - 17**0.5) / 4, marks=LONG),
    ],
)
def test_extinction_is_that_of_the_branching_process(params, cases, years, chance):
    found = run([0, years], params, {"S": 1e12, "I": cases}, members=30_000, how=hivjax.stream)
    assert found.extinction.values == pytest.approx([0, chance], abs=0.01)


def test_the_mean_approaches_the_ode_as_the_population_grows():
    def slope(t, y):
        infections = 2 * y[1] * y[0] / y.sum()
        return [-infections, infections - y[1], y[1] - 0.5 * y[2]]

    times = np.arange(11.0)
    exact = solve_ivp(slope, (0, 10), [0.99, 0.01, 0], t_eval=times, rtol=1e-10, atol=1e-12).y[1]
    errors = []
    for size in (1e2, 1e4, 1e8):
        mean = run(times, None, {"S": 0.99 * size, "I": 0.01 * size}, 2000).I.mean("member")
        errors.append(np.abs(mean / size - exact).max() / exact.max())
    assert errors[0] > 0.2
    assert errors[1] < 0.01
    assert errors[2] < 5e-4


def gillespie(random, runs, years):
    """Every event, one by one, in all the runs at once."""
    changes = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, -1, 0], [0, 0, -1]])
    y, t = np.tile([30, 2, 0], (runs, 1)), np.zeros(runs)
    while (t < years).any():
        S, I, A = y.T  # noqa: E741
        force = 2 * I / np.maximum(y.sum(axis=1), 1)
        rates = np.cumsum([np.ones(runs), force * S, I, 0.3 * I, 0.5 * A], axis=0)
        t += random.exponential(1 / rates[-1])
        y += (t < years)[:, None] * changes[(rates < random.random(runs) * rates[-1]).sum(axis=0)]
    return y


def test_a_small_outbreak_matches_gillespies_exact_simulation():
    many = run([0, 3], {"arrive": 1.0, "leave": 0.3}, {"S": 30, "I": 2})
    exact = gillespie(np.random.default_rng(0), 20_000, 3)
    for name, column in zip("SIA", exact.T, strict=True):
        assert stats.ks_2samp(many[name][:, -1], column).statistic < 0.02


def test_competing_flows_share_their_source_as_a_multinomial():
    many = run([0, 1], {"beta": 0.0, "onset": 3.0, "leave": 1.0, "death": 0.0}, {"I": 200})
    shares = np.array([np.exp(-4), 0.75 * -np.expm1(-4)])
    found = np.array([many.I[:, -1], many.A[:, -1]])
    np.testing.assert_allclose(found.mean(axis=1), 200 * shares, rtol=0.015)
    covariance = 200 * (np.diag(shares) - np.outer(shares, shares))
    np.testing.assert_allclose(np.cov(found), covariance, rtol=0.05, atol=0.2)


def test_counts_are_whole_never_negative_and_add_up():
    """People are taken out of S at a fixed rate, whether or not it has any."""
    many = run(np.arange(6), {"onset": 20.0, "beta": 60.0}, {"S": 12, "I": 3}, 2000)
    drained = run(np.arange(6), {"arrive": -4.0}, {"S": 5, "I": 3}, 2000)
    for runs in (many, drained):
        counts = runs[OUTPUTS].to_array().values
        assert ((counts >= 0) & (counts % 1 == 0)).all()
    assert (many.S + many.cumulative_infections == 12).all()
    assert (many.S + many.I + many.A + many.cumulative_deaths == 15).all()
    np.testing.assert_array_equal(many.extinct, many.I + many.A == 0)
    assert drained.S[:, -1].max() == 0


def test_a_rate_that_jumps_is_followed():
    params = {"beta": 0.0, "onset": hivjax.Step(0.0, 50.0, 0.98)}
    left = run([0, 0.98, 1], params, {"I": 1e8}, 64).I.mean("member")
    np.testing.assert_allclose(left, 1e8 * np.exp([0, 0, -1]), rtol=2e-4)


def test_a_path_depends_only_on_the_seed_and_the_index(monkeypatch):
    def paths(members, **options):
        return run([0, 2, 4], None, {"S": 500.5, "I": 2}, members, **options)[OUTPUTS].to_array()

    many = paths(1500)
    assert len(np.unique(many.values[0, :, -1])) > 50
    assert not many.equals(paths(1500, seed=1))
    xr.testing.assert_equal(paths(7), many[:, :7])
    monkeypatch.setattr(runtime, "cores", lambda: 5)
    xr.testing.assert_equal(paths(1500), many)
    monkeypatch.setattr(devices, "found", lambda kind: jax.devices("cpu"))
    xr.testing.assert_equal(paths(1500, device="cuda"), many)


def test_a_stream_resumes_and_summarises_the_same_paths(tmp_path, monkeypatch):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    def stream(**options):
        return run([0, 3], None, {"S": 50, "I": 1}, 3000, hivjax.stream, **options)

    monkeypatch.setattr(streaming, "SAVE_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        stream(checkpoint=tmp_path, progress=interrupt)
    with pytest.raises(InputError, match="holds a run with another"):
        stream(checkpoint=tmp_path, seed=1)
    found, many = stream(checkpoint=tmp_path), run([0, 3], None, {"S": 50, "I": 1}, 3000)
    np.testing.assert_allclose(found.extinction, many.extinction, rtol=1e-12)
    np.testing.assert_allclose(found.S, many.S.quantile(found["quantile"], "member"), rtol=1e-12)


def test_a_cluster_gives_the_same_paths():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "n_workers": 2, "processes": False, "dashboard_address": None}
    arguments = [0, 3], None, {"S": 50, "I": 1}, 3000, hivjax.stream
    with distributed.LocalCluster(protocol="tcp", **options) as local:
        found = run(*arguments, scheduler=local.scheduler_address)
    xr.testing.assert_identical(found, run(*arguments))


def test_a_fraction_of_a_person_is_one_with_that_chance():
    start = run([0, 1e-6], None, {"S": 10.25, "I": 3}).isel(time=0)
    assert set(start.S.values) == {10, 11}
    assert start.S.mean().item() == pytest.approx(10.25, abs=0.01)
    assert (start.I == 3).all()


def test_counts_beyond_float32s_whole_numbers():
    with pytest.raises(InputError, match=r"up to 16,777,216.*starts at 1,000,000,001.*float64"):
        run([0, 1], precision="float32")
    many = run([0, 1], {"arrive": [0, 1e6]}, {"S": 16e6, "I": 1}, 2, precision="float32")
    assert many.ok.values.tolist() == [True, False]
    assert "whole numbers" in many.reason.values[1]


def test_members_that_fail_do_so_alone():
    params = {"onset": [1, 1e9, 1e308, np.nan], "late": 1.0}
    many = run([0, 1], params, {"S": 1e6, "I": 1e4}, 4, max_steps=300)
    assert many.ok.values.tolist() == [True, False, False, False]
    assert "ran out of steps" in many.reason.values[1]
    assert "not finite" in many.reason.values[2]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*moves whole units")
@pytest.mark.parametrize("name", BUILT_IN)
def test_every_model_follows_its_ode_in_a_huge_population(name):
    model, times = hivjax.model(name), np.arange(6)
    size = sum(np.sum(people) for people in model.initial.values())
    initial = {key: np.multiply(people, 1e12 / size) for key, people in model.initial.items()}
    contact = [p.name for p in model.parameters if p.name == "lam" or "million" in p.unit]
    params = {p.name: p.default for p in model.parameters}
    contact += ["beta"] * name.startswith("maruthi_tripathi")  # it multiplies shares
    params |= {key: params[key] * size / 1e12 for key in contact}
    many = hivjax.ensemble(model, times, params, initial, stochastic=True, members=8)
    exact = hivjax.simulate(model, times, params, initial)
    np.testing.assert_allclose(many.plhiv.mean("member"), exact.plhiv, rtol=1e-3)
    assert all((many[key] % 1 == 0).all() for key in model.shapes)


def test_a_population_that_dies_out_is_extinct_and_has_not_failed():
    model = Model(
        name="alone",
        compartments=[Compartment("S", ""), Compartment("I", "", infected=True)],
        parameters=[],
        flows=lambda y, p: [
            Flow("S", "I", 0.3 * y.S * y.I / y.total, infection=True),
            Flow("I", None, 0.2 * y.I, hiv_death=True),
        ],
        outputs=lambda y, p: {"prevalence": y.I / y.total},
        initial={"I": 1},
    )
    outputs = ["plhiv", "prevalence", "new_infections"]
    runs = hivjax.ensemble(model, [0, 1, 5], outputs=outputs, stochastic=True, members=4000)
    assert runs.ok.all()
    assert float(runs.extinction[-1]) == pytest.approx(1 - np.exp(-1), abs=0.025)
    np.testing.assert_array_equal(runs.prevalence, runs.plhiv)
    assert not runs.new_infections.any()
