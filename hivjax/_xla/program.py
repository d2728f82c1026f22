"""`jax.jit`, with the compiled program kept on disk under a key that covers its equations."""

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
# What came out of JAX's own cache is stored again with parts missing, so ours must never enter it.
_WORTH_KEEPING: Any = getattr(jax_config, "persistent_cache_min_compile_time_secs", None)
# Tracing holds the GIL, so threads that take turns let the first one start compiling sooner.
_TRACING = threading.RLock()
_MOST_HELD = 12  # compiled forms of one function, in memory


class Program(Generic[R]):
    """A function of one hashable argument, which shapes the program, and then of arrays.

    It runs on JAX's default device, and is called from Python, not under a transformation. If the
    first argument cannot be fingerprinted, the function is traced in each run, as with `jax.jit`.
    """

    def __init__(self, function: Callable[..., R], cpu_options: Options) -> None:
        update_wrapper(self, function)
        self.function, self.cpu_options = function, cpu_options
        self._slot = lru_cache(_MOST_HELD)(lambda *key: _Slot())
        self._finding = threading.Lock()

    def __call__(self, static: Hashable, *arrays: Any) -> R:
        return self.compiled(static, *arrays)(*arrays)

    def compiled(self, static: Hashable, *arrays: Any) -> jax.stages.Compiled:
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple((np.shape(x), getattr(x, "dtype", type(x).__name__)) for x in leaves)
        device = jax.config.values.get("jax_default_device") or jax.local_devices()[0]
        device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
        with self._finding:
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
        """Code is kept under a hash of its equations. A second key finds that without tracing."""
        if is_plain():
            # A new function each time, or JAX would reuse its trace of the fast path.
            with _TRACING, failed_checks_give_nan():
                lowered = jax.jit(partial(self.function, static), keep_unused=True).lower(*arrays)
            return lowered.compile()
        options = {**ALL_PROGRAMS, **self.cpu_options} if device.platform == "cpu" else {}
        setting, shortcut = (layout, options, environment(device)), None
        if store.folder():
            with suppress(UnidentifiableError):
                shortcut = fingerprint(source(), self.function, static, setting)
        known = shortcut and store.read(shortcut)
        if known and (compiled := store.load(known.decode(errors="replace"), device)):
            return compiled

        with _TRACING, failed_checks_give_nan():
            jitted = jax.jit(self.function, static_argnums=0, keep_unused=True)
            staged = jitted.trace(static, *arrays)
            lowered = staged.lower()
        options = {name: value for name, value in options.items() if _is_known(name, value)}
        if not store.folder() or _WORTH_KEEPING is None:
            return lowered.compile(options)
        if (trace := Trace.of(staged, lowered)).calls_python:
            return lowered.compile(options)
        key = fingerprint(trace, setting)
        if not (compiled := store.load(key, device)):
            with _WORTH_KEEPING(math.inf):
                store.save(key, compiled := lowered.compile(options))
        if shortcut:
            store.write(shortcut, key.encode())
        return compiled


def program(function: Callable[..., R], cpu_options: Options | None = None) -> Program[R]:
    return Program(function, cpu_options or {})


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between its versions, and each only saves time."""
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
