"""Options of every command that reads surveillance files: `read_surveillance`'s keywords."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Annotated

from hivjax.cli.options import flag
from hivjax.errors import InputError
from hivjax.surveillance import KEYWORDS as KEYWORDS
from hivjax.surveillance.indicators import INDICATORS

_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods", ".json", ".zip", ".gz", ".pjnz")


_option = partial(flag, panel="If a file does not say")

Indicator = Annotated[
    str | None,
    _option(
        "--indicator",
        "NAME",
        f"What it holds: {', '.join(INDICATORS)}, or a World Bank or WHO code.",
    ),
]
Ages = Annotated[str | None, _option("--ages", "AGES", "Its ages, such as 15-49, 15+ or all.")]
Unit = Annotated[
    str | None,
    _option("--unit", "UNIT", "The unit of its rates: percent, fraction, per-1000 or per-100000."),
]
Region = Annotated[str | None, _option("--region", "NAME", "The region that it is about.")]
DecimalMark = Annotated[
    str | None,
    _option("--decimal", "MARK", "Its decimal mark, which settles 1,234: point or comma."),
]
Encoding = Annotated[
    str | None,
    _option("--encoding", "NAME", "Its code page, such as cp1251, if it is not Unicode."),
]
Prefer = Annotated[
    str | None,
    _option(
        "--prefer",
        "WHICH",
        "Where files disagree on a series, take all of it from the first or from the last.",
    ),
]


def regions_and_files(
    names: Iterable[str] | None, data: Iterable[Path] | None
) -> tuple[list[str], list[Path]]:
    """Split a command's arguments, and return the region names and the data files.

    A shell expands `--data *.csv` into one `--data` value followed by positional arguments, which
    are files too.
    """
    regions, files = [], list(data or ())
    for name in names or ():
        if data and _is_path(name):
            files.append(Path(name))
        else:
            refuse_file_as_region(name)
            regions.append(name)
    return regions, files


def refuse_file_as_region(name: str) -> None:
    if name.lower().endswith(_DATA_SUFFIXES):
        raise InputError(f"{name} is a file, not a region. Name the region, and give --data {name}")


def _is_path(name: str) -> bool:
    """Return whether an argument is a path and not a region's name.

    A results folder called ZAF does not make ZAF a path, and a slash alone does not either.
    """
    has_form = Path(name).suffix or len(Path(name).parts) > 1 or name.endswith("/")
    return name.lower().endswith(_DATA_SUFFIXES) or bool(has_form and os.access(name, os.F_OK))
