"""`hivjax fit`."""

import shutil
from contextlib import suppress
from typing import Annotated

import typer

from hivjax.cli import fitting, options, reading, terminal
from hivjax.cli.startup import speed_up_startup

CHECKPOINTS = ".hivjax-checkpoints"
_MAX_NOTICES = 5


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Fitting")(fit)


def fit(
    out: options.Out,
    regions: fitting.Regions = None,
    all_: fitting.All = False,
    data: fitting.Data = None,
    latest: fitting.Latest = False,
    study: fitting.StudyFile = None,
    method: fitting.Method = None,
    until: Annotated[
        int | None, typer.Option("--until", metavar="YEAR", help="Forecast to this year.")
    ] = None,
    seed: fitting.Seed = None,
    pool: Annotated[bool | None, typer.Option("--pool", help="Fit the regions jointly.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the regions that an earlier run finished.")
    ] = False,
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="Send regions to a Dask scheduler."),
    ] = None,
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
    """Fit regions' surveillance data, and report R0, Rc and Reff with their intervals.

    Exits with 3 if a region did not converge or could not be fitted; the files are still written.
    """
    given = dict(locals())
    speed_up_startup(needs_dask=bool(scheduler or study) or str(model).lower().endswith(".py"))
    import hivjax
    from hivjax.calibration.results import checkpoints, store
    from hivjax.report import fit as report
    from hivjax.report import uneven_risk

    options.claim_output(out, "fit", (*store.FILES, uneven_risk.FILE))
    arguments = fitting.arguments(given)
    saved_progress = checkpoints.Checkpoints(out / CHECKPOINTS, reuse=resume, finished=out)
    with terminal.progress_bars() as progress:
        result = hivjax.fit(
            **arguments, checkpoints=saved_progress, scheduler=scheduler, progress=progress
        )
        progress("Report", 0.0, "drawing")
        report.write_fit(result, out)
        progress("Report", 1.0, "written")
    with suppress(OSError):
        shutil.rmtree(out / CHECKPOINTS)

    for text in report.alarms(result):
        terminal.warn(text)
    terminal.show_table(report.headline_table(result))
    notices, (first, *others) = arguments["table"].attrs.get("notices", []), result.regions
    assumed = [] if others else result.assumptions(first)
    for text in (*report.general_warnings(result), *assumed, *notices[:_MAX_NOTICES]):
        terminal.say(text)
    if len(notices) > _MAX_NOTICES:
        terminal.say(f"And {len(notices) - _MAX_NOTICES} more: see hivjax data list FILE.")
    terminal.show_report(out)
    if not result.converged:
        raise typer.Exit(fitting.NOT_CONVERGED)
