"""Options that several commands share, and how they are read."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivjax.errors import InputError
from hivjax.files import sha256

if TYPE_CHECKING:
    import numpy as np

    from hivjax.core.model import Model

MAX_YEARS = 10_000

HELD_UNTIL_EXIT = ExitStack()  # `main` closes it


def flag(name: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in model, or your own Python file.")
]
ModelOptions = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="NAME=VALUE", help="An option of the model, such as m=43."),
]
PresetName = Annotated[
    str | None, typer.Option("--preset", metavar="NAME", help="A named setting of the model.")
]
Device = Annotated[
    str | None,
    typer.Option("--device", metavar="NAME", help="cpu or cuda; by default the best found."),
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter.")
]
Years = Annotated[float, typer.Option("--years", metavar="N", help="How long to run.")]
Seed = Annotated[
    int, typer.Option("--seed", metavar="N", min=0, max=2**32 - 1, help="The random seed.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]


def pairs(texts: Iterable[str] | None, option: str, form: str = "NAME=VALUE") -> dict[str, str]:
    """Parse NAME=VALUE arguments into a dict. `option` and `form` appear in error messages."""
    values: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{option} takes {form}, not {text!r}.")
        if values.setdefault(name, value) != value:
            raise InputError(f"{option} gives {name} twice: {values[name]} and {value}.")
    return values


def number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} must be a number, not {text!r}.") from None


def numbers(texts: Iterable[str] | None, option: str = "--set") -> dict[str, float]:
    return {name: number(value, name) for name, value in pairs(texts, option).items()}


def ends(name: str, text: str, option: str, form: str) -> tuple[float, float]:
    """Parse `LOW:HIGH`, which `option` gave for `name`, and return the two numbers."""
    if text.count(":") != 1:
        raise InputError(f"{option} takes {form}, not '{name}={text}'.")
    low, high = (number(end, f"Each end of the range of {name}") for end in text.split(":"))
    return low, high


def load_model(name: str, options: Iterable[str] | None = None) -> "Model":
    from hivjax.models import model

    return model(name, **model_options(options))


def model_options(options: Iterable[str] | None) -> dict[str, Any]:
    return {key: _parse_literal(text) for key, text in pairs(options, "--option").items()}


def model_inputs(name: str) -> dict[str, str]:
    """Return `{file name: hash}` for `run.json` if the model is a user's file, or else {}."""
    return {Path(name).name: sha256(name)} if name.lower().endswith(".py") else {}


def report_times(years: float, per_year: int = 1) -> "np.ndarray":
    """Return output times from 0 to `years` inclusive, with `per_year` in each year."""
    import numpy as np

    if not 0 < years <= MAX_YEARS:
        raise InputError(f"--years must be above 0 and at most {MAX_YEARS}, not {years:g}.")
    return np.append(np.arange(np.ceil(years * per_year - 1e-9)) / per_year, years)


def _parse_literal(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def claim_output(out: Path, command: str, files: Iterable[str]) -> None:
    """Check `--out` before any long work, and keep other runs out of it until the command ends."""
    from hivjax.report.folder import claimed_folder

    HELD_UNTIL_EXIT.enter_context(claimed_folder(out, command, files))
