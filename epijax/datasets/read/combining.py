"""The series of one or more sheets on one calendar, and words for what they lack."""

import dataclasses
import datetime as dt
import itertools
from collections.abc import Collection, Sequence

import numpy as np

from epijax.datasets.dates import as_date
from epijax.datasets.observations import RUNNING_TOTALS, Observations, When
from epijax.datasets.read import gaps
from epijax.datasets.read.sheets import Sheet, finding
from epijax.datasets.read.tables.numbered import WEEK
from epijax.datasets.read.tables.periods import unit_of, usual_step
from epijax.datasets.reports import Reports
from epijax.runtime.errors import InputError

_STANDARD = ("infected", *RUNNING_TOTALS)
_LONGEST_GAP = 731
_LEAST_OUTBREAK = 3  # Fewer periods than this, years from the rest, are likely mistyped.


def combine(
    sheets: Sequence[Sheet], stated: Collection[str], start: When | None, end: When | None
) -> Observations:
    """By default, from the first report of a standard or `stated` series to the last."""
    if len({sheet.dated for sheet in sheets}) > 1:
        raise InputError("Some of the --cases files have dates, and others plain numbers.")
    jumps = [note for sheet in sheets if sheet.dated for note in _jumps(sheet, start, end)]
    origin = min(sheet.span[0] for sheet in sheets) if sheets[0].dated else 0
    reports: dict[str, Reports] = {}
    for sheet in sheets:
        for name, each in sheet.reports.items():
            if name in reports:
                raise InputError(f"Two of the --cases files hold '{name}'. Give each series once.")
            # Two files of a hub both have a column `value`.
            if not (name in sheet.extras and sum(name in x.extras for x in sheets) > 1):
                reports[name] = each.shifted(-origin)
    if not reports:
        raise InputError("The --cases files all hold the same series. Give each once.")
    main = [each for name, each in reports.items() if name in (*_STANDARD, *stated)]
    seen = np.unique(np.concatenate([each.end for each in main or reports.values()]))
    if len(seen) < 2:
        raise InputError("The --cases data have counts for fewer than two days.")
    if sheets[0].dated:
        last = max(sheet.span[1] for sheet in sheets) - origin
        data = Observations.from_reports(reports, dt.date.fromordinal(int(origin)), until=last)
        bounds: list[When] = [data.date_of(seen[0]), data.date_of(seen[-1])]
    else:
        data, bounds = Observations.from_reports(reports), [seen[0], seen[-1]]
    unreported = (
        data.times[-1] - seen[-1] >= max(WEEK, usual_step(seen)) and data.start and end is None
    )
    tail = [f"Reporting stops after {data.when(seen[-1])}, though the rows run on to {data.end}."]
    if (start, end) != (None, None) or (seen[0], seen[-1]) != (data.times[0], data.times[-1]):
        data = data.between(
            bounds[0] if start is None else start, bounds[1] if end is None else end
        )
    series = {name: values for name, values in data.series.items() if len(data.reports(name))}
    if not series:
        raise InputError(f"There is no count {data.span}. Move --start or --end.")
    flaws = _describe(data, series.keys() - {x for sheet in sheets for x in sheet.extras} or series)
    first, final = (None if x is None else _on_line(data, data.time_of(x)) for x in (start, end))
    notes = [note for sheet in sheets for note in sheet.notes]
    notes += [note for x in sheets for each in x.findings for note in each.within((first, final))]
    return dataclasses.replace(
        data, series=series, notes=(*notes, *jumps, *flaws, *(tail if unreported else ()))
    )


def _jumps(sheet: Sheet, start: When | None, end: When | None) -> list[str]:
    """A note on each gap of years within the window."""
    days = np.array(sheet.listed)
    first, last = as_date(start, "start") or dt.date.min, as_date(end, "end") or dt.date.max
    is_yearly = unit_of(usual_step(days)) == "year"
    stretches = np.split(days, np.flatnonzero(np.diff(days) > _LONGEST_GAP) + 1)
    notes = []
    for before, after in () if is_yearly else itertools.pairwise(stretches):
        earlier, later = (dt.date.fromordinal(int(day)) for day in (before[-1], after[0]))
        if first <= earlier and later <= last:
            notes.append(
                f"{sheet.name} jumps from {earlier} to {later}. Correct the year if it is "
                f"mistyped, or keep one outbreak: by its rows, --start {later} or --end {earlier}."
            )
            if min(len(before), len(after)) < _LEAST_OUTBREAK:
                raise InputError(notes[-1])
    return notes


def stops_after(data: Observations, name: str) -> float | None:
    """The time of a series' last report, if another was due before the data end."""
    ends = data.reports(name).end
    step = max(usual_step(ends), *np.diff(ends[-2:]).clip(max=WEEK), 0)
    return float(ends[-1]) if ends[-1] + step <= data.times[-1] else None


def _on_line(data: Observations, time: float) -> dt.date | float:
    return time if data.start is None else data.date_of(time)


def _describe(data: Observations, names: Collection[str]) -> list[str]:
    """One line for each kind of flaw that any of these series has."""
    lines: dict[str, list[str]] = {}
    origin = 0 if data.start is None else data.start.toordinal()
    for name in (name for name in data.series if name in names):
        reports = data.reports(name)
        totals = reports.values.reshape(len(reports), -1)
        flaws = {
            "Missing days are left out": gaps.unreported(reports),
            "Censored counts are missing but for their limits": reports.end[
                reports.censored.reshape(totals.shape).any(axis=1)
            ],
        }
        if reports.kind == "total":
            fell = (np.diff(totals, axis=0) < 0).any(axis=1)
            flaws["Cumulative counts fall, kept as given"] = reports.end[1:][fell]
        if reports.kind == "count":
            flaws["New counts are negative, kept as given"] = reports.end[(totals < 0).any(axis=1)]
        if data.start is None:
            del flaws["Missing days are left out"]  # Without a calendar no report is due.
        step = usual_step(reports.end)
        for line, times in flaws.items():
            found = finding(f"{name} ({{}})", origin + times, step, dated=data.start is not None)
            lines.setdefault(line, []).extend(found.within((None, None)))
        if data.start is not None and reports.end[0] >= step:
            lines.setdefault("Reporting begins late", []).append(
                f"{name} ({data.when(reports.end[0])})"
            )
        if (last := stops_after(data, name)) is not None:
            lines.setdefault("Reporting stops", []).append(f"{name} (after {data.when(last)})")
    return [f"{line}: {', '.join(found)}." for line, found in lines.items() if found]
