"""What a fit is asked to do, checked before any work starts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from hivjax.errors import InputError, unknown

METHODS = ("nuts", "least-squares")
LAST_YEAR = 2100


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Settings of NUTS.

    Attributes:
        warmup: Transitions that each chain spends on tuning.
        draws: Draws that each chain keeps.
        target_accept: The mean acceptance that the step size is tuned to.
        retries: How often a run that has not converged starts again, longer and with smaller steps.
    """

    chains: int = 4
    warmup: int = 250
    draws: int = 1000
    target_accept: float = 0.9
    retries: int = 2

    def __post_init__(self) -> None:
        limits = {"chains": (2, 64), "warmup": (1, 10**5), "draws": (4, 10**5), "retries": (0, 5)}
        for name, (least, most) in limits.items():
            whole_number(getattr(self, name), name, least, most)
        if not 0 < _number(self.target_accept, "target_accept") < 1:
            raise InputError(f"target_accept must be between 0 and 1, not {self.target_accept}.")


@dataclass(frozen=True, kw_only=True)
class Study:
    """The arguments of `hivjax.fit`, but for the data and the model, as plain values."""

    method: str = "nuts"
    seed: int = 0
    preset: str | None = None
    free: Sequence[str] | None = None
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    until: int | None = None
    pool: bool = False
    sampler: Sampler = field(default_factory=Sampler)

    def __post_init__(self) -> None:
        method = str(self.method).lower().replace("_", "-")
        if method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if not isinstance(self.sampler, Sampler):
            raise InputError(f"sampler must be a hivjax.Sampler, not {self.sampler!r}.")
        free = [self.free] if isinstance(self.free, str) else self.free
        until = self.until
        cleaned = {
            "method": method,
            "seed": whole_number(self.seed, "The seed", 0, 2**63 - 1),
            "until": None if until is None else whole_number(until, "until", 1900, LAST_YEAR),
            "free": None if free is None else tuple(dict.fromkeys(map(str, free))),
            "priors": {k: _interval(v, k) for k, v in _table(self.priors, "priors").items()},
            "fixed": {k: _number(v, k) for k, v in _table(self.fixed, "fixed").items()},
        }
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)
        for name in self.fixed:
            if name in self.priors or name in (self.free or ()):
                raise InputError(f"{name} is both fixed and to be fitted. Choose one.")


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{what} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def _number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def _table(value: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must give a value for each name, not {value!r}.")
    return value


def _interval(value: Any, name: str) -> tuple[float, float]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"The prior of {name} must be its 95% range, [low, high], not {value!r}.")
    low, high = (_number(end, f"Each end of the prior of {name}") for end in value)
    return low, high
