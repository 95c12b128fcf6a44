"""The data's times as a model's, and the times at which the model is read."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from epijax.datasets.observations import Observations
from epijax.model.base import Model
from epijax.model.calendar import DAYS_IN

Times = Float[np.ndarray, " time"]

_YEARS = 1000  # plain periods from here on are taken for years, and not for the model's own times


def first_time(model: Model, data: Observations) -> float:
    """The data's time on the model's first day."""
    if data.start is not None:
        return float((model.date_of(model.first_day) - data.start).days)
    earliest = data.times[0]
    return float(model.first_day if model.first_day <= earliest < _YEARS else earliest)


def model_times(model: Model, data: Observations, times: Times) -> Times:
    if data.start is None or model.time_unit == "day":
        return model.first_day + (times - first_time(model, data))
    return np.array([model.day_of(data.date_of(time)) for time in times], float)


class Timeline(NamedTuple):
    """The times at which a model is read, from its first day on.

    Attributes:
        times: In the model's unit.
        ages: The same since the first, in the data's unit, which is days if they have dates.
        step: The distance between them in the data's unit, if they are evenly spaced.
        whole: Whether they are just the model's own periods.
    """

    times: Times
    ages: Times
    step: float | None
    whole: bool
    origin: float

    @classmethod
    def of(
        cls, model: Model, data: Observations, needed: Iterable[Times], even: bool
    ) -> "Timeline":
        """One that holds the data's `needed` times, and if possible is `even`."""
        origin, dated = first_time(model, data), data.start is not None
        wanted = np.unique(np.concatenate([[origin], *needed]))
        times = model_times(model, data, wanted := wanted[wanted >= origin])
        if not (times % 1).any():
            ages = np.arange(model.days, dtype=float)
            times = model.first_day + ages
            if dated and model.time_unit != "day":
                ages = np.array([data.time_of(model.date_of(time)) for time in times]) - origin
            return cls(times, ages, DAYS_IN[model.time_unit] if dated else 1, True, origin)
        if even and dated:
            wanted = np.arange(origin, data.time_of(model.date_of(model.last_day)) + 1)
            return cls(model_times(model, data, wanted), wanted - origin, 1, False, origin)
        return cls(times, wanted - origin, None, False, origin)

    def positions(self, times: Times) -> Int[np.ndarray, " time"]:
        """Of the data's times. One before the first day has -1."""
        return np.searchsorted(self.ages, times - self.origin, side="right") - 1
