"""Runs a model's functions in every cell of its strata, and joins the cells by their contacts.

A cell is one stratum on every axis. The model sees it as a population of the whole's size with the
cell's own make-up. So a rate of births, a capacity or mass action keeps its meaning, and identical
strata follow the path of the model without them.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.flows import Crossing, Flow, over_stages
from hivjax.core.model import Derived, Model, Values
from hivjax.core.services import EXPOSURE, IN_CELLS, INFECTIOUSNESS
from hivjax.core.strata import Strata, along, evaluated

R = TypeVar("R")
Arrays = dict[str, jax.Array]
# A cell is seen with this share of everyone, so that it has a rate for each person in a compartment
# that is empty there.
_BLEND = 1e-10


@dataclass(frozen=True, eq=False)
class Cells:
    """`y` is always the stratified state. With a `coupling`, the model sees each cell as it is."""

    base: Model
    strata: Mapping[str, Strata]
    coupling: Derived | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(strata.labels) for strata in self.strata.values())

    @property
    def axes(self) -> list[tuple[int, Strata]]:
        return list(enumerate(self.strata.values(), -len(self.strata)))

    def sizes(self, y: Values) -> jax.Array:
        """The number of people in each cell."""
        return jnp.asarray(sum(over_stages(y[name], len(self.strata)) for name in self.base.shapes))

    def whole(self, y: Values | Mapping[str, Any]) -> Arrays:
        """Each compartment summed over the cells."""
        axes = tuple(axis for axis, _ in self.axes)
        return {name: jnp.sum(y[name], axis=axes) for name in self.base.shapes}

    def seen(self, y: Values) -> Arrays:
        """The state that the base model sees in each cell: scaled up to the whole population."""
        if self.coupling:
            return {name: y[name] for name in self.base.shapes}
        sizes, whole, cell = self.sizes(y), self.whole(y), (..., *[None] * len(self.strata))
        floor = np.finfo(sizes.dtype).tiny ** 0.45  # its square is still a number
        scale = y.total / (sizes + _BLEND * y.total + floor)
        return {name: (y[name] + _BLEND * whole[name][cell]) * scale + floor for name in whole}

    def each(
        self, function: Callable[[Values, Values], R], people: Arrays, p: Values, **own: Any
    ) -> R:
        """Map `function` over the cells. `own` adds parameters that differ from cell to cell."""
        shared = {name: p[name] for name in p if not name.endswith(IN_CELLS)}
        varied: dict[str, Any] = {}
        for axis, strata in self.axes:
            for name, ratio in strata.ratios.items():
                varied[name] = varied.get(name, p[name]) * along(evaluated(ratio, p), axis)
        for q in self.base.parameters:
            if q.name in varied and q.upper < math.inf:
                varied[q.name] = jnp.minimum(varied[q.name], q.upper)
        varied |= {name.removesuffix(IN_CELLS): p[name] for name in p if name.endswith(IN_CELLS)}

        def in_cell(people: Arrays, varied: Arrays) -> R:
            y = people | {"total": sum(jnp.sum(count) for count in people.values())}
            return function(Values("compartment", y), Values("parameter", shared | varied))

        mapped: Callable[[Arrays, Arrays], R] = in_cell
        for _ in self.strata:
            mapped = jax.vmap(mapped, -1, -1)
        return mapped(people, {name: self._filled(v) for name, v in (varied | own).items()})

    def _filled(self, value: Any) -> jax.Array:
        stages = jnp.shape(value)[: max(jnp.ndim(value) - len(self.strata), 0)]
        return jnp.broadcast_to(value, (*stages, *self.shape))

    def derived(self, function: Derived) -> Derived:
        """Lift a function that derives parameters, so that it derives them for each cell."""

        def in_cells(y: Values, p: Values) -> Arrays:
            by_cell = self.each(lambda *views: dict(function(*views)), self.seen(y), p)
            return {name + IN_CELLS: value for name, value in by_cell.items()}

        return in_cells

    def flows(self, y: Values, p: Values) -> list[Flow]:
        plain: list[Flow] = []

        def rates(y: Values, p: Values) -> list[jax.Array]:
            plain[:] = self.base.flows(y, p)
            return [jnp.asarray(flow.rate, float) for flow in plain]

        people = self.seen(y)
        by_cell = self.each(rates, people, p, **(self.coupling(y, p) if self.coupling else {}))
        flows = [
            replace(flow, rate=self._in_people(flow, rate, people, y, p), strata=len(self.strata))
            for flow, rate in zip(plain, by_cell, strict=True)
        ]
        return [*flows, *self._crossings(y, p)]

    def _in_people(
        self, flow: Flow, rate: jax.Array, people: Arrays, y: Values, p: Values
    ) -> jax.Array:
        if self.coupling:
            return rate
        sizes = self.sizes(y)
        if flow.source is None:
            return self._entering(rate * (sizes / y.total), p)
        name, stage = flow.source if isinstance(flow.source, tuple) else (flow.source, ...)
        for_each = rate / people[name][stage]
        return (self.mixed(for_each, sizes, p) if flow.infection else for_each) * y[name][stage]

    def _entering(self, rate: jax.Array, p: Values) -> jax.Array:
        for axis, strata in self.axes:
            if (shares := strata.entry_at(p)) is not None:
                rate = jnp.sum(rate, axis, keepdims=True) * along(shares, axis)
        return rate

    def mixed(self, force: jax.Array, sizes: jax.Array, p: Values) -> jax.Array:
        """The force of infection on each cell, from the force within each cell that it contacts."""
        activity = risk = jnp.ones(self.shape)
        for axis, strata in self.axes:
            if strata.activity is not None:
                activity *= along(evaluated(strata.activity, p), axis)
            if strata.susceptibility is not None:
                risk *= along(evaluated(strata.susceptibility, p), axis)
        if EXPOSURE in p:
            risk, force = risk * p[EXPOSURE], force * p[INFECTIOUSNESS]
        floor = np.finfo(sizes.dtype).tiny ** 0.45
        contacts = activity * sizes / jnp.sum(sizes) + floor
        risk *= activity / jnp.sum(contacts)
        # Partners are chosen axis by axis, and on the axes still open in proportion to contacts.
        for axis, strata in sorted(self.axes, key=lambda pair: pair[1].mixing is not None):
            mixing = evaluated(0.0 if strata.mixing is None else strata.mixing, p)
            offered = jnp.sum(contacts, axis, keepdims=True)
            if mixing.ndim:
                force = jnp.moveaxis(jnp.moveaxis(force, axis, -1) @ mixing.T, -1, axis)
            else:
                at_large = jnp.sum(contacts * force, axis, keepdims=True) / offered
                force = (
                    at_large if strata.mixing is None else at_large + mixing * (force - at_large)
                )
            contacts = offered
        return risk * force

    def _crossings(self, y: Values, p: Values) -> Iterator[Flow]:
        for axis, strata in self.axes:
            for name in self.base.shapes:
                if strata.ageing is not None:
                    rates = jnp.append(1 / evaluated(strata.ageing, p), 0.0)
                    yield self.crossing(name, y[name] * along(rates, axis), Crossing(axis, "next"))
                if strata.movement is not None:
                    count = len(strata.labels)
                    rates = evaluated(strata.movement, p) * (1 - np.eye(count))
                    rates = jnp.reshape(rates, (count, *[1] * (-1 - axis), count))
                    yield self.crossing(name, y[name][..., None] * rates, Crossing(axis, "any"))

    def crossing(self, name: str, rate: jax.Array, how: Crossing) -> Flow:
        return Flow(name, name, rate, strata=len(self.strata), crossing=how)
