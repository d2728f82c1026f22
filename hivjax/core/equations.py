"""What a model's functions compute, found by tracing them.

A user's function may read a constant from anywhere: a global variable, an array that is edited in
place, or a data file. Compiled code is cached for each `Model` object, and would keep the old
value. So each public function starts by calling `current`, which notices such a change.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import fields, replace
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from hivjax._xla.fingerprint import (
    Trace,
    UnidentifiableError,
    fingerprint,
    is_own_code,
    traced_quickly,
    traced_with_derivative,
)
from hivjax.core import dynamics
from hivjax.core.calibration import REGION, Calibration
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Lever, Model, Values
from hivjax.core.setting import full_state

F = TypeVar("F", bound=Callable[..., Any])
Tracing = Callable[..., Trace]

_YEARS = 126  # as long as any fit, with its forecast

_OWN_CODE: WeakSet[Model] = WeakSet()  # models that hold no function of a user's
_FIRST_DIGEST: WeakKeyDictionary[Model, str] = WeakKeyDictionary()
_LATEST_COPY: WeakKeyDictionary[Model, Model] = WeakKeyDictionary()
_CHECKED: ContextVar[Model | None] = ContextVar("checked_model", default=None)


def current(model: Model) -> Model:
    """The model itself, or a copy of it if what it computes has changed since its first use.

    The copy is a new object, so no code that was compiled for the old equations is found for it.
    """
    if model in _OWN_CODE or model is _CHECKED.get():
        return model
    if model not in _FIRST_DIGEST and is_own_code(model):
        _OWN_CODE.add(model)
        return model
    try:
        digest = _digest(model)
    except UnidentifiableError:
        return model
    if _FIRST_DIGEST.setdefault(model, digest) == digest:
        return model
    if model not in _LATEST_COPY or _FIRST_DIGEST[_LATEST_COPY[model]] != digest:
        copy = replace(model)
        _FIRST_DIGEST[copy], _LATEST_COPY[model] = digest, copy
    return _LATEST_COPY[model]


def with_current_model(function: F) -> F:
    """Decorates a public function whose first argument is `model`, to pass it through `current`."""

    @wraps(function)
    def checked(model: Any, *arguments: Any, **options: Any) -> Any:
        model = current(model) if isinstance(model, Model) else model
        token = _CHECKED.set(model)  # public functions call each other, often in loops
        try:
            return function(model, *arguments, **options)
        finally:
            _CHECKED.reset(token)

    return cast(F, checked)


def unchanged_equations(model: Model) -> list[object]:
    """All that identifies the model, for a fingerprint.

    Raises:
        UnidentifiableError: It cannot be traced, or it has changed since its first use. Code
            compiled for this object could then mix old and new equations.
    """
    if _FIRST_DIGEST.setdefault(model, digest := _digest(model)) != digest:
        raise UnidentifiableError("its equations changed while it was in use")
    return _equations(model, traced_with_derivative)


def _digest(model: Model) -> str:
    return fingerprint(_equations(model, traced_quickly))


def _equations(model: Model, trace: Tracing) -> list[object]:
    declared = _without_functions(model) | {"levers": None, "services": None, "calibration": None}
    declared["description"] = None
    try:
        equations = [declared, _without_functions(model.services), *_of_dynamics(model, trace)]
        if model.calibration:
            equations += _of_calibration(model, model.calibration, trace)
    except Exception as error:  # whoever calls the faulty function reports this in context
        raise UnidentifiableError(f"it cannot be traced: {error}") from error
    return equations


def _without_functions(record: Any) -> dict[str, object]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: "function" if callable(value) else value for name, value in values.items()}


def _of_dynamics(model: Model, trace: Tracing) -> list[object]:
    structure: list[object] = []  # what the functions return, other than numbers

    def evaluate(state: State, params: Params, amount: float) -> object:
        y, p = dynamics.views(model, state, dynamics.with_feedback(model, state, params))
        flows = model.flows(y, p)
        structure.extend({**vars(flow), "rate": None} for flow in flows)
        results: list[object] = [[flow.rate for flow in flows], {name: p[name] for name in p}]
        results += [dict(f(y, p)) if f else {} for f in (model.outputs, model.infection_free)]
        for function in (model.services.rates, model.services.follow):
            results.append(values := dict(function(y, p)) if function else {})
            p |= values
        for lever in model.levers:
            if is_own_code(lever):
                structure.append(lever)
                continue
            for variant in _variants(model, lever):
                structure.append(_without_functions(variant) | {"withdraw": bool(variant.withdraw)})
                results.append(reference := dict(variant.against(y, p)) if variant.against else {})
                results.append(dict(variant.change(y, p | reference, amount)))
                results.append([f and f(y, p) for f in (variant.pool, variant.reached)])
        return results

    state = {name: np.ones(shape) for name, shape in model.shapes.items()}
    params = {p.name: float(p.default) for p in model.parameters}
    return [trace(evaluate, state, params, 0.0), structure]


def _variants(model: Model, lever: Lever) -> list[Lever]:
    """The lever, the one that withdraws it, and the lever aimed at each group."""
    variants = [lever, *([lever.withdraw] if lever.withdraw else [])]
    if lever.aim:
        variants += map(lever.aim, model.services.groups.values())
    return variants


def _of_calibration(model: Model, calibration: Calibration, trace: Tracing) -> list[object]:
    if is_own_code(replace(calibration, priors={})):
        return [replace(calibration, priors={}), list(calibration.priors)]
    params: Params = {
        p.name: float(p.default) for p in (*model.parameters, *calibration.parameters)
    }
    params |= {"seed_prevalence": 0.1} | {name: np.ones(_YEARS) for name in calibration.varying}
    of_state = [f for f in (calibration.seed, calibration.sketch) if callable(f)]
    of_region = [f for f in (*calibration.driven.values(), calibration.early_growth) if f]

    def evaluate(params: Params, yearly: Params) -> object:
        arguments = Values("parameter", params), Values("quantity of a region", yearly)
        state = full_state(model, model.initial)
        return (
            [function(*arguments) for function in of_region if not is_own_code(function)],
            [function(state, *arguments) for function in of_state if not is_own_code(function)],
        )

    computed = trace(evaluate, params, dict.fromkeys(REGION, np.ones(_YEARS)))
    own_functions = [f if is_own_code(f) else None for f in (*of_state, *of_region)]
    # Priors, and what `tailor` and `options` return, are hashed where they are used.
    names = {"driven": list(calibration.driven), "priors": list(calibration.priors)}
    return [computed, own_functions, _without_functions(calibration) | names]
