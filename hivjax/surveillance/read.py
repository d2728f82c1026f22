"""`read_surveillance`: files in, one observation table out."""

import gc
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import pandas as pd

from hivjax.errors import InputError, cannot, located
from hivjax.lazy import IMPORT_LOCK
from hivjax.surveillance import embedded, limits
from hivjax.surveillance.context import Job, Options, Source
from hivjax.surveillance.merge import Batch, merge
from hivjax.surveillance.parse.adults import with_adults
from hivjax.surveillance.table import frame_of, is_stored_result, without_subgroups
from hivjax.text import tidy


@contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Turn off the cyclic garbage collector.

    Reading creates millions of objects and no cycles, which the collector would scan repeatedly.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_pause_garbage_collection()
def read_surveillance(
    *paths: str | os.PathLike[str],
    indicator: str | None = None,
    ages: str | None = None,
    unit: str | None = None,
    region: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    prefer: str | None = None,
    subgroups: bool = False,
) -> pd.DataFrame:
    """The observation table from these files and folders, or the embedded data if there are none.

    Each file's reader is chosen by its content. The options supply what a file leaves open:

    - `indicator`: one of the table's indicators, or a World Bank or WHO code;
    - `ages`: "15-49", "15+", "all" or another range;
    - `unit`, of rates: "percent", "fraction", "per-1000" or "per-100000";
    - `region`, for a table without a column of regions;
    - `decimal`: "point" or "comma", which settles `1,234`;
    - `encoding`, of a file that is not Unicode;
    - `prefer`: "first" or "last", the file that a series is taken from where files conflict.

    With `subgroups`, the table also has the rows for one sex, for other ages and for key
    populations, and all of a Spectrum file: `attrs["spectrum"]` then has its inputs by region.

    `attrs["notices"]` lists what was skipped or assumed, and `attrs["inputs"]` has each file's
    SHA-256. From WHO's files, `attrs["groups"]` lists the countries of each WHO region.

    Example:
        >>> import hivjax
        >>> from pathlib import Path
        >>> made_up = "Country,Year,HIV prevalence 15-49 (%)\\nKenya,2020,4.5\\nKenya,2021,4.25\\n"
        >>> _ = Path("mine.csv").write_text(made_up)
        >>> hivjax.read_surveillance("mine.csv")[["region", "year", "indicator", "ages", "value"]]
          region  year   indicator   ages   value
        0    KEN  2020  prevalence  15-49  0.0450
        1    KEN  2021  prevalence  15-49  0.0425
    """
    options = Options(indicator, ages, unit, region, decimal, encoding, prefer, True, subgroups)
    inputs: dict[str, str] = {}
    if paths:
        frame = _read_with_cache(_list_files(paths), options, inputs)
    else:
        _load(embedded.PATH, embedded.PATH.name, inputs)
        frame = _with_notices(embedded.observations(), Job(options))
    frame.attrs["inputs"] = inputs
    return frame


def _read_with_cache(
    files: dict[Path, bool], options: Options, inputs: dict[str, str]
) -> pd.DataFrame:
    """Read the files, using the cache if they include a large workbook."""
    with IMPORT_LOCK:
        from hivjax.surveillance import cache

    sizes = [path.stat().st_size for path in files if path.suffix.lower().startswith(".xls")]
    if max(sizes, default=0) < cache.LARGE_WORKBOOK or not all(map(Path.is_file, files)):
        return _read_files(files, options, inputs, [])
    for path, name in _unique_names(files).items():
        _load(path, name, inputs)
    hashes = dict(inputs)
    folders = [(path.absolute().parent.name, in_folder) for path, in_folder in files.items()]
    entry = cache.entry((hashes, folders, options))
    if entry and (frame := cache.load(entry)) is not None:
        return frame
    sought: list[str] = []
    frame = _read_files(files, options, inputs, sought)
    if entry and inputs == hashes and not sought and "spectrum" not in frame.attrs:
        cache.save(frame, entry)
    return frame


def _read_files(
    files: dict[Path, bool], options: Options, inputs: dict[str, str], sought: list[str]
) -> pd.DataFrame:
    """Read and merge the files into one table.

    Each file's hash is added to `inputs`, and the name of any neighbouring file that a reader
    looked for is added to `sought`.
    """
    # The embedded data need none of the readers, which take a while to import.
    with IMPORT_LOCK:
        from hivjax.surveillance.formats.detect import is_side_file, read_file
        from hivjax.surveillance.formats.replies import check_pages

    job = Job(replace(options, one_file=sum(not is_side_file(path.name) for path in files) <= 1))
    batches = []
    for path, name in _unique_names(files).items():
        beside = partial(_load_neighbour, path, name, inputs, sought)
        source = Source(name, job, path.absolute().parent.name, beside, files[path])
        batches += read_file(_load(path, name, inputs), source, optional=len(files) > 1)
    check_pages(job)
    return assemble(batches, job)


def assemble(batches: list[Batch], job: Job) -> pd.DataFrame:
    """Merge the batches into the final observation table, with its notices."""
    rows = with_adults(merge(batches, job), job)
    frame = frame_of(rows) if rows else pd.DataFrame()
    if rows and not job.options.subgroups:
        everything, frame = frame, without_subgroups(frame)
        if is_stored_result(frame).any():
            job.notices.append(
                "Where a region has no other measure of its epidemic, Spectrum's stored results "
                "for past years are given. They are a model's output, not observations."
            )
        if len(frame) < len(everything):
            notice = "--subgroups also gives the rows for one of the sexes, other ages or a group"
            if is_stored_result(everything).any():
                notice += ", and all of Spectrum's stored results"
            job.notices.append(f"{notice}.")
    if frame.empty:
        raise InputError(" ".join(["There is no series that hivjax can use.", *job.notices]))
    return _with_notices(frame, job)


def _with_notices(frame: pd.DataFrame, job: Job) -> pd.DataFrame:
    for name in ("indicator", "ages", "unit", "region"):
        if getattr(job.options, name) and name not in job.used:
            job.notices.append(
                f"--{name} was not used: it is for a file that does not state its own, "
                "and it does not select rows."
            )
    frame.attrs["notices"] = list(dict.fromkeys(job.notices))
    if job.groups:
        frame.attrs["groups"] = {
            name: sorted(members) for name, members in sorted(job.groups.items())
        }
    if job.projections and job.options.subgroups:
        frame.attrs["spectrum"] = job.projections
    return frame


def _list_files(paths: Iterable[str | os.PathLike[str]]) -> dict[Path, bool]:
    """Map each distinct file to whether it was found by searching a folder."""
    files: dict[Path, tuple[Path, bool]] = {}
    for argument in paths:
        if not isinstance(argument, str | os.PathLike):
            raise InputError(
                f"read_surveillance takes paths, one an argument, not a {type(argument).__name__}."
            )
        if "://" in str(argument):
            raise InputError(f"{argument} is an address. Download the file, and give its path.")
        path = Path(argument).expanduser()
        try:
            is_folder = path.is_dir()
            contents = _list_folder(path) if is_folder else [path]
            for file in contents:
                with located(str(file)):
                    limits.check(file.stat().st_size, limits.FILE_BYTES, "bytes a file")
                files.setdefault(file.resolve(), (file, is_folder))
        except OSError as error:
            raise cannot("read", path, error) from None
    return dict(files.values())


def _list_folder(folder: Path) -> list[Path]:
    def is_shown(path: Path) -> bool:
        return not any(part.startswith(".") for part in path.relative_to(folder).parts)

    files = (path for path in folder.rglob("*") if path.is_file() and is_shown(path))
    paths = sorted(islice(files, limits.FILES + 1))
    with located(str(folder)):
        limits.check(len(paths), limits.FILES, "files in a folder")
        if not paths:
            raise InputError("The folder is empty.")
    return paths


def _unique_names(files: Iterable[Path]) -> dict[Path, str]:
    """Name each file, with as many parent folders as distinguish it from the others."""
    parts = {path: path.absolute().parts for path in files}
    names = {}
    for path, path_parts in parts.items():
        namesakes = [
            other for file, other in parts.items() if file != path and other[-1] == path_parts[-1]
        ]
        depths = range(1, len(path_parts))
        depth = next(
            (n for n in depths if all(o[-n:] != path_parts[-n:] for o in namesakes)),
            len(path_parts),
        )
        names[path] = tidy("/".join(path_parts[-depth:]).encode(errors="replace").decode())
    return names


def _load(path: Path, name: str, inputs: dict[str, str]) -> bytes:
    """Return a file's bytes, and record their SHA-256 in `inputs`."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)  # a pipe has no size to check beforehand
    except OSError as error:
        raise cannot("read", path, error) from None
    with located(name):
        limits.check(len(raw), limits.FILE_BYTES, "bytes a file")
    inputs[name] = hashlib.sha256(raw).hexdigest()
    return raw


def _load_neighbour(
    path: Path, name: str, inputs: dict[str, str], sought: list[str], other: str
) -> bytes | None:
    """Return the bytes of the file `other` in the same folder as `path`, if it exists."""
    sought.append(other)
    file = path.with_name(other)
    return _load(file, name.removesuffix(path.name) + other, inputs) if file.is_file() else None
