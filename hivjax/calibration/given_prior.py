"""A prior that was given as a numpyro distribution: checked, and in a form that can be stored."""

import inspect
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK, cached_property

_CHECKED_DRAWS = 20_000
_MAX_OUTSIDE = 1e-3  # of a prior's weight, beyond its parameter's bounds


def is_distribution(value: object) -> bool:
    """Return whether `value` is a numpyro distribution.

    This avoids importing numpyro, which is slow, and which another thread may be importing.
    """
    return any(kind.__module__.startswith("numpyro.distributions") for kind in type(value).__mro__)


@dataclass(frozen=True, eq=False)
class GivenPrior:
    """`recipe` rebuilds one of numpyro's own distributions. Of another, a file keeps the range."""

    recipe: dict[str, Any] | None
    range: tuple[float, float]  # 95%
    extremes: tuple[float, float]  # all but `_MAX_OUTSIDE` on each side
    support: tuple[float, float]
    original: Any = None  # where there is no recipe, and it was not read from a file

    @classmethod
    def of(cls, name: str, distribution: Any) -> "GivenPrior":
        if distribution.shape() != () or distribution.is_discrete:
            raise InputError(f"The prior of {name} must be a distribution of one real number.")
        try:
            draws = _draws(distribution, 0, _CHECKED_DRAWS)
        except NotImplementedError:
            raise InputError(f"The prior of {name} must be one that can be drawn from.") from None
        if not (np.isfinite(draws).all() and np.ptp(draws) > 0):
            raise InputError(f"The prior of {name} does not give a range of finite numbers.")
        ends = np.quantile(draws, [0.025, 0.975, _MAX_OUTSIDE, 1 - _MAX_OUTSIDE]).tolist()
        lower = float(getattr(distribution.support, "lower_bound", -np.inf))
        upper = float(getattr(distribution.support, "upper_bound", np.inf))
        recipe = None
        with suppress(Exception):  # any failure means that it cannot be rebuilt
            stored_recipe = _recipe(distribution)
            if np.array_equal(
                _built(stored_recipe).log_prob(draws[:9]), distribution.log_prob(draws[:9])
            ):
                recipe = stored_recipe
        original = None if recipe else distribution
        return cls(recipe, (ends[0], ends[1]), (ends[2], ends[3]), (lower, upper), original)

    @cached_property
    def distribution(self) -> Any:
        return _built(self.recipe) if self.recipe else self.original

    def draws(self, seed: int, count: int) -> np.ndarray:
        return _draws(self.distribution, seed, count)

    def support_within(self, name: str, lower: float, upper: float) -> tuple[float, float]:
        if self.extremes[0] < lower or self.extremes[1] > upper:
            raise InputError(
                f"The prior of {name} reaches from {self.extremes[0]:.3g} to {self.extremes[1]:.3g}"
                f", but {name} must lie from {lower:g} to {upper:g}. Truncate it."
            )
        return max(lower, self.support[0]), min(upper, self.support[1])

    def stored(self) -> dict[str, Any]:
        support = [end if np.isfinite(end) else None for end in self.support]
        ends = {"range": self.range, "extremes": self.extremes, "support": support}
        return {"distribution": self.recipe} | ends

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "GivenPrior":
        lower, upper = stored["support"]
        support = -np.inf if lower is None else lower, np.inf if upper is None else upper
        ends = tuple(stored["range"]), tuple(stored["extremes"])
        return cls(stored["distribution"], *ends, support)

    def equations(self) -> object:
        with IMPORT_LOCK:
            from hivjax._xla.fingerprint import traced_with_derivative

        density = traced_with_derivative(self.distribution.log_prob, self.range[0])
        return density, self.range, self.support

    def _identity(self) -> object:
        return json.dumps(self.recipe) if self.recipe else id(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GivenPrior) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def _draws(distribution: Any, seed: int, count: int) -> np.ndarray:
    return np.asarray(distribution.sample(jax.random.key(seed), (count,)), float)


def _recipe(distribution: Any) -> dict[str, Any]:
    kind = type(distribution)
    if kind is not _numpyro_class(kind.__name__):
        raise TypeError(kind)
    names = [name for name in inspect.signature(kind.__init__).parameters if name != "self"]
    values = {name: getattr(distribution, name) for name in names if name != "validate_args"}
    return {"name": kind.__name__} | {
        name: _recipe(value) if is_distribution(value) else float(value)
        for name, value in values.items()
    }


def _built(recipe: dict[str, Any]) -> Any:
    arguments = {
        k: _built(v) if isinstance(v, dict) else v for k, v in recipe.items() if k != "name"
    }
    return _numpyro_class(recipe["name"])(**arguments)


def _numpyro_class(name: str) -> Any:
    with IMPORT_LOCK:
        from hivjax.calibration.numpyro_import import dist

    kind = getattr(dist, name, None)
    if not (isinstance(kind, type) and issubclass(kind, dist.Distribution)):
        raise InputError(f"numpyro has no distribution called {name}.")
    return kind
