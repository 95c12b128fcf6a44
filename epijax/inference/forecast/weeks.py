"""Reports by the week. The forecast hubs' weeks run from Sunday to Saturday."""

import dataclasses
import datetime as dt
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.forecast.scores import Weekly

DAY, WEEK = dt.timedelta(1), dt.timedelta(7)
MONDAY, SATURDAY, SUNDAY = 0, 5, 6

_HABIT = 3  # weeks from which the usual days of reporting are judged


def on_or_after(date: dt.date, weekday: int) -> dt.date:
    return date + (weekday - date.weekday()) % 7 * DAY


def target_dates(origin: dt.date, horizon: int, weekday: int = SATURDAY) -> list[dt.date]:
    """The last days of the weeks ahead. A week that began before yesterday is skipped."""
    first = on_or_after(origin + 5 * DAY, weekday)
    return [first + ahead * WEEK for ahead in range(horizon)]


def last_weekday(data: Observations) -> int:
    """Saturday, unless the reports come once a week and always on another day.

    If they have lately come on Sundays only, it is Sunday too: a Monday would otherwise already
    know all that the hubs' week is going to report.
    """
    ends = np.unique(np.concatenate([data.reports(name).end for name in data.series]))
    weekdays = (data.window[0].weekday() + ends.astype(int)) % 7
    if (weekdays == weekdays[-1]).all() or (weekdays[-2:] == SUNDAY).all():
        return int(weekdays[-1])
    return SATURDAY


def as_counts(reports: Reports) -> Reports:
    """A stock stays one."""
    return reports if reports.kind == "stock" else reports.counts()


def in_weeks(reports: Reports) -> Reports:
    """One for each week, counted back from the last so that it is used.

    Counts are added up, as far as a gap. One that is longer than a week stays by itself.
    """
    reports = as_counts(reports)
    closes = np.diff((reports.end[-1:] - reports.end) // 7, append=-1) != 0
    if reports.kind == "stock":
        return reports.take(closes)
    is_long = reports.end - reports.start > 7
    closes[:-1] |= (reports.start[1:] != reports.end[:-1]) | is_long[1:] | is_long[:-1]
    return reports.counts(np.append(reports.start[np.roll(closes, 1)], reports.end[closes]))


def uncensored(reports: Reports) -> Reports:
    """With the middle of its limits for a censored value."""
    middles = np.where(np.isinf(reports.upper), np.nan, (reports.lower + reports.upper) / 2)
    exact = dataclasses.replace(reports, values=middles, lower=middles, upper=middles)
    return exact.reported()


def by_week(reports: Reports, ends: Weekly) -> Float[np.ndarray, "week *group"]:
    """The sum of the counts dated in the seven days to each end, or else the last stock.

    It is NaN where a count is censored, or they cover more or less than seven days.
    """
    reports = as_counts(reports)
    found = np.full((len(ends), *reports.values.shape[1:]), np.nan)
    first, after = np.searchsorted(reports.end, [ends - 7, ends], "right")
    for week in np.flatnonzero(first < after):
        start, end, values = (
            x[first[week] : after[week]] for x in (reports.start, reports.end, reports.values)
        )
        if reports.kind == "stock":
            found[week] = values[-1]
        elif end[-1] - start[0] == 7 and (start[1:] == end[:-1]).all():
            found[week] = values.sum(axis=0)
    return found


def usual_shortfall(reports: Reports, ends: Weekly) -> float:
    """By how many days the last report of these past weeks usually precedes their end."""
    latest = np.searchsorted(reports.end, ends[-_HABIT:], "right") - 1
    days = (ends[-_HABIT:] - reports.end[latest])[latest >= 0]
    return float(min(days[days < 7], default=0))


def irregularity(reports: Reports, ends: Weekly) -> Weekly:
    """How far each week's counts stray from the weekday pattern of the weeks before it.

    It is the sum of the squared differences in each day's share, beyond what counting explains.
    A backlog or a holiday falls on single days and raises it; a turn in the trend hardly does.
    """
    if reports.kind == "stock":
        return np.zeros(len(ends))
    counts = reports.counts()
    first = ends[0] - 7 * (_HABIT + 1)
    counts = counts.take(
        (first < counts.end) & (counts.end <= ends[-1]) & (counts.end - counts.start <= 7)
    )
    totals = np.nansum(counts.values, axis=tuple(range(1, counts.values.ndim)))
    days = np.ceil(counts.end - first).astype(int) - 1
    daily = np.bincount(days, totals, 7 * (len(ends) + _HABIT)).reshape(-1, 7)
    sizes = np.abs(daily).sum(axis=1)
    shares = daily / np.where(sizes > 0, sizes, 1)[:, None]
    earlier = np.lib.stride_tricks.sliding_window_view(shares[:-1], _HABIT, axis=0)
    pattern = np.median(earlier, axis=-1)
    # Counting gives a week's shares a variance of 1 / size in all, and the median half as much.
    excess = ((shares[_HABIT:] - pattern) ** 2).sum(axis=1) - 1.5 / (sizes[_HABIT:] + 1)
    # Reports of several days each say nothing of single days.
    spans = np.bincount(days // 7, minlength=len(sizes))[_HABIT:]
    return np.where(pattern.any(axis=1) & (spans > 1), np.maximum(excess, 0), 0)


def labels(name: str, reports: Reports) -> list[str]:
    """A series' name, and if it has groups then each of theirs, as in `cases[old]`."""
    shape = reports.values.shape[1:]
    axes = list(reports.axes.values()) or [tuple(map(str, range(size))) for size in shape]
    groups = (
        ",".join(x[at] for x, at in zip(axes, each, strict=True)) for each in np.ndindex(shape)
    )
    return [name, *(f"{name}[{group}]" for group in groups if shape)]


def series_of(label: str) -> str:
    return label.partition("[")[0]


def outcomes(data: Observations, dates: Sequence[dt.date]) -> dict[str, Weekly]:
    """By label, the values of the weeks that end on these dates, NaN where they are unknown."""
    ends, found = np.array([data.time_of(date) for date in dates]), dict[str, Weekly]()
    for name in data.series:
        reports = data.reports(name)
        values = by_week(reports, ends).reshape(len(ends), -1)
        values[ends > data.times[-1] + usual_shortfall(reports, ends[ends <= data.times[-1]])] = (
            np.nan
        )
        found |= dict(zip(labels(name, reports), [values.sum(axis=1), *values.T], strict=False))
    return found


def history(data: Observations, weekday: int) -> tuple[list[dt.date], dict[str, Weekly]]:
    """The last day of every week of the data, with its `outcomes`."""
    first, last = data.window
    dates = [on_or_after(first, weekday)]
    dates += [dates[0] + week * WEEK for week in range(1, (last - dates[0]).days // 7 + 1)]
    return dates, outcomes(data, dates)
