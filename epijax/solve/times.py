"""Outputs at times of the user's choice."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.model.base import MAX_DAYS, Model
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import schedules, triggers
from epijax.model.status import Status, StatusCode
from epijax.model.trajectory import Trajectory
from epijax.model.types import Paths, as_floats, is_traced
from epijax.runtime.errors import InputError
from epijax.solve.integration import Times, needs_whole_days

M = TypeVar("M", bound=Model)


def checked_times(model: Model, given: Any) -> Times:
    """The times as floats. Traced ones are left for `guarded`."""
    unit, first = model.time_unit, model.first_day
    try:
        times = as_floats(given) if is_traced(given) else np.asarray(given)
        if times.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"times takes numbers, in {unit}s. The time of a date is model.day_of(date)."
        ) from None
    if times.ndim != 1 or not times.size:
        raise InputError(f"times takes a list of one or more numbers, not shape {times.shape}.")
    if is_traced(times):
        return jnp.asarray(times)
    for time in times[~((times >= first) & (times < first + MAX_DAYS))]:
        raise InputError(
            f"The time {time:g} is outside {unit}s {first} to {first + MAX_DAYS - 1}, within "
            "which this model can run."
        )
    for index in np.flatnonzero(times[1:] < times[:-1]):
        raise InputError(
            f"The times must be in order, but {times[index + 1]:g} follows {times[index]:g}."
        )
    return as_floats(times)


def covering(model: M, given: Any) -> M:
    """The model, with more days if it needs them to reach times that are known."""
    if is_traced(given) or (last := math.ceil(np.max(np.asarray(given)))) <= model.last_day:
        return model
    return model.set(days=last - model.first_day + 1) if _keeps_to_days(model) else model


def guarded(model: Model, times: Times) -> tuple[Times, Status]:
    """Times that are safe to run to, and whether they are those that were given."""
    on_grid = _keeps_to_days(model)
    last = model.last_day if on_grid else model.first_day + MAX_DAYS
    valid = jnp.all(jnp.diff(times) >= 0) & (times[0] >= model.first_day) & (times[-1] <= last)
    outcome = jnp.where(valid, StatusCode.OK, StatusCode.BAD_TIMES)
    advice = ". Give the model more days to go further." if on_grid else ""
    status = Status(
        outcome, jnp.asarray(last), jnp.array(0), jnp.zeros(()), ("",), model.time_unit, advice
    )
    return jnp.where(valid, times, model.first_day), status


def interpolated(model: Model, run: Trajectory, times: Times) -> Paths:
    """Straight lines between the days of a run. Schedules and triggers hold for their day."""
    position = times - model.first_day
    before = jnp.floor(position).astype(int)
    after, held = jnp.minimum(before + 1, model.days - 1), schedules(model) | triggers(model)

    def at_times(path: Array) -> Array:
        share = jnp.expand_dims(position - before, range(1, path.ndim))
        return path[before] + share * (path[after] - path[before])

    return {n: path[before] if n in held else at_times(path) for n, path in run.outputs.items()}


def until(model: Model, run: Trajectory, times: Times) -> Any:
    """A daily run's record of switches, without those after the last time."""
    rows = jnp.minimum(jnp.arange(model.days), jnp.floor(times[-1]).astype(int) - model.first_day)
    return jax.tree.map(lambda record: record[rows], run._switched)


def _keeps_to_days(model: Model) -> bool:
    return isinstance(model, ForwardLooking) or needs_whole_days(model)
