"""The `hivjax` program."""

import io
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from hivjax import __version__
from hivjax.cli import commands, options
from hivjax.errors import InputError, SolveError

BAD_INPUT = 2


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hivjax {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """HIV transmission models: posterior R0 from surveillance data, forecasts and ensembles.

    Start with: hivjax fit "South Africa" --out results
    """


def build(chosen: str | None = None) -> typer.Typer:
    """Return the Typer app. If `chosen` names a command, register only it, to start faster."""
    app = typer.Typer(
        callback=_program,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [chosen] if chosen in names else names:
        import_module(f"{commands.__name__}.{name}").register(app)
    return app


def _print_any_character() -> None:
    """Make standard output replace characters that it cannot encode.

    On Windows a pipe or a file uses the local code page, which lacks the letters of many names.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


def main(arguments: list[str] | None = None) -> None:
    _print_any_character()
    first = next(iter(sys.argv[1:] if arguments is None else arguments), None)
    try:
        with options.HELD_UNTIL_EXIT:
            build(first)(arguments, prog_name="hivjax")
    except (InputError, SolveError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
