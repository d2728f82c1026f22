"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK
from hivjax.surveillance import limits
from hivjax.surveillance.context import Sheet

_PERCENT_FORMATS = {"9", "10"}  # Excel's built-in 0% and 0.00%
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]')
_FILLED_CELL = re.compile(
    rb"<(?:\w+:)?c ([^<>]*[^/])>(<[^/](?:[^<]*+<(?!/?(?:\w+:)?c[ >]))*+[^<]*)"
)
_NO_RESULT = re.compile(rb"</f>(?:<v></v>|<v ?/>|</c>)")
_RESULT = re.compile(rb"<(?:\w+:)?v>([^<]+)")
_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')
_STYLE = re.compile(rb'\bs="(\d+)"')
_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')

Mark = tuple[int, int, str | None]  # a cell, and the text to put there, or None for a percentage


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()))


def read_workbook(raw: bytes, archive: zipfile.ZipFile | None = None) -> Iterator[Sheet]:
    """Yield each sheet's cells. `archive` is the same file opened as a zip, if it is one."""
    with IMPORT_LOCK:
        from python_calamine import CalamineError, CalamineWorkbook

    names = archive.namelist() if archive else []
    try:
        marks = _find_special_cells(archive) if archive and "xl/workbook.xml" in names else None
        hidden = marks is None
        if archive and "content.xml" in names:
            hidden = b'value-type="percentage"' in archive.read("content.xml")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        rows_so_far = cells_so_far = 0
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            height, width = (last + 1 for last in sheet.end or (-1, -1))
            rows_so_far, cells_so_far = rows_so_far + height, cells_so_far + height * width
            limits.check(rows_so_far - 1, limits.ROWS, "rows")
            limits.check(cells_so_far, limits.CELLS, "cells")
            rows: list[list] = sheet.to_python(skip_empty_area=False)
            for row, column, text in (marks or {}).get(name, ()):
                if row < height and column < width:
                    cell = rows[row][column]
                    rows[row][column] = text or (
                        _format_percent(cell) if type(cell) in (int, float) else cell
                    )
            yield Sheet(name, rows, hides_formats=hidden)
    except (CalamineError, ElementTree.ParseError, KeyError) as error:
        raise InputError(
            f"It cannot be opened as a workbook ({error}). It may be damaged or have a password: "
            "open it in a spreadsheet and save it again."
        ) from None


def _format_percent(fraction: float) -> str:
    """Format a percentage cell as text: a cell that shows 17.2% holds 0.172.

    The exponent keeps the decimal point from being read as a thousands separator.
    """
    return f"{fraction * 100:.14e}%"


def _find_special_cells(archive: zipfile.ZipFile) -> dict[str, list[Mark]]:
    """Find what calamine does not report: percentages, errors and uncalculated formulas.

    Returns the marks by sheet name. This also refuses a sheet with one far-off cell, for which
    calamine would exhaust the memory.
    """
    styles = _percent_styles(archive)
    signs = [b't="e"', *(b' s="%s"' % style for style in styles)]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    marks: dict[str, list[Mark]] = {}
    rows = 0
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = targets[next((v for k, v in sheet.items() if k.endswith("}id")), None)]
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
        rows += xml.count(b"</row>")
        limits.check(rows - 1, limits.ROWS, "rows")
        size = _DIMENSION.search(xml, 0, 4096)
        is_small = size and (_column_index(size[1]) + 1) * int(size[2]) <= limits.CELLS
        if not is_small or _NO_RESULT.search(xml) or any(sign in xml for sign in signs):
            marks[sheet.get("name", "")] = list(_scan_sheet(xml, styles))
    return marks


def _scan_sheet(xml: bytes, percent_styles: set[bytes]) -> Iterator[Mark]:
    height = width = 0
    for attributes, content in map(re.Match.groups, _FILLED_CELL.finditer(xml)):
        if not (address := _ADDRESS.search(attributes)):
            continue
        row, column = int(address[2]) - 1, _column_index(address[1])
        height, width = max(height, row + 1), max(width, column + 1)
        result = _RESULT.search(content)
        if result and b't="e"' in attributes:
            yield row, column, result[1].decode(errors="replace")
        elif not result and b"<f" in content and b't="str"' not in attributes:
            yield row, column, "a formula that was never calculated"
        elif (style := _STYLE.search(attributes)) and style[1] in percent_styles:
            yield row, column, None
    limits.check(height * width, limits.CELLS, "cells")


def _percent_styles(archive: zipfile.ZipFile) -> set[bytes]:
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = _PERCENT_FORMATS | {
        custom.get("numFmtId", "")
        for custom in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in _LITERAL.sub("", custom.get("formatCode", ""))
    }
    cells = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {b"%d" % index for index, style in cells if style.get("numFmtId") in formats}


def _column_index(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1
