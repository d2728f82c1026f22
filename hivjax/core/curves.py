"""Functions of time that can be given wherever a parameter takes a number.

In an ensemble, any of their fields may have a leading member axis.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError

# A step is a ramp of this many years (about eight seconds), so that a solution can be
# differentiated with respect to the step's date.
_STEP_WIDTH = 2.0**-22


def as_numbers(value: Any, what: str = "A curve's field") -> Any:
    """`value` as a float array. Traced values pass through."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not {value!r}.") from None


def is_known(*values: Any) -> bool:
    """Whether all the values can be inspected: none is being traced by JAX."""
    return not any(isinstance(value, jax.core.Tracer) for value in values)


class Curve(eqx.Module):
    rank: ClassVar[int] = 0  # dimensions of each field for one member

    @abstractmethod
    def __call__(self, t: Any) -> jax.Array:
        """The value at time `t`."""

    @abstractmethod
    def levels(self) -> tuple[Any, ...]:
        """The fields that the curve's values lie between."""

    def breaks(self) -> tuple[Any, ...]:
        """Times at which the curve jumps or bends, which a solver must not step across."""
        return ()


class Step(Curve):
    """`before` until time `at`, and `after` from then on."""

    before: Any = eqx.field(converter=as_numbers)
    after: Any = eqx.field(converter=as_numbers)
    at: Any = eqx.field(converter=as_numbers)

    def __call__(self, t: Any) -> jax.Array:
        rising = _line(t, self.at, self.at + _STEP_WIDTH, self.before, self.after)
        return jnp.where(t == self.at, self.after, rising)

    def levels(self) -> tuple[Any, ...]:
        return self.before, self.after

    def breaks(self) -> tuple[Any, ...]:
        return self.at, self.at + _STEP_WIDTH


class Ramp(Curve):
    """A straight line from `before` at time `start` to `after` at time `end`; constant outside."""

    before: Any = eqx.field(converter=as_numbers)
    after: Any = eqx.field(converter=as_numbers)
    start: Any = eqx.field(converter=as_numbers)
    end: Any = eqx.field(converter=as_numbers)

    def __check_init__(self) -> None:
        if is_known(self.start, self.end) and np.any(self.end <= self.start):
            raise InputError("A Ramp must end after it starts. For a sudden change use Step.")

    def __call__(self, t: Any) -> jax.Array:
        return _line(t, self.start, self.end, self.before, self.after)

    def levels(self) -> tuple[Any, ...]:
        return self.before, self.after

    def breaks(self) -> tuple[Any, ...]:
        return self.start, self.end


class Logistic(Curve):
    """An S-curve from `before` to `after`, half-way at time `midpoint`; `rate` is per year."""

    before: Any = eqx.field(converter=as_numbers)
    after: Any = eqx.field(converter=as_numbers)
    midpoint: Any = eqx.field(converter=as_numbers)
    rate: Any = eqx.field(converter=as_numbers)

    def __call__(self, t: Any) -> jax.Array:
        share = jax.nn.sigmoid(self.rate * (t - self.midpoint))
        return self.before + (self.after - self.before) * share

    def levels(self) -> tuple[Any, ...]:
        return self.before, self.after


class Table(Curve):
    """Linear interpolation of (`times`, `values`), constant before the first and after the last."""

    rank: ClassVar[int] = 1
    times: Any = eqx.field(converter=as_numbers)
    values: Any = eqx.field(converter=as_numbers)

    def __check_init__(self) -> None:
        length = self.times.shape[-1:]
        if length in ((), (0,)) or length != self.values.shape[-1:]:
            raise InputError(
                "A Table needs one value for each time, but times has shape "
                f"{self.times.shape} and values {self.values.shape}."
            )
        if is_known(self.times) and np.any(np.diff(self.times) <= 0):
            raise InputError("A Table's times must increase.")

    def __call__(self, t: Any) -> jax.Array:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        if len(times) == 1:
            return values[..., jnp.zeros(jnp.shape(t), int)]
        # Comparing with every knot is faster than a search, which is a loop inside the solver's.
        right = jnp.searchsorted(times[1:-1], t, side="right", method="compare_all") + 1
        return _line(t, times[right - 1], times[right], values[..., right - 1], values[..., right])

    def levels(self) -> tuple[Any, ...]:
        return (self.values,)

    def breaks(self) -> tuple[Any, ...]:
        return (self.times,)


def _line(t: Any, start: Any, end: Any, before: Any, after: Any) -> jax.Array:
    inside = before + (after - before) * ((t - start) / (end - start))
    return jnp.where(t < start, before, jnp.where(t >= end, after, inside))


def at_time(params: dict[str, Any], t: Any) -> dict[str, Any]:
    """The parameters with each curve replaced by its value at time `t`."""
    return {name: p(t) if isinstance(p, Curve) else p for name, p in params.items()}


def break_times(params: dict[str, Any]) -> jax.Array | None:
    """Every break of every curve, in order, or None if there are none."""
    breaks = [jnp.ravel(b) for p in params.values() if isinstance(p, Curve) for b in p.breaks()]
    return jnp.sort(jax.lax.stop_gradient(jnp.concatenate(breaks))) if breaks else None
