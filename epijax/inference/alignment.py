"""Putting a model on the data's calendar, with the data's population."""

import dataclasses
import datetime as dt
import math
from typing import Any, TypeVar

import jax
import numpy as np

from epijax.datasets.observations import Observations, When
from epijax.inference.groups import spread_over
from epijax.inference.timeline import model_times
from epijax.model.axes import Axis
from epijax.model.base import Model, is_schedule
from epijax.model.origins import Origin
from epijax.model.parameters import declarations, dims_of
from epijax.runtime.errors import InputError

M = TypeVar("M", bound=Model)

COUNTED = ("infected", "recovered", "deceased")

_FIRST_REPORTS, _AGREEMENT, _NEARBY = 3, 0.1, 7


def default(model: Model, field: str) -> Any:
    """What the model's class declares."""
    declared: Any = next(each for each in dataclasses.fields(model) if each.name == field)
    return declared.default_factory() if callable(declared.default_factory) else declared.default


def origin(model: Model, field: str) -> Origin | None:
    """Who chose a value. None means that it is the class's default."""
    if known := model._origins.get(field):
        return known
    held, usual = getattr(model, field), default(model, field)
    if is_schedule(held) or is_schedule(usual):
        return "user"
    return None if np.all(np.asarray(held) == np.asarray(usual)) else "user"


def assigned(model: M, source: Origin, **values: Any) -> M:
    """The model with values that are not the user's own."""
    origins = model._origins.noting(values, source)
    return dataclasses.replace(model.set(**values), _origins=origins)


def calendar_of(model: M, data: Observations, until: When | None = None) -> M:
    """The model, running until the data end. Schedules keep their dates.

    It starts with the data, unless the user set its first day or it has no `initial_X` to move.
    """
    start = model.start_date
    if data.start is None:
        start = None
    elif start is None or not (keeps_first_day(model, data)):
        start = data.start
    if start != model.start_date:
        if start and model.start_date:
            earlier = model.first_day - model.day_of(start)
            model = jax.tree.map(
                lambda x: x.shifted(earlier) if is_schedule(x) else x, model, is_leaf=is_schedule
            )
        stale = [name for name in declarations(model) if model._origins.get(name) == "fit"]
        model = dataclasses.replace(model, _origins=model._origins.noting(stale, "data"))
        model = assigned(model, "data", start_date=start)
    last = max(data.times[-1], -np.inf if until is None else data.time_of(until, "until"))
    (end,) = model_times(model, data, np.array([last]))
    if end <= model.first_day:
        raise InputError(
            f"The data end on {data.when(last)}, before the model starts on "
            f"{start or model.first_day}."
        )
    return model.set(days=math.ceil(end - model.first_day) + 1)


def keeps_first_day(model: Model, data: Observations) -> bool:
    initial = {f"initial_{name}" for name in (*COUNTED, *data.series)} & declarations(model).keys()
    if not initial or origin(model, "start_date") == "user":
        return True
    # A model of the very start of an outbreak, just before the first reports.
    ahead = (data.window[0] - model.date_of(model.first_day)).days
    seeded = initial == {"initial_infected"} or not any(
        np.any(default(model, name)) for name in initial - {"initial_infected"}
    )
    return 0 < ahead <= _NEARBY and seeded and leads_back(model, data, -ahead)


def leads_back(model: Model, data: Observations, time: float) -> bool:
    """Whether the trend of the first counts of the infected meets the declared seed at a time."""
    if "infected" not in data.series or "initial_infected" not in declarations(model):
        return False
    reports = data.reports("infected").take(slice(_FIRST_REPORTS))
    totals = reports.values.reshape(len(reports), -1).sum(axis=1) if len(reports) else np.zeros(0)
    if len(set(reports.end)) < _FIRST_REPORTS or not (totals > 0).all():
        return False
    expected = np.exp(np.polyfit(reports.end - time, np.log(totals), 1)[1])
    shape = np.shape(model.initial_infected)  # type: ignore[attr-defined]
    seed = np.broadcast_to(default(model, "initial_infected"), shape).sum()
    return bool(abs(expected - seed) <= _AGREEMENT * seed)


def population_of(model: Model, data: Observations) -> tuple[dict[str, Any], list[str]]:
    """The setting that gives the model the data's population, if it is to have that, and notes."""
    people = data.populations if data.populations is not None else data.population
    if people is None or "population" not in declarations(model):
        return {}, []
    held = model.population  # type: ignore[attr-defined]
    present, total = np.asarray(held(model.first_day) if callable(held) else held), np.sum(people)
    if origin(model, "population") in ("user", "fit"):
        note = f"The population stays {present.sum():,.0f}, as set; the data give {total:,.0f}."
        return {}, [] if np.isclose(present.sum(), total) else [note]
    _check_counts(data, total)
    dims, notes = dims_of(model, "population", present.shape), []
    groups = tuple(Axis(*each) for each in data.axes.items()) if np.ndim(people) else ()
    groups = groups or tuple(map(Axis.plain, np.shape(people)))
    if dims and not groups and not np.isclose(present.sum(), total):
        notes = [f"The population of {total:,.0f} is shared among the groups as in the model."]
    return {
        "population": spread_over(np.asarray(people), groups, dims, present, "population")
    }, notes


def on_calendar(model: M, data: Observations) -> M:
    """With the data's calendar if it has none, and their population, for settings to build on."""
    calendar: dict[str, dt.date | None] = {} if model.start_date else {"start_date": data.start}
    return assigned(model, "data", **calendar, **population_of(model, data)[0])


def _check_counts(data: Observations, population: float) -> None:
    totals = {
        name: np.nansum(values.reshape(len(values), -1), axis=1)
        for name, values in data.series.items()
        if name in COUNTED
    }
    first = sum(each[0] for each in totals.values())
    largest = max([first, *(each.max() for name, each in totals.items() if name != "recovered")])
    if largest > population:
        raise InputError(
            f"The data count {largest:,.0f} people in a population of {population:,.0f}. "
            "Check --population."
        )
