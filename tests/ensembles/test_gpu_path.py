"""The GPU's path, run by the CPU. benchmarks/gpu_kernels.py examines it as compiled for a GPU."""

import os
import subprocess
import sys
from dataclasses import fields

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hivjax
from hivjax import Compartment, Model, Parameter, SolveError, progression
from hivjax.ensembles import solving
from hivjax.ensembles.device_designs import chunk_on
from hivjax.ensembles.device_summaries import summary_on_device
from hivjax.ensembles.summaries import Summary
from hivjax.models import BUILT_IN
from hivjax.solvers.batches import solve_table

pytestmark = pytest.mark.usefixtures("pretend_gpu")
TIMES = np.arange(11.0)
RATES = np.linspace(0.1, 0.6, 1000)


def run(model, rate, **options):
    return hivjax.ensemble(model, TIMES, {"rate": rate}, outputs=["I"], **options)


def spread(model, members):
    ranges = {p.name: (0.8 * p.default, p.default) for p in model.parameters if p.default > 0}
    return hivjax.design(ranges, members)


def of_peak(found, exact):
    exact = exact.drop_vars(["ok", "reason"])
    peaks = abs(exact).max("time")
    shares = abs(found - exact) / peaks.where(peaks > 0, 1)
    return float(max(share.max() for share in shares.values()))


@pytest.fixture
def calls(monkeypatch):
    seen = []
    monkeypatch.setattr(solving, "solve_table", lambda *a: seen.append(a) or solve_table(*a))
    return seen


QUICK = ("sinha_klahn",)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.long) for n in BUILT_IN]
)
def test_every_model_gives_the_cpus_answers(name):
    model = hivjax.model(name)
    members = spread(model, 8 if name == "national" else 64)
    members = members | ({"art_coverage": 0.5} if name == "staged_art" else {})
    cpu, gpu = (
        hivjax.ensemble(model, np.arange(51), members, device=device, rtol=1e-8)
        for device in ("cpu", "cuda")
    )
    assert gpu.ok.all()
    assert of_peak(gpu, cpu) < 1e-5


def test_curves_of_every_kind_match_their_integrals(decay):
    at, heights = np.array([2.0, 6.5, 3.0]), np.array([[0.1], [0.3], [0.5]])
    curves = {
        lambda: 0.5 * np.maximum(TIMES - at[:, None], 0): hivjax.Step(0.0, 0.5, at),
        lambda: heights * np.where(TIMES < 2.5, TIMES**2 / 5, TIMES - 1.25): hivjax.Table(
            [0, 2.5, 20], heights * [0, 1, 1]
        ),
        lambda: heights * np.log((1 + np.exp(TIMES - 5)) / (1 + np.exp(-5))): hivjax.Logistic(
            0.0, heights[:, 0], 5.0, 1.0
        ),
    }
    for exposure, curve in curves.items():
        np.testing.assert_allclose(run(decay, curve).I, 100 * np.exp(-exposure()), rtol=2e-6)


def test_a_model_too_large_for_registers():
    chain = Model(
        name="chain",
        compartments=[Compartment("I", "", infected=True, stages=43)],
        parameters=[Parameter("rate", 1.0, "", "")],
        flows=lambda y, p: progression("I", None, p.rate * y.I),
        initial={"I": 1.0},
    )
    expected = stats.poisson.pmf(np.arange(43), np.outer(RATES[:20], TIMES)[..., None])
    np.testing.assert_allclose(run(chain, RATES[:20]).I, expected, atol=1e-7)


def test_a_straggler_leaves_the_wide_batch_and_a_stalled_member_is_finished(decay, calls):
    rate = RATES.copy()
    rate[[5, 700]] = 3000, 1e9
    many = run(decay, rate)
    np.testing.assert_allclose(many.I, 100 * np.exp(-np.outer(rate, TIMES)), rtol=2e-6, atol=1e-8)
    batches = [(how[1].kind, how[1].width) for how, *_ in calls]
    assert batches == [("wide", 512), ("wide", 512), ("wide", 256), ("separate", 256)]


@pytest.mark.parametrize("name", ["sinha_klahn", "staged_art"])
def test_the_lowered_program_has_one_reduction_a_round_in_a_loop_of_fixed_length(name, monkeypatch):
    def stop(*arguments):
        raise InterruptedError(*arguments)

    monkeypatch.setattr(solving, "solve_table", stop)
    with pytest.raises(InterruptedError) as call:
        hivjax.ensemble(hivjax.model(name), TIMES, spread(hivjax.model(name), 64))
    how, *arrays = call.value.args
    traced = jax.jit(solve_table.function, static_argnums=0).trace(how, *arrays)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()

    def inside(jaxpr):
        for step in jaxpr.eqns:
            if platforms := step.params.get("branches_platforms"):
                yield from inside(step.params["branches"][platforms.index(None)])
                continue
            yield step
            for inner in step.params.values():
                yield from inside(inner) if hasattr(inner, "eqns") else ()

    (loop,) = (step for step in inside(traced.jaxpr) if step.primitive.name == "while")
    (rounds,) = (s for s in inside(loop.params["body_jaxpr"]) if s.primitive.name == "scan")
    names = [step.primitive.name for step in inside(rounds.params["jaxpr"])]
    assert [names.count(n) for n in ("reduce", "scatter", "while", "cond")] == [1, 1, 0, 0]
    (steps,) = (s for s in inside(rounds.params["jaxpr"]) if s.primitive.name == "reduce")
    assert {v.aval.shape for step in inside(steps.params["jaxpr"]) for v in step.outvars} == {()}


def test_a_batch_is_halved_until_it_fits_and_the_results_are_the_same(decay, monkeypatch):
    whole, tried = run(decay, RATES), []

    def short_of_memory(how, *arrays):
        tried.append(how[1].width)
        if how[1].width > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return solve_table(how, *arrays)

    monkeypatch.setattr(solving, "_halved", {})
    monkeypatch.setattr(solving, "solve_table", short_of_memory)
    room = 200
    xr.testing.assert_identical(run(decay, RATES), whole)
    assert tried == [512, 256, *[128] * 8]
    room = 0
    with pytest.raises(SolveError, match="no memory left"):
        run(decay, RATES)


@pytest.mark.parametrize("method", ["lhs", "sobol", "random", "grid"])
def test_a_device_draws_the_hosts_members(method):
    design = hivjax.design({"a": (0, 1), "b": (-3, 5e4), "c": (2, 3)}, 17**3, method=method, seed=4)
    found = chunk_on(jax.devices()[0], design, 4000, 6000)
    for name, (low, high) in design.ranges.items():
        np.testing.assert_allclose(found[name], design[name][4000:], 0, 1e-15 * (high - low))


def test_a_device_makes_the_hosts_summary():
    random = np.random.default_rng(0)
    values = random.normal(size=(500, 4)) * [0, 1, 1e-200, 1e30] + [0, 1, 0, 0]
    ok = random.random(500) < 0.9
    values[~ok] = np.nan
    found, expected = summary_on_device(jnp.asarray(values), ok), Summary.of(values[ok])
    for field in fields(Summary):
        np.testing.assert_allclose(getattr(found, field.name), getattr(expected, field.name), 1e-12)
    assert summary_on_device(jnp.asarray(values), ok & False).count == 0


def test_a_stream_draws_and_reduces_on_the_device(decay, monkeypatch):
    members = hivjax.design({"rate": (0.1, 0.6)}, 1000)
    exact = 100 * np.exp(-np.outer(members["rate"], TIMES))
    monkeypatch.delattr(type(members), "chunk")
    monkeypatch.delattr(Summary, "of")
    found = hivjax.stream(
        decay, TIMES, members, outputs=["I"], per_member=lambda run: {"last": run["I"][-1]}
    )
    np.testing.assert_allclose(found.I, np.quantile(exact, found["quantile"], axis=0), rtol=1e-3)
    np.testing.assert_allclose(found.I_variance, exact.var(0, ddof=1), rtol=1e-6)
    np.testing.assert_allclose(found["last"], exact[:, -1], rtol=2e-6)


def test_a_design_with_impossible_members_is_stored_with_them_flagged(decay, tmp_path):
    members = hivjax.design({"rate": (-0.1, 0.9)}, 1000)
    found = hivjax.stream(decay, TIMES, members, outputs=["I"], store=tmp_path / "all.zarr")
    stored = xr.open_zarr(tmp_path / "all.zarr", chunks=None)
    assert found.left_out == 100
    np.testing.assert_array_equal(stored.ok, members["rate"] >= 0)


def test_sobol_indices_are_summed_on_the_device(decay, monkeypatch):
    def indices():
        found = hivjax.sensitivity(
            decay, {"rate": (0.1, 0.6), "leak": (0, 8)}, initial={"I": 100, "D": 100},
            output="D", times=[0, 5], methods="sobol", samples=256,
        )  # fmt: skip
        return found.indices[["value", "lower", "upper"]].to_numpy()

    on_device = indices()
    monkeypatch.setattr(solving.devices, "found", lambda kind: jax.devices() * (kind == "cpu"))
    on_host = indices()
    np.testing.assert_allclose(on_device[:, 0], on_host[:, 0], rtol=1e-5)
    np.testing.assert_allclose(on_device, on_host, atol=0.04)  # the resamples differ
    assert not np.array_equal(on_device[:, 1].round(4), on_host[:, 1].round(4))


@pytest.mark.parametrize("people", [1e-20, 1e2, 1e20])
def test_float32_is_as_accurate_in_any_unit(decay, people):
    many = hivjax.ensemble(
        decay, 1970 + TIMES, {"rate": RATES}, {"I": people}, outputs=["I"], precision="float32"
    )
    assert many.I.dtype == np.float32
    np.testing.assert_allclose(many.I, people * np.exp(-np.outer(RATES, TIMES)), rtol=1e-4)


ON_THREE_DEVICES = """
import hivjax, jax, numpy as np
from hivjax.ensembles import devices, job, solving
model = hivjax.Model(
    name="decay", compartments=[hivjax.Compartment("I", "", infected=True)], initial={"I": 1.0},
    parameters=[hivjax.Parameter("rate", 1.0, "", "")],
    flows=lambda y, p: [hivjax.Flow("I", None, p.rate * y.I)],
)
used, solve = set(), solving.solve_table
devices.found = lambda kind: jax.devices("cpu")
job.Job.chunk = 256
solving.solve_table = lambda *a: used.update(a[1].devices()) or solve(*a)
members = hivjax.design({"rate": (0.1, 1)}, 768, method="grid")
found = hivjax.stream(model, [0, 2], members, outputs=["I"], device="cuda")
assert len(used) == 3
np.testing.assert_allclose(found.I_mean[-1], np.exp(-2 * members["rate"]).mean(), rtol=1e-6)
"""


def test_several_devices_share_the_chunks():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], env=os.environ | flags, check=True)
