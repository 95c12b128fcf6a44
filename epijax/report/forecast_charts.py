"""The figures of a forecast and of a backtest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.datasets.observations import Observations
from epijax.inference.forecast.backtest import Backtest
from epijax.inference.forecast.forecast import Forecast
from epijax.inference.forecast.scores import MEDIAN, interval
from epijax.inference.forecast.weeks import Signal
from epijax.model.parameters import declarations
from epijax.report.style import COLOURS, DATA, GUIDE, date_axis, legend, panels, styled, title

BANDS = "The bands hold the central 50% and 90% of each forecast. Weeks end on Saturdays."

_WEEKS_SHOWN = 20
_HEADROOM = 2  # times the largest outcome, so that one wide band does not flatten the rest


@styled
def plot_forecast(made: Forecast) -> Figure:
    """A fan chart for each series, after the recent weeks and their fit."""
    figure, all_axes = panels(len(made.signals))
    for axes, signal in zip(all_axes, made.signals, strict=True):
        _outcomes(axes, signal, made.data, slice(-_WEEKS_SHOWN, None))
        ends, means = made.fitted[signal.name]
        axes.plot(_days(ends)[-_WEEKS_SHOWN:], means[-_WEEKS_SHOWN:], color=COLOURS[1], label="fit")
        _fan(axes, made, signal.name)
        axes.axvline(_days(made.origin), color=GUIDE, lw=0.8)
        axes.set_ylim(bottom=0)
    legend(figure)
    return figure


@styled
def plot_drift(made: Forecast, names: Sequence[str]) -> Figure:
    declared, run = declarations(made.model), made.trajectory
    figure, all_axes = panels(len(names), columns=4 if len(names) == 4 else 3, height=2.2)
    for axes, name in zip(all_axes, names, strict=True):
        axes.set_title(f"{name.removesuffix('_')}\n{declared[name].description}", fontsize=9)
        axes.plot(_days(run.dates), run[name])
        axes.axvline(_days(made.origin), color=GUIDE, lw=0.8)
        date_axis(axes)
    return figure


@styled
def plot_backtest(tested: Backtest) -> Figure:
    """Every forecast over what came to pass, and underneath each origin's mean score."""
    figure, (upper, lower) = panels(2, columns=1, height=2.9)
    made = [each for each in tested.forecasts if tested.series in each.quantiles]
    signal = next(each for each in made[0].signals if each.name == tested.series)
    highest = _outcomes(upper, signal, tested.data, slice(None))
    for each in made:
        _fan(upper, each, signal.name)
    upper.set_ylim(0, min(upper.get_ylim()[1], _HEADROOM * highest or 1))

    scores = tested.scores[tested.scores["series"] == tested.series].groupby("forecast_date")
    for column, label, colour in (
        ("wis", "", COLOURS[0]),
        ("baseline_wis", "flat baseline", COLOURS[1]),
    ):
        means = scores[column].mean()
        lower.plot(_days(list(means.index)), means, "o-", ms=3, color=colour, label=label)
    lower.set(title="Weighted interval score by origin", xlim=upper.get_xlim(), ylim=(0, None))
    date_axis(lower)
    legend(figure)
    return figure


def _outcomes(axes: Axes, signal: Signal, data: Observations, weeks: slice) -> float:
    """Draw the weekly data, and return the largest value."""
    ends, values = signal.history(data)
    axes.plot(
        _days(ends)[weeks], values[weeks], "o", color=DATA, ms=3, mew=0, label="data", zorder=3
    )
    axes.set_title(title(signal.label))
    date_axis(axes)
    return float(np.nan_to_num(values).max())


def _fan(axes: Axes, made: Forecast, name: str) -> None:
    dates, quantiles = _days(made.dates), made.quantiles[name]
    if len(dates) == 1:  # a band needs a width
        dates, quantiles = dates + np.array([-1, 1], "m8[D]"), quantiles.repeat(2, axis=0)
    for percent in (90, 50):
        axes.fill_between(dates, *interval(quantiles, percent), color=COLOURS[0], alpha=0.2, lw=0)
    axes.plot(dates, quantiles[:, MEDIAN], color=COLOURS[0], label="forecast")


def _days(dates: Any) -> Any:
    return np.array(dates, "M8[D]")
