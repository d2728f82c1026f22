"""`hivjax scenario`."""

from typing import Annotated

import typer

from hivjax.cli import options, source, terminal, vary
from hivjax.cli.startup import speed_up_startup


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Decisions")(scenario)


def scenario(
    name: source.SourceName,
    out: options.Out,
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SCENARIO]...",
            help="Ready-made names, LEVER[@GROUP]=AMOUNT, several joined by +, or .toml files.",
        ),
    ] = None,
    start: source.Start = None,
    ramp: Annotated[
        float | None, typer.Option(metavar="YEARS", help="Time to full strength. By default, 5.")
    ] = None,
    until: source.Until = None,
    by: Annotated[
        int | None, typer.Option(metavar="YEAR", help="When to report Rc. By default, the last.")
    ] = None,
    costs: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Unit costs in a .toml file, or us-example."),
    ] = None,
    region: source.Regions = None,
    preset: options.PresetName = None,
    set_: options.Settings = None,
    option: options.ModelOptions = None,
    vary_: vary.Vary = None,
    draws: source.DrawCount = None,
    seed: options.Seed = 0,
    present: source.PresentLevels = None,
    device: options.Device = None,
) -> None:
    """Compare interventions: infections and deaths averted, Rc, and cost-effectiveness.

    The ready-made scenarios are 90-90-90, 95-95-95, earlier-treatment, delayed-treatment, prep,
    pep, condoms, behaviour, better-regimen and funding-interruption. With none named, all that the
    model can represent are run.

    Example: hivjax scenario results 95-95-95 prep=0.2 95-95-95+condoms --out scenarios
    """
    speed_up_startup(needs_dask=name.lower().endswith(".py"))
    from hivjax.policy import scenario as policy
    from hivjax.report import scenario as report
    from hivjax.report.folder import result_folder
    from hivjax.surveillance.regions import display_name

    options.claim_output(out, "scenario", report.FILES)
    chosen = source.choose(name, region, preset, set_, option, vary_, draws, seed)
    with terminal.progress_bars() as progress:
        result = policy.scenario(
            chosen.source,
            scenarios or (),
            start=start,
            ramp=ramp,
            until=until,
            by=by,
            costs=costs,
            progress=progress,
            present=source.present(present),
            device=device,
            **chosen.options,
        )

    settings = chosen.settings | {
        "scenarios": result.definitions,
        "start": result.start,
        "until": result.until,
        "by": result.by,
        "present": present,
        "costs": result.costs and vars(result.costs),
    }
    inputs = chosen.inputs | source.hashes(*scenarios or (), costs)
    with result_folder(out, "scenario", settings, seed=seed, inputs=inputs) as folder:
        report.write_scenarios(folder, result)

    for warning in result.warnings:
        terminal.warn(warning)
    for place in result.regions[: report.MAX_DRAWN]:
        title = f"{display_name(place)}, {result.start} to {result.until}, in {result.unit}"
        terminal.show_table(report.impact_table(result, place), title)
        if text := report.starting_point(result.present[result.present.region == place]):
            terminal.say(text)
        if result.costs:
            title = f"Discounted costs in {result.costs.currency}, and infections averted"
            terminal.show_table(report.cost_table(result, place, "infection"), title)
    terminal.show_table(report.strategy_table(result), "R0, and Rc by strategy")
    terminal.show_report(out)
