"""The Explore view: a model's curves and reproduction number, updated as sliders move."""

import threading

import numpy as np
import pandas as pd
import streamlit as st

import hivjax
from hivjax.analysis.wiring import wiring
from hivjax.app import charts, show, sliders
from hivjax.app.choice import Choice, choose_model
from hivjax.app.commands import Command
from hivjax.app.session import kept
from hivjax.errors import InputError, SolveError
from hivjax.report.cells import short_number
from hivjax.report.diagram import flow_diagram
from hivjax.report.style import svg

POINTS = 201  # fixed, because a different number of output times would recompile
# Matplotlib's style is global, and each browser tab has a thread of its own.
_DRAWING = threading.Lock()
HEADLINES = {
    "plhiv": "People with HIV",
    "new_infections": "New infections a year",
    "aids_deaths": "Deaths from HIV a year",
}


def view() -> None:
    controls, results = show.columns()
    with controls, show.messages():
        choice = choose_model("explore", "ale")
        st.slider(
            "Years to run", 5, 200, 50, 5, key=kept("explore.years"), on_change=_rerun_results
        )
        sliders.draw(choice, on_change=_rerun_results)
        with results:
            _results_fragment(choice)
            _draw_structure(choice)


def _rerun_results() -> None:
    """Rerun only the results, since resending the sliders takes longer than the model."""
    st.rerun("explore.results")


@st.fragment(key="explore.results")
def _results_fragment(choice: Choice) -> None:
    with show.messages():
        _draw_results(choice, sliders.changed(choice), st.session_state[kept("explore.years")])


def _draw_results(choice: Choice, params: dict[str, float], years: int) -> None:
    with st.spinner("Preparing this model, which is needed only once"):
        before, number_before = _simulate(choice.name, choice.options, choice.preset, {}, years)
        now, number = _simulate(choice.name, choice.options, choice.preset, params, years)
    columns = st.columns(3)
    columns[0].metric(
        "Reproduction number",
        "–" if number is None else f"{number:.4g}",
        _format_change(number, number_before),
        "off",
        help="The infections that one infection causes when nobody else is infected, with the "
        "treatment and prevention set here. Above 1, HIV can spread.",
    )
    totals = {
        "plhiv": f"People with HIV in year {years}",
        "cumulative_infections": f"Infections in {years} years",
    }
    for column, (name, title) in zip(columns[1:], totals.items(), strict=True):
        last = now[name].iloc[-1]
        column.metric(title, short_number(last), _format_change(last, before[name].iloc[-1]), "off")
    charts.curves(now, before, HEADLINES)
    show.quiet(
        f"A run of a model, not a fit to data. Counts are in {choice.model.unit}."
        + (" Dashed lines are the run before your changes." if params else "")
    )
    if st.toggle("Show each compartment"):
        charts.curves(
            now, before, {c.name: f"{c.name}: {c.meaning}" for c in choice.model.compartments}
        )
    flags = choice.flags | {"set": params, "years": years}
    show.command(Command.of("simulate", [choice.name], flags))


@st.cache_data(max_entries=64, show_spinner=False)
def _simulate(
    name: str,
    model_options: dict[str, int],
    preset: str | None,
    params: dict[str, float],
    years: int,
) -> tuple[pd.DataFrame, float | None]:
    """Return each output's total over time, and the reproduction number if there is one."""
    model = hivjax.model(name, **model_options)
    run = hivjax.simulate(model, np.linspace(0, years, POINTS), params, preset=preset)
    totals = pd.DataFrame({key: v.values.reshape(POINTS, -1).sum(1) for key, v in run.items()})
    totals["time"] = run.time.values
    try:
        return totals, hivjax.reproduction_number(model, params, preset=preset, time=0.0)
    except (InputError, SolveError):  # a model may run well and have no such number
        return totals, None


def _format_change(now: float | None, before: float | None) -> str | None:
    if now is None or before is None or now == before:
        return None
    return f"{'+' if now > before else '-'}{short_number(abs(now - before))}"


def _draw_structure(choice: Choice) -> None:
    picture, key = st.columns([2.4, 1], vertical_alignment="center")
    with picture, st.spinner("Drawing the flow diagram"):
        st.image(_diagram(choice.name, choice.options), "Flows, and the parameters that set them")
    with key:
        rows = [(c.name, c.meaning) for c in choice.model.compartments]
        show.table(pd.DataFrame(rows, columns=["Box", "Who is in it"]))


@st.cache_data(max_entries=32, show_spinner=False)
def _diagram(name: str, model_options: dict[str, int]) -> str:
    model = hivjax.model(name, **model_options)
    flows = wiring(model)
    with _DRAWING:
        return svg(flow_diagram(model, flows)).decode()
