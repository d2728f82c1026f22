"""From a model's outputs to the series that data can be compared with."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibration.inputs.region_inputs import Inputs
from hivjax.calibration.observations.series import SERIES, Series
from hivjax.calibration.observations.subgroups import People, cells_of
from hivjax.calibration.priors import Named
from hivjax.calibration.specification import Specification
from hivjax.core.calibration import COUNTS

# Treatment reached mothers first: their untreated share is this power of all adults' share.
MOTHERS_FIRST = 2
_FLOWS: tuple[str, ...] = ("new_infections", "aids_deaths", "susceptible")
_FLOWS += ("diagnoses", "aids_diagnoses", "late_diagnoses")
_TINY = 1e-30


def curves(
    specification: Specification,
    outputs: Named,
    values: Named,
    inputs: Inputs,
    further: Sequence[Series] = (),
) -> jax.Array:
    """Return the model's prediction of every series, with the axes (series, year).

    The rows are those of `series.SERIES`, followed by those of `further`.
    """
    # Children are in no stratum, so a part of the population is counted from 15.
    asked = [People("15+" if s.ages == "all" else s.ages, s.sex, s.group) for s in further]
    everyone = [People(ages) for ages in ("15+", "15-49")[: 1 + specification.has_ages]]
    by_people = _counts(specification, outputs, list(dict.fromkeys([*everyone, *asked])))
    if specification.has_ages:
        for counts in by_people.values():
            counts["aids_deaths"] *= values["death_scale"]
        whole = _with_children(by_people[everyone[1]], by_people[everyone[0]], values, inputs)
        by_ages = {"all": whole | _rates(whole)}
    else:
        population = by_people[everyone[0]]["population"]
        scale = people_for_each(inputs, population, values["population_scale"])
        by_people = {
            who: {k: scale * n for k, n in people_counts.items()} | _rates(people_counts)
            for who, people_counts in by_people.items()
        }
        by_ages = dict.fromkeys(("15-49", "all"), by_people[everyone[0]])
    by_people = {who: _rates(counts) | counts for who, counts in by_people.items()}
    by_ages |= {who.ages: by_people[who] for who in everyone}
    rows = [by_ages[ages][name] for name, ages in SERIES]
    return jnp.stack(
        [*rows, *(by_people[who][s.indicator] for s, who in zip(further, asked, strict=True))]
    )


def people_for_each(inputs: Inputs, population: Any, population_scale: Any) -> Any:
    """The factor from the counts of a model without ages to the region's, in each year."""
    return population_scale * (inputs.counted / population + inputs.people_per_unit)


def _counts(
    specification: Specification, outputs: Named, peoples: list[People]
) -> dict[People, Named]:
    model, calibration = specification.model, specification.calibration
    by_people: dict[People, Named] = {}
    for ages, sums in specification.sums.items():
        matching = [who for who in peoples if who.ages == ages or len(specification.sums) == 1]
        if specification.is_detailed:
            marks = np.array([cells_of(model, who) for who in matching], float)
            marks = marks.reshape(-1, model.shares.size)
        else:
            marks = np.ones((1, 1))

        def summed(names: Sequence[str], marks: np.ndarray = marks) -> jax.Array:
            by_cell = (
                outputs[n].reshape(len(outputs[n]), -1, marks.shape[1]).sum(1) for n in names
            )
            cells = jnp.asarray(sum(by_cell))
            return cells.T if marks.size == 1 else marks @ cells.T

        counts = {count: summed(names) for count, names in sums.items() if names}
        counts = dict.fromkeys(COUNTS, 0 * counts["population"]) | counts
        counts["susceptible"] = counts["population"] - counts["plhiv"]
        if calibration.yearly_flows:
            counts |= {name: _over_year(counts[name]) for name in _FLOWS if name in counts}
        by_people |= {who: {k: v[n] for k, v in counts.items()} for n, who in enumerate(matching)}
    return by_people


def _over_year(rate: jax.Array) -> jax.Array:
    """The mean over the year that ends at each time: Simpson's rule, with geometric midpoints."""
    before = jnp.concatenate([rate[:, :1], rate[:, :-1]], axis=1)
    return (before + rate + 4 * jnp.sqrt(jnp.maximum(before * rate, _TINY**4))) / 6


def _with_children(young: Named, adults: Named, values: Named, inputs: Inputs) -> Named:
    # Children with HIV follow their untreated mothers, and die sooner than adults do.
    untreated = 1 - young["on_art"] / (young["plhiv"] + _TINY)
    untreated_children = inputs.children * young["plhiv"] * untreated**MOTHERS_FIRST
    children = {
        "population": adults["population"] * (inputs.everyone / (inputs.young + inputs.old) - 1),
        "plhiv": inputs.children * adults["plhiv"],
        "on_art": inputs.children * adults["on_art"],
        "new_infections": inputs.children * values["child_infections"] * adults["new_infections"],
        "aids_deaths": values["child_mortality"] * untreated_children,
    }
    children["susceptible"] = children["population"] - children["plhiv"]
    return {name: adults[name] + children[name] for name in children}


def _rates(counts: Named) -> dict[str, Any]:
    rates = {
        "prevalence": counts["plhiv"] / (counts["population"] + _TINY),
        "incidence": counts["new_infections"] / (counts["susceptible"] + _TINY),
        "art_coverage": counts["on_art"] / (counts["plhiv"] + _TINY),
    }
    if "pregnant" in counts:
        rates["antenatal_prevalence"] = counts["pregnant_with_hiv"] / (counts["pregnant"] + _TINY)
    if "late_diagnoses" in counts:
        rates["late_diagnosis"] = counts["late_diagnoses"] / (counts["diagnoses"] + _TINY)
    if "undiagnosed" in counts:
        rates["diagnosed"] = 1 - counts["undiagnosed"] / (counts["plhiv"] + _TINY)
    return rates
