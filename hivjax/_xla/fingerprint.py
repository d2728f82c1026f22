"""Hashes that identify what a function computes, and the environment that compiles it.

hivjax's own functions are identified by name, because a hash of its source code covers them. A
user's functions may read constants from anywhere, so they are identified by what they trace to.
"""

import dataclasses
import hashlib
import os
import platform
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_PACKAGE = Path(__file__).parent.parent
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "diffrax", "equinox", "numpyro", "optax")
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)
# Part of every key. Raise it when entries that earlier releases wrote must not be reused.
_KEY_VERSION = 2
_PLAIN = (type(None), bool, int, float, str, bytes, range, slice, Enum, np.generic, np.dtype)


class UnidentifiableError(Exception):
    """An object could change its behaviour without its fingerprint changing."""


@dataclasses.dataclass(frozen=True)
class Trace:
    """What a function computed when JAX traced it."""

    digest: str  # of its operations and of every constant that they read
    calls_python: bool  # if so, the digest does not cover what the callbacks compute

    @classmethod
    def of(cls, staged: jax.stages.Traced, lowered: jax.stages.Lowered) -> "Trace":
        # The lowered text alone is not enough: JAX 0.12 passes large constants as arguments.
        text = lowered.as_text()
        digest = fingerprint(text, lowered.out_tree, list(_constants(staged.jaxpr)))
        return cls(digest, "callback" in text)


def fingerprint(*things: object) -> str:
    """A hash that differs whenever the things could behave differently.

    An object that holds other people's functions can offer a method `equations()`, which returns
    them as `traced` does.
    """
    return _hash(_described((_KEY_VERSION, things), {}, may_trace=True))


def is_own_code(thing: object) -> bool:
    """Whether every function that it holds is hivjax's, so that none needs to be traced."""
    try:
        _described(thing, {}, may_trace=False)
    except UnidentifiableError:
        return False
    return True


def traced(function: Callable[..., object], *arguments: object) -> Trace:
    """Trace the function afresh, so that it reads the present values of its constants."""
    # JAX caches traces by the function's identity, so it is given a new function each time.
    staged = jax.jit(lambda *given: function(*given), keep_unused=True).trace(*arguments)
    return Trace.of(staged, staged.lower())


def traced_quickly(function: Callable[..., object], *arguments: object) -> Trace:
    """Like `traced` without the lowering. Its digest is comparable only within one process."""
    jaxpr, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    # Callbacks are printed with their addresses, which differ from one trace to the next.
    text = re.sub(r"0x[0-9a-f]+", "", str(jaxpr))
    return Trace(fingerprint(text, jax.tree.structure(results), list(_constants(jaxpr))), False)


def traced_with_derivative(function: Callable[..., object], *arguments: object) -> Trace:
    """Like `traced`, but it also covers any custom derivative rules."""
    try:
        return traced(lambda *given: jax.jvp(function, given, given), *arguments)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise UnidentifiableError("it has no forward derivative") from error


def _constants(value: object) -> Iterator[np.ndarray]:
    """Every constant in a jaxpr, and in the jaxprs nested in it."""
    if isinstance(value, ClosedJaxpr):
        yield from map(_as_array, value.consts)
        value = value.jaxpr
    if isinstance(value, Jaxpr):
        for equation in value.eqns:
            yield from _constants((*equation.invars, *equation.params.values()))
        yield from _constants(value.outvars)
    elif isinstance(value, Literal):
        yield _as_array(value.val)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)


def _as_array(value: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _described(thing: object, seen: dict[int, tuple[object, str]], may_trace: bool) -> str:
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if id(thing) not in seen:
        seen[id(thing)] = thing, "(itself)"  # closures may refer to what holds them
        describe = partial(_described, seen=seen, may_trace=may_trace)
        try:
            text = _parts(thing, describe)
        except UnidentifiableError:
            if not (may_trace and hasattr(thing, "equations")):
                del seen[id(thing)]
                raise
            text = describe(thing.equations())
        seen[id(thing)] = thing, _hash(text)
    return seen[id(thing)][1]


def _parts(thing: object, describe: Callable[[object], str]) -> str:
    if isinstance(thing, np.ndarray | jax.Array):
        array = _as_array(thing)
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    if isinstance(thing, Trace) and thing.calls_python:
        raise UnidentifiableError("it calls back into Python")
    if isinstance(thing, Mapping):
        return str([(describe(key), describe(value)) for key, value in thing.items()])
    if isinstance(thing, tuple | list):
        return type(thing).__name__ + str(list(map(describe, thing)))
    if isinstance(thing, set | frozenset):
        return str(sorted(map(describe, thing)))
    if isinstance(thing, partial):
        return describe((thing.func, thing.args, thing.keywords))
    if isinstance(thing, MethodType):
        return describe((thing.__func__, thing.__self__))
    if isinstance(thing, jax.tree_util.PyTreeDef):
        return str(thing)
    if isinstance(thing, FunctionType) and _PACKAGE in Path(thing.__code__.co_filename).parents:
        code, held = thing.__code__, [cell.cell_contents for cell in thing.__closure__ or ()]
        read = [thing.__globals__.get(name) for name in code.co_names]
        numbers = [value for value in read if isinstance(value, int | float)]
        name = thing.__module__, thing.__qualname__, code.co_firstlineno, code.co_code
        return describe((name, held, numbers, thing.__defaults__, thing.__kwdefaults__))
    if dataclasses.is_dataclass(thing) and type(thing).__module__.startswith("hivjax."):
        fields = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
        return type(thing).__qualname__ + describe(fields)
    raise UnidentifiableError(f"it holds a {type(thing).__name__}")


@cache
def source() -> str:
    """A hash of hivjax's own code."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def environment(device: jax.Device) -> tuple[object, ...]:
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR")]
    hardware = device.device_kind, device.id, device.client.platform_version
    return _machine(), hardware, settings, flags


@cache
def _machine() -> tuple[object, ...]:
    processor = [platform.machine(), platform.node()]  # where it is not described, share nothing
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")
        processor[1:] = sorted({line for line in lines if line.startswith(wanted)})
    return sys.version, [metadata.version(name) for name in _LIBRARIES], processor
