"""What `epijax data check` shows of a file."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epijax.datasets.inspection import Inspection
from epijax.datasets.observations import Observations
from epijax.datasets.read import gaps
from epijax.datasets.read.combining import stops_after
from epijax.datasets.read.measures import KINDS
from epijax.datasets.read.tables.periods import unit_of, usual_step
from epijax.datasets.reports import Reports
from epijax.report import style
from epijax.report.paths import MOST_LINES, draw_heat_map

_BARS = "▁▂▃▄▅▆▇█"
_PLAIN_BARS = "_.:-=+*#"
_WIDTH = 60
_MOST_PANELS = 8


def summary(found: Inspection) -> dict[str, Any]:
    data = found.data
    return {
        "files": [vars(each) for each in found.files],
        "place": data.place,
        "population": data.population,
        "start": data.start,
        "end": data.end,
        "groups": data.axes,
        "series": [_series(data, name) for name in found.main],
        "notes": [*_choices(found), *data.notes],
    }


def sparkline(data: Observations, name: str, *, plain: bool = False) -> str:
    """The stock, or the new counts for each unit of time. A blank has no report."""
    reports, bars = _shown(data, name), _PLAIN_BARS if plain else _BARS
    values = np.nansum(_heights(reports), axis=1)
    moments = np.linspace(data.times[0], data.times[-1], _WIDTH + 1)
    reach = usual_step(reports.end) if reports.kind == "stock" else 0
    inside = (reports.end >= moments[:-1, None]) & (reports.start - reach < moments[1:, None])
    heights = (inside @ values.clip(min=0)) / inside.sum(axis=1).clip(min=1)
    levels = np.round((len(bars) - 1) * heights / (heights.max() or 1)).astype(int)
    return "".join(
        bars[x] if seen else " " for x, seen in zip(levels, inside.any(axis=1), strict=True)
    )


@style.styled
def plot(found: Inspection) -> Figure:
    """A panel for each series, with a line or a row for each group, broken where reports are."""
    data, names = found.data, found.main[:_MOST_PANELS]
    figure, panels = style.panels(len(names), columns=2)
    for axes, name in zip(panels, names, strict=True):
        reports = _shown(data, name)
        ends, values = reports.end, _heights(reports)
        missing = np.setdiff1d(gaps.unreported(reports), ends) if data.start else np.empty(0)
        at = np.searchsorted(ends, missing)
        times, values = np.insert(ends, at, missing), np.insert(values, at, np.nan, axis=0)
        labels = [", ".join(each) for each in itertools.product(*reports.axes.values())]
        paths = dict(zip(labels, values.T, strict=True))
        if len(paths) > MOST_LINES:
            draw_heat_map(axes, _on_axis(data, times), paths)
        else:
            for (label, path), colour in zip(
                paths.items(), style.group_colours(len(paths)), strict=True
            ):
                look: Any = {"lw": 0.8, "ms": 2.5, "color": colour, "label": label or None}
                axes.plot(_on_axis(data, times), path, ".-", **look)
        unit = "day" if data.start else "unit of time"
        what = "" if reports.kind == "stock" else f", new per {unit}"
        axes.set(title=style.title(name) + what, xlim=_on_axis(data, data.times[[0, -1]]))
        if data.start:
            style.date_axis(axes)
        else:
            axes.set_xlabel("time")
    return style.with_legend(figure)


def _series(data: Observations, name: str) -> dict[str, Any]:
    reports = data.reports(name)
    kind = "count" if reports.since is not None else reports.kind
    step, last = usual_step(reports.end), stops_after(data, name)
    unit = unit_of(step) if data.start else "period"
    return {
        "series": name,
        "holds": KINDS[kind],
        "every": f"{step:g}" if unit == "period" else unit,
        "reports": len(reports),
        "first": data.when(reports.end[0]),
        "last": data.when(reports.end[-1]),
        "missing": len(gaps.unreported(reports)) if data.start else 0,
        "stops early": last is not None,
    }


def _choices(found: Inspection) -> list[str]:
    return [f"This shows {x}; --{kind} chooses another." for kind, x in found.choices.items()]


def _shown(data: Observations, name: str) -> Reports:
    reports = data.reports(name)
    is_stock = reports.kind == "stock" and reports.since is None
    return reports if is_stock or len(reports) < 2 else reports.counts()


def _heights(reports: Reports) -> np.ndarray:
    """By report and group. A count is spread over its interval, and censored at its least."""
    lengths = reports.end - reports.start if reports.kind == "count" else np.ones(len(reports))
    return np.asarray(reports.lower.reshape(len(reports), -1) / lengths[:, None])


def _on_axis(data: Observations, times: np.ndarray) -> np.ndarray:
    if data.start is None:
        return times
    return np.datetime64(data.start) + times.astype(int).astype("m8[D]")
