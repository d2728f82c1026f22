"""A report: one self-contained HTML file, built block by block. All text is escaped."""

import base64
import hashlib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from hivjax import __version__
from hivjax.lazy import IMPORT_LOCK
from hivjax.report.cells import cell_text
from hivjax.report.chart import Chart
from hivjax.report.world_map import WorldMap
from hivjax.text import fold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("hivjax.report", "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_NUMBER = re.compile(r"[-+]?[\d.,]+%?|–")
_PHONE_WIDTH, _WRAPPED_WIDTH = 50, 16  # in characters: a phone's line, and a column of prose

Columns = Mapping[str, Collection[Any]]


def _holds_numbers(cells: list[Any]) -> bool:
    """Return whether a column is numeric, and so right-aligned. Numbers may already be text."""
    return all(isinstance(c, Real) or c is pd.NA or _NUMBER.fullmatch(str(c)) for c in cells)


def _is_short(cell: str) -> bool:
    """Return whether a cell is a name or an interval that should stay on one line."""
    return len(cell) < 24 or (len(cell) < 36 and " to " in cell and cell.endswith(")"))


def _with_flags(text: str) -> str:
    """Return escaped HTML with command-line flags in <code>, so they do not wrap at a dash."""
    return re.sub(r"(?<!\S)--[a-z-]+", r"<code>\g<0></code>", escape(text))


def _min_column_width(heading: str, cells: list[str]) -> int:
    """Return a column's minimum width in characters, including the gap after it."""
    pieces = (len(cell) if _is_short(cell) else _WRAPPED_WIDTH for cell in cells)
    return 2 + max([0, *pieces, *map(len, heading.split())])


def _ranks(column: pd.Series) -> list[tuple[int, int]]:
    """Return each row's rank in ascending and descending order. Empty cells are last in both."""
    keys = column.map(lambda cell: fold(str(cell))).mask(column.isna() | column.isin(["", "–"]))
    numbers = pd.to_numeric(keys.str.replace(",", ""), errors="coerce")
    if numbers.count() == keys.count():
        keys = numbers
    rising, falling = (
        keys.rank(method="dense", ascending=up, na_option="bottom").astype(int)
        for up in (True, False)
    )
    return list(zip(rising, falling, strict=True))


def anchor(section: str) -> str:
    """Return the HTML id of the section with this title."""
    return "s" + hashlib.sha256(section.encode(errors="replace")).hexdigest()[:8]


@dataclass
class Page:
    title: str
    subtitle: str = ""
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def section(self, text: str) -> None:
        """Add a main heading. Long reports list these at the top."""
        repeated = any(block.get("anchor") == anchor(text) for block in self.blocks)
        name = anchor(text) + (f"-{len(self.blocks)}" if repeated else "")
        self.blocks.append({"kind": "section", "text": text, "anchor": name})

    def heading(self, text: str) -> None:
        self.blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        self.blocks.append({"kind": "text", "text": text})

    def warning(self, text: str, *, severe: bool = False) -> None:
        self.blocks.append({"kind": "warning", "text": text, "severe": severe})

    def bullets(self, lines: Iterable[str]) -> None:
        self.blocks.append({"kind": "bullets", "lines": list(lines)})

    def table(
        self,
        frame: pd.DataFrame | Columns,
        caption: str = "",
        *,
        folded: bool = False,
        sort_by: pd.DataFrame | None = None,
    ) -> None:
        """Add a table, with floats to three digits. A `folded` one opens from its caption.

        With `sort_by`, which has a sort key for each cell, the reader can sort the rows, and each
        row's first cell links to the section of that name. Sorting is done in CSS, because a page
        runs no scripts.
        """
        ranks = [] if sort_by is None else [_ranks(column) for _, column in sort_by.items()]
        columns = [list(cells) for _, cells in frame.items()]
        headings, texts = (
            list(map(str, frame)),
            [list(map(cell_text, values)) for values in columns],
        )
        self.blocks.append(
            {
                "kind": "table",
                "columns": headings,
                "numeric": list(map(_holds_numbers, columns)),
                "rows": list(zip(*texts, strict=True)),
                "stacked": not ranks
                and sum(map(_min_column_width, headings, texts)) > _PHONE_WIDTH,
                "caption": caption,
                "folded": folded,
                "ranks": list(zip(*ranks, strict=True)),
                "name": f"t{len(self.blocks)}",
            }
        )

    def figure(self, figure: "Chart | WorldMap | Figure", caption: str) -> None:
        if isinstance(figure, Chart | WorldMap):
            self.blocks.append({"kind": "chart", "html": figure.html(), "caption": caption})
            return
        with IMPORT_LOCK:
            from hivjax.report.style import svg

        image = base64.b64encode(svg(figure)).decode()
        self.blocks.append({"kind": "figure", "image": image, "caption": caption})

    def html(self) -> str:
        sections = [block for block in self.blocks if block["kind"] == "section"]
        sortable = max((len(b["columns"]) for b in self.blocks if b.get("ranks")), default=0)
        return _TEMPLATES.get_template("page.html").render(
            page=self,
            sections=sections,
            anchor=anchor,
            is_short=_is_short,
            with_flags=_with_flags,
            sortable_columns=sortable,
            version=__version__,
        )

    def write(self, folder: Path) -> None:
        (folder / "report.html").write_text(self.html(), encoding="utf-8", errors="replace")
