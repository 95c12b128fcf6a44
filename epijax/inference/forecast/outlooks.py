"""What each place knows at an origin, and what it learns from the past of all of them."""

import collections
import dataclasses
import datetime as dt
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.published.vintages import Revisions, known_before
from epijax.inference.forecast.following import FOLLOWING, following
from epijax.inference.forecast.growth import Growth, Panel
from epijax.inference.forecast.known import KnownSeries, tables
from epijax.inference.forecast.nowcast import nowcasts
from epijax.inference.forecast.plan import ForecastPlan
from epijax.inference.forecast.policies import Path, as_schedules
from epijax.inference.forecast.ties import Ties
from epijax.inference.forecast.weeks import DAY, WEEK, last_weekday, target_dates
from epijax.model.schedules import Schedule
from epijax.runtime.errors import EpijaxError, InputError

LEAST_WEEKS = 3

_OF_A_HUB = 3 * WEEK  # the longest from the last report to a round's deadline
_RECENT = 4  # weeks; a series that has been silent for longer leads only if all have


class PlaceToForecast(NamedTuple):
    plan: ForecastPlan
    revisions: Revisions | None
    common: Ties


class Learnt(NamedTuple):
    """Of one series: the places' growth, this place's number in it, and the days by which it has
    followed the leading series."""

    growth: Growth
    place: int
    lag: float


class PlaceOutlook(NamedTuple):
    """One place at one origin.

    Attributes:
        data: What it knows.
        series: Those that have recent reports, and are forecast.
        learnt: By series, what the places' past says.
        present: The end of the last week before the origin, as a time of `data`.
        dates: The last days of the weeks to forecast.
        policy: The stated paths.
    """

    plan: ForecastPlan
    data: Observations
    series: Mapping[str, KnownSeries]
    learnt: Mapping[str, Learnt]
    leading: str
    origin: dt.date
    present: float
    dates: list[dt.date]
    policy: Mapping[str, Schedule]

    @property
    def ahead(self) -> int:
        """How many weeks to look ahead."""
        return max(int(self.data.time_of(self.dates[-1]) - self.present) // 7, len(self.dates))

    def noise(self, name: str) -> float:
        growth, place, _ = self.learnt[name]
        return float(growth.noise[place])


def outlooks(
    cases: Mapping[str, PlaceToForecast],
    origin: dt.date,
    ahead: int | list[dt.date],
    policy: Mapping[str, Path],
) -> dict[str, PlaceOutlook | EpijaxError]:
    """`ahead` is a number of weeks, or their last days."""
    found: dict[str, PlaceOutlook | EpijaxError] = {}
    data, schedules = {}, {}
    for place, case in cases.items():
        try:
            schedules[place] = as_schedules(case.plan.model, case.plan.free, policy, origin)
            data[place] = _known(case, origin, _OF_A_HUB if isinstance(ahead, list) else WEEK)
        except EpijaxError as error:
            found[place] = error
    if not data:
        return found
    plan = cases[next(iter(data))].plan
    dates = {
        x: ahead if isinstance(ahead, list) else target_dates(origin, ahead, last_weekday(data[x]))
        for x in data
    }
    last = max(each[-1] for each in dates.values())
    present = _present(data, origin, None if plan.model.time_unit == "day" else last)
    series = _recent_series({x: cases[x].plan for x in data}, data, present)
    leaders = {}
    for place, own in series.items():
        if not own:
            since = present - plan.settings.weeks * WEEK
            found[place] = InputError(
                f"The data hold no full week from {since} to {data[place].end}. Move the origin."
            )
            continue
        time = data[place].time_of(present)
        lasts = {x: _last_week(y, time, _RECENT) for x, y in own.items()}
        lasts = (
            lasts
            if any(lasts.values())
            else {x: _last_week(y, time, plan.settings.weeks) for x, y in own.items()}
        )
        leaders[place] = cases[place].plan.leading({x: y[0] for x, y in lasts.items() if y})
    for leading in dict.fromkeys(leaders.values()):
        alike = {x: series[x] for x in leaders if leaders[x] == leading}
        learnt = _learnt(cases[next(iter(alike))].plan, alike, data, leading, present, last)
        for place, own in alike.items():
            when = origin, data[place].time_of(present), dates[place]
            found[place] = PlaceOutlook(
                cases[place].plan, data[place], own, learnt[place], leading, *when, schedules[place]
            )
    return found


def _recent_series(
    plans: Mapping[str, ForecastPlan], data: Mapping[str, Observations], present: dt.date
) -> dict[str, dict[str, KnownSeries]]:
    """By place, those that have a week among the recent ones."""
    series: dict[str, dict[str, KnownSeries]] = {place: {} for place in data}
    for name in dict.fromkeys(name for plan in plans.values() for name in plan.behind):
        having = [x for x in data if name in data[x].series and name in plans[x].behind]
        reports = [data[place].reports(name) for place in having]
        for place, known in zip(having, map(KnownSeries, reports, nowcasts(reports)), strict=True):
            if _last_week(known, data[place].time_of(present), plans[place].settings.weeks):
                series[place][name] = known
    return series


def _learnt(
    plan: ForecastPlan,
    series: Mapping[str, Mapping[str, KnownSeries]],
    data: Mapping[str, Observations],
    leading: str,
    present: dt.date,
    last: dt.date,
) -> dict[str, dict[str, Learnt]]:
    """By place and series, for places in which the same series leads."""
    weeks = (present - min(data[place].window[0] for place in series)).days // 7 + 1
    ends = {x: data[x].time_of(present) - 7.0 * np.arange(weeks)[::-1] for x in series}
    names = dict.fromkeys([leading, *(name for own in series.values() for name in own)])
    having = {name: [x for x in series if name in series[x]] for name in names}
    found = {
        x: tables([series[p][x] for p in having[x]], [ends[p] for p in having[x]]) for x in names
    }
    count = (
        np.flatnonzero(np.isfinite(np.hstack([x[0] for x in found.values()])).any(axis=1))[-1] + 1
    )
    reported = present - int(weeks - count) * WEEK
    panels = {name: Panel(x[0, :count], x[1, :count], reported) for name, x in found.items()}
    horizon, trend = max(math.ceil((last - reported) / WEEK), 1), plan.settings.trend
    first = Growth(panels[leading], trend, horizon)
    learnt: dict[str, dict[str, Learnt]] = {place: {} for place in series}
    for name, panel in panels.items():
        growth, lag = first, 0.0
        if name != leading:
            places = [having[leading].index(place) for place in having[name]]
            guide, lag = following(
                panel, first, places, plan.behind.get(name, 0) - plan.behind[leading]
            )
            growth = Growth(
                panel, dataclasses.replace(FOLLOWING, learn=trend.learn), horizon, guide
            )
        for number, place in enumerate(having[name]):
            learnt[place][name] = Learnt(growth, number, lag)
    return learnt


def _known(case: PlaceToForecast, origin: dt.date, wait: dt.timedelta) -> Observations:
    first, last = case.plan.data.window
    earliest, latest = first + LEAST_WEEKS * WEEK + DAY, last + wait
    if earliest > last + DAY:
        raise InputError(f"A forecast needs over {LEAST_WEEKS} weeks of data. Widen the window.")
    if not earliest <= origin <= latest:
        raise InputError(
            f"The origin {origin} must lie from {earliest}, when there are {LEAST_WEEKS} weeks of "
            f"data, to {latest}, {'a week' if wait == WEEK else 'some weeks'} after they end. "
            "Move it, or --start or --end."
        )
    return known_before(case.plan.data, origin, case.revisions, case.plan.settings.incomplete)


def _present(data: Mapping[str, Observations], origin: dt.date, like: dt.date | None) -> dt.date:
    """Weeks are counted back from most places' last report, so that it is used."""
    ends = [x.date_of(max(x.reports(name).end[-1] for name in x.series)) for x in data.values()]
    counts = collections.Counter(ends)
    latest = like or max(counts, key=lambda date: (counts[date], date))
    return origin - DAY - (origin - DAY - latest).days % 7 * DAY


def _last_week(known: KnownSeries, present: float, weeks: int) -> list[float]:
    """The value of the last of these weeks that has one, if any has."""
    values, _ = known.weekly(present - 7.0 * np.arange(weeks)[::-1])
    return values[np.isfinite(values)][-1:].tolist()
