"""The figures of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.inference.fit.profiles import THRESHOLD, Profile
from epijax.inference.fit.result import Fit
from epijax.inference.observation.reporting import Drifting
from epijax.inference.observation.terms import Term
from epijax.report import style
from epijax.report.paths import MOST_LINES, draw_heat_map
from epijax.report.places import plot_by_place

_MOST_BREAKS = 14  # that are marked
_MOST_GROUPS = 48  # that are drawn


def time_axis(axes: Axes, dates: np.ndarray, unit: str) -> None:
    """Dates, or times in the model's unit for data without a calendar."""
    if dates.dtype.kind == "M":
        style.date_axis(axes)
    else:
        axes.set_xlabel(unit)


def group_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Small multiples, for as many groups as can be read."""
    count = min(count, _MOST_GROUPS)
    return style.panels(count, columns=4 if count > 9 else 3, height=1.9)


@style.styled
def plot_fit(
    best: Fit, others: Mapping[str, Sequence[np.ndarray]] | None = None, *, residuals: bool = True
) -> Figure:
    """Each target's data against the fit, with any `residuals` underneath; or else each group's.

    `others` are further predictions for each target, by their label. Of several places, the first
    target is drawn in each.
    """
    if best.problem.is_joint:
        rows = best.reports[best.reports["target"] == best.reports["target"][0]]
        return plot_by_place(rows, best.models[0].time_unit)
    terms = best.problem.objective.terms
    predictions = {"fit": best.uncertainty.predictions, **(others or {})}
    curves = [{label: x[at] for label, x in predictions.items()} for at in range(len(terms))]
    if any(len(term.groups) > MOST_LINES for term in terms):
        return plot_heat_maps(best.reports, best.model.time_unit)
    if not has_few_series(best):
        return _plot_groups(best, curves)
    figure, all_axes = style.panels((1 + residuals) * len(terms), columns=len(terms))
    for axes, term, own in zip(all_axes, terms, curves, strict=False):
        _draw_term(axes, best, term, own)
    for column, axes in enumerate(all_axes[len(terms) :]):
        _draw_residuals(axes, best, column)
    return style.with_legend(figure)


def has_few_series(best: Fit) -> bool:
    terms = best.problem.objective.terms
    return len(terms) <= 4 and not any(term.groups for term in terms)


@style.styled
def plot_residuals(best: Fit) -> Figure:
    figure, all_axes = style.panels(len(best.problem.objective.terms), height=2.3)
    for column, axes in enumerate(all_axes):
        _draw_residuals(axes, best, column)
    return figure


def _draw_residuals(axes: Axes, best: Fit, column: int) -> None:
    target, term = best.problem.targets[column], best.problem.objective.terms[column]
    residuals, what = best.uncertainty.residuals[column], "standardised residual"
    if target.error in ("share", "scaled"):
        residuals = np.asarray(term.observed) - best.uncertainty.predictions[column]
        what = "data minus fit"
    elif target.error == "log" and not term.error.is_likelihood:
        what = "log of data over fit"
    axes.set_title(f"{style.title(term.label)}: {what}")
    dates = term.dates(best.model)
    axes.plot(dates, residuals, lw=1, marker="." * (len(dates) < 30), gid=term.label)
    axes.axhline(0, color=style.DATA, lw=0.8)
    time_axis(axes, dates, best.model.time_unit)
    _mark_breaks(axes, best)


@style.styled
def plot_heat_maps(reports: pd.DataFrame, unit: str) -> Figure:
    """Each target's `observed` beside its `fitted` values, by group and on one scale."""
    targets, time = (
        [*reports.groupby("target", sort=False)],
        "date" if "date" in reports else "time",
    )
    figure, all_axes = style.panels(2 * len(targets), columns=2, height=4.2)
    for number, (label, rows) in enumerate(targets):
        limits = np.nanquantile(rows[["observed", "fitted"]], [0, 1])
        for side, (column, what) in enumerate({"observed": "data", "fitted": "model"}.items()):
            axes = all_axes[2 * number + side]
            table = rows.pivot_table(column, time, "group", sort=False).sort_index()
            if len(table.columns) > 1:
                draw_heat_map(axes, table.index, dict(table.items()), limits)
            else:
                axes.plot(table, ".-", gid=what)
            axes.set_title(f"{style.title(str(label))}: {what}")
            time_axis(axes, table.index.to_numpy(), unit)
    return figure


def _plot_groups(best: Fit, curves: list[dict[str, Any]]) -> Figure:
    pairs = zip(best.problem.objective.terms, curves, strict=True)
    panels = [(term, own, i) for term, own in pairs for i in range(len(term.groups) or 1)]
    figure, all_axes = group_panels(len(panels))
    for axes, panel in zip(all_axes, panels, strict=False):
        _draw_term(axes, best, *panel)
    return style.with_legend(figure)


def _draw_term(axes: Axes, best: Fit, term: Term, curves: dict[str, Any], group: int = 0) -> None:
    own = np.asarray(term.group) == group
    dates = term.dates(best.model)[own]
    name = f"{term.output} growth, %" if term.measure == "quarterly" else term.label
    axes.set_title(style.title(name) + (f": {term.groups[group]}" if term.groups else ""))
    if not own.any():
        return
    style.draw_data(axes, dates, np.asarray(term.observed)[own])
    if term.limits is not None and (censored := np.asarray(term.limits.censored)[own]).any():
        values = np.asarray(term.observed)[own][censored]
        axes.plot(dates[censored], values, "x", color="C1", ms=4, label="censored", zorder=3)
    for label, values in curves.items():
        look: Any = {} if label == "fit" else {"ls": "--", "lw": 1.1}
        marker = "_" * (len(dates) == 1)
        axes.plot(dates, np.asarray(values)[own], label=label, zorder=4, marker=marker, **look)
    time_axis(axes, dates, best.model.time_unit)
    _mark_breaks(axes, best)


def _mark_breaks(axes: Axes, best: Fit) -> None:
    if 0 < len(breaks := best.problem.breaks) <= _MOST_BREAKS:
        at = np.array(breaks, "M8[D]" if best.model.start_date else float)
        for each in at:
            axes.axvline(each, color=style.GUIDE, lw=0.8)


def drifting(best: Fit) -> list[tuple[Term, Drifting]]:
    """The shares and delays that change over time."""
    return [(term, x) for term in best.problem.objective.terms for x in term.reporting.drifting]


@style.styled
def plot_reporting(best: Fit) -> Figure:
    """Each drifting share and delay, with its 95% interval."""
    table, drifts = best.to_frame(), drifting(best)
    figure, all_axes = style.panels(len(drifts), height=2.3)
    for axes, (term, source) in zip(all_axes, drifts, strict=True):
        rows = table[["estimate", "lower", "upper"]].to_numpy()[source.site.span]
        middle, lower, upper = (
            np.asarray(source.joins) @ np.where(np.isnan(rows), rows[:, :1], rows)
        ).T
        dates = term.dates(best.model, everywhere=True)
        axes.fill_between(dates, lower, upper, alpha=0.2, lw=0, gid="95% interval")
        axes.plot(dates, middle, gid="estimate")
        axes.set_title(style.title(source.site.name))
        time_axis(axes, dates, best.model.time_unit)
    return figure


@style.styled
def plot_lags(losses: Mapping[int, float], chosen: int) -> Figure:
    figure, (axes,) = style.panels(1)
    axes.plot(list(losses), list(losses.values()), "o-", ms=3, gid="loss")
    axes.plot(chosen, losses[chosen], "o", ms=8, mfc="none", label="chosen")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="lag in days", ylabel="loss")
    return style.with_legend(figure)


@style.styled
def plot_profiles(profiles: Sequence[Profile]) -> Figure:
    figure, all_axes = style.panels(len(profiles), columns=5 if len(profiles) > 9 else 3, height=2)
    for axes, each in zip(all_axes, profiles, strict=True):
        axes.plot(each.values, each.deviance, "o-", ms=2.5, gid="deviance")
        style.draw_guide(axes, THRESHOLD)
        if each.values[0] > 0 and each.values[-1] > 100 * each.values[0]:
            axes.set_xscale("log")
        else:
            axes.locator_params(axis="x", nbins=3)
        axes.set(title=each.name, ylim=(-0.3, 3 * THRESHOLD))
    figure.supxlabel("the value at which it is held", fontsize=9)
    figure.supylabel("rise in deviance", fontsize=9)
    return figure
