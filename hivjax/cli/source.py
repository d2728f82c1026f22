"""The options by which `scenario` and `optimize` name a saved fit, or a model and its values."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax.cli import options, vary
from hivjax.errors import InputError
from hivjax.files import sha256

VARIED_DRAWS = 256

SourceName = Annotated[
    str,
    typer.Argument(
        metavar="FIT|MODEL", help="The folder of a fit, a built-in model, or your own Python file."
    ),
]
Regions = Annotated[
    list[str] | None,
    typer.Option("--region", metavar="NAME", help="A region of the fit. By default, all."),
]
Start = Annotated[
    float | None,
    typer.Option("--start", metavar="YEAR", help="By default, the year after the data, or 0."),
]
Until = Annotated[
    int | None,
    typer.Option("--until", metavar="YEAR", help="The last year. By default, 25 after the start."),
]
DrawCount = Annotated[
    int | None,
    typer.Option("--draws", metavar="N", min=1, max=10**6, help="How many draws to use."),
]
PresentLevels = Annotated[
    list[str] | None,
    typer.Option("--present", metavar="LEVER=SHARE", help="Today's coverage, such as condoms=0.5."),
]


@dataclass(frozen=True)
class Chosen:
    """A fit or a model, with its keyword arguments, and its settings and inputs for `run.json`."""

    source: Any
    options: dict[str, Any]
    settings: dict[str, Any]
    inputs: dict[str, str]


def choose(
    name: str,
    regions: list[str] | None,
    preset: str | None,
    set_: list[str] | None,
    option: list[str] | None,
    vary_: list[str] | None,
    draws: int | None,
    seed: int,
) -> Chosen:
    """Load the fit or model that `name` refers to, and check that the options suit it."""
    import hivjax
    from hivjax.models import BUILT_IN
    from hivjax.report.folder import RECORD

    settings: dict[str, Any] = {"source": name, "regions": regions, "draws": draws}
    common = {"regions": regions, "seed": seed} | ({"draws": draws} if draws else {})
    is_model = name.lower() in BUILT_IN or name.lower().endswith(".py")
    if not is_model:
        if not Path(name).is_dir():
            raise InputError(
                f"{name} is neither the folder of a fit nor a model. Make a fit with hivjax fit, "
                f"or choose from: {', '.join(BUILT_IN)}."
            )
        if preset or set_ or option or vary_:
            raise InputError(
                "A fit brings its own model and values, so it takes no --preset, --set, --option "
                "or --vary."
            )
        fit = hivjax.load(name)
        return Chosen(
            fit, common, settings, hashes(*(Path(name) / f for f in (RECORD, "posterior.nc")))
        )

    model, params = options.load_model(name, option), options.numbers(set_)
    ranges = vary.ranges(vary_, model, params, preset) if vary_ else {}
    varied = hivjax.design(ranges, draws or VARIED_DRAWS, seed=seed) if ranges else {}
    settings |= {"options": option, "preset": preset, "set": params, "vary": ranges}
    values = {"params": {**params, **varied}, "preset": preset}
    return Chosen(model, common | values, settings, options.model_inputs(name))


def present(levels: list[str] | None) -> dict[str, float | str] | None:
    """Parse `--present` arguments into `{lever: coverage}`, or return None if there are none."""
    from hivjax.policy.plans import number_in

    for text in levels or ():
        if "=" not in text:
            raise InputError(f"--present takes LEVER=SHARE, such as condoms=0.5, not {text!r}.")
    pairs = (text.partition("=") for text in levels or ())
    return {name.strip(): number_in(value) for name, _, value in pairs} or None


def hashes(*names: Any) -> dict[str, str]:
    """Return the hash of each of `names` that is a file, for `run.json`."""
    from hivjax.policy.plans import is_file

    return {
        Path(name).name: sha256(name) for name in names if is_file(name) and Path(name).exists()
    }
