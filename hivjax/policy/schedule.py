"""A scenario's changes as runs of a block: treatment first, then prevention, then any loss.

Treatment targets are met by solving for rates of starting. Prevention then runs with those rates
for each person, so it takes ART from nobody. A loss of services is measured against that run.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.model import Lever, Model, Parameter, Values
from hivjax.policy import aims
from hivjax.policy.aims import Part
from hivjax.policy.block import Block, Run
from hivjax.policy.plans import CUT, Change, Changes
from hivjax.policy.present import Present
from hivjax.policy.rows import FREE, PINNED, WATCHING, amount_of, level_of

_MOST_KEPT = 4  # runs, which later ones may build on


def parts_for(
    model: Model, changes: Sequence[Change], present: Present
) -> tuple[list[Part], list[Part]]:
    """The parts that must be able to act, in order, and those that cover everyone once."""
    moved = {change.lever for change in changes}
    direct = [v for p in model.parameters if f"scale.{p.name}" in moved for v in direct_levers(p)]
    acting, whole = [aims.part(model, lever, model.services.cells) for lever in direct], []
    for lever in model.levers:
        groups = [change.group for change in changes if change.lever == lever.name]
        if lever.efficacy is None:
            own = [aims.part(model, lever, aims.cells_of(model, g)) for g in sorted(set(groups))]
            acting += dict.fromkeys(own)
            whole += aims.pieces(model, lever, [])
            continue
        given = present.groups(lever.name)
        whole += (own := aims.pieces(model, lever, [*groups, *given]))
        acting += own if groups or (given and CUT in moved) else []
    return acting, whole


@lru_cache(maxsize=256)
def direct_levers(parameter: Parameter) -> tuple[Lever, Lever]:
    """Levers that multiply a parameter and then add to it. Any model can take these."""
    name = parameter.name

    def scale(y: Values, p: Values, factor: jax.Array) -> Mapping[str, jax.Array]:
        return {name: p[name] * factor}

    def add(y: Values, p: Values, amount: jax.Array) -> Mapping[str, jax.Array]:
        return {name: jnp.clip(p[name] + amount, parameter.lower, parameter.upper)}

    bounded = parameter.upper < math.inf or parameter.lower > 0
    kept = f"{name} is kept {parameter.allowed}." if bounded else ""
    return (
        Lever(f"scale.{name}", f"factor on {name}", scale, neutral=1.0, assumes=kept),
        Lever(f"add.{name}", f"added to {name}", add),
    )


class Schedules:
    """Runs of one block. `present` has the given coverage of each part."""

    def __init__(self, block: Block, present: dict[str, float]) -> None:
        self.block, self._present = block, present
        self._levers = {part.name: part.lever for part in block.machine.acting}
        self._runs: dict[Changes, Run] = {}

    def run(self, changes: Changes) -> Run:
        if not changes:
            return self.block.baseline
        run = self._runs.pop(changes, None) or self._made(changes)
        self._runs = dict([*self._runs.items(), (changes, run)][-_MOST_KEPT:])
        return run

    def _made(self, changes: Changes) -> Run:
        levers, times = self._levers, self.block.grid.times[:, None]
        inputs = {amount_of(p.key): self._amounts(p, changes) for p in self.block.machine.acting}
        neutral = self.block.machine.neutral
        moving = {name for name, values in inputs.items() if np.any(values != neutral[name])}
        if not moving:
            return self.block.baseline
        active = [p.lever for p in self.block.machine.acting if amount_of(p.key) in moving]
        losing = any(lever.against for lever in active)
        preventing = any(lever.efficacy is not None for lever in active)
        if losing:
            before = tuple(c for c in changes if not levers[c.lever].against)
        elif preventing and any(v.after_feedback and v.efficacy is None for v in active):
            before = tuple(c for c in changes if levers[c.lever].efficacy is None)
        else:
            before = None
        begun = times > min(change.start for change in changes)
        watching = np.zeros_like(begun)
        for loss in (change for change in changes if losing and levers[change.lever].against):
            watching |= (times > loss.start) & (times < loss.caught_up)
        inputs |= {FREE: ~begun, PINNED: begun & (before is not None), WATCHING: watching}
        return self.block.run(inputs, self.run(before or ()))

    def _amounts(self, part: Part, changes: Changes) -> np.ndarray:
        lever, model = part.lever, self.block.machine.base
        by_group: dict[aims.Cells, list[Change]] = {}
        for change in (change for change in changes if change.lever == part.name):
            by_group.setdefault(aims.cells_of(model, change.group), []).append(change)
        if lever.efficacy is None:
            return self._course(part, by_group.get(part.cells, []), lever.neutral)
        # Where groups overlap, people get the highest coverage that is asked for them.
        today = self._present.get(part.key, 0.0)
        level = np.full((1, 1), today)
        for cells, own in by_group.items():
            if part.cells <= cells:
                level = np.maximum(level, self._course(part, own, today))
        cuts = [change for change in changes if change.lever == CUT]
        if not today or lever.lifelong or not cuts:
            return level - today
        lost = np.zeros((1, 1))
        for cut in self.block.machine.acting:
            if cut.name == CUT and part.cells <= cut.cells:
                lost = np.maximum(lost, self._amounts(cut, tuple(cuts)))
        change = level * (1 - lost) - today
        if lever.reached:  # the cut itself goes on to take its share of what the model holds
            return np.where(change > 0, change / np.maximum(1 - lost, 1e-9), change)
        return change

    def _course(self, part: Part, changes: Sequence[Change], neutral: float) -> np.ndarray:
        """The amount by stage and draw."""
        block, lever, amounts = self.block, part.lever, np.full((1, 1), neutral)
        for change in sorted(changes, key=lambda change: change.start):
            before = origin = amounts
            amount = change.amount
            if lever.reached:  # a target's ramp rises from where each draw stands
                amount = min(amount, lever.upper)
                standing = block.at_time(block.baseline, level_of(part.key), change.start)
                origin = np.maximum(before, np.fmin(standing, amount))
            in_force, along = (w[:, None] for w in change.weights(block.grid.times))
            amounts = before + in_force * (origin - before) + along * (amount - origin)
        return amounts
