"""Which compartments a model's flows join, and which parameters each flow depends on."""

from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.analysis.equations import as_vector
from hivjax.core import dynamics
from hivjax.core.dynamics import State
from hivjax.core.flows import name_of
from hivjax.core.model import Model, Parameter

Link = tuple[str, str, str]  # source, target, kind; the outside world is ""


def wiring(model: Model) -> pd.DataFrame:
    """One row for each `source`, `target` and `kind` of flow, with the names of its `parameters`.

    The outside world is "". The kinds are "infection", "hiv_death" and "other".
    """
    random = np.random.default_rng(0)
    states = {name: np.ones(shape) for name, shape in model.shapes.items()}
    used: dict[Link, np.ndarray] = {}
    # Several points, since a minimum or a switch hides a parameter at any one of them.
    for _ in range(8):
        people = random.uniform(0.5, 1.5, len(as_vector(states)))
        values = np.array([_inside(p, random.uniform(0.5, 1.0)) for p in model.parameters])
        for link, slopes in _slopes(model, dynamics.unpack(people, model.shapes), values).items():
            used[link] = used.get(link, False) | (np.abs(np.asarray(slopes)) > 0)
    names = [p.name for p in model.parameters]
    rows = [(*link, tuple(compress(names, marks))) for link, marks in used.items()]
    return pd.DataFrame(rows, columns=["source", "target", "kind", "parameters"])


def _inside(parameter: Parameter, share: float) -> float:
    """A valid, non-zero value of the parameter. Zero could switch some flows off."""
    value = (parameter.default or 0.1) * share
    if parameter.lower < value < parameter.upper:
        return value
    if np.isfinite(parameter.upper - parameter.lower):
        return parameter.lower + share * (parameter.upper - parameter.lower)
    return parameter.default / share


@partial(jax.jit, static_argnums=0)
def _slopes(model: Model, state: State, values: jax.Array) -> dict[Link, jax.Array]:
    def totals(values: jax.Array) -> dict[Link, jax.Array]:
        params = {p.name: values[n] for n, p in enumerate(model.parameters)}
        by_link: dict[Link, jax.Array] = {}
        for flow in dynamics.flows_at(model, state, params):
            kind = "infection" if flow.infection else "hiv_death" if flow.hiv_death else "other"
            link = (name_of(flow.source) or "", name_of(flow.target) or "", kind)
            by_link[link] = by_link.get(link, 0.0) + jnp.sum(flow.rate)
        return by_link

    return jax.jacfwd(totals)(values)
