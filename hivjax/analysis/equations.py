"""A model's equations on NumPy vectors, with exact Jacobians, for finding equilibria."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from hivjax.analysis.generations import Generations, generations
from hivjax.analysis.limits import TRACES
from hivjax.analysis.newton import newton
from hivjax.analysis.reproduction import infection_free
from hivjax.core import dynamics
from hivjax.core.curves import Curve
from hivjax.core.dynamics import Params, State
from hivjax.core.flows import net_change
from hivjax.core.model import Model, Parameter
from hivjax.core.setting import Setting, resolve
from hivjax.errors import InputError, unknown

MAX_STATES = 2000  # the Jacobian is dense
EXTINCT = 1e-9  # a population below this share of the starting one has died out
_TRACE = 1e-20  # infection at which feedback has a value, and changes nothing
_ROUNDING = 1e-12
_SETTLING_TIMES = (10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0)


def constant_setting(
    model: Model,
    params: Mapping[str, Any] | None,
    initial: Mapping[str, Any] | None,
    preset: str | None,
) -> Setting:
    setting = resolve(model, params, initial, preset).single()
    for name, value in setting.params.items():
        if isinstance(value, Curve):
            raise InputError(f"{name} changes with time, and this analysis needs one number.")
    if not any(np.any(people) for people in setting.initial.values()):
        raise InputError("The initial state is empty.")
    return setting


def as_vector(state: State) -> np.ndarray:
    """`dynamics.pack`, without compiling anything."""
    return np.concatenate([np.ravel(state[name]) for name in sorted(state)]).astype(float)


@dataclass(frozen=True, eq=False)
class Equations:
    """A model at fixed parameters.

    `values` holds the parameters in order, followed by the log of a factor on every infection flow.
    """

    model: Model
    values: np.ndarray
    initial: np.ndarray
    inputs: Params  # the arrays that were given in place of the model's own

    @classmethod
    def of(cls, setting: Setting) -> "Equations":
        model, initial = setting.model, as_vector(setting.initial)
        if len(initial) > MAX_STATES:
            raise InputError(
                f"{model.name} has {len(initial):,} states, and at most {MAX_STATES:,} "
                "can be analysed."
            )
        values = [setting.params[p.name] for p in model.parameters]
        inputs = {i.name: setting.params[i.name] for i in model.inputs if i.name in setting.params}
        return cls(model, np.array([*values, 0.0]), initial, inputs)

    def parameter(self, name: str) -> tuple[int, Parameter]:
        for index, parameter in enumerate(self.model.parameters):
            if parameter.name == name:
                return index, parameter
        raise unknown(f"parameter of {self.model.name}", name, self.numbers)

    def changed(self, index: int | list[int], value: float) -> "Equations":
        values = self.values.copy()
        values[index] = value
        return replace(self, values=values)

    @property
    def numbers(self) -> dict[str, float]:
        return {p.name: self.values[n] for n, p in enumerate(self.model.parameters)}

    @property
    def params(self) -> Params:
        return self.numbers | self.inputs

    def state(self, x: np.ndarray) -> State:
        compartments = dynamics.unpack(x, self.model.shapes)
        return {name: compartments[name] for name in self.model.shapes}

    @cached_property
    def infected(self) -> np.ndarray:
        shapes = self.model.shapes
        masks = {c.name: np.full(shapes[c.name], c.infected) for c in self.model.compartments}
        return as_vector(masks) > 0

    def linearised(
        self, x: np.ndarray, direction: np.ndarray | None = None, distance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates of change, their Jacobian, and their derivative along `direction`.

        The parameters are first moved by `distance` along `direction`.
        """
        direction = np.zeros_like(self.values) if direction is None else direction
        values = self.values + distance * direction
        at = partial(_linearised, self.model, self.inputs, values, direction)
        rates, derivatives = map(np.asarray, at(x))
        for share in TRACES:  # at an empty compartment, either may exist only as a limit
            if np.isfinite(derivatives).all():
                break
            near = np.where(np.abs(x) < share * x.sum(), share * x.sum(), x)
            limits, derivatives = map(np.asarray, at(near))
            rates = np.where(np.isfinite(rates), rates, limits)
        return rates, derivatives[:, :-1], derivatives[:, -1]

    def conserved(self, rows: np.ndarray, direction: np.ndarray | None = None) -> np.ndarray:
        """An orthonormal basis of the totals that are conserved while only `rows` are occupied.

        If a `direction` is given, they must be conserved for all parameters along it.
        """
        size, random, columns = self.initial.sum(), np.random.default_rng(0), []
        for distance in (0.0, 0.3, 0.7):
            x = (self.initial + size / len(rows)) * random.uniform(0.5, 1.5, len(rows))
            rates, jacobian, _ = self.linearised(self._only(rows, x), direction, distance)
            columns += [jacobian[np.ix_(rows, rows)], rates[rows, None] / size]
        sampled = np.hstack(columns)
        sampled = sampled[:, np.isfinite(sampled).all(axis=0)]
        _, sizes, weights = np.linalg.svd(np.linalg.qr(sampled.T, mode="r"))
        return weights[np.sum(sizes > _ROUNDING * sizes.max(initial=1.0)) :]

    def run(self, x: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """Approximate states on the trajectory from `x` to where it settles, latest first."""
        size = x.sum()

        def whole(part: np.ndarray) -> np.ndarray:
            filled = np.zeros_like(x)
            filled[rows] = part
            return self._only(rows, filled)

        def unbounded(t: float, part: np.ndarray) -> float:
            return (part.sum() / size - 1e-6) * (1e4 - part.sum() / size)

        unbounded.terminal = True  # type: ignore[attr-defined]
        try:
            solution = solve_ivp(
                lambda t, part: self.linearised(whole(part))[0][rows],
                (0.0, _SETTLING_TIMES[-1]),
                x[rows],
                "BDF",
                _SETTLING_TIMES,
                events=unbounded,
                jac=lambda t, part: self.linearised(whole(part))[1][np.ix_(rows, rows)],
                rtol=1e-4,
                atol=1e-12 * size,
            )
        except ValueError:  # the flows are not finite
            return []
        return [whole(part) for part in np.transpose(solution.y)][::-1]

    def _only(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(rows, x, _TRACE * self.initial.sum() if self.model.feedback else 0.0)

    @cached_property
    def declared_free(self) -> np.ndarray:
        """The infection-free state as the model states it, whether or not it is an equilibrium."""
        return np.asarray(_declared_free(self.model, self.state(self.initial), self.params))

    @cached_property
    def free_totals(self) -> np.ndarray:
        return self.conserved(~self.infected)

    @cached_property
    def free_equilibrium(self) -> np.ndarray | None:
        """The state in which a population without infection settles, if there is one."""
        start = self.declared_free
        if not (np.isfinite(start).all() and start.sum() > 0):
            return None
        if self.model.infection_free is None:
            start = start * self.initial.sum() / start.sum()
        equilibrium = self._free_equilibrium_near(start)
        # Only where births or deaths feel crowding can another start lead somewhere else.
        crowding = self.free_jacobian(2 * start) - self.free_jacobian(start)
        if equilibrium is None and np.abs(crowding).max() > _ROUNDING:
            ends = self.run(start, ~self.infected)
            equilibrium = self._free_equilibrium_near(ends[0]) if ends else None
        return equilibrium

    def _free_equilibrium_near(self, start: np.ndarray) -> np.ndarray | None:
        """A stable infection-free equilibrium near `start`, with the same conserved totals."""
        rows, totals = ~self.infected, self.free_totals

        def whole(uninfected: np.ndarray) -> np.ndarray:
            x = np.zeros_like(start)
            x[rows] = uninfected
            return x

        def system(uninfected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rates, jacobian, _ = self.linearised(self._only(rows, whole(uninfected)))
            return rates[rows], jacobian[np.ix_(rows, rows)] + totals.T @ totals

        def population(uninfected: np.ndarray) -> float:
            return uninfected.sum() if uninfected.sum() > EXTINCT * start.sum() else 0.0

        root = newton(system, start[rows], scale=population, tolerance=1e-10, max_iterations=30)
        if root is None or not population(root):
            return None
        x = whole(root)
        rates, jacobian, _ = self.linearised(self._only(rows, x))
        # Infection that arrives from outside leaves no state free of it.
        is_imported = np.abs(rates[~rows]).sum() > _ROUNDING * x.sum()
        is_unstable = np.linalg.eigvals(jacobian[np.ix_(rows, rows)]).real.max() > 1e-9
        is_negative = x.min() <= -1e-10 * x.sum()
        return None if is_imported or is_unstable or is_negative else np.maximum(x, 0.0)

    def free_jacobian(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian among the uninfected."""
        rows = ~self.infected
        return self.linearised(self._only(rows, x))[1][np.ix_(rows, rows)]

    @cached_property
    def free_state(self) -> np.ndarray:
        """Where R is taken: as the model declares, or else at its equilibrium if it has one."""
        equilibrium = self.free_equilibrium if self.model.infection_free is None else None
        return self.declared_free if equilibrium is None else equilibrium

    @cached_property
    def generations(self) -> Generations:
        return generations(self.model, self.state(self.free_state), self.params)

    @property
    def number(self) -> float:
        """R, or NaN where it has no finite value."""
        number = self.generations.number
        return number if 0 <= number < math.inf else math.nan


@partial(jax.jit, static_argnums=0)
def _declared_free(model: Model, state: State, params: Params) -> jax.Array:
    return dynamics.pack(infection_free(model, state, params))


@partial(jax.jit, static_argnums=0)
def _linearised(
    model: Model, inputs: Params, values: jax.Array, direction: jax.Array, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def rates(unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
        moved = values + unknowns[-1] * direction
        params = inputs | {p.name: moved[n] for n, p in enumerate(model.parameters)}
        flows = dynamics.flows_at(model, dynamics.unpack(unknowns[:-1], model.shapes), params)
        factor = jnp.exp(moved[-1])
        scaled = [replace(f, rate=factor * f.rate) if f.infection else f for f in flows]
        change = dynamics.pack(net_change(scaled, model.shapes))
        return change, change

    derivatives, change = jax.jacfwd(rates, has_aux=True)(jnp.append(x, 0.0))
    return change, derivatives
