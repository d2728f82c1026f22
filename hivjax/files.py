"""The embedded tables' place, and CSV in which users' text stays text."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# What a spreadsheet would run as a formula, with any guards that it already has.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def embedded(name: str) -> Path:
    """A file of `data/`, which a wheel keeps inside the package."""
    package = Path(__file__).parent
    installed = package / "_data" / name
    return installed if installed.exists() else package.parent / "data" / name


def guarded(cell: Any) -> Any:
    """Text that looks like a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    """The inverse of `guarded`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        safe[name] = frame[name].map(guarded)
    safe = safe.rename(columns=guarded)
    text = safe.to_csv(index=False, lineterminator="\n")
    if "\r" in text:  # before Python 3.13, only the line ending's own characters get quoted
        text = safe.to_csv(index=False, lineterminator="\r\n")
    path.write_text(text, encoding="utf-8", newline="")
