"""The one look that all figures share. The colours are Okabe and Ito's colour-blind-safe set."""

from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter

from hivjax.report.cells import short_number

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, INK, GREY = "#56B4E9", "#CC79A7", "#1F2933", "#7B8794"
COLOURS = (BLUE, ORANGE, GREEN, RED, SKY, PURPLE, INK, GREY)
WIDTH = 10.0  # inches: the width of a report

_RC: dict[Any, Any] = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "grid.color": "#E8EBEE",
    "font.size": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.7,
    "text.color": INK,
    "text.parse_math": False,  # users' names stay text
    "xtick.color": INK,
    "ytick.color": INK,
    "svg.hashsalt": "hivjax",
}


def styled() -> Any:
    """A context, or a decorator, under which figures take the shared style."""
    return mpl.rc_context(_RC)


def panels(count: int, columns: int = 3, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a report, with `count` axes in rows that are `height` inches tall."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, rows * height), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def short_ticks(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
