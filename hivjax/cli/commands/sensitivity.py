"""`hivjax sensitivity`."""

from typing import Annotated

import typer

from hivjax.cli import options, terminal, vary

MAX_TIMES = 200


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Decisions")(sensitivity)


def sensitivity(
    name: options.ModelName,
    out: options.Out,
    vary_: vary.Vary = None,
    output: Annotated[
        str,
        typer.Option(metavar="R|NAME", help="The reproduction number, or an output of the model."),
    ] = "R",
    preset: options.PresetName = None,
    set_: options.Settings = None,
    option: options.ModelOptions = None,
    years: options.Years = 50,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="prcc, sobol or elasticity. By default, all three."),
    ] = None,
    samples: Annotated[
        int, typer.Option(metavar="N", help="Members of the Latin hypercube, and Sobol points.")
    ] = 1024,
    seed: options.Seed = 0,
) -> None:
    """Find which parameters matter most: PRCC, Sobol indices and elasticities."""
    import numpy as np

    from hivjax.analysis import sensitivity as analysis
    from hivjax.core.curves import Curve
    from hivjax.core.setting import resolve
    from hivjax.report.folder import result_folder
    from hivjax.report.sensitivity import FILES, output_label, overview, write_sensitivity

    options.claim_output(out, "sensitivity", FILES)
    model, params = options.load_model(name, option), options.numbers(set_)
    ranges, methods = vary.ranges(vary_, model, params, preset), method or analysis.METHODS
    times = options.report_times(years)
    if len(times) > MAX_TIMES + 1:
        times = np.linspace(0, years, MAX_TIMES + 1)
    values = resolve(model, params, preset=preset).params.values()
    timeless = output == "R" and not any(isinstance(value, Curve) for value in values)
    result = analysis.sensitivity(
        model,
        ranges,
        params,
        preset=preset,
        output=output,
        times=None if timeless else times,
        methods=methods,
        samples=samples,
        seed=seed,
    )

    settings = {
        "model": name,
        "options": option,
        "preset": preset,
        "set": params,
        "vary": ranges,
        "output": output,
        "years": result.time,
        "methods": methods,
        "samples": samples,
    }
    inputs = options.model_inputs(name)
    with result_folder(out, "sensitivity", settings, seed=seed, inputs=inputs) as folder:
        write_sensitivity(folder, result)
    for warning in result.warnings:
        terminal.warn(warning)
    terminal.show_table(overview(result), f"Sensitivity of {output_label(result)}")
    terminal.show_report(out)
