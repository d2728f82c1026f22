"""Compiled programs on disk. A file that is damaged, foreign or not private is only a miss."""

import hashlib
import os
import pickle
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable

from hivjax import runtime

_SEAL_BYTES = 32


def folder() -> Path | None:
    found = runtime.cache_folder()
    return found if found is not None and runtime.is_private(found) else None


def read(key: str) -> bytes | None:
    if (home := folder()) and runtime.is_private(path := home / f"program-{key}-cache"):
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:_SEAL_BYTES] == _seal(key, stored[_SEAL_BYTES:]):
                with suppress(OSError):
                    path.touch()
                return stored[_SEAL_BYTES:]
    return None


def write(key: str, content: bytes) -> None:
    if home := folder():
        with suppress(OSError):  # the cache only saves time
            handle, scratch = tempfile.mkstemp("-cache", dir=home)
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, content) + content)
            Path(scratch).replace(home / f"program-{key}-cache")
            runtime.trim_cache(home, runtime.CACHE_BYTES)


def load(key: str, device: jax.Device) -> jax.stages.Compiled | None:
    if stored := read(key):
        with suppress(Exception):  # whatever is wrong with it, compiling again is the remedy
            content, taken, given = pickle.loads(zlib.decompress(stored))
            if b"lapack" in content:
                # JAX links LAPACK when it first lowers a call to it.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
            return serialize_executable.deserialize_and_load(
                content, taken, given, device.client, [device]
            )
    return None


def save(key: str, compiled: jax.stages.Compiled) -> None:
    with suppress(Exception):  # not every program can be stored
        write(key, zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1))


def _seal(key: str, content: bytes) -> bytes:
    """Covers the name too, so that a file under another's name is a miss."""
    return hashlib.sha256(key.encode() + content).digest()
