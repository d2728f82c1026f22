"""The response that a sensitivity analysis explains: R, or an output summed over its stages."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax import runtime
from hivjax.analysis.reproduction import infection_free, reproduction_number
from hivjax.batches import padded_indices
from hivjax.core.curves import Curve, at_time
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting
from hivjax.ensembles.ensemble import ensemble
from hivjax.errors import InputError, unknown
from hivjax.solvers import request
from hivjax.solvers.adaptive import integrate
from hivjax.solvers.status import Status

# A model may have a compartment called R; "R" then still means the reproduction number.
R = "R"
COMPARTMENT_R = "compartment:R"
_RTOL = 1e-9
_CHUNK = 64  # members in one compiled call


def checked_request(setting: Setting, output: str, times: Any) -> np.ndarray:
    """The times at which `output` is wanted. R is taken at the last."""
    model = setting.model
    offered = [R, *(COMPARTMENT_R if n == R else n for n in request.output_shapes(model))]
    if output not in offered:
        raise unknown(f"output of {model.name}", output, offered)
    if times is not None:
        return request.checked_times(times)
    if output != R:
        raise InputError(f"Say when to read {output}, with times=[start, end].")
    for name, value in setting.params.items():
        if isinstance(value, Curve):
            raise InputError(f"{name} changes with time. Say when to take R, with times=.")
    return np.zeros(1)


def model_output(output: str) -> str:
    return R if output == COMPARTMENT_R else output


def response(model: Model, output: str, times: Any, params: Params, initial: State) -> jax.Array:
    """`output` at the last of `times`, for one member; NaN if the solve fails."""
    if output == R:
        frozen = at_time(params, times[-1])
        return reproduction_number(model, frozen, infection_free(model, initial, frozen))
    name = model_output(output)
    values, status = integrate(model, (name,), times, params, initial, _RTOL, None, probed=True)
    return jnp.sum(values[name][-1]) * jnp.where(status == Status.OK, 1.0, jnp.nan)


def responses(
    setting: Setting, output: str, times: np.ndarray, varied: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """`output` by member and time, NaN where a member failed; and each failure's reason.

    R has one column, for the last time.
    """
    if output == R:
        values = each_member(response, (setting.model, output), setting, times[-1:], varied)
        failed = ~(np.isfinite(values) & (values >= 0))
        values[failed] = np.nan
        return values[:, None], ["R is not a finite number"] * int(failed.sum())
    name = model_output(output)
    run = ensemble(
        setting.model, times, {**setting.params, **varied}, setting.initial, outputs=[name]
    )
    values = run[name].values
    return values.reshape(*values.shape[:2], -1).sum(axis=2), list(
        run.reason.values[~run.ok.values]
    )


def each_member(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    setting: Setting,
    times: np.ndarray,
    varied: Mapping[str, np.ndarray],
) -> np.ndarray:
    """`function(*static, times, params, initial)` for each member, on all cores."""
    size = len(next(iter(varied.values())))
    shared = jax.device_put((times, setting.params, setting.initial))

    def run(members: np.ndarray) -> np.ndarray:
        chunk = {name: values[members] for name, values in varied.items()}
        return np.asarray(_mapped(function, static, chunk, *shared))

    chunks = runtime.on_all_cores(run, list(padded_indices(size, _CHUNK)), first_alone=True)
    return np.concatenate(chunks)[:size]


@partial(jax.jit, static_argnums=(0, 1))
def _mapped(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    chunk: Params,
    times: Any,
    params: Params,
    initial: State,
) -> Any:
    return jax.lax.map(
        lambda member_params: function(*static, times, params | member_params, initial), chunk
    )
