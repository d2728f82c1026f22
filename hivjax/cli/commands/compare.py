"""`hivjax compare`."""

from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import fitting, options, terminal


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Fitting")(compare)


def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="FIT...", help="The folders of fits of the same data.")
    ],
    out: options.Out,
    origins: Annotated[
        int, typer.Option("--origins", metavar="N", help="How many cutoffs to forecast from.")
    ] = 4,
    horizon: fitting.Horizon = 3,
    device: options.Device = None,
) -> None:
    """Rank fits of the same data by how well each forecasts from its own past."""
    import hivjax
    from hivjax.report import validation
    from hivjax.report.folder import result_folder

    options.claim_output(out, "compare", validation.COMPARISON_FILES)
    distinct = len({folder.resolve().name for folder in folders}) == len(folders)
    named = {folder.resolve().name if distinct else str(folder): folder for folder in folders}
    fits = {name: hivjax.load(folder) for name, folder in named.items()}
    with terminal.progress_bars() as progress:
        result = hivjax.compare(
            fits, origins=origins, horizon=horizon, device=device, progress=progress
        )
    settings = {"fits": list(named), "origins": origins, "horizon": horizon}
    with result_folder(out, "compare", settings, inputs=fitting.fit_inputs(*folders)) as folder:
        validation.write_comparison(folder, result)

    for text in result.warnings:
        terminal.warn(text)
    terminal.show_table(validation.ranking_table(result))
    terminal.say(validation.verdict(result))
    terminal.show_report(out)
