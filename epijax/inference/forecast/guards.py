"""Reasons to distrust a forecast."""

import datetime as dt
from collections.abc import Iterator

import numpy as np

from epijax.inference.forecast.known import KnownSeries
from epijax.inference.forecast.modes import Mode
from epijax.inference.forecast.scores import MEDIAN, Quantiles, interval

_FAR, _LARGE = 4.0, np.log(1.25)  # a miss that is both, in sds and in logs, gets a warning
_NOTICEABLE, _SCANT = 0.03, 0.5  # of a report: what is to come, and what is in
_RECENT = 8  # weeks
_MEDIAN_REACH, _INTERVAL_REACH = 5, 50  # times the reports and the model's own run
_FEW = 5  # counts, which are added so that small numbers are never far apart


def missed(mode: Mode, name: str) -> Iterator[str]:
    """If one of the last two reported weeks lies far outside the fit."""
    outlook, ends = mode.window.outlook, mode.window.span.ends
    known, means = outlook.series[name], mode.weekly(name)
    values, _ = known.weekly(ends)
    revision = known.nowcast.over(ends - 7, ends)[1]
    noise = max(outlook.noise(name), _relative_spread(mode, name))
    sds = np.sqrt(noise**2 + revision + known.counting(means))
    for at in np.flatnonzero(np.isfinite(values))[:-3:-1]:
        miss = known.logs(values[at]) - known.logs(means[at])
        if abs(miss) > max(_FAR * sds[at], _LARGE):
            advice = " If it is still incomplete, give --vintages or --incomplete DAYS."
            yield (
                f"The report of {name} for the week to {outlook.data.date_of(ends[at])}, "
                f"{_shown(values[at])}, lies far outside the fit, {_shown(means[at])}. If it is "
                f"sound, do not rely on this forecast.{advice if miss < 0 else ''}"
            )
            return


def incomplete(name: str, known: KnownSeries) -> Iterator[tuple[str, bool]]:
    """If the last week is expected to be revised, and whether by so much as to need a warning."""
    ends = known.reports.end[-1:]
    (complete,), _ = known.nowcast.over(ends - 7 * (known.reports.kind != "stock"), ends)
    if abs(complete - 1) > _NOTICEABLE:
        text = (
            f"By how earlier reports were revised, the last week's {name} are taken as "
            f"{complete:.0%} of their final number. The forecast rests on that nowcast."
        )
        yield text, complete < _SCANT


def far_out(
    name: str,
    known: KnownSeries,
    quantiles: Quantiles,
    dates: list[dt.date],
    own_run: np.ndarray | None,
) -> Iterator[str]:
    """If a forecast lies far outside both the recent reports and the model's run without drift."""
    values, _ = known.weekly(known.reports.end[-1] - 7.0 * np.arange(_RECENT)[::-1])
    if np.isnan(values).all():
        return
    least, most = np.nanmin(values), np.nanmax(values)
    lower, upper = (
        (least, most) if own_run is None else (np.fmin(least, own_run), np.fmax(most, own_run))
    )
    few, median, top = _FEW * known.unit, quantiles[:, MEDIAN], interval(quantiles, 90)[1]
    is_far = (median > _MEDIAN_REACH * (upper + few)) | (top > _INTERVAL_REACH * (upper + few))
    for at in np.flatnonzero(is_far | (_MEDIAN_REACH * (median + few) < lower))[:1]:
        yield (
            f"The forecast of {name} for the week to {dates[at]}, {_shown(median[at])} and up to "
            f"{_shown(top[at])}, lies far outside the last {_RECENT} weeks' reports, "
            f"{_shown(least)} to {_shown(most)}, and the model's own dynamics do not bear it out. "
            "Check the data."
        )


def _shown(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _relative_spread(mode: Mode, name: str) -> float:
    """Of the weeks' logarithms around the fit."""
    known, ends = mode.window.outlook.series[name], mode.window.span.ends
    misses = np.abs(known.logs(known.weekly(ends)[0]) - known.logs(mode.weekly(name)))
    return 1.5 * float(np.nanmedian(misses)) if np.isfinite(misses).any() else 0.0
