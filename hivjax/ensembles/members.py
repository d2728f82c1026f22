"""An ensemble's members, from arrays or a design, cut into chunks that can be sent anywhere."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from hivjax.core.curves import is_known
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model
from hivjax.core.setting import Setting, resolve
from hivjax.ensembles.designs import Design, check_size
from hivjax.ensembles.device_designs import chunk_on
from hivjax.errors import InputError, unknown


@dataclass(frozen=True)
class Members:
    """Members `start` to `stop - 1`. Arrays hold only these; the design makes them when asked."""

    params: Params
    initial: State
    varies: tuple[bool, ...]  # for each leaf of (params, initial)
    design: Design | None
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def part(self, first: int, size: int) -> "Members":
        leaves, structure = jax.tree.flatten((self.params, self.initial))
        rows = slice(first, first + size)
        cut = [x[rows] if varies else x for x, varies in zip(leaves, self.varies, strict=True)]
        params, initial = jax.tree.unflatten(structure, cut)
        start = self.start + first
        stop = min(start + size, self.stop)
        return replace(self, params=params, initial=initial, start=start, stop=stop)

    def chunks(self, size: int, first: int = 0) -> Iterator["Members"]:
        return (self.part(start, size) for start in range(first, len(self), size))

    def setting(self, model: Model, device: jax.Device | None = None) -> Setting:
        """Return the members' parameters and initial state as a `Setting`.

        Given a `device`, a design's members are generated there, unless some may be invalid.
        """
        if self.design is None:
            return Setting(model, self.params, self.initial)
        if device is not None and _is_possible(self.design, model):
            design_values: Params = chunk_on(device, self.design, self.start, self.stop)
        else:
            design_values = self.design.chunk(self.start, self.stop)
        return Setting(model, self.params | design_values, self.initial)

    def sample(self, model: Model, size: int) -> Setting:
        """Up to `size` members, evenly spread from the first to the last."""
        picks = np.unique(np.linspace(0, len(self) - 1, size).round().astype(int))
        singles = [self.part(int(pick), 1).setting(model) for pick in picks]
        trees = [jax.tree.flatten((member.params, member.initial)) for member in singles]
        columns = zip(singles[0].fields(), *(leaves for leaves, _ in trees), strict=True)
        joined = [np.concatenate(xs) if field.varies else xs[0] for field, *xs in columns]
        return Setting(model, *jax.tree.unflatten(trees[0][1], joined))


def _is_possible(design: Design, model: Model) -> bool:
    limits = [(p, *design.ranges[p.name]) for p in model.parameters if p.name in design.ranges]
    return all(p.lower <= low and high <= p.upper for p, low, high in limits)


def members_of(
    model: Model,
    params: Mapping[str, Any] | None,
    initial: Mapping[str, Any] | None,
    preset: str | None,
    asked: int | None = None,
) -> Members:
    design = params if isinstance(params, Design) else None
    setting = resolve(model, design.others if design else params, initial, preset)
    if not is_known(*jax.tree.leaves((setting.params, setting.initial))):
        raise InputError("An ensemble cannot run under jit, vmap or grad. Use hivjax.solve there.")
    size = setting.members()
    if size == 0:
        raise InputError("The ensemble has no members: an array of values is empty.")
    if design:
        numbers = [p.name for p in model.parameters]
        for name in design.ranges:
            if name not in numbers:
                raise unknown(f"parameter of {model.name}", name, numbers)
        if size not in (None, design.size):
            raise InputError(f"The design has {design.size} members, but an array has {size}.")
        size, design = design.size, replace(design, others=dict.fromkeys(design.others))
    if asked is not None:
        check_size(asked)
        if size not in (None, asked):
            raise InputError(f"members is {asked:,}, but the design or the arrays have {size:,}.")
        size = int(asked)
    varies = tuple(field.varies for field in setting.fields())
    return Members(setting.params, setting.initial, varies, design, 0, size or 1)
