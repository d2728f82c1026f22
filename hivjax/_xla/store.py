"""Compiled programs on disk. A damaged, misnamed or publicly writable file is a cache miss."""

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

_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    directory = runtime.cache_folder()
    return directory if directory is not None and runtime.is_private(directory) else None


def read(key: str) -> bytes | None:
    if (directory := folder()) and runtime.is_private(path := directory / f"program-{key}-cache"):
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:_CHECKSUM_BYTES] == _checksum(key, stored[_CHECKSUM_BYTES:]):
                with suppress(OSError):
                    path.touch()
                return stored[_CHECKSUM_BYTES:]
    return None


def write(key: str, content: bytes) -> None:
    if directory := folder():
        with suppress(OSError):  # the cache only saves time
            handle, scratch = tempfile.mkstemp("-cache", dir=directory)
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            Path(scratch).replace(directory / f"program-{key}-cache")
            runtime.trim_cache(directory, runtime.CACHE_BYTES)


def load(key: str, device: jax.Device) -> jax.stages.Compiled | None:
    if stored := read(key):
        with suppress(Exception):  # whatever is wrong with it, compiling again is the remedy
            content, in_tree, out_tree = pickle.loads(zlib.decompress(stored))
            if b"lapack" in content:
                # JAX links LAPACK when it first lowers a call to it.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
            return serialize_executable.deserialize_and_load(
                content, in_tree, out_tree, device.client, [device]
            )
    return None


def save(key: str, compiled: jax.stages.Compiled) -> None:
    with suppress(Exception):  # not every program can be stored
        write(key, zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1))


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key too, so that a file stored under the wrong name is rejected."""
    return hashlib.sha256(key.encode() + content).digest()
