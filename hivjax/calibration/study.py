"""What a fit is asked to do, checked before any work starts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hivjax.calibration.given_prior import GivenPrior, is_distribution
from hivjax.calibration.solver import SOLVERS
from hivjax.core.checks import check_whole_number, finite_number
from hivjax.errors import InputError, unknown
from hivjax.inference.settings import Sampler

METHODS = ("nuts", "least-squares")
LAST_YEAR = 2100


@dataclass(frozen=True, kw_only=True)
class Study:
    """The arguments of `hivjax.fit`, but for the data and the model, as plain values."""

    method: str = "nuts"
    seed: int = 0
    preset: str | None = None
    free: Sequence[str] | None = None
    varying: Sequence[str] = ()
    priors: Mapping[str, tuple[float, float] | GivenPrior] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    until: int | None = None
    pool: bool = False
    solver: str = "auto"
    sampler: Sampler = field(default_factory=Sampler)

    def __post_init__(self) -> None:
        method = str(self.method).lower().replace("_", "-")
        if method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if not isinstance(self.sampler, Sampler):
            raise InputError(f"sampler must be a hivjax.Sampler, not {self.sampler!r}.")
        if (solver := str(self.solver).lower()) not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        until = self.until
        cleaned = {
            "method": method,
            "seed": whole_number(self.seed, "The seed", 0, 2**63 - 1),
            "until": None if until is None else whole_number(until, "until", 1900, LAST_YEAR),
            "solver": solver,
            "pool": bool(self.pool),
            "free": None if self.free is None else _names(self.free, "free"),
            "varying": _names(self.varying or (), "varying"),
            "priors": {k: checked_prior(v, k) for k, v in _table(self.priors, "priors").items()},
            "fixed": {k: finite_number(v, k) for k, v in _table(self.fixed, "fixed").items()},
        }
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)
        for name in self.fixed:
            if name in (*self.priors, *self.varying, *(self.free or ())):
                raise InputError(f"{name} is both fixed and to be fitted. Choose one.")

    def approximations(self) -> list[str]:
        """What a study that was read from a file could not keep."""
        return [
            f"The prior of {name} could not be stored, so a normal one of its range stands in."
            for name, prior in self.priors.items()
            if isinstance(prior, GivenPrior) and prior.distribution is None
        ]


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    check_whole_number(what, value, least, most)
    return int(value)


def _names(value: Any, what: str) -> tuple[str, ...]:
    if not isinstance(value, Iterable):
        raise InputError(f"{what} must be a list of names, not {value!r}.")
    return tuple(dict.fromkeys(map(str, [value] if isinstance(value, str) else value)))


def _table(value: Any, what: str) -> Mapping[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must give a value for each name, not {value!r}.")
    return value


def checked_prior(value: Any, name: str) -> tuple[float, float] | GivenPrior:
    if isinstance(value, GivenPrior):
        return value
    if is_distribution(value):
        return GivenPrior.of(name, value)
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(
            f"The prior of {name} must be its 95% range, [low, high], or a numpyro distribution, "
            f"not {value!r}."
        )
    low, high = (finite_number(end, f"Each end of the prior of {name}") for end in value)
    return low, high
