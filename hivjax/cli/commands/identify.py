"""`hivjax identify`."""

from typing import Annotated

import typer

from hivjax.cli import fitting, options, terminal


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Fitting")(identify)


def identify(
    saved: fitting.SavedFit,
    out: options.Out,
    region: Annotated[
        str | None, typer.Argument(metavar="[REGION]", help="Needed if the fit has several.")
    ] = None,
    profile: Annotated[
        list[str] | None,
        typer.Option("--profile", metavar="NAME", help="A parameter to profile, besides R0."),
    ] = None,
    resamples: Annotated[
        int, typer.Option("--resamples", metavar="N", help="The size of the bootstrap.")
    ] = 200,
) -> None:
    """Show how much of a fit comes from its data: profiles, a bootstrap, and other priors."""
    import hivjax
    from hivjax.report import identifiability as report
    from hivjax.report.folder import result_folder

    options.claim_output(out, "identify", report.FILES)
    fit, names = hivjax.load(saved), ["R0", *(profile or ())]
    with terminal.progress_bars() as progress:
        result = hivjax.identify(
            fit, region, profiles=names, resamples=resamples, progress=progress
        )
    settings = {"region": result.region, "profiles": names, "resamples": resamples}
    inputs = fitting.fit_inputs(saved)
    with result_folder(out, "identify", settings, seed=fit._study.seed, inputs=inputs) as folder:
        report.write_identifiability(folder, result)

    for text in result.warnings:
        terminal.warn(text)
    terminal.show_table(report.interval_table(result, names), "Estimates and 95% intervals")
    terminal.show_table(report.prior_table(result), "R0 under other priors")
    terminal.show_report(out)
