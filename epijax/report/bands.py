"""A projection's bands as charts: each scenario's median within its intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.model.axes import split_element
from epijax.model.trajectory import REPRODUCTION_NUMBER
from epijax.projection.bands import WHOLE
from epijax.report.document import Chart
from epijax.report.paths import MOST_LINES, draw_heat_map, path_panels, shown
from epijax.report.style import (
    GUIDE,
    date_axis,
    draw_guide,
    group_colours,
    panels,
    styled,
    title,
    with_legend,
)


def of_whole(bands: pd.DataFrame) -> pd.DataFrame:
    return bands[bands["place"] == WHOLE] if "place" in bands else bands


def levels_in(bands: pd.DataFrame) -> list[str]:
    """As the columns end: `95`."""
    return [name.removeprefix("lower_") for name in bands.columns if name.startswith("lower_")]


def time_column(bands: pd.DataFrame) -> str:
    """`date`, or else the model's unit of time."""
    return str(bands.columns[bands.columns.get_loc("mean") - 1])


def band_caption(bands: pd.DataFrame) -> str:
    if not any((bands[f"lower_{x}"] != bands[f"upper_{x}"]).any() for x in levels_in(bands)):
        return ""
    return f"The median and the {' and '.join(f'{x}%' for x in levels_in(bands))} interval."


@styled
def plot_bands(
    bands: pd.DataFrame,
    outputs: Sequence[str],
    *,
    marks: Sequence[Any] = (),
    colours: Mapping[str, Any] | None = None,
) -> Figure:
    """A panel for each output's total, with every scenario. `marks` are times to rule off."""
    bands, time = of_whole(bands), time_column(bands)
    scenarios = bands["scenario"].unique()
    colours = colours or dict(zip(scenarios, group_colours(len(scenarios)), strict=True))
    figure, by_name = path_panels(outputs, dated=time == "date", unit=time)
    for name, axes in by_name.items():
        for scenario, rows in bands[bands["output"] == name].groupby("scenario", sort=False):
            label = scenario if len(colours) > 1 else None
            draw_band(axes, rows, name, colours[scenario], label)
        for mark in marks:
            axes.axvline(mark, color=GUIDE, lw=0.8)
        if name == REPRODUCTION_NUMBER:
            draw_guide(axes, 1)
    return with_legend(figure)


def draw_band(axes: Axes, rows: pd.DataFrame, name: str, colour: Any, label: str | None) -> None:
    times = rows[time_column(rows)].to_numpy()
    for level in levels_in(rows):
        lower, upper = (shown(name, rows[f"{end}_{level}"]) for end in ("lower", "upper"))
        if np.any(lower != upper):
            series = f"{label or name}: {level}% interval"
            axes.fill_between(times, lower, upper, color=colour, alpha=0.2, lw=0, gid=series)
    axes.plot(times, shown(name, rows["median"]), color=colour, label=label, gid=label or name)


@styled
def plot_groups(bands: pd.DataFrame, output: str, by: str = "output") -> Figure | None:
    """A panel for each scenario, with the medians of an output's groups, or of its places."""
    if by == "place":
        rows = bands[(bands["output"] == output) & (bands["place"] != WHOLE)]
    else:
        rows = of_whole(bands)
        rows = rows[rows["output"].str.startswith(f"{output}[")]
        rows = rows.assign(output=rows["output"].map(lambda x: split_element(x)[1]))
    if rows.empty:
        return None
    time, count = time_column(rows), rows[by].nunique()
    each = list(rows.groupby("scenario", sort=False))
    is_map = count > MOST_LINES
    figure, all_axes = panels(len(each), columns=2 if is_map else 3, height=4 if is_map else 2.6)
    limits = np.quantile(shown(output, rows["median"]), [0, 1])
    for axes, (scenario, own) in zip(all_axes, each, strict=True):
        heading = f"{title(output)}: {scenario}" if len(each) > 1 else title(output)
        axes.set(title=heading, xlabel="" if time == "date" else time)
        groups = {str(name): x for name, x in own.groupby(by, sort=False)}
        if is_map:
            paths = {name: shown(output, x["median"]) for name, x in groups.items()}
            draw_heat_map(axes, own[time].unique(), paths, limits=limits)
        else:
            for (name, x), colour in zip(groups.items(), group_colours(count), strict=True):
                draw_band(axes, x, output, colour, name)
            if axes is not all_axes[0]:
                axes.sharey(all_axes[0])
        if time == "date":
            date_axis(axes)
    return with_legend(figure)


def reproduction_charts(bands: pd.DataFrame) -> list[Chart]:
    """Of the whole and of each place, if the bands have the reproduction number."""
    own = bands[bands["output"] == REPRODUCTION_NUMBER]
    if own.empty:
        return []
    caption = "How many others each case infects. Above 1, the epidemic grows."
    caption, charts = f"{caption} {band_caption(bands)}".strip(), []
    if len(of_whole(own)):
        said = caption + " This is the places' mean by population." * ("place" in own)
        charts.append(Chart("Reproduction number", plot_bands(own, [REPRODUCTION_NUMBER]), said))
    if "place" in own and (by_place := plot_groups(own, REPRODUCTION_NUMBER, "place")):
        charts.append(Chart("Reproduction number by place", by_place, "" if charts else caption))
    return charts
