"""A model taken apart into scalars has the rates and the gradient that it had whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax._xla.scalars import NotScalarError, by_scalars, scalar_graph
from hivjax.core import dynamics
from hivjax.solvers.right_hand_side import right_hand_side


@pytest.mark.parametrize("name", ["staged_art", "sinha_klahn", "sharma_plambeck", "morey_leon"])
def test_rates_and_gradients_equal_the_models_own(name):
    model, random = hivjax.model(name), np.random.default_rng(0)
    params = {p.name: float(min(p.default + 0.01, p.upper)) for p in model.parameters}
    fitted, varying = tuple(params)[1::3], tuple(params)[::3]
    equations = right_hand_side(model, tuple(params.items()), fitted, varying, ("plhiv",))
    y = dynamics.pack({name: random.uniform(1, 9, shape) for name, shape in model.shapes.items()})
    weights = random.standard_normal(len(y))

    def whole(y, own, now):
        given = params | dict(zip((*fitted, *varying), (*own, *now), strict=True))
        state = dynamics.unpack(y, model.shapes)
        return weights @ dynamics.pack(dynamics.rates_of_change(model, state, given))

    def apart(y, own, now):
        state = equations.split_state(dynamics.unpack(y, model.shapes))
        steady, back = jax.vjp(equations.constant_terms, own)
        rates = equations.derivative(np.False_, state, steady, now)
        parts = equations.split_state(dynamics.unpack(jnp.asarray(weights), model.shapes))
        of_y, of_steady, of_now = equations.derivative_vjp(np.False_, parts, state, steady, now)
        return weights @ jnp.hstack(rates), (jnp.hstack(of_y), *back(of_steady), of_now)

    at = y, [params[n] for n in fitted], [params[n] for n in varying]
    found = (jax.jit(f)(*at) for f in (jax.value_and_grad(whole, (0, 1, 2)), apart))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9), *found)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: a * x + x[::-1] ** 2 - jnp.pad(x[1:], (1, 0)),
        lambda x, a: jnp.outer(x, x).T.sum(0) * x.max() + jnp.stack([a, x[0], 1.0]).prod(),
        lambda x, a: jnp.where(np.arange(3) == 1, a, x[np.array([2, 0, 0])]),
        lambda x, a: jax.nn.relu(x - a) + jax.nn.sigmoid(x) + jnp.clip(x, 0.2, a),
        lambda x, a: (jnp.outer(x, x)[..., None] * np.eye(3)).sum((0, 2)) / jnp.cumsum(np.ones(3)),
    ],
)
def test_scalars_give_what_arrays_give(function):
    x, a = jnp.array([0.3, 0.9, 0.1]), jnp.array(0.5)
    found = jax.jit(lambda x, a: by_scalars(function, list(x), a))(x, a)
    np.testing.assert_allclose(found, function(x, a), rtol=1e-14)


def test_an_index_that_depends_on_the_state_has_no_scalar_form():
    with pytest.raises(NotScalarError):
        jax.jit(lambda x: by_scalars(lambda x: x[jnp.argmax(x)] * x, list(x)))(jnp.ones(3))


def test_an_index_out_of_range_has_no_scalar_form():
    for fill in (None, 1.0):
        with pytest.raises(NotScalarError):
            scalar_graph(lambda x, fill=fill: jnp.take(x, np.array([0, 7]), fill_value=fill), 3)


def test_a_function_with_its_own_derivative_is_left_whole_for_gradients():
    with pytest.raises(NotScalarError):
        scalar_graph(jax.nn.relu, 3)


def test_an_operation_without_outputs_is_passed_over():
    def doubled(x, nothing):
        return 2 * x + sum(jnp.unstack(nothing))

    assert by_scalars(doubled, [jnp.array(3.0)], jnp.zeros(0)) == [6.0]
