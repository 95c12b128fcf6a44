"""The `backtest` verb: forecasts from past origins, scored as the forecast hubs score them."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from epijax.datasets.dates import as_date
from epijax.datasets.observations import Observations
from epijax.datasets.published.hubs import Anomalies, ModelOutput
from epijax.datasets.published.vintages import Vintages
from epijax.datasets.read.tables.reader import Tabular
from epijax.inference.forecast.forecast import (
    PlaceToForecast,
    cases_of,
    forecast_places,
    is_one_place,
)
from epijax.inference.forecast.options import USUAL, ForecastOptions
from epijax.inference.forecast.plan import ForecastSettings
from epijax.inference.forecast.results import Forecast
from epijax.inference.forecast.scores import LEVELS
from epijax.inference.forecast.scoring import Backtest, Backtests, baseline_of
from epijax.inference.forecast.weeks import DAY, MONDAY, WEEK, on_or_after
from epijax.inference.problem import Problem
from epijax.runtime.errors import ComputationError, EpijaxError, InputError, unknown
from epijax.runtime.parallel import run_tasks

_LEAD_IN = 8 * WEEK
_TO_SCORE = 5 * DAY  # from a Monday to the end of its week


def backtest(
    problem: Problem | Sequence[Problem],
    *,
    horizon: int = USUAL.horizon,
    origins: Sequence[dt.date | str] | None = None,
    series: str | None = None,
    settings: ForecastSettings | None = None,
    seed: int = 0,
    vintages: "Tabular | Vintages | None" = None,
    against: "Tabular | ModelOutput | None" = None,
    anomalies: "Tabular | Anomalies | None" = None,
) -> Any:
    """Forecast from past dates, each with only the data and policy dated before it.

    It gives a `Backtest`, or for several places a mapping from each to its own.

    Args:
        problem: The model, the data and what is free, as for `forecast`; or one for each place.
        horizon: How many weeks ahead.
        origins: By default those of `against` or `vintages`, or else every second Monday from
            eight weeks into the data.
        series: Which to headline; by default `deceased`, or else the first. All are scored.
        settings: As for `forecast`.
        seed: With the same seed, each forecast is the one that `forecast` gives at that origin.
        vintages: The counts as they were published, as for `forecast`. The final ones are scored.
        against: Another model's forecasts in a hub's layout, to score on the same targets.
        anomalies: A hub's list of weeks with wrong counts. A forecast of such a week, or one made
            just after it, is not scored.
    """
    ForecastOptions.checked(horizon=horizon)
    cases = cases_of(problem, settings, vintages)
    names = list(dict.fromkeys(name for case in cases.values() for name in case.plan.targets))
    if (series := series or names[0]) not in names:
        raise unknown("series to score", series, names)
    if against is not None and not isinstance(against, ModelOutput):
        against = ModelOutput(against, "against")
    if anomalies is not None and not isinstance(anomalies, Anomalies):
        anomalies = Anomalies(anomalies, "anomalies")
    data = {place: case.plan.data for place, case in cases.items()}
    others = {x: against.of(data[x].place, LEVELS.tolist()) if against else None for x in cases}
    left_out = {x: anomalies.of(data[x].place) if anomalies else set() for x in cases}
    stated = None if origins is None else _checked(origins, max(x.window[1] for x in data.values()))
    dates = {
        place: default_origins(data[place], _offered(others[place], case))
        if stated is None
        else [date for date in stated if len(cases) == 1 or _suits(date, data[place])] or stated
        for place, case in cases.items()
    }

    tasks = [
        _OriginTask({x: case for x, case in cases.items() if date in dates[x]}, date, horizon, seed)
        for date in sorted(set().union(*dates.values()))
    ]
    results = list(run_tasks(_attempt, tasks, "Origins"))
    tested: dict[str, Backtest] = {}
    failed: dict[str, EpijaxError] = {}
    for place in cases:
        own = {
            x.origin: made[place] for x, made in zip(tasks, results, strict=True) if place in made
        }
        forecasts = [each for each in own.values() if isinstance(each, Forecast)]
        failures = {date: reason for date, each in own.items() if (reason := _failure(each))}
        baselines = [baseline_of(each, seed) for each in forecasts]
        found = Backtest(
            series, forecasts, baselines, failures, data[place], others[place], left_out[place]
        )
        if not forecasts:
            failed[place] = ComputationError(f"No origin gave a forecast. {failures[min(own)]}")
        elif error := found.unscorable():
            failed[place] = error
        else:
            tested[place] = found
    if not tested:
        raise next(iter(failed.values()))
    if is_one_place(problem):
        return next(iter(tested.values()))
    return Backtests(tested, {place: str(error) for place, error in failed.items()})


def default_origins(
    data: Observations,
    offered: Sequence[dt.date] | None = None,
    first: dt.date | None = None,
    last: dt.date | None = None,
    every: int = USUAL.every,
) -> list[dt.date]:
    """Those `offered`, or every so many Mondays; from eight weeks in, while one can be scored."""
    first, last = first or data.window[0] + _LEAD_IN, last or data.window[1] - _TO_SCORE
    monday = on_or_after(first, MONDAY)
    if offered is None:
        dates = [monday + weeks * WEEK for weeks in range(0, (last - monday).days // 7 + 1, every)]
    else:
        dates = [date for date in offered if first <= date <= last]
    if not dates:
        kind = "Monday" if offered is None else "date of --against or --vintages"
        raise InputError(
            f"There is no {kind} from {first} to {last} to forecast from. The data run "
            f"{data.span}: widen them, or move --first-origin or --last-origin."
        )
    return dates


def _suits(origin: dt.date, data: Observations) -> bool:
    return data.window[0] + _LEAD_IN <= origin <= data.window[1] - _TO_SCORE


def _offered(other: pd.DataFrame | None, case: PlaceToForecast) -> list[dt.date] | None:
    if other is not None:
        return sorted(other.index.unique("forecast_date"))
    return case.revisions.dates if case.revisions else None


class _OriginTask(NamedTuple):
    cases: dict[str, PlaceToForecast]
    origin: dt.date
    horizon: int
    seed: int


def _attempt(task: _OriginTask) -> dict[str, Forecast | EpijaxError]:
    return forecast_places(*task, policy={})


def _failure(result: Forecast | EpijaxError) -> str | None:
    if isinstance(result, EpijaxError):
        return str(result)
    return None if result.converged else "The fit did not converge. It is scored all the same."


def _checked(origins: Sequence[dt.date | str], end: dt.date) -> list[dt.date]:
    given = [origins] if isinstance(origins, str | dt.date) else origins
    dates = sorted({date for each in given if (date := as_date(each, "origin"))})
    if not dates:
        raise InputError("Give at least one origin.")
    if dates[-1] + _TO_SCORE > end:
        raise InputError(
            f"The origin {dates[-1]} leaves no week to score, as the data end on {end}. "
            "Choose an earlier one."
        )
    return dates
