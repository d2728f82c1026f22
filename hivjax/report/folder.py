"""Output folders: checked before the work starts, and replaced whole or not at all."""

import json
import os
import platform
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hivjax import __version__
from hivjax.errors import InputError
from hivjax.files import check_closed, scratch_folder
from hivjax.locks import locked_folder

FORMAT_VERSION = 1
RECORD = "run.json"
_BACKUP = ".hivjax-previous"
_PACKAGES = ("jax", "diffrax", "numpyro", "optax", "numpy", "scipy", "arviz", "xarray", "pandas")

PathLike = str | os.PathLike[str]


@contextmanager
def claimed_folder(out: PathLike, command: str, files: Iterable[str] = ()) -> Iterator[Path]:
    """Check the folder, and keep other runs from writing to it until the block ends."""
    folder = Path(out)
    with ExitStack() as stack:
        try:
            _try_writing(folder)
            stack.enter_context(locked_folder(folder))
            _restore(folder)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise _unwritable(folder, error) from None
        _check_contents(folder, command, files)
        yield folder


def _check_contents(folder: Path, command: str, files: Iterable[str]) -> None:
    """Refuse a folder that `command` could not write `files` to without losing something."""
    earlier = _read_record(folder)
    if earlier.get("command", command) != command:
        raise InputError(
            f"{folder} holds a result of 'hivjax {earlier['command']}'. Choose another folder."
        )
    for name in (*files, "report.html", RECORD):
        if (folder / name).exists() and name not in earlier.get("files", ()):
            raise InputError(
                f"{folder / name} exists, and is not part of a hivjax result. "
                "Move it, or choose another folder."
            )
    for name in earlier.get("files", ()):
        check_closed(folder / name)


@contextmanager
def result_folder(
    out: PathLike,
    command: str,
    settings: Mapping[str, Any],
    *,
    seed: int | None = None,
    inputs: Mapping[str, str] | None = None,
) -> Iterator[Path]:
    """Yield a scratch folder whose files, with `run.json`, replace `out`'s result on success.

    `inputs` maps the name of each input to its `sha256`. Other files in `out` are left alone.
    """
    with claimed_folder(out, command) as folder:
        scratch = None
        try:
            scratch = scratch_folder(folder)
            yield scratch
            names = sorted(path.name for path in scratch.iterdir())
            record = {
                "format_version": FORMAT_VERSION,
                "command": command,
                "settings": settings,
                "seed": seed,
                "inputs": inputs or {},
                "versions": package_versions(),
                "files": [*names, RECORD],
            }
            text = json.dumps(record, indent=2, ensure_ascii=False, default=_to_json_value)
            (scratch / RECORD).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
            _check_contents(folder, command, names)
            _swap(folder, scratch, names)
        except OSError as error:
            raise _unwritable(folder, error) from None
        finally:
            if scratch is not None:
                shutil.rmtree(scratch, ignore_errors=True)


def package_versions() -> dict[str, str]:
    ours = {"hivjax": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}


def _try_writing(folder: Path) -> None:
    """Check that `folder` can be created, by trying its missing parts in a temporary folder."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        kind = "a file, not a folder" if nearest.exists() else "a broken link"
        raise NotADirectoryError(f"{nearest} is {kind}")
    with tempfile.TemporaryDirectory(prefix=".hivjax-", dir=nearest) as trial:
        for name in set(folder.relative_to(nearest).parts) - {".."}:
            Path(trial, name).mkdir(exist_ok=True)


def _swap(folder: Path, scratch: Path, names: list[str]) -> None:
    """Replace the earlier result with the files in `scratch`.

    `run.json` is removed first and added last, so a folder that has one is complete.
    """
    old = [name for name in _read_record(folder).get("files", ()) if name != RECORD]
    backup = folder / _BACKUP
    backup.mkdir()
    try:
        added = [name for name in names if not (folder / name).exists()]
        (backup / "incoming").write_text(json.dumps(added))
        for name in (RECORD, *old):
            if (folder / name).exists():
                (folder / name).rename(backup / name)
        for name in (*names, RECORD):
            (scratch / name).rename(folder / name)
    finally:
        _restore(folder)


def _restore(folder: Path) -> None:
    """Put back the earlier result if a swap was cut short, and clear the backup away."""
    backup = folder / _BACKUP
    if not backup.is_dir():
        return
    if not (folder / RECORD).exists() and (incoming := backup / "incoming").exists():
        for name in _safe_names(json.loads(incoming.read_text() or "[]")):
            _remove(folder / name)
        for path in sorted(set(backup.iterdir()) - {incoming}, key=lambda p: p.name == RECORD):
            _remove(folder / path.name)
            path.rename(folder / path.name)
    shutil.rmtree(backup)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def _read_record(folder: Path) -> dict[str, Any]:
    """Return the command and file names in the folder's `run.json`, or {} if it is unreadable."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        return {"command": record["command"], "files": _safe_names(record["files"])}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _safe_names(names: Iterable[str]) -> list[str]:
    """Return only the plain file names, so that an edited record cannot move outside files."""
    return [name for name in names if name == Path(name).name and name not in ("", "..")]


def _unwritable(folder: Path, error: Exception) -> InputError:
    cause = (getattr(error, "strerror", None) or "").lower() or error
    return InputError(f"Cannot write to {folder}: {cause}.")


def _to_json_value(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)
