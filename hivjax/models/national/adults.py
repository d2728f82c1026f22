"""The flows among adults of one sex and age. `coupling.py` gives each cell its rates."""

import jax.numpy as jnp

from hivjax.core.flows import Flow
from hivjax.core.model import Compartment, Values
from hivjax.models.national.structure import CD4, Structure

_MEANINGS = {
    "undiagnosed": "with HIV and not diagnosed, by CD4 class",
    "untreated": "with HIV and off ART, by CD4 class; diagnosed, if the model has diagnosis",
    "art_first_year": "in the first year of ART, by CD4 class at its start",
    "art": "on ART for over a year, by CD4 class at its start",
}
_SICKER, _HEALTHIER = slice(1, None), slice(None, -1)


def compartments(structure: Structure) -> list[Compartment]:
    infected = (
        Compartment(name, _MEANINGS[name], infected=True, stages=len(CD4))
        for name in structure.infected
    )
    return [Compartment("S", "without HIV"), *infected]


def flows(structure: Structure, y: Values, p: Values) -> list[Flow]:
    """Return the flows within one cell. `p` includes that cell's values from `Coupling.rates`."""
    leaving = p.dropout * y.art
    cell_flows = [
        Flow(None, "S", p.uninfected_youths),
        Flow(None, "untreated", p.untreated_youths),
        Flow(None, "art", p.treated_youths),
        Flow("S", structure.untreated[0], p.force * y.S * p.cd4_at_infection, infection=True),
        Flow("untreated", "art_first_year", p.art_start * y.untreated),
        Flow("art_first_year", "art", y.art_first_year),
        Flow("art_first_year", "untreated", p.dropout * y.art_first_year),
        Flow("art", "untreated", (1 - p.recovery * (jnp.arange(len(CD4)) > 0)) * leaving),
        Flow(("art", _SICKER), ("untreated", _HEALTHIER), p.recovery * leaving[_SICKER]),
        Flow("S", None, p.other_exits * y.S),
        Flow(None, "S", p.immigrants_S),
    ]
    for name in structure.untreated:
        cell_flows.append(
            Flow((name, _HEALTHIER), (name, _SICKER), p.progression * y[name][_HEALTHIER])
        )
    for name in structure.infected:
        # Where cases are reported, an illness that kills is diagnosed, if only at the end.
        tally = "diagnoses" if name == "undiagnosed" else None
        cell_flows += [
            Flow(name, None, p[f"mortality_{name}"] * y[name], hiv_death=True, tally=tally),
            Flow(name, None, (p.other_exits + p[f"excess_{name}"]) * y[name]),
            Flow(None, name, p[f"immigrants_{name}"]),
        ]
    if structure.diagnosis:
        diagnoses = p.diagnosis_rate * y.undiagnosed
        cell_flows.append(Flow("undiagnosed", "untreated", diagnoses, tally="diagnoses"))
    return cell_flows
