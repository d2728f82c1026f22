"""Reproduction numbers, from a next-generation matrix that is differentiated out of the flows.

The method is that of van den Driessche and Watmough (2002): F holds the new infections, V all
other movements of infected people, and R is the spectral radius of F V^-1.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core import dynamics
from hivjax.core.curves import Curve, as_numbers, at_time, is_known
from hivjax.core.dynamics import Params, State
from hivjax.core.flows import Flow, name_of, net_change
from hivjax.core.model import Model
from hivjax.core.setting import full_state, resolve
from hivjax.errors import InputError, SolveError

_RARE = 1e-9  # infections a year per person, where infection is too rare to deplete anything
_SETTLING_YEARS = 1000.0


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
        raise SolveError(
            f"{model.name} has no finite reproduction number here: the population is empty, or "
            "there is an infected compartment that nobody leaves."
        )
    return float(value)


@partial(jax.jit, static_argnums=(0, 3, 4))
def _at_state(model: Model, state: State, params: Params, clear: bool, settle: bool) -> jax.Array:
    if clear:
        state = infection_free(model, state, params)
    source = _settled(model, state, params) if settle and model.feedback else state
    return radius(model, state, dynamics.with_feedback(model, source, params))


def basic_number(model: Model, state: State, params: Params) -> jax.Array:
    """R0: the population of `state` with nobody infected, and no controls."""
    uncontrolled = params | {p.name: jnp.zeros(()) for p in model.parameters if p.control}
    return control_number(model, infection_free(model, state, uncontrolled), uncontrolled)


def control_number(model: Model, state: State, params: Params) -> jax.Array:
    """Rc: the rates realised in `state`, in the same population with nobody infected."""
    realised = dynamics.with_feedback(model, state, params)
    return radius(model, infection_free(model, state, params), realised)


def effective_number(model: Model, state: State, params: Params) -> jax.Array:
    """Reff: the rates realised in `state`, among the susceptible people that it has left."""
    return radius(model, state, dynamics.with_feedback(model, state, params))


def infection_free(model: Model, state: State, params: Params) -> State:
    if model.infection_free is None:
        return full_state(model, {k: v for k, v in state.items() if k not in model.infected})
    return full_state(model, model.infection_free(*dynamics.views(model, state, params)))


def radius(model: Model, state: State, params: Params) -> jax.Array:
    """The next-generation matrix's spectral radius. `params` includes any feedback."""
    infected = dynamics.pack({name: state[name] for name in _infected_shapes(model)})
    new, moves = jax.jacfwd(lambda x: _changes(model, state, x, params))(infected)
    # Where contacts are shared out, a further case also dilutes the others'. That loss is not its
    # own doing, so it is given back: the matrix then yields the infections that really occur.
    diluted = _changes(model, state, infected, params)[0] - new @ infected
    new += diluted[:, None] / jnp.where(infected.sum() > 0, infected.sum(), jnp.inf)
    # Only rows that new infections enter are non-zero, so the eigenproblem is that small.
    entries = _entry_rows(model, state, params)
    matrix = new[entries] @ jnp.linalg.solve(-moves, jnp.eye(len(infected))[:, entries])
    if len(entries) == 1:
        return matrix[0, 0]
    return jnp.max(jnp.linalg.eigvals(matrix).real)


def _infected_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    if not model.infected:
        raise InputError(f"{model.name} marks no compartment with infected=True.")
    return {name: model.shapes[name] for name in model.infected}


def _changes(
    model: Model, state: State, infected: jax.Array, params: Params
) -> tuple[jax.Array, jax.Array]:
    """The infected compartments' rates of change: by new infections, and by everything else."""
    shapes = _infected_shapes(model)
    flows = model.flows(*dynamics.views(model, state | dynamics.unpack(infected, shapes), params))

    def change(infection: bool) -> jax.Array:
        net = net_change((flow for flow in flows if flow.infection == infection), model.shapes)
        return dynamics.pack({name: net[name] for name in shapes})

    return change(True), change(False)


def _entry_rows(model: Model, state: State, params: Params) -> np.ndarray:
    flows: list[Flow] = [
        f for f in model.flows(*dynamics.views(model, state, params)) if f.infection
    ]
    shapes = _infected_shapes(model)
    if not flows or any(name_of(flow.target) not in shapes for flow in flows):
        raise InputError(
            f"{model.name} needs flows with infection=True, into infected compartments."
        )
    rows = dynamics.unpack(np.arange(sum(math.prod(s) for s in shapes.values())), shapes)
    ends = [flow.target for flow in flows]
    entered = [rows[end[0]][end[1]] if isinstance(end, tuple) else rows[str(end)] for end in ends]
    return np.unique(np.hstack(entered))


def _settled(model: Model, state: State, params: Params) -> State:
    """`state` with a trace of infection, spread as it is under a constant inflow.

    With nobody infected, feedback such as "treat 60% of the infected" has no value. This spread is
    that of an epidemic which neither grows nor falls, so R = 1 stays the exact threshold.
    """
    shapes = _infected_shapes(model)
    inflow = _RARE * dynamics.head_count(state, model.shapes)
    first_row = _entry_rows(model, state, dynamics.with_feedback(model, state, params))[0]
    size = sum(math.prod(shape) for shape in shapes.values())
    entry = jnp.zeros(size).at[first_row].set(1.0)

    def with_trace(x: jax.Array) -> State:
        return state | dynamics.unpack(inflow * x, shapes)

    def slope(t: Any, x: jax.Array, args: None) -> jax.Array:
        realised = dynamics.with_feedback(model, with_trace(x), params)
        new, moves = _changes(model, state, inflow * x, realised)
        new = new / inflow + _RARE * entry  # still an inflow when transmission is zero
        return new / jnp.sum(new) + moves / inflow

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope), diffrax.Tsit5(), 0.0, _SETTLING_YEARS, 0.01, entry,
        stepsize_controller=diffrax.PIDController(1e-10, 1e-12), max_steps=100_000, throw=False,
    )  # fmt: skip
    return with_trace(solution.ys[-1])
