"""What was observed in one place, as plain arrays on a calendar."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from epijax.runtime.errors import InputError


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
    """Surveillance data for one place.

    Attributes:
        start: The date of the first entry of every series.
        series: Daily values by the name of the model output that they measure, NaN where
            missing. `infected` is a stock; `recovered`, `deceased` and `cases` are cumulative.
        population: Inhabitants, if known.
        place: A name for reports.
        policy: Indices from 0 to 1, without gaps. They keep their own calendar, since a lag
            reaches back before `start`.
        quarterly: National accounts, as levels by output name and quarter (`"2020Q1"`).
        notes: What the readers repaired or assumed, in words for the user.
        sources: The SHA-256 of each file that was read, by file name.
    """

    start: dt.date
    series: Mapping[str, Float[np.ndarray, " day"]]
    population: float | None = None
    place: str = ""
    policy: Mapping[str, Dated] = field(default_factory=dict)
    quarterly: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sources: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        series = {name: np.asarray(values, float) for name, values in self.series.items()}
        shapes = {values.shape for values in series.values()}
        if len(shapes) != 1 or len(shapes.pop()) != 1:
            raise InputError("Observations need one or more daily series of the same length.")
        object.__setattr__(self, "series", series)

    @property
    def days(self) -> int:
        return len(next(iter(self.series.values())))

    @property
    def end(self) -> dt.date:
        return self.start + dt.timedelta(self.days - 1)

    def between(self, start: dt.date | None = None, end: dt.date | None = None) -> "Observations":
        """The days from `start` to `end`, both included."""
        start, end = start or self.start, end or self.end
        for name, date in (("start", start), ("end", end)):
            if not self.start <= date <= self.end:
                raise InputError(
                    f"The {name} {date} lies outside the data, which run from {self.start} to "
                    f"{self.end}. Choose --{name} within them."
                )
        if end <= start:
            raise InputError(f"The end {end} must come after the start {start}.")
        window = slice((start - self.start).days, (end - self.start).days + 1)
        series = {name: values[window] for name, values in self.series.items()}
        return dataclasses.replace(self, start=start, series=series)
