"""`hivjax models`."""

from typing import Annotated

import typer

from hivjax.cli import options, terminal
from hivjax.errors import InputError


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Models")(models)


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A built-in model, or a Python file.")
    ] = None,
    option: options.ModelOptions = None,
) -> None:
    """List the models, or one model's strata, compartments, parameters, levers and outputs."""
    import pandas as pd

    from hivjax.models import BUILT_IN
    from hivjax.solvers.request import output_shapes, state_size

    if name is None:
        if option:
            raise InputError("--option needs a model, as in: hivjax models MODEL --option m=43")
        built = [options.load_model(name) for name in BUILT_IN]
        rows = [(m.name, state_size(m), m.description) for m in built]
        terminal.show_table(pd.DataFrame(rows, columns=["Model", "States", "Description"]))
        return

    model = options.load_model(name, option)
    terminal.say(f"{model.name}: {model.description}\nCounts are in {model.unit}.\n")
    if model.strata:
        terminal.say(f"Each compartment is divided into {model.shares.size:,} cells.")
        strata = [(dimension, ", ".join(labels)) for dimension, labels in model.strata.items()]
        terminal.show_table(pd.DataFrame(strata, columns=["Dimension", "Strata"]))
    compartments = [(c.name, c.stages or 1, c.infected, c.meaning) for c in model.compartments]
    terminal.show_table(
        pd.DataFrame(compartments, columns=["Compartment", "Stages", "Infected", "Meaning"])
    )
    parameters = [
        (p.name, f"{p.default:g}", p.unit, p.allowed, p.meaning) for p in model.parameters
    ]
    terminal.show_table(
        pd.DataFrame(parameters, columns=["Parameter", "Default", "Unit", "Allowed", "Meaning"])
    )
    if model.inputs:
        arrays = [
            (a.name, " x ".join(map(str, a.default.shape)) or "1", a.unit, a.meaning)
            for a in model.inputs
        ]
        terminal.show_table(pd.DataFrame(arrays, columns=["Array", "Shape", "Unit", "Meaning"]))
    terminal.say(f"Presets: {', '.join(model.presets) or 'none'}")
    terminal.say(f"Levers: {', '.join(lever.name for lever in model.levers) or 'none'}")
    derived = [output for output in output_shapes(model) if output not in model.shapes]
    terminal.say(f"Outputs: each compartment, {', '.join(derived)}")
