"""Atomic writing of an observation table, which never overwrites a file of another kind."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from hivjax.errors import InputError, cannot
from hivjax.files import check_closed, write_csv
from hivjax.surveillance.table import COLUMNS


def check_target(out: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a file that cannot be written or should not be replaced."""
    with _writing(out):
        if out.is_dir() or out.suffix.lower() != ".csv":
            raise InputError(f"--out takes the name of a CSV file, such as table.csv, not {out}.")
        if any(out.resolve().is_relative_to(path.resolve()) for path in inputs) and out.exists():
            raise InputError(f"{out} is also an input. Choose another name for --out.")
        if out.exists():
            with out.open("rb") as file:
                start = file.read(200)
            if start and not start.startswith(",".join(COLUMNS).encode()):
                raise InputError(f"{out} exists, and hivjax did not write it. Choose another name.")
            check_closed(out)
        nearest = next(folder for folder in out.absolute().parents if folder.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def write_table(frame: pd.DataFrame, out: Path) -> None:
    # As categories, each distinct text is checked for formulas once and not in every row.
    texts = dict.fromkeys(frame.select_dtypes(exclude=["number", "bool"]), "category")
    with replacing(out) as scratch:
        write_csv(frame.astype(texts), scratch)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that atomically replaces `path` if the block succeeds."""
    scratch = path.with_name(f".hivjax-{os.urandom(8).hex()}")
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot("write", path, error) from None
