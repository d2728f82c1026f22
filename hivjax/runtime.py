"""Process-wide settings. `import hivjax` applies them, without importing JAX."""

import os
import stat
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import platformdirs
from threadpoolctl import threadpool_limits

from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK

T = TypeVar("T")
R = TypeVar("R")

CACHE_VARIABLE = "HIVJAX_COMPILE_CACHE"  # a folder, or "off"
CACHE_BYTES = 500_000_000
_ABANDONED_AFTER_SECONDS = 3600  # a younger temporary file may belong to a running process
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"

_STREAM = "Ask for less, or use hivjax.stream, which summarises or stores members chunk by chunk."


def configure(*, use_cache: bool) -> None:
    """Turn on float64, and set up the compile cache or turn it off."""
    _set("jax_enable_x64", True)
    if use_cache:
        _start_cache()
    else:
        _set("jax_compilation_cache_dir", "")


def _set(option: str, value: Any) -> None:
    if "jax" in sys.modules:
        with suppress(AttributeError):  # a later JAX may have renamed the option
            sys.modules["jax"].config.update(option, value)
    else:
        os.environ[option.upper()] = str(value)


def cache_folder() -> Path | None:
    """Where compiled code is kept between runs, or None if it is not."""
    if "jax" in sys.modules:
        folder = sys.modules["jax"].config.values.get("jax_compilation_cache_dir")
    else:
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return Path(folder) if folder else None


def _start_cache() -> None:
    asked = os.environ.get(CACHE_VARIABLE, "").strip()
    if not asked and cache_folder():
        return  # the user has set up JAX's cache already
    folder = ""
    if asked.lower() != "off":
        with suppress(OSError, RuntimeError):  # the cache only saves time, so do without it
            path = Path(asked).expanduser() if asked else platformdirs.user_cache_path("hivjax")
            path = path.absolute() / "compiled"
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(path, os.W_OK) and is_private(path):
                folder = str(path)
                remove_damaged_entries(path)
                trim_cache(path, CACHE_BYTES)
    _set("jax_compilation_cache_dir", folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        _set("jax_persistent_cache_min_compile_time_secs", 0.2)


def is_private(path: Path) -> bool:
    """Whether the path exists, and only this user can write to it.

    Cached programs are executed without further checks, so others must not be able to plant one.
    """
    try:
        status = path.stat()
    except OSError:
        return False
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def cache_entries(folder: Path) -> dict[Path, os.stat_result]:
    entries = {}
    for path in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another process has just renamed or deleted it
            entries[path] = path.stat()
    return entries


def trim_cache(folder: Path, most_bytes: int) -> None:
    """Delete the least recently used entries. JAX's own limit needs locks, which NFS may lack."""
    entries = cache_entries(folder)
    kept = 0
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        kept += entries[path].st_size
        if kept > most_bytes:
            with suppress(OSError):  # Windows keeps a file that another process has open
                path.unlink()


def remove_damaged_entries(folder: Path) -> None:
    """Delete what an interrupted write left in the cache.

    JAX does not write its entries atomically, and never replaces one that it cannot read. Each is
    checked once: a marker file's modification time records the newest entry checked so far.
    """
    marker = folder / "checked"
    checked_until = newest = marker.stat().st_mtime_ns if marker.exists() else 0
    for path, status in cache_entries(folder).items():
        with suppress(OSError):
            if path.name.startswith(tempfile.gettempprefix()):
                if time.time() - status.st_mtime > _ABANDONED_AFTER_SECONDS:
                    path.unlink()
            elif path.name.startswith(("jit_", "pmap_")) and status.st_mtime_ns > checked_until:
                newest = max(newest, status.st_mtime_ns)
                if not _decompresses(path.read_bytes()):
                    path.unlink()
    if newest > checked_until:
        marker.touch()
        os.utime(marker, ns=(newest, newest))


def _decompresses(content: bytes) -> bool:
    """JAX compresses an entry with Zstandard if a library for it is installed, or else zlib."""
    decompress = zlib.decompress
    if content.startswith(_ZSTANDARD_MAGIC):
        library = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
        try:
            decompress = import_module(library).decompress
        except ImportError:
            return True  # another environment wrote it, and can check it
    try:
        decompress(content)
    except Exception:  # each library has its own error class
        return False
    return True


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_bytes() -> float:
    """The machine's memory, or the container's if that is less."""
    with IMPORT_LOCK:
        import psutil

    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_memory(needed: float, what: str, advice: str = _STREAM) -> None:
    if needed > memory_bytes():
        raise InputError(
            f"{what} would take {needed / 1e9:,.1f} GB, and this machine has "
            f"{memory_bytes() / 1e9:,.1f} GB. {advice}"
        )


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread. On small matrices, its idle threads take cores from ours."""
    with threadpool_limits(1, "blas"):
        yield


def on_all_cores(
    function: Callable[[T], R], items: Sequence[T], *, first_alone: bool = False
) -> list[R]:
    """`map` over threads: a compiled call keeps one core busy and releases the GIL.

    `first_alone` finishes one item first, so that a function is compiled only once.
    """
    done = [function(item) for item in items[:1]] if first_alone else []
    pool = ThreadPoolExecutor(cores())
    try:
        return done + list(pool.map(function, items[len(done) :]))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the queue
