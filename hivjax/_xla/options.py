"""Options for XLA's compiler. Each one only saves time, and none changes a result."""

import os
import sys
import warnings
from collections.abc import Mapping
from typing import TypeAlias

Options: TypeAlias = Mapping[str, int | str | bool]

# For every program on a CPU. By default, XLA uses only half of an AVX-512 register.
ALL_PROGRAMS: Options = {"xla_cpu_prefer_vector_width": 512}

# For the log density of a small model. Its loops over chains are short: at higher levels LLVM
# unrolls them, and then does not vectorise them. The other two options shorten the compilation,
# and keep small arrays off the thread pool.
SMALL_DENSITY: Options = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}

# For a model with many strata, whose own arrays are long enough to vectorise.
LARGE_DENSITY: Options = {**SMALL_DENSITY, "xla_backend_optimization_level": 3}

# For ensembles. At level 3, LLVM unrolls the loop over a block's members and cannot vectorise it.
ENSEMBLE: Options = {"xla_backend_optimization_level": 2}

# Lets XLA compile a whole solver loop as one kernel. It cannot be set for a single `jit`.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def set_process_flags() -> None:
    """Add the loop option to the user's `XLA_FLAGS`. XLA reads them once, when JAX starts."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _jax_has_started() and _LOOP_OPTION not in flags:
        warnings.warn(
            "JAX was used before hivjax was imported, so hivjax's solvers will be several times "
            "slower. Import hivjax before the first JAX computation, or start Python with "
            f"XLA_FLAGS={with_loop_option('')}.",
            RuntimeWarning,
            stacklevel=3,
        )
    os.environ["XLA_FLAGS"] = with_loop_option(flags)


def with_loop_option(flags: str) -> str:
    """`flags` with the loop option added, unless the user has set it."""
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=100000000"
    if _EXTRA_OPTIONS in flags:  # XLA reads this flag once, as a comma-separated list
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def _jax_has_started() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "backends_are_initialized", lambda: False)())
