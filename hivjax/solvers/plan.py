"""The static description of a compiled solve of many members, and the layout of its arrays."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax.core.dynamics import COUNTERS, Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting
from hivjax.solvers import request

EXTINCT = "extinct"  # an output of stochastic runs: 1 where nobody is infected, and otherwise 0


@dataclass(frozen=True)
class Batch:
    """How many members one compiled call solves, and by which method.

    A call takes `groups` groups of `width` members, and solves one group at a time.

    Attributes:
        kind: In a "lockstep" group the members share their steps. In the others each takes its
            own: "wide" is the GPU solver, "separate" is a whole diffrax solve for each member,
            and "stochastic" is tau leaping.
    """

    kind: Literal["lockstep", "wide", "separate", "stochastic"]
    width: int
    groups: int = 1
    stiff: bool = False
    unrolled: bool = False
    lanes: int | None = None  # a stochastic group leaps in blocks of this many
    patient: bool = True  # wait for the slowest members, and do not leave them to a smaller batch

    @property
    def size(self) -> int:
        return self.width * self.groups


class Limits(NamedTuple):
    """The report times and the tolerances. They are traced, so changing them needs no compiling."""

    times: Any  # NumPy values on the host, and JAX arrays inside the program
    rtol: Any
    atol: Any


Results = tuple[dict[str, jax.Array], jax.Array]  # the outputs, and each member's `Status`


@dataclass(frozen=True)
class Plan:
    """A model, its chosen outputs, and which of its numbers vary among the members."""

    model: Model
    outputs: tuple[str, ...]
    max_steps: int
    precision: str
    structure: jax.tree_util.PyTreeDef  # of (params, initial)
    varies: tuple[bool, ...]  # for each of its leaves
    shapes: tuple[tuple[int, ...], ...]  # of each leaf, for one member

    @staticmethod
    def of(setting: Setting, outputs: tuple[str, ...], max_steps: int, precision: str) -> "Plan":
        fields = list(setting.fields())
        return Plan(
            setting.model,
            outputs,
            max_steps,
            precision,
            jax.tree.structure((setting.params, setting.initial)),
            tuple(field.varies for field in fields),
            tuple(field.values.shape[field.varies :] for field in fields),
        )

    @property
    def axes(self) -> tuple[PyTree[int | None], PyTree[int | None]]:
        """The member axis of each leaf of (params, initial): the last, or None."""
        return jax.tree.unflatten(self.structure, [-1 if v else None for v in self.varies])

    @property
    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        """The compartments, and those running totals that are wanted."""
        return self.model.shapes | {name: () for name in COUNTERS if name in self.outputs}

    def setting(
        self, varying: Float[Array, "varying *members"], shared: Float[Array, " shared"]
    ) -> tuple[Params, State]:
        """The parameters and initial state, from the numbers that vary and those shared."""
        taken, leaves = {True: 0, False: 0}, []
        for varies, shape in zip(self.varies, self.shapes, strict=True):
            source, first = varying if varies else shared, taken[varies]
            taken[varies] += math.prod(shape)
            leaves.append(source[first : taken[varies]].reshape((*shape, *source.shape[1:])))
        return jax.tree.unflatten(self.structure, leaves)

    def by_name(self, saved: Float[Array, "time number member"]) -> dict[str, jax.Array]:
        """Split the saved numbers into named outputs, with the members on the first axis."""
        known = request.output_shapes(self.model)
        shapes = {name: known.get(name, ()) for name in self.outputs}
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        parts = jax.numpy.split(saved.transpose(2, 0, 1), ends[:-1], axis=2)
        return {
            name: part.reshape(*part.shape[:2], *shape)
            for (name, shape), part in zip(shapes.items(), parts, strict=True)
        }
