"""Running totals that do not simply rise: those that restart, and reports that are mistyped."""

import datetime as dt
import itertools

import numpy as np
from jaxtyping import Bool, Float

from epijax.datasets.read.measures import restarts_in
from epijax.datasets.read.roles import Restarts
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables.periods import Periods, ordinals, usual_step
from epijax.datasets.reports import Reports
from epijax.runtime.errors import InputError

Limits = Float[np.ndarray, "limit period cell"]

_DEEP = 0.5  # A total that falls below this share of itself is not merely revised.
_LEAST_ERROR = 9  # Two swapped digits change a number by at least this.
_WEEK_ONE = 10  # The first numbered week of a year ends within so many days of its turn.
_FAR = 5  # Times a report's neighbours, or the usual increase from one of them to the other.
_NEIGHBOURS = 7
_MOST_NAMED = 12


def run_on(
    limits: Limits, periods: Periods, heading: str, stated: Restarts
) -> tuple[Limits, Float[np.ndarray, " restart"]]:
    """The totals as if they never restarted, and the time of the first report of each new one.

    Unless the restarts are `stated`, the heading or the periods' first days must show them.
    """
    if not periods.dated:
        if stated:
            raise InputError("--restarts needs dates, but the periods are plain numbers.")
        return limits, np.empty(0)
    known = np.flatnonzero(~np.isnan(limits[0]).all(axis=1))
    if len(known) < 2:
        return limits, np.empty(0)
    ends, levels = periods.end[known], np.nansum(limits[0, known], axis=1)
    left = np.append(1, np.where(levels[:-1] > 0, levels[1:] / np.fmax(levels[:-1], 1e-9), 1))
    firsts = set()
    for day in _first_days(stated or restarts_in(heading), periods):
        if day <= ends[-1]:
            due = int(np.searchsorted(ends, day))
            near = np.flatnonzero((abs(ends - day) < _WEEK_ONE) & (left < _DEEP))
            firsts.add(int(near[0]) if left[due] >= _DEEP and len(near) else due)
    firsts.discard(0)
    # The option holds for all of a file's totals, of which some may never restart.
    if not (left[[*firsts]] < (1 if stated else _DEEP)).any():
        return limits, np.empty(0)
    edges = known[sorted(firsts)]
    joined, reached = [], np.zeros_like(limits[:, :1])
    for own in np.split(limits, edges, axis=1):
        is_blank = (own == 0) & (np.fmax.accumulate(own, axis=1) > 0)  # No report, so it stays 0.
        joined.append(np.where(is_blank, 0, own + reached))
        last = np.where(own > 0, np.arange(own.shape[1])[:, None], 0).max(axis=1, keepdims=True)
        reached = reached + np.fmax(np.take_along_axis(own, last, axis=1), 0)
    return np.concatenate(joined, axis=1), periods.end[edges]


def _first_days(restarts: Restarts | None, periods: Periods) -> Float[np.ndarray, " restart"]:
    if isinstance(restarts, tuple):
        return ordinals(restarts)
    if restarts is None:  # Periods that share their first day run from the latest restart.
        days = np.unique(periods.start) + 1
        return days if len(days) < len(periods.start) else np.empty(0)
    first, last = (dt.date.fromordinal(int(day)).year for day in periods.end[[0, -1]])
    months = range(1, 13) if restarts == "monthly" else [1]
    return ordinals([dt.date(*x, 1) for x in itertools.product(range(first, last + 1), months)])


def note_deep_falls(sheet: Sheet, name: str, reports: Reports) -> None:
    """A total that falls to near zero has probably restarted, which only the user can tell."""
    levels = reports.values.reshape(len(reports), -1).sum(axis=1)
    ends, levels = reports.end[levels > 0], levels[levels > 0]
    fell = ends[1:][(levels[1:] < _DEEP * levels[:-1]) & (-np.diff(levels) >= _LEAST_ERROR)]
    dates = ",".join(str(dt.date.fromordinal(int(day))) for day in fell[:_MOST_NAMED])
    message = (
        f"Totals of {name} fall by more than half ({{}}). If they begin again from 0, give "
        f"--restarts {dates} (or yearly, or monthly)."
    )
    sheet.find(message, fell, usual_step(reports.end))


def mistyped(
    sheet: Sheet,
    name: str,
    ends: Float[np.ndarray, " period"],
    totals: Float[np.ndarray, "period cell"],
) -> Bool[np.ndarray, "period cell"]:
    """The totals that leap or dip for one report. After a true revision, a total stays down."""
    found = np.zeros(totals.shape, bool)
    for cell, column in enumerate(totals.T):
        known = np.flatnonzero(~np.isnan(column))
        levels = column[known]
        for fall in np.flatnonzero(np.diff(levels) <= -_LEAST_ERROR).tolist():
            suspects = [at for at in (fall, fall + 1) if _is_mistyped(levels, at)]
            if suspects:
                at = min(suspects, key=lambda at: levels[at + 1] - levels[at - 1])
                found[known[at], cell] = True
                sheet.find(
                    f"A total of {name} of {levels[at]:.15g} ({{}}), between {levels[at - 1]:.15g} "
                    f"and {levels[at + 1]:.15g}, is taken as mistyped and missing; --keep-spikes "
                    "keeps it.",
                    ends[[known[at]]],
                )
    return found


def _is_mistyped(levels: Float[np.ndarray, " report"], at: int) -> bool:
    """Whether one slip of the hand took it from between its neighbours, or it is far from both."""
    if not 0 < at < len(levels) - 1 or levels[at - 1] > levels[at + 1]:
        return False
    before, level, after = levels[at - 1 : at + 2]
    around = np.delete(levels, at)[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
    usual = max(np.median(np.abs(np.diff(around))), (after - before) / 2)
    error, digits = max(level - after, before - level), f"{level:.0f}"
    places = range(len(digits) + 1)
    shorter = [digits[:i] + digits[i + 1 :] for i in places]
    longer = [f"{digits[:i]}{digit}{digits[i:]}" for i in places for digit in range(10)]
    swapped = [digits[:i] + digits[i : i + 2][::-1] + digits[i + 2 :] for i in places]
    # A revision of the usual size, or of a small total, may look like a swap by chance.
    meant = [*shorter, *longer, *(swapped if error > usual and len(digits) > 2 else ())]
    is_slip = any(before <= int(each) <= after for each in meant if each)
    is_near = before / _FAR <= level <= after * _FAR
    return bool(is_slip or not is_near or error > _FAR * max(2 * usual, _LEAST_ERROR))
