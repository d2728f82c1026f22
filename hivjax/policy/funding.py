"""What spending achieves in one region: exactly, and with gradients through a fixed-step solve."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.curves import Table
from hivjax.core.dynamics import Params, State
from hivjax.core.setting import resolve
from hivjax.engine.fixed_step import solve_yearly
from hivjax.errors import SolveError
from hivjax.policy.blocks import BLOCK, Layout, in_blocks
from hivjax.policy.levered import amount_of, levered, reached_by
from hivjax.policy.programmes import Portfolio, funding_levers
from hivjax.policy.projection import Projection, Run
from hivjax.policy.source import Draws

RC = "Rc"  # as a measure: its logarithm in the last year. The other measures are tallies.
_LEAST_RC = 1e-12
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
        self.projection = projection = Projection(machine, draws, years, list(inner))

        corners, periods = np.concatenate([edges[:1], inner, edges[-1:]]), np.eye(len(edges) - 1)
        self._spread = np.array(
            [np.interp(projection.knots, corners, p.repeat(2)) for p in periods]
        )
        costs = [programme.unit_cost[self.region] for programme in portfolio.programmes]
        self._price = portfolio.people_per_unit * np.array(costs)[:, None]
        self._fixed = projection.params((), dict(self._limits()))
        self._setting = resolve(machine.model, self._fixed, projection.initial)
        self.steps = _STEPS[0]

    def _limits(self) -> Any:
        projection = self.projection
        shape = (projection.draws.size, len(projection.knots))
        for programme in self.portfolio.programmes:
            name, most = programme.lever.name, programme.most[self.region]
            yield amount_of(f"most.{name}"), Table(projection.knots, np.full(shape, most))
            if programme.lever.reached:
                floor = projection.on_knots(projection.baseline[reached_by(name)])
                yield amount_of(f"floor.{name}"), Table(projection.knots, floor)

    def saturating(self) -> np.ndarray:
        """Yearly spending that would serve everyone at each programme's unit cost."""
        projection = self.projection
        peaks = (np.nanmax(projection.baseline[name], axis=(0, 1)) for name in projection.initial)
        return self._price[:, 0] * sum(map(np.sum, peaks))

    def params(self, spending: np.ndarray) -> Params:
        shape = (self.projection.draws.size, len(self.projection.knots))
        bought = spending / self._price @ self._spread
        return self._fixed | {
            amount_of(f"buy.{name}"): Table(self.projection.knots, np.broadcast_to(people, shape))
            for name, people in zip(self.names, bought, strict=True)
        }

    def run(self, spending: np.ndarray) -> Run:
        return self.projection.run(self.params(spending))

    def exact(self, measure: str, spending: np.ndarray) -> np.ndarray:
        """The measure in each draw that has not failed, by the adaptive solver."""
        projection, run = self.projection, self.run(spending)
        if measure != RC:
            return run[measure][projection.ok, -1]
        numbers = projection.control_numbers(run, self.params(spending), projection.years[-1:])
        return np.log(np.maximum(numbers[projection.ok, 0], _LEAST_RC))

    def with_slopes(
        self, measure: str, spending: np.ndarray, most: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The measure in each of at `most` so many draws, and its gradient in each."""
        projection = self.projection
        members = np.flatnonzero(projection.ok)
        if most is not None and most < len(members):
            members = members[np.linspace(0, len(members) - 1, most).astype(int)]
        people = np.broadcast_to(spending / self._price, (BLOCK, *spending.shape))
        years = (int(projection.years[0]), int(projection.years[-1]))
        plan = (projection.machine, self.names, measure, years, self.steps)

        def block(layout: Layout, leaves: list[Any], rows: np.ndarray) -> Any:
            return _with_slopes(plan, layout, people, self._spread, leaves)

        values, slopes = in_blocks(block, self._setting, members)
        return values, slopes / self._price

    def refine(self, measure: str, spending: np.ndarray) -> bool:
        """Shorten the fixed step until it agrees with the adaptive solver. Says if it had to."""
        exact, before = self.exact(measure, spending), self.steps
        scale = 1.0 if measure == RC else np.abs(exact).mean()
        for steps in _STEPS[_STEPS.index(before) :]:
            self.steps = steps
            values, slopes = self.with_slopes(measure, spending)
            if np.abs(values - exact).mean() <= 1e-3 * scale and np.isfinite(slopes).all():
                return self.steps != before
        raise SolveError(
            f"{self.region}: even {self.steps} steps a year do not give finite gradients that "
            "agree with the adaptive solver. A rate in the model is too fast to optimise through."
        )


@partial(jax.jit, static_argnums=(0, 1))
def _with_slopes(
    plan: Any, layout: Layout, people: jax.Array, spread: jax.Array, leaves: list[Any]
) -> tuple[jax.Array, jax.Array]:
    machine, names, measure, (first, last), steps = plan
    years = np.arange(first, last + 1.0)
    outputs = list(machine.base.shapes) if measure == RC else [measure]

    def funded(params: Params, people: jax.Array) -> Params:
        pairs = zip((amount_of(f"buy.{name}") for name in names), people @ spread, strict=True)
        return params | {key: Table(params[key].times, bought) for key, bought in pairs}

    def final(people: jax.Array, own: list[Any]) -> State:
        params, initial = jax.tree.unflatten(layout.structure, own)
        found = solve_yearly(machine.model, outputs, years, funded(params, people), initial, steps)
        return {name: values[-1] for name, values in found.items()}

    def log_rc(member: tuple[Any, jax.Array, State]) -> jax.Array:
        n, people, state = member
        params = funded(layout.member(leaves, n)[0], people)
        return jnp.log(jnp.maximum(machine.control_number(years[-1], state, params), _LEAST_RC))

    def total(people: jax.Array) -> tuple[jax.Array, jax.Array]:
        ends = jax.vmap(final, (0, layout.axes(0)))(people, leaves)
        each = (jnp.arange(BLOCK), people, ends)
        values = jax.lax.map(log_rc, each) if measure == RC else ends[measure]
        return values.sum(), values

    # Each draw has its own copy of the spending, so one reverse pass gives every draw's gradient.
    slopes, values = jax.grad(total, has_aux=True)(people)
    return values, slopes
