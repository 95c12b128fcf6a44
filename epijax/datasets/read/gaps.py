"""Zeros that are no reports: a total that stands still or drops to 0, and counts that stop."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from epijax.datasets.read import totals
from epijax.datasets.read.measures import Measure
from epijax.datasets.read.roles import ReadOptions
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables.numbered import WEEK
from epijax.datasets.read.tables.periods import Periods, usual_step
from epijax.datasets.reports import Reports

_OPTION = "--keep-zeros takes them as reports"


def as_meant(
    sheet: Sheet,
    measure: Measure,
    periods: Periods,
    limits: totals.Limits,
    reading: ReadOptions,
    new: Float[np.ndarray, "period cell"] | None = None,
) -> totals.Limits:
    """Without the cells that cannot be meant, and with totals that run on where they restart.

    Each group is judged alone. `new` are a total's new counts.
    """
    name, kind, ends = measure.name, measure.kind, periods.end
    if kind == "total":
        limits, restarts = totals.run_on(limits, periods, measure.source.heading, reading.restarts)
        message = f"Totals of {name} begin again from 0 ({{}}), so what they had reached is added."
        sheet.find(message, restarts, usual_step(ends))
    values = np.where(limits[0] == limits[1], limits[0], np.nan)
    found = {}
    if kind == "total" or name == "infected":
        found[f"Negative counts of {name} are treated as missing ({{}})."] = values < 0
    if kind == "total" and not reading.keep_zeros:
        message = f"Totals of {name} that fall to 0 are treated as missing ({{}}); {_OPTION}."
        found[message] = fallen_to_zero(values)
        if new is not None:
            message = f"Totals of {name} that repeat while its new counts are blank are missing"
            found[f"{message} ({{}}); {_OPTION}."] = carried(values, new)
    for message, mask in found.items():
        sheet.find(message, ends[mask.any(axis=1)], usual_step(ends))
    unmeant = np.any([np.zeros(values.shape, bool), *found.values()], axis=0)
    if kind == "total" and not reading.keep_spikes:
        unmeant |= totals.mistyped(sheet, name, ends, np.where(unmeant, np.nan, values))
    return np.where(unmeant, np.nan, limits)


def drop_silences(sheet: Sheet, name: str) -> None:
    given = sheet.reports[name]
    reports, changed = weekly(given)
    message = f"Reports of {name} come once a week, so the days between are no reports ({{}})"
    sheet.find(f"{message}; {_OPTION}.", changed)
    step = usual_step(reports.end)
    reports, silent = stalled(reports)
    sheet.reports[name] = dataclasses.replace(reports, unscreened=given)
    message = f"Reports of {name} that abruptly show nothing are treated as missing ({{}})"
    sheet.find(f"{message}; {_OPTION}.", silent, step)


_LEAST_WEEKS = 3
# An outbreak does not simply stop after three reports of 10 if 30 more were due, or of 5 if 100.
_BRISK, _DUE = 10, 30
_STEADY, _OVERDUE = 5, 100
_FEW, _SETTLED = 4, 8  # Nor does one that has had so many in each of so many weeks.
_LARGE_STOCK = 100


def fallen_to_zero(levels: Float[np.ndarray, "period *cell"]) -> Bool[np.ndarray, "period *cell"]:
    return np.asarray((levels == 0) & (np.fmax.accumulate(levels, axis=0) > 0))


def carried(levels: np.ndarray, new: np.ndarray) -> Bool[np.ndarray, "period *cell"]:
    """The totals that repeat the last one while the column of new counts is blank."""
    if np.isnan(new).all():
        return np.zeros(levels.shape, bool)
    return np.asarray(np.isnan(new) & (np.diff(levels, axis=0, prepend=np.nan) == 0) & (levels > 0))


def screened(reports: Reports) -> Reports:
    """The reports without the days between weekly ones, and without stalls."""
    return stalled(weekly(reports)[0])[0] if len(reports) else reports


def weekly(reports: Reports) -> tuple[Reports, Float[np.ndarray, " time"]]:
    """Weekly reports that were carried through the week, without the days between them.

    Also gives the times that this changes.
    """
    change, time = _changes(reports), reports.end
    moves = time[change != 0]
    sizes = np.abs(np.nan_to_num(change[change != 0]))
    filler, is_weekly = np.zeros(len(time), bool), np.zeros(len(time), bool)
    for first, last in _runs(np.diff(moves) % WEEK == 0):
        if last - first >= 2 * _LEAST_WEEKS or (
            last - first >= _LEAST_WEEKS and np.median(sizes[first : last + 1]) >= _STEADY
        ):
            since = max(moves[first - 1], moves[first] - WEEK) if first else -np.inf
            until = moves[last + 1] if last + 1 < len(moves) else np.inf
            inside, on_the_day = (since < time) & (time < until), (time - moves[first]) % WEEK == 0
            filler |= inside & ~on_the_day
            is_weekly |= inside & on_the_day
    is_weekly[1:] |= filler[:-1]
    kept = reports.take(~filler)
    if reports.kind != "count":
        return kept, time[filler]
    earliest = np.maximum(kept.end - WEEK, np.append(-np.inf, kept.end[:-1]))
    start = np.where(is_weekly[~filler], np.minimum(kept.start, earliest), kept.start)
    changed = time[filler] if filler.any() else kept.end[start != kept.start]
    return dataclasses.replace(kept, start=start), changed


def stalled(reports: Reports) -> tuple[Reports, Float[np.ndarray, " time"]]:
    """The reports without those that show nothing for a week or more, where some were due.

    Also gives their times. A count that then makes up for them, or for a gap, covers that too.
    """
    change, time = _changes(reports), reports.end
    silent, start = np.zeros(len(time), bool), reports.start.copy()
    if reports.kind == "stock":
        level = _summed(reports.values)
        after = len(np.trim_zeros(level, "b"))
        if WEEK <= after <= len(level) - WEEK and (level[:after][-WEEK:] >= _LARGE_STOCK).all():
            silent[after:] = True
        return reports.take(~silent), time[silent]
    is_count, rises = reports.kind == "count", _Rises(reports)
    gaps = np.flatnonzero(is_count & (start[1:] > time[:-1]) & (change[1:] != 0)) + 1
    ends = np.append(time, np.inf)
    # Most runs of zeros are too short to look into.
    pauses = [(a, b) for a, b in _runs(change == 0) if ends[b] - time[max(a - 1, 0)] >= WEEK]
    for first, after in [*pauses, *((x, x) for x in gaps.tolist())]:
        is_made_up = rises.make_up_for(first, after)
        if is_made_up or (first < after and rises.stop_abruptly(first, after)):
            silent[first:after] = True
        if is_made_up and is_count:
            start[after] = min(start[after], time[first - 1])
    return dataclasses.replace(reports, start=start).take(~silent), time[silent]


class _Rises:
    """What each report adds. A pause lasts from the report `first` up to the one `after` it."""

    def __init__(self, reports: Reports) -> None:
        self.change, self.time = _changes(reports), reports.end
        earlier = np.append(self.time[:1] - 1, self.time[:-1])
        self.start = reports.start if reports.kind == "count" else earlier
        self.moved = np.flatnonzero(self.change != 0)

    def make_up_for(self, first: int, after: int) -> bool:
        """Whether the report after the pause is a backlog: nearer in ratio to all that was due
        than to its own part, and too large for chance."""
        if not first or after == len(self.time):
            return False
        began, (resumed, end) = self.time[first - 1], (self.start[after], self.time[after])
        if (length := resumed - began) < WEEK:
            return False
        before = self._rate(began - 2 * WEEK, began)
        if not (before * length >= _FEW and self.change[after] > _FEW):
            return False
        since = self._rate(end, end + 2 * WEEK)
        if since == 0 and self.time[-1] < end + WEEK:  # reports may not come every day
            since = np.nan
        largest = np.nanmax(self.change[:first][self.time[:first] > began - 2 * WEEK], initial=0)
        rate = before if np.isnan(since) else np.sqrt(before * max(since, 0))
        own = max(np.fmax(before, since) * (end - resumed), largest)
        halfway = np.sqrt(max(own * (own + rate * length), 0))
        is_large = self.change[after] > max(halfway, own + max(2 * own**0.5, _FEW))
        return bool(is_large and rate > 0)

    def stop_abruptly(self, first: int, after: int) -> bool:
        """Whether too many were due for chance, and any later reports go on as before."""
        change, time, is_last = self.change, self.time, after == len(self.time)
        recent = self.moved[: np.searchsorted(self.moved, first)][-3:]
        if len(recent) < 3:
            return False
        began, length = time[first - 1], time[after - 1] - time[first - 1]
        is_long = length >= max(WEEK, np.diff(time[recent]).max()) or (
            is_last and length >= 3 and (change[max(first - 2 * WEEK, 1) : first] != 0).all()
        )
        if not is_long:
            return False
        rate = change[recent[1:]].sum() / (time[recent[-1]] - time[recent[0]])
        least = change[recent].min()
        is_brisk = least >= _STEADY and rate * length >= (_DUE if least >= _BRISK else _OVERDUE)
        if is_brisk and (is_last or abs(change[after]) >= least / 2):
            return True
        if not self._rate(began - WEEK, began) * WEEK >= _FEW:
            return False
        weeks = began - WEEK * np.arange(_SETTLED)
        rate = np.min([self._rate(end - WEEK, end) for end in weeks])
        is_settled = rate * WEEK >= _FEW and rate * length >= _DUE / 2
        ended = time[after - 1]
        return bool(is_settled and (is_last or self._rate(ended, ended + WEEK) >= rate / 2))

    def _rate(self, since: float, until: float) -> float:
        """A day, over the reports that end in this time. NaN if there are none."""
        inside = slice(*np.searchsorted(self.time, [since, until], "right"))
        days = np.sum(self.time[inside] - self.start[inside])
        return float(np.nansum(self.change[inside]) / days) if days else np.nan


def unreported(reports: Reports) -> Float[np.ndarray, " time"]:
    """The times between the first report and the last at which one was due, for any group."""
    step = usual_step(reports.end)
    if reports.kind == "count":
        ends, lengths = reports.start[1:], (reports.end - reports.start)[1:]
        due = np.round((ends - reports.end[:-1]) / lengths)
    else:
        gaps = np.diff(reports.end)
        is_weekly = (gaps == WEEK) & ((np.roll(gaps, 1) == WEEK) | (np.roll(gaps, -1) == WEEK))
        due, lengths = np.where(is_weekly, 0, np.round(gaps / step) - 1), np.full(len(gaps), step)
    between = [
        reports.end[at] + lengths[at] * np.arange(1, due[at] + 1) for at in np.flatnonzero(due > 0)
    ]
    return np.concatenate([reports.end[np.isnan(_summed(reports.lower))], *between])


def _summed(values: np.ndarray) -> Float[np.ndarray, " report"]:
    return np.asarray(values.sum(axis=tuple(range(1, values.ndim))))


def _changes(reports: Reports) -> Float[np.ndarray, " report"]:
    """NaN where a report is censored, or lacks a group."""
    values = _summed(reports.values)
    return values if reports.kind == "count" else np.diff(values, prepend=values[:1])


def _runs(mask: Bool[np.ndarray, " report"]) -> Iterator[tuple[int, int]]:
    """The first position of each run of True, and the one after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
