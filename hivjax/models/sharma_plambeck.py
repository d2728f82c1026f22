"""Sharma and Plambeck: pre-exposure prophylaxis (PrEP) and antiretroviral therapy (ART).

The paper's simulation recruits `beta` N people a year, and its analysis a constant `B`.
"""

from typing import Any

import jax.numpy as jnp

from hivjax.core.flows import Flow
from hivjax.core.model import Compartment, Model, Parameter, Preset, Values

COMPARTMENTS = (
    Compartment("S", "susceptible"),
    Compartment("P", "on PrEP"),
    Compartment("I", "infected, untreated", infected=True),
    Compartment("A", "on ART", infected=True),
)

PARAMETERS = (
    Parameter("beta", 0.12, "per year", "recruitment in proportion to the population"),
    Parameter("B", 0.0, "people a year", "constant recruitment"),
    Parameter("lam", 2.6994e-10, "per person a year", "transmission"),
    Parameter("tau_p", 0.015, "per year", "the susceptible start PrEP", control=True),
    Parameter("tau_a", 0.49, "per year", "the infected start ART", control=True),
    Parameter("phi_p", 0.3, "per year", "people stop PrEP"),
    Parameter("phi_a", 0.0, "per year", "people stop ART"),
    Parameter("eps_p", 0.0, "fraction", "risk that remains on PrEP (our value)", upper=1),
    Parameter("eps_a", 0.0, "fraction", "infectivity that remains on ART (our value)", upper=1),
    Parameter("mu_s", 0.1, "per year", "the susceptible leave"),
    Parameter("mu_p", 0.1, "per year", "people on PrEP leave"),
    Parameter("mu_i", 0.1, "per year", "the untreated leave"),
    Parameter("mu_a", 0.1, "per year", "people on ART leave"),
)


def flows(y: Values, p: Values) -> list[Flow]:
    force = p.lam * (y.I + p.eps_a * y.A)
    # Leaving faster than the susceptible do is counted as death from HIV.
    other_i, other_a = jnp.minimum(p.mu_i, p.mu_s), jnp.minimum(p.mu_a, p.mu_s)
    return [
        Flow(None, "S", p.beta * y.total + p.B),
        Flow("S", "P", p.tau_p * y.S),
        Flow("P", "S", p.phi_p * y.P),
        Flow("S", "I", force * y.S, infection=True),
        Flow("P", "I", force * p.eps_p * y.P, infection=True),
        Flow("I", "A", p.tau_a * y.I),
        Flow("A", "I", p.phi_a * y.A),
        Flow("S", None, p.mu_s * y.S),
        Flow("P", None, p.mu_p * y.P),
        Flow("I", None, other_i * y.I),
        Flow("A", None, other_a * y.A),
        Flow("I", None, (p.mu_i - other_i) * y.I, hiv_death=True),
        Flow("A", None, (p.mu_a - other_a) * y.A, hiv_death=True),
    ]


def infection_free(y: Values, p: Values) -> dict[str, Any]:
    """Return the infection-free equilibrium of S and P.

    Where recruitment does not determine the population's size, `B` is taken to be `mu_s` N.
    """
    # The years that one recruit spends in each class.
    leaving = p.mu_p * p.mu_s + p.mu_s * p.phi_p + p.mu_p * p.tau_p
    in_s, in_p = (p.mu_p + p.phi_p) / leaving, p.tau_p / leaving
    unreplaced = 1 - p.beta * (in_s + in_p)
    settles = (p.B > 0) & (unreplaced > 0)
    recruits = jnp.where(settles, p.B / jnp.where(settles, unreplaced, 1.0), p.mu_s * y.total)
    return {"S": recruits * in_s, "P": recruits * in_p}


# The paper gives no population or initial state. Ours have 0.34% infected, 49% of them on ART.
UNITED_STATES = {"S": 325_900_000.0, "I": 561_000.0, "A": 539_000.0}
PRESETS = {
    "figure2": Preset(
        {"lam": 6.8e-7, **dict.fromkeys(("beta", "mu_s", "mu_p", "mu_i", "mu_a"), 0.17)},
        {"S": 990_000.0, "I": 10_000.0},
    ),
    "figure3": Preset({}, UNITED_STATES),
    # The population at which Figure 3's transmission rate gives the paper's R0 of 4.
    "figure3_R0_4": Preset({}, {"S": 4 * 0.1 / 2.6994e-10 - 5e6, "I": 2.55e6, "A": 2.45e6}),
}


def build() -> Model:
    return Model(
        name="sharma_plambeck",
        description="Sharma and Plambeck: PrEP and ART",
        compartments=COMPARTMENTS,
        parameters=PARAMETERS,
        flows=flows,
        initial=UNITED_STATES,
        presets=PRESETS,
        infection_free=infection_free,
    )
