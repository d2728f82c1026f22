"""`hivjax app`."""

from importlib.util import find_spec
from typing import Annotated

import typer

from hivjax.errors import InputError


def register(program: typer.Typer) -> None:
    program.command(rich_help_panel="In a browser")(app)


def app(
    port: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=65535, help="By default 8501, or any that is free."),
    ] = None,
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Where to listen. By default, this computer alone."),
    ] = "127.0.0.1",
    browser: Annotated[bool, typer.Option(help="Open the app in your browser.")] = True,
) -> None:
    """Explore models, fit data, and compare scenarios in a browser, without programming."""
    if find_spec("streamlit") is None:
        raise InputError(
            'The app needs Streamlit. In hivjax\'s source folder, run: pip install ".[app]"'
        )
    from hivjax.app.server import serve

    serve(host, port, open_browser=browser)
