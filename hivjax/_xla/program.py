"""Like `jax.jit`, but the compiled program is stored on disk and can be found without tracing."""

import math
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, lru_cache, partial, update_wrapper
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax._src import config as jax_config

from hivjax._xla import store
from hivjax._xla.fingerprint import Trace, UnidentifiableError, environment, fingerprint, source
from hivjax._xla.options import ALL_PROGRAMS, Options
from hivjax._xla.plain import is_plain, with_plain_fallback
from hivjax._xla.runtime_checks import failed_checks_give_nan

R = TypeVar("R")
# An executable loaded from JAX's own cache cannot be serialised whole again. Raising this threshold
# keeps our programs out of that cache.
_MIN_COMPILE_TIME: Any = getattr(jax_config, "persistent_cache_min_compile_time_secs", None)
# Tracing holds the GIL, so threads that take turns let the first one start compiling sooner.
_TRACING = threading.RLock()
_MAX_IN_MEMORY = 12  # compiled forms of one function, in memory


class Program(Generic[R]):
    """A compiled function of one static, hashable argument followed by arrays.

    It runs on JAX's default device, and must be called from Python, not under a transformation. If
    the static argument cannot be fingerprinted, the function is traced in each process, as with
    `jax.jit`.
    """

    def __init__(self, function: Callable[..., R], cpu_options: Options) -> None:
        update_wrapper(self, function)
        self.function, self.cpu_options = function, cpu_options
        self._slot = lru_cache(_MAX_IN_MEMORY)(lambda *key: _Slot())
        self._slots_lock = threading.Lock()

    def __call__(self, static: Hashable, *arrays: Any) -> R:
        return self.compiled(static, *arrays)(*arrays)

    def compiled(self, static: Hashable, *arrays: Any) -> jax.stages.Compiled:
        """The executable for these arguments: from memory, from disk, or newly compiled."""
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple((np.shape(x), getattr(x, "dtype", type(x).__name__)) for x in leaves)
        device = jax.config.values.get("jax_default_device") or jax.local_devices()[0]
        device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
        with self._slots_lock:
            slot = self._slot(static, structure, shapes, device, is_plain())
        with slot.lock:
            if slot.compiled is None:
                slot.compiled = with_plain_fallback(
                    lambda: self._load_or_compile(static, arrays, (structure, shapes), device)
                )
        return slot.compiled

    def _load_or_compile(
        self, static: Hashable, arrays: tuple[Any, ...], layout: object, device: jax.Device
    ) -> jax.stages.Compiled:
        """Find the executable on disk, or compile and store it.

        It is stored under a hash of its operations and constants. A second entry, under a hash of
        the static argument, points to the first, so that a later process need not trace.
        """
        if is_plain():
            # A new function each time, or JAX would reuse its trace of the fast path.
            with _TRACING, failed_checks_give_nan():
                lowered = jax.jit(partial(self.function, static), keep_unused=True).lower(*arrays)
            return lowered.compile()
        options = {**ALL_PROGRAMS, **self.cpu_options} if device.platform == "cpu" else {}
        setting, quick_key = (layout, options, environment(device)), None
        if store.folder():
            with suppress(UnidentifiableError):
                quick_key = fingerprint(source(), self.function, static, setting)
        stored_key = quick_key and store.read(quick_key)
        if stored_key and (compiled := store.load(stored_key.decode(errors="replace"), device)):
            return compiled

        with _TRACING, failed_checks_give_nan():
            jitted = jax.jit(self.function, static_argnums=0, keep_unused=True)
            staged = jitted.trace(static, *arrays)
            lowered = staged.lower()
        options = {name: value for name, value in options.items() if _is_supported(name, value)}
        if not store.folder() or _MIN_COMPILE_TIME is None:
            return lowered.compile(options)
        if (trace := Trace.of(staged, lowered)).calls_python:
            return lowered.compile(options)
        key = fingerprint(trace, setting)
        if not (compiled := store.load(key, device)):
            with _MIN_COMPILE_TIME(math.inf):
                store.save(key, compiled := lowered.compile(options))
        if quick_key:
            store.write(quick_key, key.encode())
        return compiled


def program(function: Callable[..., R], cpu_options: Options | None = None) -> Program[R]:
    return Program(function, cpu_options or {})


@cache
def _is_supported(option: str, value: Any) -> bool:
    """Whether this version of XLA accepts the option. An unknown one is left out."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


class _Slot:
    """Threads that want the same program wait for one of them to compile it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: jax.stages.Compiled | None = None
