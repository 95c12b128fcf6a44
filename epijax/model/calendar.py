"""Between a model's times, in its own unit, and dates."""

import calendar
import datetime as dt
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

DAYS_IN = {"day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
"""The units of time, and their usual length."""

_MONTHS_IN = {"month": 1, "year": 12}


class Calendar(NamedTuple):
    """Time `first` falls on `start`. Months and years are the calendar's, whatever their length."""

    start: dt.date
    first: int
    unit: str

    def time_of(self, date: dt.date) -> float:
        """An integer where the date is a whole number of periods from the start."""
        periods = math.floor((date - self.start).days / DAYS_IN[self.unit]) + 1
        while self._edge(periods) > date:
            periods -= 1
        beyond = (date - self._edge(periods)).days
        return self.first + periods + (beyond and beyond / self._length(periods))

    def date_of(self, time: float) -> dt.date:
        periods, share = divmod(float(time) - self.first, 1)
        return self._edge(int(periods)) + dt.timedelta(round(share * self._length(int(periods))))

    def dates(self, times: Float[np.ndarray, " time"]) -> np.ndarray:
        if self.unit in _MONTHS_IN:
            return np.array([self.date_of(time) for time in times], "M8[D]")
        days = np.round((times - self.first) * DAYS_IN[self.unit]).astype(int)
        return np.datetime64(self.start) + days.astype("m8[D]")

    def _length(self, periods: int) -> int:
        return (self._edge(periods + 1) - self._edge(periods)).days

    def _edge(self, periods: int) -> dt.date:
        """The date so many whole periods from the start. A month's last day stays the last."""
        if self.unit not in _MONTHS_IN:
            return self.start + dt.timedelta(periods * DAYS_IN[self.unit])
        years, month = divmod(self.start.month - 1 + periods * _MONTHS_IN[self.unit], 12)
        last = calendar.monthrange(self.start.year + years, month + 1)[1]
        at_end = (self.start + dt.timedelta(1)).day == 1
        return dt.date(
            self.start.year + years, month + 1, last if at_end else min(self.start.day, last)
        )
