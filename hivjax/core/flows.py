"""Flows of people between compartments, and the rates of change that they add up to."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, unknown

# A compartment, some of its stages, or None for the outside world.
End = str | tuple[str, int | slice] | None
Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Flow:
    """`rate` people a year moving from `source` to `target`.

    Each end is a compartment's name, `(name, stage)`, `(name, slice)`, or None for births and
    deaths. An array `rate` moves people stage by stage, and is summed at an end without stages.
    """

    source: End
    target: End
    rate: Any
    _: KW_ONLY
    infection: bool = False
    hiv_death: bool = False


def progression(source: str, target: End, rate: Any, *, hiv_death: bool = False) -> list[Flow]:
    """Flows along the stages of `source`, and from its last stage to `target`.

    `rate` holds the people a year leaving each stage.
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
            arriving = spread(flow.rate, flow.target, shapes)
            change[target] += arriving
        if (source := name_of(flow.source)) is not None:
            leaving = spread(flow.rate, flow.source, shapes)
            change[source] -= leaving
    return change


def total(flows: Iterable[Flow]) -> jax.Array:
    """People a year in all these flows together."""
    return jnp.asarray(sum(jnp.sum(flow.rate) for flow in flows), float)


def spread(rate: Any, end: End, shapes: Shapes) -> jax.Array:
    """`rate` laid out in the shape of the compartment at `end`."""
    name, index = end if isinstance(end, tuple) else (str(end), slice(None))
    if name not in shapes:
        raise unknown("compartment in a flow", name, shapes)
    if shapes[name] == ():
        if isinstance(end, tuple):
            raise InputError(f"A flow names a stage of {name}, which has no stages.")
        return jnp.sum(rate)
    (length,) = shapes[name]
    if isinstance(index, int) and not -length <= index < length:
        raise InputError(f"A flow names stage {index} of {name}, which has {length} stages.")
    stages = np.arange(length)[index]
    if stages.ndim == 0:
        return jnp.where(np.arange(length) == stages, jnp.sum(rate), 0.0)
    if jnp.shape(rate) != stages.shape or np.any(np.diff(stages) != 1):
        raise InputError(
            f"A flow at {name} has a rate of shape {jnp.shape(rate)}, but needs one value for each "
            f"of {stages.size} adjacent stages. For the first stage alone, write ({name!r}, 0)."
        )
    first = int(stages[0]) if stages.size else 0
    return jnp.pad(rate, (first, length - first - stages.size))
