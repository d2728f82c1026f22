"""The fixed-step solver's own adjoint, against JAX's forward mode and against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax.solvers.fixed_step import solve_yearly

YEARS = 6


@pytest.mark.parametrize("strata", [0, 2])
def test_the_adjoint_gives_the_gradient_of_the_steps_that_were_taken(strata):
    model = hivjax.model("ale")
    if strata:
        model = hivjax.stratify(model, place=hivjax.Strata(["a", "b"], activity=[1.0, 2.0]))
    constants = {p.name: float(p.default) for p in model.parameters}
    initial = {name: np.full(shape, 100.0) for name, shape in model.shapes.items()}

    def total(x, reverse_mode_only):
        first = {name: x[0] * people for name, people in initial.items()}
        setting = {"c": 0.3 * x[1]}, {"beta": constants["beta"] * x[2:]}, first
        found = solve_yearly(
            model,
            constants,
            setting,
            ("plhiv",),
            YEARS,
            np.float64(2),
            3,
            reverse_mode_only=reverse_mode_only,
        )
        return found["plhiv"] @ jnp.arange(YEARS)

    x = np.linspace(0.8, 1.3, 2 + YEARS)
    value_and_slopes = jax.jit(jax.value_and_grad(total), static_argnums=1)
    slopes = value_and_slopes(x, True)[1]
    forward = jax.jit(jax.jacfwd(total), static_argnums=1)(x, False)
    nudges = 1e-6 * np.eye(len(x))
    up, down = (np.array([value_and_slopes(x + s * n, True)[0] for n in nudges]) for s in (1, -1))
    assert slopes == pytest.approx(np.asarray(forward), rel=1e-10)
    assert slopes == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_regions_in_lockstep_take_their_own_numbers_of_steps():
    model = hivjax.model("ale")
    constants = {p.name: float(p.default) for p in model.parameters}
    initial = {name: np.full(shape, 100.0) for name, shape in model.shapes.items()}

    def last(c, steps):
        setting = {"c": c}, {}, initial
        return solve_yearly(model, constants, setting, ("plhiv",), YEARS, steps, 4)["plhiv"][-1]

    steps, both = np.array([1.0, 4.0]), jax.value_and_grad(last)
    together = np.array(jax.jit(jax.vmap(both, (None, 0)))(0.3, steps))
    alone = np.array([jax.jit(both)(0.3, own) for own in steps]).T
    assert together == pytest.approx(alone, rel=1e-12)
    assert alone[0, 0] != pytest.approx(alone[0, 1], rel=1e-9)
