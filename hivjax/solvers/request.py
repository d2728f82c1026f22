"""Validates the times, tolerances and outputs of a solve, and labels its results for xarray."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax.core import dynamics
from hivjax.core.curves import as_numbers, is_known
from hivjax.core.model import BY_STRATUM, COMMON_OUTPUTS, Model
from hivjax.errors import InputError, unknown

MAX_IMPLICIT_STATES = 2_000  # it factorises a dense Jacobian


def checked_times(times: Any) -> Any:
    times = as_numbers(times, "Each time")
    if times.ndim != 1 or len(times) < 2:
        raise InputError("times must list at least two times; the first is the start.")
    if is_known(times) and not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError("times must be finite and increasing.")
    return times


def check_tolerances(rtol: object, atol: object, max_steps: int) -> None:
    for name, value in (("rtol", rtol), ("atol", 1.0 if atol is None else atol)):
        if is_known(value) and not 0 < as_numbers(value, name) < np.inf:
            raise InputError(f"{name} must be a positive number, not {value}.")
    if not isinstance(max_steps, int) or max_steps < 1:
        raise InputError(f"max_steps must be a whole number, at least 1, not {max_steps!r}.")


def state_size(model: Model) -> int:
    return sum(math.prod(shape) for shape in model.shapes.values())


def check_implicit(model: Model) -> None:
    if state_size(model) > MAX_IMPLICIT_STATES:
        raise InputError(
            f"The implicit solver takes at most {MAX_IMPLICIT_STATES:,} states, and {model.name} "
            f"has {state_size(model):,}. Raise max_steps instead."
        )


@lru_cache(maxsize=64)
def output_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """Every output that the model offers, with its shape at one time."""
    state, params = dynamics.placeholders(model)
    state |= dict.fromkeys(dynamics.COUNTERS, np.zeros(()))
    result = jax.eval_shape(lambda y, p: dynamics.outputs_at(model, y, p), state, params)
    return {name: result[name].shape for name in (*model.shapes, *COMMON_OUTPUTS, *result)}


def checked_outputs(model: Model, outputs: str | Sequence[str] | None) -> tuple[str, ...]:
    available = output_shapes(model)
    check_strata(model, available)
    if outputs is None:
        return tuple(available)
    names = tuple(dict.fromkeys([outputs] if isinstance(outputs, str) else outputs))
    if not names:
        raise InputError("outputs is empty. Name at least one, or leave it out for all.")
    for name in names:
        if name not in available:
            raise unknown(f"output of {model.name}", name, available)
    return names


def labelled(
    model: Model, times: np.ndarray, values: Mapping[str, np.ndarray], leading: tuple[str, ...]
) -> xr.Dataset:
    """A dataset of `values`, whose axes are `leading`, then any stages, and then any strata."""
    meanings = COMMON_OUTPUTS | {c.name: c.meaning for c in model.compartments}
    meanings |= {name + BY_STRATUM: meaning for name, meaning in COMMON_OUTPUTS.items()}
    dimensions = output_dimensions(model)
    variables = {
        name: ((*leading, *dimensions.get(name, ())), x, {"long_name": meanings.get(name, name)})
        for name, x in values.items()
    }
    coords: dict[str, Any] = {"time": ("time", times, {"units": "year"})}
    coords |= {dim: list(model.strata[dim]) for name in values for dim in model.strata_of(name)}
    return xr.Dataset(variables, coords, {"model": model.name, "unit": model.unit})


def output_dimensions(model: Model) -> dict[str, tuple[str, ...]]:
    """The names of each output's axes. Outputs with equally many stages share a dimension."""
    stages: dict[int, str] = {}
    result = {}
    for name, shape in output_shapes(model).items():
        strata = model.strata_of(name)
        stage_shape = shape[: len(shape) - len(strata)]
        if len(stage_shape) == 1:
            dims = [
                stages.setdefault(
                    stage_shape[0], f"stage_of_{stage_shape[0]}" if stages else "stage"
                )
            ]
        else:
            dims = [f"{name}_axis_{n}" for n in range(1, len(stage_shape) + 1)]
        result[name] = (*dims, *strata)
    return result


def check_strata(model: Model, taken: Iterable[str]) -> None:
    for name in model.strata.keys() & taken:
        raise InputError(f"Strata cannot be called {name!r} here: the results use that name.")
