"""What the data say of a model's states on its first day."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.alignment import COUNTED, default
from epijax.inference.groups import dims_of_reports, spread_over
from epijax.inference.targets import Target
from epijax.model.base import Model
from epijax.model.parameters import declarations, dims_of, ends_over

UNDER_WAY = 10
"""A running total from which on an epidemic is taken to have begun before the first day."""

_EARLY_DAYS = 9  # after the first
_PER_REPORT = {"infected": 1, "cases": 1, "admissions": 20, "deceased": 100}
"""How many were infected for each one reported: only the scale on which to look for a seed."""


class FirstReports:
    """Names are those of the parameters, such as `initial_infected`. `time` is the data's."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        targets: Mapping[str, Target],
        time: float,
        people: np.ndarray,
    ) -> None:
        self._model, self._data, self._targets = model, data, targets
        self.time, self._people = time, people

    def is_late(self) -> bool:
        """Whether the epidemic was under way before the first day."""
        if self._model.start_date and self._model.start_date == default(self._model, "start_date"):
            return False
        found = {x: self.of(f"initial_{x}") for x in (*COUNTED, "cases")}
        totals = {x: np.sum(total_by(r, self.time)) for x, r in found.items() if r is not None}
        infected = totals.pop("infected", 0)
        if "cases" in totals:
            totals["cases"] -= infected
        return bool(max(totals.values(), default=infected / UNDER_WAY) >= UNDER_WAY)

    def measures_epidemic(self) -> bool:
        return self._data.start is not None or any(x in self._data.series for x in _PER_REPORT)

    def of(self, name: str) -> Reports | None:
        """The series that measures the state of `initial_X`."""
        state = name.removeprefix("initial_")
        target = self._targets.get(state) or Target(state)
        series, element = target.series_in(self._data)
        if element or series not in self._data.series:
            return None
        reports = self._data.reports(series)
        return reports if len(reports) and reports.tested is None else None

    def given(self, name: str) -> np.ndarray | None:
        """The state as it is reported on the first day itself, if it is."""
        reports, target = self.of(name), self._targets.get(name.removeprefix("initial_"))
        if reports is None:
            return None
        if (
            reports.kind == "stock"
            and target
            and (target.delay or self.share(target.output) is None)
        ):
            return None
        today = reports.levels()[reports.end == self.time]
        if not len(today) or np.isnan(today).any():
            return None
        return self.as_parameter(name, reports, today.mean(axis=0))

    def as_parameter(
        self, name: str, reports: Reports, values: np.ndarray, state: str | None = None
    ) -> np.ndarray:
        """Reports of a state as a parameter: whole, over its own groups and within its bounds."""
        shape, state = np.shape(held(self._model, name)), state or name.removeprefix("initial_")
        like = self._people if np.shape(self._people) == shape else np.ones(shape)
        dims = dims_of(self._model, name, shape)
        values = spread_over(np.asarray(values), dims_of_reports(reports), dims, like, state)
        bounds: Any = declarations(self._model)[name].bounds
        return np.clip(values / (self.share(state) or 1), *ends_over(name, bounds, shape))

    def share(self, state: str) -> float | None:
        """The part of a state that is reported, if that is known."""
        share = self._targets[state].share if state in self._targets else 1.0
        return share if isinstance(share, int | float) else None

    def early_size(self, name: str) -> np.ndarray | None:
        """About how many were infected in the first days, if any series tells."""
        for state, factor in _PER_REPORT.items():
            if (reports := self.of(f"initial_{state}")) is not None:
                first = max(self.time, reports.end[0])
                before, after = (total_by(reports, first + x) for x in (0, _EARLY_DAYS))
                early = (
                    np.fmax(before, abs(after - before)) if state == "infected" else after - before
                )
                return self.as_parameter(name, reports, factor * early, state)
        return None


def held(model: Model, name: str) -> Any:
    """A parameter on the first day."""
    value = getattr(model, name)
    return value(model.first_day) if callable(value) else value


def total_by(reports: Reports, time: float) -> np.ndarray:
    """Each group's level at a time, on straight lines between and just before its reports."""
    levels = reports.levels().reshape(len(reports), -1)
    offsets = np.broadcast_to(np.ravel(reports.offset), levels.shape[1:])

    def of_group(level: np.ndarray, offset: float) -> float:
        times, level = reports.end[seen := np.isfinite(level)], level[seen]
        if not len(level) or (time < times[0] and (offset or reports.kind == "count")):
            return offset
        if time < times[0] < times[-1] and reports.kind == "total":
            later = np.searchsorted(times, times[0], "right")
            slope = max((level[later] - level[0]) / (times[later] - times[0]), 0)
            return max(level[0] - slope * (times[0] - time), 0)
        return float(np.interp(time, times, level))

    found = [of_group(*each) for each in zip(levels.T, offsets, strict=True)]
    return np.reshape(found, reports.values.shape[1:])
