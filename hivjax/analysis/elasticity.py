"""Local elasticities, differentiated exactly through the next-generation matrix or the solver."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.analysis.limits import RESIDUE, TRACES, with_trace
from hivjax.analysis.response import R, checked_request, each_member, response
from hivjax.core.curves import Curve
from hivjax.core.dynamics import Params, State
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model
from hivjax.core.setting import Setting, resolve
from hivjax.errors import InputError, SolveError


@with_current_model
def elasticities(
    model: Model,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    output: str = R,
    times: Any = None,
) -> pd.Series:
    """The percent change in `output` for a one percent change in each parameter.

    This is the normalised forward sensitivity index of Chitnis, Hyman and Cushing (2008). A curve
    is scaled as a whole, and a parameter at zero has elasticity zero.

    Args:
        initial: The state at the start. R is taken in its infection-free counterpart.
        output: "R", the reproduction number, or any output; stages are summed.
        times: `[start, end]`: the output is read at the end. R needs it only if there are curves.

    Returns:
        One value a parameter, in the model's order.

    Example:
        >>> import hivjax
        >>> found = hivjax.elasticities(hivjax.model("ale"))
        >>> print(round(found["beta"], 6))  # R is proportional to transmission
        1.0
    """
    setting = resolve(model, params, initial, preset).single()
    ends = checked_request(setting, output, times)[[0, -1]]
    names = tuple(p.name for p in model.parameters)
    at = partial(_value_and_elasticities, model, output, names, ends)
    value, by_parameter = at(setting.params, setting.initial)
    if abs(value) < RESIDUE:
        raise InputError(f"{output} is zero here, so it has no elasticities.")
    if not np.isfinite(by_parameter).all():
        near = _off_zero(setting)
        by_parameter = at(near.params, near.initial)[1]
    if not (np.isfinite(value) and np.isfinite(by_parameter).all()):
        raise SolveError(f"{output} of {model.name} has no finite value or slope here.")
    return pd.Series(
        _without_traces(by_parameter), pd.Index(names, name="parameter"), name="elasticity"
    )


def member_elasticities(
    setting: Setting, output: str, ends: np.ndarray, varied: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Elasticities by member and varied parameter. Undefined ones are not finite."""
    static = (setting.model, output, tuple(varied))
    by_member = each_member(_only_elasticities, static, setting, ends, varied)
    if (again := np.isnan(by_member).any(axis=1)).any():
        retried = {name: values[again] for name, values in varied.items()}
        by_member[again] = each_member(
            _only_elasticities, static, _off_zero(setting), ends, retried
        )
    return _without_traces(by_member)


def _without_traces(values: np.ndarray | jax.Array) -> np.ndarray:
    return np.where(np.abs(values) < RESIDUE, 0.0, values)


def _off_zero(setting: Setting) -> Setting:
    """Replace each zero by a trace, since terms such as sqrt(x) have no derivative at zero."""
    params = {
        name: value if isinstance(value, Curve) else np.where(value == 0, TRACES[0], value)
        for name, value in setting.params.items()
    }
    return Setting(setting.model, params, jax.device_get(with_trace(setting.initial)))


def _only_elasticities(*arguments: Any) -> jax.Array:
    return _value_and_elasticities(*arguments)[1]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _value_and_elasticities(
    model: Model, output: str, names: tuple[str, ...], ends: Any, params: Params, initial: State
) -> tuple[jax.Array, jax.Array]:
    """`output`, and its elasticity with respect to each of `names`."""

    def scaled_response(factors: jax.Array) -> tuple[jax.Array, jax.Array]:
        scaled = {name: _scaled(params[name], factors[n]) for n, name in enumerate(names)}
        value = response(model, output, ends, params | scaled, initial)
        return value, value

    # The solver compiles fastest in forward mode; R may hold a solve that has only reverse mode.
    differentiate = jax.grad if output == R else jax.jacfwd
    slopes, value = differentiate(scaled_response, has_aux=True)(jnp.ones(len(names)))
    return value, slopes / jnp.where(jnp.abs(value) < RESIDUE, 0.0, value)


def _scaled(value: Any, factor: jax.Array) -> Any:
    if isinstance(value, Curve):
        return eqx.tree_at(lambda c: c.levels(), value, replace_fn=lambda level: level * factor)
    return value * factor
