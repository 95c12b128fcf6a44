"""Policy in a forecast: as it was known before the origin, and then held or as stated."""

import dataclasses
import datetime as dt
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from epijax.datasets.observations import Observations
from epijax.model.addresses import Address
from epijax.model.base import Model
from epijax.model.calendar import DAYS_IN
from epijax.model.parameters import Parameter, declarations
from epijax.model.schedules import Piecewise, Schedule, Series, daily_values
from epijax.model.triggers import Trigger
from epijax.runtime.errors import InputError

Path = float | Sequence[float] | Schedule


def built_in_lag(model: Model, name: str, data: Observations) -> int:
    """In days. A released way to state a lag is to start one of the data's indices late."""
    held = getattr(model, name)
    if not isinstance(held, Series):
        return 0
    dates = [x.start for x in data.policy.values() if np.array_equal(held.values, x.values)]
    periods = float(held.lag) + (float(held.start) - model.day_of(dates[0]) if dates else 0)
    return round(periods * DAYS_IN[model.time_unit])


def as_schedules(
    model: Model, estimated: Collection[str], policy: Mapping[str, Path], origin: dt.date
) -> dict[str, Schedule]:
    """A number holds from the origin on, and a list has a value for each week."""
    schedules = {}
    for name, path in policy.items():
        field = Address.parse(model, name).field
        if field in {Address.parse(model, each).field for each in estimated}:
            raise InputError(f"{name} is estimated, so the policy cannot set it.")
        is_number = isinstance(declarations(model)[field], Parameter)
        is_fixed = field.startswith("initial_") or isinstance(getattr(model, field), Trigger | None)
        if is_fixed or not is_number:
            raise InputError(f"{name} is not a number or a schedule, so the policy cannot set it.")
        if not isinstance(path, Schedule):
            try:
                weekly = np.atleast_1d(np.asarray(path, float))
            except (TypeError, ValueError):
                raise InputError(f"The policy for {name} must be numbers, not '{path}'.") from None
            changes = [model.day_of(origin + dt.timedelta(7 * x)) for x in range(1, len(weekly))]
            path = Piecewise(weekly, changes)
        model.set(**{name: path})  # checks the bounds
        schedules[name] = path
    return schedules


def acting(
    model: Model,
    times: np.ndarray,
    origin: dt.date,
    lags: Mapping[str, int],
    built_in_lags: Mapping[str, int],
    policy: Mapping[str, Schedule],
) -> dict[str, np.ndarray]:
    """By field, the values that act at these times: none that was decided from the origin on.

    The last known value holds, until a stated path takes over, or a dated one on its first day.
    """
    unit, today = DAYS_IN[model.time_unit], math.ceil(model.day_of(origin)) - 1
    fields = {name: Address.parse(model, name).field for name in policy}
    found = {}
    for field in dict.fromkeys([*built_in_lags, *fields.values()]):
        built_in = built_in_lags.get(field, 0) / unit
        decided = times - (lags[field] / unit if field in lags else built_in)
        held = getattr(model, field)
        values = np.asarray(daily_values(held, np.minimum(decided, today) + built_in))
        last: Any = np.asarray(daily_values(held, np.full(len(times), today + built_in)))[0]
        for name in (name for name in policy if fields[name] == field):
            path = policy[name]
            first = max(today + 1, float(path.start)) if isinstance(path, Series) else today + 1
            last = getattr(dataclasses.replace(model, **{field: last}).set(**{name: path}), field)
            stated = daily_values(last, decided)
            values = np.where(decided >= first, np.asarray(stated).T, values.T).T
        found[field] = values
    return found
