"""What Windows does differently, imitated here. Windows itself has never run these tests."""

import errno
import io
import os
import re
import stat
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hivjax import InputError, runtime
from hivjax._xla import store
from hivjax.cli.main import main
from hivjax.ensembles.store import Store
from hivjax.report.folder import claimed_folder, result_folder

DEVICES = r"(?:con|prn|aux|nul|com\d|lpt\d)(?:\..*)?"
FORBIDDEN = re.compile(rf'.*[<>:"\\|?*\0-\x1f].*|.*[. ]|{DEVICES}', re.IGNORECASE)


def check_folder(*arguments):
    with claimed_folder(*arguments):
        pass


@pytest.fixture
def no_posix_calls(monkeypatch):
    for name in ("geteuid", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)


@pytest.fixture
def open_elsewhere(monkeypatch):
    """The files that another program holds, and that can be neither moved nor deleted."""
    held = set()
    for name in ("rename", "replace", "unlink"):

        def guarded(*paths, original=getattr(os, name), **options):  # noqa: B008
            if held & set(map(Path, paths)):
                error = PermissionError(errno.EACCES, "It is being used by another process")
                error.winerror = 32
                raise error
            return original(*paths, **options)

        monkeypatch.setattr(os, name, guarded)
    return held


@pytest.fixture
def windows_names(monkeypatch):
    def mkdir(path, *arguments, original=os.mkdir, **options):
        path = Path(path)
        if FORBIDDEN.fullmatch(path.name):
            raise OSError(errno.EINVAL, "The directory name syntax is incorrect")
        if path.name.casefold() in {other.name.casefold() for other in path.parent.iterdir()}:
            raise FileExistsError(errno.EEXIST, "It exists")
        return original(path, *arguments, **options)

    monkeypatch.setattr(os, "mkdir", mkdir)


def test_a_code_page_that_lacks_a_letter_does_not_stop_a_command(tmp_path, monkeypatch):
    table = tmp_path / "table.csv"
    table.write_text("Country,Year,HIV prevalence 15-49 (%)\nHà Nội,2020,0.5\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit) as ended:
        main(["data", "list", str(table)])
    pipe.flush()
    assert not ended.value.code
    assert "Hà N?i" in pipe.buffer.getvalue().decode("cp1252")


def test_cores_and_the_cache_need_no_posix_call(no_posix_calls, tmp_path, monkeypatch):
    tmp_path.chmod(0o777)  # as Windows describes every folder
    monkeypatch.setattr(runtime, "cache_folder", lambda: tmp_path)
    store.write("key", b"\r\n\x1a\n")
    assert store.read("key") == b"\r\n\x1a\n"
    assert runtime.cores() == os.cpu_count()


def test_memory_is_known_without_sysconf(monkeypatch):
    known = runtime.memory_bytes()
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert runtime.memory_bytes() == known
    with pytest.raises(InputError, match="this machine has"):
        runtime.check_memory(2 * known, "It")


def test_an_open_cache_entry_does_not_keep_the_others(open_elsewhere, tmp_path):
    for name, used in {"old-cache": 1, "open-cache": 2, "new-cache": 3}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    open_elsewhere.add(tmp_path / "open-cache")
    runtime.trim_cache(tmp_path, 150)
    assert {path.name for path in tmp_path.iterdir()} == {"open-cache", "new-cache"}


def write_result(out, text, meanwhile=lambda: None):
    with result_folder(out, "fit", {}) as scratch:
        for name in ("report.html", "summary.csv"):
            (scratch / name).write_text(text)
        meanwhile()


def test_a_table_that_is_open_is_named_and_the_result_stays_whole(open_elsewhere, tmp_path):
    write_result(tmp_path, "old")
    with pytest.raises(InputError, match=r"summary\.csv is open in another program"):
        write_result(tmp_path, "new", lambda: open_elsewhere.add(tmp_path / "summary.csv"))
    with pytest.raises(InputError, match=r"summary\.csv is open in another program"):
        check_folder(tmp_path, "fit")  # which commands call before their work
    assert {path.name for path in tmp_path.iterdir()} == {"report.html", "summary.csv", "run.json"}
    assert (tmp_path / "report.html").read_text() == "old"


def test_an_open_observation_table_is_named(open_elsewhere, cli, tmp_path):
    given, out = tmp_path / "given.csv", tmp_path / "out.csv"
    given.write_text("Country,Year,HIV prevalence 15-49 (%)\nKenya,2020,4.5\n")
    assert cli("data", "import", given, "--out", out).code == 0
    open_elsewhere.add(out)
    assert "out.csv is open in another program" in cli("data", "import", given, "--out", out).err


def test_results_are_written_in_a_folder_as_open_as_any_other(tmp_path):
    """On Windows a file takes its folder's permissions, and keeps them when it is moved."""
    (usual := tmp_path / "usual").mkdir()
    with result_folder(tmp_path / "out", "fit", {}) as scratch:
        assert stat.S_IMODE(scratch.stat().st_mode) == stat.S_IMODE(usual.stat().st_mode)


@pytest.mark.parametrize("name", ["fit 12:30", "what?/fit", "aux"])
def test_a_forbidden_folder_is_refused_before_the_work(windows_names, tmp_path, name):
    with pytest.raises(InputError, match="syntax is incorrect"):
        check_folder(tmp_path / name, "fit")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("names", [["I", "i"], ["S", "aux"], ["S", "ratio:f/m"]])
def test_a_store_refuses_outputs_that_cannot_be_folders(windows_names, tmp_path, names):
    like = xr.Dataset({name: (("member", "time"), np.zeros((1, 2))) for name in names})
    with pytest.raises(InputError, match=f"output '{names[1]}'"):
        Store(tmp_path / "all.zarr", like, 4, 2, "mark")
    assert not any(tmp_path.iterdir())


def test_windows_can_check_the_source_out(tracked):
    assert [name for name in tracked if any(map(FORBIDDEN.fullmatch, name.split("/")))] == []
    assert len({name.casefold() for name in tracked}) == len(tracked)
    assert max(map(len, tracked)) < 160  # of 260 for the whole path
