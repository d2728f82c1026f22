"""The cache of compiled programs may cost time, but never gives a wrong result."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax import runtime
from hivjax._xla.fingerprint import UnidentifiableError, fingerprint
from hivjax._xla.program import program
from hivjax.core import dynamics
from hivjax.core.model import Input

RATE = 0.1  # as a constant that a model file imports


def flows(y, p):
    return [hivjax.Flow("I", None, RATE * y.I)]


def decay():
    parts = [hivjax.Compartment("I", "infected", infected=True)]
    return hivjax.Model(name="decay", compartments=parts, parameters=[], flows=flows, initial={})


def slope(model, people):
    return dynamics.rates_of_change(model, {"I": people}, {})["I"]


def run():
    """As a new process would: nothing is in memory."""
    return float(program(slope)(decay(), np.float64(10)))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    tmp_path.chmod(0o700)
    monkeypatch.setattr(runtime, "cache_folder", lambda: tmp_path)
    return tmp_path


def test_a_changed_constant_misses(cache, monkeypatch):
    assert run() == run() == -1
    assert len(list(cache.iterdir())) == 1
    monkeypatch.setattr(sys.modules[__name__], "RATE", 0.3)
    assert run() == -3


def test_a_fingerprint_covers_a_users_equations_and_calibration(monkeypatch):
    def driven(factor):
        own = hivjax.Calibration(driven={"a": lambda p, region: factor * region.art_coverage})
        return fingerprint(replace(decay(), calibration=own))

    before = fingerprint(decay())
    assert (before, driven(1.0)) == (fingerprint(decay()), driven(1.0))
    assert driven(1.0) != driven(2.0)
    monkeypatch.setattr(sys.modules[__name__], "RATE", 0.1 + 1e-15)
    assert fingerprint(decay()) != before
    with pytest.raises(UnidentifiableError):
        fingerprint(lambda: RATE)


@pytest.mark.parametrize("fault", ["cut", "empty", "another's", "a folder"])
def test_a_damaged_or_foreign_file_is_a_miss(cache, fault):
    program(lambda _, x: jnp.sin(x))(None, np.float64(10))
    (other,) = cache.iterdir()
    run()
    (own,) = set(cache.iterdir()) - {other}
    content = {"cut": own.read_bytes()[:-9], "empty": b"", "another's": other.read_bytes()}
    own.unlink()
    own.mkdir() if fault == "a folder" else own.write_bytes(content[fault])
    assert run() == -1


def test_only_its_owner_can_write_to_it_and_a_shared_one_is_not_used(cache):
    run()
    (own,) = cache.iterdir()
    assert not own.stat().st_mode & 0o077
    own.unlink()
    cache.chmod(0o777)
    assert run() == -1
    assert not any(cache.iterdir())


def test_its_size_is_bounded(cache, monkeypatch):
    run()
    (own,) = cache.iterdir()
    monkeypatch.setattr(runtime, "CACHE_BYTES", 2.5 * own.stat().st_size)
    for power in range(2, 7):
        program(lambda n, x: x**n)(power, np.float64(10))
    assert 0 < sum(path.stat().st_size for path in cache.iterdir()) <= runtime.CACHE_BYTES


def test_a_warm_fit_traces_nothing_and_imports_no_sampling_library(tmp_path):
    code = f"""
import sys, hivjax, jax
from hivjax.cli.main import main
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **how: print(event, how))
try:
    main(["fit", "KEN", "--model", "ale", "--method", "least-squares", "--out", r"{tmp_path}"])
finally:
    print([name for name in ("numpyro", "diffrax", "matplotlib", "arviz") if name in sys.modules])
"""
    *_, warm = (subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2))
    assert "report.html" in warm
    assert not [line for line in warm.splitlines() if "compile" in line and "cholesky" not in line]
    assert warm.endswith("[]\n")


INGREDIENTS = ("rate", "matrix", "weights", "inner", "slope", "input", "stages")


def assembled(values):
    """A model with a constant in each of the places where one can hide."""

    @jax.custom_jvp
    def damped(x):
        return x

    damped.defjvp(lambda x, dx: (x[0], values["slope"][0] * dx[0]))
    inner = jax.jit(lambda x: x * jnp.asarray(values["inner"]).mean())

    def flows(y, p):
        mixed = jax.lax.map(lambda row: row @ y.I, values["matrix"].reshape(12, 12))
        rate = values["rate"][0] * mixed * jnp.asarray(values["weights"])[:12] * p.table.sum()
        return [
            hivjax.Flow("I", None, inner(damped(rate)) * values["weights"].sum()),
            hivjax.Flow(("I", int(12 * values["stages"][0] % 12)), None, 1.0),
        ]

    return hivjax.Model(
        name="assembled",
        compartments=[hivjax.Compartment("I", "", infected=True, stages=12)],
        parameters=[],
        flows=flows,
        initial={},
        inputs=[Input("table", values["input"], "", "")],
    )


def change_and_derivative(model, people):
    return jax.jvp(partial(slope, model), (people,), (people,))


@pytest.mark.parametrize("ingredient", INGREDIENTS)
def test_a_change_to_any_one_ingredient_gives_what_it_gives_without_a_cache(
    ingredient, cache, monkeypatch
):
    random = np.random.default_rng(INGREDIENTS.index(ingredient))
    sizes = {"matrix": 144, "weights": 300, "inner": 300, "input": 300}  # over 1,024 bytes
    values = {name: random.uniform(0.1, 1, sizes.get(name, 1)) for name in INGREDIENTS}
    changed = {name: array.copy() for name, array in values.items()}
    changed[ingredient][random.integers(len(values[ingredient]))] += 0.4

    def result(values):
        return np.array(program(change_and_derivative)(assembled(values), np.arange(1.0, 13)))

    before, after = result(values), result(changed)
    np.testing.assert_array_equal(result(values), before)
    assert fingerprint(assembled(values)) != fingerprint(assembled(changed))
    monkeypatch.setattr(runtime, "cache_folder", lambda: None)
    np.testing.assert_array_equal(after, result(changed))
    assert not np.array_equal(after, before)


def test_a_constant_that_changes_while_python_runs_is_followed(cache, monkeypatch):
    model = replace(decay(), initial={"I": 100.0})

    def left(times):
        together = hivjax.ensemble(model, times, None, {"I": [100.0, 100.0]}, outputs=["plhiv"])
        return float(together.plhiv[0, -1]), float(hivjax.simulate(model, times).plhiv[-1])

    for rate, times in ((0.1, [0, 10]), (0.2, [0, 10]), (0.2, [0, 5, 10]), (0.1, [0, 5, 10])):
        monkeypatch.setattr(sys.modules[__name__], "RATE", rate)
        assert left(times) == pytest.approx([100 * np.exp(-10 * rate)] * 2, rel=1e-4)


def test_a_checkpoint_of_other_constants_is_not_resumed(tmp_path):
    values = {name: np.full(144, 1e-3) for name in INGREDIENTS}
    model, start = assembled(values), {"I": np.full((2, 12), 100.0)}
    hivjax.stream(model, [0, 1], None, start, checkpoint=tmp_path)
    hivjax.stream(model, [0, 1], None, start, checkpoint=tmp_path)
    values["matrix"][77] = 0.5
    with pytest.raises(hivjax.InputError, match="another model"):
        hivjax.stream(model, [0, 1], None, start, checkpoint=tmp_path)


def test_a_renamed_flag_or_option_does_no_harm(cache, monkeypatch):
    monkeypatch.setattr("hivjax._xla.fingerprint._SETTINGS", ("jax_renamed",))
    runtime._set("jax_renamed", 1)
    assert float(program(slope, {"xla_renamed": 1})(decay(), np.float64(10))) == -1
