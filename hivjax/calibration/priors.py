"""Priors. Each is normal on the unconstrained scale, unless it is given as a distribution."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.arrays import AnyArray
from hivjax.calibration.given_prior import GivenPrior
from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Z95 = 1.959963984540054
Pooling = Literal["own", "pooled", "shared"]
Named = dict[str, Any]  # a number or an array for each name


@dataclass(frozen=True)
class Prior:
    """A parameter with a normal, log-normal or logit-normal prior, as its bounds require.

    `loc` and `scale` are on the unconstrained scale, and a scale of zero holds the parameter fixed.
    With a `given` distribution, they only say roughly where that lies.
    """

    name: str
    meaning: str
    loc: float
    scale: float
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    pooling: Pooling = "own"
    given: GivenPrior | None = None

    @classmethod
    def around(cls, name: str, meaning: str, median: float, scale: float, **rest: Any) -> "Prior":
        prior = cls(name, meaning, 0.0, scale, **rest)
        return replace(prior, loc=float(prior.unconstrained(median)))

    def unconstrained(self, value: Any) -> Any:
        return unconstrained(value, self.lower, self.upper)

    def at(self, z_score: Any) -> np.ndarray:
        """The parameter's value at a z-score of its prior."""
        return constrained(self.loc + self.scale * np.asarray(z_score), self.lower, self.upper)

    def centre(self, loc: float) -> np.ndarray:
        return constrained(np.float64(loc), self.lower, self.upper)

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        if self.given and self.given.distribution is not None:
            return self.given.draws(int(random.integers(2**31)), count).clip(self.lower, self.upper)
        return self.at(random.standard_normal(count))

    def replaced_by(self, wanted: tuple[float, float] | GivenPrior) -> "Prior":
        """A copy with another prior: a distribution, or the range that holds 95% of it."""
        if isinstance(wanted, GivenPrior):
            lower, upper = wanted.support_within(self.name, self.lower, self.upper)
            rough = replace(self, lower=lower, upper=upper).replaced_by(wanted.range)
            return replace(rough, given=wanted if wanted.distribution is not None else None)
        low, high = wanted
        if not self.lower < low < high < self.upper:
            raise InputError(
                f"The prior of {self.name} needs a low end and a higher end, both strictly between "
                f"{self.lower:g} and {self.upper:g}, not {low:g} and {high:g}."
            )
        start, end = float(self.unconstrained(low)), float(self.unconstrained(high))
        return replace(self, loc=(start + end) / 2, scale=(end - start) / (2 * Z95), given=None)

    def fixed_at(self, value: float) -> "Prior":
        if not (math.isfinite(value) and self.lower <= value <= self.upper):
            raise InputError(
                f"{self.name} must be a finite number from {self.lower:g} to {self.upper:g}, "
                f"not {value:g}."
            )
        return replace(self, loc=float(self.unconstrained(value)), scale=0.0, given=None)

    def held(self) -> "Prior":
        """A copy that is fixed at its centre."""
        return replace(self, scale=0.0, given=None)

    def form(self) -> "Prior":
        """The prior without its location and scale, which reach compiled code as arrays."""
        return replace(self, meaning="", loc=0.0, scale=1.0)

    def transform(self) -> Any:
        """numpyro's transform from the unconstrained scale to the parameter's bounds."""
        with IMPORT_LOCK:
            from hivjax.calibration.numpyro_import import dist

        if self.lower > -math.inf and self.upper < math.inf:
            return dist.biject_to(dist.constraints.interval(self.lower, self.upper))
        if self.upper < math.inf:
            return dist.biject_to(dist.constraints.less_than(self.upper))
        is_bounded = self.lower > -math.inf
        return dist.biject_to(
            dist.constraints.greater_than(self.lower) if is_bounded else dist.constraints.real
        )

    def distribution(self, loc: Any, scale: Any) -> "Distribution":
        with IMPORT_LOCK:
            from hivjax.calibration.numpyro_import import dist

        if self.given:
            return self.given.distribution
        # With only an upper bound, numpyro's transform is decreasing, and ours is increasing.
        loc = -loc if self.lower == -math.inf and self.upper < math.inf else loc
        normal = dist.Normal(loc, scale, validate_args=False)
        if self.lower == -math.inf and self.upper == math.inf:
            return normal
        return dist.TransformedDistribution(normal, self.transform(), validate_args=False)


class Scales(NamedTuple):
    """The locations and scales of a sequence of priors, as arrays."""

    loc: Float[AnyArray, "parameter"]
    scale: Float[AnyArray, "parameter"]

    @classmethod
    def of(cls, priors: Sequence[Prior]) -> "Scales":
        return cls(np.array([p.loc for p in priors]), np.array([p.scale for p in priors]))


def unconstrained(value: Any, lower: float, upper: float) -> Any:
    xp = jnp if isinstance(value, jax.Array) else np
    with np.errstate(divide="ignore"):
        above = xp.log(value - lower) if lower > -math.inf else 0.0
        below = xp.log(upper - value) if upper < math.inf else 0.0
    return above - below if lower > -math.inf or upper < math.inf else value


def constrained(free: Any, lower: float, upper: float) -> Any:
    """The inverse of `unconstrained`."""
    xp = jnp if isinstance(free, jax.Array) else np
    if upper == math.inf:
        return free if lower == -math.inf else lower + xp.exp(free)
    # Clipped, so that a parameter held on a bound has finite gradients.
    size = xp.exp(xp.clip(-free, -700, 300))
    return upper - size if lower == -math.inf else lower + (upper - lower) / (1 + size)


def values_of(priors: Sequence[Prior], scales: Scales, z_scores: jax.Array) -> Named:
    """Each parameter's value, from its z-score."""
    free = jnp.asarray(scales.loc + scales.scale * z_scores)
    signs = np.array([-1.0 if p.upper < math.inf else 1.0 * (p.lower > -math.inf) for p in priors])
    sizes = jnp.exp(jnp.clip(signs * free, -700, 300))

    # As `constrained`, but with one exponential for them all, which compiles more quickly.
    def value(prior: Prior, free: jax.Array, size: jax.Array) -> jax.Array:
        if prior.upper == math.inf:
            return free if prior.lower == -math.inf else prior.lower + size
        if prior.lower == -math.inf:
            return prior.upper - size
        return prior.lower + (prior.upper - prior.lower) / (1 + size)

    per_prior = zip(priors, jnp.unstack(free, axis=-1), jnp.unstack(sizes, axis=-1), strict=True)
    return {prior.name: value(prior, *arguments) for prior, *arguments in per_prior}
