"""How an output's path becomes a panel: its title, its unit and its time axis."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.flows.model import has_flows, outline
from epijax.model.trajectory import ECONOMIC, EPIDEMIC, Trajectory
from epijax.report.flows import in_order
from epijax.report.phrases import meaning
from epijax.report.style import (
    COLOURS,
    GroupNames,
    date_axis,
    group_colours,
    panels,
    styled,
    tick_label,
    title,
    with_legend,
)

MOST_LINES = 12
"""Groups in one panel. More are a heat map."""

_MOST_TICKS, _MOST_COMPARTMENTS = 24, 12
_LETTERS = {letter: at for at, letter in enumerate("seird")}


def epidemic_outputs(names: Collection[str], model: Model | None = None) -> list[str]:
    """A flow model's compartments, the usual ones, or else whatever is not economic."""
    if model is not None and has_flows(model):
        return [name for name in in_order(outline(model).layout) if name in names][
            :_MOST_COMPARTMENTS
        ]
    others = [name for name in names if name.removesuffix("_deviation") not in ECONOMIC]
    others.sort(key=lambda name: _LETTERS.get(name.lower(), len(_LETTERS)))
    return [name for name in EPIDEMIC if name in names] or others[:6]


def economic_outputs(names: Collection[str]) -> list[str]:
    """The usual economic outputs, as deviations where the model has a baseline."""
    present = [name for name in ECONOMIC if name in names]
    return [f"{n}_deviation" if f"{n}_deviation" in names else n for n in present]


def shown(name: str, values: Any) -> np.ndarray:
    """An output's values in the unit of its title: deviations are in per cent."""
    return np.asarray(values) * (100 if "_deviation" in name else 1)


def largest_deviation(run: Trajectory, name: str, days: slice = slice(None)) -> float:
    """An output's largest deviation from the baseline, in per cent and with its sign."""
    path = 100 * np.asarray(run.total(f"{name}_deviation"))[days]
    return path[np.abs(path).argmax()]


def path_panels(
    outputs: Sequence[str], *, dated: bool, unit: str = "day"
) -> tuple[Figure, dict[str, Axes]]:
    """An empty panel for each output, over dates or times in this unit."""
    names = list(dict.fromkeys(outputs))
    figure, all_axes = panels(len(names), height=2.3)
    for axes, name in zip(all_axes, names, strict=True):
        axes.set(title=title(name), xlabel="" if dated else unit)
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
    totals: bool = True,
) -> Figure:
    """A panel for each output, with a line for each run that has it. The first are `solid`.

    A lone run has a line for each group. Among several, each shows its totals, or all its elements
    of an array that cannot be added up, such as a parameter.
    """
    if outputs is None:
        names = [run.outputs for run in runs.values()]
        outputs = [n for each in names for n in epidemic_outputs(each) + economic_outputs(each)]
    dated = all(run.start_date for run in runs.values())
    figure, by_name = path_panels(outputs, dated=dated, unit=next(iter(runs.values())).time_unit)
    for number, (label, run) in enumerate(runs.items()):
        times = np.asarray(run.dates if dated else run.days)[days]
        look: Any = {
            "color": f"C{number}",
            "ls": "-" if number < solid else "--",
            "label": label if len(runs) > 1 else None,
        }
        for name, axes in by_name.items():
            if name not in run:
                continue
            if len(runs) == 1 and run.dims(name):
                draw_groups(
                    axes, times, {k: shown(name, x)[days] for k, x in run.columns(name).items()}
                )
                continue
            for path in [run.total(name)] if totals else run.columns(name).values():
                axes.plot(times, shown(name, path)[days], gid=label or name, **look)
    return with_legend(figure)


def draw_groups(axes: Axes, times: Any, columns: Mapping[str, np.ndarray], **look: Any) -> None:
    """A line for each element, in a colour that follows its position, and so ages or the like."""
    paths = {split_element(name)[1] or name: path for name, path in columns.items()}
    if len(paths) > MOST_LINES:
        draw_heat_map(axes, times, paths)
        return
    for (label, path), colour in zip(paths.items(), group_colours(len(paths)), strict=True):
        axes.plot(times, path, color=colour, label=label, lw=1.2, **look)


def draw_heat_map(
    axes: Axes, times: Any, paths: Mapping[str, np.ndarray], limits: Any = None
) -> None:
    """A row for each group, the first on top. Values of both signs are coloured around nil."""
    values, labels = np.array([*paths.values()], float), [*paths]
    low, high = (np.nanmin(values), np.nanmax(values)) if limits is None else limits
    scale: Any = {"cmap": "viridis", "vmin": low, "vmax": high}
    if low < 0 < high:
        scale = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    rows = np.arange(len(labels))
    mesh = axes.pcolormesh(np.asarray(times), rows, values, rasterized=True, **scale)
    room = axes.figure.get_figheight() / axes.get_gridspec().nrows * 5.5  # type: ignore[union-attr]
    every = -(-len(labels) // min(int(room), _MOST_TICKS))
    axes.yaxis.set_major_locator(ticker.FixedLocator(rows[::every]))  # type: ignore[arg-type]
    axes.yaxis.set_major_formatter(GroupNames(labels))
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", labelsize=7.5)
    axes.grid(visible=False)
    axes.figure.colorbar(mesh, ax=axes, format=ticker.FuncFormatter(tick_label), pad=0.02)


@styled
def plot_parameters(model: Model, runs: Mapping[str, Trajectory], names: Sequence[str]) -> Figure:
    """Parameters that vary over time, with their meanings. Runs after the first are dashed."""
    figure = plot_paths(runs, names, solid=1, totals=False)
    for line in (line for axes in figure.axes for line in axes.lines):
        line.set_drawstyle("steps-post")
    return with_meanings(figure, dict.fromkeys(names, model))


@styled
def with_meanings(figure: Figure, parameters: Mapping[str, Model]) -> Figure:
    """Title the first panels with these parameters of their models. Colour bars come after."""
    for axes, (name, model) in zip(figure.axes, parameters.items(), strict=False):
        axes.set_title(f"{name.removesuffix('_')}\n{meaning(model, name)}".strip(), fontsize=9)
    return figure
