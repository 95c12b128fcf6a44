"""Values over time. Any parameter of a model can be one; a plain number is a constant."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from epijax.model.axes import Index, as_key
from epijax.model.curves import Curve
from epijax.model.types import Numbers, Scalar, as_floats, is_traced, same_shape
from epijax.runtime.errors import InputError
from epijax.runtime.programs import program


class Schedule(eqx.Module):
    """A value over time, built from `values`: the numbers that a verb may choose.

    The value may be an array, whose axes are the last of `values`. Times are the model's day
    numbers, or weeks or years if that is its unit.

    A model that moves in steps reads one value a day. A change that falls inside a day is shared
    out over that day, so results vary continuously with it and have a gradient. An adaptive
    solver reads the `curve` at every instant, and stops at its jumps.
    """

    values: Float[Array, "..."]

    times: ClassVar[tuple[str, ...]] = ()
    """The fields that hold day numbers."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__call__" in vars(cls) and "curve" not in vars(cls):
            cls.curve = Schedule.curve  # type: ignore[method-assign]  # not that of a parent's formula

    @abc.abstractmethod
    def __call__(self, day: ArrayLike) -> Scalar:
        """The value on one day."""

    def jump_times(self) -> Numbers | None:
        """All the times at which the value jumps or bends, for a subclass to state.

        If it does not, an adaptive solver stops on every whole day, and at the numbers in the
        fields named in `times` or, without those, in every field but `values`.
        """
        return None

    def curve(self) -> Curve:
        """The schedule in continuous time."""
        if (stated := self.jump_times()) is not None:
            return Curve(self, jnp.ravel(jnp.asarray(stated, float)))
        names = self.times or [x.name for x in dataclasses.fields(self) if x.name != "values"]
        held = jax.tree.leaves([getattr(self, name) for name in names], is_leaf=is_schedule)
        jumps = [x.curve().jumps if is_schedule(x) else jnp.ravel(x) for x in held]
        return Curve(self, jnp.concatenate([jnp.zeros(0), *jumps]), daily=True)

    def shifted(self, days: float) -> Self:
        """The same schedule, `days` later."""
        moved = {name: getattr(self, name) + days for name in self.times}
        return dataclasses.replace(self, **moved)


class Piecewise(Schedule):
    """Constant on segments. `breaks` holds the first day of each segment after the first."""

    breaks: Float[Array, " segment-1"]

    times = ("breaks",)

    def __init__(self, values: Numbers, breaks: Numbers) -> None:
        self.values, self.breaks = as_floats(values), as_floats(breaks)

    def __check_init__(self) -> None:
        if self.breaks.ndim != 1 or self.values.shape[:1] != (self.breaks.size + 1,):
            raise InputError(
                f"{self.breaks.size} breaks make {self.breaks.size + 1} segments, but there are "
                f"{len(np.atleast_1d(self.values))} values. Give one value for each segment."
            )
        if not is_traced(self.breaks) and not np.all(np.diff(np.asarray(self.breaks)) >= 1):
            raise InputError("The breaks must be in order and at least a day apart.")

    def __call__(self, day: ArrayLike) -> Scalar:
        segment = jnp.sum(self.breaks < day)
        share = _share_of_day_before(jnp.append(self.breaks, jnp.inf)[segment], day)
        following = jnp.minimum(segment + 1, self.breaks.size)
        return share * self.values[segment] + (1 - share) * self.values[following]

    def curve(self) -> Curve:
        return Curve.steps(self.values, self.breaks)


class Window(Schedule):
    """`values` from day `start` until just before day `end`, and `otherwise` outside."""

    start: Scalar
    end: Scalar
    otherwise: Scalar

    times = ("start", "end")

    def __init__(
        self, values: ArrayLike, start: ArrayLike, end: ArrayLike, otherwise: ArrayLike = 0.0
    ) -> None:
        self.values, self.otherwise = same_shape(
            "A window's values and otherwise", values, otherwise
        )
        self.start, self.end = as_floats(start), as_floats(end)

    def __check_init__(self) -> None:
        if not is_traced((self.start, self.end)) and not float(self.start) <= float(self.end):
            raise InputError(f"A window cannot end (day {self.end:g}) before it starts.")

    def __call__(self, day: ArrayLike) -> Scalar:
        share = _share_of_day_before(self.end, day) - _share_of_day_before(self.start, day)
        return share * self.values + (1 - share) * self.otherwise

    def curve(self) -> Curve:
        def level(is_on: Array) -> Array:
            return jnp.where(is_on, self.values, self.otherwise)

        return Curve(
            lambda time: level((self.start <= time) & (time < self.end)),
            jnp.stack([self.start, self.end]),
            degree=0,
            in_order=True,
            inside=lambda time: level((self.start <= time) & (time <= self.end)),
        )


class Ramp(Schedule):
    """Nil until day `start`, rising to `values` over `duration` days, and nil from day `end`."""

    start: Scalar
    end: Scalar
    duration: Scalar

    times = ("start", "end")

    def __init__(
        self, values: ArrayLike, start: ArrayLike, end: ArrayLike, duration: ArrayLike
    ) -> None:
        self.values, self.duration = as_floats(values), as_floats(duration)
        self.start, self.end = as_floats(start), as_floats(end)

    def __check_init__(self) -> None:
        if not is_traced((self.start, self.end)) and not float(self.start) <= float(self.end):
            raise InputError(f"A ramp cannot end (day {self.end:g}) before it starts.")
        if not is_traced(self.duration) and not float(self.duration) > 0:
            raise InputError("A ramp's duration must be above 0. Use a window for a sudden start.")

    def __call__(self, day: ArrayLike) -> Scalar:
        return self._risen(day) * _share_of_day_before(self.end, day)

    def curve(self) -> Curve:
        jumps = jnp.stack([self.start, self.start + self.duration, self.end])
        return Curve(lambda time: self._risen(time) * (time < self.end), jumps, degree=1)

    def _risen(self, time: ArrayLike) -> Array:
        return self.values * jnp.clip((time - self.start) / self.duration, 0, 1)


class Spline(Schedule):
    """A cubic B-spline with evenly spaced knots from day `start` to day `end`, flat outside.

    The curve stays within the range of its coefficients, so bounds on them hold on every day.
    """

    start: Scalar
    end: Scalar

    times = ("start", "end")

    def __init__(self, values: Numbers, start: ArrayLike, end: ArrayLike) -> None:
        self.values, self.start, self.end = as_floats(values), as_floats(start), as_floats(end)

    def __check_init__(self) -> None:
        if not self.values.ndim or len(self.values) < 4:
            raise InputError("A cubic spline needs a list of at least 4 values.")
        if not is_traced((self.start, self.end)) and not float(self.start) < float(self.end):
            raise InputError(f"A spline must end (day {self.end:g}) after it starts.")

    def __call__(self, day: ArrayLike) -> Scalar:
        pieces = len(self.values) - 3
        position = pieces * jnp.clip((day - self.start) / (self.end - self.start), 0, 1)
        piece = jnp.minimum(position.astype(int), pieces - 1)
        u, v = position - piece, 1 - (position - piece)
        basis = jnp.array([v**3, 4 - 3 * u**2 * (1 + v), 4 - 3 * v**2 * (1 + u), u**3]) / 6
        return jnp.sum(basis * self.values[piece + jnp.arange(4)].T, axis=-1).T

    def curve(self) -> Curve:
        return Curve(self, jnp.linspace(self.start, self.end, len(self.values) - 2), degree=3)


class Series(Schedule):
    """Daily data from day `start`, acting `lag` days late. The end values hold outside."""

    start: Scalar
    lag: Scalar

    times = ("start",)

    def __init__(self, values: Numbers, start: ArrayLike, lag: ArrayLike = 0.0) -> None:
        self.values, self.start, self.lag = map(as_floats, (values, start, lag))

    def __check_init__(self) -> None:
        if not self.values.ndim or not self.values.size:
            raise InputError("A series needs a list of daily values.")

    def __call__(self, day: ArrayLike) -> Scalar:
        position = jnp.clip(day - self.lag - self.start, 0, len(self.values) - 1)
        index = position.astype(int)
        following = jnp.minimum(index + 1, len(self.values) - 1)
        return self.values[index] + (position - index) * (
            self.values[following] - self.values[index]
        )

    def curve(self) -> Curve:
        """Each value holds for its day, so the mean over any day is the value on that day."""
        return Curve.steps(self.values, self.start + self.lag + jnp.arange(1, len(self.values)))


class Overlay(Schedule):
    """An array of `values`, some of whose elements follow schedules of their own.

    `set` makes one from `"lockdown[old]": Window(...)`. Later layers lie over earlier ones.
    """

    layers: tuple[Schedule, ...]
    indices: tuple[Index, ...] = eqx.field(static=True)

    def __call__(self, day: ArrayLike) -> Scalar:
        return self._covered(self.values, *(layer(day) for layer in self.layers))

    def curve(self) -> Curve:
        layers = [layer.curve() for layer in self.layers]
        return Curve.joined(self._covered, Curve.constant(self.values), *layers)

    def shifted(self, days: float) -> Self:
        return dataclasses.replace(self, layers=tuple(x.shifted(days) for x in self.layers))

    def _covered(self, value: Array, *layers: Array) -> Array:
        for layer, index in zip(layers, self.indices, strict=True):
            value = value.at[as_key(index)].set(layer)
        return value


def is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


@program()
def daily_values(held: Schedule | Scalar, days: Float[ArrayLike, " n"]) -> Float[Array, "n ..."]:
    """The values of a schedule, or of a plain number, on some days."""
    return jax.vmap(held if isinstance(held, Schedule) else lambda _: held)(days)


def _share_of_day_before(time: Scalar, day: ArrayLike) -> Scalar:
    # Unlike `clip`, this gives a whole-day switch its full one-sided derivative, on one day.
    gap = time - day
    return jnp.where(gap < 0, 0.0, jnp.where(gap < 1, gap, 1.0))
