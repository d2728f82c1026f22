"""The switch between hivjax's fast path and plain JAX.

With `HIVJAX_PLAIN_JAX=1`, everything runs through ordinary `jit`, `vmap` and diffrax, and no
compiled code is stored. That path is slower, but it is the reference for the fast one, and it does
not depend on any one version of JAX. It also takes over if the fast path raises.
"""

import os
import threading
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from hivjax.errors import InputError

R = TypeVar("R")

VARIABLE = "HIVJAX_PLAIN_JAX"

_IS_RETRYING = ContextVar("is_retrying_with_plain_jax", default=False)
_FAST_PATH_FAILED = threading.Event()
_WARNING_LOCK = threading.Lock()


def is_plain() -> bool:
    """Whether to use plain JAX in place of the fast path."""
    requested = os.environ.get(VARIABLE, "").strip().lower() not in ("", "0", "false", "no", "off")
    return requested or _IS_RETRYING.get() or _FAST_PATH_FAILED.is_set()


def with_plain_fallback(build: Callable[[], R]) -> R:
    """Call `build`, which traces and compiles. If the fast path raises, try plain JAX.

    If that succeeds, the fault was the fast path's: the process warns once and stays on plain JAX.
    If it raises too, the fault is in the model, and that error is the one that the user sees.
    """
    if is_plain():
        return build()
    try:
        return build()
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if "RESOURCE_EXHAUSTED" in str(error):  # the caller tries again with a smaller batch
            raise
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    token = _IS_RETRYING.set(True)
    try:
        result = build()
    finally:
        _IS_RETRYING.reset(token)
    with _WARNING_LOCK:
        if not _FAST_PATH_FAILED.is_set():
            _FAST_PATH_FAILED.set()
            warnings.warn(
                f"hivjax's fast path failed ({cause}), so it is using plain JAX. The results are "
                "the same, but take longer.",
                RuntimeWarning,
                stacklevel=2,
            )
    return result
