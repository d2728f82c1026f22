"""`hivjax ensemble`."""

import shutil
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax.cli import options, terminal, vary
from hivjax.errors import InputError, SolveError

UNFINISHED = "unfinished"  # the folder, inside --out, that a killed run leaves
MEMBERS, YEARS = 10_000, 50
_FILE, _SPEED = "Members from a file or a fit", "Solver and hardware"


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Models")(ensemble)


def _option(flag: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


def ensemble(
    name: options.ModelName,
    out: options.Out,
    vary_: vary.Vary = None,
    members: Annotated[
        int | None,
        _option("--members", "N", "How many. By default 10,000, or all of a fit's draws."),
    ] = None,
    design: Annotated[
        str | None, _option("--design", "NAME", "lhs (the default), sobol, random or grid.")
    ] = None,
    preset: options.PresetName = None,
    set_: options.Settings = None,
    option: options.ModelOptions = None,
    years: Annotated[
        float | None, _option("--years", "N", "How long to run; 50 by default.")
    ] = None,
    output: Annotated[
        list[str] | None, _option("--output", "NAME", "A compartment or other output to summarise.")
    ] = None,
    seed: options.Seed = 0,
    store: Annotated[bool, _option("--store", None, "Keep every trajectory, as Zarr.")] = False,
    resume: Annotated[bool, _option("--resume", None, "Continue an unfinished run.")] = False,
    from_: Annotated[
        Path | None,
        _option(
            "--from", "PATH", "A CSV file with a column a parameter, or a fit's folder.", _FILE
        ),
    ] = None,
    decimal: Annotated[
        str | None, _option("--decimal", "MARK", "The file's decimal mark: point or comma.", _FILE)
    ] = None,
    region: Annotated[str | None, _option("--region", "NAME", "The fit's region.", _FILE)] = None,
    until: Annotated[int | None, _option("--until", "YEAR", "Run the fit to then.", _FILE)] = None,
    device: Annotated[
        str | None, _option("--device", "NAME", "cpu or cuda; by default the best found.", _SPEED)
    ] = None,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "Use a Dask scheduler's workers.", _SPEED)
    ] = None,
    precision: Annotated[
        str, _option("--precision", "NAME", "float64 or float32.", _SPEED)
    ] = "float64",
    rtol: Annotated[float, _option("--rtol", "X", "The relative tolerance.", _SPEED)] = 1e-7,
    max_steps: Annotated[int, _option("--max-steps", "N", "For each member.", _SPEED)] = 20_000,
    stiff: Annotated[
        bool,
        _option("--stiff", None, "Solve implicitly the members that run out of steps.", _SPEED),
    ] = False,
) -> None:
    """Run a model for many members, and write a fan chart and quantiles."""
    import hivjax
    from hivjax.cli import ensemble_members as sources
    from hivjax.engine.job import PrecisionWarning
    from hivjax.engine.streaming import OUTPUTS
    from hivjax.report import ensemble as report
    from hivjax.report.folder import check_folder, result_folder

    check_folder(out, "ensemble", (*report.FILES, *[report.STORE] * store))
    model, fixed = options.load_model(name, option), options.numbers(set_)
    times = options.report_times(YEARS if years is None else years)
    if from_ is None:
        _refuse("without --from", region=region, until=until, decimal=decimal)
        ranges, size = (
            vary.ranges(vary_, model, fixed, preset),
            MEMBERS if members is None else members,
        )
        made = hivjax.design(ranges, size, method=design or "lhs", seed=seed)
        source = sources.from_design(model, times, made, fixed)
    elif sources.is_fit(from_):
        _refuse("with a fit", vary=vary_, design=design, preset=preset, years=years)
        own = name.lower().endswith(".py")
        source = sources.from_fit(model, own, from_, fixed, region, members, until, seed)
    else:
        _refuse(
            "with a file", vary=vary_, design=design, members=members, region=region, until=until
        )
        source = sources.from_file(model, times, from_, fixed, decimal)

    work, existed = out / UNFINISHED, out.exists()
    _take_up(work, resume)
    outputs = list(dict.fromkeys(output or OUTPUTS))
    solver = {"precision": precision, "rtol": rtol, "max_steps": max_steps, "stiff": stiff}
    try:
        with terminal.progress_bars() as bars, warnings.catch_warnings():
            warnings.simplefilter("ignore", PrecisionWarning)  # it is among the cautions
            summary = hivjax.stream(
                source.model, source.times, source.params, source.initial, preset=preset,
                outputs=outputs, store=work / report.STORE if store else None, checkpoint=work,
                scheduler=scheduler, progress=_progress(bars), device=device, **solver,
            )  # fmt: skip
        if summary.left_out == summary.members:
            shutil.rmtree(work)
            raise SolveError(f"No member could be solved. {summary.reasons}.".replace("\n", "; "))
    except BaseException:
        _leave(work, existed)
        raise

    settings = {
        "model": name, "options": option, "preset": preset, "set": fixed, "ranges": source.ranges,
        "design": None if from_ else design or "lhs", "from": from_, "region": region,
        "members": summary.members, "times": source.times[[0, -1]], "outputs": outputs,
        "device": summary.device, **solver,
    }  # fmt: skip
    cautions = report.cautions(summary) + source.warnings
    inputs = options.model_inputs(name) | source.inputs
    with result_folder(out, "ensemble", settings, seed=seed, inputs=inputs) as folder:
        report.write_ensemble(
            folder, source.model, summary, outputs, source.description, source.ranges, fixed,
            preset, cautions, store=work / report.STORE if store else None,
        )  # fmt: skip
    shutil.rmtree(work)

    for caution in cautions:
        terminal.warn(caution)
    terminal.say(source.description.replace("below", "in the report"))
    title = f"{summary.members - summary.left_out:,} members at year {source.times[-1]:g}"
    terminal.say(f"Counts are in {model.unit}.")
    terminal.show_table(report.final_table(summary, outputs), title)
    terminal.show_report(out)


def _refuse(when: str, **flags: Any) -> None:
    for flag, value in flags.items():
        if value is not None:
            raise InputError(f"--{flag} has no meaning {when}.")


def _take_up(work: Path, resume: bool) -> None:
    from hivjax.engine.checkpoint import members_done

    if done := members_done(work):
        if not resume:
            raise InputError(
                f"{work} holds a run that stopped after {done:,} members. Add --resume to "
                "continue it, or delete that folder to start afresh."
            )
        terminal.say(f"Resuming after {done:,} members.")
        return
    if work.exists() and not _is_ours(work):
        raise InputError(f"{work} exists, and is not hivjax's. Move it, or choose another folder.")
    shutil.rmtree(work, ignore_errors=True)
    if resume:
        terminal.say("There is nothing to resume: starting from the first member.")


def _is_ours(work: Path) -> bool:
    from hivjax.engine.checkpoint import STATE
    from hivjax.report.ensemble import STORE

    ours = (STATE, STORE, ".hivjax-")
    return work.is_dir() and all(path.name.startswith(ours) for path in work.iterdir())


def _leave(work: Path, out_existed: bool) -> None:
    """After a failure or Ctrl-C, keep only what can be resumed."""
    from hivjax.engine.checkpoint import STATE

    if (work / STATE).exists():
        terminal.console(stderr=True).print(f"Progress is kept in {work}, for --resume.")
        return
    shutil.rmtree(work, ignore_errors=True)
    if not out_existed and work.parent.is_dir() and not any(work.parent.iterdir()):
        work.parent.rmdir()


def _progress(bars: Callable[[str, float, str], None]) -> Callable[[int, int], None]:
    marks: list[tuple[float, int]] = []  # the second is the first after compiling

    def show(done: int, total: int) -> None:
        doing = f"{done:,} of {total:,}" if marks else "compiling"
        if len(marks) < 2:
            marks.append((time.monotonic(), done))
        elif (elapsed := time.monotonic() - marks[1][0]) > 0.5:
            rate = (done - marks[1][1]) / elapsed
            doing += f", {rate:,.0f} a second" + f", {(total - done) / rate:,.0f} s left" * (
                done < total
            )
        bars("Members", done / total, doing)

    return show
