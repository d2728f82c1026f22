"""Converts the values of a fit's parameters into the model's parameters and initial state."""

import jax.numpy as jnp
import numpy as np

from hivjax.calibration.inputs import treatment
from hivjax.calibration.inputs.region_inputs import Inputs, Tables
from hivjax.calibration.priors import Named
from hivjax.calibration.specification import Specification
from hivjax.core.dynamics import Params, State, head_count
from hivjax.core.model import Values
from hivjax.core.setting import full_state

Setting = tuple[Params, Params, State]


def views(
    specification: Specification, values: Named, inputs: Inputs, years: np.ndarray
) -> tuple[Values, Values]:
    """Return the arguments `p` and `region` of the functions in a `Calibration`.

    `p` holds the parameters, with yearly values for those that vary. `region` holds yearly
    quantities of the region, such as its population and ART coverage.
    """
    p = dict(specification.constants) | values
    p |= {trend.name: trend.curve(p, years) for trend in specification.trends}
    extra = values.get("extra_growth", 0.0)
    size = values["population_scale"] * jnp.exp(extra * (years - inputs.middle_year))
    region = {
        "year": jnp.asarray(years, float),
        "population_15_49": size * inputs.young,
        "population_50": size * inputs.old,
        "growth_15_49": jnp.gradient(jnp.log(inputs.young)) + extra,
        "growth_50": jnp.gradient(jnp.log(inputs.old)) + extra,
        "prevalence": jnp.asarray(inputs.prevalence),
    }
    if all(prior.name in values for prior in treatment.SCALE_UP):
        region["art_coverage"] = treatment.filled(values, inputs.coverage, years)
    return Values("parameter", p), Values("quantity of a region", region)


def setting(
    specification: Specification, values: Named, inputs: Inputs, years: np.ndarray
) -> Setting:
    """The model's fitted constants, its parameters with yearly values, and its initial state."""
    p, region = views(specification, values, inputs, years)
    known, driven = specification.model_constants, specification.calibration.driven
    yearly = {name: p[name] for name in specification.varying if name in known}
    for name in specification.driven:
        yearly[name] = jnp.broadcast_to(driven[name](p, region), years.shape).astype(float)
    steady = {n: values[n] for n in specification.free if n in known and n not in yearly}
    return steady, yearly, _first_state(specification, p, region, inputs.tables.initial)


def _first_state(
    specification: Specification, p: Values, region: Values, overrides: State
) -> State:
    """Return the initial state, with the fitted seed of infections or compartment sizes."""
    model, seed = specification.model, specification.calibration.seed
    state = specification.start() | overrides
    if callable(seed):
        return full_state(model, seed(state, p, region))

    def shares(name: str) -> np.ndarray:
        sizes = state[name] if state[name].any() else full_state(model, {name: 1.0})[name]
        return sizes / sizes.sum()

    if not specification.seeded:
        sized = [name for name in specification.free if name not in specification.parameters]
        return state | {name: p[name] * shares(name) for name in sized}
    everyone = sum(people.sum() for people in state.values())
    cases = {name: state[name] for name in model.infected}
    if seed or not any(people.any() for people in cases.values()):
        first = seed or model.infected[0]
        cases = {name: shares(name) * (name == first) for name in cases}
    others = {name: people for name, people in state.items() if name not in cases}
    return {
        name: people * (share * everyone / head_count(group, group))
        for group, share in ((cases, p.seed_prevalence), (others, 1 - p.seed_prevalence))
        for name, people in group.items()
    }


def with_tables(given: Setting, tables: Tables) -> Setting:
    """Add the model's array inputs, such as mortality tables, which all draws share."""
    steady, yearly, initial = given
    return steady | tables.steady, yearly | tables.yearly, initial
