"""A country's scenarios as the sum of its regions', which were fitted apart and do not mix."""

from collections.abc import Sequence
from copy import copy
from functools import reduce

import numpy as np

from hivjax.errors import SolveError
from hivjax.policy.comparison import BASIC, Comparison, Key
from hivjax.policy.rows import pool_of

SUMMED = (
    "{} is the sum of {}, draw by draw. Each region is given every target, a head count too. R0 is "
    "their mean by population, and Rc by people with HIV."
)


def summed(parts: Sequence[Comparison]) -> Comparison:
    whole = copy(parts[0])
    whole.ok = reduce(np.intersect1d, (part.ok for part in parts))
    if not len(whole.ok):
        raise SolveError("Every draw failed in one region or another, so none can be summed.")
    levers = {lever.name: lever for lever in whole.projection.machine.base.levers}
    years = list(whole.projection.years)

    def stacked(key: Key) -> np.ndarray:
        rows = [part.found[key] for part in parts]
        if any(len(x) < len(part.ok) for x, part in zip(rows, parts, strict=True)):
            # The standard strategies are run on fewer draws.
            return np.array([x[: min(map(len, rows))] for x in rows])
        return np.array([x[np.isin(p.ok, whole.ok)] for x, p in zip(rows, parts, strict=True)])

    def joined(key: Key) -> np.ndarray:
        (changes, name), values = key, stacked(key)
        if key == BASIC:
            return np.average(values, 0, [_first_population(part) for part in parts])
        if not isinstance(name, str):  # Rc in that year
            return np.average(
                values, 0, stacked(((), "plhiv"))[..., years.index(name)].mean(axis=1)
            )
        if name not in whole.levels or (lever := levers[whole.levels[name][0]]).upper == np.inf:
            return values.sum(axis=0)
        people = stacked((changes, pool_of(name) if lever.pool else "plhiv"))
        return np.average(values, 0, people + 1e-300)

    whole.found = {key: joined(key) for key in whole.found}
    return whole


def _first_population(part: Comparison) -> float:
    setting = part.projection.draws.setting
    return sum(
        np.reshape(setting.initial[name], (-1, *shape)).mean(axis=0).sum()
        for name, shape in setting.model.shapes.items()
    )
