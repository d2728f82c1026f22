"""Process-wide settings. `import hivjax` applies them, without importing JAX."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# Lets XLA compile a whole solver loop as one kernel. It cannot be set per `jit`.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def configure() -> None:
    """Turn on float64 and add our XLA option to the user's own."""
    os.environ["XLA_FLAGS"] = with_loop_option(os.environ.get("XLA_FLAGS", ""))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def with_loop_option(flags: str) -> str:
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=100000000"
    if _EXTRA_OPTIONS in flags:  # XLA reads this flag once, as a comma-separated list
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def compiler_options() -> dict[str, int]:
    """Options for our own kernels: XLA leaves half of an AVX-512 register idle by default."""
    import jax

    return {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}


def memory_bytes() -> float:
    """The machine's memory, or infinity where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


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
