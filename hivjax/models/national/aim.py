"""The cells of `national` that a lever is aimed at, and counts of the people in them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.flows import net_change
from hivjax.core.model import Measure, Model, Values
from hivjax.models.lever_kinds import QUICK, TINY
from hivjax.models.national.coupling import TREATED, Coupling

Names = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Aim:
    """The target population of a lever. `cells` is a mask: 1 where it acts, and 0 elsewhere."""

    model: Model
    coupling: Coupling
    cells: np.ndarray

    @property
    def infected(self) -> Names:
        return self.model.infected

    def count(self, *names: str) -> Measure:
        """Return a measure of the people in these compartments, within the targeted cells."""
        return lambda y, p: sum(jnp.sum(self.cells * y[name]) for name in names)

    def share(self, part: Names) -> Measure:
        """Return a measure of `part` as a share of the people with HIV in the targeted cells."""
        return lambda y, p: self.count(*part)(y, p) / (self.count(*self.infected)(y, p) + TINY)

    @property
    def coverage(self) -> Measure:
        return self.share(TREATED)

    def shortfall(self, part: Names, y: Values, p: Values, target: jax.Array) -> jax.Array:
        """Return the extra people a year who must join `part` to bring its share to `target`."""
        net = Values("compartment", net_change(self.model.flows(y, p), self.model.shapes))
        inside, whole = self.count(*part), self.count(*self.infected)
        net_gain = inside(net, p) - self.share(part)(y, p) * whole(net, p)
        missing = QUICK * (target * whole(y, p) - inside(y, p)) - net_gain
        return jnp.where(target > 0, jnp.maximum(missing, 0.0), 0.0)

    def only(self, changed: jax.Array, otherwise: jax.Array) -> jax.Array:
        """Return `changed` in the targeted cells, and `otherwise` in the rest."""
        return jnp.where(self.cells > 0, changed, otherwise)
