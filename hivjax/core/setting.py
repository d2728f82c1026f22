"""Turns a caller's preset, parameters and state into complete, checked arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.curves import Curve, as_numbers, is_known
from hivjax.core.dynamics import Params, State
from hivjax.core.model import Model, Preset
from hivjax.errors import InputError, unknown


@dataclass(frozen=True)
class _Field:
    """One array of a setting, and what its values must satisfy."""

    label: str
    values: Any
    rank: int  # dimensions for one member
    lower: float = -np.inf
    upper: float = np.inf
    allowed: str = "finite"

    @property
    def varies(self) -> bool:
        return self.values.ndim > self.rank

    def wrong(self) -> np.ndarray:
        values = np.asarray(self.values)
        return ~(np.isfinite(values) & (values >= self.lower) & (values <= self.upper))

    def complaint(self, values: np.ndarray, wrong: np.ndarray) -> str:
        value = float(np.asarray(values)[wrong].flat[0])
        if not np.isfinite(value):
            return f"{self.label} must be a finite number, not {value}"
        return f"{self.label} must be {self.allowed}, not {value:g}"


@dataclass(frozen=True)
class Setting:
    """Every parameter and the whole initial state, for one run or for many members."""

    model: Model
    params: Params
    initial: State

    def fields(self) -> Iterator[_Field]:
        """The arrays, in the order of `jax.tree.leaves((params, initial))`."""
        limits = {p.name: (p.lower, p.upper, p.allowed) for p in self.model.parameters}
        ranks = {model_input.name: model_input.default.ndim for model_input in self.model.inputs}
        for name in sorted([*limits, *ranks.keys() & self.params.keys()]):
            value = self.params[name]
            is_curve = isinstance(value, Curve)
            for leaf in jax.tree.leaves(value):
                rank = value.rank if is_curve else 0
                if not is_curve or any(leaf is level for level in value.levels()):
                    yield _Field(name, leaf, rank + ranks.get(name, 0), *limits.get(name, ()))
                else:
                    yield _Field(f"The timing of {name}", leaf, rank)
        for name, shape in sorted(self.model.shapes.items()):
            label = f"The number in {name}"
            yield _Field(label, self.initial[name], len(shape), 0.0, np.inf, "at least 0")

    def members(self) -> int | None:
        """The length of the member axis, or None if nothing varies."""
        lengths: dict[int, str] = {}
        for field in self.fields():
            if field.values.ndim > field.rank + 1:
                raise InputError(f"{field.label} has too many dimensions: {field.values.shape}.")
            if field.varies:
                lengths.setdefault(len(field.values), field.label)
        if len(lengths) > 1:
            listed = "; ".join(f"{label} has {n}" for n, label in lengths.items())
            raise InputError(f"Arrays need one value for each member, but {listed}.")
        return next(iter(lengths), None)

    def single(self) -> "Setting":
        for field in self.fields():
            if field.varies:
                raise InputError(
                    f"{field.label} is an array of shape {field.values.shape}. "
                    "Give one value, or use hivjax.ensemble for many."
                )
        return self

    def invalid_members(self) -> dict[int, str]:
        """The members that hold an impossible value, each with the reason."""
        reasons: dict[int, str] = {}
        for field in self.fields():
            if field.varies and (wrong := field.wrong()).any():
                for member in np.flatnonzero(wrong.reshape(len(wrong), -1).any(axis=1)):
                    complaint = field.complaint(field.values[member], wrong[member])
                    reasons.setdefault(int(member), complaint)
        return reasons


def resolve(
    model: Model,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    preset: str | None = None,
) -> Setting:
    """Defaults, then the preset, then `params`. Values that all members share are checked."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as hivjax.model('staged_art'), not {model!r}.")
    chosen = _preset(model, preset)
    values: Params = {p.name: p.default for p in model.parameters}
    inputs = {model_input.name: model_input.default.shape for model_input in model.inputs}
    for name, value in {**chosen.params, **dict(params if params is not None else {})}.items():
        if name not in values and name not in inputs:
            raise unknown(f"parameter of {model.name}", name, [*values, *inputs])
        values[name] = value
    values = {k: v if isinstance(v, Curve) else as_numbers(v, k) for k, v in values.items()}
    for name in inputs.keys() & values.keys():
        _check_shape(name, values[name], inputs[name])
    if initial is None:
        initial = model.initial if chosen.initial is None else chosen.initial
    setting = Setting(model, values, full_state(model, initial))
    for field in setting.fields():
        if is_known(field.values) and not field.varies and (wrong := field.wrong()).any():
            raise InputError(f"{field.complaint(field.values, wrong)}.")
    return setting


def _check_shape(name: str, value: Any, shape: tuple[int, ...]) -> None:
    is_curve = isinstance(value, Curve)
    for level in value.levels() if is_curve else [value]:
        leading_shape = level.shape[: level.ndim - (value.rank if is_curve else 0)]
        if leading_shape[len(leading_shape) - len(shape) :] != shape:
            raise InputError(f"{name} must be an array of shape {shape}, not {leading_shape}.")


def full_state(model: Model, given: Mapping[str, Any]) -> State:
    """Every compartment, zero unless given. One number for a staged one fills its first stage.

    People who are not given by stratum are divided by the model's shares.
    """
    shapes = {c.name: c.shape for c in model.compartments}
    state: State = {name: np.zeros(shape) for name, shape in model.shapes.items()}
    for name, raw in given.items():
        if name not in shapes:
            raise unknown(f"compartment of {model.name}", name, shapes)
        value = as_numbers(raw, f"The number in {name}")
        if model.strata and value.shape[-state[name].ndim :] == state[name].shape:
            state[name] = value
            continue
        if shapes[name] and value.ndim == 0:
            arrays = np if is_known(value) else jnp
            value = arrays.where(np.arange(shapes[name][0]) == 0, value, 0.0)
        elif shapes[name] and value.shape[-1:] != shapes[name]:
            raise InputError(
                f"{name} has {shapes[name][0]} stages, so its last axis must have that length, "
                f"but its shape is {value.shape}."
            )
        state[name] = (
            value[(..., *[None] * len(model.strata))] * model.shares if model.strata else value
        )
    return state


def _preset(model: Model, names: str | None) -> Preset:
    """One preset, or several joined by `+`, of which the later ones win."""
    known = {name.casefold(): preset for name, preset in model.presets.items()}
    joined = Preset()
    for name in () if names is None else str(names).split("+"):
        if (preset := known.get(name.strip().casefold())) is None:
            raise unknown(f"preset of {model.name}", name, model.presets)
        initial = joined.initial if preset.initial is None else preset.initial
        joined = Preset({**joined.params, **preset.params}, initial)
    return joined
