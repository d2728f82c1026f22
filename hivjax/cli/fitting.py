"""Options that `fit` and `backtest` share, and how they combine with a study file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivjax.cli import options, reading
from hivjax.errors import InputError
from hivjax.files import sha256

if TYPE_CHECKING:
    import pandas as pd

NOT_CONVERGED = 3
MAX_UNASKED = 20  # regions that a file may hold before --all is needed


_RANGE = "NAME=LOW:HIGH"
_MODEL, _SAMPLER = "The model and its priors", "The sampler"
Regions = Annotated[
    list[str] | None, typer.Argument(metavar="[REGION]...", help="Names or ISO codes.")
]
All = Annotated[bool, typer.Option("--all", help="Take every region in the data.")]
Data = Annotated[
    list[Path] | None,
    options.flag("--data", "FILE", "Your own data, in place of the embedded data."),
]
StudyFile = Annotated[
    Path | None, options.flag("--study", "FILE", "A TOML file of settings. Options override it.")
]
Method = Annotated[
    str | None, options.flag("--method", "NAME", "nuts (the default) or least-squares.")
]
Seed = Annotated[int | None, options.flag("--seed", "N", "The random seed; 0 by default.")]
Model = Annotated[
    str | None,
    options.flag(
        "--model", "MODEL", "A built-in model or your file; staged_art by default.", _MODEL
    ),
]
Free = Annotated[list[str] | None, options.flag("--free", "NAME", "A parameter to fit.", _MODEL)]
Prior = Annotated[
    list[str] | None, options.flag("--prior", _RANGE, "The 95% range of a prior.", _MODEL)
]
Varying = Annotated[
    list[str] | None,
    options.flag("--varying", "NAME", "A parameter that changes with time.", _MODEL),
]
Solver = Annotated[
    str | None,
    options.flag("--solver", "NAME", "auto (the default), fixed, adaptive or stiff.", _MODEL),
]
Latest = Annotated[
    bool, typer.Option("--latest", help="Fetch the World Bank's current series for the regions.")
]
Chains = Annotated[
    int | None, options.flag("--chains", "N", "16 by default; 8 for national.", _SAMPLER)
]
Warmup = Annotated[
    int | None, options.flag("--warmup", "N", "For each chain; 50, or 80 for national.", _SAMPLER)
]
Draws = Annotated[
    int | None, options.flag("--draws", "N", "For each chain; 125, or 200 for national.", _SAMPLER)
]
Horizon = Annotated[int, typer.Option("--horizon", metavar="N", help="Years to forecast.")]
SavedFit = Annotated[Path, typer.Argument(metavar="FIT", help="The folder of a saved fit.")]


def arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of `hivjax.fit`, given a command's arguments by name.

    Command-line options override the study file.
    """
    from hivjax.calibration.observations.subgroups import dimensions
    from hivjax.calibration.set_up import built, usual_sampler
    from hivjax.calibration.study_file import parse_study
    from hivjax.surveillance.regions import find

    study = parse_study(given["study"]) if given["study"] else {}
    regions, files = reading.regions_and_files(given["regions"], given["data"])
    if regions and given["all_"]:
        raise InputError("Give either regions or --all, not both.")
    study["regions"] = None if given["all_"] else regions or study.get("regions")
    stored_files = study.pop("data", [])
    if not (study["regions"] or given["all_"] or files or stored_files):
        raise InputError(
            'Name a region, as in: hivjax fit "South Africa" --out results. Or give --all.'
        )

    def stated(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if given.get(name) not in (None, [], ())}

    study |= stated("model", "method", "seed", "preset", "free", "until", "pool")
    study |= stated("varying", "solver", "device")
    ranges = options.pairs(given["prior"], "--prior", _RANGE)
    for key, added in (
        (
            "priors",
            {name: options.ends(name, text, "--prior", _RANGE) for name, text in ranges.items()},
        ),
        ("fixed", options.numbers(given["set_"])),
        ("options", options.model_options(given["option"])),
    ):
        study[key] = study.get(key, {}) | added
    model = built(study.get("model", "staged_art"), study["options"])
    sampler = study.get("sampler", usual_sampler(model))
    study["sampler"] = replace(sampler, **stated("chains", "warmup", "draws"))
    reading_options = study.pop("reading", {}) | stated(*reading.KEYWORDS)
    reading_options |= {"subgroups": True} if dimensions(model) else {}
    study["table"] = table = _load_table(
        files or stored_files, reading_options, study["regions"], given["latest"]
    )
    if not (study["regions"] or given["all_"]) and (count := table.region.nunique()) > MAX_UNASKED:
        raise InputError(f"The data have {count} regions. Name those to fit, or give --all.")
    # A fit checks every row that it is given.
    if study["regions"] and "spectrum" not in table.attrs:
        known = table.region.unique()
        study["table"] = table[table.region.isin([find(name, known) for name in study["regions"]])]
    return study


def _load_table(
    files: Sequence[Path],
    reading_options: Mapping[str, Any],
    regions: list[str] | None,
    fetch: bool,
) -> "pd.DataFrame":
    from hivjax.surveillance.read import read_surveillance

    if not fetch:
        return read_surveillance(*files, **reading_options)
    from hivjax.surveillance.downloading.latest import latest

    return latest(regions or (), read_surveillance(*files, **reading_options) if files else None)[0]


def fit_inputs(*saved: Path) -> dict[str, str]:
    """Return the hash of each saved fit's posterior file, for `run.json`."""
    files = ((path.parent if path.is_file() else path) / "posterior.nc" for path in saved)
    return {str(file): sha256(file) for file in files}
