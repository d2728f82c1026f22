"""A fit's files. docs/files.md describes the format, which every later version must still open."""

import json
import os
from collections import defaultdict
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import models
from hivjax.calibration.results import schema
from hivjax.calibration.results.fit import GROUPS, TABLES, Fit, labelled
from hivjax.core.model import Model
from hivjax.core.spectrum import Spectrum
from hivjax.errors import InputError
from hivjax.files import unguarded, write_csv
from hivjax.netcdf import read_arrays, write_netcdf

_SPECTRUM = "spectrum.npz"
FILES = ("fit.json", "posterior.nc", _SPECTRUM, *(f"{name}.csv" for name in TABLES))
_TEXT = ("region", "quantity", "indicator", "ages", "warning", "source", "site", "sex", "group")
_QUICK_DRAWS = "draws.npz"
_WHOLE = ("year", "count")


def save(fit: Fit, folder: Path, *, quickly: bool = False) -> None:
    """Write the fit's tables as CSV files, its draws, and `fit.json` into `folder`.

    With `quickly`, the draws are saved in NumPy's format, because netCDF is slow to write. That is
    for checkpoints, which only this version reads.
    """
    for name in TABLES:
        write_csv(getattr(fit, name), folder / f"{name}.csv")
    groups = {name: getattr(fit, name) for name in GROUPS if getattr(fit, name).data_vars}
    if quickly:
        arrays = {f"{g}/{k}": groups[g].variables[k].values for g in groups for k in groups[g]}
        np.savez(folder / _QUICK_DRAWS, allow_pickle=False, **arrays)
    else:
        write_netcdf(folder / "posterior.nc", groups)
    if fit._spectrum:
        numbered = ((fit.regions.index(name), file) for name, file in fit._spectrum.items())
        arrays = {f"{n}/{k}": v for n, file in numbered for k, v in file.stored().items()}
        np.savez_compressed(folder / _SPECTRUM, allow_pickle=False, **arrays)
    record = {
        "format_version": schema.format_of(fit._model),
        "study": schema.study_to_json(fit._study),
        "model": schema.model_to_json(fit._model),
        "inputs": fit._inputs,
        "notices": fit._notices,
        "failures": fit.failures,
        "pooled": fit._pooled,
        "spectrum": list(fit._spectrum),
        "regions": {name: schema.region_to_json(notes) for name, notes in fit._notes.items()},
    }
    text = json.dumps(record, indent=1, ensure_ascii=False)
    (folder / "fit.json").write_text(text + "\n", encoding="utf-8")


def load(folder: str | os.PathLike[str], *, model: Model | str | None = None) -> Fit:
    """Open a fit that `hivjax fit` or `write_fit` saved. Nothing is sampled again.

    Forecasts and scenarios need the model. A built-in one is found by name, and your own file at
    its recorded path if it is unchanged; otherwise give `model`. Before it is used, your
    model is checked against the fit's own curves.

    Example:
        >>> import hivjax
        >>> fit = hivjax.fit(regions="ZAF", model="ale", method="least-squares")
        >>> folder = hivjax.write_fit(fit, "south_africa")
        >>> hivjax.load(folder).regions
        ['ZAF']
    """
    path = Path(folder)
    path = path.parent if path.is_file() else path
    if not (path / "fit.json").is_file():
        raise InputError(f"{path} holds no saved fit. Make one with: hivjax fit REGION --out DIR")
    try:
        record = json.loads((path / "fit.json").read_text(encoding="utf-8"))
        if record["format_version"] > schema.NEWEST_FORMAT:
            raise InputError(f"{path} was saved by a newer hivjax. Upgrade hivjax to open it.")
        fit = _read(path, record)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(f"The fit in {path} is damaged: {type(error).__name__}: {error}") from None
    if model is not None:
        replacement = (
            model if isinstance(model, Model) else models.model(model, **fit._model.options)
        )
        fit._model.model, fit._model.was_replaced = replacement, True
    return fit


def _read(path: Path, record: dict[str, Any]) -> Fit:
    parts: dict[str, Any] = {name: _table(path / f"{name}.csv") for name in TABLES}
    for name in ("fitted", "goodness"):
        if "sex" not in parts[name]:  # format 1
            parts[name] = parts[name].assign(sex="both", group="")
    parts |= _draws(path, list(record["regions"]))
    return Fit(
        **parts,
        failures=record["failures"],
        _notes={name: schema.region_from_json(notes) for name, notes in record["regions"].items()},
        _study=schema.study_from_json(record["study"]),
        _model=schema.model_from_json(record["model"]),
        _inputs=record["inputs"],
        _notices=record["notices"],
        _pooled=tuple(record["pooled"]),
        _spectrum=_spectrum(path, record),
    )


def _spectrum(path: Path, record: dict[str, Any]) -> dict[str, Spectrum]:
    if not record.get("spectrum"):
        return {}
    files, regions = _in_groups(path / _SPECTRUM), list(record["regions"])
    return {k: Spectrum.from_stored(files[str(regions.index(k))]) for k in record["spectrum"]}


def _draws(path: Path, regions: list[str]) -> dict[str, xr.Dataset]:
    """Read the saved draws, and label them with `regions`, in the order of `fit.json`.

    The names in the file are not used, because format 1 could truncate them in a resumed fit.
    """
    is_quick = (path / _QUICK_DRAWS).exists() and not (path / "posterior.nc").exists()
    groups = _in_groups(path / _QUICK_DRAWS) if is_quick else read_arrays(path / "posterior.nc")
    groups = {"sample_stats": {}} | groups
    if any(
        array.shape[2:] != (len(regions),) for name in GROUPS for array in groups[name].values()
    ):
        raise ValueError("posterior.nc and fit.json hold different regions")
    return {name: labelled(groups[name], regions) for name in GROUPS}


def _in_groups(path: Path) -> dict[str, dict[str, np.ndarray]]:
    groups: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    with np.load(path) as arrays:
        for key, values in arrays.items():
            group, _, name = key.partition("/")
            groups[group][name] = values
    return groups


def _table(path: Path) -> pd.DataFrame:
    """Read a saved CSV table.

    It is read as text first, because pandas's parser takes `NA` as missing and may lose a last
    digit.
    """
    cells = pd.read_csv(path, dtype=str, na_filter=False, encoding="utf-8")
    return pd.DataFrame({name: _column(name, cells[name]) for name in cells})


def _column(name: str, cells: pd.Series) -> pd.Series:
    if name in _TEXT:
        return cells.map(unguarded)
    if name == "censored":
        return cells == "True"
    return cells.map(lambda cell: float(cell or "nan")).astype(int if name in _WHOLE else float)
