"""Reading of one file's observations. The format is detected from its bytes, not its name."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath

from hivjax.errors import InputError, located
from hivjax.surveillance import limits, publishers
from hivjax.surveillance.context import (
    NoTable,
    NothingUsable,
    Sheet,
    Source,
    Unnamed,
    quoted,
)
from hivjax.surveillance.formats.delimited import read_delimited
from hivjax.surveillance.formats.replies import read_reply
from hivjax.surveillance.formats.workbook import is_workbook, read_workbook
from hivjax.surveillance.layout.tables import Table, tables
from hivjax.surveillance.merge import Batch
from hivjax.surveillance.parse.extract import extract
from hivjax.surveillance.publishers.spectrum import files as spectrum
from hivjax.text import UnknownEncoding, decode_naming

_SIDE_FILE = re.compile(
    r"meta_?data|read_?me|licen[cs]e|codebook|^datapackage|^[.~]|^thumbs\.db|^desktop\.ini|"
    r"\.(?:md|pdf|docx?|png|jpe?g|svg)$",
    re.IGNORECASE,
)
_DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, gzip.BadGzipFile, NotImplementedError)
_WHAT_IS_READ = "hivjax reads CSV, TSV, Excel, JSON, zip and Spectrum files."


def is_side_file(name: str) -> bool:
    """Return whether the name is that of a file that accompanies data, such as a README."""
    return bool(_SIDE_FILE.search(name))


def read_file(raw: bytes, source: Source, *, optional: bool = False) -> list[Batch]:
    """Read a file's tables. An `optional` file with no usable table is skipped with a notice."""
    job = source.job
    try:
        batches = _read_by_format(raw, source)
    except InputError as error:
        reasons = source.sentences() if isinstance(error, NothingUsable) else []
        message = " ".join([str(error), *(text[0].upper() + text[1:] for text in reasons)])
        if isinstance(error, NoTable) and is_side_file(source.file_name):
            message = "It describes data, and holds none."
        elif isinstance(error, NoTable) and not source.folder_was_given:
            optional = False
        # A publisher's description of its data may hold anything.
        is_extra = source.folder_was_given and source.stem.lower().endswith("metadata")
        if not optional or not (is_extra or isinstance(error, NoTable | NothingUsable)):
            raise type(error)(f"{source.name}: {message}") from None
        job.notices.append(f"{source.name}: skipped. {message}")
        return []
    job.notices += [f"{source.name}: {sentence}" for sentence in source.sentences()]
    return batches


def read_sheets(sheets: Iterable[Sheet], source: Source) -> list[Batch]:
    """Return a batch for each usable table in the sheets, and raise if there is none."""
    batches = []
    seen: set[tuple] = set()
    failures: list[tuple[str, InputError]] = []
    for sheet in sheets:
        place = f"Sheet {quoted(sheet.name)}" if sheet.name else ""
        name = f"{source.name} ({place.lower()[:5]}{place[5:]})" if place else source.name
        with located(place):
            for outcome in _read_tables(sheet, source, seen):
                if isinstance(outcome, InputError):
                    failures.append((sheet.name, outcome))
                else:
                    batches.append(Batch(name, outcome))
    if not batches:
        order = (Unnamed, NothingUsable, NoTable)
        failures.sort(key=lambda failure: order.index(type(failure[1])))
        raise failures[0][1] if failures else NoTable("It is empty.")
    for name, error in failures:
        reason = "no table with years" if isinstance(error, NoTable) else str(error).rstrip(".")
        source.skip(f"sheet {quoted(name)}" if name else "a table", reason[0].lower() + reason[1:])
    return batches


def _read_tables(sheet: Sheet, source: Source, seen: set[tuple]) -> Iterator[list | InputError]:
    """Yield each table's rows, or the non-fatal error that explains why it has none."""
    try:
        for table in tables(sheet):
            try:
                table = publishers.adapted(table, source)
                if _is_repeat(table, seen):
                    continue
                rows = extract(table, source)
                yield rows or NothingUsable(
                    "It has no values: every cell is a gap, or was skipped."
                )
            except (NothingUsable, Unnamed) as error:
                yield error
    except NoTable as error:
        yield error


def _is_repeat(table: Table, seen: set[tuple]) -> bool:
    """Return whether the table is in `seen`, and add it.

    UNAIDS gives each sheet twice, sorted by year and by area.
    """
    if table.publisher != "UNAIDS" or not table.titles or table.year_column is None:
        return False
    width = max(index for index, heading in enumerate(table.headings) if heading) + 1
    rows = frozenset(tuple(row[:width]) for row in table.rows)
    count_before = len(seen)
    seen.add((tuple(table.titles), tuple(table.headings[:width]), rows))
    return len(seen) == count_before


def _read_by_format(raw: bytes, source: Source) -> list[Batch]:
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limits.FILE_BYTES + 1)
            limits.check(len(raw), limits.FILE_BYTES, "bytes unpacked")
        if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                return _read_archive(raw, archive, source)
    except _DAMAGED as error:
        raise InputError(f"It is damaged or cut short ({error}). Download it again.") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        if is_side_file(source.file_name) and ".xl" not in source.file_name.lower():
            raise NoTable(f"It is not a workbook. {_WHAT_IS_READ}")
        return read_sheets(read_workbook(raw), source)
    if raw.startswith(b"%PDF"):
        raise NoTable(f"It is a PDF. {_WHAT_IS_READ}")
    try:
        text, code_page = decode_naming(raw, encoding=source.job.options.encoding)
    except UnknownEncoding as error:
        raise InputError(f"{error} Or name its code page, as in --encoding cp1251.") from None
    except InputError as error:
        raise NoTable(f"{error} {_WHAT_IS_READ}") from None
    if code_page:
        source.note(f"not Unicode: read as {code_page}. If names look wrong, give --encoding.")
    start = text[:2000].lstrip()
    if re.match(r"<(?:!doctype|html|\?xml)", start, re.IGNORECASE):
        raise NoTable(f"It is a web page or XML. {_WHAT_IS_READ}")
    if re.match(r'\{\s*["}]|\[\s*[\[{\]]', start):
        return read_sheets([read_reply(text, source)], source)
    try:
        sheet = read_delimited(text)
    except InputError as error:
        raise NoTable(error) if is_side_file(source.file_name) else error from None
    if spectrum.is_surveillance(sheet):
        return spectrum.read_surveillance_table(sheet, source)
    return read_sheets([sheet], source)


def _read_archive(raw: bytes, archive: zipfile.ZipFile, source: Source) -> list[Batch]:
    members = [member for member in archive.infolist() if not member.is_dir()]
    # zipfile stops at a member's stated size, so an archive gains nothing by understating it.
    limits.check(sum(m.file_size for m in members), limits.UNPACKED_BYTES, "bytes unpacked")
    limits.check(len(members), limits.FILES, "files in an archive")
    if any(member.flag_bits & 1 for member in members):
        raise InputError("It has a password. Unpack it, and give the files inside.")
    if is_workbook(archive):
        return read_sheets(read_workbook(raw, archive), source)
    for member in members:
        limits.check(member.file_size, limits.FILE_BYTES, "bytes unpacked in one file")
    if spectrum.is_projection(archive):
        return spectrum.read_projection(archive, source)
    if source.in_archive:
        raise NoTable("It is an archive inside an archive. Unpack it first.")

    batches, notices_before = [], len(source.job.notices)
    for member in sorted(members, key=lambda member: member.filename):
        path = PurePosixPath(member.filename)
        if "__MACOSX" in path.parts:
            continue

        def beside(name: str, path: PurePosixPath = path) -> bytes | None:
            other = str(path.with_name(name))
            return archive.read(other) if other in archive.namelist() else None

        inner = Source(str(path), source.job, path.parent.name or source.stem, beside)
        inner.folder_was_given = inner.in_archive = True
        batches += read_file(archive.read(member), inner, optional=True)
    if not batches:
        reasons = source.job.notices[notices_before:][:3]
        raise NothingUsable(
            " ".join(["No file in this archive has a series that hivjax can use.", *reasons])
        )
    return batches
