"""Step-size control: one rule, used by the diffrax solve and by the GPU's own loop."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import RESULTS

from hivjax._xla.lanes import fold, larger, smaller
from hivjax.arrays import (
    BoolScalar,
    FloatScalar,
    FloatScalarLike,
    PackedState,
    PerMember,
)

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 10.0
_HUGE_ERROR = 1e30  # stands in for NaN and infinity, so that such a step is rejected


def step_size_factor(scaled_error: FloatScalar, order: FloatScalarLike) -> FloatScalar:
    """The integral controller's factor from this step's length to the next one's.

    `scaled_error` is the error estimate divided by the tolerance. A step is accepted below 1.
    """
    factor = jnp.clip(_SAFETY * scaled_error ** (-1 / order), _MIN_FACTOR, _MAX_FACTOR)
    return jnp.where(jnp.isnan(factor), _MIN_FACTOR, factor)


def is_too_short(t0: FloatScalar, t1: FloatScalar) -> BoolScalar:
    """Whether a step is so short that its length is lost in rounding."""
    return t1 - t0 < jnp.finfo(t0.dtype).eps * (2 * jnp.abs(t0) + 1e-3)


def max_norm(values: PackedState) -> FloatScalar:
    return jnp.max(jnp.abs(values))


class WorstMember(diffrax.AbstractAdaptiveStepSizeController):
    """Chooses steps that keep every member of a block within the tolerance.

    It is diffrax's `PIDController` with a max norm, in a form that XLA vectorises across members.
    Its state is the most negative compartment of each member so far, or zero.

    Attributes:
        people: The number of leading rows that count people, and so must not be negative.
    """

    rtol: FloatScalarLike
    atol: FloatScalarLike | PerMember
    people: int | None = eqx.field(static=True, default=None)
    norm: Callable[[PackedState], FloatScalar] = max_norm  # diffrax requires this attribute

    def wrap(self, direction: object) -> "WorstMember":
        return self

    def init(  # type: ignore[override]
        self,
        terms: object,
        t0: FloatScalar,
        t1: FloatScalar,
        y0: PackedState,
        dt0: FloatScalar,
        args: object,
        func: object,
        order: object,
    ) -> tuple[FloatScalar, PerMember]:
        return t0 + dt0, jnp.zeros(y0.shape[1:], y0.dtype)

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: FloatScalar,
        t1: FloatScalar,
        y0: PackedState,
        y1: PackedState,
        args: object,
        error: PackedState,
        order: FloatScalarLike,
        lowest: PerMember,
    ) -> tuple[BoolScalar, FloatScalar, FloatScalar, bool, PerMember, RESULTS]:
        y0, y1, error, rtol, atol = jax.lax.stop_gradient((y0, y1, error, self.rtol, self.atol))
        scaled_errors = jnp.abs(error) / (atol + rtol * larger(jnp.abs(y0), jnp.abs(y1)))
        worst = jnp.max(fold(larger, smaller(scaled_errors, _HUGE_ERROR)))
        accept = worst < 1
        lowest = jnp.where(accept, smaller(fold(smaller, y1[: self.people]), lowest), lowest)
        start = jnp.where(accept, t1, t0)
        end = start + (t1 - t0) * step_size_factor(worst, order).astype(start.dtype)
        is_stuck = ~accept & is_too_short(t0, t1)
        result = RESULTS.where(is_stuck, RESULTS.dt_min_reached, RESULTS.successful)
        return accept, start, end, False, lowest, result
