"""The charts, tables and pages of a forecast and of a backtest."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.datasets.observations import Observations
from epijax.inference.forecast.backtest import Backtest
from epijax.inference.forecast.forecast import Forecast
from epijax.inference.forecast.scores import MEDIAN, interval
from epijax.inference.forecast.weeks import Signal
from epijax.model.parameters import field_name
from epijax.report import style
from epijax.report.document import Block, Chart, Report, Table, with_place
from epijax.report.paths import plot_parameters

_BANDS = "The bands hold the central 50% and 90% of each forecast. Weeks end on Saturdays."
_WEEKS_SHOWN = 20
_HEADROOM = 2  # times the largest outcome, so that one wide band does not flatten the rest
_HEADINGS = {
    "horizon": "weeks ahead",
    "wis": "WIS",
    "baseline_wis": "baseline WIS",
    "relative_wis": "relative WIS",
    "coverage_50": "50% coverage",
    "coverage_90": "90% coverage",
}


def forecast_report(
    subject: str, made: Forecast, inputs: Sequence[str], stated: Sequence[str], notes: Sequence[str]
) -> Report:
    """The first of the `inputs` is drawn beside the rates, with those whose future is `stated`."""
    blocks: list[Block] = [
        Chart("Forecast", plot_forecast(made), _BANDS),
        Table("Medians and intervals", _quantile_table(made), headline=True),
    ]
    policies = [field_name(made.model, name) for name in (*inputs[:1], *stated)]
    if names := list(dict.fromkeys([*made.drifting, *policies])):
        figure = plot_parameters(made.model, {"": made.trajectory}, names)
        caption = "The most probable paths. A policy is shown when it acts, which is after its lag."
        blocks.append(Chart("Rates and policy", _with_origin(figure, made), caption))
    return Report(
        title=with_place(f"{subject}: forecast", made.data.place, " for "),
        lead=f"Forecast of {made.origin} for the weeks to {made.dates[-1]}, with "
        + (f"a stated path of {', '.join(stated)}." if stated else "policy as last known."),
        blocks=blocks,
        warnings=_warnings(made, stated),
        notes=notes,
    )


def backtest_report(
    subject: str, tested: Backtest, origins: Sequence[dt.date], notes: Sequence[str]
) -> Report:
    scores = tested.to_frame()
    main, overall = scores.loc[tested.series], scores.xs("all", level="horizon")
    caption = "WIS is the weighted interval score; lower is better. A relative WIS of 1 is the "
    caption += "flat baseline's."
    return Report(
        title=with_place(f"{subject}: backtest", tested.data.place, " for "),
        lead=f"{tested.series.capitalize()}, from {len(origins)} origins between {origins[0]} and "
        f"{origins[-1]}: relative WIS {tested.relative_wis:.3f}; the 90% intervals cover "
        f"{tested.coverage_90:.0%} and the 50% intervals {tested.coverage_50:.0%}.",
        blocks=[
            Chart("Forecasts and outcomes", plot_backtest(tested), _BANDS),
            Table("Scores by weeks ahead", _score_table(main), caption, headline=True),
            Table("Scores by series", _score_table(overall), headline=len(overall) > 1),
        ],
        warnings=[f"{origin}: {reason}" for origin, reason in tested.failures.items()],
        notes=notes,
    )


@style.styled
def plot_forecast(made: Forecast) -> Figure:
    """A fan chart for each series, after the recent weeks and their fit."""
    figure, all_axes = style.panels(len(made.signals))
    for axes, signal in zip(all_axes, made.signals, strict=True):
        _outcomes(axes, signal, made.data, slice(-_WEEKS_SHOWN, None))
        ends, means = made.fitted[signal.name]
        axes.plot(
            _days(ends)[-_WEEKS_SHOWN:], means[-_WEEKS_SHOWN:], color=style.COLOURS[1], label="fit"
        )
        _fan(axes, made, signal.name)
        axes.set_ylim(bottom=0)
    return style.with_legend(_with_origin(figure, made))


@style.styled
def plot_backtest(tested: Backtest) -> Figure:
    """Every forecast over what came to pass, and underneath each origin's mean score."""
    figure, (upper, lower) = style.panels(2, columns=1, height=2.9)
    made = [each for each in tested.forecasts if tested.series in each.quantiles]
    signal = next(each for each in made[0].signals if each.name == tested.series)
    highest = _outcomes(upper, signal, tested.data, slice(None))
    for each in made:
        _fan(upper, each, signal.name)
    upper.set_ylim(0, min(upper.get_ylim()[1], _HEADROOM * highest or 1))

    scores = tested.scores[tested.scores["series"] == tested.series].groupby("forecast_date")
    for column, label in {"wis": "", "baseline_wis": "flat baseline"}.items():
        means = scores[column].mean()
        lower.plot(_days(list(means.index)), means, "o-", ms=3, label=label)
    lower.set(title="Weighted interval score by origin", xlim=upper.get_xlim(), ylim=(0, None))
    style.date_axis(lower)
    return style.with_legend(figure)


def _outcomes(axes: Axes, signal: Signal, data: Observations, weeks: slice) -> float:
    """Draw the weekly data, and return the largest value."""
    ends, values = signal.history(data)
    style.draw_data(axes, _days(ends)[weeks], values[weeks])
    axes.set_title(style.title(signal.label))
    return float(np.nan_to_num(values).max())


def _fan(axes: Axes, made: Forecast, name: str) -> None:
    dates, quantiles = _days(made.dates), made.quantiles[name]
    if len(dates) == 1:  # a band needs a width
        dates, quantiles = dates + np.array([-1, 1], "m8[D]"), quantiles.repeat(2, axis=0)
    for percent in (90, 50):
        axes.fill_between(
            dates, *interval(quantiles, percent), color=style.COLOURS[0], alpha=0.2, lw=0
        )
    axes.plot(dates, quantiles[:, MEDIAN], color=style.COLOURS[0], label="forecast")


def _with_origin(figure: Figure, made: Forecast) -> Figure:
    for axes in figure.axes:
        axes.axvline(_days(made.origin), color=style.GUIDE, lw=0.8)
    return figure


def _days(dates: Any) -> Any:
    return np.array(dates, "M8[D]")


def _quantile_table(made: Forecast) -> pd.DataFrame:
    tables = []
    for signal in made.signals:
        quantiles = made.quantiles[signal.name]
        if (quantiles % 1 == 0).all():
            quantiles = quantiles.astype(int)
        (least, most), (low, high) = interval(quantiles, 90), interval(quantiles, 50)
        median = quantiles[:, MEDIAN]
        columns = {"5%": least, "25%": low, "median": median, "75%": high, "95%": most}
        tables.append(pd.DataFrame({"series": signal.label, "week ending": made.dates} | columns))
    return pd.concat(tables)


def _score_table(scores: pd.DataFrame) -> pd.DataFrame:
    shares = dict.fromkeys(("relative_wis", "coverage_50", "coverage_90"), 3)
    return scores.round(shares).reset_index().rename(columns=_HEADINGS)


def _warnings(made: Forecast, stated: Sequence[str]) -> list[str]:
    found = [] if made.converged else ["The fit did not converge: do not rely on this forecast."]
    for name in stated:
        lag = made.lags.get(field_name(made.model, name), 0)
        if lag >= (made.dates[-1] - made.origin).days:
            found.append(f"{name} acts after {lag} days, too late to matter. Raise --horizon.")
    return found + made.model.cautions(made.trajectory.to_numpy())
