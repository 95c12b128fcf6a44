"""What was observed in one place: series of reports, on a calendar or in a model's own time."""

import dataclasses
import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from epijax.datasets.dates import as_date
from epijax.datasets.reports import Kind, Reports
from epijax.runtime.errors import InputError, unknown

When: TypeAlias = dt.date | str | float
"""A date, or a time if the data have no calendar."""

RUNNING_TOTALS = ("recovered", "deceased", "cases", "admissions")
"""The series that are running totals, unless their reports say otherwise."""


@dataclass(frozen=True, eq=False)
class Dated:
    """One value a day from `start`."""

    start: dt.date
    values: Float[np.ndarray, " day"]

    @property
    def end(self) -> dt.date:
        return self.start + dt.timedelta(len(self.values) - 1)


@dataclass(frozen=True, eq=False)
class Observations:
    """Surveillance data for one place. `reports(name)` gives a series with its meaning.

    Attributes:
        start: The date of time 0, and of the first entry of every series. None if the data have
            no calendar.
        series: Stocks and running totals at `times`, by the name of the model output that they
            measure, NaN where there is no report. Any groups follow the axis of time.
            `infected` is a stock; `recovered`, `deceased` and `cases` are cumulative.
        population: Inhabitants, if known.
        place: A name for reports.
        policy: Indices from 0 to 1, without gaps. They keep their own calendar, since a lag
            reaches back before `start`.
        quarterly: National accounts, as levels by output name and quarter (`"2020Q1"`).
        notes: What the readers repaired or assumed, in words for the user.
        sources: The SHA-256 of each file that was read, by file name.
        times: Of the entries of `series`. On a calendar they are the days 0, 1, 2, ...
        reported: The reports behind each series. They are derived anew from a series that is
            given without them, or that no longer agrees with them.
    """

    start: dt.date | None
    series: Mapping[str, Float[np.ndarray, "time *group"]]
    population: float | None = None
    place: str = ""
    policy: Mapping[str, Dated] = field(default_factory=dict)
    quarterly: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sources: Mapping[str, str] = field(default_factory=dict)
    _: dataclasses.KW_ONLY
    times: Float[np.ndarray, " time"] = field(default_factory=lambda: np.empty(0), repr=False)
    reported: Mapping[str, Reports] = field(default_factory=dict, repr=False)
    _agreed: Mapping[str, tuple[Reports, bytes]] = field(default_factory=dict, repr=False)
    """Each series' reports, with the times and values that they were last found to agree with."""

    def __post_init__(self) -> None:
        series = {name: np.asarray(values, float) for name, values in self.series.items()}
        lengths = {values.shape[:1] for values in series.values()}
        if len(lengths) != 1 or () in lengths:
            raise InputError("Observations need one or more daily series of the same length.")
        object.__setattr__(self, "series", series)
        if self.start is not None or not len(self.times):
            object.__setattr__(self, "times", np.arange(self.days, dtype=float))
        if len(self.times) != self.days:
            raise InputError(f"There are {len(self.times)} times for {self.days} values.")
        reported = {name: self.reports(name) for name in series}
        object.__setattr__(self, "reported", reported)
        agreed = {name: (each, self._bytes_of(name)) for name, each in reported.items()}
        object.__setattr__(self, "_agreed", agreed)

    @classmethod
    def from_reports(
        cls,
        reports: Mapping[str, Reports],
        start: dt.date | None = None,
        *,
        until: float = 0,
        **details: Any,
    ) -> "Observations":
        """From reports whose times are whole days since `start`, or have no calendar.

        A calendar runs to the last report, or to the day `until` if that is later.
        """
        times = np.unique(np.concatenate([np.empty(0), *(each.end for each in reports.values())]))
        if not len(times):
            raise InputError("Observations need at least one value that is not missing.")
        if start is not None:
            if times[0] < 0 or (times % 1).any():
                raise InputError(f"Reports must be dated in whole days from {start} on.")
            times = np.arange(max(times[-1], until) + 1)
        series = {name: _levels_at(times, each) for name, each in reports.items()}
        return cls(start, series, times=times, reported=reports, **details)

    @classmethod
    def at_times(
        cls,
        times: ArrayLike,
        series: Mapping[str, ArrayLike],
        *,
        axes: Mapping[str, Sequence[str]] | None = None,
        population: float | None = None,
        place: str = "",
    ) -> "Observations":
        """Stocks and running totals at any `times`, in the model's unit and with no calendar.

        A time may be repeated, for replicate measurements. `axes` names and labels the groups of
        the series that have any, as in `{"age": ["young", "old"]}`.
        """
        reports = {}
        for name, values in series.items():
            try:
                labels = axes if np.ndim(values) > 1 else None
                reports[name] = Reports.of(_kind_of(name), times, values, axes=labels)
            except (InputError, ValueError, TypeError) as error:
                raise InputError(f"The series '{name}' cannot be used. {error}") from None
        return cls.from_reports(reports, population=population, place=place)

    def reports(self, name: str) -> Reports:
        """One series as it was reported: its kind, times, values, limits and groups."""
        if name not in self.series:
            raise unknown("series", name, self.series)
        reports, content = self._agreed.get(name, (None, None))
        is_unchanged = reports is self.reported.get(name) and content == self._bytes_of(name)
        return self.reported[name] if is_unchanged else self._derived(name)

    def _bytes_of(self, name: str) -> bytes:
        values = self.series[name]
        return repr(values.shape).encode() + np.asarray(self.times).tobytes() + values.tobytes()

    def _derived(self, name: str) -> Reports:
        values, known = self.series[name], self.reported.get(name)
        if known is None or known.values.shape[1:] != values.shape[1:]:
            return Reports.of(_kind_of(name), self.times, values)
        inside = known.take(np.isin(known.end, self.times))
        levels = _levels_at(self.times, inside)
        if np.array_equal(levels, values, equal_nan=True):
            return inside
        kind: Kind = "stock" if known.kind == "stock" else "total"
        return Reports.of(kind, self.times, values, axes=known.axes, populations=known.populations)

    @property
    def days(self) -> int:
        return len(next(iter(self.series.values())))

    @property
    def end(self) -> dt.date | None:
        return None if self.start is None else self.date_of(self.days - 1)

    @property
    def window(self) -> tuple[dt.date, dt.date]:
        """The first and last date, for work that needs a calendar."""
        return self.date_of(0), self.date_of(self.days - 1)

    @property
    def span(self) -> str:
        """The window in words, with or without a calendar."""
        return f"from {self.when(self.times[0])} to {self.when(self.times[-1])}"

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        """The labels of the groups, by the name of their axis."""
        return {axis: at for each in self.reported.values() for axis, at in each.axes.items()}

    @property
    def populations(self) -> Float[np.ndarray, "*group"] | None:
        """The inhabitants of each group, if the data have groups and give them."""
        given = (each.populations for each in self.reported.values())
        return next((people for people in given if people is not None), None)

    def date_of(self, time: float) -> dt.date:
        if self.start is None:
            raise InputError("This needs dates, but the data's periods are plain numbers.")
        return self.start + dt.timedelta(int(time))

    def when(self, time: float) -> str:
        """A time in words: its date, if there is a calendar."""
        return f"time {time:g}" if self.start is None else str(self.date_of(time))

    def time_of(self, when: When, option: str = "date") -> float:
        if self.start is not None:
            return float(((as_date(when, option) or self.start) - self.start).days)
        try:
            return float(str(when))
        except ValueError:
            raise InputError(
                f"The {option} is {when}, but the data's periods are plain numbers. Give a number."
            ) from None

    def between(self, start: When | None = None, end: When | None = None) -> "Observations":
        """The reports that end from `start` to `end`, both included.

        Running totals keep their level, and a count keeps its whole interval.
        """
        first = self.times[0] if start is None else self.time_of(start, "start")
        last = self.times[-1] if end is None else self.time_of(end, "end")
        for name, time in (("start", first), ("end", last)):
            if not self.times[0] <= time <= self.times[-1]:
                raise InputError(
                    f"The {name} {self.when(time)} lies outside the data, which run {self.span}. "
                    f"Choose --{name} within them."
                )
        times = self.times[(first <= self.times) & (self.times <= last)]
        if len(times) < 2:
            raise InputError(
                f"The end {self.when(last)} must come after the start {self.when(first)}."
            )
        shift = 0 if self.start is None else first
        reports = {x: self.reports(x).between(first, last).shifted(-shift) for x in self.series}
        return self._with(reports, times - shift, start=self.start and self.date_of(first))

    def with_survey(
        self, name: str, positives: ArrayLike, tested: ArrayLike, period: When | tuple[When, When]
    ) -> "Observations":
        """These data and one survey, such as of antibodies, on a date or from one to another.

        It measures the share of the population that is in the stock `name`. Call this again for
        each further round.
        """
        dates = period if isinstance(period, tuple | list) else (period, period)
        first, last = (self.time_of(when, "period") for when in dates)
        found, size = np.broadcast_arrays(np.asarray(positives, float), np.asarray(tested, float))
        if not ((found >= 0) & (found <= size) & (size > 0)).all():
            raise InputError(f"The survey of {name} needs from 0 to `tested` positives.")
        if self.start is not None and last < 0:
            raise InputError(f"The survey of {name} ends before the data, which run {self.span}.")
        if self.start is not None and first < last:
            first -= 1  # Its first day is included.
        rounds = [(first, last, found, size)]
        if name in self.series:
            known = self.reports(name)
            if known.tested is None or known.values.shape[1:] != found.shape:
                raise InputError(f"The data already have a series '{name}'. Choose another name.")
            rounds += zip(known.start, known.end, known.values, known.tested, strict=True)
        starts, ends, values, sizes = zip(*rounds, strict=True)
        axes = self.axes if found.ndim else None
        survey = Reports.of("stock", ends, values, start=starts, tested=sizes, axes=axes)
        times = np.union1d(self.times, [last])
        if self.start is not None:
            times = np.arange(times[-1] + 1)
        return self._with({**{x: self.reports(x) for x in self.series}, name: survey}, times)

    def _with(
        self, reports: Mapping[str, Reports], times: np.ndarray, **changes: Any
    ) -> "Observations":
        series = {name: _levels_at(times, each) for name, each in reports.items()}
        return dataclasses.replace(self, series=series, times=times, reported=reports, **changes)


def _kind_of(name: str) -> Kind:
    return "total" if name in RUNNING_TOTALS else "stock"


def _levels_at(times: np.ndarray, reports: Reports) -> Float[np.ndarray, "time *group"]:
    """Of several reports at one time, the last is shown."""
    levels = np.full((len(times), *reports.values.shape[1:]), np.nan)
    levels[np.searchsorted(times, reports.end)] = reports.levels()
    return levels
