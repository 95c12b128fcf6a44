"""The forecast hubs' calendar, whose weeks run from Sunday to Saturday, and data by the week."""

import dataclasses
import datetime as dt
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from epijax.datasets.observations import Observations

DAY, WEEK = dt.timedelta(1), dt.timedelta(7)
MONDAY, SATURDAY = 0, 5

_HUB_NAMES = {"deceased": "death", "cases": "case"}


def on_or_after(date: dt.date, weekday: int) -> dt.date:
    return date + (weekday - date.weekday()) % 7 * DAY


def target_dates(origin: dt.date, horizon: int) -> list[dt.date]:
    """The Saturdays 1 to `horizon` weeks ahead. From Tuesday on, the present week is skipped."""
    first = on_or_after(origin + 5 * DAY, SATURDAY)
    return [first + ahead * WEEK for ahead in range(horizon)]


@dataclasses.dataclass(frozen=True)
class Signal:
    """A series that is forecast: a cumulative one by its weekly increase, any other by its level.

    Attributes:
        name: The data's name for it.
        output: The model's name for it.
    """

    name: str
    output: str
    cumulative: bool

    @property
    def label(self) -> str:
        return f"weekly {self.name}" if self.cumulative else self.name

    def hub_target(self, ahead: int) -> str:
        name = f"inc {_HUB_NAMES.get(self.name, self.name)}" if self.cumulative else self.name
        return f"{ahead} wk ahead {name}"

    def last_seen(self, data: Observations) -> dt.date:
        return data.start + int(np.flatnonzero(np.isfinite(data.series[self.name]))[-1]) * DAY

    def observed(self, data: Observations, ends: Sequence[dt.date]) -> Float[np.ndarray, " week"]:
        """The values of the weeks that end on these dates, NaN where they are unknown."""
        values, days = data.series[self.name], np.array([(end - data.start).days for end in ends])
        at_end = _bridged(values, days)
        return at_end - _bridged(values, days - 7) if self.cumulative else at_end

    def history(self, data: Observations) -> tuple[list[dt.date], Float[np.ndarray, " week"]]:
        """Every Saturday of the data, with its week's value."""
        first = on_or_after(data.start, SATURDAY)
        ends = [first + week * WEEK for week in range((data.end - first).days // 7 + 1)]
        return ends, self.observed(data, ends)


def _bridged(values: Float[np.ndarray, " day"], days: Int[np.ndarray, " n"]) -> np.ndarray:
    """The values on some days, interpolated where the reports around them are a week apart."""
    seen = np.flatnonzero(np.isfinite(values))
    if not seen.size:
        return np.full(len(days), np.nan)
    edges = np.concatenate([[-np.inf], seen, [np.inf]])
    gaps = edges[np.searchsorted(edges, days)] - edges[np.searchsorted(edges, days, "right") - 1]
    return np.where(gaps <= 7, np.interp(days, seen, values[seen]), np.nan)
