"""The numbers that a figure shows, read off its lines, bands, bars and images."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import collections, dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

from epijax.report.style import GroupNames

_COLUMNS = ["panel", "series", "x", "y", "lower", "upper", "value"]


def numbers_drawn(figure: Figure) -> pd.DataFrame:
    """A row for each point. Bands and bars have `lower` and `upper`, and colours a `value`."""
    frames = []
    for number, axes in enumerate(figure.axes, start=1):
        panel = " ".join(axes.get_title("left").split()) or f"panel {number}"
        drawn = _drawn(axes) if axes.get_label() != "<colorbar>" else ()
        for index, (artist, columns) in enumerate(drawn, start=1):
            label = artist.get_gid() if isinstance(artist, Artist) else None
            label = str(label or artist.get_label() or "_")
            for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
                if name in columns:
                    columns[name] = _as_labelled(axis, np.asarray(columns[name], float))
            series = f"series {index}" if label.startswith("_") else label
            frames.append(pd.DataFrame({"panel": panel, "series": series} | columns))
    frames = [frame for frame in frames if len(frame)] or [pd.DataFrame(columns=_COLUMNS[:4])]
    table = pd.concat(frames, ignore_index=True)
    return table[[name for name in _COLUMNS if name in table]]


def _drawn(axes: Axes) -> Iterator[tuple[Any, dict[str, Any]]]:
    for line in axes.lines:
        if line.get_transform() == axes.transData:  # the others are guides
            yield line, dict(zip("xy", np.transpose(line.get_xydata()), strict=True))
    for each in axes.collections:
        if isinstance(each, collections.QuadMesh):
            corners: Any = each.get_coordinates()
            x, y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T
            yield each, {"x": x, "y": y, "value": np.ravel(each.get_array())}  # type: ignore[arg-type]
        elif isinstance(each, collections.PathCollection):
            yield each, dict(zip("xy", np.transpose(each.get_offsets()), strict=True))
        elif paths := [np.asarray(path.vertices) for path in each.get_paths()]:
            points = pd.DataFrame(np.concatenate(paths), columns=["x", "y"])
            is_level = all(len(x) == 2 and x[0, 1] == x[1, 1] and x[0, 0] != x[1, 0] for x in paths)
            along, across = "yx" if is_level else "xy"
            ends = points.groupby(along)[across].agg(lower="min", upper="max").reset_index()
            yield each, {str(name): values.to_numpy() for name, values in ends.items()}
    for bars in (each for each in axes.containers if isinstance(each, BarContainer)):
        axis = int(bars.orientation == "horizontal")
        boxes = np.reshape([bar.get_bbox().get_points() for bar in bars], (-1, 2, 2))
        lower, upper = np.sort(boxes[..., 1 - axis], axis=1).T
        yield bars, {"xy"[axis]: boxes[..., axis].mean(axis=1), "lower": lower, "upper": upper}
    for image in axes.images:
        y, x = np.indices(np.shape(image.get_array())[:2]).reshape(2, -1)  # type: ignore[arg-type]
        yield image, {"x": x, "y": y, "value": np.ravel(image.get_array())}  # type: ignore[arg-type]


def _as_labelled(axis: Axis, values: np.ndarray) -> Any:
    """Dates as dates, and positions that stand for names as those names."""
    if isinstance(axis.get_major_locator(), dates.DateLocator):
        days = np.datetime64(dates.get_epoch(), "D") + np.floor(values + 1e-6).astype("m8[D]")
        return days.astype(str)
    formatter = axis.get_major_formatter()
    if isinstance(formatter, GroupNames):
        return np.array(formatter.names, object)[np.rint(values).astype(int)]
    if isinstance(axis.get_major_locator(), ticker.FixedLocator) or axis.have_units():
        ticks = np.asarray(axis.get_majorticklocs(), float)
        names = np.array(formatter.format_ticks(list(ticks)), object)
        gaps = np.abs(values[:, None] - ticks)
        is_named = any(x and not x.lstrip("-\N{MINUS SIGN}")[0].isdigit() for x in names)
        if (
            len(ticks)
            and (gaps.min(axis=1) < 0.5).all()
            and (is_named or not gaps.min(axis=1).any())
        ):
            return names[gaps.argmin(axis=1)]
    return values
