"""The figures of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from epijax.inference.fit.multistart import Fit
from epijax.inference.fit.profiles import THRESHOLD, Profile
from epijax.model.trajectory import Trajectory
from epijax.report.style import (
    DATA,
    GUIDE,
    date_axis,
    draw_data,
    draw_guide,
    panels,
    styled,
    title,
    with_legend,
)

_MOST_BREAKS = 14  # that are marked


@styled
def plot_fit(best: Fit, others: Mapping[str, Trajectory] | None = None) -> Figure:
    """Each target's data against the fit, with the residuals underneath."""
    terms, breaks = best.problem.objective.terms, np.array(best.problem.breaks, "M8[D]")
    figure, all_axes = panels(2 * len(terms), columns=len(terms))
    for column, (term, mean) in enumerate(zip(terms, best.uncertainty.predictions, strict=True)):
        upper, lower = all_axes[column], all_axes[len(terms) + column]
        dates, observed = term.dates(best.model), np.asarray(term.observed)
        growth = f"{term.target.output} growth, %"
        upper.set_title(title(growth if term.target.form == "quarterly" else term.target.label))
        draw_data(upper, dates, observed)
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
        date_axis(lower)
        for axes in (upper, lower) if len(breaks) <= _MOST_BREAKS else ():
            axes.vlines(breaks, 0, 1, transform=axes.get_xaxis_transform(), color=GUIDE, lw=0.8)
    return with_legend(figure)


@styled
def plot_lags(losses: Mapping[int, float], chosen: int) -> Figure:
    figure, (axes,) = panels(1)
    axes.plot(list(losses), list(losses.values()), "o-", ms=3)
    axes.plot(chosen, losses[chosen], "o", ms=8, mfc="none", label="chosen")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="lag in days", ylabel="loss")
    return with_legend(figure)


@styled
def plot_profiles(profiles: Sequence[Profile]) -> Figure:
    figure, all_axes = panels(len(profiles), columns=5 if len(profiles) > 9 else 3, height=2)
    for axes, each in zip(all_axes, profiles, strict=True):
        axes.plot(each.values, each.deviance, "o-", ms=2.5)
        draw_guide(axes, THRESHOLD)
        axes.locator_params(axis="x", nbins=3)
        axes.set(title=each.name, ylim=(-0.3, 3 * THRESHOLD))
    return figure


@styled
def plot_places(fits: Mapping[str, Fit]) -> Figure:
    """The first target's data against the fit, for each place."""
    figure, all_axes = panels(len(fits), columns=4 if len(fits) > 9 else 3, height=1.9)
    for axes, (place, best) in zip(all_axes, fits.items(), strict=True):
        term = best.problem.objective.terms[0]
        dates = term.dates(best.model)
        axes.plot(dates, term.observed, color=DATA, lw=1, label=f"{term.target.label}: data")
        axes.plot(dates, best.uncertainty.predictions[0], label="fit")
        axes.set_title(place)
        date_axis(axes)
    return with_legend(figure)
