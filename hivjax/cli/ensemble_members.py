"""Where the members of `hivjax ensemble` come from: a design, a file or a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hivjax
from hivjax.core.model import Model
from hivjax.errors import InputError
from hivjax.files import sha256

_DESIGNS = {
    "lhs": "a Latin hypercube",
    "sobol": "a scrambled Sobol sequence",
    "random": "uniform random draws",
    "grid": "a grid",
}
_NOT_DATA = (
    "The bands show the spread of these members: they are not intervals estimated from data."
)


@dataclass(frozen=True)
class Source:
    """The inputs of an ensemble, with a description of its members for the report."""

    model: Model
    times: np.ndarray
    params: Mapping[str, Any]
    description: str
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    initial: Mapping[str, Any] | None = None
    inputs: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def from_design(model: Model, times: np.ndarray, design: Any, fixed: dict[str, float]) -> Source:
    text = (
        f"Members are {_DESIGNS[design.method]} over the ranges below, with each parameter varied "
        f"independently. {_NOT_DATA}"
    )
    return Source(model, times, fixed | design, text, design.ranges)


def repeats(model: Model, times: np.ndarray, fixed: dict[str, float]) -> Source:
    """Return a source whose members share their parameters and differ only by chance."""
    text = f"Members have the same parameters, and differ only by chance. {_NOT_DATA}"
    return Source(model, times, fixed, text)


def from_file(
    model: Model, times: np.ndarray, path: Path, fixed: dict[str, float], decimal: str | None
) -> Source:
    from hivjax.cli.members_file import read_members  # it brings in all the readers of tables

    columns = read_members(path, model, decimal)
    for name in columns.keys() & fixed.keys():
        raise InputError(f"{name} is given both by --set and by {path}.")
    finite = {name: values[np.isfinite(values)] for name, values in columns.items()}
    ranges = {name: (v.min(), v.max()) for name, v in finite.items() if len(v)}
    text = f"Members are the rows of {path.name}, which gives {', '.join(columns)}."
    return Source(model, times, fixed | columns, text, ranges, inputs={path.name: sha256(path)})


def is_fit(path: Path) -> bool:
    return path.is_dir() or path.suffix == ".nc" or path.name == "fit.json"


def from_fit(
    model: Model,
    own_model: bool,
    path: Path,
    fixed: dict[str, float],
    region: str | None,
    draws: int | None,
    until: int | None,
    seed: int,
) -> Source:
    """Return a source whose members are posterior draws of one region of a saved fit."""
    fit = hivjax.load(path, model=model if own_model else None)
    if region is None and len(fit.regions) != 1:
        raise InputError(f"Say which region of the fit, with --region: {', '.join(fit.regions)}.")
    region = region or fit.regions[0]
    members = fit.members(region, draws=draws, until=until, seed=seed)
    if members.model.name != model.name:
        raise InputError(f"{path} is a fit of {members.model.name}, not of {model.name}.")
    varied = [
        p.name
        for p in members.model.parameters
        if _varies_across_members(members.params.get(p.name))
    ]
    text = (
        f"Members are draws from the fit to {region}, whose data end in {fit.last_year(region)}. "
        f"They differ in {', '.join(p for p in varied if p not in fixed) or 'no parameter'}"
        ". The bands leave out the fit's allowance for error in the data."
    )
    warnings = fit.warnings(region)
    if fixed:
        warnings = [f"{', '.join(fixed)}: set for all years, so this is not the fit.", *warnings]
    posterior = (path if path.is_dir() else path.parent) / "posterior.nc"
    return Source(
        members.model,
        members.times,
        {**members.params, **fixed},
        text,
        initial=members.initial,
        inputs={posterior.name: sha256(posterior)},
        warnings=warnings,
    )


def _varies_across_members(value: Any) -> bool:
    """Return whether a parameter's value differs between members."""
    rank = getattr(value, "rank", 0)
    return any(np.ndim(x) > rank and np.ptp(x, axis=0).any() for x in jax.tree.leaves(value))
