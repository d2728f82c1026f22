import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hivjax import InputError, __version__
from hivjax.files import sha256
from hivjax.report import folder as module
from hivjax.report.folder import claimed_folder, result_folder

OLD = {"report.html": "old", "both.csv": "old", "only_old.csv": "old", "store/part": "old"}
NEW = {"report.html": "new", "both.csv": "new", "only_new.csv": "new", "store/piece": "new"}
FOREIGN = {"notes.txt": "mine", ".hivjax-checkpoints/region/fit.json": "kept"}


def check_folder(*arguments):
    with claimed_folder(*arguments):
        pass


@pytest.fixture(autouse=True)
def quick_versions(monkeypatch):
    monkeypatch.setattr(module, "version", lambda name: "1.0")


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write(out, files, command="fit"):
    with result_folder(out, command, {"run": files["report.html"]}) as scratch:
        put(scratch, files)


def contents(out):
    """Every file's text, with run.json as the run that it describes."""
    files = (path for path in out.rglob("*") if path.is_file())
    found = {path.relative_to(out).as_posix(): path.read_text() for path in files}
    if "run.json" in found:
        found["run.json"] = json.loads(found["run.json"])["settings"]["run"]
    return found


def whole(files):
    return files | {"run.json": files["report.html"]} if files else {}


def test_the_record_describes_the_run(tmp_path):
    (data := tmp_path / "data.csv").write_bytes(b"abc")
    out, settings = tmp_path / "a" / "b", {"times": np.arange(2), "from": Path("x"), "r": "Côte"}
    with result_folder(out, "fit", settings, seed=7, inputs={"data.csv": sha256(data)}) as scratch:
        put(scratch, {"report.html": ""})
    record = json.loads((out / "run.json").read_text(encoding="utf-8"))
    assert record.pop("versions")["hivjax"] == __version__
    assert record == {
        "format_version": 1,
        "command": "fit",
        "settings": {"times": [0, 1], "from": "x", "r": "Côte"},
        "seed": 7,
        "inputs": {"data.csv": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"},
        "files": ["report.html", "run.json"],
    }


def test_a_file_name_that_is_not_unicode_is_still_recorded(tmp_path):
    name = b"donn\xe9es.csv".decode(errors="surrogateescape")
    with result_folder(tmp_path, "fit", {}, inputs={name: "0"}):
        pass
    assert json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))["inputs"] == {name: "0"}


def test_a_second_run_replaces_the_first_and_keeps_other_files(tmp_path):
    write(tmp_path, OLD)
    put(tmp_path, FOREIGN)
    write(tmp_path, NEW)
    assert contents(tmp_path) == whole(NEW) | FOREIGN


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failure_while_writing_changes_nothing(tmp_path, error):
    def fail():
        with result_folder(tmp_path, "fit", {}) as scratch:
            put(scratch, NEW)
            raise error

    write(tmp_path, OLD)
    with pytest.raises(error):
        fail()
    assert contents(tmp_path) == whole(OLD)


def test_a_full_disk_is_one_message(tmp_path):
    with (
        pytest.raises(InputError, match="no space left on device"),
        result_folder(tmp_path, "fit", {}),
    ):
        raise OSError(28, "No space left on device")


def before_each_change(patch, action):
    for name in ("rename", "unlink", "rmdir", "mkdir"):

        def changed(*arguments, original=getattr(os, name), **options):  # noqa: B008
            action()
            return original(*arguments, **options)

        patch.setattr(os, name, changed)


def prepare(out, earlier):
    """An earlier result, of which the user may have deleted files, and the user's own files."""
    put(out, FOREIGN)
    if earlier:
        write(out, OLD)
    for name in OLD.keys() - earlier.keys():
        (out / name).unlink(missing_ok=True)


EARLIER = pytest.mark.parametrize(
    "earlier",
    [OLD, {}, {name: text for name, text in OLD.items() if name != "both.csv"}],
    ids=["second run", "first run", "a file was deleted"],
)


def visible(out):
    return {k: v for k, v in contents(out).items() if k in FOREIGN or not k.startswith(".hivjax-")}


@EARLIER
def test_ctrl_c_at_any_step_leaves_one_whole_result(tmp_path, monkeypatch, earlier):
    outcomes = set()
    for step in itertools.count():
        prepare(out := tmp_path / str(step), earlier)
        countdown = itertools.count(step, -1)

        def interrupt(countdown=countdown):
            if next(countdown) == 0:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            before_each_change(patch, interrupt)
            try:
                write(out, NEW)
                break
            except KeyboardInterrupt:
                pass
        assert visible(out) in (whole(earlier) | FOREIGN, whole(NEW) | FOREIGN)
        outcomes.add(visible(out).get("run.json"))
        write(out, NEW)
        assert visible(out) == whole(NEW) | FOREIGN
    assert outcomes == {earlier.get("report.html"), "new"}


@EARLIER
def test_a_kill_at_any_step_is_undone_by_the_next_command(tmp_path, monkeypatch, earlier):
    """A kill runs no clean-up, so the folder stays as it was before one of the changes."""
    prepare(out := tmp_path / "out", earlier)
    states = []
    with monkeypatch.context() as patch:
        before_each_change(patch, lambda: states.append(raw_files(out)))
        write(out, NEW)
    assert any("run.json" not in state and "only_new.csv" in state for state in states)
    for state in states:
        shutil.rmtree(out)
        put(out, state)
        if "run.json" not in state:  # which is how a reader can tell
            check_folder(out, "fit")
        assert visible(out) in (whole(earlier) | FOREIGN, whole(NEW) | FOREIGN)


def raw_files(out):
    return {p.relative_to(out).as_posix(): p.read_text() for p in out.rglob("*") if p.is_file()}


@pytest.mark.parametrize("name", ["report.html", "run.json", "both.csv"])
def test_a_file_of_the_users_is_never_overwritten(tmp_path, name):
    put(tmp_path, {name: "mine"})
    with pytest.raises(InputError, match=f"{name} exists, and is not part of a hivjax result"):
        check_folder(tmp_path, "fit", ["both.csv"])
    with pytest.raises(InputError):
        write(tmp_path, NEW)
    assert raw_files(tmp_path) == {name: "mine"}


def test_another_commands_result_is_refused(tmp_path):
    write(tmp_path, OLD)
    with pytest.raises(InputError, match="holds a result of 'hivjax fit'"):
        write(tmp_path, NEW, "simulate")
    assert contents(tmp_path) == whole(OLD)


def test_an_edited_record_cannot_remove_files_elsewhere(tmp_path):
    write(out := tmp_path / "out", OLD)
    put(tmp_path, {"thesis.txt": "mine"})
    record = json.loads((out / "run.json").read_text())
    record["files"] += ["../thesis.txt", str(tmp_path / "thesis.txt"), "..", ".", ""]
    (out / "run.json").write_text(json.dumps(record))
    write(out, NEW)
    assert contents(out) == whole(NEW)
    assert (tmp_path / "thesis.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("file", "is a file, not a folder"),
        ("file/below", "is a file, not a folder"),
        ("link", "is a broken link"),
        ("link/below", "is a broken link"),
        ("x" * 300, "too long"),
        (f"new/{'x' * 300}", "too long"),
        ("new/a\0b", "null"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_an_unwritable_place_is_refused_beforehand(tmp_path, out, cause):
    put(tmp_path, {"file": "mine"})
    (tmp_path / "link").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match=f"Cannot write to .*{cause}"):
        check_folder(tmp_path / out, "fit")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "link"]


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs a folder closed even to root")
def test_a_read_only_folder_is_refused():
    with pytest.raises(InputError, match="Cannot write to /proc/results"):
        check_folder("/proc/results", "fit")


def test_checking_creates_nothing(tmp_path):
    check_folder(tmp_path / "a" / ".." / ".." / tmp_path.name / "b" / "c", "fit")
    assert not list(tmp_path.iterdir())


HOLD = """
import sys
from hivjax.report.folder import result_folder
with result_folder(sys.argv[1], "fit", {}) as scratch:
    (scratch / "large").write_text("half")
    print(flush=True)
    input()
"""


def test_a_second_writer_is_refused_and_a_killed_one_leaves_nothing(tmp_path):
    out, pipes = tmp_path / "out", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, out], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="Another hivjax run is writing"):
            check_folder(out, "fit")
        assert len(list(out.glob("*/large"))) == 1
        first.kill()
    with result_folder(out, "fit", {}):
        pass
    assert [path.name for path in out.iterdir()] == ["run.json"]
