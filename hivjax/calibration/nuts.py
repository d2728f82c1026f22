"""numpyro's NUTS in whitened coordinates, with chains on threads and a warm-up that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from hivjax import runtime
from hivjax.calibration.optimise import evaluate, potential_of
from hivjax.calibration.problem import Target

CHUNK = 50  # transitions in one compiled call, and so between reports of progress
MAX_DEPTH = 10
_FIRST_STEP = 0.25


class Run(NamedTuple):
    """Transitions, with axes (chain, draw) first."""

    x: np.ndarray
    gradient: np.ndarray
    potential: np.ndarray
    energy: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    acceptance_rate: np.ndarray
    step_size: np.ndarray
    failed_solves: np.ndarray


def joined(runs: Sequence[Run]) -> Run:
    return Run(*(np.concatenate(parts, axis=1) for parts in zip(*runs, strict=True)))


@dataclass
class Chains:
    """Chains under way. `spread` is a square root of the covariance that they take as unit."""

    target: Target
    data: Any
    x: np.ndarray
    spread: np.ndarray
    random: np.random.Generator
    tick: Callable[[int], None] = field(default=lambda transitions: None)
    step_size: float = _FIRST_STEP

    def warm_up(self, transitions: int, accept: float) -> None:
        """Learn the covariance twice from all the chains together, then the step size."""
        for share in (0.25, 0.45):
            run = self._run(max(int(share * transitions), 10), accept)
            self.learn_spread(run, skip=run.x.shape[1] // 4)
        self.tune_step(max(int(0.3 * transitions), 10), accept)

    def learn_spread(self, run: Run, skip: int = 0) -> None:
        """The geometric mean of what the draws and their gradients say, as in nutpie."""
        draws, slopes = (a[:, skip:].reshape(-1, len(self.spread)) for a in (run.x, run.gradient))
        weight = len(draws) / (len(draws) + len(self.spread))

        def shrunk(samples: np.ndarray) -> np.ndarray:
            return weight * np.cov(samples) + (1 - weight) * np.eye(len(self.spread))

        wide, steep = (
            shrunk(np.linalg.solve(self.spread, draws.T)),
            shrunk((slopes @ self.spread).T),
        )
        root, inverse_root = _power(steep, 0.5), _power(steep, -0.5)
        mean = inverse_root @ _power(root @ wide @ root, 0.5) @ inverse_root
        self.spread = self.spread @ _power(mean, 0.5)

    def tune_step(self, transitions: int, accept: float) -> None:
        self._run(transitions, accept)

    def sample(self, transitions: int) -> Run:
        return self._run(transitions, None)

    def _run(self, transitions: int, accept: float | None) -> Run:
        seeds = self.random.integers(2**31, size=len(self.x))
        data, inverse = jax.device_put(self.data), np.linalg.inv(self.spread)

        def chain(n: int) -> Run:
            x, tuning, parts = self.x[n], _tuning(self.step_size), []
            potential, gradient = evaluate(self.target, x, data)
            for done in range(0, transitions, CHUNK):
                count = min(CHUNK, transitions - done)
                found, tuning = _advance(
                    self.target, data, self.spread, (x, potential, gradient), tuning,
                    np.array([seeds[n], done], np.uint32), count, accept or 0.0, self.step_size,
                )  # fmt: skip
                found = found._replace(gradient=np.asarray(found.gradient) @ inverse)
                parts.append(Run(*(np.asarray(a)[None, :count] for a in found)))
                x, gradient, potential = (a[0, -1] for a in parts[-1][:3])
                self.tick(count)
            return joined(parts)

        chains = runtime.on_all_cores(chain, range(len(self.x)))
        run = Run(*(np.concatenate(parts) for parts in zip(*chains, strict=True)))
        self.x = run.x[:, -1]
        if accept:
            self.step_size = float(np.exp(np.log(run.step_size[:, transitions // 2 :]).mean()))
        return run


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


_start_tuning, _tune = dual_averaging(gamma=0.15)


def _tuning(step_size: float) -> Any:
    start = np.float64(np.log(step_size))
    return start, start, np.float64(0), np.int64(0), start


@partial(jax.jit, static_argnums=0)
def _advance(
    target: Target, data: Any, spread: Any, point: Any, tuning: Any, key: Any, count: Any,
    accept: Any, step_size: Any,
) -> tuple[Run, Any]:  # fmt: skip
    """`count` transitions from `point`, with gradients left in the whitened coordinates.

    The step size is tuned unless `accept` is zero.
    """
    origin, value, gradient = point
    failures = jax.new_ref(jnp.zeros((), int))

    def potential(w: jax.Array) -> jax.Array:
        value = potential_of(target, origin + spread @ w, data)
        failed = ~jnp.isfinite(jax.lax.stop_gradient(value))
        failures[...] += failed
        return jnp.where(failed, jnp.inf, value)

    begin, transition = hmc(potential, algo="NUTS")
    state = begin(
        ParamInfo(jnp.zeros_like(origin), value, gradient @ spread), 0, step_size=step_size,
        adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=MAX_DEPTH, rng_key=key,
    )  # fmt: skip

    def row(state: Any, step: Any) -> Run:
        return Run(
            state.z, state.z_grad, state.potential_energy, state.energy, state.diverging,
            state.num_steps, state.accept_prob, step, failures[...],
        )  # fmt: skip

    def one(n: Any, carry: Any) -> Any:
        state, tuning, rows = carry
        step = jnp.where(accept > 0, jnp.exp(tuning[0]), step_size)
        failures[...] = 0
        state = transition(state._replace(adapt_state=state.adapt_state._replace(step_size=step)))
        rows = jax.tree.map(lambda column, new: column.at[n].set(new), rows, row(state, step))
        return state, _tune(accept - state.accept_prob, tuning), rows

    empty = jax.tree.map(lambda a: jnp.zeros((CHUNK, *a.shape), a.dtype), row(state, step_size))
    _, tuning, rows = jax.lax.fori_loop(0, count, one, (state, tuning, empty))
    return rows._replace(x=origin + rows.x @ spread.T), tuning
