"""The figures of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.inference.fit.multistart import Fit
from epijax.inference.fit.profiles import THRESHOLD, Profile
from epijax.model.parameters import declarations
from epijax.model.trajectory import Trajectory
from epijax.report.style import DATA, GUIDE, date_axis, legend, panels, styled, time_axis, title


@styled
def plot_fit(best: Fit, others: Mapping[str, Trajectory] | None = None) -> Figure:
    """Each target's data against the fit, with the residuals underneath."""
    terms = best.problem.objective.terms
    figure, all_axes = panels(2 * len(terms), columns=len(terms))
    for column, (term, mean) in enumerate(zip(terms, best.uncertainty.predictions, strict=True)):
        upper, lower = all_axes[column], all_axes[len(terms) + column]
        dates, observed = term.dates(best.model), np.asarray(term.observed)
        growth = f"{term.target.output} growth, %"
        upper.set_title(title(growth if term.target.form == "quarterly" else term.target.label))
        upper.plot(
            dates,
            observed,
            "o",
            color=DATA,
            ms=np.clip(100 / len(dates), 1.3, 4),
            mew=0,
            label="data",
        )
        upper.plot(dates, mean, label="fit")
        for label, trajectory in (others or {}).items():
            upper.plot(dates, term.predict(trajectory), "--", lw=1.1, label=label)
        if term.target.error in ("share", "scaled"):
            lower.set_title("Data minus fit")
            lower.plot(dates, observed - mean, lw=1)
        else:
            lower.set_title(
                "Log of data over fit" if term.target.error == "log" else "Standardised residual"
            )
            lower.plot(dates, best.uncertainty.residuals[column], lw=1)
        lower.axhline(0, color=DATA, lw=0.8)
        for axes in (upper, lower):
            _mark_breaks(axes, best)
    legend(figure)
    return figure


@styled
def plot_rates(best: Fit, names: Sequence[str], others: Mapping[str, Trajectory]) -> Figure:
    """Time-varying parameters over time."""
    declared = declarations(best.model)
    figure, all_axes = panels(len(names), columns=4 if len(names) == 4 else 3, height=2.2)
    for axes, name in zip(all_axes, names, strict=True):
        axes.set_title(f"{name.removesuffix('_')}\n{declared[name].description}", fontsize=9)
        for label, run in {"fit": best.trajectory, **others}.items():
            if name in run:
                style = "-" if run is best.trajectory else "--"
                axes.plot(
                    time_axis(axes, run), run[name], style, drawstyle="steps-post", label=label
                )
    if others:
        legend(figure)
    return figure


@styled
def plot_curve(values: Mapping[int, float], chosen: int, *, x: str, y: str) -> Figure:
    """A score against a whole number, such as the loss against the lag."""
    figure, (axes,) = panels(1)
    axes.plot(list(values), list(values.values()), "o-", ms=3)
    axes.plot(chosen, values[chosen], "o", ms=8, mfc="none", label="chosen")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel=x, ylabel=y)
    axes.legend()
    return figure


@styled
def plot_profiles(profiles: Sequence[Profile]) -> Figure:
    figure, all_axes = panels(len(profiles), columns=5 if len(profiles) > 9 else 3, height=2)
    for axes, each in zip(all_axes, profiles, strict=True):
        axes.plot(each.values, each.deviance, "o-", ms=2.5)
        axes.axhline(THRESHOLD, color=DATA, lw=0.8, ls="--")
        axes.locator_params(axis="x", nbins=3)
        axes.set(title=each.name, ylim=(-0.3, 3 * THRESHOLD))
    return figure


@styled
def plot_places(fits: Mapping[str, Fit]) -> Figure:
    """The first target's data against the fit, for each place."""
    figure, all_axes = panels(len(fits), columns=4 if len(fits) > 9 else 3, height=1.9)
    for axes, (place, best) in zip(all_axes, fits.items(), strict=True):
        term = best.problem.objective.terms[0]
        axes.plot(
            term.dates(best.model),
            term.observed,
            color=DATA,
            lw=1,
            label=f"{term.target.label}: data",
        )
        axes.plot(term.dates(best.model), best.uncertainty.predictions[0], label="fit")
        axes.set_title(place)
        date_axis(axes)
    legend(figure)
    return figure


def _mark_breaks(axes: Axes, best: Fit) -> None:
    date_axis(axes)
    breaks = best.problem.breaks
    if len(breaks) < 15:
        axes.vlines(
            np.array(breaks, "M8[D]"),
            0,
            1,
            transform=axes.get_xaxis_transform(),
            color=GUIDE,
            lw=0.8,
        )
