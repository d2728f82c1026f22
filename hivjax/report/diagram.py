"""A model's flow diagram, laid out from its links alone."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch
from scipy.sparse.csgraph import shortest_path

from hivjax.core.model import Model
from hivjax.report.colours import BLUE, GREY, INK, ORANGE, RED
from hivjax.report.style import WIDTH, styled

_COLOURS = {"infection": ORANGE, "hiv_death": RED, "other": INK}
_FILLS = {False: "#DCEEF9", True: "#FCEBD0"}
_MAX_ARROW_LABELS = 3  # parameters on one arrow
_CLEARANCE = 0.55  # between a compartment and a link that passes it
_MARGIN = np.array([1.0, 0.65])
_MAX_LABELLED_COMPARTMENTS = 16  # with more compartments, arrows go without labels
_STUB = 0.4  # the length of an arrow to or from the outside, against one between compartments


@styled()
def flow_diagram(model: Model, flows: pd.DataFrame) -> Figure:
    names = list(model.shapes)
    between = flows[(flows.source != "") & (flows.target != "") & (flows.source != flows.target)]
    pairs = {(names.index(f.source), names.index(f.target)) for f in between.itertuples()}
    positions = dict(zip(names, _layout(len(names), sorted(pairs)), strict=True))
    low, high = (
        np.min([*positions.values()], 0) - _MARGIN,
        np.max([*positions.values()], 0) + _MARGIN,
    )
    width, height = high - low
    inches = min(1.7, WIDTH / width, 8.5 / height)  # for one unit
    crowded = len(names) > _MAX_LABELLED_COMPARTMENTS
    size = min(10.5, (5.0 if crowded else 8.5) * inches)  # of the names, in points

    figure = Figure(figsize=(WIDTH, inches * height + 0.4))
    legend = 0.4 / figure.get_figheight()
    ax = figure.add_axes((0, legend, 1, 1 - legend), aspect="equal")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    boxes = {}
    for c in model.compartments:
        label = c.name + (f"\n{c.stages} stages" if c.stages else "")
        box = {"boxstyle": "round,pad=0.45", "fc": _FILLS[c.infected], "ec": GREY}
        x, y = positions[c.name]
        boxes[c.name] = ax.text(
            x, y, label, ha="center", va="center", size=size, weight="bold", bbox=box
        )
    edges = {name: text.get_bbox_patch() for name, text in boxes.items()}

    used_directions: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for a, b in pairs:
        used_directions[names[a]].append(positions[names[b]] - positions[names[a]])
        used_directions[names[b]].append(positions[names[a]] - positions[names[b]])
    for flow in flows[flows.source != flows.target].itertuples():
        source, target = str(flow.source), str(flow.target)
        if source and target:
            ends = positions[source], positions[target]
            bend = 0.25 * ((names.index(target), names.index(source)) in pairs)
            link = ends[1] - ends[0]
            middle = ends[0] + 0.5 * link + 0.6 * bend * link[::-1] * (1, -1)
            # The two labels of a two-way link lie along it, or they would overlap.
            angle = (np.degrees(np.arctan2(link[1], link[0])) + 90) % 180 - 90 if bend else 0.0
        else:
            inside = positions[source or target]
            outward = _widest_gap(used_directions[source or target])
            used_directions[source or target].append(outward)
            reach = _STUB + 0.012 * len(source or target) * abs(outward[0])
            ends, bend = (inside, inside + reach * outward)[:: 1 if source else -1], 0.0
            width = 0.016 * max(map(len, flow.parameters), default=0) * abs(outward[0])
            middle, angle = inside + (reach + 0.08 + width) * outward, 0.0
        colour = GREY if flow.kind == "other" and not (source and target) else _COLOURS[flow.kind]
        # Arrows stop at the boxes, which have their sizes only once they are drawn.
        ax.add_patch(
            FancyArrowPatch(
                *ends,
                patchA=edges.get(source),
                patchB=edges.get(target),
                arrowstyle="-|>",
                connectionstyle=f"arc3,rad={bend}",
                mutation_scale=size,
                color=colour,
                linewidth=2.0 if flow.kind == "infection" else 1.0,
                zorder=4,
            )
        )
        if len(flow.parameters) <= _MAX_ARROW_LABELS and not crowded:
            _label(ax, middle, "\n".join(flow.parameters), 0.72 * size, angle)

    keys: list[Artist] = [Patch(fc=_FILLS[marked], ec=GREY) for marked in (False, True)]
    keys += [Line2D([], [], color=colour) for colour in (ORANGE, RED, GREY)]
    labels = ["uninfected", "infected", "infection", "death from HIV", "entry or other exit"]
    figure.legend(keys, labels, loc="lower center", ncols=len(keys))
    return figure


def _label(ax: Axes, place: np.ndarray, text: str, size: float, angle: float) -> None:
    backing = {"boxstyle": "square,pad=0.05", "fc": "white", "ec": "none", "alpha": 0.85}
    x, y = place
    ax.text(
        x,
        y,
        text,
        ha="center",
        va="center",
        size=size,
        color=BLUE,
        bbox=backing,
        zorder=5,
        rotation=angle,
    )


def _widest_gap(directions: list[np.ndarray]) -> np.ndarray:
    """Return the unit vector whose angle is furthest from all of `directions`."""
    angles = np.sort([np.arctan2(y, x) for x, y in directions] or [np.pi / 2])
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    angle = (angles + gaps / 2)[np.argmax(gaps)]
    return np.array([np.cos(angle), np.sin(angle)])


def _layout(count: int, pairs: list[tuple[int, int]]) -> np.ndarray:
    """Return node positions whose distances approximate graph distances (Kamada and Kawai 1989)."""
    linked = np.zeros((count, count))
    for pair in pairs:
        linked[pair] = 1
    target_distances = shortest_path(linked, directed=False)
    target_distances = np.where(
        np.isfinite(target_distances),
        target_distances,
        target_distances[np.isfinite(target_distances)].max() + 1,
    )
    # The neighbours of a hub need more room than one unit gives them.
    neighbours = ((linked + linked.T) > 0).sum(axis=1)
    room = np.maximum(1, neighbours / 4.5)
    target_distances = np.where(
        target_distances == 1, np.maximum.outer(room, room), target_distances
    )
    random = np.random.default_rng(0)
    tries = [
        _minimise_stress(random.normal(size=(count, 2)), target_distances)
        for _ in range(max(3, 200 // count))
    ]
    positions = _avoid_links(
        min(tries, key=lambda tried: _layout_cost(tried, pairs)), target_distances, pairs
    )
    positions = positions - positions.mean(axis=0)
    positions = positions @ np.linalg.svd(positions)[2].T
    # The first compartment goes to the upper left.
    return positions * np.where(positions[0] * (-1, 1) < 0, -1, 1) * (1.25, 1.0)


def _minimise_stress(positions: np.ndarray, target_distances: np.ndarray) -> np.ndarray:
    """Return positions improved by stress majorisation (Gansner, Koren and North 2004)."""
    weights = np.divide(
        1, target_distances**2, out=np.zeros_like(target_distances), where=target_distances > 0
    )
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(300):
        apart = np.linalg.norm(positions[:, None] - positions, axis=-1)
        pull = weights * target_distances / np.maximum(apart, 1e-9)
        positions = inverse @ (np.diag(pull.sum(axis=1)) - pull) @ positions
    return positions


def _avoid_links(
    positions: np.ndarray, target_distances: np.ndarray, pairs: list[tuple[int, int]]
) -> np.ndarray:
    """Return positions nudged by random search, so that no link passes through a compartment."""
    first, last = np.array(pairs, int).reshape(-1, 2).T
    passing = (np.arange(len(positions))[:, None, None] != np.stack([first, last], 1)).all(axis=-1)

    def cost(tried: np.ndarray) -> float:
        apart = np.linalg.norm(tried[:, None] - tried, axis=-1)
        links, offsets = tried[last] - tried[first], tried[:, None] - tried[first]
        along = np.clip((offsets * links).sum(axis=-1) / (links**2).sum(axis=-1), 0, 1)
        gaps = np.linalg.norm(offsets - along[..., None] * links, axis=-1)[passing]
        stress = np.sum(((apart - target_distances) / np.maximum(target_distances, 1)) ** 2)
        return stress + 30 * np.sum(np.maximum(_CLEARANCE - gaps, 0) ** 2)

    random, lowest = np.random.default_rng(0), cost(positions)
    for reach in np.geomspace(0.7, 0.02, 4000):
        tried = positions.copy()
        tried[random.integers(len(positions))] += reach * random.normal(size=2)
        if (candidate_cost := cost(tried)) < lowest:
            positions, lowest = tried, candidate_cost
    return positions


def _layout_cost(positions: np.ndarray, pairs: list[tuple[int, int]]) -> tuple[int, float]:
    """Return the number of crossing links and the longest link's length, to rank layouts."""

    def separates(link: tuple[int, int], other: tuple[int, int]) -> bool:
        (x, y), offsets = (
            positions[link[1]] - positions[link[0]],
            positions[list(other)] - positions[link[0]],
        )
        return bool(np.prod(offsets @ (y, -x)) < -1e-9)

    crossings = sum(separates(a, b) and separates(b, a) for a, b in combinations(pairs[:80], 2))
    return crossings, max((math.dist(positions[a], positions[b]) for a, b in pairs), default=0.0)
