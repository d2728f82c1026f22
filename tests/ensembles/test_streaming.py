import socket
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import hivjax
from hivjax import Flow, InputError, runtime
from hivjax.ensembles import cluster, streaming

TIMES = np.arange(11.0)


def stream(model, params, **options):
    options = {"per_member": lambda run: {"last": run["I"][-1]}} | options
    return hivjax.stream(model, TIMES, params, outputs=["I"], **options)


@pytest.fixture(scope="module")
def whole(decay, rates):
    return stream(decay, rates)


def test_summaries_match_the_closed_form(whole, rates):
    exact = 100 * np.exp(-np.outer(rates["rate"], TIMES))
    np.testing.assert_allclose(whole.I, np.quantile(exact, whole["quantile"], axis=0), rtol=1e-3)
    np.testing.assert_allclose(whole.I_mean, exact.mean(0), rtol=1e-6)
    np.testing.assert_allclose(whole.I_variance, exact.var(0, ddof=1), rtol=1e-6)
    np.testing.assert_allclose(whole["last"], exact[:, -1], rtol=2e-6)


def test_failures_are_left_out_and_counted(decay, rates, tmp_path):
    rate = rates["rate"].copy()
    rate[[3, 20_000, 30_000]] = 1e9, np.nan, np.nan
    found = stream(decay, {"rate": rate}, store=tmp_path / "all.zarr", stiff=False)
    assert (found.members, found.left_out) == (40_000, 3)
    assert "2, such as member 20000: rate must be a finite" in found.reasons
    stored = xr.open_zarr(tmp_path / "all.zarr", chunks=None)
    many = hivjax.ensemble(decay, TIMES, {"rate": rate}, outputs=["I"], stiff=False)
    xr.testing.assert_equal(stored[["I", "ok"]], many[["I", "ok"]])
    np.testing.assert_array_equal(stored.parameters.sel(parameter="rate"), rate)
    np.testing.assert_allclose(found.I_mean, many.I.mean("member"), rtol=1e-12)


@pytest.mark.parametrize("cores", [1, 5])
def test_results_do_not_depend_on_the_threads(decay, rates, whole, monkeypatch, cores):
    monkeypatch.setattr(runtime, "cores", lambda: cores)
    xr.testing.assert_identical(stream(decay, rates), whole)


def test_an_interrupted_run_resumes_to_the_same_result(decay, rates, whole, tmp_path, monkeypatch):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    monkeypatch.setattr(streaming, "SAVE_SECONDS", 0)
    places, seen = {"checkpoint": tmp_path / "saved", "store": tmp_path / "all.zarr"}, []
    with pytest.raises(KeyboardInterrupt):
        stream(decay, rates, progress=interrupt, **places)
    faster = replace(decay, flows=lambda y, p: [Flow("I", "D", 2 * p.rate * y.I)])
    for other in [(faster, rates), (decay, rates | {"leak": 1e-9})]:
        with pytest.raises(InputError, match="holds a run with another"):
            stream(*other, **places)
    resumed = stream(decay, rates, progress=lambda done, total: seen.append(done), **places)
    assert seen == [16_384, 32_768, 40_000]
    xr.testing.assert_identical(resumed, whole)
    np.testing.assert_array_equal(
        xr.open_zarr(places["store"], chunks=None).I[:, -1], whole["last"]
    )


def test_a_store_never_replaces_other_files(decay, rates, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not this run's store"):
        stream(decay, rates, store=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [50]}, "shares from 0 to 1"),
        ({"per_member": lambda run: run["I"][0]}, "must return a dict"),
        ({"per_member": lambda run: {"x": run["D"]}}, "not among outputs"),
        ({"per_member": lambda run: {"x": float(run["I"][0])}}, "jax.numpy"),
        ({"per_member": lambda run: {"I_max": run["I"].max()}}, "uses that name"),
    ],
)
def test_bad_input(decay, rates, options, message):
    with pytest.raises(InputError, match=message):
        stream(decay, rates, **options)


def test_a_cluster_that_loses_a_worker_gives_the_same_result(decay, rates):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    members = hivjax.design(rates.ranges, 200_000)
    with (
        distributed.LocalCluster(
            host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None
        ) as local,
    ):
        victim = psutil.Process(next(iter(local.workers.values())).pid)

        def kill_one(done, total):
            if done == 32_768:
                victim.kill()

        found = stream(decay, members, scheduler=local.scheduler_address, progress=kill_one)
        assert not victim.is_running()
        squares = cluster.run_each(lambda n: n * n, range(20), scheduler=local.scheduler_address)
        assert dict(squares) == {n: n * n for n in range(20)}
    xr.testing.assert_identical(found, stream(decay, members))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler at"):
            cluster.connect(f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
