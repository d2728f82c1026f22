"""What a compiled solve of many members depends on, and how their numbers are laid out."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from hivjax.core.dynamics import COUNTERS, Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting
from hivjax.solvers import request

EXTINCT = "extinct"  # an output of stochastic runs: 1 where nobody is infected, and otherwise 0


@dataclass(frozen=True)
class Batch:
    """`groups` groups of `width` members. A group is solved together, and groups one by one.

    In a `lockstep` group, members share their steps. In the others each takes its own: `wide` is
    the GPU's kernel, `separate` is one whole solve a member, and `stochastic` draws its flows.
    """

    kind: Literal["lockstep", "wide", "separate", "stochastic"]
    width: int
    groups: int = 1
    stiff: bool = False
    unrolled: bool = False
    lanes: int | None = None  # a stochastic group leaps in blocks of this many
    patient: bool = True  # it waits for its last few members, however long they take

    @property
    def size(self) -> int:
        return self.width * self.groups


class Limits(NamedTuple):
    times: Any
    rtol: Any
    atol: Any


Results = tuple[dict[str, jax.Array], jax.Array]  # the outputs, and each member's `Status`


@dataclass(frozen=True)
class Plan:
    model: Model
    outputs: tuple[str, ...]
    max_steps: int
    precision: str
    structure: Any  # of (params, initial)
    varies: tuple[bool, ...]  # for each of its leaves
    shapes: tuple[tuple[int, ...], ...]  # of each leaf, for one member

    @staticmethod
    def of(setting: Setting, outputs: tuple[str, ...], max_steps: int, precision: str) -> "Plan":
        fields = list(setting.fields())
        return Plan(
            setting.model, outputs, max_steps, precision,
            jax.tree.structure((setting.params, setting.initial)),
            tuple(field.varies for field in fields),
            tuple(field.values.shape[field.varies :] for field in fields),
        )  # fmt: skip

    @property
    def axes(self) -> tuple[Any, Any]:
        """The member axis of each leaf of (params, initial): the last, or None."""
        return jax.tree.unflatten(self.structure, [-1 if v else None for v in self.varies])

    @property
    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        """The compartments, and those running totals that are wanted."""
        return self.model.shapes | {name: () for name in COUNTERS if name in self.outputs}

    def setting(self, own: jax.Array, shared: jax.Array) -> tuple[Params, State]:
        """`own` has a row for each number that varies, and `shared` holds all the others."""
        taken, leaves = {True: 0, False: 0}, []
        for varies, shape in zip(self.varies, self.shapes, strict=True):
            source, first = own if varies else shared, taken[varies]
            taken[varies] += math.prod(shape)
            leaves.append(source[first : taken[varies]].reshape((*shape, *source.shape[1:])))
        return jax.tree.unflatten(self.structure, leaves)

    def by_name(self, saved: jax.Array) -> dict[str, jax.Array]:
        """The outputs, members first, from an array with axes (time, number, member)."""
        known = request.output_shapes(self.model)
        shapes = {name: known.get(name, ()) for name in self.outputs}
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        parts = jax.numpy.split(saved.transpose(2, 0, 1), ends[:-1], axis=2)
        return {
            name: part.reshape(*part.shape[:2], *shape)
            for (name, shape), part in zip(shapes.items(), parts, strict=True)
        }
