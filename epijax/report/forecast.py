"""The charts, tables and page of a forecast."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.datasets.observations import Observations
from epijax.inference.forecast.results import Forecast, Forecasts
from epijax.inference.forecast.scores import MEDIAN, interval
from epijax.inference.forecast.weeks import history, series_of
from epijax.inference.problem import gathered
from epijax.model.addresses import Address
from epijax.model.plausibility import cautions
from epijax.report.document import Block, Chart, Report, ReportTable, with_place
from epijax.report.paths import plot_parameters
from epijax.report.style import COLOURS, GUIDE, draw_data, panels, styled, title, with_legend

BANDS = "The bands hold the central 50% and 90% of each forecast."

_WEEKS_SHOWN = 20
_MOST_PANELS = 36


def forecast_report(
    subject: str,
    made: Forecast | Forecasts,
    inputs: Sequence[str],
    stated: Sequence[str],
    failures: Mapping[str, str],
    notes: Mapping[str, Sequence[str]],
) -> Report:
    """The first of the `inputs` is drawn beside the rates, with those whose future is `stated`."""
    if isinstance(made, Forecast):
        heading = with_place(f"{subject}: forecast", made.data.place, " for ")
        lead = f"Forecast of {made.origin} for the weeks to {made.dates[-1]}"
        blocks, warnings = _blocks(made, [*inputs[:1], *stated]), warnings_of(made, stated)
    else:
        heading = f"{subject}: forecasts for {len(made)} places"
        lead, blocks = f"Forecasts of {next(iter(made.values())).origin}", _blocks_by_place(made)
        warnings = [f"{place}: {text}" for place, text in failures.items()]
        warnings += gathered({x: warnings_of(made[x], stated) * made[x].converged for x in made})
    policy = f"a stated path of {', '.join(stated)}" if stated else "policy as last known"
    return Report(heading, f"{lead}, with {policy}.", [*blocks], warnings, gathered(notes))


def _blocks(made: Forecast, policies: Sequence[str]) -> Iterator[Block]:
    yield Chart("Forecast", plot_forecast(made), BANDS)
    yield ReportTable("Medians and intervals", _quantile_table(made, _totals(made)), headline=True)
    if groups := [name for name in made.quantiles if name != series_of(name)]:
        yield Chart("By group", _plot_series(made, groups[:_MOST_PANELS]), BANDS)
        yield ReportTable("Medians and intervals by group", _quantile_table(made, groups))
    fields = [Address.parse(made.model, name).field for name in policies]
    if names := list(dict.fromkeys([*made.drifting, *fields])):
        figure = plot_parameters(made.model, {"": made.trajectory}, names)
        for axes in figure.axes:
            axes.axvline(days(made.origin), color=GUIDE, lw=0.8)
        caption = "The most probable paths. A policy is shown when it acts, which is after its lag."
        yield Chart("Rates and policy", figure, caption)


def _blocks_by_place(made: Forecasts) -> Iterator[Block]:
    for name in dict.fromkeys(name for each in made.values() for name in _totals(each)):
        yield Chart(title(name), plot_places(made, name), BANDS)
    tables = {place: _quantile_table(each, _totals(each)) for place, each in made.items()}
    table = pd.concat(tables, names=["place", None]).reset_index("place")
    last = table.groupby(["place", "series"])["week ending"].transform("max")
    is_last = (table["week ending"] == last).to_numpy()
    yield ReportTable("The last week ahead", table[is_last], headline=True)
    yield ReportTable("Medians and intervals", table)


def warnings_of(made: Forecast, stated: Sequence[str]) -> list[str]:
    found = [] if made.converged else ["The fit did not converge: do not rely on this forecast."]
    for name in stated:
        lag = made.lags.get(Address.parse(made.model, name).field, 0)
        if lag >= (made.dates[-1] - made.origin).days:
            found.append(f"{name} acts after {lag} days, too late to matter. Raise --horizon.")
    return found + made.warnings + cautions(made.model, made.trajectory)


def plot_forecast(made: Forecast) -> Figure:
    """A fan chart for each series, after the recent weeks and their fit."""
    return _plot_series(made, _totals(made))


@styled
def plot_places(made: Forecasts, name: str | None = None) -> Figure:
    """One series, by default the first, in each place."""
    name = name or next(iter(next(iter(made.values())).quantiles))
    shown = [place for place in made if name in made[place].quantiles][:_MOST_PANELS]
    figure, all_axes = panels(len(shown))
    for axes, place in zip(all_axes, shown, strict=True):
        _panel(axes, made[place], name)
        axes.set_title(place)
    return with_legend(figure)


def draw_outcomes(axes: Axes, made: Forecast, name: str, data: Observations, weeks: slice) -> float:
    """Draw the weekly data, and return the largest value."""
    ends, values = history(data, made.dates[0].weekday())
    draw_data(axes, days(ends)[weeks], values[name][weeks])
    axes.set_title(title(_label(made, name)))
    return float(np.nan_to_num(values[name]).max())


def draw_fan(axes: Axes, made: Forecast, name: str) -> None:
    dates, quantiles = days(made.dates), made.quantiles[name]
    if len(dates) == 1:  # a band needs a width
        dates, quantiles = dates + np.array([-1, 1], "m8[D]"), quantiles.repeat(2, axis=0)
    for percent in (90, 50):
        axes.fill_between(dates, *interval(quantiles, percent), color=COLOURS[0], alpha=0.2, lw=0)
    axes.plot(dates, quantiles[:, MEDIAN], color=COLOURS[0], label="forecast")


def days(dates: Any) -> Any:
    return np.array(dates, "M8[D]")


@styled
def _plot_series(made: Forecast, names: Sequence[str]) -> Figure:
    figure, all_axes = panels(len(names))
    for axes, name in zip(all_axes, names, strict=True):
        _panel(axes, made, name)
    return with_legend(figure)


def _panel(axes: Axes, made: Forecast, name: str) -> None:
    draw_outcomes(axes, made, name, made.data, slice(-_WEEKS_SHOWN, None))
    ends, means = made.fitted[name]
    axes.plot(days(ends)[-_WEEKS_SHOWN:], means[-_WEEKS_SHOWN:], color=COLOURS[1], label="fit")
    draw_fan(axes, made, name)
    axes.axvline(days(made.origin), color=GUIDE, lw=0.8)
    axes.set_ylim(bottom=0)


def _totals(made: Forecast) -> list[str]:
    return [name for name in made.quantiles if name == series_of(name)]


def _label(made: Forecast, name: str) -> str:
    return f"weekly {name}" if made.is_counted(name) else name


def _quantile_table(made: Forecast, names: Sequence[str]) -> pd.DataFrame:
    tables = []
    for name in names:
        quantiles = made.quantiles[name]
        if (quantiles % 1 == 0).all():
            quantiles = quantiles.astype(int)
        (least, most), (low, high) = interval(quantiles, 90), interval(quantiles, 50)
        median = quantiles[:, MEDIAN]
        columns = {"5%": least, "25%": low, "median": median, "75%": high, "95%": most}
        tables.append(
            pd.DataFrame({"series": _label(made, name), "week ending": made.dates} | columns)
        )
    return pd.concat(tables)
