"""Figures of many places: small multiples, their sum, their drift, and the forest plot."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.inference.fit.result import Fit
from epijax.inference.parameters.space import POOL
from epijax.model.schedules import Schedule, daily_values
from epijax.report import style

MOST_PLACES = 60  # that are drawn
MOST_PANELS = 12  # of a forest plot
_ROW = 0.17  # inches for each place in a forest plot
_WIDE = 30  # ratio of the largest estimate to the least, from which a forest's axis is logarithmic


def small_multiples(
    names: list[str], *, dated: bool, unit: str = "time", what: str = ""
) -> tuple[Figure, dict[str, Axes]]:
    """An empty panel for each place, of `what` over dates or times in this unit."""
    names = names[:MOST_PLACES]
    columns = 3 if len(names) <= 9 else 5
    figure, all_axes = style.panels(
        len(names), columns=columns, height=1.9 if columns == 3 else 1.45
    )
    for axes, name in zip(all_axes, names, strict=True):
        axes.set_title(name, fontsize=9)
        axes.tick_params(labelsize=7.5)
        axes.locator_params(axis="y", nbins=3)
        if dated:
            style.date_axis(axes)
    if not dated:
        figure.supxlabel(unit, fontsize=9)
    if what:
        figure.supylabel(what, fontsize=9)
    return figure, dict(zip(names, all_axes, strict=True))


def draw_reports(axes: Axes, rows: pd.DataFrame) -> None:
    """The columns `observed` and `fitted`, with any groups added up."""
    sums = rows.groupby("date" if "date" in rows else "time")[["observed", "fitted"]].sum()
    size = np.clip(130 / len(sums), 1.3, 3)
    axes.plot(
        sums.index, sums["observed"], "o", color=style.DATA, ms=size, mew=0, label="data", zorder=3
    )
    axes.plot(sums.index, sums["fitted"], lw=1.2, label="fit")


@style.styled
def plot_by_place(rows: pd.DataFrame, unit: str = "time") -> Figure:
    """One target's data against the fit, in each place."""
    names, what = list(rows["place"].unique()), style.title(rows["target"].iloc[0])
    figure, by_place = small_multiples(names, dated="date" in rows, unit=unit, what=what)
    for name, axes in by_place.items():
        draw_reports(axes, rows[rows["place"] == name])
    return style.with_legend(figure)


def summed(reports: pd.DataFrame) -> pd.DataFrame:
    """A fit's reports added up over the places, at the times for which all of them have one."""
    groups = reports.groupby(["target", "date" if "date" in reports else "time"])
    is_whole = groups["place"].nunique() == reports["place"].nunique()
    return groups[["observed", "fitted"]].sum()[is_whole].reset_index()


@style.styled
def plot_together(together: pd.DataFrame, unit: str = "time") -> Figure:
    """Each target's sum over the places, and under it the same on a log scale."""
    targets = dict([*together.groupby("target", sort=False)])
    figure, all_axes = style.panels(2 * len(targets), columns=len(targets), height=2.3)
    for number, (axes, (label, rows)) in enumerate(
        zip(all_axes, 2 * [*targets.items()], strict=True)
    ):
        axes.set_title(style.title(str(label)))
        draw_reports(axes, rows)
        if "date" in rows:
            style.date_axis(axes)
        else:
            axes.set_xlabel(unit)
        if number >= len(targets) and (positive := rows["observed"][rows["observed"] > 0]).size:
            style.log_axis(axes, positive.min() / 2, positive.max() * 2)
    return style.with_legend(figure)


def drifts(best: Fit) -> dict[str, list[pd.Series]]:
    """The path in each place of each estimate that changes over time. A pool's mean comes last."""
    problem, paths = best.problem, dict[str, list[pd.Series]]()
    cases = [*zip(problem.places, best.vectors, problem.names, strict=True)]
    pooled = [name.partition("[")[0] for name in problem.pooled]
    for place, vector, owner in [
        *cases,
        (problem.places[0], best.vector[problem.space.means], POOL),
    ]:
        model, terms = place.objective.model_at(vector), place.objective.terms
        times = np.asarray(terms[0].grid)
        fields = {x: getattr(model, x) for x in place.estimated_fields}
        found = {
            name: daily_values(x, times) for name, x in fields.items() if isinstance(x, Schedule)
        }
        found |= {x.site.name: x(vector) for term in terms for x in term.reporting.drifting}
        for name, path in found.items():
            if path.shape == times.shape and (owner != POOL or name in pooled):
                dates = terms[0].dates(model, everywhere=True)
                paths.setdefault(name, []).append(pd.Series(np.asarray(path), dates, name=owner))
    return paths


@style.styled
def plot_drifts(paths: Mapping[str, list[pd.Series]], unit: str = "time") -> Figure:
    figure, all_axes = style.panels(len(paths))
    for axes, (name, lines) in zip(all_axes, paths.items(), strict=True):
        for line in lines:
            colour, width, alpha = ("k", 1.8, 1) if line.name == POOL else ("C0", 0.6, 0.5)
            axes.plot(line.index, line, color=colour, lw=width, alpha=alpha, gid=line.name)
        axes.set_title(name)
        if isinstance(lines[0].index, pd.DatetimeIndex):
            style.date_axis(axes)
        else:
            axes.set_xlabel(unit)
    return figure


@style.styled
def plot_forest(panels: Mapping[str, pd.DataFrame], names: list[str], centre: str = POOL) -> Figure:
    """Each panel has an `estimate`, `lower` and `upper` by place, and perhaps for the `centre`.

    The places are in the order of the first panel's estimates.
    """
    order = next(iter(panels.values()))["estimate"].reindex(names[:MOST_PLACES]).sort_values().index
    columns = len(panels) if len(panels) <= 4 else 3 if len(panels) in (5, 6, 9) else 4
    figure, all_axes = style.panels(len(panels), columns=columns, height=0.7 + _ROW * len(order))
    for number, (axes, (title, table)) in enumerate(zip(all_axes, panels.items(), strict=True)):
        own, rows = table.reindex(order), np.arange(len(order))
        if centre in table.index:
            middle = table.loc[centre]
            axes.axvspan(middle["lower"], middle["upper"], color=style.GUIDE, alpha=0.3, lw=0)
            axes.axvline(middle["estimate"], color=style.DATA, lw=0.8)
        axes.hlines(rows, own["lower"], own["upper"], color="C0", lw=1.2, gid="interval")
        axes.plot(own["estimate"], rows, "o", ms=3.5, color="C0", gid="estimate")
        axes.set_yticks(rows)
        axes.yaxis.set_major_formatter(style.GroupNames(list(order)))
        axes.tick_params(axis="y", labelsize=8, labelleft=number % columns == 0)
        axes.set(ylim=(-0.7, len(rows) - 0.3))
        axes.set_title(title, fontsize=9)
        if 0 < _WIDE * own["estimate"].min() < own["estimate"].max() and own["lower"].min() > 0:
            axes.set_xscale("log")
            axes.xaxis.set(
                major_locator=ticker.LogLocator(numticks=4), minor_locator=ticker.NullLocator()
            )
        else:
            axes.locator_params(axis="x", nbins=4)
        axes.xaxis.set_major_formatter(style.tick_label)
    return figure
