"""One look for every figure. Figures are made without pyplot, so no window or backend is needed."""

import contextlib
import functools
import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib import dates, rcsetup, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from epijax.model.axes import split_element

P = ParamSpec("P")
R = TypeVar("R")

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#000000",
    "#8c6d31",
    "#7f7f7f",
)
DATA = "#555555"
GUIDE = "#bbbbbb"
_LEGEND_WIDTH = 140  # characters
_TICKS_WIDTH, _LETTER_WIDTH = 20, 5.3  # points
_NO_GLYPH = re.compile(r"Glyph (\d+) .*missing from|Matplotlib currently does not support")
_SVG_METADATA = ("Creator", "Date", "Format", "Type")

_SETTINGS: Any = {
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#eeeeee",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "epijax",
    "text.parse_math": False,  # a dollar sign in a user's label is just that
}


def styled(function: Callable[P, R]) -> Callable[P, R]:
    """Draw in the house style, leaving the user's Matplotlib settings alone."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with mpl.rc_context(_SETTINGS):
            return function(*args, **kwargs)

    return wrapper


class _StyledFigure(Figure):
    """Colours and ticks are settled only on drawing, which a user may do at any time."""

    draw = styled(Figure.draw)
    savefig = styled(Figure.savefig)

    def _repr_png_(self) -> bytes:
        """Notebooks show this, whether or not pyplot was ever imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class _DateLocator(dates.AutoDateLocator):
    """Laying out a figure asks for the same ticks a dozen times, and they are slow to find."""

    _last: tuple[Any, Any] = None, None

    def __call__(self) -> Any:
        if self._last[0] != (limits := self.viewlim_to_dt()):
            self._last = limits, super().__call__()
        return self._last[1]


class _DateFormatter(dates.ConciseDateFormatter):
    """The first tick always says the year."""

    def format_ticks(self, values: Any) -> list[str]:
        labels, (start, end) = super().format_ticks(values), self.axis.get_view_interval()  # type: ignore[union-attr]
        seen = [at for at, value in enumerate(values) if start <= value <= end]
        if seen and not re.fullmatch(r"\d{4}", labels[seen[0]]):
            labels[seen[0]] += f"\n{dates.num2date(values[seen[0]]).year}"
        return labels


class GroupNames(ticker.Formatter):
    """For an axis whose whole numbers stand for these names."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.names[round(x)] if 0 <= round(x) < len(self.names) else ""


@contextlib.contextmanager
def missing_letters() -> Iterator[list[str]]:
    """Gathers them in a list, where Matplotlib would warn of each."""
    letters: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def gather(message: Any, *where: Any, **more: Any) -> None:
            if missing := _NO_GLYPH.match(str(message)):
                letters.extend(chr(int(code)) for code in missing.groups() if code)
            else:
                show(message, *where, **more)

        warnings.showwarning = gather
        warnings.filterwarnings("always", _NO_GLYPH.pattern)
        yield letters


@styled
def as_svg(figure: Figure) -> bytes:
    """Laid out beforehand, since `savefig` would draw the figure an extra time to do that."""
    image, engine, dpi = io.BytesIO(), figure.get_layout_engine(), figure.dpi
    for axes in figure.axes:
        _wrap_title(axes, figure.get_figwidth())
        _measure_less(axes)
    try:
        FigureCanvasSVG(figure)
        figure.dpi = FigureCanvasSVG.fixed_dpi
        if engine:
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(image, format="svg", dpi=dpi, metadata=dict.fromkeys(_SVG_METADATA))
    finally:
        figure.set_layout_engine(engine)
        figure.dpi = dpi
    return image.getvalue()


def _measure_less(axes: Axes) -> None:
    """Matplotlib finds the ticks anew for each spine, and to place a label even if it is empty."""
    for spine in axes.spines.values():
        spine.set_in_layout(False)
    for axis in (axes.xaxis, axes.yaxis):
        if not axis.get_label_text():
            axis.set_label_coords(0.5, 0.5)


def _wrap_title(axes: Axes, page: float) -> None:
    """The layout makes room for a title's height, but lets it run into the next panel's."""
    if not (place := axes.get_subplotspec()):
        return
    points = 72 * page * len(place.colspan) / place.get_gridspec().ncols
    width = max(int((points - _TICKS_WIDTH) / _LETTER_WIDTH), 10)
    lines = axes.get_title("left").splitlines()
    if any(len(line) > width for line in lines):
        axes.set_title("\n".join(textwrap.fill(line, width) for line in lines), fontsize=9)


def panels(count: int, *, columns: int = 3, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with `count` axes, each `height` inches tall."""
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    figure = _StyledFigure(figsize=(10, rows * height + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        each.yaxis.set_major_formatter(tick_label)
        each.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    return figure, axes


def with_legend(figure: Figure) -> Figure:
    """Put one legend above all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        place: Any = "outside upper left"
        columns = int(np.clip(_LEGEND_WIDTH // (7 + max(map(len, entries))), 4, 8))
        figure.legend(entries.values(), entries, loc=place, ncols=columns)
    return figure


def group_colours(count: int) -> list[Any]:
    """Distinct colours for a few groups, and an ordered scale for more."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(mpl.colormaps["turbo"](np.linspace(0.03, 0.97, count)))


def date_axis(axes: Axes) -> None:
    grid = axes.get_gridspec()
    columns = grid.ncols if grid else 1
    locator = _DateLocator(minticks=2 if columns > 3 else 3, maxticks=5 if columns > 3 else 7)
    if columns > 2:  # a day and its month take twice the room of a month
        locator.maxticks[dates.DAILY] = 5
    axes.xaxis.set_major_locator(locator)
    firsts = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]  # of a year, a month and so on
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    axes.xaxis.set_major_formatter(
        _DateFormatter(locator, formats=formats, zero_formats=firsts, show_offset=False)
    )


def log_axis(axes: Axes, bottom: float, top: float | None = None) -> None:
    """Make the y axis logarithmic, and say so in the title."""
    axes.set(yscale="log", ylim=(bottom, top), title=f"{axes.get_title('left')}, log scale")
    axes.yaxis.set(major_locator=ticker.LogLocator(numticks=6), major_formatter=tick_label)
    axes.minorticks_off()


def draw_data(axes: Axes, dates: Any, values: Any) -> None:
    """Observations as dots, which are smaller where there are many."""
    size = np.clip(200 / len(dates), 1.3, 3.5)
    axes.plot(dates, values, "o", color=DATA, ms=size, mew=0, label="data", zorder=3)
    if np.asarray(dates).dtype.kind not in "fi":
        date_axis(axes)


def draw_guide(axes: Axes, level: float, ends: Any = None) -> None:
    """A threshold or a limit, as a dashed line, between two times if it has `ends`."""
    if ends is None:
        axes.axhline(level, color=DATA, lw=0.8, ls="--")
    else:
        axes.hlines(level, ends[0], ends[1], color=DATA, lw=0.8, ls="--")


def tick_label(value: float, _position: float) -> str:
    """2500000 as 2.5M."""
    for size, suffix in ((1e9, "bn"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.10g}{suffix}"
    return f"{round(value, 14):.10g}"


def title(name: str) -> str:
    """An output's name as a heading."""
    output, element = split_element(name)
    if element:
        return f"{title(output)}: {element}"
    if name.endswith("_deviation"):
        return f"{title(name.removesuffix('_deviation'))}, % from baseline"
    words = re.sub(r"\b(gdp|icu)\b", lambda match: match[0].upper(), name.replace("_", " "))
    return words[:1].upper() + words[1:]
