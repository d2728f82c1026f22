"""Isokinetic Hamiltonian Monte Carlo (Robnik et al. 2025), with every chain in lockstep.

The gradient turns a chain and never speeds it up, so a steep tail does not throw it far away.

All of a region's chains take the same number of leapfrog steps, so no vector lane waits for
another, as it would under NUTS. That number is drawn afresh for each transition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hivjax.inference.reparameterise import Reparameterisation
from hivjax.inference.target import Batch, Point

MOST_STEPS = 64
FIRST_STEP = 0.3
LENGTH = 2.5  # of the mean trajectory, where the posterior's covariance is the unit
_DIVERGENT = 1000.0  # error in energy


class Run(NamedTuple):
    """Transitions, with axes (region, chain, draw) first."""

    x: Any
    values: Any
    gradient: Any
    potential: Any
    energy: Any
    diverging: Any
    n_steps: Any
    acceptance_rate: Any
    step_size: Any
    failed_solves: Any


def joined(runs: Sequence[Run]) -> Run:
    return Run(*(np.concatenate(parts, axis=2) for parts in zip(*runs, strict=True)))


@dataclass
class Chains:
    """Chains under way. Each array has the regions first, and each region its own random stream."""

    coordinates: Reparameterisation
    x: np.ndarray  # in its coordinates
    root: np.ndarray  # of the inverse mass matrix
    step_size: np.ndarray
    random: Sequence[np.random.Generator]
    tick: Callable[[], None]
    length: float = LENGTH

    @classmethod
    def around(
        cls, batch: Batch, centres: np.ndarray, starts: np.ndarray,
        random: Sequence[np.random.Generator], tick: Callable[[], None],
    ) -> "Chains":  # fmt: skip
        coordinates, unit = Reparameterisation.around(batch, centres), np.eye(batch.target.size)
        roots, steps = np.tile(unit, (len(centres), 1, 1)), np.full(len(centres), FIRST_STEP)
        return cls(coordinates, coordinates.from_x(starts), roots, steps, random, tick)

    def restarted(self, centres: np.ndarray, starts: np.ndarray) -> "Chains":
        """Untuned, in a valley that is straightened about other points."""
        return Chains.around(self.coordinates.batch, centres, starts, self.random, self.tick)

    def warmed_up(self, transitions: int, accept: float) -> "Chains":
        """An optimum may lie at the valley's end, so it is straightened again about its middle."""
        run = self.run(max(int(0.3 * transitions), 8), min(accept, 0.8))
        seen = self.coordinates.to_x(
            run.x[:, :, run.x.shape[2] // 3 :].reshape(len(run.x), -1, self.size)
        )
        again = self.restarted(seen.mean(axis=1), self.coordinates.to_x(self.x))
        again.length, again.step_size = self.length, self.step_size
        again.learn_mass(again.run(max(int(0.45 * transitions), 8), min(accept, 0.8)))
        again.run(max(int(0.25 * transitions), 8), accept)
        return again

    @property
    def size(self) -> int:
        return self.x.shape[-1]

    def learn_mass(self, run: Run) -> None:
        """The geometric mean of what the draws and their gradients say, as in nutpie."""
        roots = []
        for root, *found in zip(self.root, run.x, run.gradient, strict=True):
            draws, slopes = (np.nan_to_num(a).reshape(-1, len(root)) for a in found)
            weight = len(draws) / (len(draws) + 2 * len(root))
            wide, steep = (
                weight * np.atleast_2d(np.cov(samples)) + (1 - weight) * np.eye(len(root))
                for samples in (np.linalg.solve(root, draws.T), (slopes @ root).T)
            )
            half, inverse = _power(steep, 0.5), _power(steep, -0.5)
            roots.append(root @ _power(inverse @ _power(half @ wide @ half, 0.5) @ inverse, 0.5))
        self.root = np.stack(roots)

    def run(self, transitions: int, accept: float | None = None) -> Run:
        """The step size is tuned towards `accept`, if that is given."""
        first = self.coordinates.at(self.x)
        state = self.x, first.found.values, first.gradient, first.potential
        rows: list[Run] = []
        for n in range(transitions):
            row = self._transition(*state)
            state, rows = row[:4], [*rows, row]
            if accept:  # the mean over many chains is steady, so plain Robbins-Monro steps will do
                gap = row.acceptance_rate.mean(axis=1) - accept
                self.step_size = self.step_size * np.exp(np.clip(2 * gap / (n + 1) ** 0.5, -1, 0.5))
            self.tick()
        run = Run(*(np.stack(column, axis=2) for column in zip(*rows, strict=True)))
        self.x = state[0]
        if accept:
            self.step_size = np.exp(np.log(run.step_size[:, 0, transitions // 2 :]).mean(axis=1))
        return run

    def _transition(
        self, x: np.ndarray, values: np.ndarray, gradient: np.ndarray, potential: np.ndarray
    ) -> Run:
        momentum = np.stack([random.standard_normal(x.shape[1:]) for random in self.random])
        shares = np.stack([random.random((3, x.shape[1])) for random in self.random])
        threshold, stretch, length = shares[:, 0], shares[:, 1], 0.5 + shares[:, 2, 0]
        steps = np.round(self.length * length / self.step_size).clip(1, MOST_STEPS).astype(int)
        speed = np.linalg.norm(momentum, axis=-1)
        # Each chain's step is stretched, so that none stays stuck where the posterior is narrow.
        sizes = self.step_size[:, None] * (0.75 + 0.5 * stretch) * speed
        with np.errstate(all="ignore"):
            end, work = self._leapfrog(x, momentum / speed[..., None], gradient, sizes, steps)
            error = end.potential - potential + work
            failed = ~np.isfinite(error)
            error = np.where(failed, np.inf, error)
        before, after = (own + 0.5 * speed**2 for own in (potential, end.potential))
        chance = np.exp(-np.maximum(error, 0))
        taken = threshold < chance
        new = end.x, end.found.values, end.gradient, end.potential, after
        old = x, values, gradient, potential, before
        kept = [np.where(taken.T, a.T, b.T).T for a, b in zip(new, old, strict=True)]
        each = np.ones_like(taken, int)
        counts = steps[:, None] * each, chance, self.step_size[:, None] * each, failed
        return Run._make([*kept, error > _DIVERGENT, *counts])

    def _leapfrog(
        self, x: np.ndarray, heading: np.ndarray, gradient: np.ndarray, sizes: np.ndarray,
        steps: np.ndarray,
    ) -> tuple[Point, np.ndarray]:  # fmt: skip
        """The end, and the work of the turns. A region that has taken its steps stands still."""
        work, last = np.zeros(x.shape[:2]), np.zeros_like(sizes)
        for n in range(steps.max() + 1):
            size = sizes * (n < steps[:, None])
            heading, more = _turned(heading, gradient @ self.root, (last + size) / 2)
            work, last = work + more, size
            if n < steps.max():
                x = x + size[..., None] * (heading @ self.root.mT)
                end = self.coordinates.at(x) if n == steps.max() - 1 else None
                gradient = end.gradient if end else self.coordinates.gradient(x)
        assert end is not None
        return end, work


def _turned(
    heading: np.ndarray, gradient: np.ndarray, distance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A unit vector after the gradient has turned it, and the log of the volume that is lost."""
    others, steepness = heading.shape[-1] - 1, np.sqrt(np.vecdot(gradient, gradient)) + 1e-300
    downhill, angle = -gradient / steepness[..., None], distance * steepness / others
    along, decay = np.vecdot(heading, downhill), np.exp(-angle)
    turned = downhill * ((1 - decay) * (1 + decay + along * (1 - decay)))[..., None]
    turned += 2 * decay[..., None] * heading
    turned /= np.sqrt(np.vecdot(turned, turned))[..., None]
    work = others * (angle + np.log((1 + along + (1 - along) * decay**2) / 2))
    return turned, np.where(distance > 0, work, 0.0)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** power) @ vectors.T
