"""`hivjax simulate`."""

from contextlib import suppress

import typer

from hivjax.cli import options, terminal
from hivjax.errors import InputError, SolveError

TIMES_A_YEAR = 4


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Models")(simulate)


def simulate(
    name: options.ModelName,
    out: options.Out,
    preset: options.PresetName = None,
    set_: options.Settings = None,
    option: options.ModelOptions = None,
    years: options.Years = 50,
) -> None:
    """Run a model once, and write its curves as a report, CSV and netCDF."""
    import hivjax
    from hivjax.core.setting import resolve
    from hivjax.report.folder import result_folder
    from hivjax.report.simulation import FILES, write_simulation

    options.claim_output(out, "simulate", FILES)
    model, params = options.load_model(name, option), options.numbers(set_)
    times = options.report_times(years, TIMES_A_YEAR)
    run = hivjax.simulate(model, times, params, preset=preset)
    reproduction = None
    with suppress(InputError, SolveError):  # a model may run well and have no such number
        reproduction = hivjax.reproduction_number(model, params, preset=preset, time=0.0)

    settings = {"model": name, "options": option, "preset": preset, "set": params, "years": years}
    with result_folder(out, "simulate", settings, inputs=options.model_inputs(name)) as folder:
        write_simulation(folder, resolve(model, params, preset=preset), run, reproduction)

    shown = ["population", "plhiv", "new_infections", "aids_deaths"]
    ends = run[shown].isel(time=[0, len(times) // 2, -1]).to_dataframe().reset_index()
    terminal.show_table(ends, f"{model.name}, in {model.unit}")
    if reproduction is not None:
        terminal.say(f"Reproduction number: {reproduction:.4g}")
    terminal.show_report(out)
