"""Figures of many places: small multiples, and the forest plot."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.report import style

MOST_PLACES = 60  # that are drawn
MOST_PANELS = 12  # of a forest plot
_ROW = 0.17  # inches for each place in a forest plot
_WIDE = 30  # ratio of the largest estimate to the least, from which a forest's axis is logarithmic


def small_multiples(names: list[str], *, dated: bool) -> tuple[Figure, dict[str, Axes]]:
    """An empty panel for each place."""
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
            locator = dates.AutoDateLocator(minticks=2, maxticks=5)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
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
def plot_by_place(rows: pd.DataFrame) -> Figure:
    """One target's data against the fit, in each place."""
    figure, by_place = small_multiples(list(rows["place"].unique()), dated="date" in rows)
    for name, axes in by_place.items():
        draw_reports(axes, rows[rows["place"] == name])
    return style.with_legend(figure)


@style.styled
def plot_forest(panels: Mapping[str, pd.DataFrame], names: list[str], centre: str) -> Figure:
    """Each panel has an `estimate`, `lower` and `upper` by place, and perhaps for the `centre`.

    The places are in the order of the first panel's estimates.
    """
    order = next(iter(panels.values())).loc[names[:MOST_PLACES], "estimate"].sort_values().index
    columns = len(panels) if len(panels) <= 4 else 3 if len(panels) in (5, 6, 9) else 4
    figure, all_axes = style.panels(len(panels), columns=columns, height=0.7 + _ROW * len(order))
    for number, (axes, (title, table)) in enumerate(zip(all_axes, panels.items(), strict=True)):
        own, rows = table.loc[order], np.arange(len(order))
        if centre in table.index:
            middle = table.loc[centre]
            axes.axvspan(middle["lower"], middle["upper"], color=style.GUIDE, alpha=0.3, lw=0)
            axes.axvline(middle["estimate"], color=style.DATA, lw=0.8)
        axes.hlines(rows, own["lower"], own["upper"], color="C0", lw=1.2)
        axes.plot(own["estimate"], rows, "o", ms=3.5, color="C0")
        axes.set_yticks(rows, order if number % columns == 0 else [""] * len(rows), fontsize=8)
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
