"""Extends a model's levers to its strata, so that each can be aimed at some cells."""

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.cells import Arrays, Cells
from hivjax.core.model import Lever, Measure, Values
from hivjax.core.services import EXPOSURE, IN_CELLS, INFECTIOUSNESS, Services

_AMOUNT = "amount of the lever"
_TINY = 1e-30


def cell_names(labels: list[tuple[str, ...]]) -> np.ndarray:
    """The name of every cell, in an array with the shape of the strata."""
    names = [", ".join(cell) for cell in product(*labels)]
    return np.array(names, object).reshape(list(map(len, labels)))


def groups_of(strata: dict[str, tuple[str, ...]]) -> dict[str, frozenset[str]]:
    """Each stratum's cells, under its label, or with its dimension if labels repeat."""
    names, every = (
        cell_names(list(strata.values())),
        [x for stratum_labels in strata.values() for x in stratum_labels],
    )
    return {
        label if every.count(label) == 1 else f"{dimension} {label}": frozenset(
            np.ravel(np.take(names, [n], axis))
        )
        for axis, (dimension, labels) in enumerate(strata.items())
        for n, label in enumerate(labels)
    }


def cell_services(cells: Cells) -> Services:
    base_services = cells.base.services
    groups = groups_of({name: tuple(strata.labels) for name, strata in cells.strata.items()})
    rates, follow = (
        function and cells.derived(function)
        for function in (base_services.rates, base_services.follow)
    )
    return replace(base_services, rates=rates, groups=groups, follow=follow)


def protection(lever: Lever, aimed: np.ndarray, y: Values, p: Values, amount: Any) -> Arrays:
    """Return each cell's factors on exposure and infectiousness under a prevention lever.

    A partnership across cells gets the geometric mean of the two partners' protection.
    """
    risk_left = jnp.maximum(1 - (lever.efficacy or 0.0) * amount * aimed, _TINY)
    exposure, infectiousness = (
        (risk_left, jnp.ones_like(risk_left)) if lever.own_risk else (jnp.sqrt(risk_left),) * 2
    )
    if EXPOSURE in p:
        exposure, infectiousness = exposure * p[EXPOSURE], infectiousness * p[INFECTIOUSNESS]
    return {EXPOSURE: exposure, INFECTIOUSNESS: infectiousness}


def cell_levers(cells: Cells) -> list[Lever]:
    return [_in_cells(lever, cells, np.ones(cells.shape, bool)) for lever in cells.base.levers]


def _in_cells(lever: Lever, cells: Cells, aimed: np.ndarray) -> Lever:
    names = cell_names([tuple(strata.labels) for strata in cells.strata.values()])

    def change(y: Values, p: Values, amount: Any) -> Arrays:
        lifted = cells.each(
            lambda y, p: dict(lever.change(y, p, p[_AMOUNT])),
            cells.seen(y),
            p,
            **{_AMOUNT: jnp.where(aimed, amount, lever.neutral)},
        )
        return {name + IN_CELLS: value for name, value in lifted.items()}

    def people(measure: Measure, y: Values, p: Values) -> jax.Array:
        scale = 1.0 if cells.coupling else cells.sizes(y) / y.total
        return aimed * scale * cells.each(lambda *at: jnp.sum(measure(*at)), cells.seen(y), p)

    def pool(y: Values, p: Values) -> jax.Array:
        assert lever.pool
        return jnp.sum(people(lever.pool, y, p))

    def reached(y: Values, p: Values) -> jax.Array:
        assert lever.reached
        weights = people(lever.pool or (lambda y, p: y.total), y, p)
        levels = cells.each(lever.reached, cells.seen(y), p)
        return jnp.sum(weights * levels) / (jnp.sum(weights) + _TINY)

    def aim(chosen: frozenset[str]) -> Lever:
        marks = np.isin(names, list(chosen))
        lifted = _in_cells(lever, cells, marks)
        if lever.efficacy is None or lever.reached or cells.coupling:
            return lifted
        # A cell's own parameters say only how much its people pass on.
        return replace(lifted, change=partial(protection, lever, marks))

    return replace(
        lever,
        change=change,
        pool=lever.pool and pool,
        reached=lever.reached and reached,
        aim=aim if lever.upper < math.inf else None,  # a cell is seen at the size of the whole
        against=lever.against and cells.derived(lever.against),
        withdraw=lever.withdraw and _in_cells(lever.withdraw, cells, aimed),
    )
