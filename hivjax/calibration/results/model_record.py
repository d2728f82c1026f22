"""Where a fit's model came from, so that a saved fit can find it again."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hivjax import files, models
from hivjax.calibration.specification import Specification
from hivjax.core.equations import current
from hivjax.core.model import Model
from hivjax.errors import InputError
from hivjax.models.released import AS_WRITTEN, FORMAT_1, FORMAT_1_VALUES, calibration_of


@dataclass(kw_only=True)
class ModelRecord:
    """`source` is a built-in's name, a file's path, or None for a model made in Python."""

    name: str
    source: str | None
    options: dict[str, Any]
    sha256: str | None  # of a file
    kind: str  # "declared", "as_written", or which of format 1's two calibrations
    constants: dict[str, float]
    initial: dict[str, list[float]]
    free: list[str]
    varying: list[str] = field(default_factory=list)
    driven: list[str] = field(default_factory=list)
    seeded: bool = False
    transmission: list[str] = field(default_factory=list)
    # The rest are not stored.
    model: Model | None = field(default=None, compare=False)
    fitted: Model | None = field(default=None, compare=False)  # if it was fitted in this process
    was_replaced: bool = field(default=False, compare=False)  # by the caller of `load`
    checked: dict[str, Model] = field(default_factory=dict, compare=False)  # by region

    @classmethod
    def of(cls, specification: Specification, given: Any, options: dict[str, Any]) -> "ModelRecord":
        model, source, digest = specification.model, None, None
        if isinstance(given, Model):
            is_built_in = model.name in models.BUILT_IN and models.model(model.name) is model
            source = model.name if is_built_in else None
        elif (source := os.fspath(given)).lower().endswith(".py"):
            source, digest = str(Path(source).resolve()), files.sha256(source)
        return cls(
            name=model.name,
            source=source,
            options=options,
            sha256=digest,
            kind="declared" if specification.calibration is calibration_of(model) else AS_WRITTEN,
            constants=dict(specification.constants),
            initial={name: list(values) for name, values in specification.initial},
            free=list(specification.free),
            varying=list(specification.varying),
            driven=list(specification.driven),
            seeded=specification.seeded,
            transmission=list(specification.transmission),
            model=model,
            fitted=model,
        )

    def current_model(self) -> Model:
        self.model = self.model or self._found()
        return current(self.model)

    def is_certain(self, model: Model) -> bool:
        """Whether `model` is known to compute what the fitted model did."""
        return model is self.fitted or (models.is_built_in(model) and not self.was_replaced)

    def specification(self) -> Specification:
        model, is_old = self.current_model(), self.kind in FORMAT_1
        calibrations = FORMAT_1 | {AS_WRITTEN: FORMAT_1["direct"]}
        calibration = calibrations.get(self.kind) or calibration_of(model)
        defaults = {p.name: p.default for p in (*model.parameters, *calibration.parameters)}
        named = {*self.constants, *self.varying} <= set(defaults)
        named &= set(self.driven) <= set(calibration.driven)
        if not named or set(self.initial) != set(model.shapes):
            raise InputError(f"{model.name} is not the model that was fitted, {self.name}.")
        restored = {k: v for k, v in FORMAT_1_VALUES.items() if is_old and k in defaults}
        constants = tuple((defaults | restored | self.constants).items())
        initial = tuple((name, tuple(values)) for name, values in self.initial.items())
        if not is_old:
            parts = tuple(self.free), tuple(self.varying), tuple(self.driven), self.seeded
            return Specification(
                model, calibration, constants, initial, *parts, tuple(self.transmission)
            )
        return Specification(
            model,
            calibration,
            constants,
            initial,
            free=(*(p.name for p in calibration.parameters), *self.free),
            varying=tuple(calibration.varying),
            driven=tuple(calibration.driven),
            seeded=calibration.seed is not None,
            transmission=tuple(calibration.varying),
            format=1,
        )

    def _found(self) -> Model:
        remedy = "Give it from Python: hivjax.load(folder, model=...)."
        if self.source is None:
            raise InputError(f"The fit's model, {self.name}, was made in Python. {remedy}")
        is_file = self.source.lower().endswith(".py")
        if is_file and not (
            Path(self.source).is_file() and files.sha256(self.source) == self.sha256
        ):
            raise InputError(f"The fit's model, {self.source}, has moved or changed. {remedy}")
        return models.model(self.source, **self.options)
