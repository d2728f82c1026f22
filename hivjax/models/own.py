"""Loading a user's model from a Python file. Errors in the file are reported with their line."""

import inspect
import runpy
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hivjax.core import dynamics
from hivjax.core.model import Model
from hivjax.errors import InputError

_UNTRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)
_TRACING = "JAX cannot trace this. Use jax.numpy, not numpy or math, and jnp.where in place of if."


def from_file(path: Path, options: dict[str, Any]) -> Model:
    """Run the file, and return the `Model` that its `build(**options)` returns."""
    if not path.is_file():
        raise InputError(f"There is no model file {path}.")
    try:
        build = runpy.run_path(str(path)).get("build")
        if callable(build):
            check_options(str(path), build, options)
            built = build(**options)
            if isinstance(built, Model):
                _trace(built)
                return built
    except InputError:
        raise
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        location = f"{path}, line {lines[-1]}" if lines else str(path)
        problem = (
            _TRACING if isinstance(error, _UNTRACEABLE) else f"{type(error).__name__}: {error}"
        )
        raise InputError(f"{location}: {problem}") from error
    raise InputError(f"{path} must define a function build() that returns a hivjax.Model.")


def _trace(model: Model) -> None:
    """Trace the model's functions now, so that an error in one is not raised inside a solver."""

    def call_all(state: dynamics.State, params: dynamics.Params) -> None:
        dynamics.rates_of_change(model, state, params)
        dynamics.outputs_at(model, state, params)
        if model.infection_free:
            model.infection_free(*dynamics.views(model, state, params))

    jax.eval_shape(call_all, *dynamics.placeholders(model))


def check_options(name: str, build: Callable[..., Any], options: dict[str, Any]) -> None:
    """Raise `InputError` unless `build` accepts these keyword options."""
    try:
        inspect.signature(build).bind(**options)
    except TypeError as error:
        raise InputError(f"Wrong options for model {name}: {error}.") from None
