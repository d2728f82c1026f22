"""The posterior's mode by damped Gauss-Newton steps, with the curvature there."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hivjax.inference.target import Batch, Point
from hivjax.lazy import IMPORT_LOCK

MOST_ITERATIONS = 100
# What a further full step would gain, in units of the log density.
_TOLERANCE, _COSTLY_TOLERANCE, _ACCEPTABLE = 1e-4, 2e-3, 2e-2
_FIRST_DAMPING, _MOST_DAMPING = 10.0, 1e10
_DIFFERENCE = 1e-5
_STEPS_A_CURVATURE = 3
_FLATTEST = 0.25  # no direction counts as flatter, in units where a prior's curvature is 1
# The steps that are tried side by side: each one's damping against the last, its length, and its
# share of the last step, which carries it along a curved valley.
_TRIED = np.array([
    (0.1, 1, 0), (0.35, 1, 0), (1, 1, 0), (3, 1, 0), (20, 1, 0), (0.35, 0.6, 0), (0.35, 1.6, 0),
    (1, 1, 0.6),
]).T  # fmt: skip


class Optimum(NamedTuple):
    x: Any
    values: Any
    potential: Any
    curvature: Any
    converged: Any

    def axes(self) -> np.ndarray:
        return principal_axes(self.curvature)


def principal_axes(curvature: np.ndarray) -> np.ndarray:
    """Those of the normal distribution with this curvature, as rows. The longest is first."""
    curvatures, directions = np.linalg.eigh(curvature)
    return (directions / np.sqrt(np.maximum(curvatures, _FLATTEST))[..., None, :]).mT


class Memory(NamedTuple):
    damping: np.ndarray
    last_step: np.ndarray


def damped_gauss_newton() -> Any:
    """An optax transformation. Given the `curvature`, it turns a gradient into steps to try."""
    with IMPORT_LOCK:
        import optax

    def init(x: np.ndarray) -> Memory:
        return Memory(np.full(x.shape[:-1], _FIRST_DAMPING), np.zeros_like(x))

    def update(
        gradient: np.ndarray, memory: Memory, x: np.ndarray, *, curvature: np.ndarray
    ) -> tuple[np.ndarray, Memory]:
        (sizes, directions), (dampings, lengths, carried) = (
            np.linalg.eigh(curvature),
            _TRIED[..., None],
        )
        damped = (
            np.maximum(sizes, _FLATTEST)[..., None, :] + memory.damping[..., None, None] * dampings
        )
        steps = -(gradient[..., None, :] @ directions / damped) @ directions.mT
        return lengths * steps + carried * memory.last_step[..., None, :], memory

    return optax.GradientTransformationExtraArgs(init, update)


def minimise(batch: Batch, starts: np.ndarray) -> list[list[Optimum]]:
    """Each region's optimum from each start. `starts` has axes (region, start, coordinate)."""
    is_exact = not batch.is_costly  # or else the gradient comes from differences too
    optimiser, best = damped_gauss_newton(), _at(batch, starts[:, :, None], is_exact)
    best, memory = _chosen(best, np.zeros(starts.shape[:2], int)), optimiser.init(starts)
    going, curvature = np.isfinite(best.potential), np.zeros((*starts.shape, starts.shape[-1]))
    for iteration in range(MOST_ITERATIONS + 1):
        # The curvature costs several gradients, and changes little in a step.
        if not (is_exact and iteration % _STEPS_A_CURVATURE):
            (some,) = np.nonzero(going.any(axis=0) | (not iteration))
            slopes, rises = differences(batch, jax.tree.map(lambda a, n=some: a[:, n], best))
            if not is_exact:
                best.gradient[:, some] = rises
            renewed = going[:, some, None, None]
            curvature[:, some] = np.where(renewed, slopes @ slopes.mT, curvature[:, some])
        firm = curvature + 1e-3 * np.eye(starts.shape[-1])
        gain = 0.5 * np.vecdot(
            best.gradient, np.linalg.solve(firm, best.gradient[..., None])[..., 0]
        )
        going &= (gain > (_TOLERANCE if is_exact else _COSTLY_TOLERANCE)) & (
            memory.damping < _MOST_DAMPING
        )
        if iteration == MOST_ITERATIONS or not going.any():
            break
        steps, memory = optimiser.update(best.gradient, memory, best.x, curvature=curvature)
        tried = _at(batch, best.x[:, :, None] + steps, is_exact)
        choice = tried.potential.argmin(axis=-1)
        found = _chosen(tried, choice)
        better = going & (found.potential < best.potential)
        memory = Memory(
            np.maximum(memory.damping * np.where(better, _TRIED[0, choice], 200), 1e-2),
            np.where(better[..., None], found.x - best.x, 0.0),
        )
        best = jax.tree.map(lambda new, old, b=better: np.where(b.T, new.T, old.T).T, found, best)
    if is_exact:
        slopes = differences(batch, best)[0]
        curvature = slopes @ slopes.mT
    converged = np.isfinite(best.potential) & (gain < _ACCEPTABLE)
    parts = best.x, best.found.values, best.potential, curvature, converged
    return [list(map(Optimum, *region)) for region in zip(*parts, strict=True)]


def _at(batch: Batch, x: np.ndarray, gradient: bool) -> Point:
    """For axes (region, start, point). A point that failed has an infinite potential."""
    found = batch.at(x.reshape(len(x), -1, x.shape[-1]), gradient=gradient)
    failed = ~np.isfinite(found.potential + found.gradient.sum(axis=-1))
    found = found._replace(
        potential=np.where(failed, np.inf, found.potential),
        gradient=np.where(failed[..., None], 0.0, found.gradient),
    )
    return jax.tree.map(lambda array: array.reshape(*x.shape[:3], *array.shape[2:]), found)


def _chosen(points: Point, choice: np.ndarray) -> Point:
    return jax.tree.map(lambda array: array[(*np.indices(choice.shape), choice)], points)


def differences(batch: Batch, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Slopes of the weighted residuals and of the potential. They only guide steps."""
    x, found = point.x, point.found
    nudged = _at(batch, x[:, :, None] + _DIFFERENCE * np.eye(x.shape[-1]), gradient=False)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = nudged.found.residuals - found.residuals[:, :, None]
        slopes *= found.weights[:, :, None] / _DIFFERENCE
        slopes = np.where(np.abs(slopes) < 1e12, slopes, 0.0)
        rises = (nudged.potential - point.potential[..., None]) / _DIFFERENCE
    rises -= 0.5 * _DIFFERENCE * np.vecdot(slopes, slopes)  # the curvature's part in a difference
    return slopes, np.where(np.isfinite(rises), rises, 0.0)
