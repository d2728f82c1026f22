"""`hivjax.stratify`: any model, with its people divided by sex, age, risk or place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.core import dynamics
from hivjax.core.calibration import Calibration
from hivjax.core.cell_levers import cell_levers, cell_services
from hivjax.core.cells import Arrays, Cells
from hivjax.core.model import BY_STRATUM, RESERVED, Derived, Model, Parameter, Preset, Values
from hivjax.core.setting import full_state
from hivjax.core.strata import Strata
from hivjax.errors import InputError, unknown

MAX_CELLS = 10_000


def stratify(
    model: Model,
    *,
    parameters: Sequence[Parameter] = (),
    coupling: Derived | None = None,
    **strata: Strata | Sequence[str],
) -> Model:
    """The model with each compartment divided into strata, which become its last axes.

    The model's flows run in each cell. Infection passes between cells as the strata's `mixing`
    says. Results have a labelled dimension for each keyword.

    Args:
        model: A built-in model or your own.
        parameters: Further parameters, for the strata's functions to read.
        coupling: For a model that reads its force of infection from `p`. `coupling(y, p)` sees all
            strata and gives each cell's values, with the strata as last axes. It takes the place
            of `mixing`, `activity`, `susceptibility` and `entry`.
        **strata: For each dimension, a `Strata` or just its labels.

    Example:
        >>> import hivjax
        >>> risk = hivjax.Strata(["low", "high"], shares=[0.9, 0.1], activity=[1, 5], mixing=0.3)
        >>> model = hivjax.stratify(hivjax.model("ale"), sex=["female", "male"], risk=risk)
        >>> model.shapes["S"]
        (2, 2)
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as hivjax.model('staged_art'), not {model!r}.")
    if model.strata:
        raise InputError(f"{model.name} already has strata. Give them all in one call.")
    if not strata:
        raise InputError('Name some strata, as in: stratify(model, sex=["female", "male"]).')
    declared = {k: v if isinstance(v, Strata) else Strata(v) for k, v in strata.items()}
    every = (*model.parameters, *parameters)
    defaults = Values("parameter", {p.name: p.default for p in every})
    _check(model, declared, defaults, has_coupling=coupling is not None)
    cells = Cells(model, declared, coupling)
    shares = np.asarray(_shares(cells, defaults))

    observed = model.calibration.observed.values() if model.calibration else ()
    counts = {name for sums in observed for names in sums.values() for name in names}
    plain_outputs, clear = model.outputs or _nothing, model.infection_free or _nothing

    def outputs(y: Values, p: Values) -> Mapping[str, Any]:
        """Of the whole population. Those that a fit counts are given for each cell too."""
        parameter_values = {q.name: p[q.name] for q in every}
        whole = dynamics.with_feedback(model, cells.whole(y), parameter_values)
        results = dict(plain_outputs(*dynamics.views(model, cells.whole(y), whole)))
        in_cells = cells.each(lambda *at: dict(plain_outputs(*at)), cells.seen(y), p)
        scale = 1.0 if coupling else cells.sizes(y) / y.total
        return results | {
            name + BY_STRATUM: scale * in_cells[name] for name in counts & set(results)
        }

    def infection_free(y: Values, p: Values) -> Arrays:
        results = cells.each(lambda *views: full_state(model, clear(*views)), cells.seen(y), p)
        scale = 1.0 if coupling else cells.sizes(y) / y.total
        return {name: people * scale for name, people in results.items()}

    return replace(
        model,
        description=f"{model.description or model.name}, by {' and '.join(declared)}",
        parameters=every,
        flows=cells.flows,
        strata={name: tuple(entry.labels) for name, entry in declared.items()},
        shares=shares,
        initial=_divided(model, model.initial, shares),
        presets={
            name: Preset(entry.params, entry.initial and _divided(model, entry.initial, shares))
            for name, entry in model.presets.items()
        },
        outputs=model.outputs and outputs,
        feedback=model.feedback and cells.derived(model.feedback),
        infection_free=model.infection_free and infection_free,
        levers=cell_levers(cells),
        services=cell_services(cells),
        calibration=model.calibration and _calibration(model.calibration, cells),
    )


def _nothing(y: Values, p: Values) -> Arrays:
    return {}


def _check(model: Model, declared: dict[str, Strata], p: Values, *, has_coupling: bool) -> None:
    model_parameters = [q.name for q in model.parameters]
    for name, strata in declared.items():
        if name in (*RESERVED, *model.shapes, *p):
            raise InputError(f"Strata cannot be called {name!r}: the model or its results use it.")
        for parameter in strata.ratios:
            if parameter not in model_parameters:
                raise unknown(
                    f"parameter of {model.name} in the ratios of {name}",
                    parameter,
                    model_parameters,
                )
        for what in ("mixing", "activity", "susceptibility", "entry") * has_coupling:
            if getattr(strata, what) is not None:
                raise InputError(f"A coupling takes the place of the {what} of {name}. Give one.")
        strata.check(name, p)
    if (count := math.prod(len(dimension.labels) for dimension in declared.values())) > MAX_CELLS:
        raise InputError(f"These strata make {count:,} cells. The limit is {MAX_CELLS:,}.")


def _shares(cells: Cells, p: Values) -> Any:
    by_dimension = [strata.shares_at(p) for strata in cells.strata.values()]
    return reduce(lambda outer, inner: outer[..., None] * inner, by_dimension)


def _divided(model: Model, people: Mapping[str, Any], shares: Any) -> Arrays:
    cell = (..., *[None] * shares.ndim)
    return {name: count[cell] * shares for name, count in full_state(model, people).items()}


def _calibration(calibration: Calibration, cells: Cells) -> Calibration:
    if any(strata.activity is not None for strata in cells.strata.values()):
        calibration = replace(calibration, uneven_risk=0.0)  # the differences are now declared
    if not callable(seed := calibration.seed):
        return calibration

    def divided(state: Mapping[str, Any], p: Values, region: Values) -> Arrays:
        whole = {name: jnp.asarray(people) for name, people in cells.whole(state).items()}
        return _divided(cells.base, seed(whole, p, region), _shares(cells, p))

    return replace(calibration, seed=divided)
