"""Declaring a model's parameters and options, and checking values against them."""

import dataclasses
import datetime as dt
import inspect
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from epijax.model.schedules import Schedule
from epijax.model.triggers import Trigger
from epijax.model.types import as_floats, is_traced
from epijax.runtime.errors import InputError, unknown

LEVELS = ("values", "otherwise", "on", "off")
"""The fields of schedules and triggers that are in the parameter's own unit."""


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What a model says about one of its numbers."""

    description: str
    unit: str
    bounds: tuple[float, float]
    symbol: str | None
    typical: tuple[float, float] | None
    optional: bool

    def check(self, name: str, value: Any) -> None:
        if value is None or is_traced(value):
            return
        levels = [getattr(value, field) for field in LEVELS if hasattr(value, field)] or [value]
        numbers = np.concatenate([np.ravel(np.asarray(level)) for level in levels])
        lower, upper = self.bounds
        undefined = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value))
        if undefined or not np.isfinite(numbers).all():
            raise InputError(f"{name} must be a finite number.")
        if numbers.min() < lower:
            raise InputError(f"{name} = {numbers.min():g} is below its lower bound {lower:g}.")
        if numbers.max() > upper:
            raise InputError(f"{name} = {numbers.max():g} is above its upper bound {upper:g}.")


@dataclasses.dataclass(frozen=True)
class Option:
    """What a model says about a setting that changes its equations or their shape."""

    description: str
    choices: tuple[Any, ...] | None
    bounds: tuple[float, float] | None
    symbol: None = None

    def check(self, name: str, value: Any) -> None:
        if self.choices is not None and value not in self.choices:
            raise unknown(f"value of {name}", str(value), map(str, self.choices))
        if self.bounds is not None and not self.bounds[0] <= value <= self.bounds[1]:
            raise InputError(
                f"{name} = {value} is outside its bounds, {self.bounds[0]:g} to {self.bounds[1]:g}."
            )


def parameter(
    default: Any,
    description: str,
    *,
    unit: str = "",
    bounds: tuple[float, float] = (-math.inf, math.inf),
    symbol: str | None = None,
    typical: tuple[float, float] | None = None,
) -> Any:
    """Declare a field of a model that has gradients and may be a schedule or a trigger.

    Args:
        default: A number, a list of numbers, a schedule, a trigger or None. Or a function that
            returns one, so that importing the model does not start JAX.
        description: A few words for tables and help.
        unit: As it should be printed.
        bounds: The values that make sense, ends included.
        symbol: A second name for it, such as the letter that a paper uses.
        typical: Where searches start and default priors lie, if that is much narrower than
            the bounds.
    """
    declared = Parameter(description, unit, bounds, symbol, typical, optional=default is None)
    return _field(declared, default)


def option(
    default: Any,
    description: str,
    *,
    choices: Sequence[Any] | None = None,
    bounds: tuple[float, float] | None = None,
) -> Any:
    """Declare a field that selects equations or a size. Changing it compiles the model anew."""
    return _field(Option(description, None if choices is None else tuple(choices), bounds), default)


def declare_plain_fields(cls: type) -> None:
    """Let a subclass write `days = 730` or `beta: float = 0.3`.

    An inherited field keeps its declaration and takes the new default. A new one becomes a
    parameter if it is a number, and otherwise an option.
    """
    annotations = inspect.get_annotations(cls)
    inherited = {
        k: v
        for base in cls.__bases__[::-1]
        if dataclasses.is_dataclass(base)
        for k, v in declarations(base).items()
    }
    for name, value in list(vars(cls).items()):
        if isinstance(value, dataclasses.Field) or "ClassVar" in str(annotations.get(name)):
            continue
        if name in inherited:
            setattr(cls, name, _field(inherited[name], value))
            annotations.setdefault(name, Any)
        elif name in annotations:
            is_option = isinstance(value, str | bool | dt.date)
            setattr(cls, name, (option if is_option else parameter)(value, ""))
    cls.__annotations__ = annotations


def _field(declared: Parameter | Option, default: Any) -> Any:
    metadata = {"epijax": declared}
    if isinstance(declared, Option):
        return eqx.field(default=default, static=True, metadata=metadata)
    is_factory = callable(default) and not isinstance(default, Schedule)
    factory = default if is_factory else lambda: default
    return eqx.field(default_factory=factory, converter=_leaf, metadata=metadata)


def declarations(model: Any) -> dict[str, Parameter | Option]:
    """The parameters and options of a model or its class, by field name."""
    fields = dataclasses.fields(model)
    return {field.name: field.metadata["epijax"] for field in fields if "epijax" in field.metadata}


def field_name(model: Any, name: str) -> str:
    """The field that `name` or a symbol stands for."""
    declared = declarations(model)
    names = {entry.symbol: field for field, entry in declared.items() if entry.symbol}
    names |= {field: field for field in declared}
    if name not in names:
        raise unknown("parameter", name, names)
    return names[name]


def unset_value(model: Any, field: str) -> Any:
    """What a parameter is when nothing sets it."""
    declared: Any = next(each for each in dataclasses.fields(model) if each.name == field)
    return _leaf(declared.default_factory())


def _leaf(value: Any) -> Any:
    return value if value is None or isinstance(value, Schedule | Trigger) else as_floats(value)
