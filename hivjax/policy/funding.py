"""What spending achieves in one region: exactly, and with gradients through a fixed-step solve."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax import runtime
from hivjax.core.curves import Table
from hivjax.core.dynamics import Params, State
from hivjax.core.setting import resolve
from hivjax.engine.fixed_step import solve_yearly
from hivjax.errors import SolveError
from hivjax.policy.levered import Levered, amount_of, levered, reached_by
from hivjax.policy.programmes import Portfolio, funding_levers
from hivjax.policy.projection import Projection
from hivjax.policy.source import Draws

RC = "Rc"  # as a measure: its logarithm in the last year. The other measures are tallies.
CHUNK = 32  # draws in one compiled call
_STEPS = (8, 16, 32, 64, 128)  # a year
# Spending moves between periods over twice this many years, so that fixed steps meet no jump.
_HANDOVER = 0.25


class Funding:
    """Spending is an array of money a year, by programme and period; `edges` bound the periods."""

    def __init__(self, draws: Draws, portfolio: Portfolio, edges: np.ndarray) -> None:
        self.region, self.portfolio = draws.region, portfolio
        self.names = tuple(programme.lever.name for programme in portfolio.programmes)
        extra = tuple(v for p in portfolio.programmes for v in funding_levers(p.lever))
        machine = levered(draws.setting.model, frozenset(self.names), extra)
        years = np.arange(edges[0], edges[-1] + 1)
        inner = np.column_stack([edges[1:-1] - _HANDOVER, edges[1:-1] + _HANDOVER]).ravel()
        self.projection = projection = Projection(machine, draws, years, [*years, *inner])

        corners, periods = np.concatenate([edges[:1], inner, edges[-1:]]), np.eye(len(edges) - 1)
        self._spread = np.array(
            [np.interp(projection.knots, corners, p.repeat(2)) for p in periods]
        )
        costs = [programme.unit_cost[self.region] for programme in portfolio.programmes]
        self._price = portfolio.people_per_unit * np.array(costs)[:, None]
        self._fixed = projection.params((), dict(self._limits()))
        self.steps = _STEPS[0]

    def _limits(self) -> Any:
        projection = self.projection
        shape = (projection.draws.size, len(projection.knots))
        for programme in self.portfolio.programmes:
            name, most = programme.lever.name, programme.most[self.region]
            yield amount_of(f"most.{name}"), Table(projection.knots, np.full(shape, most))
            if programme.lever.reached:
                standing = projection.baseline[reached_by(name)].values
                floor = np.stack([projection.at(standing, t) for t in projection.knots], axis=1)
                yield amount_of(f"floor.{name}"), Table(projection.knots, floor)

    def saturating(self) -> np.ndarray:
        """Yearly spending that would serve, at its unit cost, all whom a programme could."""
        run, base = self.projection.baseline, self.projection.machine.base
        ok = self.projection.ok
        everyone = sum(
            run[name].values[ok].reshape(ok.sum(), len(run.time), -1).sum(-1)
            for name in base.shapes
        )
        return self._price[:, 0] * np.max(everyone)

    def params(self, spending: np.ndarray) -> Params:
        shape = (self.projection.draws.size, len(self.projection.knots))
        bought = spending / self._price @ self._spread
        return self._fixed | {
            amount_of(f"buy.{name}"): Table(self.projection.knots, np.broadcast_to(people, shape))
            for name, people in zip(self.names, bought, strict=True)
        }

    def run(self, spending: np.ndarray) -> xr.Dataset:
        return self.projection.run(self.params(spending))

    def exact(self, measure: str, spending: np.ndarray) -> np.ndarray:
        """The measure in each draw that has not failed, by the adaptive solver."""
        projection, run = self.projection, self.run(spending)
        if measure != RC:
            return run[measure].values[projection.ok, -1]
        numbers = projection.control_numbers(run, self.params(spending), projection.years[-1:])
        return np.log(np.maximum(numbers[projection.ok, 0], 1e-12))

    def with_slopes(
        self, measure: str, spending: np.ndarray, most: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The measure in each of at `most` so many draws, and its gradient in each."""
        projection = self.projection
        members = np.flatnonzero(projection.ok)
        if most is not None and most < len(members):
            members = members[np.linspace(0, len(members) - 1, most).astype(int)]
        setting = resolve(projection.machine.model, self._fixed, projection.initial)
        leaves, structure = jax.tree.flatten((setting.params, setting.initial))
        varies = tuple(field.varies for field in setting.fields())
        width = 1 if projection.draws.size == 1 else CHUNK
        people = np.broadcast_to(spending / self._price, (width, *spending.shape))
        years = (int(projection.years[0]), int(projection.years[-1]))
        plan = (projection.machine, self.names, measure, years, self.steps, structure, varies)

        def run(first: int) -> Any:
            rows = members[np.minimum(np.arange(first, first + width), len(members) - 1)]
            own = [leaf[rows] if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
            return jax.device_get(_with_slopes(plan, people, self._spread, own))

        chunks = runtime.on_all_cores(
            run, range(0, len(members), width), first_alone=not self._warm
        )
        self._warm = True
        values, slopes = (
            np.concatenate(part)[: len(members)] for part in zip(*chunks, strict=True)
        )
        return values, slopes / self._price

    _warm = False

    def refine(self, measure: str, spending: np.ndarray) -> bool:
        """Shorten the fixed step until it agrees with the adaptive solver. Says if it had to."""
        exact, before = self.exact(measure, spending), self.steps
        scale = 1.0 if measure == RC else np.abs(exact).mean()
        for self.steps in _STEPS[_STEPS.index(before) :]:
            self._warm &= self.steps == before
            values, slopes = self.with_slopes(measure, spending)
            if np.abs(values - exact).mean() <= 1e-3 * scale and np.isfinite(slopes).all():
                return self.steps != before
        raise SolveError(
            f"{self.region}: even {self.steps} steps a year do not give finite gradients that "
            "agree with the adaptive solver. A rate in the model is too fast to optimise through."
        )


@partial(jax.jit, static_argnums=0)
def _with_slopes(plan: Any, people: jax.Array, spread: jax.Array, leaves: list[Any]) -> Any:
    machine, names, measure, (first, last), steps, structure, varies = plan
    years, axes = np.arange(first, last + 1.0), [0 if v else None for v in varies]
    outputs = list(machine.base.shapes) if measure == RC else [measure]

    def funded(people: jax.Array, leaves: list[Any]) -> tuple[Params, State]:
        params, initial = jax.tree.unflatten(structure, leaves)
        for name, bought in zip(names, people @ spread, strict=True):
            key = amount_of(f"buy.{name}")
            params[key] = Table(params[key].times, bought)
        return params, initial

    def final(people: jax.Array, leaves: list[Any]) -> State:
        found = solve_yearly(machine.model, outputs, years, *funded(people, leaves), steps)
        return {name: values[-1] for name, values in found.items()}

    def total(people: jax.Array) -> tuple[jax.Array, jax.Array]:
        ends = jax.vmap(final, (0, axes))(people, leaves)
        if measure == RC:
            values = jax.lax.map(
                lambda n: _log_rc(machine, years[-1], *member(n, people, ends)),
                jnp.arange(len(people)),
            )
        else:
            values = ends[measure]
        return values.sum(), values

    def member(n: Any, people: jax.Array, ends: State) -> tuple[State, Params]:
        own = [leaf[n] if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
        return {name: end[n] for name, end in ends.items()}, funded(people[n], own)[0]

    slopes, values = jax.grad(total, has_aux=True)(people)
    return values, slopes


def _log_rc(machine: Levered, year: float, state: State, params: Params) -> jax.Array:
    return jnp.log(jnp.maximum(machine.control_number(year, state, params), 1e-12))
