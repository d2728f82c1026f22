"""Where a fit's model came from, so that a saved fit can find it again."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hivjax import models
from hivjax.calibration.direct import Direct
from hivjax.calibration.epidemic import Epidemic
from hivjax.calibration.scheme import Scheme
from hivjax.core.model import Model
from hivjax.errors import InputError

_SCHEMES: dict[str, type[Scheme]] = {"epidemic": Epidemic, "direct": Direct}


@dataclass(kw_only=True)
class Origin:
    """`source` is a built-in's name, a file's path, or None for a model made in Python."""

    name: str
    source: str | None
    options: dict[str, Any]
    sha256: str | None  # of a file
    kind: str
    constants: dict[str, float]
    initial: dict[str, list[float]]
    free: list[str]
    model: Model | None = field(default=None, compare=False)

    @classmethod
    def of(cls, scheme: Scheme, given: Any, options: dict[str, Any]) -> "Origin":
        model, source, digest = scheme.model, None, None
        if isinstance(given, Model):
            is_built_in = model.name in models.BUILT_IN and models.model(model.name) is model
            source = model.name if is_built_in else None
        elif (source := os.fspath(given)).lower().endswith(".py"):
            source, digest = str(Path(source).resolve()), _digest(Path(source))
        return cls(
            name=model.name,
            source=source,
            options=options,
            sha256=digest,
            kind=next(name for name, kind in _SCHEMES.items() if isinstance(scheme, kind)),
            constants=dict(scheme.constants),
            initial={name: list(values) for name, values in scheme.initial},
            free=list(scheme.free),
            model=model,
        )

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    def scheme(self) -> Scheme:
        self.model = self.model or self._found()
        defaults = {p.name: p.default for p in self.model.parameters}
        if not set(self.constants) <= set(defaults) or set(self.initial) != set(self.model.shapes):
            raise InputError(f"{self.model.name} is not the model that was fitted, {self.name}.")
        constants = tuple((defaults | self.constants).items())
        initial = tuple((name, tuple(values)) for name, values in self.initial.items())
        return _SCHEMES[self.kind](self.model, constants, initial, tuple(self.free))

    def _found(self) -> Model:
        remedy = "Give it from Python: hivjax.load(folder, model=...)."
        if self.source is None:
            raise InputError(f"The fit's model, {self.name}, was made in Python. {remedy}")
        is_file = self.source.lower().endswith(".py")
        if is_file and not (
            Path(self.source).is_file() and _digest(Path(self.source)) == self.sha256
        ):
            raise InputError(f"The fit's model, {self.source}, has moved or changed. {remedy}")
        return models.model(self.source, **self.options)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
