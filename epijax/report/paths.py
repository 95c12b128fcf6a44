"""How an output's path becomes a panel: its title, its unit and its time axis."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.model.base import Model
from epijax.model.parameters import declarations
from epijax.model.trajectory import ECONOMIC, EPIDEMIC, Trajectory
from epijax.report.style import COLOURS, date_axis, panels, styled, title, with_legend


def epidemic_outputs(names: Collection[str]) -> list[str]:
    """The usual compartments, or for a model with other names whatever is not economic."""
    others = [name for name in names if name.removesuffix("_deviation") not in ECONOMIC]
    return [name for name in EPIDEMIC if name in names] or others[:6]


def economic_outputs(names: Collection[str]) -> list[str]:
    """The usual economic outputs, as deviations where the model has a baseline."""
    present = [name for name in ECONOMIC if name in names]
    return [f"{n}_deviation" if f"{n}_deviation" in names else n for n in present]


def shown(name: str, values: Any) -> np.ndarray:
    """An output's values in the unit of its title: deviations are in per cent."""
    return np.asarray(values) * (100 if name.endswith("_deviation") else 1)


def largest_deviation(run: Trajectory, name: str, days: slice = slice(None)) -> float:
    """An output's largest deviation from the baseline, in per cent and with its sign."""
    path = 100 * np.asarray(run[f"{name}_deviation"])[days]
    return path[np.abs(path).argmax()]


def path_panels(outputs: Sequence[str], *, dated: bool) -> tuple[Figure, dict[str, Axes]]:
    """An empty panel for each output, over dates or day numbers."""
    names = list(dict.fromkeys(outputs))
    figure, all_axes = panels(len(names), height=2.3)
    for axes, name in zip(all_axes, names, strict=True):
        axes.set(title=title(name), xlabel="" if dated else "day")
        if dated:
            date_axis(axes)
    return figure, dict(zip(names, all_axes, strict=True))


@styled
def plot_paths(
    runs: Mapping[str, Trajectory],
    outputs: Sequence[str] | None = None,
    *,
    days: slice = slice(None),
    solid: int = len(COLOURS),
) -> Figure:
    """A panel for each output, with a line for each run that has it. The first are `solid`."""
    if outputs is None:
        names = [run.outputs for run in runs.values()]
        outputs = [n for each in names for n in epidemic_outputs(each) + economic_outputs(each)]
    dated = all(run.start_date for run in runs.values())
    figure, by_name = path_panels(outputs, dated=dated)
    for number, (label, run) in enumerate(runs.items()):
        times = np.asarray(run.dates if dated else run.days)[days]
        look: Any = {"color": f"C{number}", "ls": "-" if number < solid else "--", "label": label}
        for name in by_name.keys() & run.outputs:
            by_name[name].plot(times, shown(name, run[name])[days], **look)
    return with_legend(figure) if len(runs) > 1 else figure


@styled
def plot_parameters(model: Model, runs: Mapping[str, Trajectory], names: Sequence[str]) -> Figure:
    """Parameters that vary over time, with their meanings. Runs after the first are dashed."""
    figure, declared = plot_paths(runs, names, solid=1), declarations(model)
    for axes, name in zip(figure.axes, names, strict=True):
        axes.set_title(f"{name.removesuffix('_')}\n{declared[name].description}", fontsize=9)
        for line in axes.lines:
            line.set_drawstyle("steps-post")
    return figure
