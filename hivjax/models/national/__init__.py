"""Adults by sex, age and CD4 class, with ART by duration: a smooth counterpart of EPP-ASM."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hivjax.core.country import Country
from hivjax.core.flows import Flow
from hivjax.core.model import Input, Model, Values
from hivjax.core.services import EARLY_HIV, ON_ART, SYMPTOMATIC_HIV, UNTREATED_AIDS
from hivjax.core.stratify import stratify
from hivjax.models.national import adults, declared, tables
from hivjax.models.national.calibration import calibration
from hivjax.models.national.coupling import TREATED, Coupling
from hivjax.models.national.levers import under_levers, with_levers
from hivjax.models.national.structure import Structure

_UNTREATED_WEIGHTS = (EARLY_HIV,) * 2 + (SYMPTOMATIC_HIV,) * 2 + (UNTREATED_AIDS,) * 3


def build(*, diagnosis: bool = False, groups: Sequence[str] = ()) -> Model:
    """Build the national model.

    With `diagnosis`, the undiagnosed have their own compartment. `groups` names the population
    groups, of which the first is the largest.
    """
    names = groups.split(",") if isinstance(groups, str) else groups
    structure = Structure(bool(diagnosis), tuple(str(name).strip() for name in names))
    coupling, example = Coupling(structure), _make_example_country(structure)
    cell = Model(
        name="national",
        compartments=adults.compartments(structure),
        parameters=declared.parameters(structure),
        flows=partial(adults.flows, structure),
        initial={},
    )
    model = stratify(cell, coupling=under_levers(coupling), **structure.strata)  # type: ignore[arg-type]

    def flows(y: Values, p: Values) -> list[Flow]:
        return [*model.flows(y, p), *coupling.crossings(y, p)]

    def infection_free(y: Values, p: Values) -> dict[str, object]:
        return {"S": y.S + coupling.people(y, structure.infected)}

    steady, yearly = tables.tables(structure, example)
    values = steady | {name: table[..., -1] for name, table in yearly.items()}
    people = tables.cells(structure, example)[-1]
    disability = dict.fromkeys(structure.untreated, _UNTREATED_WEIGHTS)
    assembled = replace(
        model,
        description="Adults by sex, age and CD4 class, with ART; fitted to a Spectrum file",
        flows=flows,
        feedback=coupling.feedback,
        outputs=coupling.outputs,
        infection_free=infection_free,
        inputs=[Input(name, values[name], *declared.INPUTS[name]) for name in values],
        calibration=calibration(structure),
        shares=people / people.sum(),
        initial={"S": 999_900.0, structure.untreated[0]: 100.0},
        services=replace(model.services, disability=disability | dict.fromkeys(TREATED, ON_ART)),
    )
    return with_levers(assembled, coupling)


def _make_example_country(structure: Structure) -> Country:
    """Return an invented young population, growing by 2% a year, for the inputs' defaults."""
    years, ages = np.arange(2020, 2022), 5 * np.arange(17) + 2.5
    people = np.exp(0.02 * (years[:, None, None] - 2020 - ages) - (ages / 75) ** 4) * np.ones(
        (2, 1)
    )
    shares = np.where(np.arange(len(structure.groups)), 0.02, 1.02 - 0.02 * len(structure.groups))
    zeros = np.zeros(len(years))
    return Country(
        years=years,
        population=people,
        prevalence=zeros + 0.05 * (years > 2020),
        art_coverage=zeros,
        on_art=zeros,
        group_shares=shares[:, None] * np.ones((len(years), 1, 2)),
    )
