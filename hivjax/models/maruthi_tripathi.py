"""Maruthi and Tripathi: infectivity by stage; and our extension with limited treatment capacity.

The paper gives only transmission rates and R0. Every other value here is ours.
"""

from dataclasses import replace

from hivjax.core.flows import Flow
from hivjax.core.model import Compartment, Model, Parameter, Preset, Values
from hivjax.models.common import constant_recruitment

COMPARTMENTS = (
    Compartment("S", "susceptible"),
    Compartment("E", "exposed", infected=True),
    Compartment("I1", "asymptomatic, taken as acute", infected=True),
    Compartment("I2", "symptomatic", infected=True),
    Compartment("A", "AIDS", infected=True),
)
UNIT = "shares of the infection-free population"

# The paper's base transmission rate and its relative infectivity when acute and with AIDS; then
# our gamma2, which was solved for to give the paper's R0.
COUNTRIES = {
    "SouthAfrica": (0.438, 7.62, 3.46, 0.14124868694927334),
    "Thailand": (0.317, 6.94, 3.27, 0.13477314582333205),
    "Brazil": (0.286, 7.38, 3.51, 0.1348729499731976),
    "UnitedStates": (0.245, 7.15, 3.32, 0.11850242222585426),
    "Ukraine": (0.392, 7.49, 3.68, 0.1685763001155854),
}
RATES = {
    country: {"beta": base * acute, "eta1": 1 / acute, "eta2": aids / acute, "gamma2": gamma2}
    for country, (base, acute, aids, gamma2) in COUNTRIES.items()
}
_DEFAULT = RATES["SouthAfrica"]

PARAMETERS = (
    Parameter("Lambda", 0.02, "share a year", "recruitment (our value)"),
    Parameter("mu", 0.02, "per year", "death from other causes (our value)"),
    Parameter("beta", _DEFAULT["beta"], "per year", "transmission from I1"),
    Parameter("eta1", _DEFAULT["eta1"], "ratio", "infectivity of I2, against I1"),
    Parameter("eta2", _DEFAULT["eta2"], "ratio", "infectivity with AIDS, against I1"),
    Parameter("sigma", 12.0, "per year", "the exposed become infectious (our value)"),
    Parameter("gamma1", 4.0, "per year", "I1 becomes I2 (our value)"),
    Parameter("gamma2", _DEFAULT["gamma2"], "per year", "I2 becomes AIDS (our value)"),
    Parameter("delta", 1.0, "per year", "death from AIDS (our value)"),
)


def flows(y: Values, p: Values) -> list[Flow]:
    return [
        Flow(None, "S", p.Lambda),
        Flow("S", "E", p.beta * y.S * (y.I1 + p.eta1 * y.I2 + p.eta2 * y.A), infection=True),
        Flow("E", "I1", p.sigma * y.E),
        Flow("I1", "I2", p.gamma1 * y.I1),
        Flow("I2", "A", p.gamma2 * y.I2),
        Flow("A", None, p.delta * y.A, hiv_death=True),
        *(Flow(c.name, None, p.mu * y[c.name]) for c in COMPARTMENTS),
    ]


def build() -> Model:
    return Model(
        name="maruthi_tripathi",
        description="Maruthi and Tripathi: infectivity by stage, in five countries",
        unit=UNIT,
        compartments=COMPARTMENTS,
        parameters=PARAMETERS,
        flows=flows,
        initial={"S": 0.999, "I1": 0.001},
        presets={country: Preset(rates) for country, rates in RATES.items()},
        infection_free=constant_recruitment,
    )


_BISTABLE = {"beta": 1.5, "eta1": 0.13, "eta2": 0.45, "gamma2": 0.125}
CAPACITY_PARAMETERS = (
    *(replace(p, default=_BISTABLE.get(p.name, p.default)) for p in PARAMETERS),
    Parameter("tau", 1.0, "per year", "I2 starts treatment, below capacity", control=True),
    Parameter("K", 0.001, "share", "I2 at which that rate is halved", lower=1e-12),
    Parameter("eta_T", 0.002, "ratio", "infectivity on treatment, against I1"),
)


def capacity_flows(y: Values, p: Values) -> list[Flow]:
    return [
        *flows(y, p),
        Flow("S", "E", p.beta * y.S * p.eta_T * y.T, infection=True),
        Flow("I2", "T", p.tau * y.I2 / (1 + y.I2 / p.K)),
        Flow("T", None, p.mu * y.T),
    ]


def build_capacity() -> Model:
    return Model(
        name="maruthi_tripathi_capacity",
        description="Our extension of Maruthi and Tripathi: treatment saturates; all values ours",
        unit=UNIT,
        compartments=(*COMPARTMENTS, Compartment("T", "on treatment", infected=True)),
        parameters=CAPACITY_PARAMETERS,
        flows=capacity_flows,
        initial={"S": 0.99, "I2": 0.01},
        presets={"small_seed": Preset({}, {"S": 0.9999, "I2": 0.0001})},
        infection_free=constant_recruitment,
    )
