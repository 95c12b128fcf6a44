"""What one table of cases turned out to hold."""

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epijax.datasets.read.tables.periods import Periods, unit_of
from epijax.datasets.reports import Reports


@dataclass(frozen=True)
class Finding:
    """Something that the user should hear of if it falls in the window.

    `message` has a `{}` where the periods are named: by their last days, or else by number.
    """

    message: str
    days: Sequence[dt.date] | Sequence[float]
    unit: str = "day"

    def within(self, window: tuple[Any, Any]) -> list[str]:
        """An end of the window that is None leaves it open."""
        days: list[Any] = sorted(set(self.days))
        first, last = window
        days = [x for x in days if (first is None or first <= x) and (last is None or x <= last)]
        if not days:
            return []
        when = str(days[0]) if isinstance(days[0], dt.date) else f"time {days[0]:g}"
        if len(days) > 1:
            when = f"{len(days)} {self.unit}s, first {when}"
        return [when.join(self.message.rsplit("{}", 1))]


@dataclass
class Sheet:
    """The readers fill it in. Times are the ordinals of dates, or plain numbers.

    Attributes:
        calendar: The periods in words.
        span: The ends of the first and the last.
        listed: The ends of those that have rows.
        extras: The series that merely pass through, under the names of their columns.
        roles: What each column was read as, by its heading.
        notes: What the user should hear of in any window.
        findings: What they should hear of if it falls in theirs.
    """

    name: str
    dated: bool = True
    calendar: str = "days"
    span: tuple[float, float] = (0, 0)
    listed: Sequence[float] = ()
    reports: dict[str, Reports] = field(default_factory=dict)
    extras: set[str] = field(default_factory=set)
    population: float | None = None
    roles: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def set_calendar(self, periods: Periods) -> None:
        self.calendar, self.span = periods.words, (periods.end[0], periods.end[-1])
        self.listed = periods.end[np.unique(periods.position)].tolist()
        if periods.guess:
            self.notes.append(f"{self.name}: {periods.guess}.")

    def find(self, message: str, times: Iterable[float], step: float = 1) -> None:
        self.findings.append(finding(message, times, step, dated=self.dated))


def finding(message: str, times: Iterable[float], step: float, *, dated: bool) -> Finding:
    if not dated:
        return Finding(message, [float(time) for time in times], "period")
    return Finding(message, [dt.date.fromordinal(int(time)) for time in times], unit_of(step))
