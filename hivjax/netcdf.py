"""Write and read netCDF-4 files directly with h5py.

xarray's writer looks up every dimension again for each variable, which takes a second for the
ninety variables of a fit. The format is the same: HDF5, with a dimension scale for each dimension.
"""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

_WITHOUT_LABELS = "This is a netCDF dimension but not a netCDF variable.{:10}"


def write_netcdf(path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write each dataset as a group of one netCDF file. The group "/" is the file's root."""
    if not all(map(_is_plain, groups.values())):
        xr.DataTree.from_dict(dict(groups)).to_netcdf(path, engine="h5netcdf")
        return
    with h5py.File(path, "w", track_order=True) as file:
        dimensions = 0  # they are numbered through the whole file
        for name, data in groups.items():
            group = file if name == "/" else file.create_group(name, track_order=True)
            _write_group(group, data, dimensions)
            dimensions += len(data.sizes)


def read_arrays(path: Path) -> dict[str, dict[str, np.ndarray]]:
    """Return `{group: {variable: array}}`, without coordinates.

    The variables must be numeric or boolean, and not packed with a scale and an offset.
    """
    with h5py.File(path) as file:
        return {
            name: {
                key: _read_variable(variable)
                for key, variable in group.items()
                if not variable.is_scale
            }
            for name, group in file.items()
        }


def _read_variable(stored: h5py.Dataset) -> np.ndarray:
    """Return a variable's array, restoring booleans that were stored as 8-bit integers."""
    return (
        stored[...].astype(bool)
        if stored.dtype == "i1" and "dtype" in stored.attrs
        else stored[...]
    )


def _is_plain(data: xr.Dataset) -> bool:
    """Return whether the dataset needs no xarray encoding except that of booleans and text."""
    return (
        all(data.sizes.values())
        and all(isinstance(name, str) and "/" not in name for name in (*data.variables, *data.dims))
        and all(v.dtype.kind in "biufUO" for v in data.variables.values())
        and all(
            (name in data.coords) == (name in data.dims) == (v.dims == (name,))
            for name, v in data.variables.items()
        )
    )


def _write_group(group: h5py.Group, data: xr.Dataset, first_number: int) -> None:
    group.attrs.update(data.attrs)
    scales = {}
    for number, (dim, size) in enumerate(data.sizes.items(), first_number):
        if dim in data.variables:
            scales[dim] = _write_variable(group, str(dim), data.variables[dim])
            scales[dim].make_scale(dim)
        else:
            scales[dim] = group.create_dataset(dim, (size,), ">f4", track_order=True)
            scales[dim].make_scale(_WITHOUT_LABELS.format(size))
        scales[dim].attrs["_Netcdf4Dimid"] = np.int32(number)
    for name, variable in data.variables.items():
        if name not in scales:
            stored = _write_variable(group, str(name), variable)
            for axis, dim in enumerate(variable.dims):
                h5py.h5ds.attach_scale(stored.id, scales[dim].id, axis)


def _write_variable(group: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    values, attributes = variable.values, dict(variable.attrs)
    if values.dtype.kind == "b":
        values, attributes["dtype"] = values.astype("i1"), "bool"
    elif values.dtype.kind in "UO":
        values = values.astype(h5py.string_dtype())
    stored = group.create_dataset(name, data=values, track_order=True)
    stored.attrs.update(attributes)
    return stored
