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
    """`{name: (low, high)}`, in the model's order.

    Percentages are taken around the preset and `params`, and stop at a parameter's bounds. `all`
    leaves out the parameters that are zero or curves, and yields to those that are named.
    """
    from hivjax.core.curves import Curve
    from hivjax.core.setting import resolve

    asked = pairs(texts, "--vary", FORM)
    if not asked:
        raise InputError(f"Say what to vary: --vary takes {FORM}.")
    values = resolve(model, params, preset=preset).params
    everything = None
    for name, text in asked.items():
        if name in values:
            continue
        if name.lower() != "all":
            raise unknown(f"parameter of {model.name}", name, values)
        if not text.endswith("%"):
            raise InputError(f"--vary all takes a percentage, such as all=20%, not {text!r}.")
        everything = _share(text, "all")

    found = {}
    for p in model.parameters:
        value = values[p.name]
        obstacle = "changes with time" if isinstance(value, Curve) else "is 0" if value == 0 else ""
        if p.name not in asked:
            if everything and not obstacle:
                found[p.name] = _around(p, float(value), everything)
        elif not asked[p.name].endswith("%"):
            found[p.name] = _between(p, asked[p.name])
        elif obstacle:
            raise InputError(
                f"{p.name} {obstacle}, so a percentage gives no range. Use {p.name}=LOW:HIGH."
            )
        else:
            found[p.name] = _around(p, float(value), _share(asked[p.name], p.name))
    if not found:
        raise InputError(f"--vary all finds nothing to vary in {model.name}. Use NAME=LOW:HIGH.")
    return found


def _share(text: str, name: str) -> float:
    percent = number(text.removesuffix("%").removeprefix("±"), f"The percentage for {name}")
    if not 0 < percent < math.inf:
        raise InputError(f"The percentage for {name} must be above 0, not {text}.")
    return percent / 100


def _around(p: "Parameter", value: float, share: float) -> tuple[float, float]:
    return max(value - share * abs(value), p.lower), min(value + share * abs(value), p.upper)


def _between(p: "Parameter", text: str) -> tuple[float, float]:
    low, high = ends(p.name, text, "--vary", FORM)
    if not (math.isfinite(high - low) and low < high):
        raise InputError(f"The range of {p.name} must be finite and run low to high, not {text}.")
    if low < p.lower or high > p.upper:
        raise InputError(f"{p.name} must be {p.allowed}, so its range cannot be {text}.")
    return low, high
