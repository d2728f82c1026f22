"""Speed up short commands by skipping library work that only benefits long sessions."""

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
    """Skip importing Dask if possible, and tune garbage collection and memory allocation.

    The changes last for the rest of the process. Nothing is done if xarray is already imported.
    """
    if "xarray" in sys.modules:
        return
    if not needs_dask and "dask" not in sys.modules and _xarray_imports_dask():
        sys.modules["dask"] = None  # type: ignore[assignment]
    # Imports make many objects and little garbage, and the last collection frees nothing of use.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stop glibc from returning large freed arrays to the system, which must then zero them."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            for setting, size in ((_M_TRIM_THRESHOLD, 2**27), (_M_MMAP_THRESHOLD, 2**25)):
                ctypes.CDLL(None).mallopt(setting, size)


def _xarray_imports_dask() -> bool:
    year, month = version("xarray").split(".")[:2]
    return (int(year), int(month)) <= _LAST_XARRAY_TO_IMPORT_DASK
