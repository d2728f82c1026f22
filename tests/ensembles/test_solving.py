import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax import Compartment, Flow, InputError, Model, Parameter, SolveError
from hivjax.solvers.rosenbrock import Rodas4
from hivjax.solvers.tsit5 import UnrolledTsit5

TIMES = np.arange(11.0)


def test_unrolled_tsit5_has_order_five():
    def error(steps):
        term = diffrax.ODETerm(lambda t, y, _: y * jnp.cos(t))
        end = diffrax.diffeqsolve(term, UnrolledTsit5(), 0.0, 2.0, 2 / steps, 1.0).ys[0]
        return abs(end - np.exp(np.sin(2.0)))

    assert 4.6 < np.log2(error(32) / error(64)) < 5.6


def test_rodas4_has_order_four_and_interpolates():
    def errors(steps):
        term, times = diffrax.ODETerm(lambda t, y, _: y**2 * jnp.cos(t)), np.linspace(0, 2, 18)
        saveat, start = diffrax.SaveAt(ts=times), jnp.array([0.5])
        found = diffrax.diffeqsolve(term, Rodas4(), 0.0, 2.0, 2 / steps, start, saveat=saveat).ys
        return np.abs(found[:, 0] - 1 / (2 - np.sin(times))).max()

    assert 3.6 < np.log2(errors(32) / errors(64)) < 4.6


def test_a_step_in_a_rate_is_solved_exactly(decay):
    run = hivjax.simulate(decay, TIMES, {"rate": hivjax.Step(0.1, 0.5, 4.5)})
    exposure = 0.1 * TIMES + 0.4 * np.maximum(TIMES - 4.5, 0)
    np.testing.assert_allclose(run.I, 100 * np.exp(-exposure), rtol=1e-6)


def test_repeated_knots_cost_no_steps(decay):
    """Ten intervals take about a step each, so 16 leaves no room for a second at each knot."""
    params = {name: hivjax.Table(TIMES, 1e-3 * TIMES) for name in ("rate", "leak")}
    run = hivjax.simulate(decay, TIMES, params, {"I": 100, "D": 100}, rtol=1e-5, max_steps=16)
    np.testing.assert_allclose(run.I, 100 * np.exp(-5e-4 * TIMES**2), rtol=1e-5)


def test_a_tiny_seed_is_solved_accurately():
    growth = Model(
        name="growth",
        compartments=[Compartment("S", ""), Compartment("I", "", infected=True)],
        parameters=[],
        flows=lambda y, p: [Flow("S", "I", y.I, infection=True)],
        initial={"S": 1.0, "I": 1e-14},
    )
    np.testing.assert_allclose(hivjax.simulate(growth, TIMES).I, 1e-14 * np.exp(TIMES), rtol=1e-6)


def test_a_stiff_run_says_so_and_the_implicit_solver_solves_it(decay):
    with pytest.raises(SolveError, match=r"ran out of steps.*stiff"):
        hivjax.simulate(decay, TIMES, {"rate": 1e9})
    run = hivjax.simulate(decay, TIMES, {"rate": 1e9}, stiff=True)
    np.testing.assert_allclose(run.D[1:], 100, rtol=1e-7)


def test_the_implicit_solver_refuses_a_huge_model():
    with pytest.raises(InputError, match="at most 2,000 states"):
        hivjax.simulate(hivjax.model("morey_leon", m=400), TIMES, stiff=True)


def final(model):
    return lambda rate: hivjax.solve(model, TIMES, {"rate": rate}, max_steps=500)["I"][-1]


def test_bad_members_leave_the_others_gradients_unharmed(decay):
    rates = np.linspace(0.1, 0.6, 1000)
    rates[[17, 500]] = 1e9, np.nan
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final(decay))))(rates)
    good = np.isfinite(values)
    assert np.flatnonzero(~good).tolist() == [17, 500]
    np.testing.assert_allclose(values[good], 100 * np.exp(-10 * rates[good]), rtol=1e-7)
    np.testing.assert_allclose(slopes[good], -10 * values[good], rtol=1e-6)


def test_gradients_are_right_where_the_solution_is_at_rest():
    """Nothing moves, so the solution alone would allow steps of any length."""
    model = Model(
        name="rest",
        compartments=[Compartment("S", ""), Compartment("I", "", infected=True)],
        parameters=[Parameter("arriving", 4000.0, "", ""), Parameter("imported", 0.0, "", "")],
        flows=lambda y, p: [
            Flow(None, "S", p.arriving),
            Flow("S", None, 4 * y.S),
            Flow(None, "I", 3.25 * y.I + p.imported, infection=True),
            Flow("I", None, 3 * y.I),
        ],
        initial={"S": 1000.0},
    )

    def population(seed, params):
        return hivjax.solve(model, [0, 20], params, {"S": 1000.0, "I": seed})["population"][-1]

    by_seed, by = jax.grad(population, (0, 1))(0.0, {"arriving": 4000.0, "imported": 0.0})
    found = by_seed, by["imported"], by["arriving"]
    np.testing.assert_allclose(found, [np.exp(5), 4 * np.expm1(5), 0.25], rtol=1e-6)
    elasticities = hivjax.elasticities(model, output="S", times=[0, 20])
    assert elasticities["arriving"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.vmap(jax.grad(f))])
def test_the_solve_and_its_gradient_lower_for_cuda(decay, transform):
    traced = jax.jit(transform(final(decay))).trace(np.ones(4))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
