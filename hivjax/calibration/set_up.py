"""The first step of a fit, a backtest or a problem: build the model and select the regions."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from hivjax import models
from hivjax.calibration.inputs.country import groups_in
from hivjax.calibration.observations.subgroups import dimensions
from hivjax.calibration.region import Region
from hivjax.calibration.results.model_record import ModelRecord
from hivjax.calibration.selection import Chosen, chosen_rows
from hivjax.calibration.specification import specify
from hivjax.calibration.study import Study
from hivjax.core.equations import current
from hivjax.core.model import Model
from hivjax.errors import InputError
from hivjax.inference.settings import Sampler
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import is_stored_result

ModelLike = Model | str | os.PathLike[str]


class SetUp(NamedTuple):
    regions: list[Region]
    record: ModelRecord
    read: dict[str, Any]  # what a `Fit` keeps of how the table was read


def built(model: ModelLike, options: Mapping[str, Any] | None) -> Model:
    """Return the `Model` for a built-in model's name, a Python file or an existing `Model`."""
    if isinstance(model, Model) and options:
        raise InputError("options apply to a model's name or file, not to a Model already made.")
    return current(model) if isinstance(model, Model) else models.model(model, **(options or {}))


def usual_sampler(model: Model) -> Sampler:
    return Sampler(**(model.calibration.sampler if model.calibration else {}))


def set_up(
    table: pd.DataFrame | None,
    regions: str | Iterable[str] | None,
    model: ModelLike,
    options: Mapping[str, Any] | None,
    **asked: Any,
) -> SetUp:
    """Build the model and its regions. `asked` holds a `Study`'s fields, or None for defaults."""
    study = Study(**{name: value for name, value in asked.items() if value is not None})
    built_model, options = built(model, options), dict(options or {})
    specification = specify(built_model, study) if not _takes_options(built_model, model) else None
    chosen, read = chosen_rows(table, regions, detailed=bool(dimensions(built_model)))
    if specification is None:
        options = _suited(built_model, chosen) | options
        specification = specify(built_model := built(model, options), study)
    if asked.get("sampler") is None:
        study = replace(study, sampler=usual_sampler(built_model))
    region_list = [
        Region(name, rows, specification, study, background=b) for name, (rows, b) in chosen.items()
    ]
    return SetUp(region_list, ModelRecord.of(specification, model, options), read)


def _takes_options(built_model: Model, source: ModelLike) -> bool:
    """Return whether the model can be built again with options that depend on the data."""
    return bool(
        not isinstance(source, Model)
        and built_model.calibration
        and built_model.calibration.options
    )


def _suited(model: Model, chosen: Chosen) -> dict[str, object]:
    """The model's options that the data need, such as one stratum for each group in them."""
    assert model.calibration
    assert model.calibration.options
    data = {name: rows[~is_stored_result(rows)] for name, (rows, _) in chosen.items()}
    (first, groups), *others = ((name, groups_in(rows)) for name, rows in data.items())
    for name, region_groups in others:
        if set(region_groups) != set(groups):
            raise InputError(
                f"{display_name(first)} and {display_name(name)} have different groups, and one "
                "fit has one model. Fit them one at a time."
            )
    indicators = frozenset().union(*(rows.indicator for rows in data.values()))
    return dict(model.calibration.options(indicators, groups))
