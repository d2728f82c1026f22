"""World maps as SVG for a report. `data/README.md` has the outlines' credit."""

import csv
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from html import escape

from hivjax.files import embedded

# Lengths are in the outlines' units, of which the equator has about 2,000.
_MIN_WIDTH = 450  # about Africa's: the outlines are too coarse for less
_SIDE_BY_SIDE_WIDTH = 1000  # maps that show less than this width fit side by side
_MARGIN = 45
_LAND = "#eceff2"


@dataclass(frozen=True)
class Shade:
    """A country's fill, and its name in the legend. Stripes may overlay another shade."""

    name: str
    colour: str
    striped: bool = False


@dataclass(frozen=True)
class Place:
    """How a country appears on a map: its shades, its tooltip `text`, and its link's `anchor`."""

    shades: Sequence[Shade]
    text: str
    anchor: str


@dataclass(frozen=True)
class Layer:
    title: str
    places: Mapping[str, Place]
    legend: Sequence[Shade]


@dataclass(frozen=True)
class Outline:
    """A country's SVG path. A `small` country is drawn as a dot.

    `box` is the left, top, right and bottom of its mainland.
    """

    box: tuple[int, ...]
    small: bool
    path: str


@cache
def outlines() -> dict[str, Outline]:
    with embedded("outlines.csv").open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    return {
        code: Outline(tuple(map(int, box)), small == "1", path) for code, *box, small, path in rows
    }


@dataclass(frozen=True)
class WorldMap:
    """One map per layer, cropped to the part of the world that contains the layers' places."""

    layers: Sequence[Layer]

    def html(self) -> str:
        codes = sorted({code for layer in self.layers for code in layer.places})
        left, top, width, height = _view_box([outlines()[code].box for code in codes])
        # Two sets of maps in one page must not share their shapes' names.
        name = "m" + hashlib.sha256(repr(self.layers).encode()).hexdigest()[:6]
        land = "".join(f'<path d="{one.path}"/>' for one in outlines().values() if one.path)
        shapes = "".join(_shape(f"{name}{code}", outlines()[code], width) for code in codes)
        close = width < _SIDE_BY_SIDE_WIDTH
        stripes = _stripes(f"{name}s", width / (80 if close else 150))
        shared = (
            f'<svg class="shapes" aria-hidden="true"><defs><g id="{name}">{land}</g>{shapes}'
            f"{stripes}{_stripes(f'{name}k', 4.5)}</defs></svg>"
        )
        maps = "".join(
            f'<div class="map"><b>{escape(layer.title)}</b>'
            f'<svg viewBox="{left:.0f} {top:.0f} {width:.0f} {height:.0f}" role="group" '
            f'aria-label="{escape(layer.title)}" stroke-width="{width / 1600:.2f}">'
            f'<use href="#{name}" fill="{_LAND}" stroke="#fff"/>{_places(layer, name)}</svg>'
            f"{_legend(layer.legend, name)}</div>"
            for layer in self.layers
        )
        return f'{shared}<div class="maps{" close" if close else ""}">{maps}</div>'


def _view_box(boxes: Sequence[tuple[int, ...]]) -> tuple[float, float, float, float]:
    """Return the left, top, width and height of a view that contains all the boxes."""
    lefts, tops, rights, bottoms = zip(*boxes, strict=True)
    wide, tall = max(rights) - min(lefts) + 2 * _MARGIN, max(bottoms) - min(tops) + 2 * _MARGIN
    width = max(wide, 1.3 * tall, _MIN_WIDTH)
    height = max(tall, width * (0.4 if width >= _SIDE_BY_SIDE_WIDTH else 0.7))
    middle = (min(lefts) + max(rights)) / 2, (min(tops) + max(bottoms)) / 2
    return middle[0] - width / 2, middle[1] - height / 2, width, height


def _shape(name: str, outline: Outline, width: float) -> str:
    if not outline.small:
        return f'<path id="{name}" d="{outline.path}"/>'
    left, top, right, bottom = outline.box
    centre = f'cx="{(left + right) / 2:g}" cy="{(top + bottom) / 2:g}"'
    return f'<circle id="{name}" {centre} r="{max(width / 220, 5):.1f}"/>'


def _stripes(name: str, gap: float) -> str:
    return (
        f'<pattern id="{name}" width="{gap:.1f}" height="9" patternUnits="userSpaceOnUse" '
        f'patternTransform="rotate(45)"><rect width="{gap / 4:.2f}" height="9" fill="#323f4b"/>'
        "</pattern>"
    )


def _fills(shades: Sequence[Shade], stripes: str) -> list[str]:
    """Return SVG fills: the first shade's colour, then stripes if any shade is striped."""
    return [shades[0].colour] + (
        [f"url(#{stripes})"] if any(shade.striped for shade in shades) else []
    )


def _places(layer: Layer, name: str) -> str:
    dots_last = sorted(layer.places.items(), key=lambda item: outlines()[item[0]].small)
    return "".join(
        f'<a href="#{escape(place.anchor)}"><title>{escape(place.text)}</title>'
        + "".join(
            f'<use href="#{name}{code}" fill="{paint}"/>'
            for paint in _fills(place.shades, f"{name}s")
        )
        + "</a>"
        for code, place in dots_last
    )


def _legend(shades: Sequence[Shade], name: str) -> str:
    keys = "".join(
        '<span><svg viewBox="0 0 20 12" aria-hidden="true">'
        + "".join(
            f'<rect width="20" height="12" fill="{paint}"/>'
            for paint in _fills([shade], f"{name}k")
        )
        + f"</svg>{escape(shade.name)}</span>"
        for shade in (*shades, Shade("not in this fit", _LAND))
    )
    return f'<div class="legend">{keys}</div>'
