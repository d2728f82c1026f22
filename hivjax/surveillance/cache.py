"""A disk cache of the tables read from large workbooks, which are slow to parse.

The cache key covers everything that determines the table: the files' names and bytes, the options,
and the code that read them.
"""

import hashlib
import json
import os
import zipfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs

from hivjax.errors import InputError
from hivjax.surveillance.storage import replacing

VARIABLE = "HIVJAX_DOWNLOAD_CACHE"  # a folder, or "off"
LARGE_WORKBOOK = 500_000  # bytes
MAX_TABLES = 16


def folder() -> Path | None:
    """Return the folder for cached downloads and tables, or None if caching is off."""
    setting = os.environ.get(VARIABLE, "").strip()
    if setting.lower() == "off":
        return None
    return (
        Path(setting).expanduser()
        if setting
        else platformdirs.user_cache_path("hivjax") / "downloads"
    )


def entry(request: object) -> Path | None:
    """Return the cache file for a request, which is identified by its `repr`."""
    home, here = folder(), Path(__file__).parent
    digest = hashlib.sha256(f"{request!r} {pd.__version__}".encode())
    for module in sorted([*here.rglob("*.py"), here.parent / "files.py", here.parent / "text.py"]):
        digest.update(module.read_bytes())
    for spec in map(find_spec, ("python_calamine", "pycountry")):
        if spec and spec.origin:  # asking for their versions would take longer than all the rest
            digest.update(str(Path(spec.origin).stat().st_mtime_ns).encode())
    return home and home / "tables" / f"{digest.hexdigest()}.npz"


def load(file: Path) -> pd.DataFrame | None:
    """Return the cached table, or None if the file is missing or damaged."""
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        file.open("rb") as opened,
        np.load(opened) as arrays,
    ):
        metadata = json.loads(arrays["about"].item())
        columns = {
            name: arrays[name] if texts is None else pd.Series(texts).array[arrays[name]]
            for name, texts in metadata["columns"].items()
        }
        frame = pd.DataFrame(columns)
        frame.attrs = metadata["attrs"]
        return frame
    return None


def save(frame: pd.DataFrame, file: Path) -> None:
    """Cache the table and evict the oldest entries. A failure to write is ignored."""
    arrays = {name: frame[name].to_numpy() for name in frame.select_dtypes(["number", "bool"])}
    texts: dict[str, list[str] | None] = dict.fromkeys(frame)
    for name in frame.columns.difference(list(arrays)):
        numbers, distinct = frame[name].factorize()
        arrays[name], texts[name] = numbers.astype(np.int32), list(distinct)
    about = json.dumps({"columns": texts, "attrs": frame.attrs})
    with suppress(OSError, InputError):  # the cache is optional
        with replacing(file) as scratch, scratch.open("wb") as opened:
            np.savez(opened, about=about, **arrays)
        by_age = sorted(file.parent.glob("*.npz"), key=lambda path: path.stat().st_mtime)
        for old in by_age[:-MAX_TABLES]:
            old.unlink()
