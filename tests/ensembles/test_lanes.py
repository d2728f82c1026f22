import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax._xla.lanes import vmap_members_last
from hivjax.core import dynamics
from hivjax.models import BUILT_IN

RANDOM = np.random.default_rng(0)
FUNCTIONS = {
    "broadcasts": lambda x, a, s: a * x + s * x[::-1] ** 2,
    "sums": lambda x, a, s: jnp.sum(jnp.tile(x, 9)) + jnp.sum(x[:0]) + jnp.outer(x, s).sum(),
    "matrices": lambda x, a, s: jnp.outer(x, s).sum(0) + jnp.outer(x, x).T @ s,
    "joins": lambda x, a, s: jnp.concatenate([jnp.stack([a, s[0]]), jnp.pad(x, (1, 2)), s]),
    "indexing": lambda x, a, s: x.at[1].add(a)[jnp.argmax(x)] + jnp.cumsum(x)[-2],
    "custom derivatives": lambda x, a, s: jax.nn.relu(x - a) + jax.nn.softplus(a) + jnp.sinc(x),
    "branches": lambda x, a, s: jax.lax.cond(a > 0.5, jnp.sin, jnp.cos, jnp.clip(x, 0.2, a)),
    "loops": lambda x, a, s: jax.lax.scan(lambda c, v: (c * a + v, c), 0.0, x)[1],
    "curves": lambda x, a, s: hivjax.Table(jnp.arange(5.0), x)(2.5) + jnp.interp(a, s.sort(), x),
    "constants": lambda x, a, s: (s.sum(), 1.0),
}


def assert_as_vmap(function, axes, *arguments):
    ours = jax.jit(vmap_members_last(function, 5, axes))(*arguments)
    theirs = jax.jit(jax.vmap(function, axes, -1))(*arguments)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-11, 1e-12, strict=True), ours, theirs
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_function_gives_what_vmap_gives(name):
    """As many stages as members, so that axes could be confused without an error."""
    assert_as_vmap(FUNCTIONS[name], (-1, -1, None), RANDOM.random((5, 5)), *RANDOM.random((2, 5)))


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_model_gives_what_vmap_gives(name):
    model = hivjax.model(name)
    state = {key: RANDOM.random((*shape, 5)) for key, shape in model.shapes.items()}
    params = {p.name: p.default * RANDOM.uniform(0.8, 1, 5) for p in model.parameters}
    assert_as_vmap(lambda y, p: dynamics.rates_of_change(model, y, p), (-1, -1), state, params)
