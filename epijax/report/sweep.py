"""The charts, tables and page of a sweep."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from epijax.model.summaries import parts
from epijax.report.document import Block, Chart, Report, ReportTable
from epijax.report.phrases import date_interval, interval, rounded, when
from epijax.report.quantities import Wording, described, named
from epijax.report.style import DATA, date_axis, panels, styled, tick_label, with_legend
from epijax.sensitivity.distributions import CENTRAL
from epijax.sensitivity.result import Sweep

_MOST_BARS = 15
_MOST_LINES = 6  # of indices over time
_MOST_ROWS = 20  # of each outcome's indices
_MOST_RANGES = 100
_MOST_RUNS = 200_000  # drawn from a larger sweep
_MOST_NUMBERS = 20_000_000  # in those runs
_MOST_CELLS = 32  # along one side of a heat map


class IndexDisplay(NamedTuple):
    """How a design's indices are shown. The first of the bars ranks the parameters."""

    title: str
    bars: dict[str, str]
    is_share: bool
    finding: str
    caption: str

    @property
    def main(self) -> str:
        return next(iter(self.bars))


_SHARE = "A first-order index is the share of the variance that a parameter explains alone."
_ALONE = "{} explains the most of its variance: {}."
_FIRST_ORDER = IndexDisplay("First-order indices", {"first": "first order"}, True, _ALONE, _SHARE)
MEASURES = dict.fromkeys(("sobol", "latin", "grid"), _FIRST_ORDER) | {
    "saltelli": IndexDisplay(
        "Sobol indices",
        {"total": "total", "first": "first order"},
        True,
        "{} explains the most of its variance: {}, interactions included.",
        f"{_SHARE} The total index adds its interactions. Whiskers are 95% intervals.",
    ),
    "draws": IndexDisplay(
        "First-order indices",
        {"first": "first order"},
        True,
        "Knowing {} would remove the most of its variance: {}.",
        "An index is the share of the outcome's variance that would go if that parameter were "
        "known. Where parameters are correlated it includes what that one tells of the others, so "
        "the indices may add up to more than 100%, and are no measure of cause. Whiskers are "
        "95% intervals.",
    ),
    "morris": IndexDisplay(
        "Elementary effects",
        {"mu_star": "mean size (mu*)", "sigma": "spread (sigma)"},
        False,
        "{} moves it the most: by {} over that parameter's range.",
        "An effect is the change over a parameter's whole range. A large spread means curvature "
        "or interactions. Whiskers are 95% intervals.",
    ),
    "derivatives": IndexDisplay(
        "Bounds on total indices",
        {"total_bound": "upper bound"},
        True,
        "{} may explain the most of its variance: up to {}.",
        "The bounds follow from mean squared derivatives, and hold for outcomes without jumps. "
        "Whiskers are 95% intervals.",
    ),
}


def sweep_report(
    title: str,
    result: Sweep,
    measures: Mapping[str, Any],
    local: pd.DataFrame,
    warnings: Sequence[str],
    notes: Sequence[str],
) -> Report:
    """`measures` define the outcomes. `local` holds any elasticities around the centre."""
    columns = ["design", "parameters", "runs", "failed"]
    counts = pd.DataFrame(
        [(result.design, len(result.ranges), result.runs, result.failed)], None, columns
    )
    diagnostics = [ReportTable("The runs", counts, headline=True)]
    lead, blocks = _lead(result, measures), [*_blocks(result, measures, local)]
    return Report(f"{title}: sensitivity", lead, blocks, warnings, notes, diagnostics)


def _time(result: Sweep, name: str) -> float | None:
    """When a path's runs differ the most. A plain outcome has no time."""
    if result.statistics.index.nlevels == 1:
        return None
    spread = result.statistics.loc[name, "sd"]
    return None if spread.index.hasnans else float(spread.fillna(0).idxmax())


def _on(result: Sweep, time: float | None) -> str:
    is_day = result.model.start_date or result.model.time_unit == "day"
    return "" if time is None else f" {'on' if is_day else 'in'} {when(result.model, time)}"


def _of(result: Sweep, frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """An outcome's rows by parameter: of a path, those at its `_time`."""
    rows = frame.loc[name]
    if rows.index.nlevels == 1:
        return rows
    time = _time(result, name)
    return rows.droplevel(-1) if time is None else rows.xs(time, level=-1)


def _varied(result: Sweep) -> pd.DataFrame:
    """The ranges, less those of parameters that are the same in all the draws."""
    ranges = result.ranges
    if result.design != "draws":
        return ranges
    # A range is only the draws' central part, and a rare value outside it may matter.
    matters = result.indices["first"].groupby(level="parameter").max()[ranges.index] > 1e-9
    is_varied = (ranges["lower"] < ranges["upper"]) | matters
    return ranges[is_varied] if is_varied.any() else ranges


def _ranked(result: Sweep, name: str) -> pd.DataFrame:
    indices = _of(result, result.indices, name).loc[_varied(result).index]
    return indices.sort_values(MEASURES[result.design].main, ascending=False)


def _statistics(result: Sweep, name: str) -> Any:
    rows, time = result.statistics.loc[[name]], _time(result, name)
    return (rows if time is None else rows.xs(time, level=-1)).iloc[0]


def _stated(result: Sweep, key: Any, values: Sequence[float], level: float | None = None) -> str:
    """An outcome's value and two ends: a share in per cent, and a time as its date."""
    if (parts(key)[0] or "").startswith("day_of_") and result.model.start_date:
        return date_interval(result.model, values, level)
    quantity = Wording.of(key) if isinstance(key, str) else Wording("")
    centre, lower, upper = (quantity.scale * x for x in values)
    return interval(centre, lower, upper, quantity.unit, level)


def _index(row: pd.Series, column: str, display: IndexDisplay, level: float | None = None) -> str:
    values = [row[column], *(row.get(f"{column}_{x}", row[column]) for x in ("lower", "upper"))]
    if np.isnan(values[0]):
        return ""
    if not display.is_share:
        return interval(values[0], values[1], values[2], level=level)
    digits = int(0 < values[2] - values[1] < 0.02)
    centre, lower, upper = (f"{round(100 * x, digits) + 0:,.{digits}f}%" for x in values)
    return centre + f" ({f'{level:.0%}: ' if level else ''}{lower} to {upper})" * (lower != upper)


def _lead(result: Sweep, measures: Mapping[str, Any]) -> str:
    name, display = result.outcomes[0], MEASURES[result.design]
    key, row, time = measures.get(name, name), _statistics(result, name), _time(result, name)
    value = _stated(result, key, row[["median", "5%", "95%"]], 0.9)
    words = Wording.of(key).words if isinstance(key, str) else name
    subject = (
        words if name.replace("_", " ") in (key, words) or name == key else f"“{name}” ({words})"
    )
    over = "the draws" if result.design == "draws" else "the parameters' ranges"
    verb = "is" if time is None else f"varies the most{_on(result, time)}, when it is"
    if row["min"] == row["max"]:
        return f"Over {over}, {subject} is {value}{_on(result, time)} in every run."
    text = f"Over {over}, {subject} {verb} {value}."
    label, best = next(_ranked(result, name).iterrows())
    best = best.clip(0, 1) if display.is_share else best  # an estimate or a bound may pass 100%
    if index := _index(best, display.main, display, 0.95):
        finding = display.finding.format(named(result.model, str(label)), index)
        text += f" {'The parameter ' * display.finding.startswith('{')}{finding}"
    return text


def _blocks(result: Sweep, measures: Mapping[str, Any], local: pd.DataFrame) -> Iterator[Block]:
    display, model = MEASURES[result.design], result.model
    yield _outcomes(result, measures)
    if plain := [name for name in result.outcomes if _time(result, name) is None]:
        yield Chart("Spread of the outcomes", _plot_histograms(result, plain))
    for name in result.outcomes:
        ranked, time = _ranked(result, name), _time(result, name)
        if ranked[display.main].isna().all():  # a warning says that it never changes
            continue
        leading, caption = ranked[:_MOST_ROWS], display.caption
        table = pd.DataFrame(
            {"meaning": [described(model, x) for x in leading.index]}, leading.index
        )
        for column, label in display.bars.items():
            table[label] = [_index(row, column, display) for _, row in leading.iterrows()]
        said = ""
        if "elasticity" in local and result.design != "draws":
            table["elasticity"] = _of(result, local, name)["elasticity"].round(2)
            said = "An elasticity is the outcome's % change for 1% of a parameter, at the centre."
        heading = f"{name}: {display.title}{_on(result, time)}"
        if time is not None:
            caption = caption.replace("Whiskers", "Bands")
        heading += f", the {_MOST_ROWS} largest" * (len(ranked) > _MOST_ROWS)
        yield Chart(f"What moves {name}", plot_sweep(result, [name]), caption)
        yield ReportTable(heading, table.reset_index(), said, headline=True)
    yield _ranges(result)


def _outcomes(result: Sweep, measures: Mapping[str, Any]) -> ReportTable:
    rows = []
    for name in result.outcomes:
        key, row, time = measures.get(name, name), _statistics(result, name), _time(result, name)
        values = (
            _stated(result, key, row[x]) for x in (["median", "5%", "95%"], ["mean", "min", "max"])
        )
        rows.append((name, f"{key}{_on(result, time)}", *values))
    columns = ["outcome", "definition", "median (90% interval)", "mean (least to most)"]
    has_paths = any(_time(result, name) is not None for name in result.outcomes)
    caption = "A path is given at the time when its runs differ the most." * has_paths
    return ReportTable("Outcomes", pd.DataFrame(rows, columns=columns), caption, headline=True)


def _ranges(result: Sweep) -> ReportTable:
    ranges, model, rows, caption = _varied(result), result.model, [], []
    if result.design == "draws":
        caption.append(f"A range holds the central {CENTRAL:.0%} of the draws.")
    if constant := len(result.ranges) - len(ranges):
        caption.append(f"{constant:,} parameters are the same in all runs, and are left out.")
    if len(ranges) > _MOST_RANGES:
        ranges = ranges.loc[_ranked(result, result.outcomes[0]).index[:_MOST_RANGES]]
        caption.append(f"The {_MOST_RANGES} that matter most. summary.json has all.")
    for label, lower, centre, upper, log in ranges.itertuples():
        texts = rounded([lower, centre, upper], (upper - lower) / 4)
        texts = [rounded([x], x / 10)[0] for x in (lower, centre, upper)] if log else texts
        rows.append((label, described(model, label), *texts, "log" if log else "linear"))
    columns = ["parameter", "meaning", "lower", "centre", "upper", "scale"]
    return ReportTable("Ranges", pd.DataFrame(rows, columns=columns), " ".join(caption))


def _runs(result: Sweep) -> pd.DataFrame:
    width = len(result.statistics) + len(result.ranges)
    runs = result.to_frame(at_most=min(_MOST_RUNS, _MOST_NUMBERS // width))
    return runs[runs["ok"]]


@styled
def plot_sweep(result: Sweep, outcomes: Sequence[str] | None = None) -> Figure:
    """For each outcome: its indices, a tornado, and a heat map of the two leading parameters.

    Correlated draws do not move alone, so the runs by their leading parameter replace the tornado.
    A path has its spread, and its leading indices over time.
    """
    outcomes, measure = outcomes or result.outcomes, MEASURES[result.design]
    paths = [name for name in outcomes if _time(result, name) is not None]
    runs = _runs(result) if len(paths) < len(outcomes) else pd.DataFrame()
    bars = min(len(_varied(result)), _MOST_BARS) * (len(paths) < len(outcomes))
    figure, all_axes = panels(3 * len(outcomes), height=max(3.0, 1.2 + 0.2 * bars))
    for row, name in enumerate(outcomes):
        left, middle, right = all_axes[3 * row : 3 * row + 3]
        if name in paths:
            _over_time((left, middle, right), result, name)
            continue
        ranked = _ranked(result, name)
        leading = result.ranges.loc[ranked.index[:2]]
        _index_bars(left, ranked[:_MOST_BARS], measure)
        left.set_title(f"{name}\n{measure.title}" if len(outcomes) > 1 else measure.title)
        if result.design == "draws":
            _curve(middle, runs, leading[:1], name)
        else:
            _tornado(middle, _of(result, result.swings, name), name)
        if len(ranked) > 1:
            _heat_map(right, _central(runs, leading), leading, name)
        elif result.design == "draws":
            right.remove()
        else:
            _curve(right, runs, leading, name)
    return figure


def _central(runs: pd.DataFrame, ranges: pd.DataFrame) -> pd.DataFrame:
    """Without stray draws, one of which would take up most of a heat map's cells and colours."""
    margin = (ranges["upper"] - ranges["lower"]).replace(0, np.inf) / 4
    values = runs[ranges.index]
    is_inside = (values >= ranges["lower"] - margin) & (values <= ranges["upper"] + margin)
    return runs[is_inside.all(axis=1)]


def _over_time(row: Sequence[Axes], result: Sweep, name: str) -> None:
    """The last panel makes way for the legend."""
    (left, middle, right), display, model = row, MEASURES[result.design], result.model
    spread, indices = result.statistics.loc[name], result.indices.loc[name]
    times: Any = spread.index.to_numpy()
    times = np.array([*map(model.date_of, times)], "M8[D]") if model.start_date else times
    band = spread["5%"], spread["95%"]
    left.fill_between(times, *band, color=DATA, alpha=0.2, lw=0, gid="90% interval")
    left.plot(times, spread["median"], color=DATA, gid="median")
    left.set_title(f"{name}: median and 90% interval")
    means = indices[display.main].groupby(level="parameter").mean().loc[_varied(result).index]
    for number, label in enumerate(means.sort_values(ascending=False).index[:_MOST_LINES]):
        own, colour = indices.loc[label], f"C{number}"
        words = textwrap.fill(named(model, label), 42)
        middle.plot(times, own[display.main], color=colour, label=words, gid=label)
        if f"{display.main}_upper" in own:
            band = own[f"{display.main}_lower"], own[f"{display.main}_upper"]
            series = f"{label}: 95% interval"
            middle.fill_between(times, *band, color=colour, alpha=0.15, lw=0, gid=series)
    middle.set(title=display.title, xlim=left.get_xlim())
    if display.is_share:
        middle.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    right.axis("off")
    right.legend(*middle.get_legend_handles_labels(), loc="center left", fontsize=8)
    for axes in (left, middle):
        if model.start_date:
            date_axis(axes)
        else:
            axes.set_xlabel(model.time_unit)


@styled
def _plot_histograms(result: Sweep, outcomes: Sequence[str]) -> Figure:
    """A histogram of each outcome, with its value at the centre."""
    runs = _runs(result)
    figure, all_axes = panels(len(outcomes), height=2.2)
    for axes, name in zip(all_axes, outcomes, strict=True):
        lowest, highest = runs[name].min(), runs[name].max()
        margin = max(abs(highest), 1) / 100 if np.isclose(lowest, highest, 1e-12, 0) else 0
        share = np.full(len(runs), 100 / max(len(runs), 1))
        axes.hist(runs[name], 50, range=(lowest - margin, highest + margin), weights=share)
        centre = _of(result, result.swings, name)["at_centre"].iloc[0]
        axes.axvline(centre, color=DATA, ls="--", lw=1, label="at the centre")
        axes.set(title=name, xlabel=name, ylabel="% of runs")
        _short_numbers(axes)
    return with_legend(figure)


def _index_bars(axes: Axes, indices: pd.DataFrame, measure: IndexDisplay) -> None:
    height = 0.8 / len(measure.bars)
    for number, (column, label) in enumerate(measure.bars.items()):
        places = np.arange(len(indices)) - 0.4 + (number + 0.5) * height
        axes.barh(places, indices[column], height, label=label)
        if f"{column}_upper" in indices:
            ends = indices[f"{column}_lower"], indices[f"{column}_upper"]
            axes.hlines(places, *ends, color=DATA, lw=0.8, gid=f"{label}: 95% interval")
    _name_rows(axes, indices.index)
    axes.set_xlabel("share of the variance" if measure.is_share else "change in the outcome")
    if measure.is_share:
        axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))


def _tornado(axes: Axes, swings: pd.DataFrame, outcome: str) -> None:
    widths = swings.max(axis=1) - swings.min(axis=1)
    swings = swings.loc[widths.sort_values(ascending=False).index[:_MOST_BARS]]
    centre, places = swings["at_centre"], np.arange(len(swings))
    for end, colour, shift in (("lower", "C5", -0.2), ("upper", "C4", 0.2)):
        change = swings[f"at_{end}"] - centre
        axes.barh(places + shift, change, 0.4, centre, color=colour, label=f"at its {end} end")
    axes.axvline(centre.iloc[0], color=DATA, lw=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.05)
    axes.set(title="One parameter at a time", xlabel=outcome)
    _name_rows(axes, swings.index)


def _name_rows(axes: Axes, names: pd.Index) -> None:
    axes.set_yticks(np.arange(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(visible=False, axis="y")
    if len(axes.containers) > 1:
        below = axes.transAxes + ScaledTranslation(0, -0.42, axes.figure.dpi_scale_trans)
        place: Any = {"loc": "upper left", "bbox_to_anchor": (-0.05, 0), "bbox_transform": below}
        axes.legend(**place, ncols=2, columnspacing=1, fontsize=8)
    _short_numbers(axes)


def _heat_map(axes: Axes, runs: pd.DataFrame, ranges: pd.DataFrame, outcome: str) -> None:
    (x, x_log), (y, y_log) = ranges["log"].items()
    cells = int(np.clip(np.sqrt(len(runs) / 150), 4, _MOST_CELLS))
    edges = [_edges(runs[x], cells, log=x_log), _edges(runs[y], cells, log=y_log)]
    counts = np.histogram2d(runs[x], runs[y], edges)[0]
    sums = np.histogram2d(runs[x], runs[y], edges, weights=runs[outcome])[0]
    means = sums / np.where(counts > 0, counts, np.nan)
    mesh = axes.pcolormesh(*edges, means.T, cmap="viridis", rasterized=True, gid=outcome)
    axes.figure.colorbar(mesh, ax=axes, format=ticker.FuncFormatter(tick_label))
    axes.set(title=f"Mean of {outcome}", xlabel=x, ylabel=y)
    axes.grid(visible=False)
    _short_numbers(axes)
    if x_log:
        axes.set_xscale("log")
    if y_log:
        axes.set_yscale("log")


def _curve(axes: Axes, runs: pd.DataFrame, ranges: pd.DataFrame, outcome: str) -> None:
    ((x, log),) = ranges["log"].items()
    shown = runs.sort_values(x)[:: 1 + len(runs) // 2000]
    axes.plot(shown[x], shown[outcome], ".", ms=2, gid=outcome)
    _short_numbers(axes)
    axes.set(title="The runs", xlabel=x, ylabel=outcome)
    if log:
        axes.set_xscale("log")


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
