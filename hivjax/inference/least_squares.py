"""Finds the mode of a log density by Levenberg-Marquardt (damped Gauss-Newton) steps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from hivjax.arrays import AnyArray
from hivjax.inference.target import Batch, Point, select_rows
from hivjax.lazy import IMPORT_LOCK

MAX_ITERATIONS = 100
# What a further full step would gain, in units of the log density.
_TOLERANCE, _EXPENSIVE_TOLERANCE, _ACCEPTABLE = 1e-4, 2e-3, 2e-2
_FIRST_DAMPING, _MAX_DAMPING = 10.0, 1e10
_DIFFERENCE = 1e-5
_STEPS_PER_CURVATURE = 3
_MIN_CURVATURE = 0.25  # no direction counts as flatter, in units where a prior's curvature is 1
# The steps that are tried side by side: each one's damping against the last, its length, and its
# share of the last step, which carries it along a curved valley.
_CANDIDATES = np.array([
    (0.1, 1, 0), (0.35, 1, 0), (1, 1, 0), (3, 1, 0), (20, 1, 0), (0.35, 0.6, 0), (0.35, 1.6, 0),
    (1, 1, 0.6),
]).T  # fmt: skip


class Optimum(NamedTuple):
    x: Float[AnyArray, "coordinate"]
    values: Float[AnyArray, "coordinate"]
    potential: Float[AnyArray, ""]
    curvature: Float[AnyArray, "coordinate coordinate"]
    converged: Bool[AnyArray, ""]

    def axes(self) -> np.ndarray:
        return principal_axes(self.curvature)


def principal_axes(curvature: np.ndarray) -> np.ndarray:
    """The principal axes of the normal distribution with this precision matrix.

    Each row is one standard deviation long, and the longest is first.
    """
    curvatures, directions = np.linalg.eigh(curvature)
    return (directions / np.sqrt(np.maximum(curvatures, _MIN_CURVATURE))[..., None, :]).mT


class OptimiserState(NamedTuple):
    damping: np.ndarray
    last_step: np.ndarray


def damped_gauss_newton() -> Any:
    """An optax transformation that turns a gradient and a curvature into candidate steps."""
    with IMPORT_LOCK:
        import optax

    def init(x: np.ndarray) -> OptimiserState:
        return OptimiserState(np.full(x.shape[:-1], _FIRST_DAMPING), np.zeros_like(x))

    def update(
        gradient: np.ndarray, state: OptimiserState, x: np.ndarray, *, curvature: np.ndarray
    ) -> tuple[np.ndarray, OptimiserState]:
        (sizes, directions), (dampings, lengths, momentum) = (
            np.linalg.eigh(curvature),
            _CANDIDATES[..., None],
        )
        damped = (
            np.maximum(sizes, _MIN_CURVATURE)[..., None, :]
            + state.damping[..., None, None] * dampings
        )
        steps = -(gradient[..., None, :] @ directions / damped) @ directions.mT
        return lengths * steps + momentum * state.last_step[..., None, :], state

    return optax.GradientTransformationExtraArgs(init, update)


def minimise(batch: Batch, starts: np.ndarray) -> list[list[Optimum]]:
    """Each region's optimum from each start. `starts` has axes (region, start, coordinate)."""
    is_exact = not batch.is_expensive  # or else the gradient comes from differences too
    optimiser, best = damped_gauss_newton(), _evaluate(batch, starts[:, :, None], is_exact)
    best, state = _select(best, np.zeros(starts.shape[:2], int)), optimiser.init(starts)
    is_active, curvature = np.isfinite(best.potential), np.zeros((*starts.shape, starts.shape[-1]))
    for iteration in range(MAX_ITERATIONS + 1):
        # The curvature costs several gradients, and changes little in a step.
        if not (is_exact and iteration % _STEPS_PER_CURVATURE):
            (active_starts,) = np.nonzero(is_active.any(axis=0) | (not iteration))
            jacobian, potential_gradient = finite_differences(
                batch, jax.tree.map(lambda a, n=active_starts: a[:, n], best)
            )
            if not is_exact:
                best.gradient[:, active_starts] = potential_gradient
            renewed = is_active[:, active_starts, None, None]
            curvature[:, active_starts] = np.where(
                renewed, jacobian @ jacobian.mT, curvature[:, active_starts]
            )
        regularised = curvature + 1e-3 * np.eye(starts.shape[-1])
        expected_decrease = 0.5 * np.vecdot(
            best.gradient, np.linalg.solve(regularised, best.gradient[..., None])[..., 0]
        )
        is_active &= (expected_decrease > (_TOLERANCE if is_exact else _EXPENSIVE_TOLERANCE)) & (
            state.damping < _MAX_DAMPING
        )
        if iteration == MAX_ITERATIONS or not is_active.any():
            break
        steps, state = optimiser.update(best.gradient, state, best.x, curvature=curvature)
        tried = _evaluate(batch, best.x[:, :, None] + steps, is_exact)
        choice = tried.potential.argmin(axis=-1)
        best_trial = _select(tried, choice)
        better = is_active & (best_trial.potential < best.potential)
        state = OptimiserState(
            np.maximum(state.damping * np.where(better, _CANDIDATES[0, choice], 200), 1e-2),
            np.where(better[..., None], best_trial.x - best.x, 0.0),
        )
        best = jax.tree.map(partial(select_rows, better), best_trial, best)
    if is_exact:
        jacobian = finite_differences(batch, best)[0]
        curvature = jacobian @ jacobian.mT
    converged = np.isfinite(best.potential) & (expected_decrease < _ACCEPTABLE)
    parts = best.x, best.evaluation.values, best.potential, curvature, converged
    return [list(map(Optimum, *region)) for region in zip(*parts, strict=True)]


def _evaluate(batch: Batch, x: np.ndarray, gradient: bool) -> Point:
    """Evaluate at `x`, with the axes (region, start, point). A failure has infinite potential."""
    point = batch.at(x.reshape(len(x), -1, x.shape[-1]), gradient=gradient)
    failed = ~np.isfinite(point.potential + point.gradient.sum(axis=-1))
    point = point._replace(
        potential=np.where(failed, np.inf, point.potential),
        gradient=np.where(failed[..., None], 0.0, point.gradient),
    )
    return jax.tree.map(lambda array: array.reshape(*x.shape[:3], *array.shape[2:]), point)


def _select(points: Point, choice: np.ndarray) -> Point:
    return jax.tree.map(lambda array: array[(*np.indices(choice.shape), choice)], points)


def finite_differences(batch: Batch, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian of the weighted residuals, and the gradient of the potential energy.

    They are forward differences.
    """
    x, evaluation = point.x, point.evaluation
    perturbed = _evaluate(batch, x[:, :, None] + _DIFFERENCE * np.eye(x.shape[-1]), gradient=False)
    with np.errstate(invalid="ignore", over="ignore"):
        jacobian = perturbed.evaluation.residuals - evaluation.residuals[:, :, None]
        jacobian *= evaluation.weights[:, :, None] / _DIFFERENCE
        jacobian = np.where(np.abs(jacobian) < 1e12, jacobian, 0.0)
        potential_gradient = (perturbed.potential - point.potential[..., None]) / _DIFFERENCE
    potential_gradient -= (
        0.5 * _DIFFERENCE * np.vecdot(jacobian, jacobian)
    )  # the curvature's part in a difference
    return jacobian, np.where(np.isfinite(potential_gradient), potential_gradient, 0.0)
