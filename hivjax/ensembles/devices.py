"""The devices that members run on, and the shape of batch that suits each."""

from contextlib import AbstractContextManager
from typing import Any

import jax

from hivjax import runtime
from hivjax.errors import InputError, unknown

KINDS = ("cpu", "cuda")


def found(kind: str) -> list[Any]:
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        return []


def kind_of(device: str | None, scheduler: str | None = None) -> str:
    """`cpu` or `cuda`; by default the best there is. A scheduler's workers check their own."""
    here = scheduler is None
    if device is None:
        return "cuda" if here and found("cuda") else "cpu"
    if (kind := str(device).lower()) not in KINDS:
        raise unknown("device", device, KINDS)
    if here and not found(kind):
        raise InputError(
            "No CUDA device was found. With an NVIDIA GPU and its driver, install the extra for "
            "it: pip install 'hivjax[cuda13]' (or 'hivjax[cuda12]'). Otherwise use the cpu device."
            if kind == "cuda"
            else "JAX has no CPU device. Add cpu to JAX_PLATFORMS."
        )
    return kind


def threads(kind: str) -> int:
    """Return enough threads to keep every device busy while the next batch is prepared."""
    return runtime.cores() + 1 if kind == "cpu" else 2 * len(found(kind))


def memory_bytes(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit", runtime.memory_bytes())


def power_of_two(most: float, lower: int, upper: int) -> int:
    """Return the largest power of two up to `most`, after clipping that to `lower` and `upper`.

    Using few distinct sizes means few compilations.
    """
    return 2 ** (int(min(max(most, lower), upper)).bit_length() - 1)


def using(device: str | None) -> AbstractContextManager[object]:
    """Run this thread's work on the first device of this kind, within the context."""
    return jax.default_device(found(kind_of(device))[0])
