"""Spares a short command the work that its libraries do for a long session."""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress
from importlib.metadata import version

# Up to this release, xarray imports Dask, with SciPy, to see that no array is Dask's. Later ones
# look in `sys.modules`, and would take a hidden Dask for an imported one.
_LAST_XARRAY_TO_IMPORT_DASK = (2026, 9)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def speed_up_startup(*, needs_dask: bool) -> None:
    """For the rest of this process. It does nothing if xarray is in use already."""
    if "xarray" in sys.modules:
        return
    if not needs_dask and "dask" not in sys.modules and _xarray_imports_dask():
        sys.modules["dask"] = None  # type: ignore[assignment]
    # Imports make many objects and little garbage, and the last collection frees nothing of use.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc would hand each large array's pages back, and have them cleared for the next."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            for setting, size in ((_M_TRIM_THRESHOLD, 2**27), (_M_MMAP_THRESHOLD, 2**25)):
                ctypes.CDLL(None).mallopt(setting, size)


def _xarray_imports_dask() -> bool:
    year, month = version("xarray").split(".")[:2]
    return (int(year), int(month)) <= _LAST_XARRAY_TO_IMPORT_DASK
