"""The charts, tables and page of a forecast."""

import dataclasses
import re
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
from epijax.report import phrases
from epijax.report.document import Block, Chart, Report, ReportTable, with_place
from epijax.report.paths import plot_parameters
from epijax.report.phrases import amount, count_interval, date_in_words, meaning, rounded
from epijax.report.style import COLOURS, GUIDE, draw_data, panels, styled, title, with_legend

BANDS = "The bands hold the central 50% and 90% of each forecast."

_FAN = f"{BANDS} The upright line is the forecast's date."
_MOST_IN_LEAD = 3  # series, or places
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
        lead, origin = _lead(made), made.origin
        lead = (
            lead if made.converged else f"The fit did not converge, so this is unreliable. {lead}"
        )
        blocks, warnings = _blocks(made, [*inputs[:1], *stated]), warnings_of(made, stated)
    else:
        heading = f"{subject}: forecasts for {len(made)} places"
        lead, origin = _lead_by_place(made), next(iter(made.values())).origin
        blocks = _blocks_by_place(made)
        warnings = [f"{place}: {text}" for place, text in failures.items()]
        warnings += gathered({x: warnings_of(made[x], stated) * made[x].converged for x in made})
    policy = f"a stated path of {', '.join(stated)}" if stated else "policy as last known"
    lead += f" This is as of {date_in_words(origin)}, with {policy}."
    first = made if isinstance(made, Forecast) else next(iter(made.values()))
    return Report(heading, lead, [*blocks], warnings, gathered_notes(notes), [*_learnt(first)])


def gathered_notes(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Those that differ only in a share are said once."""
    return gathered({x: {re.sub(r"\d+%", "", text): text for text in notes[x]} for x in notes})


def _learnt(made: Forecast) -> Iterator[Block]:
    """The trend is the same in all places."""
    if made.trend is None:
        return
    rows = [
        (name, ", ".join(f"{x:.3f}" for x in np.ravel(values)))
        for name, values in dataclasses.asdict(made.trend).items()
        if name != "learn"
    ]
    caption = (
        f"How the weekly growth of {made.leading} moves, as the past suggests. Give other numbers "
        "in [forecast.trend], with learn = false to keep them."
    )
    yield ReportTable("The trend", pd.DataFrame(rows, columns=["number", "value"]), caption)


def _lead(made: Forecast) -> str:
    """The first series in the first week ahead and the last, and others in the last."""
    first, *others = _totals(made)[:_MOST_IN_LEAD]
    weeks = (_expected(made, first, week) for week in sorted({0, len(made.dates) - 1}))
    text = f"Expect {' and '.join(weeks)}"
    ends, values = history(made.data, made.dates[0].weekday())
    for at in np.flatnonzero(np.isfinite(values[first]))[-1:]:
        text += f", after {amount(values[first][at])} {_dated(made, first, ends[at])}"
    if others:
        text += f". Expect also {' and '.join(_expected(made, x, -1) for x in others)}"
    return text + "."


def _lead_by_place(made: Forecasts) -> str:
    """The places' quantiles cannot be added up, so it names those with the most."""
    name = _totals(next(iter(made.values())))[0]
    medians = {
        x: each.quantiles[name][-1, MEDIAN] for x, each in made.items() if name in each.quantiles
    }
    most, *others = sorted(medians, key=lambda x: -medians[x])[:_MOST_IN_LEAD]
    then = " and ".join(f"{x} with {_stated(made[x], name, -1, None)}" for x in others)
    return (
        f"Of {len(made)} places, {most} can expect the most: {_expected(made[most], name, -1)}"
        f"{f', followed by {then}' * bool(others)}."
    )


def noun(series: str) -> str:
    return "deaths" if series == "deceased" else series.replace("_", " ")


def _expected(made: Forecast, name: str, week: int) -> str:
    return f"{_stated(made, name, week, 90, noun(name))} {_dated(made, name, made.dates[week])}"


def _dated(made: Forecast, name: str, date: Any) -> str:
    return f"{'in the week to' if made.is_counted(name) else 'on'} {date_in_words(date)}"


def _stated(made: Forecast, name: str, week: int, said: int | None, unit: str = "") -> str:
    """The median and the 90% interval, whose level may be `said`."""
    quantiles = made.quantiles[name]
    lower, upper = (end[week] for end in interval(quantiles, 90))
    words = count_interval if _is_whole(quantiles) else phrases.interval
    return words(quantiles[week, MEDIAN], lower, upper, unit, said and said / 100)


def _is_whole(quantiles: np.ndarray) -> bool:
    return bool((quantiles % 1 == 0).all())


def _blocks(made: Forecast, policies: Sequence[str]) -> Iterator[Block]:
    yield Chart("Forecast", plot_forecast(made), _FAN)
    yield ReportTable("Medians and intervals", _quantile_table(made, _totals(made)), headline=True)
    if groups := [name for name in made.quantiles if name != series_of(name)]:
        yield Chart("By group", _plot_series(made, groups[:_MOST_PANELS]), _FAN)
        yield ReportTable("Medians and intervals by group", _quantile_table(made, groups))
    fields = [Address.parse(made.model, name).field for name in policies]
    if names := list(dict.fromkeys([*made.drifting, *fields])):
        figure = plot_parameters(made.model, {"": made.trajectory}, names)
        for axes, name in zip(figure.axes, names, strict=False):
            heading = f"{name.removesuffix('_')}: {meaning(made.model, name)}"
            axes.set_title(heading, loc="left", fontsize=10)
            axes.axvline(days(made.origin), color=GUIDE, lw=0.8)
        caption = "The most probable paths. A policy is shown when it acts, which is after its lag."
        yield Chart("Rates and policy", figure, caption)


def _blocks_by_place(made: Forecasts) -> Iterator[Block]:
    tables = {place: _quantile_table(each, _totals(each)) for place, each in made.items()}
    table = pd.concat(tables, names=["place", None]).reset_index("place")
    is_last = ~table.duplicated(["place", "series"], keep="last").to_numpy()
    yield ReportTable("The last week ahead", table[is_last], headline=True)
    for name in dict.fromkeys(name for each in made.values() for name in _totals(each)):
        each = next(x for x in made.values() if name in x.quantiles)
        yield Chart(title(_label(each, name)), plot_places(made, name), _FAN)
    if not is_last.all():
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
    series = f"forecast of {made.origin}"
    look: Any = {"color": COLOURS[0], "alpha": 0.2, "lw": 0 if len(dates) > 1 else 9}
    draw = axes.fill_between if len(dates) > 1 else axes.vlines  # one week has no width to fill
    for percent in (90, 50):
        draw(dates, *interval(quantiles, percent), gid=f"{series}: {percent}% interval", **look)
    look = {"color": COLOURS[0], "marker": "" if len(dates) > 1 else "_", "ms": 9, "mew": 1.5}
    axes.plot(dates, quantiles[:, MEDIAN], label="forecast", gid=series, **look)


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
    rows = []
    for name in names:
        quantiles = made.quantiles[name]
        ends = (*interval(quantiles, 50), *interval(quantiles, 90))
        for date, *values in zip(made.dates, quantiles[:, MEDIAN], *ends, strict=True):
            error = (values[-1] - values[-2]) / 4
            is_fine = _is_whole(quantiles) and error < 10
            median, *texts = [f"{x:,.0f}" for x in values] if is_fine else rounded(values, error)
            spans = " to ".join(texts[:2]), " to ".join(texts[2:])
            rows.append((_label(made, name), date_in_words(date), median, *spans))
    columns = ["series", "week ending", "median", "50% interval", "90% interval"]
    return pd.DataFrame(rows, columns=columns)
