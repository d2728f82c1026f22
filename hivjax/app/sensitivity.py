"""Sensitivity: set ranges and a treatment strategy, and see which parameters matter."""

import streamlit as st

import hivjax
from hivjax.analysis.response import COMPARTMENT_R, R
from hivjax.app import runs, show
from hivjax.app.choice import Choice, choose_model, parameter_label
from hivjax.app.commands import Command
from hivjax.app.session import kept
from hivjax.app.workspace import Workspace
from hivjax.cli import vary
from hivjax.core.model import COMMON_OUTPUTS
from hivjax.solvers.request import output_shapes

METHODS = {"prcc": "PRCC", "sobol": "Sobol indices", "elasticity": "Elasticities"}
_ENDS, _WIDTHS = ("Lowest", "Highest"), (4, 1, 1)


def view(work: Workspace) -> None:
    controls, results = show.columns()
    ranges_place, command = results.container(), None
    with controls:
        with show.messages():
            choice = choose_model("sensitivity", "morey_leon")
            outputs = _outputs(choice.name, choice.options)
            output = st.selectbox(
                "Outcome", list(outputs), 0, outputs.__getitem__, _key(f"{choice.name}.output")
            )
            years = st.number_input(
                "Years to run", value=50, step=5, key=_key("years"), disabled=output == R
            )
            methods = st.multiselect(
                "Methods", list(METHODS), "prcc", METHODS.__getitem__, _key("methods")
            )
            samples = st.number_input("Samples", value=1024, step=256, key=_key("samples"))
            seed = st.number_input("Random seed", 0, 2**32 - 1, key=_key("seed"))
            box = ranges_place.expander("Ranges", expanded="sensitivity" not in work.results)
            with box.container(key="ranges"):
                ranges = _draw_ranges(choice)
            flags = choice.flags | {
                "vary": ranges,
                "output": output,
                "years": None if output == R else years,
                "method": methods,
                "samples": samples,
                "seed": seed or None,
            }
            command = Command.of("sensitivity", [choice.name], flags)
        runs.start_button(work, "Run the analysis", "sensitivity", command)
    with results:
        runs.latest_result(work, "sensitivity", command)


def _key(name: str) -> str:
    return kept(f"sensitivity.{name}")


@st.cache_data(show_spinner=False)
def _outputs(name: str, model_options: dict[str, int]) -> dict[str, str]:
    model = hivjax.model(name, **model_options)
    meanings = {c.name: f"{c.name}: {c.meaning}" for c in model.compartments}
    others = {
        COMPARTMENT_R if output == R else output: meanings.get(output, f"The output {output}")
        for output in output_shapes(model)
        if output not in COMMON_OUTPUTS
    }
    common = {output: show.sentence(meaning) for output, meaning in COMMON_OUTPUTS.items()}
    return {R: "The reproduction number"} | common | others


def _draw_ranges(choice: Choice) -> dict[str, str]:
    """Draw the range inputs, and return the `--vary` value of each ticked parameter.

    The command validates what was typed.
    """
    spread = st.slider(
        "Start each range at its value, plus or minus", 5, 95, 20, 5, "%d%%", _key("spread")
    )
    usual = f"{spread}%"
    around = vary.ranges([f"all={usual}"], choice.model, preset=choice.preset)
    for cell, title in zip(st.columns(_WIDTHS), ("Vary", *_ENDS), strict=True):
        with cell:
            show.quiet(title)
    ranges = {}
    for p, value in choice.constants.items():
        key = f"{choice.name}.{choice.preset}.{p.name}"
        tick, *cells = st.columns(_WIDTHS, vertical_alignment="center")
        varied = tick.checkbox(parameter_label(p), p.name in around, key=_key(key))
        offered = [f"{end:.6g}" for end in around.get(p.name, (value, value))]
        ends = [
            cell.text_input(
                f"{side} {p.name}",
                end,
                key=_key(f"{key}.{side}.{spread}"),
                disabled=not varied,
                label_visibility="collapsed",
            ).strip()
            for cell, side, end in zip(cells, _ENDS, offered, strict=True)
        ]
        if varied:
            ranges[p.name] = usual if p.name in around and ends == offered else ":".join(ends)
    if around.keys() <= ranges.keys():
        return {"all": usual} | {name: text for name, text in ranges.items() if text != usual}
    return ranges
