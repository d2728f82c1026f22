"""Flows of people between compartments, and the rates of change that they add up to."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, unknown

# A compartment, some of its stages, or None for the outside world.
End = str | tuple[str, int | slice] | None
Shapes = Mapping[str, tuple[int, ...]]


class Crossing(NamedTuple):
    """A move between strata along one `axis` of a compartment, counted from the end.

    People go to the `next` stratum, or to `any`. In that case the rate has an extra last axis for
    the destination.
    """

    axis: int
    to: Literal["next", "any"]


@dataclass(frozen=True)
class Flow:
    """`rate` people a year moving from `source` to `target`.

    Each end is a compartment's name, `(name, stage)`, `(name, slice)`, or None for births and
    deaths. An array `rate` moves people stage by stage, and is summed at an end without stages.
    The flows that share a `tally` add up to an output of that name.

    `stratify` sets `strata`, the number of last axes of `rate` that are strata, and `crossing`.
    """

    source: End
    target: End
    rate: Any
    _: KW_ONLY
    infection: bool = False
    hiv_death: bool = False
    tally: str | None = None
    strata: int = 0
    crossing: Crossing | None = None

    @property
    def leaving(self) -> Any:
        to_any = self.crossing and self.crossing.to == "any"
        return jnp.sum(self.rate, axis=-1) if to_any else self.rate

    @property
    def arriving(self) -> Any:
        if self.crossing is None:
            return self.rate
        axis, to = self.crossing
        if to == "any":
            return jnp.moveaxis(jnp.sum(self.rate, axis=axis - 1), -1, axis)
        edges = [(0, 0, 0)] * jnp.ndim(self.rate)
        edges[axis] = (1, -1, 0)
        return jax.lax.pad(self.rate, jnp.zeros((), self.rate.dtype), edges)


def progression(source: str, target: End, rate: Any, *, hiv_death: bool = False) -> list[Flow]:
    """Flows along the stages of `source`, and from its last stage to `target`.

    `rate` holds the people a year leaving each stage.

    Example:
        >>> import hivjax
        >>> def flows(y, p):  # I has stages, each of which is left at the rate gamma
        ...     return hivjax.progression("I", None, p.gamma * y.I, hiv_death=True)
        >>> model = hivjax.Model(
        ...     name="cohort",
        ...     compartments=[hivjax.Compartment("I", "untreated", infected=True, stages=3)],
        ...     parameters=[hivjax.Parameter("gamma", 0.3, "per year", "progression")],
        ...     flows=flows,
        ...     initial={"I": [1000, 0, 0]},
        ... )
        >>> hivjax.simulate(model, [0, 10]).I.sel(time=10).values.round()
        array([ 50., 149., 224.])
    """
    return [
        Flow((source, slice(None, -1)), (source, slice(1, None)), rate[:-1]),
        Flow((source, -1), target, rate[-1], hiv_death=hiv_death),
    ]


def name_of(end: End) -> str | None:
    return end[0] if isinstance(end, tuple) else end


def net_change(flows: Iterable[Flow], shapes: Shapes) -> dict[str, jax.Array]:
    """Each compartment's inflows less its outflows."""
    change = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    for flow in flows:
        if (target := name_of(flow.target)) is not None:
            arriving = spread(flow.arriving, flow.target, shapes, flow.strata)
            change[target] += arriving
        if (source := name_of(flow.source)) is not None:
            leaving = spread(flow.leaving, flow.source, shapes, flow.strata)
            change[source] -= leaving
    return change


def total(flows: Iterable[Flow]) -> jax.Array:
    """People a year in all these flows together."""
    return jnp.asarray(sum(jnp.sum(flow.rate) for flow in flows), float)


def over_stages(people: Any, strata: int) -> jax.Array:
    """The sum over all axes but the last `strata`."""
    return jnp.sum(people, axis=tuple(range(jnp.ndim(people) - strata)))


def spread(rate: Any, end: End, shapes: Shapes, strata: int = 0) -> jax.Array:
    """`rate` as an array with the shape of the compartment at `end`."""
    name, index = end if isinstance(end, tuple) else (str(end), slice(None))
    if name not in shapes:
        raise unknown("compartment in a flow", name, shapes)
    if len(shapes[name]) == strata:
        if isinstance(end, tuple):
            raise InputError(f"A flow names a stage of {name}, which has no stages.")
        return over_stages(rate, strata)
    length = shapes[name][0]
    if isinstance(index, int) and not -length <= index < length:
        raise InputError(f"A flow names stage {index} of {name}, which has {length} stages.")
    stages = np.arange(length)[index]
    if stages.ndim == 0:
        is_stage = (np.arange(length) == stages).reshape(-1, *[1] * strata)
        return jnp.where(is_stage, over_stages(rate, strata), 0.0)
    stage_shape = jnp.shape(rate)[: jnp.ndim(rate) - strata]
    if stage_shape != stages.shape or np.any(np.diff(stages) != 1):
        raise InputError(
            f"A flow at {name} has a rate of shape {stage_shape}, but needs one value for each "
            f"of {stages.size} adjacent stages. For the first stage alone, write ({name!r}, 0)."
        )
    first = int(stages[0]) if stages.size else 0
    return jnp.pad(rate, [(first, length - first - stages.size), *[(0, 0)] * strata])
