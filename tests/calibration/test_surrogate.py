"""The sampler for costly models, on a target whose posterior is known by quadrature."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from hivjax import Sampler
from hivjax.inference import emulator, least_squares, sampling
from hivjax.inference.target import Batch, Evaluation
from hivjax.progress import quiet

OBSERVED, ERROR = 0.8, 0.3


def signal(first, second):
    return first + 0.4 * second**2 + 0.3 * jnp.sin(2 * first)


@dataclass(frozen=True)
class Banana:
    size, is_expensive = 2, True

    def evaluate(self, x, data, predictions=None):
        predictions = jnp.exp(signal(*x))[None] if predictions is None else predictions
        residuals = jnp.append(x, (jnp.log(predictions) - data) / ERROR)
        return 0.5 * jnp.sum(residuals**2), Evaluation(x, residuals, jnp.ones(3), predictions)

    def drivers(self, x, data):
        return x

    def read(self, data, shape):
        return np.ones(shape, bool)


@pytest.fixture(scope="module")
def truth():
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 400)] * 2)).reshape(2, -1)
    weights = np.exp(-0.5 * (grid**2).sum(0) - 0.5 * ((signal(*grid) - OBSERVED) / ERROR) ** 2)
    mean = grid @ weights / weights.sum()
    return mean, np.sqrt((grid - mean[:, None]) ** 2 @ weights / weights.sum())


def test_least_squares_finds_the_optimum_without_a_gradient():
    batch = Batch.of(Banana(), [np.float64(OBSERVED)])
    (best,) = least_squares.minimise(batch, np.array([[[1.5, 0.1]]]))[0]
    assert best.converged
    exact = optimize.minimize(lambda x: float(Banana().evaluate(x, OBSERVED)[0]), [1.5, 0.1])
    assert best.potential == pytest.approx(exact.fun, abs=0.01)


@pytest.mark.parametrize("bias", [0.0, 0.2])
def test_the_posterior_is_exact_even_if_the_emulator_is_wrong(bias, truth, monkeypatch):
    learn = emulator.Emulator.learn

    def mislearn(self):
        learn(self)
        wrong = self.regression._replace(level=self.regression.level + bias)
        self.batch = Batch.of(self.target, [(self.data, wrong)])

    monkeypatch.setattr(emulator.Emulator, "learn", mislearn)
    batch = Batch.of(Banana(), [np.float64(OBSERVED)])
    optima = least_squares.minimise(batch, np.zeros((1, 1, 2)))
    sampler, random = Sampler(chains=8, draws=500, retries=0), [np.random.default_rng(0)]
    (draws,) = sampling.sample(batch, optima, sampler, random, lambda *_: [], quiet)
    x = draws.x.reshape(-1, 2)
    # Uncorrected, the bias would move the first mean by about 0.15.
    np.testing.assert_allclose(x[:, 0].mean(), truth[0][0], atol=0.06)
    np.testing.assert_allclose(x.std(axis=0), truth[1], rtol=0.12)
