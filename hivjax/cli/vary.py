"""The `--vary` option: the range of each parameter that an ensemble varies."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivjax.cli.options import ends, number, pairs
from hivjax.errors import InputError, unknown

if TYPE_CHECKING:
    from hivjax.core.model import Model, Parameter

FORM = "NAME=LOW:HIGH, NAME=20% or all=20%"

Vary = Annotated[
    list[str] | None,
    typer.Option(
        "--vary",
        metavar="NAME=LOW:HIGH",
        help="A parameter's range. NAME=20% is a range around its value; all=20% varies every one.",
    ),
]


def ranges(
    texts: Iterable[str] | None,
    model: "Model",
    params: Mapping[str, Any] | None = None,
    preset: str | None = None,
) -> dict[str, tuple[float, float]]:
    """Parse `--vary` arguments, and return `{name: (low, high)}` in the model's order.

    Percentages are taken around the values from the preset and `params`, and are clipped to a
    parameter's bounds. `all` skips parameters that are zero or curves of time, and a range given by
    name overrides it.
    """
    from hivjax.core.curves import Curve
    from hivjax.core.setting import resolve

    requested = pairs(texts, "--vary", FORM)
    if not requested:
        raise InputError(f"Say what to vary: --vary takes {FORM}.")
    values = resolve(model, params, preset=preset).params
    default_share = None
    for name, text in requested.items():
        if name in values:
            continue
        if name.lower() != "all":
            raise unknown(f"parameter of {model.name}", name, values)
        if not text.endswith("%"):
            raise InputError(f"--vary all takes a percentage, such as all=20%, not {text!r}.")
        default_share = _parse_percentage(text, "all")

    bounds = {}
    for p in model.parameters:
        value = values[p.name]
        obstacle = "changes with time" if isinstance(value, Curve) else "is 0" if value == 0 else ""
        if p.name not in requested:
            if default_share and not obstacle:
                bounds[p.name] = _range_around(p, float(value), default_share)
        elif not requested[p.name].endswith("%"):
            bounds[p.name] = _parse_range(p, requested[p.name])
        elif obstacle:
            raise InputError(
                f"{p.name} {obstacle}, so a percentage gives no range. Use {p.name}=LOW:HIGH."
            )
        else:
            bounds[p.name] = _range_around(
                p, float(value), _parse_percentage(requested[p.name], p.name)
            )
    if not bounds:
        raise InputError(f"--vary all finds nothing to vary in {model.name}. Use NAME=LOW:HIGH.")
    return bounds


def _parse_percentage(text: str, name: str) -> float:
    percent = number(text.removesuffix("%").removeprefix("±"), f"The percentage for {name}")
    if not 0 < percent < math.inf:
        raise InputError(f"The percentage for {name} must be above 0, not {text}.")
    return percent / 100


def _range_around(p: "Parameter", value: float, share: float) -> tuple[float, float]:
    return max(value - share * abs(value), p.lower), min(value + share * abs(value), p.upper)


def _parse_range(p: "Parameter", text: str) -> tuple[float, float]:
    low, high = ends(p.name, text, "--vary", FORM)
    if not (math.isfinite(high - low) and low < high):
        raise InputError(f"The range of {p.name} must be finite and run low to high, not {text}.")
    if low < p.lower or high > p.upper:
        raise InputError(f"{p.name} must be {p.allowed}, so its range cannot be {text}.")
    return low, high
