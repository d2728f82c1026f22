"""Chains that move on an emulator, and keep or refuse each move by the exact density.

This is the surrogate transition method. While the emulator is unchanged, the chains have the
exact posterior as their limit however poor the emulator is: that only costs acceptance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hivjax.inference.emulator import Emulator
from hivjax.inference.hmc import Chains, Run
from hivjax.inference.least_squares import Optimum
from hivjax.inference.target import Batch, select_rows

_FIRST_POINTS = 8  # for each coordinate that matters
_FIRST_WIDTH = 0.5  # of the normal approximation
_MOVES = 2  # on the emulator, for each exact solve
_EARLY_REFITS = (8, 12, 16)  # transitions before each early refit
_LENIENCE = 3.0  # of potential, while the emulator learns


@dataclass(kw_only=True)
class SurrogateChains(Chains):
    """The chains of one region. Their `coordinates` wrap the emulator's target."""

    emulator: Emulator
    lenience: float = 0.0
    gaps: list[np.ndarray] = field(default_factory=list)  # exact less emulated potential, so far

    @classmethod
    def of(
        cls,
        batch: Batch,
        optima: Sequence[Optimum],
        starts: np.ndarray,
        random: Sequence[np.random.Generator],
        tick: Callable[[], None],
    ) -> "SurrogateChains":
        emulator = Emulator(batch, optima[0].x)
        for optimum in optima:
            z_scores = random[0].standard_normal(
                (_FIRST_POINTS * emulator.matters.sum(), len(optimum.x))
            )
            emulator.solve(optimum.x + _FIRST_WIDTH * z_scores @ optimum.axes())
        emulator.learn()
        plain = Chains.around(emulator.batch, optima[0].x[None], starts, random, tick)
        chains = cls(**vars(plain), emulator=emulator)
        for transitions in _EARLY_REFITS:
            chains.run(transitions, 0.8)
        return chains.restarted(optima[0].x[None], chains.coordinates.to_x(chains.x))

    def restarted(self, centres: np.ndarray, starts: np.ndarray) -> "SurrogateChains":
        return replace(self, **vars(super().restarted(centres, starts)))

    def run(self, transitions: int, accept: float | None = None) -> Run:
        """Advance the chains. The emulator is refitted before each run, and fixed within it."""
        self.emulator.learn()
        self.coordinates = replace(self.coordinates, batch=self.emulator.batch)
        self.lenience = _LENIENCE if accept else 0.0
        self.gaps = [self._gap(self.x, self.coordinates.at(self.x).potential)]
        run = super().run(transitions, accept)
        return run._replace(potential=run.potential + np.stack(self.gaps[1:], axis=2))

    def _gap(self, x: np.ndarray, emulated: np.ndarray) -> np.ndarray:
        return self.emulator.solve(self.coordinates.to_x(x)[0]) - emulated

    def _transition(self, *state: np.ndarray) -> Run:
        moves = [super()._transition(*state)]
        while len(moves) < _MOVES:
            moves.append(super()._transition(*moves[-1][:4]))
        end, stacked_moves = moves[-1], Run(*map(np.array, zip(*moves, strict=True)))
        gap = self._gap(end.x, end.potential)
        with np.errstate(invalid="ignore"):
            accepted = gap - self.gaps[-1] < self.lenience + self.random[0].exponential(
                size=gap.shape
            )
        self.gaps.append(np.where(accepted, gap, self.gaps[-1]))
        kept = (select_rows(accepted, new, old) for new, old in zip(end, state, strict=False))
        return end._replace(
            **dict(zip(Run._fields, kept, strict=False)),
            diverging=stacked_moves.diverging.any(axis=0),
            n_steps=stacked_moves.n_steps.sum(axis=0),
            acceptance_rate=stacked_moves.acceptance_rate.mean(axis=0),
            failed_solves=~np.isfinite(gap),
        )
