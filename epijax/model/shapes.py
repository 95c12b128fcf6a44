"""The shape of what a parameter holds, be that numbers, a schedule or a trigger."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from epijax.model.axes import Dims, Index, Shape, describe, shape_of
from epijax.model.schedules import (
    Overlay,
    Piecewise,
    Ramp,
    Schedule,
    Series,
    Spline,
    Window,
    daily_values,
)
from epijax.model.triggers import Trigger
from epijax.model.types import as_floats, repeated
from epijax.runtime.errors import InputError

LEVELS = ("values", "otherwise", "on", "off")
"""The fields of schedules and triggers that are in the parameter's own unit."""

_TIME_FIRST, _TIMELESS = (Piecewise, Spline, Series), (Window, Ramp, Overlay)


def is_timed(held: Any) -> bool:
    return isinstance(held, Schedule | Trigger)


@functools.singledispatch
def value_shape(held: Any) -> Shape:
    """The shape that the model's equations see on any one day."""
    if isinstance(held, Trigger):
        return held.on.shape
    if not isinstance(held, Schedule):
        return np.shape(held)
    if type(held) in _TIME_FIRST + _TIMELESS:
        return held.values.shape[type(held) in _TIME_FIRST :]
    return daily_values.eval_shape(held, np.zeros(1)).shape[1:]  # traced once for each kind


def conformed(name: str, held: Any, dims: Dims) -> Any:
    """The value over these axes. One number, or a schedule of one, serves every element."""
    shape, given = shape_of(dims), value_shape(held)
    if given == shape or held is None:
        return held
    if given:
        expected = f"one value or {describe(dims)}" if shape else "one value, of shape ()"
        raise InputError(f"{name} takes {expected}, not shape {given}.")
    if not is_timed(held):
        return repeated(held, shape)
    if type(held) not in (*_TIME_FIRST, *_TIMELESS, Trigger):
        return overlaid(held, shape)
    found = {field: getattr(held, field) for field in LEVELS if hasattr(held, field)}
    wide = {k: repeated(x[..., *(None,) * len(shape)], x.shape + shape) for k, x in found.items()}
    return dataclasses.replace(held, **wide)


def overlaid(held: Schedule | Array, shape: Shape) -> Overlay:
    """The same values, in a form that takes further layers."""
    if isinstance(held, Overlay):
        return held
    if isinstance(held, Schedule):
        return Overlay(as_floats(np.zeros(shape)), (held,), ((None,) * len(shape),))
    return Overlay(held, (), ())


def levels(held: Any) -> Iterator[tuple[Index | None, Array]]:
    """The numbers that the parameter's bounds apply to, each with the elements that it is for."""
    if not isinstance(held, Overlay):
        found = [getattr(held, field) for field in LEVELS if hasattr(held, field)]
        yield from ((None, level) for level in found or [held])
        return
    if all(any(at is not None for at in index) for index in held.indices):
        yield None, held.values
    for layer, index in zip(held.layers, held.indices, strict=True):
        yield from ((index, level) for _, level in levels(layer))
