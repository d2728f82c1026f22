"""Reader of a `.PJNZ` archive, which passes each member to its parser."""

import re
import zipfile
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import PurePosixPath

from hivjax.errors import InputError, located
from hivjax.surveillance import regions
from hivjax.surveillance.context import NothingUsable, Sheet, Source
from hivjax.surveillance.formats.delimited import read_delimited
from hivjax.surveillance.merge import Batch
from hivjax.surveillance.places.rows import named_region
from hivjax.surveillance.publishers.spectrum import evidence, projection, surveillance_csv
from hivjax.surveillance.publishers.spectrum.epp_xml import read_workset
from hivjax.surveillance.publishers.spectrum.evidence import SubPopulation
from hivjax.surveillance.publishers.spectrum.series import Rows
from hivjax.surveillance.publishers.spectrum.tags import Tags
from hivjax.surveillance.table import YEARS, Observation, describe, fault
from hivjax.text import decode, fold, tidy

_FIRST_SAVED = 2010  # an earlier date is that of a program that keeps none


def is_projection(archive: zipfile.ZipFile) -> bool:
    return bool(_member(archive, ".pjn") or _member(archive, "_surv.csv"))


def is_surveillance(sheet: Sheet) -> bool:
    starts = (fold(row[0]) for row in sheet.rows[:20] if row)
    return any(start.endswith(("population sizes for:", "data for:")) for start in starts)


def read_surveillance_table(sheet: Sheet, source: Source) -> list[Batch]:
    """Read a `_surv.csv` that was supplied outside its archive."""
    parts, title = surveillance_csv.read(sheet.rows)
    return [_evidence(parts, _template_row(None, title, source), source, with_population=True)]


def read_projection(archive: zipfile.ZipFile, source: Source) -> list[Batch]:
    """Return a batch of EPP's clinics and surveys, and one of the `.DP`'s series if present."""
    settings, table, workset, inputs = (
        _member(archive, ending) for ending in (".pjn", "_surv.csv", ".xml", ".dp")
    )
    if not (table or workset or inputs):
        raise NothingUsable("This Spectrum file has no projection (.DP) and no surveillance table.")
    parts: list[SubPopulation] = []
    title = tidy(PurePosixPath(inputs or settings or source.name).stem)
    if table:
        with located(table):
            parts, title = surveillance_csv.read(read_delimited(decode(archive.read(table))).rows)
    if workset:  # the table is a copy that EPP does not always bring up to date
        with located(workset):
            parts = read_workset(archive.read(workset)) or parts
    region = _region(read_delimited(decode(archive.read(settings))).rows) if settings else None
    base = _template_row(region, title, source)
    batches = [_evidence(parts, base, source, with_population=not inputs)]
    if not inputs:
        return batches
    with located(inputs):
        tags = Tags(archive.read(inputs).decode("utf-8-sig", errors="replace"))
        saved = archive.getinfo(inputs).date_time[0]
        whole = projection.read(tags, saved if saved >= _FIRST_SAVED else YEARS.stop, tuple(parts))
        rows = Rows(whole, tags, base, title)
        observations = [*rows.inputs(source), *rows.stored(source)]
        if source.job.options.subgroups:
            observations += rows.stored_by_epp(evidence.places(parts, base))
    if source.job.options.prefer == "last" or base.region not in source.job.projections:
        source.job.projections[base.region] = whole
    return [*batches, Batch(source.name, _drop_invalid(observations, source), gives_way=True)]


def _evidence(
    parts: Sequence[SubPopulation], base: Observation, source: Source, *, with_population: bool
) -> Batch:
    rows = list(evidence.observations(parts, base, source))
    if with_population and not rows:
        raise NothingUsable(
            "Its surveillance table has no clinic or survey of the general population."
        )
    if with_population:
        rows += [
            base._replace(year=year, indicator="population", value=people)
            for year, people in evidence.total_sizes(parts).items()
            if people
        ]
    return Batch(source.name, _drop_invalid(rows, source))


def _drop_invalid(rows: Iterable[Observation], source: Source) -> list[Observation]:
    valid = []
    for row in rows:
        if problem := fault(row):
            source.note("skipped {}.", f"{describe(row)}: {problem}")
        else:
            valid.append(row)
    return valid


def _template_row(region: str | None, title: str, source: Source) -> Observation:
    """Return a row with the file's region and credit, from which the other rows are derived."""
    region = region or regions.identify(re.split(r"[_\d]", title)[0])
    if not region and not source.job.option("region"):
        raise InputError("It does not say which country it is about. Give --region NAME.")
    region = region or named_region(source.job.options.region or "")
    return Observation(region, 0, "prevalence", "15-49", 0, source=f"Spectrum file {title}")


def _member(archive: zipfile.ZipFile, ending: str) -> str | None:
    names = (name for name in archive.namelist() if not re.search("^epptmplt|__MACOSX", name))
    return next((name for name in names if name.lower().endswith(ending)), None)


def _region(rows: list[list[str]]) -> str | None:
    """The projection's country, or the part of it that a sub-national file is for."""

    def setting(name: str) -> str:
        for row, below in pairwise(rows):
            if len(row) > 1 and fold(row[1]).startswith(name):
                return tidy(next(filter(str.strip, below), ""))
        return ""

    code = setting("country code")
    country = regions.country_numbered(int(code)) if code.isdecimal() else None
    part = setting("subnational region name")
    if part and not part.isdecimal():
        return f"{part} ({regions.display_name(country) if country else 'region'})"
    return country
