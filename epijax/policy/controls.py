"""What a policy may choose, and the schedule that holds its choices."""

import dataclasses
import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from epijax.model.axes import Dims, Index, Shape, as_key, find_index, shape_of, split_element
from epijax.model.base import Model
from epijax.model.curves import Curve
from epijax.model.parameters import (
    Ends,
    Parameter,
    declarations,
    declared_dims,
    dims_of,
    field_name,
)
from epijax.model.schedules import Schedule, daily_values
from epijax.model.shapes import is_timed, value_shape
from epijax.model.triggers import Trigger
from epijax.model.types import Scalar, as_floats
from epijax.runtime.errors import InputError

Groups: TypeAlias = Sequence[str | int]
Time: TypeAlias = int | dt.date | str
Edges: TypeAlias = Sequence[int]
"""The first day of each period, and then the first day after the last."""


@dataclasses.dataclass(frozen=True)
class Control:
    """Something that policy chooses. Times are in the model's unit, which is usually the day.

    Attributes:
        name: A parameter or a part of one, such as `eta`, `eta.end` or `lockdown[old]`.
        bounds: Narrower bounds than the declared ones. Either end may have a value for each group,
            or be the name of a parameter or property of the model.
        every: Choose a new value every so many days. Without it, the parameter keeps its form
            and the numbers that it holds are chosen.
        breaks: Or choose one at the start and on each of these days or dates.
        start: The first day or date that is chosen. Before it the parameter stays as it is.
        end: The day or date from which the parameter is again as it is.
        lag: Days until a choice reaches the parameter.
        links: Parameters that follow each choice at once, as `intercept + slope * choice`,
            as far as their own bounds allow.
        shared: The groups of an array that get one choice between them: `True` for all, a list
            such as `["young", "middle"]`, or several lists. The other groups each have their own.
    """

    name: str
    _: dataclasses.KW_ONLY
    bounds: Ends | tuple[ArrayLike | str, ArrayLike | str] | None = None
    every: int | None = None
    breaks: Sequence[Time] | None = None
    start: Time | None = None
    end: Time | None = None
    lag: int = 0
    links: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    shared: bool | Groups | Sequence[Groups] = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(
                f"A control has one name, not {self.name!r}. For one choice in several groups, "
                'name the array, as in Control("lockdown", shared=["young", "middle"]).'
            )
        if not self.has_periods:
            if (self.start, self.end, self.lag) != (None, None, 0) or self.links:
                raise InputError(f"The start, end, lag and links of {self.name} need 'every'.")
        elif self.breaks is not None and (self.every is not None or np.ndim(self.breaks) != 1):  # type: ignore[arg-type]
            raise InputError(f"For {self.name}, give either 'every' or a list of 'breaks'.")
        elif (
            (every := 1 if self.every is None else self.every) < 1
            or self.lag < 0
            or every % 1
            or self.lag % 1
        ):
            raise InputError(
                f"For {self.name}, 'every' must be a whole number from 1, and 'lag' from 0. "
                "Both are in the model's unit of time."
            )

    @property
    def has_periods(self) -> bool:
        return self.every is not None or self.breaks is not None

    def days(self, model: Model) -> Sequence[int]:
        """The first day of each period. Choices that could not act in time are left out."""
        start, *later, end = self.edges(model)
        return (
            range(start, end, int(self.every or end - start))
            if self.breaks is None
            else (start, *later)
        )

    def edges(self, model: Model) -> Edges:
        def day(time: Any, default: int = 0) -> int:
            if isinstance(time, dt.date | str):
                return math.ceil(model.day_of(time))
            return default if time is None else int(time)

        limit, unit = model.last_day + 1 - int(self.lag), model.time_unit
        start, end = day(self.start, model.first_day), min(day(self.end, limit), limit)
        if not model.first_day <= start < end:
            raise InputError(
                f"{self.name} would be chosen from {unit} {start} until {unit} {end}. Its start "
                f"must come before its end, within {unit}s {model.first_day} to {limit - 1}."
            )
        if self.breaks is None:
            return (*range(start, end, int(self.every or end - start)), end)
        edges = (start, *map(day, self.breaks), end)
        if min(np.diff(edges)) < 1:
            raise InputError(
                f"The breaks of {self.name} must rise, from after its start on {unit} {start} to "
                f"before its end on {unit} {end}. They are {list(edges[1:-1])}."
            )
        return edges

    def running_on(self, model: Model) -> "Control":
        """With the same periods in a longer run, in which the last lasts unless it has an `end`."""
        if not self.has_periods:
            return self
        return dataclasses.replace(self, every=None, breaks=self.edges(model)[1:-1])

    @property
    def named_ends(self) -> list[str]:
        ends = self.bounds if isinstance(self.bounds, list | tuple) else ()
        return [each for each in ends if isinstance(each, str)]

    def ends(self, model: Model) -> Any:
        """The bounds, with any that are named as numbers."""
        if self.bounds is None or not self.named_ends:
            return self.bounds
        return tuple(value_named(model, x) if isinstance(x, str) else x for x in self.bounds)

    def choices(self, groups: Dims) -> Int[np.ndarray, "*group"]:
        """Which choice each group follows. They are numbered from 0, in the groups' order."""
        numbers = np.arange(math.prod(shape_of(groups))).reshape(shape_of(groups))
        if isinstance(self.shared, bool):
            return np.zeros_like(numbers) if self.shared else numbers
        leaders, taken = numbers.copy(), np.zeros(numbers.shape, bool)
        for labels in self._sharing():
            members = np.zeros_like(taken)
            for label in labels:
                members[as_key(find_index(self.name, str(label), groups))] = True
            if (members & taken).any():
                raise InputError(f"A group of {self.name} is in two of the lists in 'shared'.")
            leaders[members], taken = numbers[members].min(initial=numbers.size), taken | members
        return np.unique(leaders, return_inverse=True)[1].reshape(numbers.shape)

    def _sharing(self) -> list[Any]:
        if not isinstance(self.shared, list | tuple | range):
            raise InputError(
                f"For {self.name}, 'shared' must be true or a list of groups, not {self.shared!r}."
            )
        lists = [each for each in self.shared if isinstance(each, list | tuple | range)]
        if lists and len(lists) < len(self.shared):
            raise InputError(f"For {self.name}, 'shared' must list groups, or lists, not both.")
        return lists or [self.shared]


class Choices(Schedule):
    """A value for every few days from `start` until just before `end`, laid over another."""

    start: Scalar
    end: Scalar
    every: Scalar
    """The days in a period. If they differ, those of each but the last."""
    outside: Schedule | Scalar
    index: Index | None = eqx.field(static=True, default=None)
    """The elements of `outside` that this stands for, or None for all."""

    times = ("start", "end")

    def __call__(self, day: ArrayLike) -> Scalar:
        outside = self.outside(day) if isinstance(self.outside, Schedule) else self.outside
        if self.every.ndim:
            period = (jnp.asarray(day)[..., None] >= self._breaks).sum(axis=-1)
        else:
            period = jnp.clip((day - self.start) // self.every, 0, len(self.values) - 1).astype(int)
        chosen = (self.start <= day) & (day < self.end)
        return jnp.where(chosen, self.values[period], outside[as_key(self.index)])

    def curve(self) -> Curve:
        held = self.outside
        outside = held.curve() if isinstance(held, Schedule) else Curve.constant(held)
        is_chosen = Curve.steps(jnp.array([False, True, False]), jnp.stack([self.start, self.end]))
        return Curve.joined(
            lambda chosen, value, other: jnp.where(chosen, value, other[as_key(self.index)]),
            *(is_chosen, Curve.steps(self.values, self._breaks), outside),
        )

    def shifted(self, days: float) -> Self:
        outside = self.outside.shifted(days) if isinstance(self.outside, Schedule) else self.outside
        return dataclasses.replace(super().shifted(days), outside=outside)

    @property
    def _breaks(self) -> Array:
        if self.every.ndim:
            return self.start + jnp.cumsum(self.every)
        return self.start + self.every * jnp.arange(1, len(self.values))


@value_shape.register
def _(held: Choices) -> Shape:
    return held.values.shape[1:]


def as_periods(model: Model, name: str, edges: Edges, lag: int) -> Choices:
    """A parameter, or some groups' part of it, as its mean over each period."""
    (first, *_, last), lengths = edges, np.diff(edges)
    outside, index = _present(model, name, whole_run=last - first >= model.days)
    acting = np.arange(first, last, dtype=float) + lag
    daily = np.asarray(daily_values(outside, acting))[as_key(index)]
    means = (np.add.reduceat(daily, np.subtract(edges[:-1], first)).T / lengths).T
    values = np.clip(means, daily.min(axis=0), daily.max(axis=0))  # rounding must not cross a bound
    every = lengths[0] if (lengths[:-1] == lengths[0]).all() else lengths[:-1]
    start, end = as_floats(first + lag), as_floats(last + lag)
    return Choices(as_floats(values), start, end, as_floats(every), outside, index)


def path_under(model: Model, name: str, edges: Edges, lag: int = 0) -> np.ndarray:
    """The present values of what a control names, `lag` days after each day that is chosen."""
    return np.asarray(as_periods(model, name, range(edges[0], edges[-1] + 1), lag).values)


def value_named(model: Model, name: str) -> np.ndarray:
    """A constant parameter, or a property, that stands for a bound or for the level of a limit."""
    is_property = isinstance(getattr(type(model), name, None), property)
    held = getattr(model, name if is_property else field_name(model, name))
    if held is None or is_timed(held):
        raise InputError(
            f"{name} is {'unset' if held is None else 'not constant'}, so it is no bound or level. "
            "For a level that varies, limit an output that is the difference."
        )
    return np.asarray(held, float)


def _present(model: Model, name: str, *, whole_run: bool) -> tuple[Schedule | Scalar, Index | None]:
    """What the parameter is on days that are not chosen, and which of its elements are named."""
    word, element = split_element(name)
    field = field_name(model, word.partition(".")[0])
    if "." in word or not isinstance(declarations(model)[field], Parameter):
        raise InputError(f"{name} cannot vary in time, so leave out its 'every'.")
    held = getattr(model, field)
    dims = declared_dims(model, field) or dims_of(model, field, value_shape(held))
    index = None if element is None else find_index(word, element, dims)
    if isinstance(held, Trigger):
        if element is not None:
            raise InputError(f"{word} follows a trigger, so {name} cannot be chosen alone.")
        return held.off, None
    if held is None:
        if element is not None or not whole_run:
            rest = "groups" if element else f"{model.time_unit}s"
            raise InputError(
                f"{word} is unset. Give it a value for the {rest} that are not chosen."
            )
        return as_floats(np.zeros(shape_of(dims))), None
    return held, index
