"""`hivjax optimize`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax.cli import options, source, terminal, vary
from hivjax.cli.startup import speed_up_startup


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Decisions")(optimize)


def optimize(
    name: source.SourceName,
    programmes: Annotated[
        Path,
        typer.Argument(
            metavar="PROGRAMMES", help="A .toml file of unit costs and coverage limits."
        ),
    ],
    out: options.Out,
    budget: Annotated[
        float | None, typer.Option(metavar="SUM", help="Money for all the years together.")
    ] = None,
    yearly_budget: Annotated[
        float | None, typer.Option(metavar="SUM", help="Money for each year.")
    ] = None,
    probability: Annotated[
        float | None,
        typer.Option(
            metavar="P", help="Find the least cost of this chance that Rc < 1 at the end."
        ),
    ] = None,
    reduction: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Find the least cost of averting this share."),
    ] = None,
    also: Annotated[
        list[float] | None,
        typer.Option(metavar="SUM", help="Another budget to find the best outcome at."),
    ] = None,
    objective: Annotated[
        str | None, typer.Option(metavar="infections|deaths|dalys", help="What to minimise.")
    ] = None,
    start: source.Start = None,
    until: source.Until = None,
    period: Annotated[
        int | None,
        typer.Option(metavar="YEARS", help="How long spending stays the same. By default, 5."),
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
    """Split a budget among programmes, years and regions, or find the least cost of a target.

    The file has a table for each programme, such as `[prep]` with `unit_cost = 90` and
    `most = 0.3`. That money is spent on top of present services. With `spending` in place of
    `unit_cost`, the present budget is reallocated.
    """
    speed_up_startup(needs_dask=name.lower().endswith(".py"))
    from hivjax.policy import optimize as policy
    from hivjax.report import optimize as report
    from hivjax.report.folder import result_folder
    from hivjax.report.scenario import starting_point
    from hivjax.surveillance.regions import display_name

    options.claim_output(out, "optimize", report.FILES)
    chosen = source.choose(name, region, preset, set_, option, vary_, draws, seed)
    goal_options: dict[str, Any] = {
        "budget": budget,
        "yearly_budget": yearly_budget,
        "probability": probability,
        "objective": objective,
        "start": start,
        "until": until,
        "period": period,
        "reduction": reduction,
        "budgets": also or None,
        "present": source.present(present),
    }
    with terminal.progress_bars() as progress:
        result = policy.optimize(
            chosen.source,
            programmes,
            progress=progress,
            device=device,
            **goal_options,
            **chosen.options,
        )

    settings = chosen.settings | goal_options | {"programmes": str(programmes), "goal": result.goal}
    inputs = chosen.inputs | source.hashes(programmes)
    with result_folder(out, "optimize", settings, seed=seed, inputs=inputs) as folder:
        report.write_allocation(folder, result)

    for warning in result.warnings:
        terminal.warn(warning)
    terminal.say(f"{result.goal}. {report.headline(result)}")
    for place in result.regions[: report.MAX_DRAWN]:
        label = display_name(place)
        if place in set(result.spending.region):
            terminal.show_table(report.spending_table(result, place), f"{label}: spending")
        terminal.show_table(report.outcome_table(result, place), f"{label}: outcomes")
        if text := starting_point(result.present[result.present.region == place]):
            terminal.say(text)
    if len(result.choices):
        terminal.show_table(report.choice_table(result), "How sure each choice is")
    terminal.show_report(out)
