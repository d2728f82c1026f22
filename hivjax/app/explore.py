"""Explore: a model's curves and reproduction number, following its sliders."""

import math
from typing import Any

import numpy as np
import pandas as pd
import streamlit as st

import hivjax
from hivjax.analysis.wiring import wiring
from hivjax.app import show
from hivjax.app.choice import Choice, choose_model, parameter_label
from hivjax.app.commands import Command
from hivjax.cli import options
from hivjax.core.model import Parameter
from hivjax.errors import InputError, SolveError
from hivjax.report.diagram import flow_diagram
from hivjax.report.style import BLUE, GREY, short_number, styled

POINTS = 201  # whatever the years, since another length would compile again
REACH = 4  # a slider without an upper bound runs to this multiple of its first value
HEADLINES = {
    "plhiv": "People with HIV",
    "new_infections": "New infections a year",
    "aids_deaths": "Deaths from HIV a year",
}


@st.fragment
def view() -> None:
    controls, results = st.columns([1, 2.5], gap="large")
    with controls, show.messages():
        choice = choose_model("explore", "ale")
        years = st.slider("Years to run", 5, 200, 50, 5)
        moved, typed = _parameters(choice)
        with results:
            with st.container(), show.messages():
                params = moved | options.numbers(typed.replace(";", " ").split(), "Exact values")
                _results(choice, params, years)
            _structure(choice)


def stops(p: Parameter, value: float) -> list[float]:
    """About a hundred round values within the parameter's bounds, and `value` itself."""
    reach = REACH * abs(value) or (1.0 if p.lower >= 0 else 0.1)
    low = max(p.lower, -reach)
    high = p.upper if p.lower >= 0 and p.upper <= 1 else min(p.upper, max(reach, low + reach / 2))
    power = 10.0 ** math.floor(math.log10((high - low) / 100))
    step = next(power * n for n in (1, 2, 5, 10) if (high - low) / (power * n) <= 200 - 1e-6)
    round_values = (
        float(f"{n * step:.6g}") for n in range(math.floor(low / step), math.ceil(high / step) + 1)
    )
    others = {v for v in round_values if low <= v <= high and _printed(v) != _printed(value)}
    return sorted({value, *others})


def _printed(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.5g}"


def _parameters(choice: Choice) -> tuple[dict[str, float], str]:
    """The sliders that have been moved, and the exact values as typed."""
    state = st.session_state
    group = f"explore.{choice.name}.{choice.preset}.{state.setdefault('explore.resets', 0)}"
    moved, constants = {}, choice.constants
    with st.container(height=520):
        for p in choice.model.parameters:
            if p not in constants:
                show.quiet(f"{show.sentence(p.meaning)} ({p.name}) changes with time here.")
                continue
            value = st.select_slider(
                parameter_label(p), stops(p, constants[p]), constants[p], _printed,
                key=f"{group}.{p.name}",
            )  # fmt: skip
            if value != constants[p]:
                moved[p.name] = value
    example = next(f"{p.name}={value:.10g}" for p, value in constants.items())
    typed = st.text_input(
        "Exact values", key=f"{group}.typed values", placeholder=f"For example: {example}",
        help="NAME=VALUE, with spaces between several. They override the sliders.",
    )  # fmt: skip
    st.button(
        "Reset", on_click=lambda: state.update({"explore.resets": state["explore.resets"] + 1})
    )
    return moved, typed


def _results(choice: Choice, params: dict[str, float], years: int) -> None:
    with st.spinner("Preparing this model, which is needed only once"):
        before, number_before = _run(choice.name, choice.options, choice.preset, {}, years)
        now, number = _run(choice.name, choice.options, choice.preset, params, years)
    columns = st.columns(3)
    columns[0].metric(
        "Reproduction number", "–" if number is None else f"{number:.4g}",
        _change(number, number_before), "off",
        help="The infections that one infection causes when nobody else is infected, with the "
        "treatment and prevention set here. Above 1, HIV can spread.",
    )  # fmt: skip
    totals = {
        "plhiv": f"People with HIV in year {years}",
        "cumulative_infections": f"Infections in {years} years",
    }
    for column, (name, title) in zip(columns[1:], totals.items(), strict=True):
        last = now[name].iloc[-1]
        column.metric(title, short_number(last), _change(last, before[name].iloc[-1]), "off")
    _curves(now, before, HEADLINES)
    show.quiet(
        f"A run of a model, not a fit to data. Counts are in {choice.model.unit}."
        + " Dashed lines are the run before your changes." * bool(params)
    )
    if st.toggle("Show each compartment"):
        _curves(now, before, {c.name: f"{c.name}: {c.meaning}" for c in choice.model.compartments})
    flags = choice.flags | {"set": params, "years": years}
    show.command(Command.of("simulate", [choice.name], flags))


@st.cache_data(max_entries=64, show_spinner=False)
def _run(
    name: str, built: dict[str, int], preset: str | None, params: dict[str, float], years: int
) -> tuple[pd.DataFrame, float | None]:
    model = hivjax.model(name, **built)
    run = hivjax.simulate(model, np.linspace(0, years, POINTS), params, preset=preset)
    totals = pd.DataFrame({key: v.values.reshape(POINTS, -1).sum(1) for key, v in run.items()})
    totals["time"] = run.time.values
    try:
        return totals, hivjax.reproduction_number(model, params, preset=preset, time=0.0)
    except (InputError, SolveError):  # a model may run well and have no such number
        return totals, None


def _change(now: float | None, before: float | None) -> str | None:
    if now is None or before is None or now == before:
        return None
    return f"{'+' if now > before else '-'}{short_number(abs(now - before))}"


def _curves(now: pd.DataFrame, before: pd.DataFrame, titles: dict[str, str]) -> None:
    """Drawn by the browser, which keeps up with a slider better than images could."""
    for n, (name, title) in enumerate(titles.items()):
        if n % 3 == 0:
            row = st.columns(3)
        data = pd.DataFrame({"year": now["time"], "now": now[name], "before": before[name]})
        row[n % 3].vega_lite_chart(data, _chart(title), width="stretch", height=250)


def _chart(title: str) -> dict[str, Any]:
    ticks = "abs(datum.value) < 1000 ? format(datum.value, '.3~g') : format(datum.value, '.3~s')"

    def line(field: str, **look: Any) -> dict[str, Any]:
        axis = {"labelExpr": f"replace({ticks}, 'G', 'bn')", "tickCount": 5}
        return {
            "mark": {"type": "line", "tooltip": True, **look},
            "encoding": {
                "x": {"field": "year", "type": "quantitative", "axis": {"tickCount": 5}},
                "y": {"field": field, "type": "quantitative", "title": None, "axis": axis},
            },
        }

    return {
        "title": {"text": title, "fontSize": 14},
        "layer": [
            line("before", color=GREY, strokeDash=[5, 4], strokeWidth=1.5),
            line("now", color=BLUE, strokeWidth=2.5),
        ],
    }


def _structure(choice: Choice) -> None:
    picture, key = st.columns([2.4, 1], vertical_alignment="center")
    with picture, st.spinner("Drawing the flow diagram"):
        st.image(_diagram(choice.name, choice.options), "Flows, and the parameters that set them")
    with key:
        rows = [(c.name, c.meaning) for c in choice.model.compartments]
        show.table(pd.DataFrame(rows, columns=["Box", "Who is in it"]))


@st.cache_data(max_entries=32, show_spinner=False)
def _diagram(name: str, built: dict[str, int]) -> bytes:
    model = hivjax.model(name, **built)
    flows = wiring(model)
    with show.DRAWING, styled():
        return show.png(flow_diagram(model, flows))
