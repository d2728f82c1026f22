"""A slider for each parameter of a model, and a box for exact values."""

import math
import re
from collections.abc import Callable

import streamlit as st

from hivjax.app import show
from hivjax.app.choice import Choice, parameter_label
from hivjax.app.session import kept
from hivjax.cli import options
from hivjax.core.model import Parameter

REACH = 4  # a slider without an upper bound runs to this multiple of its first value
_VISIBLE_SLIDERS = 5  # sliders
_TYPED = "typed values"  # no parameter has a space in its name
_RESETS = "explore.resets"


def draw(choice: Choice, on_change: Callable[[], None]) -> None:
    constants = choice.constants
    if (count := len(choice.model.parameters)) > _VISIBLE_SLIDERS:
        show.quiet(f"Scroll this box for all {count} parameters.")
    with st.container(height=520):
        for p in choice.model.parameters:
            if p not in constants:
                show.quiet(f"{show.sentence(p.meaning)} ({p.name}) changes with time here.")
                continue
            st.select_slider(
                parameter_label(p),
                stops(p, constants[p]),
                constants[p],
                _format_value,
                key=_key(choice, p.name),
                on_change=on_change,
            )
    example = next(f"{p.name}={value:.10g}" for p, value in constants.items())
    st.text_input(
        "Exact values",
        key=_key(choice, _TYPED),
        placeholder=f"For example: {example}",
        help="NAME=VALUE, with spaces between several. They override the sliders.",
    )
    st.button("Reset", on_click=_reset)


def changed(choice: Choice) -> dict[str, float]:
    """Return the values of the parameters whose slider was moved or whose value was typed."""
    state = st.session_state
    moved = {
        p.name: value
        for p, first in choice.constants.items()
        if (value := state[_key(choice, p.name)]) != first
    }
    typed = re.sub(r"\s*=\s*", "=", state[_key(choice, _TYPED)]).replace(";", " ")
    return moved | options.numbers(typed.split(), "Exact values")


def stops(p: Parameter, value: float) -> list[float]:
    """Return a slider's positions: about a hundred round values within bounds, and `value`."""
    reach = REACH * abs(value) or (1.0 if p.lower >= 0 else 0.1)
    low = max(p.lower, -reach)
    high = p.upper if p.lower >= 0 and p.upper <= 1 else min(p.upper, max(reach, low + reach / 2))
    power = 10.0 ** math.floor(math.log10((high - low) / 100))
    step = next(power * n for n in (1, 2, 5, 10) if (high - low) / (power * n) <= 200 - 1e-6)
    round_values = (
        float(f"{n * step:.6g}") for n in range(math.floor(low / step), math.ceil(high / step) + 1)
    )
    others = {
        v for v in round_values if low <= v <= high and _format_value(v) != _format_value(value)
    }
    return sorted({value, *others})


def _format_value(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.5g}"


def _key(choice: Choice, name: str) -> str:
    resets = st.session_state.get(kept(_RESETS), 0)
    return kept(f"explore.{choice.name}.{choice.options}.{choice.preset}.{resets}.{name}")


def _reset() -> None:
    st.session_state[_RESETS] = st.session_state.get(_RESETS, 0) + 1
