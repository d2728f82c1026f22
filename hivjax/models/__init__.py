"""The registry of built-in models, and `model`, which also loads a user's model file."""

import inspect
import os
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any

from hivjax.core.checks import check_whole_number
from hivjax.core.model import Model
from hivjax.errors import InputError, unknown
from hivjax.models import (
    ale,
    maruthi_tripathi,
    morey_leon,
    national,
    sharma_plambeck,
    sinha_klahn,
    staged_art,
)
from hivjax.models import risk_groups as grouping
from hivjax.models.calibrations import with_calibration
from hivjax.models.levers import with_levers
from hivjax.models.own import check_options, from_file


def _build_staged_art(*, risk_groups: int = 1) -> Model:
    check_whole_number("risk_groups", risk_groups, 1, grouping.MAX_GROUPS)
    ungrouped = with_levers(staged_art.build())
    return ungrouped if risk_groups == 1 else grouping.build(ungrouped, risk_groups)


BUILT_IN: dict[str, Callable[..., Model]] = {
    "sinha_klahn": sinha_klahn.build,
    "sharma_plambeck": sharma_plambeck.build,
    "ale": ale.build,
    "morey_leon": morey_leon.build,
    "morey_leon_reduced": morey_leon.build_reduced,
    "maruthi_tripathi": maruthi_tripathi.build,
    "maruthi_tripathi_capacity": maruthi_tripathi.build_capacity,
    "staged_art": _build_staged_art,
    "national": national.build,
}
_BUILT_MODELS: list[Model] = []


def model(name: str | os.PathLike[str], **options: Any) -> Model:
    """A built-in model by name, or the one that `build()` returns in a Python file.

    `options` go to the model's `build` function. A file is run as Python: load only your own.

    Example:
        >>> import hivjax
        >>> hivjax.model("morey_leon", m=10).shapes["I"]
        (10,)
    """
    name = os.fspath(name)
    if name.lower().endswith(".py"):
        return from_file(Path(name), options)
    if name.lower() not in BUILT_IN:
        raise unknown("model", name, BUILT_IN)
    build = BUILT_IN[name.lower()]
    check_options(name, build, options)
    options = {k: tuple(v) if isinstance(v, list) else v for k, v in options.items()}
    for option, value in options.items():
        if not isinstance(value, Hashable):
            raise InputError(f"{option} must be a whole number, not {value!r}.")
    defaults = {p.name: p.default for p in inspect.signature(build).parameters.values()}
    return _build_cached(build, **(defaults | options))


@lru_cache(maxsize=None, typed=True)  # compiled solvers are kept for each Model object
def _build_cached(build: Callable[..., Model], **options: Any) -> Model:
    """Build a model once for each set of options, and add its default levers and calibration."""
    built = build(**options)
    if built.calibration is None:
        built = with_calibration(built if built.levers else with_levers(built))
    _BUILT_MODELS.append(built)
    return built


def is_built_in(given: Model) -> bool:
    """Return whether this very object is a built-in model that `model` has returned."""
    return any(given is built for built in _BUILT_MODELS)
