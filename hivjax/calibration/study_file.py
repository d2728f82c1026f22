"""Study files: the arguments of `hivjax.fit`, in TOML."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from hivjax.calibration.study import Study
from hivjax.errors import InputError, located
from hivjax.inference.settings import Sampler
from hivjax.surveillance import KEYWORDS
from hivjax.surveillance.read import read_surveillance
from hivjax.tomlfile import as_text, known_keys, read_toml

_OF_STUDY = tuple(field.name for field in fields(Study))


def read_study(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keyword arguments that a study file gives: `hivjax.fit(**hivjax.read_study(path))`.

    Example:
        >>> import hivjax
        >>> from pathlib import Path
        >>> _ = Path("study.toml").write_text('regions = ["Kenya", "Uganda"]')
        >>> hivjax.read_study("study.toml")
        {'regions': ['Kenya', 'Uganda']}
    """
    study = parse_study(path)
    files, reading = study.pop("data", ()), study.pop("reading", {})
    return study | ({"table": read_surveillance(*files, **reading)} if files else {})


def parse_study(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The checked contents. Paths in the file are taken from the file's own folder."""
    tables, folder = read_toml(path), Path(path).parent
    with located(path):
        study = known_keys(tables, ("regions", "data", "reading", "model", "options", *_OF_STUDY))
        for key in ("regions", "data", "free", "varying"):
            if key in study:
                listed = study[key] if isinstance(study[key], list) else [study[key]]
                study[key] = [as_text(text, f"Each of {key}") for text in listed]
        for key in ("model", "preset", "method", "solver"):
            if key in study:
                study[key] = as_text(study[key], key)
        if "data" in study:
            study["data"] = [folder / name for name in study["data"]]
        if study.get("model", "").lower().endswith(".py"):
            study["model"] = str(folder / study["model"])
        if "reading" in study:
            reading_options = known_keys(study["reading"], KEYWORDS, "reading option")
            study["reading"] = {key: as_text(text, key) for key, text in reading_options.items()}
        if "sampler" in study:
            settings = (field.name for field in fields(Sampler))
            study["sampler"] = Sampler(**known_keys(study["sampler"], settings, "sampler setting"))
        if not isinstance(study.get("options", {}), dict):
            raise InputError("options must be a table of NAME = VALUE.")
        if not isinstance(study.get("pool", False), bool):
            raise InputError(f"pool must be true or false, not {study['pool']!r}.")
        Study(**{key: study[key] for key in _OF_STUDY if key in study})
    return study
