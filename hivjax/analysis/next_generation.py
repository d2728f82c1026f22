"""The next-generation matrix, by automatic differentiation of a model's flows.

The method is that of van den Driessche and Watmough (2002): F holds the new infections, V all other
movements of infected people, and R is the spectral radius of F V^-1.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hivjax._xla.coefficients import SHRINK, with_fixed_coefficients
from hivjax.analysis.limits import RESIDUE, TRACES, near_limit, with_trace, without_trace
from hivjax.analysis.spectral_radius import spectral_radius
from hivjax.arrays import FloatScalar, FloatScalarLike
from hivjax.core import dynamics
from hivjax.core.dynamics import Params, State
from hivjax.core.flows import name_of, net_change
from hivjax.core.model import Model
from hivjax.errors import InputError

_RARE = 1e-9  # infections a year per person, where infection is too rare to deplete anything
_MEASURABLE = 1e-8  # the smallest share of a total that survives subtraction with enough digits
_SETTLING_YEARS = 1000.0
_TOLERANCE, _MAX_STEPS = 1e-4, 3000
_DAMPING = 0.9  # without it, cases could alternate between two sexes for ever


def radius(
    model: Model, state: State, params: Params, *, partly_infected: bool = False
) -> FloatScalar:
    """The next-generation matrix's spectral radius. `params` includes any feedback.

    `partly_infected` must be true if anyone in `state` may be infected.
    """
    new, moves = linearised(model, state, params, partly_infected=partly_infected)
    # Only rows that new infections enter are non-zero, so the eigenproblem is that small.
    entries = entry_rows(model, state, params)
    matrix = new[entries] @ jnp.linalg.solve(-moves, jnp.eye(len(moves))[:, entries])
    return spectral_radius(matrix)


def iterated_radius(
    model: Model, state: State, params: Params, *, partly_infected: bool = False
) -> jax.Array:
    """Return the next-generation matrix's spectral radius, by matrix-free power iteration.

    This suits models with hundreds of infected states.

    It follows cases from state to state and from generation to generation, until their distribution
    is steady. It has no reverse-mode derivative.
    """
    shapes, state = infected_shapes(model), with_trace(state)
    infected = dynamics.pack({name: state[name] for name in shapes})

    def outflows(x: jax.Array) -> jax.Array:
        flows = model.flows(*dynamics.views(model, state | dynamics.unpack(x, shapes), params))
        exits = (replace(f, target=None, rate=f.leaving, crossing=None) for f in flows)
        leaving = net_change(exits, model.shapes)
        return -dynamics.pack({name: leaving[name] for name in shapes})

    _, derivative = jax.linearize(lambda x: changes(model, state, x, params), infected)
    transmit = transmission(model, state, params) if partly_infected else None

    def linear_parts(cases: jax.Array) -> tuple[jax.Array, jax.Array]:
        new, moves = derivative(cases)
        return transmit(cases) if transmit else new, moves

    ones = jnp.ones_like(infected)
    exit_rates = jax.jvp(outflows, (infected,), (ones,))[1]

    def step(search: _PowerIteration) -> _PowerIteration:
        new, moves = linear_parts(search.cases)
        ending, starting = -moves.sum(), new.sum()
        imbalance = moves + new * (ending / jnp.where(starting > 0, starting, 1.0))
        error = jnp.where(starting > 0, jnp.abs(imbalance).sum() / ending, 0.0)
        cases = search.cases + _DAMPING * imbalance / exit_rates
        return _PowerIteration(cases, starting / ending, error, search.steps + 1)

    first = _PowerIteration(
        linear_parts(ones)[0] + 1e-6, jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    )
    last = jax.lax.while_loop(
        lambda s: (s.error > _TOLERANCE) & (s.steps < _MAX_STEPS), step, first
    )
    return jnp.where(last.error < 100 * _TOLERANCE, last.number, jnp.nan)


class _PowerIteration(NamedTuple):
    cases: jax.Array
    number: jax.Array
    error: jax.Array
    steps: jax.Array


def linearised(
    model: Model, state: State, params: Params, *, partly_infected: bool = False
) -> tuple[Float[Array, "infected infected"], Float[Array, "infected infected"]]:
    """The matrices F and -V."""
    shapes = infected_shapes(model)

    def infected(state: State) -> jax.Array:
        return dynamics.pack({name: state[name] for name in shapes})

    near = near_limit(
        lambda y: jnp.concatenate(changes(model, y, infected(y), params)),
        {name: state[name] for name in model.shapes},
        model.infected,
    )
    new, moves = jax.jacfwd(lambda x: changes(model, near, x, params))(infected(near))
    if partly_infected:
        new = jax.vmap(transmission(model, near, params), 1, 1)(jnp.eye(len(moves)))
    return without_trace(new), without_trace(moves)


def transmission(model: Model, state: State, params: Params) -> Callable[[jax.Array], jax.Array]:
    """Multiplication by F in a partly infected population: from cases to their infections a year.

    Group sizes and contact rates are held at their values in `state`. Where infection is not
    linear in the number infected, as in `1 - exp(-x)`, each case is credited with the average and
    not the marginal rate. So F times the infected gives the infections that they really cause.
    """
    infected = dynamics.pack({name: state[name] for name in infected_shapes(model)})

    def infections(cases: jax.Array) -> jax.Array:
        return changes(model, state, cases, params)[0]

    caused, marginal = jax.linearize(with_fixed_coefficients(infections, infected), infected)
    imported, at_the_margin = infections(SHRINK * infected), marginal(infected)
    is_measurable = at_the_margin > jnp.maximum(_MEASURABLE * imported, RESIDUE)
    is_measurable &= infected.sum() > _MEASURABLE * dynamics.head_count(state, model.shapes)
    to_average = (caused - imported) / jnp.where(is_measurable, at_the_margin, 1.0)
    return lambda cases: jnp.where(is_measurable, to_average, 1.0) * marginal(cases)


def realised(model: Model, state: State, params: Params) -> Params:
    """`params` with the feedback in `state`, or its limit where compartments are empty."""
    return dynamics.with_feedback(model, with_trace(state), params) if model.feedback else params


def infected_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    if not model.infected:
        raise InputError(f"{model.name} marks no compartment with infected=True.")
    return {name: model.shapes[name] for name in model.infected}


def changes(
    model: Model, state: State, infected: jax.Array, params: Params
) -> tuple[jax.Array, jax.Array]:
    """The infected compartments' rates of change: by new infections, and by everything else."""
    shapes = infected_shapes(model)
    flows = model.flows(*dynamics.views(model, state | dynamics.unpack(infected, shapes), params))

    def change(infection: bool) -> jax.Array:
        net = net_change((flow for flow in flows if flow.infection == infection), model.shapes)
        return dynamics.pack({name: net[name] for name in shapes})

    return change(True), change(False)


def entry_rows(model: Model, state: State, params: Params) -> Int[np.ndarray, "entry"]:
    """The rows of the packed infected state into which new infections flow."""
    flows = [f for f in model.flows(*dynamics.views(model, state, params)) if f.infection]
    shapes = infected_shapes(model)
    if not flows or any(name_of(flow.target) not in shapes for flow in flows):
        raise InputError(
            f"{model.name} needs flows with infection=True, into infected compartments."
        )
    rows = dynamics.unpack(np.arange(sum(math.prod(s) for s in shapes.values())), shapes)
    ends = [flow.target for flow in flows]
    entered = [rows[end[0]][end[1]] if isinstance(end, tuple) else rows[str(end)] for end in ends]
    return np.unique(np.hstack([np.ravel(entered_rows) for entered_rows in entered]))


def settled(model: Model, state: State, params: Params) -> State:
    """`state` with a trace of infection, distributed as it would be under a constant inflow.

    With nobody infected, feedback such as "treat 60% of the infected" is undefined. This
    distribution is that of an epidemic which neither grows nor falls, so R = 1 remains the exact
    threshold.
    """
    shapes = infected_shapes(model)
    inflow = _RARE * dynamics.head_count(state, model.shapes)
    first_row = entry_rows(model, state, dynamics.with_feedback(model, state, params))[0]
    size = sum(math.prod(shape) for shape in shapes.values())
    entry = jnp.zeros(size).at[first_row].set(1.0)

    def seeded(x: jax.Array) -> State:
        return state | dynamics.unpack(inflow * x, shapes)

    def derivative_in_time(
        t: FloatScalarLike, x: Float[Array, "infected"], args: None
    ) -> jax.Array:
        fixed_params = realised(model, seeded(x), params)
        new, moves = changes(
            model, with_trace(state), inflow * jnp.maximum(x, TRACES[0]), fixed_params
        )
        new = new / inflow + _RARE * entry  # still an inflow when transmission is zero
        return new / jnp.sum(new) + moves / inflow

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(derivative_in_time),
        diffrax.Tsit5(),
        0.0,
        _SETTLING_YEARS,
        0.01,
        entry,
        stepsize_controller=diffrax.PIDController(1e-10, 1e-12),
        max_steps=100_000,
        throw=False,
    )
    return seeded(solution.ys[-1])
