"""Changing a model's fields by name, as `Model.set` and `--set` do."""

import dataclasses
import datetime as dt
import numbers
import re
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from epijax.model.parameters import Option, declarations, field_name
from epijax.model.schedules import Schedule
from epijax.model.triggers import Trigger
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError, unknown


class Address(NamedTuple):
    """A name such as `mu`, `mu[2]`, `mu.breaks` or `lockdown.start`, taken apart."""

    field: str
    part: str | None
    entry: int | None

    @classmethod
    def parse(cls, model: Any, name: str) -> "Address":
        """A bare name of a schedule means its `values`, and of a trigger its `on` level."""
        match = re.fullmatch(r"(\w+)(?:\.(\w+))?(?:\[(\d+)\])?", name)
        if match is None:
            raise unknown("parameter", name, declarations(model))
        field, part = field_name(model, match[1]), match[2]
        held = getattr(model, field)
        if isinstance(held, Schedule | Trigger):
            parts = [entry.name for entry in dataclasses.fields(held)]
            part = part or ("values" if isinstance(held, Schedule) else "on")
            if part not in parts:
                raise unknown(f"part of {field}", part, parts)
        elif part:
            raise InputError(f"{field} is not a schedule or a trigger, so it has no '{part}'.")
        address = cls(field, part, int(match[3]) if match[3] else None)
        shape = np.shape(address.read(model))
        if address.entry is not None and not (shape and address.entry < shape[0]):
            count = f"{shape[0]} values, numbered from 0" if shape else "one value"
            raise InputError(f"There is no {name}: {match[1]} has {count}.")
        return address

    def read(self, model: Any) -> Any:
        """The whole array or setting that this address points into."""
        held = getattr(model, self.field)
        return getattr(held, self.part) if self.part else held


def changed_field(model: Any, name: str, value: Any) -> dict[str, Any]:
    """The field that `name = value` touches, with its new content."""
    address = Address.parse(model, name)
    current = address.read(model)
    declared = declarations(model)[address.field]
    if isinstance(declared, Option):
        return {address.field: _like_option(name, current, value)}
    if value is None and not declared.optional:
        raise InputError(f"{name} must be a number, not None.")
    if isinstance(value, Schedule | Trigger):
        if not address.part and np.ndim(current):
            raise InputError(
                f"{name} is a list of {len(current)} numbers, and cannot vary in time."
            )
    elif value is not None:
        if not isinstance(value, str) or address.part not in ("watch", "release"):
            value = _like_array(name, current, value, address)
        if address.part:
            value = dataclasses.replace(getattr(model, address.field), **{address.part: value})
    # The model checks this too, but does not know whether the user wrote the name or the symbol.
    declared.check(re.split(r"\W", name)[0], value)
    return {address.field: value}


def _like_array(name: str, current: Any, value: Any, address: Address) -> Any:
    try:
        value = as_floats(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not '{value}'.") from None
    shape = () if address.entry is not None else np.shape(current)
    if value.ndim and value.shape != shape:
        expected = f"one value or {shape[0]}" if shape else "one value"
        raise InputError(f"{name} takes {expected}, not {value.size}.")
    if address.entry is not None:
        return current.at[address.entry].set(value)
    return value if value.shape == shape else jnp.broadcast_to(value, shape)


def _like_option(name: str, current: Any, value: Any) -> Any:
    if name == "start_date":
        try:
            return value and dt.date.fromisoformat(str(value))
        except ValueError:
            raise InputError(f"start_date must be like 2020-02-24, not '{value}'.") from None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if isinstance(current, bool):
        if value not in (True, False):
            raise InputError(f"{name} must be true or false, not '{value}'.")
    elif isinstance(current, int):
        if not (is_number and float(value).is_integer()):
            raise InputError(f"{name} must be a whole number, not '{value}'.")
    elif isinstance(current, float) and not is_number:
        raise InputError(f"{name} must be a number, not '{value}'.")
    return type(current)(value) if isinstance(current, int | float) else value
