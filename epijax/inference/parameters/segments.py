"""Which free parameters vary over time, and on which segments."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epijax.inference.parameters.walks import Walk
from epijax.model.addresses import Address
from epijax.model.axes import as_key
from epijax.model.base import Model
from epijax.model.calendar import DAYS_IN
from epijax.model.schedules import Piecewise, Schedule, daily_values
from epijax.model.triggers import Trigger
from epijax.model.types import repeated
from epijax.runtime.errors import InputError, unknown

Break = dt.date | str | float
"""A date, or one of the model's times if it has no calendar."""


def varying_among(model: Model, free: Sequence[str], chosen: Sequence[str] | None) -> list[str]:
    """By default those that are piecewise, or if none is, all but the initial conditions."""
    if chosen is not None:
        for name in set(chosen) - set(free):
            raise unknown("free parameter", name, free)
        return list(chosen)
    plain = [name for name in free if name.isidentifier()]
    return [name for name in plain if isinstance(_holder(model, name), Piecewise)] or [
        name for name in plain if not name.startswith("initial_") and name != "population"
    ]


def break_times(model: Model, varying: Sequence[str]) -> list[float]:
    """The first times of segments 2, 3 and so on."""
    held = [_holder(model, name) for name in varying]
    times = {float(time) for x in held if isinstance(x, Piecewise) for time in np.array(x.breaks)}
    return sorted(time for time in times if model.first_day < time <= model.last_day)


def as_break(model: Model, time: float) -> Any:
    return model.date_of(time) if model.start_date else float(time)


def time_of(model: Model, when: Break) -> float:
    return model.day_of(when) if model.start_date else float(when)  # type: ignore[arg-type]


def segmented(model: Model, varying: Sequence[str], breaks: Sequence[Break]) -> Model:
    """The model with the varying parameters constant between breaks, near their present values."""
    try:
        days = [time_of(model, date) for date in breaks]
    except (TypeError, ValueError) as error:
        wanted = "dates like 2020-07-22" if model.start_date else "numbers, as the data's times are"
        raise InputError(f"Breaks must be {wanted}: {error}.") from None
    for date, day in zip(breaks, days, strict=True):
        if not model.first_day < day <= model.last_day:
            first, last = (as_break(model, time) for time in (model.first_day, model.last_day))
            raise InputError(
                f"The break {date} must lie after the first day, {first}, and no later than the "
                f"last, {last}. Change --breaks or the window."
            )
    if days and not varying:
        raise InputError("No free parameter can vary by segment. Remove the breaks.")
    return model.set(**{name: _piecewise(model, name, days) for name in varying})


def with_walks(model: Model, walks: Mapping[str, Walk | float]) -> Model:
    """The model with a segment for each step, where a plain number is to follow a `Walk`."""
    changes = {}
    for name, walk in walks.items():
        if isinstance(walk, Walk) and not isinstance(_holder(model, name), Schedule):
            if name.startswith("initial_"):
                raise InputError(f"{name} applies to the first day alone, so it cannot drift.")
            every = max(walk.every / (DAYS_IN[model.time_unit] if model.start_date else 1), 1)
            days = np.arange(model.first_day + every, model.last_day, every)
            changes[name] = _piecewise(model, name, days.tolist())
    return model.set(**changes)


def _piecewise(model: Model, name: str, days: list[float]) -> Piecewise:
    address = Address.parse(model, name)
    held = address.holder(model)
    if isinstance(held, Trigger) or held is None:
        raise InputError(f"{name} is not a number or a schedule, so it cannot vary by segment.")
    if not isinstance(held, Schedule):
        level = np.asarray(held)[as_key(address.entry)]
        return Piecewise(repeated(level, (len(days) + 1, *level.shape)), days)
    edges = np.array([model.first_day, *days, model.last_day])
    return Piecewise(daily_values(held, (edges[:-1] + edges[1:]) // 2), days)


def _holder(model: Model, name: str) -> Any:
    return Address.parse(model, name).holder(model)
