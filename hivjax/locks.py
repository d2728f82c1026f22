"""Keeps two processes from writing to one folder."""

import os
import re
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hivjax.errors import InputError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

LOCK_FILE = ".hivjax-lock"
_SCRATCH = re.compile(r"\.hivjax-[0-9a-f]{8}")  # as `files.scratch_folder` names them
_HELD: set[tuple[int, Path]] = set()  # by thread, so that a holder may ask again


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Create the folder if need be, and hold it. A folder that is left empty is removed again.

    The operating system releases the lock if the process is killed. The next holder then deletes
    the scratch folders that were left behind.

    Raises:
        InputError: Another process or thread holds it.
    """
    holder = threading.get_ident(), folder.resolve()
    if holder in _HELD:
        yield
        return
    folder = holder[1]
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    descriptor = _acquire(folder / LOCK_FILE)
    _HELD.add(holder)
    try:
        for path in folder.iterdir():
            if _SCRATCH.fullmatch(path.name):
                shutil.rmtree(path, ignore_errors=True)
        yield
    finally:
        _HELD.remove(holder)
        _release(folder / LOCK_FILE, descriptor)
        with suppress(OSError):
            for path in created:
                path.rmdir()


def _acquire(path: Path) -> int:
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if sys.platform == "win32":
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            os.close(descriptor)
            raise InputError(
                f"Another hivjax run is writing to {path.parent}. Wait for it to finish, or "
                "choose another folder."
            ) from None
        except OSError:  # some network file systems have no locks, and must still be usable
            return descriptor
        # The last holder may have deleted the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _release(path: Path, descriptor: int) -> None:
    """POSIX must delete the file while it is still locked. Windows can only do so afterwards."""
    try:
        if sys.platform == "win32":
            os.close(descriptor)
        with suppress(OSError):
            path.unlink()
    finally:
        if sys.platform != "win32":
            os.close(descriptor)
