"""R0, Rc and Reff, which differ in the state and rates at which the matrix is evaluated."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis.next_generation import radius, realised, settled
from hivjax.core import dynamics
from hivjax.core.curves import Curve, as_numbers, at_time, is_known
from hivjax.core.dynamics import Params, State
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model
from hivjax.core.setting import full_state, resolve
from hivjax.errors import InputError, SolveError

Radius = Callable[..., jax.Array]  # `radius` or `iterated_radius`


@with_current_model
def reproduction_number(
    model: Model,
    params: Mapping[str, Any] | None = None,
    at: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    time: float | None = None,
) -> Any:
    """The number of infections that one infection causes, with every rate held constant.

    Args:
        params: Overrides, as in `simulate`. With the controls at zero the result is R0.
        at: The state in which to take it; compartments left out are zero. By default, the model's
            infection-free state.
        time: When to read any curves among the parameters.

    Returns:
        A float, or a JAX scalar under `jax.jit`, `jax.vmap` or `jax.grad`.

    Example:
        >>> import hivjax
        >>> model = hivjax.model("ale")
        >>> for condoms in (0.0, 0.9):
        ...     print(round(hivjax.reproduction_number(model, {"c": condoms}), 2))
        6.48
        1.81
    """
    setting = resolve(model, params, at, preset).single()
    curves = [name for name, value in setting.params.items() if isinstance(value, Curve)]
    if curves and time is None:
        raise InputError(f"{curves[0]} changes with time. Say when to take R, with time=.")
    frozen = at_time(setting.params, as_numbers(time, "time") if curves else None)
    occupied = [setting.initial[name] for name in model.infected]
    nobody_infected = at is None or (is_known(*occupied) and not any(map(np.any, occupied)))
    value = _at_state(model, setting.initial, frozen, at is None, nobody_infected)
    if not is_known(value):
        return value
    if not math.isfinite(value):
        raise no_finite_number(model)
    return float(value)


def no_finite_number(model: Model) -> SolveError:
    return SolveError(
        f"{model.name} has no finite reproduction number here: the population is empty, there is "
        "an infected compartment that nobody leaves, or a flow's slope has no limit as infection "
        "vanishes. That is so of a root of the number infected, and of a rate that depends on how "
        "the infected are spread, which belongs in the model's feedback."
    )


@partial(jax.jit, static_argnums=(0, 3, 4))
def _at_state(model: Model, state: State, params: Params, clear: bool, settle: bool) -> jax.Array:
    if clear:
        state = infection_free(model, state, params)
    source = settled(model, state, params) if settle and model.feedback else state
    return radius(model, state, realised(model, source, params), partly_infected=not settle)


def basic_number(model: Model, state: State, params: Params, by: Radius = radius) -> jax.Array:
    """R0: the population of `state` with nobody infected, and no controls."""
    uncontrolled = params | {p.name: jnp.zeros(()) for p in model.parameters if p.control}
    return control_number(model, infection_free(model, state, uncontrolled), uncontrolled, by)


def control_number(model: Model, state: State, params: Params, by: Radius = radius) -> jax.Array:
    """Rc: the rates realised in `state`, in the same population with nobody infected."""
    return by(model, infection_free(model, state, params), realised(model, state, params))


def effective_number(model: Model, state: State, params: Params, by: Radius = radius) -> jax.Array:
    """Reff: the rates realised in `state`, among the susceptible people that it has left."""
    return by(model, state, realised(model, state, params), partly_infected=True)


def infection_free(model: Model, state: State, params: Params) -> State:
    if model.infection_free is None:
        return full_state(model, {k: v for k, v in state.items() if k not in model.infected})
    return full_state(model, model.infection_free(*dynamics.views(model, state, params)))
