"""Solves one region's draws in blocks, on all cores, with steps short enough for accuracy."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from hivjax import runtime
from hivjax.batches import padded_indices
from hivjax.core.curves import Curve
from hivjax.ensembles import devices
from hivjax.errors import SolveError
from hivjax.policy.baseline import Draws
from hivjax.policy.block import Block
from hivjax.policy.intervention_model import InterventionModel
from hivjax.policy.stepping import Grid

T = TypeVar("T")
R = TypeVar("R")

LANES = {"cpu": 64, "cuda": 1024}
MIN_STEPS, MAX_STEPS = 4, 1024  # a year
_MAX_TO_RESCUE = 256  # steps a year, for a few draws that fail where the others do not
# Of any draw's infections and deaths, between a step and half of it. Where time matters, with many
# draws or with strata, the looser one is still far below the error of sampling.
_TOLERANCE, _LOOSER, _MANY_DRAWS = 2e-4, 2e-3, 1000
_MAX_BREAKS = 512  # of the draws' own curves; more are left to the test of accuracy


class Projection:
    """Runs over whole `years`, which all take the same steps.

    Two runs are identical until their levers differ, so their difference has no solver noise.
    """

    def __init__(
        self,
        machine: InterventionModel,
        draws: Draws,
        present: Mapping[str, float],
        years: np.ndarray,
        breaks: Iterable[float],
        device: str,
    ) -> None:
        values = draws.setting.params | draws.corrections
        curves = {name: value for name, value in values.items() if isinstance(value, Curve)}
        self.machine = replace(machine, varying=tuple(sorted(curves)))
        self.draws, self.years, self._present = draws, years.astype(float), present
        self._device, self._lanes = devices.found(device)[0], LANES[device]
        if machine.is_wide:  # its records are large
            self._lanes //= 4
        # Corrections bend or jump only at whole years.
        bends = (curve.breaks() for name, curve in curves.items() if name not in draws.corrections)
        curve_breaks = np.unique(
            np.hstack([[], *(np.ravel(times) for curve_bends in bends for times in curve_bends)])
        )
        curve_breaks = curve_breaks if len(curve_breaks) <= _MAX_BREAKS else curve_breaks[:0]
        self._knots = np.unique([draws.first, *years, *breaks, *curve_breaks])
        self._reasons = draws.setting.invalid_members()
        self._valid = np.delete(np.arange(draws.size), list(self._reasons))
        self._check()

    @property
    def ok(self) -> np.ndarray:
        """The numbers of the draws that have not failed."""
        return np.delete(np.arange(self.draws.size), list(self._reasons))

    def each(self, work: Callable[[Block], T], rough: bool = False) -> list[T]:
        """Apply `work` to every block. Each block's draws are spread through the posterior."""
        costly = self.draws.size >= _MANY_DRAWS or self.machine.is_wide
        self._tolerance = _LOOSER if rough or costly else _TOLERANCE
        count = -(-len(self._valid) // self._lanes)
        self._members = [self._valid[n::count] for n in range(count)]
        steps, first = self.on_cores(self._settled, [work])[0]

        def done(n: int) -> tuple[np.ndarray, T]:
            finer = steps
            reasons, result = first if n == 0 else self._tried(n, steps, work)[1:]
            while any(reasons) and (finer := 4 * finer) <= _MAX_TO_RESCUE:
                _, again, other = self._tried(n, finer, work)
                if np.count_nonzero(again) < np.count_nonzero(reasons):
                    reasons, result = again, other
            return reasons, result

        results = self.on_cores(done, range(count))
        for members, (reasons, _) in zip(self._members, results, strict=True):
            self._reasons |= {int(n): why for n, why in zip(members, reasons, strict=True) if why}
        self._check()
        return [result for _, result in results]

    def joined(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        """Join arrays from the first blocks into one by draw, leaving out failed draws."""
        members = self._members[: len(pieces)]
        values = np.concatenate(
            [x[: len(block_members)] for x, block_members in zip(pieces, members, strict=True)]
        )
        numbers = np.concatenate(members)
        order = np.argsort(numbers)
        return values[order[~np.isin(numbers[order], list(self._reasons))]]

    def on_cores(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        def placed(item: T) -> R:
            # Both settings belong to a thread. A failed draw's arithmetic is reported elsewhere.
            with jax.default_device(self._device), np.errstate(all="ignore"):
                return function(item)

        return runtime.on_all_cores(placed, items) if len(items) > 1 else list(map(placed, items))

    def failures(self) -> list[str]:
        if not self._reasons:
            return []
        return [f"{self._failed()} They are left out of every result, the baseline too."]

    def _settled(self, work: Callable[[Block], T]) -> tuple[int, tuple[np.ndarray, T]]:
        """The fewest steps a year that agree with twice as many, and the first block's result."""
        steps = MIN_STEPS
        totals, reasons, result = self._tried(0, steps, work)
        while steps < MAX_STEPS:
            finer = self._tried(0, 2 * steps, work)
            sound = (reasons == "") & (finer[1] == "")
            # Rounding aside, a total is judged against the largest of its kind in that draw.
            scale = np.abs(finer[0]).max(axis=0) + 1e-9 * np.abs(finer[0]).max(axis=(0, 1))
            agree = np.all(np.abs(totals - finer[0]) <= self._tolerance * scale, axis=(0, 1))
            if sound.any() and agree[sound].all():
                return steps, (reasons, result)
            steps, (totals, reasons, result) = 2 * steps, finer
        if (reasons == "").any():
            raise SolveError(
                f"{self.draws.region}: even {steps:,} steps a year do not settle the results. A "
                "rate in the model is extremely fast."
            )
        return steps, (reasons, result)

    def _tried(
        self, number: int, steps: int, work: Callable[[Block], T]
    ) -> tuple[np.ndarray, np.ndarray, T]:
        members, knots, years = self._members[number], self._knots, self.years
        used, before = len(members), sum(map(len, self._members[:number]))
        padded = members[padded_indices(used, self._lanes)[0]]
        past, ahead = (
            Grid(knots[(knots >= first) & (knots <= last)], steps)
            for first, last in ((self.draws.first, years[0]), years[[0, -1]])
        )
        block = Block(
            self.machine,
            self.draws.select(padded),
            self._present,
            self._lanes,
            used,
            before,
            past if len(past.knots) > 1 else None,
            ahead,
            years,
        )
        result = work(block)
        return np.array(block.totals)[..., :used], block.reasons[:used], result

    def _check(self) -> None:
        if len(self._reasons) == self.draws.size:
            raise SolveError(f"{self.draws.region}: {self._failed()}")

    def _failed(self) -> str:
        reason = Counter(self._reasons.values()).most_common(1)[0][0]
        return f"{len(self._reasons):,} of {self.draws.size:,} draws failed ({reason})."
