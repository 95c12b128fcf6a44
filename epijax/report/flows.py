"""A flow model as a diagram: its compartments in the order in which people reach them."""

import collections
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.model.base import Model
from epijax.model.flows.infection import Arrow, arrows
from epijax.model.flows.model import has_flows, outline
from epijax.model.flows.moves import FlowLayout
from epijax.report.document import Chart
from epijax.report.style import COLOURS, DATA, panels, styled
from epijax.runtime.errors import InputError

_ROW = 1.25  # inches
_OUTSIDE = np.array([0.12, 0.48])  # columns and rows, to where a flow comes from or goes
_ARC = 0.55  # of a row, by which an arrow bends around other compartments


def flow_charts(model: Model) -> list[Chart]:
    if not has_flows(model):
        return []
    caption = "The infected compartments are orange. " * bool(model.infected_states)
    caption += "People are conserved." if model.conserves_people else "People enter or leave."
    table = pd.DataFrame(arrows(outline(model).layout)).fillna("outside")
    return [Chart("Flows", plot_flows(model), caption, table)]


@styled
def plot_flows(model: Model) -> Figure:
    if not has_flows(model):
        raise InputError("Only a FlowModel has a diagram. To draw a run, plot simulate(model).")
    layout = outline(model).layout
    places, links = _places(layout), arrows(layout)
    across, down = np.max([*places.values()], axis=0)
    figure, (axes,) = panels(1, height=_ROW * (down + 1.5))
    margin = max(3 - across, 1) / 2
    axes.set(xlim=(-margin, across + margin), ylim=(down + 0.75, -0.75))
    axes.set_axis_off()
    boxes = {}
    for name, place in places.items():
        colour = COLOURS[name in model.infected_states]
        look = {"boxstyle": "round,pad=0.6", "fc": (colour, 0.12), "ec": colour}
        boxes[name] = axes.text(*place, _label(name, layout), ha="center", va="center", bbox=look)
    named = collections.defaultdict[tuple[Any, Any], list[str]](list)
    for arrow in links:
        named[arrow.source, arrow.target].append(arrow.flow)
    for (source, target), names in named.items():
        if source != target:
            is_paired = (target, source) in named
            _draw(axes, Arrow(",\n".join(names), source, target), places, boxes, is_paired)
    return figure


def in_order(layout: FlowLayout) -> list[str]:
    """The compartments, as the diagram has them from left to right."""
    return sorted(places := _places(layout), key=places.__getitem__)


def _places(layout: FlowLayout) -> dict[str, tuple[float, float]]:
    """A column for each step of the longest way there, which never turns back on itself."""
    links = [x for x in arrows(layout) if x.source and x.target]
    order = [*dict.fromkeys([*(x.source or "" for x in links), *layout.compartments])]
    finished: list[str] = []

    def visit(name: str, seen: set[str]) -> None:
        if name not in seen:
            seen.add(name)
            for arrow in (x for x in links if x.source == name):
                visit(arrow.target or "", seen)
            finished.append(name)

    seen = set[str]()
    for name in order:
        visit(name, seen)
    columns: dict[str, int] = {}
    for name in reversed(finished):
        before = [columns[x.source] for x in links if x.target == name and x.source in columns]
        columns[name] = max(before, default=-1) + 1

    # Each takes the highest row in which the straight ways to it are free.
    places, taken = dict[str, tuple[int, int]](), set[tuple[int, int]]()
    for name in sorted(finished, key=lambda x: (columns[x], finished.index(x))):
        rows = [places[x.source][1] for x in links if x.target == name and x.source in places]
        row = min(rows, default=0)
        while (columns[name], row) in taken:
            row += 1
        taken.add(places.setdefault(name, (columns[name], row)))
    return {name: (float(x), float(y)) for name, (x, y) in places.items()}


def _label(name: str, layout: FlowLayout) -> str:
    """With its stages, and the flows that stay within it."""
    within = [x.flow for x in arrows(layout) if x.source == x.target == name]
    more = [f"{layout.stages[name]} stages"] if name in layout.stages else []
    lines = [name, *(f"({text})" for text in dict.fromkeys([*more, *within]))]
    return "\n".join(textwrap.fill(line.replace("_", " "), 16) for line in lines)


def _draw(axes: Axes, arrow: Arrow, places: Any, boxes: Any, is_paired: bool) -> None:
    own = np.array(places[arrow.source or arrow.target])
    start = np.array(places.get(arrow.source, own - _OUTSIDE))
    end = np.array(places.get(arrow.target, own + _OUTSIDE))
    way = end - start
    steps = np.linspace(start, end, 20)[3:-3]
    others = np.array([x for name, x in places.items() if name not in arrow[1:]]).reshape(-1, 2)
    is_blocked = (np.abs(steps[:, None] - others) < (0.3, 0.25)).all(axis=2).any()
    bend = _ARC if is_blocked else _ARC / 3 * bool(is_paired and arrow.source and arrow.target)

    # The bend is a share of the arrow's length on the page.
    inches = np.array([axes.figure.get_figwidth() / np.ptp(axes.get_xlim()), _ROW])  # type: ignore[union-attr]
    length = np.hypot(*(way * inches))
    aside = np.array([way[1], -way[0]]) * inches[::-1] / length * bend * _ROW / inches
    look = {"arrowstyle": "-|>", "color": DATA, "lw": 1, "shrinkA": 1, "shrinkB": 1}
    look["connectionstyle"] = f"arc3,rad={-2 * bend * _ROW / length}"
    for key, name in (("patchA", arrow.source), ("patchB", arrow.target)):
        look[key] = name and boxes[name].get_bbox_patch()
    axes.annotate("", tuple(end), tuple(start), arrowprops=look)
    middle = (start + end) / 2 + aside
    if not (arrow.source and arrow.target):
        middle = own + 1.15 * _OUTSIDE * (1 if arrow.source else -1)
    elif not (bend or way[1]):
        middle -= (0, 0.2)
    paper = {"fc": "white", "ec": "none", "pad": 0.5}
    text = arrow.flow.replace("_", " ")
    axes.text(
        middle[0], middle[1], text, ha="center", va="center", fontsize=8, color=DATA, bbox=paper
    )
