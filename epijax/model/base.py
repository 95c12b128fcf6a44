"""What a model is: parameters, dynamics, named outputs and perhaps a forward-looking economy."""

import abc
import dataclasses
import datetime as dt
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.model.addresses import changed_field
from epijax.model.parameters import declarations, declare_plain_fields, option
from epijax.model.schedules import Schedule
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import InputError, unknown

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
        for name, declared in declarations(self).items():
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
        values and keeps its timing. Parts have names too: `mu[2]`, `eta.end`, `lockdown.start`.
        """
        model = self
        for name, value in changes.items():
            model = dataclasses.replace(model, **changed_field(model, name, value))
        return model

    def at(self, day: ArrayLike) -> Self:
        """The model with each schedule replaced by its value on one day."""
        return jax.tree.map(
            lambda x: _look_up(x, day) if is_schedule(x) else x, self, is_leaf=is_schedule
        )

    @property
    def last_day(self) -> int:
        return self.first_day + self.days - 1

    def day_of(self, date: dt.date | str) -> int:
        """The day number of a calendar date."""
        return self.first_day + (dt.date.fromisoformat(str(date)) - self._calendar()).days

    def date_of(self, day: float) -> dt.date:
        """The calendar date of a day number."""
        return self._calendar() + dt.timedelta(round(day) - self.first_day)

    def _calendar(self) -> dt.date:
        if self.start_date is None:
            raise InputError("This model has no calendar. Use day numbers, or set its start_date.")
        return self.start_date


class DailyModel(Model):
    """A model that moves a day at a time."""

    @abc.abstractmethod
    def step(self, t: Scalar, state: Any) -> Any:
        """The state on day t + 1."""


class ContinuousModel(Model):
    """A model given by differential equations, with time in days."""

    _: dataclasses.KW_ONLY
    solver: str = option("adaptive", "accurate, or one step a day", choices=("adaptive", "euler"))
    rtol: float = option(1e-9, "relative tolerance of the adaptive solver", bounds=(1e-14, 0.1))
    # Almost nil, because an epidemic grows from a seed that is tiny beside the other states.
    atol: float = option(1e-16, "absolute tolerance of the adaptive solver", bounds=(1e-300, 1e6))

    @abc.abstractmethod
    def vector_field(self, t: Scalar, state: Any) -> Any:
        """The state's rate of change per day."""


class ForwardLooking(Model):
    """An economy with perfect foresight, to inherit beside `DailyModel` or `ContinuousModel`.

    The dynamics run first. Some of their outputs drive the economy, whose `unknowns` are then
    found for all days at once. It is at rest before the first day and after the last.
    """

    _: dataclasses.KW_ONLY
    tail: int = option(0, "days solved beyond the last, drivers at rest", bounds=(0, MAX_DAYS))

    unknowns: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def rest(self) -> Mapping[str, ArrayLike]:
        """The steady state: every unknown, and every output that drives the economy."""

    @abc.abstractmethod
    def economy(self, yesterday: Values, today: Values) -> Values:
        """One day's economic outputs, from yesterday's unknowns and today's with the drivers."""

    @abc.abstractmethod
    def equations(self, today: Values, tomorrow: Values) -> Values:
        """Named residuals, as many as there are unknowns, that are zero on the solution.

        Each day holds its unknowns, drivers and economic outputs, and `step`: the days until
        the next period.
        """

    def tail_steps(self) -> Float[np.ndarray, " period"]:
        """The lengths in days of the periods that are solved beyond the last day."""
        return np.ones(self.tail)

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        rest: Any = self.rest()
        drivers = {name: value for name, value in rest.items() if name not in self.unknowns}
        return drivers | self.economy(rest, rest)


@jax.jit(inline=True)  # so that each kind of schedule is traced once, however often it is read
def _look_up(schedule: Schedule, day: ArrayLike) -> Scalar:
    return schedule(day)


def is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)
