"""Declaring a model's parameters and options, and checking values against them."""

import dataclasses
import datetime as dt
import inspect
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from epijax.model.axes import Axes, Dims, Index, Shape, as_key, describe, shape_of
from epijax.model.schedules import Schedule
from epijax.model.shapes import levels
from epijax.model.triggers import Trigger
from epijax.model.types import as_floats, is_traced
from epijax.runtime.errors import InputError, unknown

Ends = tuple[Any, Any]
"""A lower and an upper end: numbers, or arrays with one for each element."""


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What a model says about one of its numbers."""

    description: str
    unit: str
    bounds: Ends
    symbol: str | None
    typical: Ends | None
    optional: bool
    scale: str = "linear"
    axes: tuple[str, ...] | None = None

    def check(self, name: str, value: Any) -> None:
        if value is None or self._allows_number(value) or is_traced(value):
            return
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value)):
            raise InputError(f"{name} must be a finite number.")
        for index, level in levels(value):
            numbers = np.asarray(level)
            if not np.isfinite(numbers).all():
                raise InputError(f"{name} must be a finite number.")
            lower, upper = ends_over(name, self.bounds, numbers.shape, index)
            for number, end in zip(numbers[numbers < lower], lower[numbers < lower], strict=True):
                raise InputError(f"{name} = {number:g} is below its lower bound {end:g}.")
            for number, end in zip(numbers[numbers > upper], upper[numbers > upper], strict=True):
                raise InputError(f"{name} = {number:g} is above its upper bound {end:g}.")

    def _allows_number(self, value: Any) -> bool:
        """A quick pass for the usual case, since every copy of a model checks all its values."""
        lower, upper = self.bounds
        is_known = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
        if not (
            is_known
            and not value.shape
            and isinstance(lower, int | float)
            and isinstance(upper, int | float)
        ):
            return False
        return math.isfinite(number := float(value)) and lower <= number <= upper


def ends_over(name: str, ends: Ends, shape: Shape, index: Index | None = None) -> np.ndarray:
    """Both ends for each number of an array, which may be for the elements at `index` only."""
    arrays = [np.asarray(end, float) for end in ends]
    try:
        return np.array([np.broadcast_to(x[as_key(index)] if x.ndim else x, shape) for x in arrays])
    except (ValueError, IndexError):
        given = max(x.shape for x in arrays)
        raise InputError(f"{name} has shape {shape}, but its range has shape {given}.") from None


@dataclasses.dataclass(frozen=True)
class Option:
    """What a model says about a setting that changes its equations or their shape."""

    description: str
    choices: tuple[Any, ...] | None
    bounds: tuple[float, float] | None
    symbol: None = None
    convert: Callable[[Any], Any] | None = None
    """Puts what a user gives into a form that can be hashed."""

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
    bounds: Ends = (-math.inf, math.inf),
    symbol: str | None = None,
    typical: Ends | None = None,
    scale: Literal["linear", "log"] = "linear",
    axes: str | Sequence[str] | None = None,
) -> Any:
    """Declare a field of a model that has gradients and may be a schedule or a trigger.

    Args:
        default: A number, a list of numbers, a schedule, a trigger or None. Or a function that
            returns one, so that importing the model does not start JAX.
        description: A few words for tables and help.
        unit: As it should be printed.
        bounds: The values that make sense, ends included. Either end may be an array.
        symbol: A second name for it, such as the letter that a paper uses.
        typical: Where searches start and default priors lie, if that is much narrower than
            the bounds.
        scale: With `log`, starts, steps, default priors and sweeps are even in its logarithm.
        axes: The model's axes that it is an array over. One number then serves every element.
    """
    if scale not in ("linear", "log"):
        raise unknown("scale", str(scale), ("linear", "log"))
    if scale == "log":
        if np.any(np.isfinite(bounds[0]) & np.less(bounds[0], 0)):
            raise InputError(f"'{description}' is on a log scale, so its bounds cannot be below 0.")
        bounds = np.maximum(bounds[0], 0.0).tolist(), bounds[1]
    names = None if axes is None else (axes,) if isinstance(axes, str) else tuple(axes)
    declared = Parameter(description, unit, bounds, symbol, typical, default is None, scale, names)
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


def converted_option(default: Any, description: str, convert: Callable[[Any], Any]) -> Any:
    """An option whose values `convert` checks and makes hashable."""
    return _field(Option(description, None, None, convert=convert), default)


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
    if isinstance(declared, Option) and (convert := declared.convert):
        return eqx.field(
            default=convert(default),
            converter=convert,
            static=True,
            kw_only=True,
            metadata=metadata,
        )
    if isinstance(declared, Option):
        return eqx.field(default=default, static=True, metadata=metadata)
    is_factory = callable(default) and not isinstance(default, Schedule)
    factory = default if is_factory else lambda: default
    return eqx.field(default_factory=factory, converter=_leaf, metadata=metadata)


def declarations(model: Any) -> dict[str, Parameter | Option]:
    """The parameters and options of a model or its class, by field name."""
    kind = model if isinstance(model, type) else type(model)
    if kind not in _declared:
        fields = [field for field in dataclasses.fields(kind) if "epijax" in field.metadata]
        _declared[kind] = {field.name: field.metadata["epijax"] for field in fields}
    return dict(_declared[kind])


_declared = weakref.WeakKeyDictionary[type, dict[str, Parameter | Option]]()


def field_name(model: Any, name: str) -> str:
    """The field that `name` or a symbol stands for."""
    declared = declarations(model)
    names = {entry.symbol: field for field, entry in declared.items() if entry.symbol}
    names |= {field: field for field in declared}
    if name not in names:
        raise unknown("parameter", name, names)
    return names[name]


def declared_dims(model: Any, name: str) -> Dims | None:
    """The axes of a parameter or an output, if the model states them."""
    declared = declarations(model).get(name)
    names = declared.axes if isinstance(declared, Parameter) else None
    names = model.output_axes.get(name.removesuffix("_deviation"), names)
    if names is None:
        return None
    return Axes(model.axes).named([names] if isinstance(names, str) else names, name)


def dims_of(model: Any, name: str, shape: Shape) -> Dims:
    """The axes of a parameter or an output of this shape: as stated, or else by their sizes."""
    if not shape:
        return ()
    dims = declared_dims(model, name) or Axes(model.axes).matching(shape)
    if shape_of(dims) != shape:
        raise InputError(f"{name} has shape {shape}, but is declared with {describe(dims)}.")
    return dims


def unset_value(model: Any, field: str) -> Any:
    """What a parameter is when nothing sets it."""
    declared: Any = next(each for each in dataclasses.fields(model) if each.name == field)
    return _leaf(declared.default_factory())


def _leaf(value: Any) -> Any:
    return value if value is None or isinstance(value, Schedule | Trigger) else as_floats(value)
