"""The reports that a target scores: levels, or counts over their own intervals or over weeks."""

import dataclasses

import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.groups import one_group
from epijax.inference.targets import Target
from epijax.runtime.errors import InputError

_WEEK, _SUNDAY = 7, 6


def reports_of(target: Target, data: Observations) -> Reports:
    """The series that a target names, or the one group of it."""
    if not target.is_in(data):
        raise missing(target, data)
    name, element = target.series_in(data)
    reports = data.reports(name)
    return reports if element is None else one_group(reports, name, element)


def scored(
    target: Target, reports: Reports, data: Observations, first: float
) -> tuple[Reports, list[str]]:
    """The reports in the target's form from the time `first` on, and notes on any left out."""
    reports = reports.between(first, np.inf)
    if target.form == "level":
        return _levels(reports, target.every, data.times[-1]), []
    if reports.tested is not None:
        raise InputError(f"{target.output} is measured by a survey, so its form must be 'level'.")
    if reports.since is not None:
        reports = reports.counts()
    if target.form != "weekly" or not len(reports):
        counts = reports.counts()
    elif data.start is None:
        raise InputError(f"Weeks of {target.output} need dates. Use form = 'counts' instead.")
    else:
        counts = reports.counts(_week_edges(reports, data.start.weekday()))
    counts, notes = counts.take(counts.start >= first), []
    if reports.kind == "count" and np.nansum(reports.values[reports.start < first]) > 0:
        notes.append(
            f"The count of {target.output} on {data.when(reports.end[0])} covers time before the "
            "model starts, so it is not scored."
        )
    if len(counts) and counts.end[-1] < reports.end[-1] and target.form == "weekly":
        notes.append(
            f"The reports of {target.output} after {data.when(counts.end[-1])} make no whole "
            "week, and are left out."
        )
    return counts, notes


def missing(target: Target, data: Observations) -> InputError:
    name, _ = target.series_in(data)
    if target.form == "quarterly":
        return InputError(
            f"Fitting quarterly {name} needs national accounts that hold it. Give --accounts a "
            "tidy table, or Eurostat's namq_10_gdp and namq_10_a10_e as SDMX-CSV."
        )
    present = ", ".join(key for key in data.series if len(data.reports(key)))
    return InputError(
        f"The data have no '{name}' in this window; they have: {present or 'nothing'}. "
        "Add that column, or change the targets."
    )


def _levels(reports: Reports, every: int, last: float) -> Reports:
    if reports.kind == "count":
        totals = reports.levels()
        reports = dataclasses.replace(
            reports, kind="total", start=reports.end, values=totals, lower=totals, upper=totals
        )
    if every == 1:
        return reports
    return reports.take(np.diff((reports.end - last - 1) // every, append=np.inf) > 0)


def _week_edges(reports: Reports, first_weekday: int) -> np.ndarray:
    """Weeks end on the weekday of weekly reports, or else on Sunday, and stop short of a gap."""
    ends = reports.end
    starts = reports.start if reports.kind == "count" else np.append(ends[:1], ends[:-1])
    weekdays = (ends.astype(int) + first_weekday) % _WEEK
    weekly = weekdays[ends - starts == _WEEK]
    closing = np.bincount(weekly).argmax() if len(weekly) > 1 else _SUNDAY
    week = (ends + first_weekday - closing - 1) // _WEEK
    is_edge = np.diff(week, append=np.inf) > 0
    is_edge[-1] = weekdays[-1] == closing
    is_long = ends - starts >= _WEEK
    gaps = np.flatnonzero(starts[1:] > ends[:-1])
    opening = starts[:1][(starts[:1] + first_weekday) % _WEEK == closing]
    return np.concatenate(
        [opening, ends[is_edge | is_long], starts[is_long], ends[gaps], starts[gaps + 1]]
    )
