"""`hivjax.analyze`: reproduction numbers, equilibria and elasticities of one model, together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.analysis.bifurcation import Bifurcation, find_bifurcation
from hivjax.analysis.elasticity import elasticities
from hivjax.analysis.equations import Equations, constant_setting
from hivjax.analysis.equilibria import Equilibria, find_equilibria
from hivjax.analysis.generations import generations
from hivjax.analysis.limits import with_trace
from hivjax.analysis.reproduction import no_finite_number
from hivjax.analysis.series import Series, check_order, find_series
from hivjax.analysis.threshold import thresholds
from hivjax.analysis.wiring import wiring
from hivjax.core import dynamics
from hivjax.core.checks import checked_range
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model, Values
from hivjax.core.setting import Setting
from hivjax.errors import InputError, SolveError


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` finds. A part that the model does not have is None, and `notes` says why.

    Attributes:
        R0: The reproduction number with every control at zero; NaN if it is not finite.
        Rc: The reproduction number with the controls as set.
        contributions: By infected compartment, the `years` that one infection spends there and
            the `infections` that it causes there, which sum to Rc; then both without controls.
        parameters: Each one's `value`, the `elasticity` of Rc, and its `threshold` (or NaN).
        flows: The links between compartments, from which the flow diagram is drawn.
    """

    setting: Setting
    R0: float
    Rc: float
    contributions: pd.DataFrame
    parameters: pd.DataFrame
    equilibria: Equilibria
    bifurcation: Bifurcation | None
    series: Series | None
    flows: pd.DataFrame
    notes: tuple[str, ...]


@with_current_model
def analyze(
    model: Model,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    bifurcate: str | None = None,
    between: Sequence[float] | None = None,
    order: int = 2,
) -> Analysis:
    """Reproduction numbers, elasticities, thresholds, equilibria, a bifurcation and a series.

    Args:
        bifurcate: The parameter of the bifurcation diagram, over the range `between`. By default,
            the transmission parameter to which Rc is most sensitive.
        order: Of the series.

    Example:
        >>> import hivjax
        >>> found = hivjax.analyze(hivjax.model("maruthi_tripathi_capacity"))
        >>> print(f"R0 {found.R0:.2f}, Rc {found.Rc:.2f}")
        R0 2.28, Rc 0.74
    """
    setting = constant_setting(model, params, initial, preset)
    equations = Equations.of(setting)
    check_order(order)
    if bifurcate is not None:
        _, chosen = equations.parameter(bifurcate)
        if between is not None:
            checked_range(chosen, between)
    elif between is not None:
        raise InputError("between is the range of a parameter. Name it, with bifurcate=.")
    if math.isnan(equations.number):
        raise no_finite_number(model)

    controls = [n for n, p in enumerate(model.parameters) if p.control]
    uncontrolled = equations.changed(controls, 0.0)
    contributions = equations.generations.contributions().join(
        uncontrolled.generations.contributions().add_suffix("_uncontrolled")
    )
    parameters = pd.DataFrame({"value": equations.numbers}).rename_axis("parameter")
    parameters["elasticity"] = _elasticities(equations, setting) if equations.number else math.nan
    parameters["threshold"] = [next(thresholds(equations, p), math.nan) for p in parameters.index]
    flows, equilibria = wiring(model), find_equilibria(equations)

    notes = _notes_on_r(equations, bool(controls))
    bifurcation = series = None
    try:
        if bifurcate is None and not equilibria:
            raise SolveError("Without equilibria there is no bifurcation diagram.")
        name = bifurcate or _main_transmission(parameters, flows)
        bifurcation = find_bifurcation(equations, name, between)
    except SolveError as error:
        notes.append(str(error))
    try:
        series = find_series(setting, order)
    except SolveError as error:
        notes.append(str(error))
    return Analysis(
        setting,
        uncontrolled.number,
        equations.number,
        contributions,
        parameters,
        equilibria,
        bifurcation,
        series,
        flows,
        tuple(notes),
    )


def _elasticities(equations: Equations, setting: Setting) -> pd.Series:
    model, free = equations.model, equations.free_equilibrium
    if model.infection_free is None and free is not None:
        rows, totals = np.flatnonzero(~equations.infected), equations.free_totals
        inverse = np.linalg.inv(equations.free_jacobian(free) + totals.T @ totals)

        def following(y: Values, p: Values) -> dict[str, Any]:
            """One Newton step from the equilibrium, which has the equilibrium's derivatives."""
            params = {name: p[name] for name in setting.params}
            near = with_trace(equations.state(free))
            rates = dynamics.rates_of_change(equations.model, near, params)
            moved = jnp.asarray(free).at[rows].add(-inverse @ dynamics.pack(rates)[rows])
            return dynamics.unpack(moved, model.shapes)

        model = replace(model, infection_free=following)
    return elasticities(model, setting.params, setting.initial)


def _main_transmission(parameters: pd.DataFrame, flows: pd.DataFrame) -> str:
    if parameters.empty:
        raise SolveError("Without parameters there is no bifurcation diagram.")
    elsewhere = {name for names in flows[flows.kind != "infection"].parameters for name in names}
    candidates = parameters.drop(index=list(elsewhere))
    ranked = (parameters if candidates.empty else candidates).elasticity.fillna(0).round(9)
    return str(ranked.idxmax())


def _notes_on_r(equations: Equations, has_controls: bool) -> list[str]:
    notes = [] if has_controls else ["No parameter is marked as a control, so R0 equals Rc."]
    declared = generations(
        equations.model, equations.state(equations.declared_free), equations.params
    )
    if not math.isclose(declared.number, equations.number, rel_tol=1e-6):
        notes.append(
            "R is taken at the infection-free equilibrium. Other commands take it at the initial "
            f"state without its infected, which gives {declared.number:.4g}. To make them agree, "
            "give the model an infection_free function."
        )
    return notes
