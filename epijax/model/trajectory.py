"""The result of a simulation."""

import dataclasses
import datetime as dt
import functools
import operator
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from epijax.model.axes import (
    Axis,
    Dims,
    as_key,
    element_names,
    find_index,
    remaining,
    split_element,
)
from epijax.model.base import Model
from epijax.model.calendar import Calendar
from epijax.model.parameters import dims_of
from epijax.model.status import Status, StatusCode
from epijax.model.triggers import Switches
from epijax.model.types import Paths, is_traced
from epijax.runtime.errors import ComputationError, InputError, unknown

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

EPIDEMIC = ("susceptible", "exposed", "infected", "recovered", "deceased")
ECONOMIC = (
    *("output", "consumption", "investment", "capital", "hours"),
    *("employment", "wage", "utilisation", "wage_share"),
)
REPRODUCTION_NUMBER = "reproduction_number"
REPORTED = "reported_"
"""Before an output's name, for the reports that are expected of it."""
_APART = " (output)"


def in_usual_order(names: Collection[str]) -> list[str]:
    """The epidemic, the economy, its deviations, and the rest."""
    usual = [*EPIDEMIC, *ECONOMIC, *(f"{name}_deviation" for name in ECONOMIC)]
    return [name for name in dict.fromkeys([*usual, *names]) if name in names]


def column_of(output: str, time_column: str) -> str:
    """An output's name in a table, apart from the columns that say when and where."""
    return output + _APART * (output in (time_column, "date", "place"))


class Trajectory(eqx.Module):
    """Outputs over time by name: `trajectory["infected"]`, or `trajectory["infected[old]"]`.

    Time is an output's first axis, and its own axes follow. Runs by chance come before time.

    It also holds the daily value of each parameter that is a schedule or a trigger.
    """

    outputs: Paths
    _switched: dict[str, Switches]
    _statuses: tuple[Status, ...]
    first_day: int = eqx.field(static=True)
    start_date: dt.date | None = eqx.field(static=True)

    time_unit: str = eqx.field(static=True, default="day")
    _dims: tuple[tuple[str, Dims], ...] = eqx.field(static=True, default=())
    _times: Float[Array, " time"] | None = None
    _plan: Float[Array, "unknown period"] | None = None
    _is_by_chance: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        model: Model,
        outputs: Paths,
        switched: Any = None,
        statuses: Sequence[Status] = (),
        times: Float[Array, " time"] | None = None,
        plan: Float[Array, "unknown period"] | None = None,
    ) -> "Trajectory":
        """One run of a model, in every period from its first, or else at `times`."""
        dims = tuple(
            (name, dims_of(model, name, path.shape[1:]))
            for name, path in sorted(outputs.items())
            if path.ndim > 1
        )
        timed = tuple(dataclasses.replace(each, unit=model.time_unit) for each in statuses)
        calendar = model.first_day, model.start_date, model.time_unit
        return cls(outputs, switched or {}, timed, *calendar, dims, times, plan)

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        if name in self.outputs:
            return self.outputs[name]
        output, element = split_element(name)
        if output not in self.outputs or element is None:
            raise unknown("output", output, self.outputs)
        return self.outputs[output][as_key(find_index(output, element, self.dims(output)))]

    def __contains__(self, name: str) -> bool:
        return name in self.outputs or split_element(name)[0] in self.outputs

    def dims(self, name: str) -> Dims:
        """The axes of an output, or of a part of one, after time."""
        output, element = (name, None) if name in self.outputs else split_element(name)
        dims = dict(self._dims).get(output, ())
        return dims if element is None else remaining(dims, find_index(output, element, dims))

    def total(self, name: str) -> Float[Array, "*batch time"]:
        """An output summed over its groups. Of `X_deviation`, the deviation of X's total."""
        own = tuple(range(-len(self.dims(name)), 0))
        if not own:
            return self[name]
        if (level := re.sub(r"_deviation(?=\[|$)", "", name)) != name:
            return self[level].sum(own) / (self[level] / (1 + self[name])).sum(own) - 1
        return self[name].sum(own)

    def columns(self, name: str) -> dict[str, Float[np.ndarray, "*batch time"]]:
        """Each element of an output under its label, such as `infected[old]`."""
        path, dims = np.asarray(self[name]), self.dims(name)
        flat = path.reshape(*path.shape[: path.ndim - len(dims)], -1)
        return dict(zip(element_names(name, dims), np.moveaxis(flat, -1, 0), strict=True))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded. Under `jit` or `vmap`, failures show only here."""
        return functools.reduce(operator.and_, (x.outcome == StatusCode.OK for x in self._statuses))

    @property
    def _batch(self) -> tuple[int, ...]:
        """The shape of the axes before time, such as that of the runs by chance."""
        name, path = next(iter(self.outputs.items()))
        return path.shape[: -1 - len(self.dims(name))]

    @property
    def _runs(self) -> int:
        """How many there are by chance, or 0 if this is a single run."""
        return self._batch[0] if self._is_by_chance and len(self._batch) == 1 else 0

    @property
    def residual(self) -> Float[Array, "*batch"]:
        """The most by which a forward-looking equation is off, in any period. Otherwise 0."""
        return functools.reduce(jnp.maximum, (jnp.abs(x.residual) for x in self._statuses))

    @property
    def times(self) -> Real[np.ndarray, " time"]:
        """In the model's `time_unit`."""
        if self._times is not None:
            times: Any = self._times if is_traced(self._times) else np.asarray(self._times)
            return times[0] if self._runs else times
        name, path = next(iter(self.outputs.items()))
        return self.first_day + np.arange(path.shape[-1 - len(self.dims(name))])

    days = times

    @property
    def dates(self) -> np.ndarray | None:
        """Calendar dates, if the model has them."""
        if self.start_date is None:
            return None
        return Calendar(self.start_date, self.first_day, self.time_unit).dates(self.times)

    def check(self) -> None:
        """Raise an error that says what went wrong, if anything did."""
        for status in self._statuses:
            if self._batch:
                at = np.unravel_index(np.argmax(status.outcome != StatusCode.OK), self._batch)
                status = jax.tree.map(operator.itemgetter(at), status)
            if message := status.message():
                is_users = int(status.outcome) == StatusCode.BAD_FLOW
                raise (InputError if is_users else ComputationError)(message)

    def switch_times(self, name: str) -> Float[np.ndarray, " switch"]:
        """When the trigger in parameter `name` turned on, off, on, and so forth.

        Where each group has a rule, name one: `lockdown[old]`.
        """
        self._check_single()
        record = self._switches(name)
        if record.on.ndim > 1:
            raise InputError(f"{name} has several rules. Name one, as in {self.rules()[0]}.")
        times = np.sort(np.concatenate([np.unique(record.on), np.unique(record.off)]))
        times = times[times > self.first_day - 1]
        if len(times) < record.turns[-1]:
            raise InputError(
                f"{name} switched {record.turns[-1]} times, some of them too close together to be "
                "kept. Ask simulate for closer `times`."
            )
        return times

    def days_on(self, name: str) -> Float[Array, "..."]:
        """How long the trigger in parameter `name` was on. The gradient follows its switches."""
        on, _, turns, duration = (x[:, -1] if self._runs else x[-1] for x in self._switches(name))
        return duration + jnp.where(turns % 2, self.times[-1] - on, 0)

    def rules(self) -> list[str]:
        """The names of the triggers, and of each group's where they switch apart."""
        return [x for name in self._switched for x in element_names(name, self._rule_dims(name))]

    def _check_single(self) -> None:
        if self._batch:
            raise InputError(
                "This is a batch of runs. Select one first: jax.tree.map(lambda x: x[0], runs)."
            )

    def _switches(self, name: str) -> Switches:
        rule, element = split_element(name)
        if rule not in self._switched:
            raise unknown("trigger", rule, self._switched)
        if element is None or not (dims := self._rule_dims(rule)):
            return self._switched[rule]
        key = as_key(find_index(rule, element, dims))
        return Switches(*(each[key] for each in self._switched[rule]))

    def _rule_dims(self, name: str) -> Dims:
        shape = self._switched[name].on.shape[1 + bool(self._runs) :]
        return self.dims(name)[: len(shape)] or tuple(map(Axis.plain, shape))

    def to_numpy(self) -> dict[str, np.ndarray]:
        """The times, any dates, and each output. One named like those is `day (output)`."""
        if not self._runs:
            self._check_single()
        calendar = {} if self.dates is None else {"date": self.dates}
        outputs = {
            column_of(name, self.time_unit): np.asarray(self.outputs[name])
            for name in in_usual_order(self.outputs)
        }
        return {self.time_unit: self.times} | calendar | outputs

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time: day (or week or year), date, epidemic, economy and the rest.

        Runs by chance lie under each other, with a column `run`.
        """
        import pandas as pd

        count, columns = self._runs or 1, dict[str, Any]()
        if self._runs:
            columns["run"] = np.repeat(np.arange(count), len(self.times))
        for name, values in self.to_numpy().items():
            if name == self.time_unit or values.dtype.kind == "M":
                values = np.tile(values, count)
                columns[name] = pd.to_datetime(values) if values.dtype.kind == "M" else values
            elif self.dims(output := name.removesuffix(_APART)):
                columns |= {label: x.ravel() for label, x in self.columns(output).items()}
            else:
                columns[name] = values.ravel()
        return pd.DataFrame(columns)

    def to_xarray(self) -> "xr.Dataset":
        """The outputs over `time` and their own axes. An axis used twice is `age` and `age_2`."""
        import xarray as xr

        arrays = self.to_numpy()
        coordinates: dict[str, Any] = {"time": ("time", self.times, {"unit": self.time_unit})}
        if self.dates is not None:
            coordinates["date"] = "time", self.dates.astype("M8[ns]")
        variables = {}
        for output in in_usual_order(self.outputs):
            names = ["run", "time"] if self._runs else ["time"]
            for number, axis in enumerate(self.dims(output)):
                name = axis.name or f"{output}_dim_{number}"
                names.append(f"{name}_{number + 1}" if name in names else name)
                if axis.name:
                    coordinates[names[-1]] = list(axis.labels)
            column = column_of(output, self.time_unit)
            variables[column_of(output, "time")] = names, arrays[column]
        return xr.Dataset(variables, coordinates)
