"""The optimiser, the sampler and their diagnostics, on targets whose answers are known."""

from dataclasses import dataclass

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from hivjax import Sampler
from hivjax.inference import sampling
from hivjax.inference.diagnostics import r_hat_and_ess
from hivjax.inference.least_squares import Optimum, minimise
from hivjax.inference.reparameterise import Reparameterisation
from hivjax.inference.target import Batch, Evaluation
from hivjax.progress import quiet

MEAN = np.array([1.0, -2.0, 0.5])
COVARIANCE = np.array([[1e-2, 0.09, 0], [0.09, 1, 0], [0, 0, 0.25]])


@dataclass(frozen=True)
class Normal:
    """Its first coordinate is shifted by `bend` times the square of the last.

    It fails, as a solve might, where the last is above `wall`.
    """

    size: int = 3

    def evaluate(self, x, data):
        wall, bend = data
        straight = (x - MEAN).at[0].add(-bend * (x[2] - MEAN[2]) ** 2)
        scores = np.linalg.inv(np.linalg.cholesky(COVARIANCE)) @ straight
        potential = jnp.where(x[2] > wall, jnp.nan, 0.5 * scores @ scores)
        return potential, Evaluation(x, scores, jnp.ones(3), x)


def optimised(wall=np.inf, bend=0.0):
    batch = Batch.of(Normal(), [(wall, bend)])
    return batch, minimise(batch, np.zeros((1, 1, 3)))


def sample(wall=np.inf, bend=0.0, **settings):
    random, judged = [np.random.default_rng(1)], lambda _, values: [values[..., 0]]
    return sampling.sample(*optimised(wall, bend), Sampler(**settings), random, judged, quiet)[0]


def test_the_optimum_and_its_curvature():
    _, ((optimum,),) = optimised()
    assert optimum.converged
    assert optimum.x == pytest.approx(MEAN, abs=5e-3)
    assert optimum.axes().T @ optimum.axes() == pytest.approx(COVARIANCE, abs=1e-6)


def test_the_sampler_recovers_a_correlated_normal():
    draws = sample()
    flat = draws.x.reshape(-1, 3)
    assert (draws.faults, draws.failed_solves) == ((), 0)
    assert np.abs((flat.mean(axis=0) - MEAN) / np.sqrt(np.diag(COVARIANCE))).max() < 0.08
    assert flat.var(axis=0) == pytest.approx(np.diag(COVARIANCE), rel=0.12)
    assert np.array_equal(draws.x, sample().x)
    assert draws.values == pytest.approx(draws.x)


def test_a_curved_valley_is_straightened_with_its_volume_kept():
    batch, (optima,) = optimised(bend=2.0)
    coordinates, y = (
        Reparameterisation.around(batch, optima[0].x[None]),
        np.random.default_rng(0).standard_normal((1, 9, 3)),
    )
    assert coordinates.at(y).potential[0] == pytest.approx(0.5 * (y[0] ** 2).sum(axis=1), abs=0.4)
    assert coordinates.from_x(coordinates.to_x(y)) == pytest.approx(y)
    nudged = y[:, :1] + 1e-6 * np.eye(3)
    jacobian = (coordinates.to_x(nudged) - coordinates.to_x(y[:, :1]))[0] / 1e-6
    assert np.linalg.det(jacobian) == pytest.approx(np.linalg.det(coordinates.axes[0]), rel=1e-4)
    slopes = (coordinates.at(nudged).potential - coordinates.at(y[:, :1]).potential) / 1e-6
    assert coordinates.gradient(y)[0, 0] == pytest.approx(slopes[0], abs=1e-4)
    assert sample(bend=2.0).x[..., 0].mean() == pytest.approx(1 + 2 * 0.25, abs=0.07)


def test_a_failed_solve_is_a_rejected_proposal_and_is_counted():
    draws = sample(1.0, retries=0)
    assert draws.failed_solves > 0
    assert draws.x[..., 2].max() <= 1.0
    truncated = stats.truncnorm(-np.inf, 1.0, loc=0.5, scale=0.5)
    assert draws.x[..., 2].mean() == pytest.approx(truncated.mean(), abs=0.05)
    assert any("diverged" in fault for fault in draws.faults)


@dataclass(frozen=True)
class Funnel:
    """Neal's: the first coordinate is the log variance of the others."""

    size: int = 10

    def evaluate(self, x, spread):
        scale = jnp.exp(x[0] / 2)
        potential = 0.5 * ((x[0] / spread) ** 2 + jnp.sum((x[1:] / scale) ** 2) + 9 * x[0])
        return potential, Evaluation(x, x, jnp.append(1 / spread, jnp.ones(9) / scale), x)


@pytest.mark.parametrize(("spread", "is_easy"), [(0.5, True), (3.0, False)])
def test_a_funnel_is_sampled_rightly_or_else_is_not_called_converged(spread, is_easy):
    start = Optimum(np.zeros(10), np.zeros(10), 0.0, np.eye(10), True)
    (draws,) = sampling.sample(
        Batch.of(Funnel(), [spread]), [[start]], Sampler(retries=int(is_easy)),
        [np.random.default_rng(0)], lambda _, values: [values[..., 0]], quiet,
    )  # fmt: skip
    assert (not draws.faults) == is_easy
    if is_easy:
        found = np.quantile(draws.x[..., 0], [0.025, 0.5, 0.975]) / spread
        assert found == pytest.approx([-1.96, 0, 1.96], abs=0.25)


def test_a_short_run_is_not_converged():
    assert any("effective draws" in fault for fault in sample(chains=4, draws=20, retries=0).faults)


@pytest.mark.parametrize(
    ("chains", "length", "memory"), [(16, 200, 0.5), (4, 301, -0.4), (2, 50, 0.95)]
)
def test_the_diagnostics_equal_arvizs(chains, length, memory):
    noise = np.random.default_rng(0).standard_normal((chains, length))
    draws = signal.lfilter([1], [1, -memory], noise).round(2)  # with ties, as rejections make
    expected = float(arviz.rhat(draws)), float(arviz.ess(draws))
    assert r_hat_and_ess(draws) == pytest.approx(expected, rel=1e-9)
