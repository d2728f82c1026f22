"""`hivjax data`: import, look at and download surveillance data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hivjax.cli import reading, terminal

if TYPE_CHECKING:
    import pandas as pd

_FILES_HELP = "Files or folders, as they were downloaded."
Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help=_FILES_HELP)]
OptionalFiles = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[FILE]...", help=f"{_FILES_HELP} With none, the embedded data."),
]
Data = Annotated[
    list[Path] | None, typer.Option("--data", metavar="FILE", help="A file, as 'fit' takes it.")
]
Subgroups = Annotated[
    bool,
    typer.Option(
        "--subgroups",
        help="Also read each sex, other ages, key populations and all of a Spectrum file.",
    ),
]
OutFile = Annotated[Path, typer.Option("--out", metavar="FILE.csv", help="The table to write.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, help="Import, look at and download surveillance data."
    )
    group.command("import")(import_)
    group.command("list")(list_)
    group.command()(show)
    group.command()(download)
    app.add_typer(group, name="data", rich_help_panel="Data")


def import_(
    context: typer.Context,
    files: Files,
    out: OutFile,
    indicator: reading.Indicator = None,
    ages: reading.Ages = None,
    unit: reading.Unit = None,
    region: reading.Region = None,
    decimal: reading.DecimalMark = None,
    encoding: reading.Encoding = None,
    prefer: reading.Prefer = None,
    subgroups: Subgroups = False,
) -> None:
    """Merge publishers' files and your own into one observation table."""
    from hivjax.surveillance.storage import check_target

    check_target(out, files)
    _write(_read(context, files), out)


def list_(
    context: typer.Context,
    files: OptionalFiles = None,
    data: Data = None,
    indicator: reading.Indicator = None,
    ages: reading.Ages = None,
    unit: reading.Unit = None,
    region: reading.Region = None,
    decimal: reading.DecimalMark = None,
    encoding: reading.Encoding = None,
    prefer: reading.Prefer = None,
    subgroups: Subgroups = False,
) -> None:
    """List the regions in the data, with their years and indicators."""
    from hivjax.surveillance.contents import by_region

    frame = _read(context, [*(data or ()), *(files or ())])
    terminal.show_table(by_region(frame))
    _show_sources(frame)


def show(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="REGION", help="A region's code or name.")],
    files: OptionalFiles = None,
    data: Data = None,
    values: Annotated[bool, typer.Option("--values", help="Show every value too.")] = False,
    indicator: reading.Indicator = None,
    ages: reading.Ages = None,
    unit: reading.Unit = None,
    region: reading.Region = None,
    decimal: reading.DecimalMark = None,
    encoding: reading.Encoding = None,
    prefer: reading.Prefer = None,
    subgroups: Subgroups = False,
) -> None:
    """Show one region's series, and what was skipped and why."""
    from hivjax.surveillance import contents, regions

    reading.refuse_file_as_region(name)
    frame = _read(context, [*(data or ()), *(files or ())])
    code = regions.find(name, frame["region"])
    rows = frame[frame["region"] == code]
    display_name = regions.display_name(code)
    terminal.say(display_name if display_name == code else f"{display_name} ({code})")
    terminal.show_table(contents.by_series(rows))
    if values:
        terminal.show_table(contents.every_value(rows))
    _show_sources(rows)


def download(
    out: OutFile = Path("world_bank.csv"),
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[REGION]...", help="Codes or names. With none, every country."),
    ] = None,
    base_url: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="The service's address, if not the World Bank's or HIVJAX_WORLD_BANK_URL.",
        ),
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="For one request.")] = 60,
    refresh: Annotated[bool, typer.Option("--refresh", help="Ignore the cache.")] = False,
) -> None:
    """Download current HIV and population series from the World Bank."""
    from hivjax.surveillance.downloading.download import download_surveillance
    from hivjax.surveillance.storage import check_target

    check_target(out)
    with terminal.progress_bars() as report:
        frame = download_surveillance(
            names or (),
            base_url=base_url,
            timeout=timeout,
            refresh=refresh,
            progress=lambda share, code: report("World Bank", share, code),
        )
    _write(frame, out)


def _read(context: typer.Context, files: list[Path]) -> "pd.DataFrame":
    from hivjax.surveillance import embedded
    from hivjax.surveillance.read import read_surveillance

    options = {name: context.params[name] for name in (*reading.KEYWORDS, "subgroups")}
    frame = read_surveillance(*files, **options)
    if not files:
        frame.attrs["notices"].append(embedded.NOTICE)
    return frame


def _write(frame: "pd.DataFrame", out: Path) -> None:
    from hivjax.surveillance.contents import by_indicator
    from hivjax.surveillance.storage import write_table

    write_table(frame, out)
    terminal.show_table(by_indicator(frame))
    _show_sources(frame)
    count = frame["region"].nunique()
    terminal.say(
        f"Wrote {len(frame):,} rows for {count} region{'s' if count != 1 else ''} to {out}"
    )


def _show_sources(frame: "pd.DataFrame") -> None:
    """Print the table's sources, and the notices raised while reading it."""
    sources = list(frame["source"].unique())
    for source in sources[:10]:
        terminal.say(f"Source: {source}")
    if len(sources) > 10:
        terminal.say(f"... and {len(sources) - 10} more sources")
    for notice in frame.attrs["notices"]:
        terminal.warn(f"Note: {notice}")
