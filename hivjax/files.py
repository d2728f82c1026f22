"""File helpers: embedded data, hashes, scratch folders, and CSV safe from formula injection."""

import csv
import hashlib
import io
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# What a spreadsheet would run as a formula, after any apostrophes that already escape it.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_IN_USE = 32  # Windows's ERROR_SHARING_VIOLATION


def embedded(name: str) -> Path:
    """Return the path of a file in `data/`, which a wheel installs inside the package."""
    package = Path(__file__).parent
    installed = package / "_data" / name
    return installed if installed.exists() else package.parent / "data" / name


def sha256(path: str | os.PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def scratch_folder(parent: Path) -> Path:
    """Create and return a temporary folder in `parent`, for files that will be moved out.

    `mkdtemp` is not used because, on Windows, files created in its folders stay private.
    """
    folder = parent / f".hivjax-{os.urandom(4).hex()}"
    folder.mkdir()
    return folder


def check_closed(path: Path) -> None:
    """Raise `InputError` if another program has the file open on Windows.

    Windows cannot replace such a file. Renaming it to its own name fails too, which is the test.
    """
    try:
        if path.is_file():
            path.rename(path)
    except OSError as error:
        if getattr(error, "winerror", None) == _IN_USE:
            raise InputError(f"{path} is open in another program. Close it first.") from None


def guarded(cell: Any) -> Any:
    """Return the cell, with a leading apostrophe if a spreadsheet would read it as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    """Return the cell without the apostrophe that `guarded` added."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    columns = [[guarded(name), *_csv_cells(column)] for name, column in frame.items()]
    text = _as_csv(columns, "\n")
    if "\r" in text:  # before Python 3.13, only the line ending's own characters get quoted
        text = _as_csv(columns, "\r\n")
    path.write_text(text, encoding="utf-8", newline="")


def _csv_cells(column: "pd.Series") -> list[Any]:
    """Return a column's cells as pandas would write them, without its overhead per table."""
    is_plain = column.dtype.kind in "biuO" or column.dtype == "float64"
    cells = (column if is_plain else column.astype(str)).to_numpy(object, copy=True)
    cells[column.isna().to_numpy()] = ""
    return list(cells if column.dtype.kind in "biufcm" else map(guarded, cells))


def _as_csv(columns: list[Any], ending: str) -> str:
    csv.writer(text := io.StringIO(), lineterminator=ending).writerows(zip(*columns, strict=True))
    return text.getvalue()
