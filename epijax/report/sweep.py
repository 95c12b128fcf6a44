"""The charts, tables and page of a sweep."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.report.document import Block, Chart, Report, ReportTable
from epijax.report.style import DATA, panels, styled, tick_label, with_legend
from epijax.sensitivity.result import Sweep

_MOST_BARS = 15
_MOST_ROWS = 20  # of each outcome's indices in the terminal
_MOST_RUNS = 200_000  # drawn from a larger sweep
_MOST_CELLS = 32  # along one side of a heat map


class IndexDisplay(NamedTuple):
    """How a design's indices are shown. The first of the bars ranks the parameters."""

    title: str
    bars: dict[str, str]
    decimals: int | None
    caption: str

    @property
    def main(self) -> str:
        return next(iter(self.bars))


_SHARE = "A first-order index is the share of the variance that a parameter explains alone."
_FIRST_ORDER = IndexDisplay("First-order indices", {"first": "first order"}, 3, _SHARE)
MEASURES = dict.fromkeys(("sobol", "latin", "grid"), _FIRST_ORDER) | {
    "saltelli": IndexDisplay(
        "Sobol indices",
        {"total": "total", "first": "first order"},
        3,
        f"{_SHARE} The total index adds its interactions. Whiskers are 95% intervals.",
    ),
    "draws": IndexDisplay(
        "First-order indices",
        {"first": "first order"},
        3,
        "An index is the share of the outcome's variance that would go if that parameter were "
        "known. Where parameters are correlated it includes what that one tells of the others, so "
        "the indices may add up to more than 1, and are no measure of cause. Whiskers are 95% "
        "intervals.",
    ),
    "morris": IndexDisplay(
        "Elementary effects",
        {"mu_star": "mean size (mu*)", "sigma": "spread (sigma)"},
        None,
        "An effect is the change over a parameter's whole range. A large spread means curvature "
        "or interactions. Whiskers are 95% intervals.",
    ),
    "derivatives": IndexDisplay(
        "Bounds on total indices",
        {"total_bound": "upper bound"},
        None,
        "The bounds follow from mean squared derivatives, and hold for outcomes without jumps. "
        "Whiskers are 95% intervals.",
    ),
}


def sweep_report(
    title: str, result: Sweep, local: pd.DataFrame, warnings: Sequence[str], notes: Sequence[str]
) -> Report:
    """`local` holds the swings around the centre, and any elasticities."""
    lead = (
        f"{result.runs:,} runs over {len(result.ranges)} parameters by the design "
        f"'{result.design}'; {result.failed:,} failed."
    )
    return Report(f"{title}: sensitivity", lead, list(_blocks(result, local)), warnings, notes)


def _blocks(result: Sweep, local: pd.DataFrame) -> Iterator[Block]:
    measure = MEASURES[result.design]
    yield ReportTable("Outcomes", result.statistics.reset_index(), headline=True)
    yield Chart("Spread of the outcomes", _plot_histograms(result))
    for name in result.outcomes:
        table = result.indices.loc[name].sort_values(measure.main, ascending=False)
        table = table.round(measure.decimals) if measure.decimals else table
        table = table.join(local.loc[name].filter(["elasticity"]).round(3)).reset_index()
        heading = f"{name}: {measure.title}"
        if len(table) > _MOST_ROWS:
            table, heading = table[:_MOST_ROWS], f"{heading}, the {_MOST_ROWS} largest"
        yield Chart(f"What moves {name}", plot_sweep(result, [name]), measure.caption)
        yield ReportTable(heading, table, headline=True)
    yield ReportTable("Ranges", result.ranges.reset_index())


@styled
def plot_sweep(result: Sweep, outcomes: Sequence[str] | None = None) -> Figure:
    """For each outcome: its indices, a tornado, and a heat map of the two leading parameters."""
    outcomes, measure = outcomes or result.outcomes, MEASURES[result.design]
    runs = result.to_frame(at_most=_MOST_RUNS).query("ok")
    height = max(3.0, 1.2 + 0.2 * min(len(result.ranges), _MOST_BARS))
    figure, all_axes = panels(3 * len(outcomes), height=height)
    for row, name in enumerate(outcomes):
        left, middle, right = all_axes[3 * row : 3 * row + 3]
        ranked = result.indices.loc[name].sort_values(measure.main, ascending=False)
        _index_bars(left, ranked[:_MOST_BARS], measure)
        left.set_title(f"{name}\n{measure.title}" if len(outcomes) > 1 else measure.title)
        _tornado(middle, result.swings.loc[name])
        if len(ranked) > 1:
            _heat_map(right, runs, result.ranges.loc[ranked.index[:2]], name)
        else:
            _curve(right, runs, result.ranges, name)
    return figure


@styled
def _plot_histograms(result: Sweep) -> Figure:
    """A histogram of each outcome, with its value at the centre."""
    runs = result.to_frame(at_most=_MOST_RUNS).query("ok")
    figure, all_axes = panels(len(result.outcomes), height=2.2)
    for axes, name in zip(all_axes, result.outcomes, strict=True):
        lowest, highest = runs[name].min(), runs[name].max()
        margin = max(abs(highest), 1) / 100 if np.isclose(lowest, highest, 1e-12, 0) else 0
        share = np.full(len(runs), 100 / max(len(runs), 1))
        axes.hist(runs[name], 50, range=(lowest - margin, highest + margin), weights=share)
        centre = result.swings.loc[name, "at_centre"].iloc[0]
        axes.axvline(centre, color=DATA, ls="--", lw=1, label="at the centre")
        axes.set(title=name, ylabel="% of runs")
        _short_numbers(axes)
    return with_legend(figure)


def _index_bars(axes: Axes, indices: pd.DataFrame, measure: IndexDisplay) -> None:
    height = 0.8 / len(measure.bars)
    for number, (column, label) in enumerate(measure.bars.items()):
        places = np.arange(len(indices)) - 0.4 + (number + 0.5) * height
        upper = indices.get(f"{column}_upper")
        margin = None if upper is None else upper - indices[column]
        whiskers = {"ecolor": DATA, "lw": 0.8}
        axes.barh(places, indices[column], height, xerr=margin, error_kw=whiskers, label=label)
    _name_rows(axes, indices.index)


def _tornado(axes: Axes, swings: pd.DataFrame) -> None:
    widths = swings.max(axis=1) - swings.min(axis=1)
    swings = swings.loc[widths.sort_values(ascending=False).index[:_MOST_BARS]]
    centre, places = swings["at_centre"], np.arange(len(swings))
    for end, colour, shift in (("lower", "C5", -0.2), ("upper", "C4", 0.2)):
        change = swings[f"at_{end}"] - centre
        axes.barh(places + shift, change, 0.4, centre, color=colour, label=f"at its {end} end")
    axes.axvline(centre.iloc[0], color=DATA, lw=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.05)
    axes.set_title("One parameter at a time")
    _name_rows(axes, swings.index)


def _name_rows(axes: Axes, names: pd.Index) -> None:
    axes.set_yticks(np.arange(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(visible=False, axis="y")
    axes.legend(
        loc="upper left", bbox_to_anchor=(-0.05, -0.08), ncols=2, columnspacing=1, fontsize=8
    )
    _short_numbers(axes)


def _heat_map(axes: Axes, runs: pd.DataFrame, ranges: pd.DataFrame, outcome: str) -> None:
    (x, x_log), (y, y_log) = ranges["log"].items()
    cells = int(np.clip(np.sqrt(len(runs) / 150), 4, _MOST_CELLS))
    edges = [_edges(runs[x], cells, log=x_log), _edges(runs[y], cells, log=y_log)]
    counts = np.histogram2d(runs[x], runs[y], edges)[0]
    sums = np.histogram2d(runs[x], runs[y], edges, weights=runs[outcome])[0]
    means = sums / np.where(counts > 0, counts, np.nan)
    mesh = axes.pcolormesh(*edges, means.T, cmap="viridis", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, format=ticker.FuncFormatter(tick_label))
    axes.set(title="Mean over the runs", xlabel=x, ylabel=y)
    axes.grid(visible=False)
    _short_numbers(axes)
    if x_log:
        axes.set_xscale("log")
    if y_log:
        axes.set_yscale("log")


def _curve(axes: Axes, runs: pd.DataFrame, ranges: pd.DataFrame, outcome: str) -> None:
    ((x, log),) = ranges["log"].items()
    shown = runs.sort_values(x)[:: 1 + len(runs) // 2000]
    axes.plot(shown[x], shown[outcome], ".", ms=2)
    axes.set(title="The runs", xlabel=x, xscale="log" if log else "linear")


def _edges(values: pd.Series, cells: int, *, log: bool) -> np.ndarray:
    """A cell around each level of a grid, or else even ones."""
    levels = np.unique(np.log(values) if log else values)
    if 1 < len(levels) <= 4 * _MOST_CELLS and len(levels) ** 2 <= 2 * len(values):
        edges = np.r_[levels[0], (levels[1:] + levels[:-1]) / 2, levels[-1]]
    else:
        edges = np.histogram_bin_edges(levels, cells)
    # The ends are widened a little, so that rounding leaves no run outside.
    edges[[0, -1]] += 1e-9 * np.ptp(edges) * np.array([-1, 1])
    return np.exp(edges) if log else edges


def _short_numbers(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(tick_label)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
