"""Ale et al.: treatment, drug resistance and condom use in Nigeria.

The equations are the paper's with its misprints corrected; docs/models.md lists them.
"""

from hivjax.core.flows import Flow
from hivjax.core.model import Compartment, Model, Parameter, Preset, Values
from hivjax.models.common import constant_recruitment

COMPARTMENTS = (
    Compartment("S", "susceptible"),
    Compartment("I1", "infected, untreated", infected=True),
    Compartment("I2", "treated, drug-resistant", infected=True),
    Compartment("I3", "treated, responding", infected=True),
    Compartment("A", "AIDS, not transmitting", infected=True),
)

PARAMETERS = (
    Parameter("Lambda", 1_621_122.948, "people a year", "recruitment"),
    Parameter("beta", 0.2, "per year", "transmission"),
    Parameter("eps", 0.8, "fraction", "efficacy of condoms", upper=1),
    Parameter("c", 0.8, "fraction", "use of condoms", upper=1, control=True),
    Parameter("eta", 0.9, "fraction", "infectivity that remains when responding", upper=1),
    Parameter("tau", 0.2, "per year", "the infected start treatment", control=True),
    Parameter("d", 0.25, "fraction", "share of the treated who are resistant", upper=1),
    Parameter("sigma1", 0.067, "per year", "AIDS in the untreated"),
    Parameter("sigma2", 0.05, "per year", "AIDS in the resistant"),
    Parameter("mu", 0.018, "per year", "death from other causes"),
    Parameter("delta", 0.014, "per year", "death from AIDS"),
)


def flows(y: Values, p: Values) -> list[Flow]:
    force = p.beta * (1 - p.eps * p.c) * (y.I1 + y.I2 + p.eta * y.I3) / y.total
    return [
        Flow(None, "S", p.Lambda),
        Flow("S", "I1", force * y.S, infection=True),
        Flow("I1", "I2", p.tau * p.d * y.I1),
        Flow("I1", "I3", p.tau * (1 - p.d) * y.I1),
        Flow("I1", "A", p.sigma1 * y.I1),
        Flow("I2", "A", p.sigma2 * y.I2),
        Flow("A", None, p.delta * y.A, hiv_death=True),
        *(Flow(c.name, None, p.mu * y[c.name]) for c in COMPARTMENTS),
    ]


NIGERIA = {"S": 88_452_386.0, "I1": 800_000.0, "I2": 20_424.0, "I3": 160_000.0, "A": 629_576.0}


def build() -> Model:
    return Model(
        name="ale",
        description="Ale et al.: treatment, drug resistance and condom use",
        compartments=COMPARTMENTS,
        parameters=PARAMETERS,
        flows=flows,
        initial=NIGERIA,
        presets={"Nigeria": Preset({}, NIGERIA)},
        infection_free=constant_recruitment,
    )
