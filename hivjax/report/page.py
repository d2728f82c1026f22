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
_ON_A_PHONE, _WRAPPED = 50, 16  # letters: in a line, and in a column of sentences

Columns = Mapping[str, Collection[Any]]


def _holds_numbers(cells: list[Any]) -> bool:
    """Whether to align them to the right. Numbers may be text already."""
    return all(isinstance(c, Real) or c is pd.NA or _NUMBER.fullmatch(str(c)) for c in cells)


def _is_short(cell: str) -> bool:
    """Whether to keep it on one line, as a name or an interval."""
    return len(cell) < 24 or (len(cell) < 36 and " to " in cell and cell.endswith(")"))


def _with_flags(text: str) -> str:
    """As escaped HTML. A command's flag would otherwise break after its dashes."""
    return re.sub(r"(?<!\S)--[a-z-]+", r"<code>\g<0></code>", escape(text))


def _least_width(heading: str, cells: list[str]) -> int:
    """In letters, with the gap that follows."""
    pieces = (len(cell) if _is_short(cell) else _WRAPPED for cell in cells)
    return 2 + max([0, *pieces, *map(len, heading.split())])


def _ranks(column: pd.Series) -> list[tuple[int, int]]:
    """Each row's place in rising and in falling order. An empty cell is last in both."""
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
    """The name by which a link finds the section with this title."""
    return "s" + hashlib.sha256(section.encode(errors="replace")).hexdigest()[:8]


@dataclass
class Page:
    title: str
    subtitle: str = ""
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def section(self, text: str) -> None:
        """A main heading. Long reports list these at the top."""
        repeated = any(block.get("anchor") == anchor(text) for block in self.blocks)
        name = anchor(text) + f"-{len(self.blocks)}" * repeated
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
        """Floats are shown to three digits. A `folded` table opens on a click on its caption.

        With `sort_by`, which has a value for each cell, the reader can sort the rows, and a first
        cell leads to the section of its name. The style sheet sorts, since a page runs no script.
        """
        ranks = [] if sort_by is None else [_ranks(column) for _, column in sort_by.items()]
        columns = [list(cells) for _, cells in frame.items()]
        headings, texts = list(map(str, frame)), [list(map(cell_text, own)) for own in columns]
        self.blocks.append(
            {
                "kind": "table",
                "columns": headings,
                "numeric": list(map(_holds_numbers, columns)),
                "rows": list(zip(*texts, strict=True)),
                "stacked": not ranks and sum(map(_least_width, headings, texts)) > _ON_A_PHONE,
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
