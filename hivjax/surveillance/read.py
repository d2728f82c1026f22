"""`read_surveillance`: files in, one observation table out."""

import hashlib
import io
import os
from pathlib import Path

import pandas as pd

from hivjax.surveillance import embedded, table
from hivjax.surveillance.text import decode


def read_surveillance(
    *paths: str | os.PathLike[str],
    indicator: str | None = None,
    ages: str | None = None,
    unit: str | None = None,
    region: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    prefer: str | None = None,
) -> pd.DataFrame:
    """The observation table from these CSV files, or the embedded data if there are none."""
    files = [Path(path) for path in paths] or [embedded.PATH]
    if paths:
        texts = (io.StringIO(decode(file.read_bytes(), encoding=encoding)) for file in files)
        frame = table.checked(pd.concat(map(pd.read_csv, texts), ignore_index=True))
    else:
        frame = table.frame_of(embedded.observations())
    frame.attrs["notices"] = []
    frame.attrs["inputs"] = {f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in files}
    return frame
