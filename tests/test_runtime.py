import os
import subprocess
import sys
import zlib

import diffrax
import jax
import numpy as np
import pytest

import hivjax
from hivjax import runtime
from hivjax._xla import options

LOOP = "xla_cpu_small_while_loop_byte_threshold"


def python(code, cache):
    settings = os.environ | {runtime.CACHE_VARIABLE: str(cache)}
    command = [sys.executable, "-W", "error::UserWarning", "-c", code]
    return subprocess.check_output(command, env=settings, text=True).split()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("--a=1", f"--a=1 --xla_backend_extra_options={LOOP}=100000000"),
        ("--xla_backend_extra_options=b=2", f"--xla_backend_extra_options={LOOP}=100000000,b=2"),
        (f"--xla_backend_extra_options={LOOP}=5", f"--xla_backend_extra_options={LOOP}=5"),
    ],
)
def test_the_users_xla_flags_are_kept(given, expected):
    assert options.with_loop_option(given) == expected


def test_the_cache_can_be_moved_turned_off_or_unusable_without_importing_jax(tmp_path):
    show = "import hivjax, sys; print(hivjax.runtime.cache_folder(), 'jax' in sys.modules)"
    (tmp_path / "file").touch()
    assert python(show, tmp_path) == [str(tmp_path / "compiled"), "False"]
    assert python(show, "off") == python(show, tmp_path / "file" / "x") == ["None", "False"]


def test_a_second_run_finds_the_solver_in_the_cache(tmp_path):
    code = (
        "import jax, hivjax; jax.monitoring.register_event_listener(lambda e, **_: print(e));"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "hivjax.simulate(hivjax.model('morey_leon_reduced'), [0, 1], outputs=['A'])"
    )
    missed = "/jax/compilation_cache/cache_misses"
    assert missed in python(code, tmp_path)
    assert any(tmp_path.glob("compiled/jit_*-cache"))
    assert missed not in python(code, tmp_path)


def test_using_jax_first_gets_one_warning_with_the_remedy():
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}

    def warned(code):
        command = [sys.executable, "-c", code]
        return subprocess.run(command, env=clean, capture_output=True, text=True, check=True).stderr

    assert warned("import jax; jax.devices(); import hivjax").count("Import hivjax before") == 1
    assert "hivjax" not in warned("import jax, hivjax; jax.devices()")


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for name, used in {"old-cache": 1, "new-cache": 3, "middle-cache": 2, "other": 0}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    runtime.trim_cache(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "other"}


def test_damaged_and_abandoned_entries_are_removed(tmp_path):
    whole = zlib.compress(bytes(range(256)) * 9)
    files = {"jit_a-cache": whole, "jit_b-cache": whole[:-9], "tmp1-cache": b"", "tmp2-cache": b""}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    os.utime(tmp_path / "tmp1-cache", (0, 0))
    runtime.remove_damaged_entries(tmp_path)
    assert {path.name for path in tmp_path.glob("*-cache")} == {"jit_a-cache", "tmp2-cache"}


def test_entries_that_jax_wrote_are_kept_until_they_are_cut_short(tmp_path):
    code = (
        "import hivjax, jax; jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "print(len(list(hivjax.runtime.cache_folder().glob('*-cache')))); jax.jit(abs)(1.0)"
    )
    assert [python(code, tmp_path) for _ in range(2)] == [["0"], ["1"]]
    (entry,) = tmp_path.glob("compiled/*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    assert [python(code, tmp_path) for _ in range(2)] == [["0"], ["1"]]


def test_a_users_own_diffrax_code_keeps_its_checks():
    hivjax.simulate(hivjax.model("ale"), [0, 1])
    decay = diffrax.ODETerm(lambda t, y, _: -y)
    with pytest.raises(Exception, match="maximum number of solver steps"):
        diffrax.diffeqsolve(decay, diffrax.Euler(), 0.0, 1.0, 0.01, 1.0, max_steps=4)


def test_a_solve_never_calls_back_into_python():
    solve = jax.jit(lambda times: hivjax.solve(hivjax.model("ale"), times, outputs=["plhiv"]))
    assert "callback" not in solve.lower(np.arange(3.0)).as_text()
