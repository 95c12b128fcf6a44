"""What every model has: parameters, axes, a unit of time, a first state and named outputs."""

import abc
import dataclasses
import datetime as dt
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.model.axes import Axes
from epijax.model.calendar import DAYS_IN, Calendar
from epijax.model.changes import changed_fields, first_word
from epijax.model.origins import Origins
from epijax.model.parameters import (
    Parameter,
    converted_option,
    declarations,
    declare_plain_fields,
    field_name,
    option,
)
from epijax.model.schedules import Schedule, is_schedule
from epijax.model.shapes import conformed, value_shape
from epijax.model.triggers import Trigger
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import InputError, unknown
from epijax.runtime.mistakes import explaining
from epijax.runtime.programs import fresh_fingerprint

MAX_DAYS = 200_000


class Model(eqx.Module):
    """An Equinox module whose leaves are its parameters.

    Subclass `ContinuousModel` or `DailyModel`. Inside their methods every parameter is a plain
    number: the solver has already looked up schedules and triggers for that day.

    The state is any pytree of floats, usually a dict or a named tuple.
    """

    _: dataclasses.KW_ONLY
    days: int = option(365, "days simulated, the first included", bounds=(2, MAX_DAYS))
    start_date: dt.date | None = option(None, "date of the first day")
    axes: Axes = converted_option({}, "the labels of each axis, such as age", Axes)
    _origins: Origins = eqx.field(default=Origins(), static=True, repr=False)

    time_unit: ClassVar[str] = "day"
    """`day`, `week`, `month` or `year`. Rates, `days` and every "day" number are in this unit."""
    output_axes: ClassVar[Mapping[str, str | Sequence[str]]] = {}
    """The axes of those outputs whose sizes do not tell them."""

    first_day: ClassVar[int] = 0
    """The number of the first day."""
    lead: ClassVar[int] = 0
    """The step from day t uses parameters dated t + lead. Use 1 for end-of-day stocks."""
    scenarios: ClassVar[Mapping[str, Mapping[str, Any] | Callable[[], Mapping[str, Any]]]] = {}
    """Named settings for `set`, or functions that return them."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        declare_plain_fields(cls)

    def __check_init__(self) -> None:
        if self.time_unit not in DAYS_IN:
            raise unknown("time_unit", self.time_unit, DAYS_IN)
        for name, declared in declarations(self).items():
            if isinstance(declared, Parameter) and declared.axes:
                # Equinox's converters do not see the other fields, so the shape is given here.
                dims = Axes(self.axes).named(declared.axes, name)
                object.__setattr__(self, name, conformed(name, getattr(self, name), dims))
            declared.check(name.removesuffix("_"), getattr(self, name))

    @abc.abstractmethod
    def initial(self) -> Any:
        """The state on the first day, from the parameters of the day before."""

    def outputs(self, t: Scalar, state: Any) -> Values:
        """The quantities reported for one day. By default, the state itself."""
        return state._asdict() if hasattr(state, "_asdict") else dict(state)

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        """Economic outputs as they would be with no epidemic. Each X gains an `X_deviation`."""
        return {}

    def constrain(self, state: Any) -> Any:
        """Enforce limits on the state, after every step and every switch of a trigger."""
        return state

    def on_switch(self, before: Self, state: Any) -> Any:
        """The state just after a schedule or a trigger has changed, as when workers go home.

        `before` is the model with the earlier values. A gradual change counts once a day.
        """
        return state

    def cautions(self, outputs: Mapping[str, Float[np.ndarray, " day"]]) -> list[str]:
        """Warnings for the user about a finished run, such as leaving the model's range."""
        return []

    @classmethod
    def scenario(cls, name: str) -> Self:
        """The model under one of its `scenarios`."""
        if name not in cls.scenarios:
            raise unknown("scenario", name, cls.scenarios)
        settings = cls.scenarios[name]
        return cls().set(**(settings() if callable(settings) else settings))

    def set(self, **changes: Any) -> Self:
        """A copy with some parameters or options changed, by name or symbol.

        A schedule or trigger replaces what was there. A number given for a schedule sets its
        values and keeps its timing. Parts have names too: `mu[2]`, `eta.end`, `lockdown.start`,
        `contact[young,old]`. One number serves every element of an array.
        """
        fields = changed_fields(self, changes)
        named = {field_name(self, first_word(name)) for name in changes}
        origins = self._origins.noting({name: fields[name] for name in named}, "user")
        return dataclasses.replace(self, **fields, _origins=origins) if changes else self

    def at(self, day: ArrayLike) -> Self:
        """The model with each schedule replaced by its value on one day."""
        return jax.tree.map(
            lambda x: _look_up(x, day) if is_schedule(x) else x, self, is_leaf=is_schedule
        )

    def fingerprint(self) -> str:
        """A name for the equations and every constant that they use, the same in any process.

        The parameters' values are no part of it, and nor are comments or the names of locals.
        """
        present = jax.tree.map(_as_read, self, is_leaf=lambda x: isinstance(x, Schedule | Trigger))
        with explaining(type(self).__name__):
            return fresh_fingerprint(_equations_of, present, _as_read(0.0))

    def _completed(self, state: Any) -> Any:
        """The state that the solvers carry, from that of `initial`."""
        return state

    def _report(self, t: Scalar, state: Any) -> Values:
        """The outputs, from the state that the solvers carry."""
        return self.outputs(t, state)

    def _first_state(self) -> Any:
        return self._completed(jax.tree.map(lambda x: jnp.asarray(x, float), self.initial()))

    def _equations(self, t: Scalar) -> dict[str, Any]:
        """What each method gives for arguments that stand for any. Each kind adds its own."""
        moves = {}
        if moves_at_switches(self):
            moves["on_switch"] = self.on_switch(stand_ins(self, t, "before"), self._any_state(t))
        return moves | {
            "timing": (self.first_day, self.lead, DAYS_IN[self.time_unit]),
            "initial": self.initial(),
            "outputs": dict(self._report(t, self._any_state(t))),
            "baseline": dict(self.baseline(t)),
        }

    def _any_state(self, t: Scalar) -> Any:
        return stand_ins(self._first_state(), t)

    @property
    def last_day(self) -> int:
        return self.first_day + self.days - 1

    def day_of(self, date: dt.date | str) -> Any:
        """The model's time on a calendar date: an integer if that is a whole period."""
        return self._calendar().time_of(dt.date.fromisoformat(str(date)))

    def date_of(self, day: float) -> dt.date:
        """The calendar date of one of the model's times."""
        return self._calendar().date_of(day)

    def _calendar(self) -> Calendar:
        if self.start_date is None:
            raise InputError(
                f"This model has no calendar. Use {self.time_unit} numbers, or set its start_date."
            )
        return Calendar(self.start_date, self.first_day, self.time_unit)


def moves_at_switches(model: Model) -> bool:
    return type(model).on_switch is not Model.on_switch


def stand_ins(values: Any, t: Scalar, name: str = "") -> Any:
    """Traced values of the same shapes, which a fingerprint can tell apart."""

    def one(path: Any, value: Any) -> Any:
        mark = zlib.crc32(f"{name}{jax.tree_util.keystr(path)}".encode())
        return jnp.broadcast_to(t + float(mark), jnp.shape(value))

    return jax.tree.map_with_path(one, values)


def _equations_of(model: Model, t: Scalar) -> dict[str, Any]:
    return model.at(t)._equations(t)


def _as_read(held: Any) -> Any:
    """A parameter's shape as the equations see it. A user's own schedule is an equation too."""
    if is_schedule(held) and not type(held).__module__.startswith("epijax."):
        return held
    return jax.ShapeDtypeStruct(value_shape(held), jnp.result_type(float))


@jax.jit(inline=True)  # so that each kind of schedule is traced once, however often it is read
def _look_up(schedule: Schedule, day: ArrayLike) -> Scalar:
    with explaining(type(schedule).__name__):
        return schedule(day)
