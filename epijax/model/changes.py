"""Changing a model's fields by name, as `Model.set` and `--set` do.

All changes are made first and checked afterwards, so that their order does not matter.
"""

import dataclasses
import datetime as dt
import numbers
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from epijax.model.addresses import Address
from epijax.model.axes import Dims, as_key, find_index, remaining, split_element
from epijax.model.parameters import (
    Option,
    Parameter,
    declarations,
    declared_dims,
    dims_of,
    field_name,
)
from epijax.model.schedules import Overlay, Schedule
from epijax.model.shapes import conformed, is_timed, overlaid, value_shape
from epijax.model.triggers import Trigger
from epijax.model.types import as_floats, is_traced, repeated
from epijax.runtime.errors import InputError

T = TypeVar("T")


def changed_fields(model: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that the changes touch, with their new content."""
    fields: dict[str, Any] = {}
    declared, written, edited = declarations(model), {}, set()
    if "axes" in changes:
        fields = _with_new_axes(model, changes["axes"])
    for name, value in changes.items():
        word = first_word(name)
        field, draft = field_name(model, word), _unchecked(model, **fields)
        written[field], entry = word, declared[field]
        if isinstance(entry, Option):
            current = Address.parse(draft, name).read(draft)
            fields[field] = (
                entry.convert(value) if entry.convert else _like_option(name, current, value)
            )
        elif value is None and not entry.optional:
            raise InputError(f"{name} must be a number, not None.")
        elif name == word and _replaces(getattr(draft, field), value):
            resized = "axes" in changes and declared_dims(draft, field) is None
            held = value if isinstance(value, Schedule | Trigger | None) else _numbers(name, value)
            fields[field] = (
                held
                if resized and value_shape(held)
                else conformed(name, held, _dims(draft, field))
            )
        elif isinstance(value, Schedule | Trigger | None):
            fields[field] = _with_layer(draft, field, name, value)
        else:
            fields[field] = _with_numbers(draft, name, value)
            edited.add(field)
    for field, word in written.items():
        fields[field] = _rechecked(fields[field]) if field in edited else fields[field]
        # The model checks this too, but cannot know whether the name or the symbol was written.
        declared[field].check(word, fields[field])
    return fields


def first_word(name: str) -> str:
    """The parameter's name or symbol in an address such as `eta.end`."""
    return re.split(r"\W", name)[0] or name


def _replaces(held: Any, value: Any) -> bool:
    """A number that is given for a schedule or a trigger sets its level, and keeps its timing."""
    return not is_timed(held) or isinstance(held, Overlay) or is_timed(value) or value is None


def _dims(model: Any, field: str) -> Dims:
    return declared_dims(model, field) or dims_of(model, field, value_shape(getattr(model, field)))


def _with_new_axes(model: Any, axes: Any) -> dict[str, Any]:
    """An array that is the same in every element follows its axes to their new size."""
    declared = declarations(model)
    if "axes" not in declared:
        raise InputError("This model's axes are fixed, as its class declares them a ClassVar.")
    fields = {"axes": declared["axes"].convert(axes)}  # type: ignore[union-attr, misc]
    for name, entry in declared.items():
        held = getattr(model, name)
        is_array = isinstance(entry, Parameter) and entry.axes and hasattr(held, "ndim")
        if is_array and not is_traced(held) and not np.ptp(np.asarray(held)):
            dims = _dims(_unchecked(model, **fields), name)
            fields[name] = conformed(name, as_floats(np.ravel(held)[0]), dims)
    return fields


def _with_layer(model: Any, field: str, name: str, value: Any) -> Overlay:
    """The parameter, with a schedule for the elements that `name` means."""
    (word, text), held, dims = split_element(name), getattr(model, field), _dims(model, field)
    if not (dims and text and word.isidentifier()):
        raise InputError(
            f"{name} must be a number. Only a parameter, or a group's, can vary in time."
        )
    if not isinstance(value, Schedule) or isinstance(held, Trigger | None):
        raise InputError(
            f"{name} cannot have a rule of its own. Give {word} one trigger, with arrays."
        )
    index, under = find_index(word, text, dims), overlaid(held, value_shape(held))
    layers = dict(zip(under.indices, under.layers, strict=True))
    layers.pop(index, None)
    layers[index] = conformed(name, value, remaining(dims, index))
    return Overlay(under.values, tuple(layers.values()), tuple(layers))


def _with_numbers(model: Any, name: str, value: Any) -> Any:
    """The parameter, with new values at the address `name`."""
    address = Address.parse(model, name)
    if not (isinstance(value, str) and address.part in ("watch", "release")):
        value, dims = _numbers(name, value), remaining(address.dims(model), address.entry)
        own = len(address.value_dims(model)) if address.entry is None else 0
        if own and len(dims) > own and value.ndim == own:  # a level for each group, at all times
            value = conformed(name, value, dims[-own:])
            value = repeated(value, np.shape(address.read(model)))
        value = conformed(name, value, dims)
        if address.entry is not None:
            value = address.read(model).at[as_key(address.entry)].set(value)
    if address.part:
        value = _unchecked(address.holder(model), **{address.part: value})
    if address.layer is None:
        return value
    overlay = getattr(model, address.field)
    layers = [value if number == address.layer else x for number, x in enumerate(overlay.layers)]
    return _unchecked(overlay, layers=tuple(layers))


def _numbers(name: str, value: Any) -> Any:
    try:
        return as_floats(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number, or an even array of them, not '{value}'."
        ) from None


def _unchecked(module: T, **fields: Any) -> T:
    draft = object.__new__(type(module))
    vars(draft).update(vars(module), **fields)
    return draft


def _rechecked(held: Any) -> Any:
    if isinstance(held, Overlay):
        return dataclasses.replace(held, layers=tuple(map(_rechecked, held.layers)))
    return dataclasses.replace(held) if isinstance(held, Schedule | Trigger) else held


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
