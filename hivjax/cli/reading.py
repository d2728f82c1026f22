"""Options of every command that reads surveillance files: `read_surveillance`'s keywords."""

from typing import Annotated, Any

import typer


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="If a file does not say")


Indicator = Annotated[
    str | None,
    _option(
        "--indicator",
        "NAME",
        "What it holds: prevalence, incidence, art_coverage, plhiv, new_infections, aids_deaths, "
        "on_art, population, or a World Bank or WHO code.",
    ),
]
Ages = Annotated[str | None, _option("--ages", "AGES", "Its age group: 15-49, 15+ or all.")]
Unit = Annotated[
    str | None,
    _option("--unit", "UNIT", "The unit of its rates: percent, fraction, per-1000 or per-100000."),
]
Region = Annotated[str | None, _option("--region", "NAME", "The region that it is about.")]
DecimalMark = Annotated[
    str | None,
    _option("--decimal", "MARK", "Its decimal mark, which settles 1,234: point or comma."),
]
Encoding = Annotated[
    str | None,
    _option("--encoding", "NAME", "Its code page, such as cp1251, if it is not Unicode."),
]
Prefer = Annotated[
    str | None,
    _option(
        "--prefer",
        "WHICH",
        "Where files disagree on a series, take all of it from the first or from the last.",
    ),
]
