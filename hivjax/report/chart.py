"""SVG charts for reports. Each panel is a separate image, so that panels reflow on a phone.

A panel is drawn in about a millisecond, whereas matplotlib takes a second to import and a tenth of
a second per panel. Lengths are in pixels at a panel's natural size. The page's style sheet sets the
fonts.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from hivjax.report.axis import Axis, Scale
from hivjax.report.colours import COLOURS, GREY

DASHES = ("none", "6 3", "1.5 2.5", "6 2.5 1.5 2.5")
SOLID, DASHED, DOTTED = DASHES[:3]
_LETTER_WIDTH = 6.4  # pixels, for a typical letter
_MAX_NAME_ABOVE = 46  # letters in the name of a row
_TALL_HEIGHT = 600  # a panel taller than this has its scale at the top too
_MAX_OVERSHOOT = 100  # how far clipped marks may extend, in axis lengths
_SHAPES = {  # each is drawn from its centre, with a radius of r
    "circle": "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0-{d} 0",
    "square": "m-{r}-{r}h{d}v{d}h-{d}z",
    "triangle": "m-{r}-{r}h{d}l-{r} {d}z",
}


@dataclass(frozen=True)
class Look:
    """A line's style. With a `name`, a legend can show it."""

    colour: str
    name: str = ""
    dash: str = SOLID
    width: float = 2.0
    opacity: float = 1.0

    def stroke(self) -> str:
        return (
            f'fill="none" stroke="{self.colour}" stroke-width="{self.width}" '
            f'stroke-dasharray="{self.dash}" opacity="{self.opacity}"'
        )


@dataclass(frozen=True)
class _Mark:
    """One drawn element: its data coordinates, and a function from pixel coordinates to SVG.

    A NaN coordinate is a missing point or, if `edges` is set, the panel's edge.
    """

    x: np.ndarray
    y: np.ndarray
    draw: Callable[[np.ndarray, np.ndarray], str]
    edges: bool = False


@dataclass
class Panel:
    """One plot. With `rows`, the y axis lists those names from the top down, at 0, 1, 2...

    Values beyond a fixed limit of an axis are drawn at that limit, unless the panel is `clipped`.
    """

    title: str
    x: Axis = field(default_factory=Axis)
    y: Axis = field(default_factory=Axis)
    legend: Sequence[Look] = ()
    rows: Sequence[str] = ()
    width: int = 320
    height: int = 205
    clipped: bool = False
    _marks: list[_Mark] = field(default_factory=list)

    def line(self, x: ArrayLike, y: ArrayLike, look: Look) -> None:
        self._add(x, y, lambda x, y: f'<path d="{_polyline(x, y)}" {look.stroke()}/>')

    def band(
        self, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str, opacity: float = 0.22
    ) -> None:
        def draw(x: np.ndarray, y: np.ndarray) -> str:
            finite = np.isfinite(x + y).all(axis=0)
            around = (np.append(pair[0, finite], pair[1, finite][::-1]) for pair in (x, y))
            return f'<path d="{_polyline(*around)}" fill="{colour}" opacity="{opacity}"/>'

        self._add(_stack_pair(x, x), _stack_pair(lower, upper, x), draw)

    def segments(
        self, x: tuple[ArrayLike, ArrayLike], y: tuple[ArrayLike, ArrayLike], look: Look
    ) -> None:
        """Draw straight lines from `(x[0], y[0])` to `(x[1], y[1])`, elementwise."""

        def draw(x: np.ndarray, y: np.ndarray) -> str:
            path = "".join(_polyline(*ends) for ends in zip(x.T, y.T, strict=True))
            return f'<path d="{path}" {look.stroke()}/>'

        self._add(_stack_pair(*x, *y), _stack_pair(*y, *x), draw)

    def points(
        self,
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        radius: float,
        *,
        shape: str = "circle",
        hollow: bool = False,
        opacity: float = 1.0,
    ) -> None:
        outline = _SHAPES[shape].format(r=radius, d=2 * radius)
        paint = f'fill="#fff" stroke="{colour}"' if hollow else f'fill="{colour}"'
        if shape == "circle" and not hollow:  # a round-capped empty line needs a quarter of the SVG
            outline = "h0"
            paint = f'stroke="{colour}" stroke-width="{2 * radius}" stroke-linecap="round"'

        def draw(x: np.ndarray, y: np.ndarray) -> str:
            finite = np.isfinite(x + y)
            places = zip(x[finite].tolist(), y[finite].tolist(), strict=True)
            path = "".join(f"M{a:.1f} {b:.1f}{outline}" for a, b in places)
            return f'<path d="{path}" {paint} opacity="{opacity}"/>'

        self._add(x, y, draw)

    def bars(self, values: ArrayLike, colour: str, part: int = 0, parts: int = 1) -> np.ndarray:
        """Draw a horizontal bar in each row, and return the bars' y positions.

        For grouped bars, this is set number `part` of the `parts` that share each row.
        """
        thickness = (0.4 if self._names_above else 0.7) / parts
        middles = np.arange(len(self.rows)) + (part - (parts - 1) / 2) * thickness

        def draw(x: np.ndarray, y: np.ndarray) -> str:
            boxes = np.vstack([x, y]).T[np.isfinite(x).all(axis=0)].tolist()
            path = "".join(f"M{a:.1f} {c:.1f}H{b:.1f}V{d:.1f}H{a:.1f}z" for a, b, c, d in boxes)
            return f'<path d="{path}" fill="{colour}"/>'

        self._add(
            _stack_pair(0, values),
            _stack_pair(middles - thickness / 2, middles + thickness / 2),
            draw,
        )
        return middles

    def interval(
        self, row: int, middle: float, ends: tuple[float, float], colour: str, hollow: bool = False
    ) -> None:
        self.segments(ends, (row, row), Look(colour, width=2.4))
        self.points(middle, row, colour, 3.8, hollow=hollow)

    def text(self, x: float, y: float, words: str, colour: str = GREY) -> None:
        look = f'dy=".35em" text-anchor="middle" fill="{colour}"'
        self._add(x, y, lambda x, y: _text(x[0], y[0], words, look))

    def rule(self, *, x: float = np.nan, y: float = np.nan, dash: str = SOLID) -> None:
        """Draw a grey reference line across the whole panel, at `x` or at `y`."""
        look = Look(GREY, dash=dash, width=1).stroke()
        self._add([x, x], [y, y], lambda x, y: f'<path d="{_polyline(x, y)}" {look}/>', edges=True)

    def shade(self, first: float, last: float) -> None:
        def draw(x: np.ndarray, y: np.ndarray) -> str:
            return (
                f'<path d="{_polyline(x.repeat(2), y[[0, 1, 1, 0]])}" fill="{GREY}" opacity=".1"/>'
            )

        self._add([first, last], [np.nan] * 2, draw, edges=True)

    def _add(
        self,
        x: ArrayLike,
        y: ArrayLike,
        draw: Callable[[np.ndarray, np.ndarray], str],
        edges: bool = False,
    ) -> None:
        across, up = np.broadcast_arrays(*(np.atleast_1d(np.asarray(v, float)) for v in (x, y)))
        self._marks.append(_Mark(across, up, draw, edges))

    def html(self) -> str:
        frame = self._frame()
        # Guide lines join each name to its marks or, with names above, separate the rows.
        guides = [n + 0.3 * self._names_above for n in range(len(self.rows) - self._names_above)]
        marks = []
        for mark in self._marks:
            x, y = frame.x(mark.x), frame.y(mark.y)
            if mark.edges:
                x = np.where(np.isnan(x), [frame.left, frame.right], x)
                y = np.where(np.isnan(y), [frame.top, frame.bottom], y)
            marks.append(mark.draw(x, y))
        parts = [*frame.axes(), *frame.levels(guides), frame.around(marks), *self._row_names(frame)]
        title, box = escape(self.title), f"0 0 {self.width} {frame.height:g}"
        picture = f'<svg viewBox="{box}" role="img" aria-label="{title}">{"".join(parts)}</svg>'
        return f'<div class="panel"><b>{title}</b>{picture}{_legend(self.legend)}</div>'

    @property
    def _names_above(self) -> bool:
        """Whether row names go above their rows, as a few long ones do to leave room for data."""
        return 0 < len(self.rows) < 16 and max(map(len, self.rows)) > 14

    @property
    def _longest_beside(self) -> int:
        return self.width // 16

    def _frame(self) -> "_Frame":
        x, y = (
            np.concatenate([np.zeros(0), *(getattr(mark, name).ravel() for mark in self._marks)])
            for name in "xy"
        )
        below = 22 + 16 * bool(self.x.label)
        if self.rows:
            count, above = len(self.rows), self._names_above
            up = Scale(Axis(ticks=0), count - 0.5, -0.85 if above else -0.5)
            left = (
                0
                if above
                else max(_text_width(_truncate(name, self._longest_beside)) for name in self.rows)
            )
            height = below + 10 + count * (32 if above else 26 if count < 12 else 15)
        else:
            up, height = self.y.fitted(y), self.height
            left = max(
                (max(_text_width(text), 5 * _LETTER_WIDTH) for _, text in up.ticks()), default=0
            )
        left += 10 + 16 * bool(self.y.label)
        right, top = self.width - 18, 20 if height > _TALL_HEIGHT else 8
        room = replace(self.x, ticks=min(self.x.ticks, int(right - left) // 44))
        return _Frame(room.fitted(x), up, left, right, top, height - below, height, self.clipped)

    def _row_names(self, frame: "_Frame") -> Iterator[str]:
        for n, name in enumerate(self.rows):
            y = float(frame.y(n))
            if self._names_above:
                yield _text(
                    frame.left + 4, y - 8, _truncate(name, _MAX_NAME_ABOVE), 'class="haloed"'
                )
            else:
                yield _text(
                    frame.left - 5,
                    y + 4,
                    _truncate(name, self._longest_beside),
                    'text-anchor="end"',
                )


@dataclass(frozen=True)
class Chart:
    """Panels side by side, as many as the page has room for, under a legend that they share."""

    panels: Sequence[Panel]
    legend: Sequence[Look] = ()

    def html(self) -> str:
        min_width = 0.9 * max(panel.width for panel in self.panels)
        panels = "".join(panel.html() for panel in self.panels)
        grid = f'<div class="panels" style="--least: {min_width:.0f}px">{panels}</div>'
        return _legend(self.legend) + grid


def wide(*panels: Panel) -> list[Panel]:
    """Return the panels enlarged, so that two fill a row of the page."""
    return [replace(panel, width=430, height=290) for panel in panels]


def line_looks(names: Iterable[str], colours: Sequence[str] = COLOURS) -> dict[str, Look]:
    """Return a line style for each name. The dash pattern changes when the colours run out."""
    return {
        name: Look(colours[n % len(colours)], name, DASHES[n // len(colours) % len(DASHES)])
        for n, name in enumerate(names)
    }


def swatch(colour: str, name: str, opacity: float = 1.0) -> Look:
    """Return a legend entry for bars or a band."""
    return Look(colour, name, width=9, opacity=opacity)


@dataclass(frozen=True)
class _Frame:
    """A panel's plotting area, which maps data coordinates to pixels."""

    across: Scale
    up: Scale
    left: float
    right: float
    top: float
    bottom: float
    height: float
    clipped: bool

    def x(self, values: np.ndarray | float) -> np.ndarray:
        return self.left + (self.right - self.left) * self._kept(self.across.share(values))

    def y(self, values: np.ndarray | float) -> np.ndarray:
        return self.bottom - (self.bottom - self.top) * self._kept(self.up.share(values))

    def _kept(self, shares: np.ndarray) -> np.ndarray:
        return (
            np.clip(shares, -_MAX_OVERSHOOT, _MAX_OVERSHOOT)
            if self.clipped
            else np.clip(shares, 0, 1)
        )

    def around(self, marks: list[str]) -> str:
        """Join the marks' SVG, inside a nested <svg> that clips them if the panel is clipped."""
        if not self.clipped:
            return "".join(marks)
        width, height = self.right - self.left, self.bottom - self.top + 3
        box = f'x="{self.left:g}" y="{self.top}" width="{width:g}" height="{height:g}"'
        view = f"{self.left:g} {self.top} {width:g} {height:g}"
        return f'<svg {box} viewBox="{view}">{"".join(marks)}</svg>'

    def levels(self, values: Sequence[float]) -> Iterator[str]:
        """Yield a horizontal grid line at each y value."""
        for y in self.y(np.array(values)).tolist():
            yield f'<path d="M{self.left - 3:.1f} {y:.1f}H{self.right}" class="grid"/>'

    def axes(self) -> Iterator[str]:
        left, right, top, bottom = round(self.left, 1), self.right, self.top, self.bottom
        across, up = dict(self.across.ticks()), dict(self.up.ticks())
        for x, text in zip(self.x(np.array([*across])).tolist(), across.values(), strict=True):
            yield f'<path d="M{x:.1f} {top}V{bottom + 3}" class="grid"/>'
            for y in (bottom + 16, top - 6)[: 1 + (self.height > _TALL_HEIGHT)]:
                yield _text(x, y, text, 'text-anchor="middle"')
        yield from self.levels([*up])
        for y, text in zip(self.y(np.array([*up])).tolist(), up.values(), strict=True):
            yield _text(left - 6, y + 4, text, 'text-anchor="end"')
        corner = f"M{left} {top}V{bottom}" if self.up.axis.ticks else f"M{left} {bottom}"
        yield f'<path d="{corner}H{right}" fill="none" stroke="{GREY}"/>'
        if label := self.across.axis.label:
            yield _text((left + right) / 2, bottom + 33, label, 'text-anchor="middle"')
        if label := self.up.axis.label:
            turned = 'text-anchor="middle" transform="rotate(-90)"'
            yield _text(-(top + bottom) / 2, 12, label, turned)


def _stack_pair(first: ArrayLike, second: ArrayLike, *others: ArrayLike) -> np.ndarray:
    """Return `first` and `second` stacked, after broadcasting them with `others`."""
    arrays = (np.atleast_1d(np.asarray(values, float)) for values in (first, second, *others))
    return np.stack(np.broadcast_arrays(*arrays)[:2])


def _polyline(x: np.ndarray, y: np.ndarray) -> str:
    """Return SVG path data through the points, with a gap at each non-finite one."""
    finite = np.isfinite(x + y)
    moves = np.where(np.append(False, finite[:-1]), "L", "M")[: len(finite)]
    places = zip(moves[finite].tolist(), x[finite].tolist(), y[finite].tolist(), strict=True)
    return "".join(f"{move}{a:.1f} {b:.1f}" for move, a, b in places)


def _text(x: float, y: float, words: str, attributes: str) -> str:
    if not math.isfinite(x + y):
        return ""
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(words)}</text>'


def _text_width(text: str) -> float:
    return _LETTER_WIDTH * sum(
        1.7 if c in "%+mwMW" else 0.6 if c in " .,'fijlrt" else 1.15 for c in text
    )


def _truncate(name: str, max_length: int) -> str:
    return name if len(name) <= max_length else f"{name[: max_length - 1]}…"


def _legend(looks: Sequence[Look]) -> str:
    keys = "".join(
        f'<span><svg viewBox="0 0 20 10" aria-hidden="true"><path d="M0 5H20" {look.stroke()}/>'
        f"</svg>{escape(look.name)}</span>"
        for look in looks
    )
    return f'<div class="legend">{keys}</div>' if keys else ""
