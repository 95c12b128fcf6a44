"""What a policy may choose, and how the choices enter a model."""

import dataclasses
import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.parameters import field_name, unset_value
from epijax.model.schedules import Piecewise, Ramp, Schedule, Window, daily_values
from epijax.model.selection import Selection
from epijax.model.triggers import Trigger
from epijax.model.types import Scalar, as_floats, is_traced
from epijax.runtime.errors import InputError

MAX_VALUES = 1_000
_WIDE = 100  # a positive range that spans this factor is searched in logarithms


@dataclasses.dataclass(frozen=True)
class Control:
    """Something that policy chooses.

    Attributes:
        name: A parameter or a part of one, such as `eta`, `eta.end` or `lockdown.start`.
        bounds: Narrower bounds than the declared ones.
        every: Choose a new value every so many days. Without it, the parameter keeps its form
            and the numbers that it holds are chosen.
        start: The first day or date that is chosen. Before it the parameter stays as it is.
        end: The day or date from which the parameter is again as it is.
        lag: Days until a choice reaches the parameter.
        links: Parameters that follow each choice at once, as `intercept + slope * choice`,
            as far as their own bounds allow.
    """

    name: str
    _: dataclasses.KW_ONLY
    bounds: tuple[float, float] | None = None
    every: int | None = None
    start: int | dt.date | str | None = None
    end: int | dt.date | str | None = None
    lag: int = 0
    links: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.every is None:
            if (self.start, self.end, self.lag) != (None, None, 0) or self.links:
                raise InputError(f"The start, end, lag and links of {self.name} need 'every'.")
        elif not (self.every >= 1 and self.every % 1 == 0 and self.lag >= 0):
            raise InputError(
                f"For {self.name}, 'every' must be a whole number of days from 1, and 'lag' from 0."
            )

    def days(self, model: Model) -> range:
        """The first day of each period. Choices that could not act in time are left out."""

        def day(time: Any, default: int) -> int:
            if isinstance(time, dt.date | str):
                return model.day_of(time)
            return default if time is None else int(time)

        limit = model.last_day + 1 - self.lag
        start, end = day(self.start, model.first_day), min(day(self.end, limit), limit)
        if not model.first_day <= start < end:
            raise InputError(
                f"{self.name} would be chosen from day {start} until day {end}. Its start must "
                f"come before its end, within days {model.first_day} to {limit - 1}."
            )
        return range(start, end, int(self.every or end - start))


class Periods(Schedule):
    """A value for every few days from `start` until just before `end`, laid over another."""

    start: Scalar
    end: Scalar
    every: Scalar
    outside: Schedule | Scalar

    times = ("start", "end")

    def __call__(self, day: ArrayLike) -> Scalar:
        period = jnp.clip((day - self.start) // self.every, 0, self.values.size - 1).astype(int)
        outside = self.outside(day) if isinstance(self.outside, Schedule) else self.outside
        return jnp.where((self.start <= day) & (day < self.end), self.values[period], outside)

    def shifted(self, days: float) -> Self:
        outside = self.outside.shifted(days) if isinstance(self.outside, Schedule) else self.outside
        return dataclasses.replace(super().shifted(days), outside=outside)


class Levers(NamedTuple):
    """All the controls as one vector in the unit box, which is where the search works."""

    chosen: Selection
    written: Selection
    """The controls, followed by the parameters that are linked to them."""
    box: Box
    source: Int[np.ndarray, " m"]
    line: Float[np.ndarray, "2 m"]
    reach: Float[np.ndarray, "2 m"]
    """The declared bounds of all that is written."""

    def values(self, unit: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch n"]:
        """The ends of the unit box are the bounds exactly."""
        return np.select([unit <= 0, unit >= 1], list(self.box.bounds), self.box.from_unit(unit))

    def write(self, model: Model, values: Float[Array | np.ndarray, " n"]) -> Model:
        xp, (lower, upper) = jnp if is_traced(values) else np, self.reach
        wanted = self.line[0] + self.line[1] * values[self.source]
        # `clip` would halve the gradient on a bound.
        held = xp.where(wanted < lower, lower, xp.where(wanted > upper, upper, wanted))
        return self.written.write(model, held)

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(entry.address.field for entry in self.written.entries))

    def released(self, model: Model) -> Model:
        """Doing nothing: every parameter that policy touches has the model's default."""
        return dataclasses.replace(model, **{n: unset_value(model, n) for n in self.fields})


def attach(model: Model, controls: Sequence[Control]) -> tuple[Model, Levers]:
    """The model with a plan for each control that needs one, and the levers that work it."""
    for control in controls:
        if control.every:
            for name, lag in [(control.name, control.lag), *((n, 0) for n in control.links)]:
                model = _with_plan(model, name, control.days(model), lag)
    names = [control.name for control in controls]
    chosen = Selection(model, names)
    if chosen.size > MAX_VALUES:
        raise InputError(
            f"There are {chosen.size} values to choose, and at most {MAX_VALUES} can be. "
            "Give the control a longer 'every'."
        )
    written = Selection(model, names + [name for each in controls for name in each.links])
    bounds = _bounds(model, chosen, controls)
    rows = [(index, 0.0, 1.0) for index in range(chosen.size)]
    for control, entry in zip(controls, chosen.entries, strict=True):
        for line in control.links.values():
            rows += [(index, *line) for index in range(chosen.size)[entry.span]]
    table = np.array(rows).T
    single = np.concatenate([np.full(entry.size, entry.size == 1) for entry in chosen.entries])
    logarithmic = single & (bounds[0] > 0) & (bounds[1] >= _WIDE * bounds[0])
    logarithmic &= ~_are_times(model, chosen)
    source, reach = table[0].astype(int), written.bounds(model)
    box = Box(chosen.labels, chosen.read(model), bounds, bounds, logarithmic)
    return model, Levers(chosen, written, box, source, table[1:], reach)


def disorder(model: Model, selection: Selection) -> list[Float[Array, " _"]]:
    """Positive where chosen times or thresholds have changed places."""
    gaps = []
    parts = [entry.address[:2] for entry in selection.entries]
    for field in dict.fromkeys(
        f for f, part in parts if part in ("start", "end", "stop", "breaks")
    ):
        held = getattr(model, field)
        if isinstance(held, Piecewise):
            gaps.append((1.001 - jnp.diff(held.breaks)) / model.days)
        elif isinstance(held, Window | Ramp):
            gaps.append((0.001 + held.start - held.end)[None] / model.days)
        elif isinstance(held, Trigger) and held.release in (None, held.watch):
            size = jnp.abs(held.start) + jnp.abs(held.stop) + 1e-300
            gaps.append(0.01 + (held.stop - held.start)[None] / size)
    return gaps


def _with_plan(model: Model, name: str, days: range, lag: int) -> Model:
    """The plan begins as the average of the present policy over each period."""
    held = getattr(model, field_name(model, name))
    held = held.off if isinstance(held, Trigger) else held
    if held is None and days.stop - days.start < model.days:
        raise InputError(f"{name} is unset. Give it a value for the days that are not chosen.")
    held = as_floats(0) if held is None else held
    if not (isinstance(held, Schedule) or (eqx.is_array(held) and not held.ndim)):
        raise InputError(f"{name} cannot vary in time, so leave out its 'every'.")
    acting = np.arange(days.start, days.stop, dtype=float) + lag
    daily = np.asarray(daily_values(held, acting))
    firsts = np.array(days) - days.start
    means = np.add.reduceat(daily, firsts) / np.diff(firsts, append=len(daily))
    values = np.clip(means, daily.min(), daily.max())  # rounding must not cross a bound
    start, end, every = map(as_floats, (days.start + lag, days.stop + lag, days.step))
    plan: dict[str, Any] = {
        field_name(model, name): Periods(as_floats(values), start, end, every, held)
    }
    return dataclasses.replace(model, **plan)


def _are_times(model: Model, chosen: Selection) -> Bool[np.ndarray, " n"]:
    addresses = [entry.address for entry in chosen.entries for _ in range(entry.size)]
    return np.array([a.part in getattr(getattr(model, a.field), "times", ()) for a in addresses])


def _bounds(model: Model, chosen: Selection, controls: Sequence[Control]) -> np.ndarray:
    bounds = chosen.bounds(model, {each.name: each.bounds for each in controls if each.bounds})
    horizon = [[model.first_day], [model.last_day + 1]]
    bounds = np.where(np.isinf(bounds) & _are_times(model, chosen), horizon, bounds)
    for entry in chosen.entries:
        if not math.isfinite(np.ptp(bounds[:, entry.span])):
            raise InputError(f"{entry.name} has no finite range. Give the control its bounds.")
    return bounds
