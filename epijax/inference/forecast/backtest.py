"""The `backtest` verb: forecasts from past origins, scored as the forecast hubs score them."""

import datetime as dt
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.datasets.dates import as_date
from epijax.datasets.observations import Observations
from epijax.datasets.published.diseases import disease_in
from epijax.datasets.published.hub_tasks import Hub, Round
from epijax.datasets.published.hubs import Anomalies, ModelOutput
from epijax.datasets.published.vintages import Vintages
from epijax.datasets.read.tables.reader import Tabular
from epijax.datasets.text import quoted
from epijax.inference.forecast.forecast import cases_of, hub_for, is_one_place, published
from epijax.inference.forecast.options import USUAL, ForecastOptions
from epijax.inference.forecast.origin import forecast_places
from epijax.inference.forecast.outlooks import PlaceToForecast
from epijax.inference.forecast.results import Forecast
from epijax.inference.forecast.scores import LEVELS, MEDIAN
from epijax.inference.forecast.scoring import Backtest, Backtests, baseline_of
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.forecast.weeks import DAY, MONDAY, WEEK, on_or_after, outcomes
from epijax.inference.problem import Problem
from epijax.runtime.errors import ComputationError, EpijaxError, InputError, unknown
from epijax.runtime.parallel import run_tasks

_LEAD_IN = 8 * WEEK
_FEW = 1  # count, added so that zeros have a ratio
_NAMED, _UNNAMED = 1.5, 4.0  # misses that make us ask, if only they name a disease, and if not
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
    hub: str | Path | Hub | None = None,
    target: str | None = None,
    disease: str | None = None,
) -> Any:
    """Forecast from past dates, each with only the data and policy dated before it.

    It gives a `Backtest`, or for several places a mapping from each to its own.

    Args:
        problem: The model, the data and what is free, as for `forecast`; or one for each place.
        horizon: How many weeks ahead.
        origins: By default those of `against` or `vintages`, or else every second Monday from
            eight weeks into the data. With a `hub` they are the dates of its rounds.
        series: Which to headline; by default `deceased`, or else the first. All are scored.
        settings: As for `forecast`.
        seed: With the same seed, each forecast is the one that `forecast` gives at that origin.
        vintages: The counts as they were published, as for `forecast`. The final ones are scored.
        against: Another model's forecasts in a hub's layout, to score on the same targets.
        anomalies: A hub's list of weeks with wrong counts. A forecast of such a week, or one made
            just after it, is not scored.
        hub: A hub's `tasks.json`. Each forecast is then made on the last day of its round.
        target: Which of the hub's targets, as for `forecast`.
        disease: That of the counts, where `against` cannot tell whether it is its own.
    """
    ForecastOptions.checked(horizon=horizon)
    cases = cases_of(problem, settings, vintages)
    names = list(dict.fromkeys(name for case in cases.values() for name in case.plan.targets))
    hub = hub_for(cases, hub, target)
    if (series := series or (hub and hub.series_among(names)) or names[0]) not in names:
        raise unknown("series to score", series, names)
    against = rival_of(against, hub, series)
    if anomalies is not None and not isinstance(anomalies, Anomalies):
        anomalies = Anomalies(anomalies, "anomalies")
    data = {place: case.plan.data for place, case in cases.items()}
    others = {x: against.of(data[x].place, LEVELS.tolist()) for x in cases} if against else {}
    if against:
        _check_disease(against, others, cases, disease, hub)
    left_out = {x: anomalies.of(data[x].place) if anomalies else set() for x in cases}
    stated = None if origins is None else _checked(origins, max(x.window[1] for x in data.values()))
    offered = offered_origins(against, published(cases), hub)
    dates = {
        place: default_origins(data[place], offered)
        if stated is None
        else [date for date in stated if len(cases) == 1 or _suits(date, data[place])] or stated
        for place in cases
    }

    tasks = [
        _OriginTask(
            {x: case for x, case in cases.items() if date in dates[x]},
            hub.round(date, published(cases)) if hub else date,
            horizon,
            seed,
        )
        for date in sorted(set().union(*dates.values()))
    ]
    results = list(run_tasks(_attempt, tasks, "Origins"))
    tested: dict[str, Backtest] = {}
    failed: dict[str, EpijaxError] = {}
    for place in cases:
        own = {x.date: made[place] for x, made in zip(tasks, results, strict=True) if place in made}
        forecasts = [each for each in own.values() if isinstance(each, Forecast)]
        failures = {date: reason for date, each in own.items() if (reason := _failure(each))}
        baselines = [baseline_of(each, seed) for each in forecasts]
        found = Backtest(
            series, forecasts, baselines, failures, data[place], others.get(place), left_out[place]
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
        kind = "Monday" if offered is None else "date of --against, --hub or --vintages"
        raise InputError(
            f"There is no {kind} from {first} to {last} to forecast from. The data run "
            f"{data.span}: widen them, or move --first-origin or --last-origin."
        )
    return dates


def _suits(origin: dt.date, data: Observations) -> bool:
    return data.window[0] + _LEAD_IN <= origin <= data.window[1] - _TO_SCORE


def rival_of(
    against: "Tabular | ModelOutput | None", hub: Hub | None, series: str
) -> ModelOutput | None:
    if against is not None and not isinstance(against, ModelOutput):
        against = ModelOutput(against, "against")
    return against.for_target(hub.target, series) if against and hub else against


def offered_origins(
    against: ModelOutput | None, vintages: Sequence[dt.date], hub: Hub | None
) -> list[dt.date] | None:
    """The other model's dates, or else the hub's or the vintages', as far as those allow."""
    dates = against.dates if against else hub.dates if hub else list(vintages)
    days = dict(zip(dates, dates, strict=True))
    if hub:
        days = {x: hub.round(x, vintages).due for x in dates if x in hub.dates}
    known = [x for x in days if any(0 <= (days[x] - each).days < 7 for each in vintages)]
    return known or [*days] or None


def _check_disease(
    against: ModelOutput,
    theirs: Mapping[str, pd.DataFrame],
    cases: Mapping[str, PlaceToForecast],
    stated: str | None,
    hub: Hub | None,
) -> None:
    """By the names of targets and files, and by whether its nearest forecasts follow our counts."""
    name, other = against.table.name, against.disease or (hub and hub.disease)
    files = next(iter(cases.values())).plan.problem.sources
    ours = disease_in([stated]) or stated if stated else disease_in(files)
    if ours and other and ours != other:
        raise InputError(
            f"{name} forecasts {other}, but the counts are of {ours}. Give forecasts of the same "
            "disease, or say with --disease what the counts are."
        )
    ratios = []
    for place, table in theirs.items():
        nearest = table.iloc[:, MEDIAN].groupby(level=[0, 1]).head(1)
        for series, medians in nearest.groupby(level=0):
            if series in cases[place].plan.behind:
                ends = medians.index.get_level_values(2)
                seen = outcomes(cases[place].plan.data, ends)[str(series)]
                ratios += [*np.log((medians.to_numpy().clip(0) + _FEW) / (seen.clip(0) + _FEW))]
    misses = np.abs([x for x in ratios if np.isfinite(x)])
    factor = np.exp(np.median(misses)) if len(misses) else 1
    if not stated and factor > (_NAMED if other and not ours else _UNNAMED):
        raise InputError(
            f"{name} may not forecast these counts: its nearest forecasts of {other or 'them'} "
            f"typically miss by a factor of {factor:.1f}. If both are of the same disease, "
            f"say so with --disease {quoted(other or 'NAME')}."
        )


class _OriginTask(NamedTuple):
    cases: dict[str, PlaceToForecast]
    origin: dt.date | Round
    horizon: int
    seed: int

    @property
    def date(self) -> dt.date:
        return self.origin.due if isinstance(self.origin, Round) else self.origin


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
