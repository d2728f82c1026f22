"""`hivjax backtest`."""

from typing import Annotated

import typer

from hivjax.cli import fitting, options, reading, terminal


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Fitting")(backtest)


def backtest(
    out: options.Out,
    cutoff: Annotated[
        list[int],
        typer.Option("--cutoff", metavar="YEAR", help="The last year that a fit may see."),
    ],
    regions: fitting.Regions = None,
    all_: fitting.All = False,
    horizon: fitting.Horizon = 5,
    data: fitting.Data = None,
    latest: fitting.Latest = False,
    study: fitting.StudyFile = None,
    method: fitting.Method = None,
    seed: fitting.Seed = None,
    device: options.Device = None,
    model: fitting.Model = None,
    option: options.ModelOptions = None,
    preset: options.PresetName = None,
    free: fitting.Free = None,
    varying: fitting.Varying = None,
    prior: fitting.Prior = None,
    set_: options.Settings = None,
    solver: fitting.Solver = None,
    chains: fitting.Chains = None,
    warmup: fitting.Warmup = None,
    draws: fitting.Draws = None,
    indicator: reading.Indicator = None,
    ages: reading.Ages = None,
    unit: reading.Unit = None,
    region: reading.Region = None,
    decimal: reading.DecimalMark = None,
    encoding: reading.Encoding = None,
    prefer: reading.Prefer = None,
) -> None:
    """Score forecasts from a cutoff against what followed, beside two simple rules."""
    given = dict(locals())
    import hivjax
    from hivjax.report import validation
    from hivjax.report.folder import result_folder

    options.claim_output(out, "backtest", validation.BACKTEST_FILES)
    arguments = fitting.arguments(given)
    arguments.update(cutoff=cutoff, horizon=horizon)
    with terminal.progress_bars() as progress:
        result = hivjax.backtest(**arguments, progress=progress)
    inputs = arguments.pop("table").attrs["inputs"] | options.model_inputs(
        arguments.get("model", "")
    )
    with result_folder(
        out, "backtest", arguments, seed=arguments.get("seed", 0), inputs=inputs
    ) as folder:
        validation.write_backtest(folder, result)

    for text in validation.backtest_warnings(result):
        terminal.warn(text)
    for against in result.scores.against.unique():
        terminal.show_table(validation.score_table(result, against), f"Against {against}s")
    if result.skipped:
        terminal.say(f"{len(result.skipped)} could not be scored; the report says why.")
    terminal.show_report(out)
