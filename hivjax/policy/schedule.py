"""Running a scenario's changes on a `Block`: treatment, then prevention, then any loss.

Treatment targets are met by solving for the rates of starting. Prevention then runs with those per-
person rates held fixed, so that it takes ART from nobody. A loss of services is measured against
that second run.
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

_MAX_CACHED_RUNS = 4  # later runs may use these as their reference


def parts_for(
    model: Model, changes: Sequence[Change], present: Present
) -> tuple[list[Part], list[Part]]:
    """Return two lists of the lever parts that `changes` need.

    The first has the parts that must be able to act, in the order in which they act. The second
    has, for each of the model's levers, parts that cover everyone exactly once.
    """
    moved = {change.lever for change in changes}
    direct = [v for p in model.parameters if f"scale.{p.name}" in moved for v in direct_levers(p)]
    acting, partition = [aims.part(model, lever, model.services.cells) for lever in direct], []
    for lever in model.levers:
        groups = [change.group for change in changes if change.lever == lever.name]
        if lever.efficacy is None:
            parts = [aims.part(model, lever, aims.cells_of(model, g)) for g in sorted(set(groups))]
            acting += dict.fromkeys(parts)
            partition += aims.pieces(model, lever, [])
            continue
        covered_groups = present.groups(lever.name)
        partition += (parts := aims.pieces(model, lever, [*groups, *covered_groups]))
        acting += parts if groups or (covered_groups and CUT in moved) else []
    return acting, partition


@lru_cache(maxsize=256)
def direct_levers(parameter: Parameter) -> tuple[Lever, Lever]:
    """Return two levers that work in any model: one scales `parameter`, and one adds to it."""
    name = parameter.name

    def scale(y: Values, p: Values, factor: jax.Array) -> Mapping[str, jax.Array]:
        return {name: p[name] * factor}

    def add(y: Values, p: Values, amount: jax.Array) -> Mapping[str, jax.Array]:
        return {name: jnp.clip(p[name] + amount, parameter.lower, parameter.upper)}

    bounded = parameter.upper < math.inf or parameter.lower > 0
    assumes = f"{name} is kept {parameter.allowed}." if bounded else ""
    return (
        Lever(f"scale.{name}", f"factor on {name}", scale, neutral=1.0, assumes=assumes),
        Lever(f"add.{name}", f"added to {name}", add),
    )


class Schedules:
    """Turns a scenario's changes into lever amounts over time, and runs them on one block.

    `present` maps a part's key to the current coverage that the user gave for it.
    """

    def __init__(self, block: Block, present: dict[str, float]) -> None:
        self.block, self._present = block, present
        self._levers = {part.name: part.lever for part in block.machine.acting}
        self._runs: dict[Changes, Run] = {}

    def run(self, changes: Changes) -> Run:
        """Return the run with these changes. The most recently used runs are cached."""
        if not changes:
            return self.block.baseline
        run = self._runs.pop(changes, None) or self._solve(changes)
        self._runs = dict([*self._runs.items(), (changes, run)][-_MAX_CACHED_RUNS:])
        return run

    def _solve(self, changes: Changes) -> Run:
        """Solve a run, after the reference run that it takes its rates from or is compared with."""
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
        """Return a part's amount by solver stage and draw, allowing for overlaps and cuts."""
        lever, model = part.lever, self.block.machine.base
        by_group: dict[aims.Cells, list[Change]] = {}
        for change in (change for change in changes if change.lever == part.name):
            by_group.setdefault(aims.cells_of(model, change.group), []).append(change)
        if lever.efficacy is None:
            return self._ramp_amounts(part, by_group.get(part.cells, []), lever.neutral)
        # Where groups overlap, people get the highest coverage that is asked for them.
        today = self._present.get(part.key, 0.0)
        level = np.full((1, 1), today)
        for cells, group_changes in by_group.items():
            if part.cells <= cells:
                level = np.maximum(level, self._ramp_amounts(part, group_changes, today))
        cuts = [change for change in changes if change.lever == CUT]
        if not today or lever.lifelong or not cuts:
            return level - today
        lost = np.zeros((1, 1))
        for cut in self.block.machine.acting:
            if cut.name == CUT and part.cells <= cut.cells:
                lost = np.maximum(lost, self._amounts(cut, tuple(cuts)))
        change = level * (1 - lost) - today
        if lever.reached:  # the cut's own lever later takes its share of the modelled coverage
            return np.where(change > 0, change / np.maximum(1 - lost, 1e-9), change)
        return change

    def _ramp_amounts(self, part: Part, changes: Sequence[Change], neutral: float) -> np.ndarray:
        """Return the amount by solver stage and draw, as `changes` ramp it from `neutral`."""
        block, lever, amounts = self.block, part.lever, np.full((1, 1), neutral)
        for change in sorted(changes, key=lambda change: change.start):
            before = origin = amounts
            amount = change.amount
            if lever.reached:  # a target's ramp starts from each draw's own baseline level
                amount = min(amount, lever.upper)
                baseline_level = block.at_time(block.baseline, level_of(part.key), change.start)
                origin = np.maximum(before, np.fmin(baseline_level, amount))
            in_force, progress = (w[:, None] for w in change.weights(block.grid.times))
            amounts = before + in_force * (origin - before) + progress * (amount - origin)
        return amounts
