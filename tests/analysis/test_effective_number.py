"""Reff in partly infected populations with structure, against matrices written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax import Compartment, Flow, Model, Parameter, Strata
from hivjax.analysis.next_generation import iterated_radius, realised
from hivjax.core import dynamics
from hivjax.core.setting import resolve

RECOVERY = 0.1


def largest_eigenvalue(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def two_groups(forces):
    """`forces(susceptible, infected, beta)` gives the force of infection on each group."""

    def flows(y, p):
        force = forces(jnp.stack([y.Sa, y.Sb]), jnp.stack([y.Ia, y.Ib]), p.beta)
        return [
            Flow("Sa", "Ia", force[0] * y.Sa, infection=True),
            Flow("Sb", "Ib", force[1] * y.Sb, infection=True),
            Flow("Ia", None, RECOVERY * y.Ia, hiv_death=True),
            Flow("Ib", None, RECOVERY * y.Ib, hiv_death=True),
        ]

    compartments = [Compartment(n, n, infected=n[0] == "I") for n in ("Sa", "Sb", "Ia", "Ib")]
    parameters = [Parameter("beta", 0.3, "", "")]
    return Model(
        name="m", compartments=compartments, parameters=parameters, flows=flows, initial={}
    )


def reff(model, susceptible, infected, **params):
    people = dict(zip(("Sa", "Sb", "Ia", "Ib"), (*susceptible, *infected), strict=True))
    return hivjax.reproduction_number(model, params, people)


CONTACTS = np.array([[0.0, 10.0], [0.2, 0.0]])  # two groups that infect only each other
WORKERS_AND_CLIENTS = two_groups(lambda s, i, beta: beta * CONTACTS @ (i / (s + i)))


@pytest.mark.parametrize("infected", [(10.0, 0.0), (3e3, 1e4), (7.5e3, 6.2e4)])
def test_workers_and_clients(infected):
    sizes = np.array([1e4, 2e5])
    susceptible = sizes - infected
    expected = 0.3 * np.sqrt(10 * 0.2 * np.prod(susceptible / sizes)) / RECOVERY
    assert reff(WORKERS_AND_CLIENTS, susceptible, infected) == pytest.approx(expected, rel=1e-9)


def test_it_can_be_differentiated_with_respect_to_the_state():
    def number(infected):
        return reff(WORKERS_AND_CLIENTS, (4e3, 1e5), (infected, 5e4))

    assert jax.grad(number)(6e3) == pytest.approx(-0.5 * number(6e3) / 1e4, rel=1e-8)


def preferred_mixing(susceptible, infected):
    """Contacts between two people, by their groups. The infected are less active."""
    activity, active = np.array([1.0, 8.0]), susceptible + 0.4 * infected
    mixing = 0.3 * np.eye(2) + 0.7 * activity * active / (activity @ active)
    caution = jnp.exp(-2 * infected.sum() / (susceptible + infected).sum())
    return caution * activity[:, None] * mixing * 0.4 / active


def test_weighted_denominators_balanced_contacts_and_behaviour_are_held_fixed():
    model = two_groups(lambda s, i, beta: beta * preferred_mixing(s, i) @ i)
    susceptible, infected = np.array([8e3, 200.0]), np.array([900.0, 700.0])
    matrix = 0.3 * susceptible[:, None] * preferred_mixing(susceptible, infected) / RECOVERY
    assert reff(model, susceptible, infected) == pytest.approx(largest_eigenvalue(matrix), 1e-9)


@pytest.mark.parametrize(
    ("forces", "caused"),
    [
        (lambda s, i, beta: beta * (1 - s / (s + i))[::-1], lambda x: 0.3 * x),
        (lambda s, i, beta: beta * (i / (s + i))[::-1] + 0.01, lambda x: 0.3 * x),
        (lambda s, i, beta: 1 - jnp.exp(-beta * i / (s + i))[::-1], lambda x: 1 - np.exp(-0.3 * x)),
    ],
    ids=["prevalence by subtraction", "imported infections", "saturation"],
)
def test_cases_are_credited_with_the_infections_that_they_cause(forces, caused):
    susceptible, infected = np.array([400.0, 9e3]), np.array([600.0, 1e3])
    per_case = susceptible[::-1] * caused(infected / (susceptible + infected)) / infected
    expected = np.sqrt(per_case.prod()) / RECOVERY
    assert reff(two_groups(forces), susceptible, infected) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("kept", [0.0, 0.5])
def test_strata(kept):
    plain = Model(
        name="si",
        compartments=[Compartment("S", ""), Compartment("I", "", infected=True)],
        parameters=[],
        flows=lambda y, p: [
            Flow("S", "I", 0.1 * y.S * y.I / y.total, infection=True),
            Flow("I", "S", RECOVERY * y.I),
        ],
        initial={"S": 1.0},
    )
    activity = np.array([1.0, 5.0, 20.0])
    model = hivjax.stratify(plain, risk=Strata(list("abc"), activity=activity, mixing=kept))
    state = {"S": np.array([8e3, 500.0, 40.0]), "I": np.array([1e3, 400.0, 260.0])}
    sizes = state["S"] + state["I"]
    mixing = kept * np.eye(3) + (1 - kept) * activity * sizes / (activity @ sizes)
    contacts = activity * sizes.sum() / (activity @ sizes)
    expected = largest_eigenvalue((state["S"] * contacts)[:, None] * mixing / sizes)
    assert hivjax.reproduction_number(model, at=state) == pytest.approx(expected, rel=1e-7)
    iterated = iterated_radius(model, state, {}, partly_infected=True)
    assert iterated == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "params"),
    [
        ("staged_art", {"risk_groups": 2}, {"beta": 0.3, "art_coverage": 0.4}),
        ("national", {}, {"beta": 0.35}),
    ],
)
def test_built_in_models_against_a_matrix_of_finite_differences(name, options, params):
    """These hold their pools of contacts in `feedback`, so with that fixed, infection is linear."""
    model = hivjax.model(name, **options)
    run = hivjax.simulate(model, [0, 35], params, outputs=list(model.shapes), rtol=1e-6)
    state = {name: run[name].values[-1] for name in model.shapes}
    assert sum(state[name].sum() for name in model.infected) > 0.05 * sum(
        map(np.sum, state.values())
    )
    held = realised(model, state, resolve(model, params).params)
    shapes = {name: model.shapes[name] for name in model.infected}

    def changes(cases):
        people = state | dynamics.unpack(cases, shapes)
        flows = model.flows(*dynamics.views(model, people, held))
        kinds = ([f for f in flows if f.infection == wanted] for wanted in (True, False))
        net = (hivjax.core.flows.net_change(kind, model.shapes) for kind in kinds)
        return [dynamics.pack({name: rates[name] for name in shapes}) for rates in net]

    cases = np.asarray(dynamics.pack({name: state[name] for name in shapes}))
    moved = jax.jit(jax.vmap(changes))(cases + np.vstack([0 * cases, np.eye(len(cases))]))
    new, moves = (np.transpose(rates[1:] - rates[0]) for rates in moved)
    np.testing.assert_allclose(new @ cases, moved[0][0], rtol=1e-6, atol=1e-9)
    expected = largest_eigenvalue(new @ np.linalg.inv(-moves))
    assert hivjax.reproduction_number(model, params, state) == pytest.approx(expected, rel=1e-6)
