"""Isokinetic Hamiltonian Monte Carlo (Robnik et al. 2025), vectorised over chains.

The gradient changes a chain's direction but never its speed, so a steep tail cannot throw it far
away.

All of a region's chains take the same number of leapfrog steps, so that none waits for another, as
under NUTS. That number is drawn at random for each transition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.arrays import AnyArray
from hivjax.inference.reparameterise import Reparameterisation
from hivjax.inference.target import Batch, Point, select_rows

MAX_LEAPFROG_STEPS = 64
FIRST_STEP = 0.3
LENGTH = 2.5  # the mean length of a trajectory, in posterior standard deviations
_DIVERGENT = 1000.0  # a transition with a larger error in energy is divergent


class Run(NamedTuple):
    """The results of one transition, or of many along a `draw` axis."""

    x: Float[AnyArray, "region chain *draw coordinate"]
    values: Float[AnyArray, "region chain *draw coordinate"]
    gradient: Float[AnyArray, "region chain *draw coordinate"]
    potential: Float[AnyArray, "region chain *draw"]
    energy: Float[AnyArray, "region chain *draw"]
    diverging: Bool[AnyArray, "region chain *draw"]
    n_steps: Int[AnyArray, "region chain *draw"]
    acceptance_rate: Float[AnyArray, "region chain *draw"]
    step_size: Float[AnyArray, "region chain *draw"]
    failed_solves: Bool[AnyArray, "region chain *draw"]


def joined(runs: Sequence[Run]) -> Run:
    return Run(*(np.concatenate(parts, axis=2) for parts in zip(*runs, strict=True)))


@dataclass
class Chains:
    """The state of running chains. Arrays have the region first; each has its own generator."""

    coordinates: Reparameterisation
    x: np.ndarray  # in its coordinates
    root: np.ndarray  # a square root of the inverse mass matrix
    step_size: np.ndarray
    random: Sequence[np.random.Generator]
    tick: Callable[[], None]
    length: float = LENGTH

    @classmethod
    def around(
        cls,
        batch: Batch,
        centres: np.ndarray,
        starts: np.ndarray,
        random: Sequence[np.random.Generator],
        tick: Callable[[], None],
    ) -> "Chains":
        coordinates, unit = Reparameterisation.around(batch, centres), np.eye(batch.target.size)
        roots, steps = np.tile(unit, (len(centres), 1, 1)), np.full(len(centres), FIRST_STEP)
        return cls(coordinates, coordinates.from_x(starts), roots, steps, random, tick)

    def restarted(self, centres: np.ndarray, starts: np.ndarray) -> "Chains":
        """New, untuned chains at `starts`, reparameterised around `centres`."""
        return Chains.around(self.coordinates.batch, centres, starts, self.random, self.tick)

    def warm_up(self, transitions: int, accept: float) -> "Chains":
        """Tune the step size and mass matrix.

        The mode may lie at one end of a curved ridge, so the posterior is reparameterised again
        around the mean of the first draws.
        """
        run = self.run(max(int(0.3 * transitions), 8), min(accept, 0.8))
        seen = self.coordinates.to_x(
            run.x[:, :, run.x.shape[2] // 3 :].reshape(len(run.x), -1, self.size)
        )
        again = self.restarted(seen.mean(axis=1), self.coordinates.to_x(self.x))
        again.length, again.step_size = self.length, self.step_size
        again.adapt_mass_matrix(again.run(max(int(0.45 * transitions), 8), min(accept, 0.8)))
        again.run(max(int(0.25 * transitions), 8), accept)
        return again

    @property
    def size(self) -> int:
        return self.x.shape[-1]

    def adapt_mass_matrix(self, run: Run) -> None:
        """Estimate the mass matrix from the covariances of draws and gradients, as nutpie does."""
        roots = []
        for root, *history in zip(self.root, run.x, run.gradient, strict=True):
            draws, gradients = (np.nan_to_num(a).reshape(-1, len(root)) for a in history)
            weight = len(draws) / (len(draws) + 2 * len(root))
            draw_covariance, gradient_covariance = (
                weight * np.atleast_2d(np.cov(samples)) + (1 - weight) * np.eye(len(root))
                for samples in (np.linalg.solve(root, draws.T), (gradients @ root).T)
            )
            half, inverse = (
                _matrix_power(gradient_covariance, 0.5),
                _matrix_power(gradient_covariance, -0.5),
            )
            roots.append(
                root
                @ _matrix_power(
                    inverse @ _matrix_power(half @ draw_covariance @ half, 0.5) @ inverse, 0.5
                )
            )
        self.root = np.stack(roots)

    def run(self, transitions: int, accept: float | None = None) -> Run:
        """Advance every chain by `transitions`, and return the draws and their statistics.

        If `accept` is given, the step size is tuned towards that acceptance rate.
        """
        first = self.coordinates.at(self.x)
        state = self.x, first.evaluation.values, first.gradient, first.potential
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
        uniforms = np.stack([random.random((3, x.shape[1])) for random in self.random])
        threshold, jitter, length = uniforms[:, 0], uniforms[:, 1], 0.5 + uniforms[:, 2, 0]
        steps = (
            np.round(self.length * length / self.step_size).clip(1, MAX_LEAPFROG_STEPS).astype(int)
        )
        speed = np.linalg.norm(momentum, axis=-1)
        # Each chain's step is stretched, so that none stays stuck where the posterior is narrow.
        sizes = self.step_size[:, None] * (0.75 + 0.5 * jitter) * speed
        with np.errstate(all="ignore"):
            end, kinetic_change = self._leapfrog(
                x, momentum / speed[..., None], gradient, sizes, steps
            )
            error = end.potential - potential + kinetic_change
            failed = ~np.isfinite(error)
            error = np.where(failed, np.inf, error)
        before, after = (
            potential_energy + 0.5 * speed**2 for potential_energy in (potential, end.potential)
        )
        accept_probability = np.exp(-np.maximum(error, 0))
        accepted = threshold < accept_probability
        new = end.x, end.evaluation.values, end.gradient, end.potential, after
        old = x, values, gradient, potential, before
        kept = [select_rows(accepted, a, b) for a, b in zip(new, old, strict=True)]
        ones = np.ones_like(accepted, int)
        counts = steps[:, None] * ones, accept_probability, self.step_size[:, None] * ones, failed
        return Run._make([*kept, error > _DIVERGENT, *counts])

    def _leapfrog(
        self,
        x: np.ndarray,
        direction: np.ndarray,
        gradient: np.ndarray,
        sizes: np.ndarray,
        steps: np.ndarray,
    ) -> tuple[Point, np.ndarray]:
        """The end point, and the change in kinetic energy.

        A region that has taken all its steps stays where it is.
        """
        kinetic_change, last = np.zeros(x.shape[:2]), np.zeros_like(sizes)
        for n in range(steps.max() + 1):
            size = sizes * (n < steps[:, None])
            direction, more = _update_direction(direction, gradient @ self.root, (last + size) / 2)
            kinetic_change, last = kinetic_change + more, size
            if n < steps.max():
                x = x + size[..., None] * (direction @ self.root.mT)
                end = self.coordinates.at(x) if n == steps.max() - 1 else None
                gradient = end.gradient if end else self.coordinates.gradient(x)
        assert end is not None
        return end, kinetic_change


def _update_direction(
    direction: np.ndarray, gradient: np.ndarray, distance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exact isokinetic update of a unit direction, and the change in kinetic energy."""
    degrees_of_freedom, gradient_norm = (
        direction.shape[-1] - 1,
        np.sqrt(np.vecdot(gradient, gradient)) + 1e-300,
    )
    downhill, angle = (
        -gradient / gradient_norm[..., None],
        distance * gradient_norm / degrees_of_freedom,
    )
    along, decay = np.vecdot(direction, downhill), np.exp(-angle)
    turned = downhill * ((1 - decay) * (1 + decay + along * (1 - decay)))[..., None]
    turned += 2 * decay[..., None] * direction
    turned /= np.sqrt(np.vecdot(turned, turned))[..., None]
    kinetic_change = degrees_of_freedom * (angle + np.log((1 + along + (1 - along) * decay**2) / 2))
    return turned, np.where(distance > 0, kinetic_change, 0.0)


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** power) @ vectors.T
