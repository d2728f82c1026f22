"""`hivjax analyze`."""

from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import options, terminal


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Models")(analyze)


def analyze(
    name: options.ModelName,
    preset: options.PresetName = None,
    set_: options.Settings = None,
    option: options.ModelOptions = None,
    bifurcate: Annotated[
        str | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]",
            help="The parameter of the bifurcation diagram. By default, transmission.",
        ),
    ] = None,
    order: Annotated[int, typer.Option(metavar="N", help="The order of the series.")] = 2,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder for the report, figures and tables."),
    ] = None,
) -> None:
    """Find a model's R0, elasticities, thresholds, equilibria, bifurcation and series solution."""
    import hivjax
    from hivjax.report import analysis as report
    from hivjax.report.folder import result_folder

    if out is not None:
        options.claim_output(out, "analyze", report.FILES)
    model, params = options.load_model(name, option), options.numbers(set_)
    parameter, between = _parameter_and_range(bifurcate)
    analysis = hivjax.analyze(
        model, params, preset=preset, bifurcate=parameter, between=between, order=order
    )

    terminal.say("\n".join(report.findings(analysis)) + "\n")
    terminal.show_table(report.contribution_table(analysis), "One typical infection")
    terminal.show_table(report.parameter_table(analysis), "Parameters")
    if analysis.equilibria:
        terminal.show_table(analysis.equilibria.table().iloc[:, :5], f"Equilibria, in {model.unit}")
    for caution in report.cautions(analysis):
        terminal.warn(caution)
    if out is None:
        terminal.say("For the flow diagram and the other figures, add --out DIR.")
        return
    settings = {
        "model": name,
        "options": option,
        "preset": preset,
        "set": params,
        "bifurcate": bifurcate,
        "order": order,
    }
    with result_folder(out, "analyze", settings, inputs=options.model_inputs(name)) as folder:
        report.write_analysis(folder, analysis)
    terminal.show_report(out)


def _parameter_and_range(text: str | None) -> tuple[str | None, tuple[float, float] | None]:
    if text is None or "=" not in text:
        return text, None
    name, _, ends = text.partition("=")
    return name.strip(), options.ends(name.strip(), ends, "--bifurcate", "NAME or NAME=LOW:HIGH")
