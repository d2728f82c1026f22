"""`hivjax ensemble`."""

import shutil
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax.cli import options, terminal, vary
from hivjax.cli.options import flag
from hivjax.cli.startup import speed_up_startup
from hivjax.errors import InputError, SolveError
from hivjax.progress import Progress

MEMBERS, YEARS = 10_000, 50
_FILE, _SPEED = "Members from a file or a fit", "Solver and hardware"


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Models")(ensemble)


def ensemble(
    name: options.ModelName,
    out: options.Out,
    vary_: vary.Vary = None,
    members: Annotated[
        int | None,
        flag("--members", "N", "How many. By default 10,000, or all of a fit's draws."),
    ] = None,
    design: Annotated[
        str | None, flag("--design", "NAME", "lhs (the default), sobol, random or grid.")
    ] = None,
    preset: options.PresetName = None,
    set_: options.Settings = None,
    option: options.ModelOptions = None,
    years: Annotated[float | None, flag("--years", "N", "How long to run; 50 by default.")] = None,
    output: Annotated[
        list[str] | None, flag("--output", "NAME", "A compartment or other output to summarise.")
    ] = None,
    seed: options.Seed = 0,
    stochastic: Annotated[
        bool, flag("--stochastic", None, "Move whole people at random, and report extinction.")
    ] = False,
    store: Annotated[bool, flag("--store", None, "Keep every trajectory, as Zarr.")] = False,
    resume: Annotated[bool, flag("--resume", None, "Continue an unfinished run.")] = False,
    from_: Annotated[
        Path | None,
        flag("--from", "PATH", "A CSV file with a column a parameter, or a fit's folder.", _FILE),
    ] = None,
    decimal: Annotated[
        str | None, flag("--decimal", "MARK", "The file's decimal mark: point or comma.", _FILE)
    ] = None,
    region: Annotated[str | None, flag("--region", "NAME", "The fit's region.", _FILE)] = None,
    until: Annotated[int | None, flag("--until", "YEAR", "Run the fit to then.", _FILE)] = None,
    device: Annotated[
        str | None, flag("--device", "NAME", "cpu or cuda; by default the best found.", _SPEED)
    ] = None,
    scheduler: Annotated[
        str | None, flag("--scheduler", "ADDRESS", "Use a Dask scheduler's workers.", _SPEED)
    ] = None,
    precision: Annotated[
        str, flag("--precision", "NAME", "float64 or float32.", _SPEED)
    ] = "float64",
    rtol: Annotated[float, flag("--rtol", "X", "The relative tolerance.", _SPEED)] = 1e-7,
    max_steps: Annotated[int, flag("--max-steps", "N", "For each member.", _SPEED)] = 20_000,
    stiff: Annotated[
        bool | None,
        flag(
            "--stiff/--no-stiff",
            None,
            "Solve implicitly the members that run out of steps; by default, up to 200 states.",
            _SPEED,
        ),
    ] = None,
) -> None:
    """Run a model for many members, and write a fan chart and quantiles."""
    speed_up_startup(needs_dask=bool(scheduler or from_) or name.lower().endswith(".py"))
    import hivjax
    from hivjax.cli import ensemble_members as sources
    from hivjax.cli import unfinished
    from hivjax.ensembles.precision import PrecisionWarning
    from hivjax.ensembles.streaming import OUTPUTS
    from hivjax.report import ensemble as report
    from hivjax.report.folder import result_folder

    options.claim_output(out, "ensemble", (*report.FILES, *([report.STORE] if store else [])))
    model, fixed = options.load_model(name, option), options.numbers(set_)
    times = options.report_times(YEARS if years is None else years)
    size = MEMBERS if members is None else members
    if from_ is None:
        _reject_flags("without --from", region=region, until=until, decimal=decimal)
    if repeats := stochastic and from_ is None and not vary_:
        _reject_flags("without --vary", design=design)
        source = sources.repeats(model, times, fixed)
    elif from_ is None:
        ranges = vary.ranges(vary_, model, fixed, preset)
        sampled_design = hivjax.design(ranges, size, method=design or "lhs", seed=seed)
        source = sources.from_design(model, times, sampled_design, fixed)
    elif sources.is_fit(from_):
        _reject_flags(
            "with a fit", vary=vary_, design=design, preset=preset, years=years, decimal=decimal
        )
        is_user_model = name.lower().endswith(".py")
        source = sources.from_fit(model, is_user_model, from_, fixed, region, members, until, seed)
    else:
        _reject_flags(
            "with a file", vary=vary_, design=design, members=members, region=region, until=until
        )
        source = sources.from_file(model, times, from_, fixed, decimal)

    work = out / unfinished.NAME
    unfinished.take_up(work, resume)
    outputs = list(dict.fromkeys(output or OUTPUTS))
    solver: dict[str, Any] = {
        "precision": precision,
        "rtol": rtol,
        "max_steps": max_steps,
        "stiff": stiff,
        "stochastic": stochastic,
    }
    try:
        with terminal.progress_bars() as bars, warnings.catch_warnings():
            warnings.simplefilter("ignore", PrecisionWarning)  # it is among the cautions
            summary = hivjax.stream(
                source.model,
                source.times,
                source.params,
                source.initial,
                preset=preset,
                outputs=outputs,
                store=work / report.STORE if store else None,
                checkpoint=work,
                scheduler=scheduler,
                progress=_progress_callback(bars),
                device=device,
                seed=seed,
                members=size if repeats else None,
                **solver,
            )
        if summary.left_out == summary.members:
            shutil.rmtree(work)
            raise SolveError(f"No member could be solved. {summary.reasons}.".replace("\n", "; "))
    except BaseException:
        unfinished.leave(work)
        raise

    settings = {
        "model": name,
        "options": option,
        "preset": preset,
        "set": fixed,
        "ranges": source.ranges,
        "design": None if from_ or repeats else design or "lhs",
        "from": from_,
        "region": region,
        "members": summary.members,
        "times": source.times[[0, -1]],
        "outputs": outputs,
        "device": summary.device,
        **solver,
    }
    cautions = report.cautions(source.model, summary) + source.warnings
    inputs = options.model_inputs(name) | source.inputs
    with result_folder(out, "ensemble", settings, seed=seed, inputs=inputs) as folder:
        report.write_ensemble(
            folder,
            source.model,
            summary,
            outputs,
            source.description,
            source.ranges,
            fixed,
            preset,
            cautions,
            store=work / report.STORE if store else None,
        )
    shutil.rmtree(work)

    for caution in cautions:
        terminal.warn(caution)
    terminal.say(source.description.replace("below", "in the report"))
    title = f"{summary.members - summary.left_out:,} members at year {source.times[-1]:g}"
    terminal.say(f"Counts are in {model.unit}.")
    terminal.show_table(report.final_table(summary, outputs), title)
    if stochastic:
        terminal.say(report.extinction(summary))
    terminal.show_report(out)


def _reject_flags(when: str, **flags: Any) -> None:
    """Raise `InputError` if any of `flags` was given, since they have no meaning `when`."""
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"--{name} has no meaning {when}.")


def _progress_callback(bars: Progress) -> Callable[[int, int], None]:
    """Return a callback that shows the members done, their rate and the time left."""
    marks: list[tuple[float, int]] = []  # (time, done); the second is the first after compiling

    def show(done: int, total: int) -> None:
        doing = f"{done:,} of {total:,}" if marks else "compiling"
        if len(marks) < 2:
            marks.append((time.monotonic(), done))
        elif (elapsed := time.monotonic() - marks[1][0]) > 0.5:
            rate = (done - marks[1][1]) / elapsed
            doing += f", {rate:,.0f} a second" + (
                f", {(total - done) / rate:,.0f} s left" if done < total else ""
            )
        bars("Members", done / total, doing)

    return show
