"""The `backtest` verb: forecasts from past origins, scored against the hubs' flat baseline."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax.datasets.observations import Observations
from epijax.datasets.tables.dates import as_date
from epijax.inference.forecast.forecast import Forecast, forecast_from
from epijax.inference.forecast.options import USUAL, ForecastOptions
from epijax.inference.forecast.plan import Plan, make_plan
from epijax.inference.forecast.scores import MEDIAN, covers, flat_baseline, weighted_interval_score
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.forecast.weeks import DAY, MONDAY, WEEK, on_or_after, target_dates
from epijax.inference.forecast.window import known_at
from epijax.inference.problem import Problem
from epijax.runtime.errors import ComputationError, EpijaxError, InputError, unknown
from epijax.runtime.parallel import run_tasks

_LEAD_IN = 8 * WEEK


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """Past forecasts with their scores.

    Attributes:
        series: The one that the headline figures are for.
        forecasts: One for each origin that gave one.
        baselines: The flat baseline's quantiles at the same origins.
        failures: Why an origin gave no forecast, or one that did not converge.
        data: What the forecasts are scored against.
    """

    series: str
    forecasts: list[Forecast]
    baselines: list[Forecast]
    failures: dict[dt.date, str]
    data: Observations

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each series, origin and week ahead whose outcome is known."""
        pairs = zip(self.forecasts, self.baselines, strict=True)
        table = pd.concat([_scored(*pair, self.data) for pair in pairs])
        return table.dropna(subset="baseline_wis").reset_index(drop=True)

    @property
    def relative_wis(self) -> float:
        """The mean weighted interval score over the baseline's. Below 1 is better than it."""
        return self._headline("relative_wis")

    @property
    def coverage_90(self) -> float:
        """The share of outcomes within the central 90% interval."""
        return self._headline("coverage_90")

    @property
    def coverage_50(self) -> float:
        """The share of outcomes within the central 50% interval."""
        return self._headline("coverage_50")

    def to_frame(self) -> pd.DataFrame:
        """Mean scores by series and horizon, and over `all` horizons."""
        scores = pd.concat([self.scores, self.scores.assign(horizon="all")])
        table = scores.groupby(["series", "horizon"], sort=False).agg(
            forecasts=("wis", "size"),
            wis=("wis", "mean"),
            baseline_wis=("baseline_wis", "mean"),
            coverage_50=("covered_50", "mean"),
            coverage_90=("covered_90", "mean"),
        )
        table.insert(3, "relative_wis", table["wis"] / table["baseline_wis"])
        return table.loc[scores["series"].unique()]

    def _headline(self, name: str) -> float:
        return float(self.to_frame().loc[(self.series, "all"), name])

    def __repr__(self) -> str:
        return (
            f"Backtest({self.series}, {len(self.forecasts)} origins, "
            f"relative_wis={self.relative_wis:.3f}, coverage_90={self.coverage_90:.3f})"
        )


def backtest(
    problem: Problem,
    *,
    horizon: int = USUAL.horizon,
    origins: Sequence[dt.date | str] | None = None,
    series: str | None = None,
    settings: ForecastSettings | None = None,
    seed: int = 0,
) -> Backtest:
    """Forecast from past dates, each with only the data and policy dated before it.

    Args:
        problem: The model, the data and what is free, as for `forecast`.
        horizon: How many weeks ahead.
        origins: By default every second Monday, from eight weeks into the data.
        series: Which to headline; by default `deceased`, or else the first. All are scored.
        settings: As for `forecast`.
        seed: With the same seed, each forecast is the one that `forecast` gives at that origin.
    """
    ForecastOptions.checked(horizon=horizon)
    plan, data = make_plan(problem, settings), problem.data
    names = [signal.name for signal in plan.signals]
    if (series := series or names[0]) not in names:
        raise unknown("series to score", series, names)
    dates = mondays(data) if origins is None else _checked(origins, data)
    tasks = [_Task(plan, known_at(data, date), horizon, seed) for date in dates]
    forecasts, failures = [], {}
    for date, result in zip(dates, run_tasks(_attempt, tasks, "Origins"), strict=True):
        if isinstance(result, str):
            failures[date] = result
        else:
            forecasts.append(result)
            if not result.converged:
                failures[date] = "The fit did not converge. Its forecast is scored all the same."
    if not forecasts:
        raise ComputationError(f"No origin gave a forecast. {failures[dates[0]]}")
    baselines = [_baseline(each, seed) for each in forecasts]
    tested = Backtest(series, forecasts, baselines, failures, data)
    if series not in set(tested.scores["series"]):
        raise InputError(f"The data hold no week of {series} to score. Choose other origins.")
    return tested


def mondays(
    data: Observations,
    first: dt.date | None = None,
    last: dt.date | None = None,
    every: int = USUAL.every,
) -> list[dt.date]:
    """Every so many Mondays; by default from eight weeks in, while a week is left to score."""
    first, last = on_or_after(first or data.start + _LEAD_IN, MONDAY), last or data.end - 5 * DAY
    if last < first:
        raise InputError(
            f"There is no Monday from {first} to {last} to forecast from. The data run from "
            f"{data.start} to {data.end}: widen them, or move --first-origin or --last-origin."
        )
    return [first + weeks * WEEK for weeks in range(0, (last - first).days // 7 + 1, every)]


class _Task(NamedTuple):
    plan: Plan
    data: Observations
    horizon: int
    seed: int


def _attempt(task: _Task) -> Forecast | str:
    try:
        return forecast_from(*task, policy={})
    except EpijaxError as error:
        return str(error)


def _checked(origins: Sequence[dt.date | str], data: Observations) -> list[dt.date]:
    given = [origins] if isinstance(origins, str | dt.date) else origins
    dates = sorted({date for each in given if (date := as_date(each, "origin"))})
    if not dates:
        raise InputError("Give at least one origin.")
    if target_dates(dates[-1], 1)[0] > data.end:
        raise InputError(
            f"The origin {dates[-1]} leaves no week to score, as the data end on {data.end}. "
            "Choose an earlier one."
        )
    return dates


def _baseline(made: Forecast, seed: int) -> Forecast:
    rng, quantiles = np.random.default_rng((seed, made.origin.toordinal(), 2)), {}
    for signal in made.signals:
        ends, history = signal.history(made.data)
        weeks = (made.dates[-1] - ends[-1]).days // 7
        quantiles[signal.name] = flat_baseline(history, weeks, rng)[-len(made.dates) :]
    return dataclasses.replace(made, quantiles=quantiles)


def _scored(made: Forecast, baseline: Forecast, data: Observations) -> pd.DataFrame:
    weeks, signals = range(1, len(made.dates) + 1), made.signals
    observed = np.concatenate([each.observed(data, made.dates) for each in signals])
    ours, flat = (np.concatenate(list(each.quantiles.values())) for each in (made, baseline))
    return pd.DataFrame(
        {
            "series": [each.name for each in signals for _ in weeks],
            "forecast_date": made.origin,
            "target": [each.hub_target(ahead) for each in signals for ahead in weeks],
            "target_end_date": made.dates * len(signals),
            "horizon": list(weeks) * len(signals),
            "observed": observed,
            "median": ours[:, MEDIAN],
            "wis": weighted_interval_score(ours, observed),
            "baseline_wis": weighted_interval_score(flat, observed),
            "covered_50": covers(ours, observed, 50),
            "covered_90": covers(ours, observed, 90),
        }
    )
