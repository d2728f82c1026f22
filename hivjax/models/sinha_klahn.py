"""Sinha and Klahn (2020): post-exposure prophylaxis, treatment, suppression and failure.

The equations are the paper's with its misprints corrected; docs/models.md lists them.
"""

import csv
from typing import Any

from hivjax.core.flows import Flow
from hivjax.core.model import Compartment, Model, Parameter, Preset, Values
from hivjax.files import embedded

COMPARTMENTS = (
    Compartment("S", "susceptible"),
    Compartment("E", "exposed", infected=True),
    Compartment("L", "latent", infected=True),
    Compartment("P", "on post-exposure prophylaxis (PEP)", infected=True),
    Compartment("I_N", "infectious, untreated", infected=True),
    Compartment("I_T", "infectious, on treatment", infected=True),
    Compartment("C", "virally suppressed", infected=True),
    Compartment("F", "treatment failed", infected=True),
    Compartment("A", "AIDS", infected=True),
)

CONTACT = "per million people a year"
PARAMETERS = (
    Parameter("beta_IN", 0.0046375, CONTACT, "exposure from the untreated"),
    Parameter("beta_IT", 0.0046375, CONTACT, "exposure from those on treatment"),
    Parameter("beta_F", 0.0046375, CONTACT, "exposure from those whose treatment failed"),
    Parameter("beta_A", 0.0046375, CONTACT, "exposure from those with AIDS"),
    Parameter("chi", 0.04485, "per year", "exposure becomes latent infection"),
    Parameter("psi", 0.66, "per year", "the exposed start PEP", control=True),
    Parameter("upsilon", 0.8745, "per year", "PEP succeeds"),
    Parameter("sigma", 0.1255, "per year", "seroconversion despite PEP"),
    Parameter("theta", 0.01297, "per year", "resistance ends suppression"),
    Parameter("eta", 0.76712, "per year", "latency ends"),
    Parameter("alpha", 0.7875, "per year", "treatment achieves suppression"),
    Parameter("rho", 0.1928, "per year", "treatment fails or is stopped"),
    Parameter("omega1", 0.15385, "per year", "AIDS in the untreated"),
    Parameter("omega2", 0.15385, "per year", "AIDS after treatment failed"),
    Parameter("tau", 0.975, "per year", "treatment restarts after failure"),
    Parameter("xi", 0.38, "fraction", "share left untreated", upper=1),
    Parameter("gamma", 0.62, "fraction", "share treated", upper=1, control=True),
    Parameter("delta", 0.0176, "per year", "death from AIDS"),
    Parameter("mu", 0.00075467821, "per year", "death from other causes"),
    Parameter("B_H", 0.01822, "per year", "births"),
)


def flows(y: Values, p: Values) -> list[Flow]:
    force = p.beta_IN * y.I_N + p.beta_IT * y.I_T + p.beta_F * y.F + p.beta_A * y.A
    return [
        Flow(None, "S", p.B_H * y.total),
        Flow("S", "E", force * y.S, infection=True),
        Flow("E", "L", p.chi * y.E),
        Flow("E", "P", p.psi * y.E),
        Flow("P", "S", p.upsilon * y.P),
        Flow("P", "I_T", p.sigma * y.P),
        Flow("L", "I_N", p.eta * p.xi * y.L),
        Flow("L", "I_T", p.eta * p.gamma * y.L),
        Flow("I_N", "A", p.omega1 * y.I_N),
        Flow("I_T", "C", p.alpha * y.I_T),
        Flow("I_T", "F", p.rho * y.I_T),
        Flow("C", "F", p.theta * y.C),
        Flow("F", "I_T", p.tau * y.F),
        Flow("F", "A", p.omega2 * y.F),
        Flow("A", None, p.delta * y.A, hiv_death=True),
        *(Flow(c.name, None, p.mu * y[c.name]) for c in COMPARTMENTS),
    ]


# xi, gamma, delta, mu, B_H, S(0), L(0)
REGIONS = {
    "World": (0.38, 0.62, 0.0176, 0.00075467821, 0.01822, 7700.1, 37.9),
    "Americas": (0.33, 0.67, 0.014, 0.006749389745, 0.01528173312, 979.7, 3.5),
    "Africa": (0.36, 0.64, 0.01828793774, 0.009918825852, 0.04150769694, 1103.97, 25.7),
    "SouthEastAsia": (0.47, 0.53, 0.03947368421, 0.006544728176, 0.01809112708, 1899.564, 3.8),
    "WesternPacific": (0.41, 0.59, 0.02526315789, 0.006371402781, 0.01635438535, 1861.484, 1.9),
    "Europe": (0.45, 0.55, 0.0152, 0.009541311705, 0.01177043773, 978.6, 2.5),
    "EasternMediterranean": (0.79, 0.21, 0.0375, 0.005351456894, 0.02219134875, 665.4, 0.4),
}


def drug_table(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(embedded(name).read_text(encoding="utf-8").splitlines()))


def regimens() -> dict[str, dict[str, float]]:
    """Return each ART regimen's rates, without `theta` if its trial did not report resistance."""
    by_regimen = {}
    for row in drug_table("art_regimens.csv"):
        efficacy = float(row["efficacy"])
        rates = {"alpha": efficacy, "rho": float(row["discontinued"]) + 1 - efficacy}
        resistance = {"theta": float(row["resistance"])} if row["resistance"] else {}
        by_regimen[row["regimen"]] = rates | resistance
    return by_regimen | {"ideal": {"alpha": 1.0, "rho": 0.0, "theta": 0.0}}


def pep_drugs() -> dict[str, dict[str, float]]:
    """Return the rates of seroconversion (`sigma`) and success (`upsilon`) for each PEP drug."""
    failing = {row["drug"]: float(row["seroconversion"]) for row in drug_table("pep_drugs.csv")}
    return {drug: {"sigma": s, "upsilon": 1 - s} for drug, s in (failing | {"ideal": 0.0}).items()}


def presets() -> dict[str, Preset]:
    regions = {
        region: Preset(
            {"xi": xi, "gamma": gamma, "delta": delta, "mu": mu, "B_H": births},
            {"S": susceptible, "L": latent},
        )
        for region, (xi, gamma, delta, mu, births, susceptible, latent) in REGIONS.items()
    }
    return {
        **regions,
        **{f"art:{name}": Preset(rates) for name, rates in regimens().items()},
        **{f"pep:{name}": Preset(rates) for name, rates in pep_drugs().items()},
        "no_resistance": Preset({"theta": 0.0}),
    }


def outputs(y: Values, p: Values) -> dict[str, Any]:
    return {"infectious": y.I_N + y.I_T + y.F + y.A}


def build() -> Model:
    return Model(
        name="sinha_klahn",
        description="Sinha and Klahn (2020): PEP, treatment, suppression and treatment failure",
        unit="millions of people",
        compartments=COMPARTMENTS,
        parameters=PARAMETERS,
        flows=flows,
        initial={"S": 7700.1, "L": 37.9},
        presets=presets(),
        outputs=outputs,
    )
