"""Every member's trajectories on the disk: a Zarr store, which `xarray.open_zarr` reads."""

import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from hivjax.errors import InputError
from hivjax.files import scratch_folder

_MARK = "hivjax_run"


class Store:
    """A file for each chunk of each variable, so that writing a chunk again does no harm."""

    def __init__(self, path: Path, like: xr.Dataset, size: int, chunk: int, mark: str) -> None:
        """Open or create it. `like` holds one member. An existing store must have this `mark`."""
        self.fresh = not path.exists()
        if self.fresh:
            _create(path, like, size, chunk, mark)
        try:
            self._group = zarr.open_group(path, mode="r+")
            ours = self._group.attrs.get(_MARK) == mark
        except (OSError, ValueError, TypeError):
            ours = False
        if not ours:
            raise InputError(f"{path} exists, and is not this run's store. Choose another path.")

    def write(self, start: int, values: Mapping[str, np.ndarray]) -> None:
        for name, array in values.items():
            self._group[name][start : start + len(array)] = array  # type: ignore[index]


def _create(path: Path, like: xr.Dataset, size: int, chunk: int, mark: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    needed = size * sum(v.nbytes for v in like.data_vars.values())
    if needed > (free := shutil.disk_usage(path.parent).free):
        raise InputError(
            f"The trajectories would take {needed / 1e9:,.1f} GB, and the disk has "
            f"{free / 1e9:,.1f} GB free. Store fewer outputs, times or members."
        )
    scratch = scratch_folder(path.parent)
    try:
        _check_names(scratch, list(map(str, like.variables)))
        draft = scratch / ".store"
        like.coords.to_dataset().assign_attrs(like.attrs | {_MARK: mark}).to_zarr(
            draft, zarr_format=2, consolidated=False
        )
        group = zarr.open_group(draft, mode="r+")
        for name, variable in like.data_vars.items():
            group.create_array(
                str(name),
                shape=(size, *variable.shape[1:]),
                chunks=(min(chunk, size), *variable.shape[1:]),
                dtype=variable.dtype,
                compressors=None,  # noisy floats barely shrink, and it would slow the run
                fill_value=np.nan if variable.dtype.kind == "f" else None,
                attributes=variable.attrs | {"_ARRAY_DIMENSIONS": list(map(str, variable.dims))},
            )
        zarr.consolidate_metadata(draft)
        draft.rename(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _check_names(scratch: Path, names: list[str]) -> None:
    """Raise `InputError` unless each name can have a folder of its own, as a store needs.

    Windows and macOS do not distinguish `I` from `i`, and Windows forbids `aux`.
    """
    for name in names:
        try:
            (scratch / name).mkdir()
        except OSError:
            raise InputError(
                f"This disk cannot give the output {name!r} a folder of its own in a store. "
                "Rename it in the model, or leave it out."
            ) from None
