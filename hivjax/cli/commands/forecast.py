"""`hivjax forecast`."""

from typing import Annotated

import typer

from hivjax.cli import fitting, options, terminal


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Fitting")(forecast)


def forecast(
    saved: fitting.SavedFit,
    until: Annotated[int, typer.Option("--until", metavar="YEAR", help="Forecast to this year.")],
    out: options.Out,
    device: options.Device = None,
) -> None:
    """Project a saved fit to a later year, without sampling again."""
    import hivjax
    from hivjax.calibration.results.store import FILES
    from hivjax.report import fit as report

    options.claim_output(out, "fit", FILES)
    result = hivjax.load(saved).forecast(until, device=device)
    report.write_fit(result, out)
    for text in report.alarms(result):
        terminal.warn(text)
    terminal.show_table(report.forecast_table(result), f"Forecast for {until}, with 95% intervals")
    terminal.show_report(out)
    if not result.converged:
        raise typer.Exit(fitting.NOT_CONVERGED)
