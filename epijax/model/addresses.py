"""Names for a model's numbers: `mu`, `mu[2]`, `contact[young,old]`, `eta.end`."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from epijax.model.axes import (
    Axis,
    Dims,
    Index,
    as_key,
    element_names,
    find_index,
    remaining,
    shape_of,
)
from epijax.model.parameters import declarations, dims_of, field_name
from epijax.model.schedules import Overlay, Schedule
from epijax.model.shapes import value_shape
from epijax.model.triggers import Trigger
from epijax.runtime.errors import InputError, unknown

_NAME = re.compile(
    r"(?P<field>\w+)(?:\[(?P<first>.+?)\])?(?:\.(?P<part>\w+))?(?:\[(?P<last>.+)\])?"
)


class Address(NamedTuple):
    """A name, taken apart.

    Attributes:
        field: The model's parameter or option.
        part: The field of its schedule or trigger, if it is one.
        entry: The elements of that array, or None for all.
        layer: Which schedule of an `Overlay`.
    """

    field: str
    part: str | None
    entry: Index | None
    layer: int | None = None

    @classmethod
    def parse(cls, model: Any, name: str) -> "Address":
        """A bare name of a schedule means its `values`, and of a trigger its `on` level.

        The index of a schedule of arrays names the group for all times, as in `lockdown[old]`, or
        the segment and the group, as in `lockdown[2,old]`.
        """
        match = _NAME.fullmatch(name)
        if match is None:
            raise unknown("parameter", name, declarations(model))
        written, first, part, last = match.group("field", "first", "part", "last")
        address = cls(field_name(model, written), None, None)
        if isinstance(address.holder(model), Overlay):
            address, first = address._within_overlay(model, written, first)
        held = address.holder(model)
        if first and (part or last):
            raise InputError(f"There is no {name}: {written}[{first}] has no schedule of its own.")
        if isinstance(held, Schedule | Trigger):
            parts = [entry.name for entry in dataclasses.fields(held)]
            address = address._replace(
                part=part or ("values" if isinstance(held, Schedule) else "on")
            )
            if address.part not in parts:
                raise unknown(f"part of {address.field}", part, parts)
        elif part:
            raise InputError(
                f"{address.field} is not a schedule or a trigger, so it has no '{part}'."
            )
        if not (text := first or last):
            return address
        dims, own = address.dims(model), address.value_dims(model)
        leading = len(dims) - len(own) if own and dims[-len(own) :] == own else 0
        return address._replace(entry=find_index(written, text, dims, leading=leading))

    def holder(self, model: Any) -> Any:
        """The number, schedule or trigger that this address points into."""
        held = getattr(model, self.field)
        return held if self.layer is None else held.layers[self.layer]

    def read(self, model: Any) -> Any:
        """The whole array or setting that this address points into."""
        held = self.holder(model)
        return getattr(held, self.part) if self.part else held

    def elements(self, model: Any) -> Index | None:
        """The parameter's elements that the holder stands for, or None for all."""
        return None if self.layer is None else getattr(model, self.field).indices[self.layer]

    def value_dims(self, model: Any) -> Dims:
        """The axes of the holder's value on any one day."""
        if self.layer is not None and not value_shape(self.holder(model)):
            return ()
        dims = dims_of(model, self.field, value_shape(getattr(model, self.field)))
        return remaining(dims, self.elements(model))

    def dims(self, model: Any) -> Dims:
        """The axes of the array that `read` gives: any of time, and then the value's own."""
        shape, own = np.shape(self.read(model)), self.value_dims(model)
        is_time = self.part in getattr(self.holder(model), "times", ())
        if is_time or shape[len(shape) - len(own) :] != shape_of(own):
            own = ()
        return (*map(Axis.plain, shape[: len(shape) - len(own)]), *own)

    def positions(self, model: Any) -> np.ndarray:
        """Where the addressed numbers lie in the flattened array, in their own shape."""
        array = self.read(model)
        return np.arange(np.size(array)).reshape(np.shape(array))[as_key(self.entry)]

    def labels(self, model: Any, name: str) -> list[str]:
        """A name for each addressed number, from the `name` that was parsed."""
        if not self.positions(model).ndim:
            return [name]
        stem = name if self.entry is None else name[: name.rindex("[")]
        return element_names(stem, self.dims(model), self.entry)

    def _within_overlay(
        self, model: Any, name: str, text: str | None
    ) -> tuple["Address", str | None]:
        """The layer that an element follows, and what is left of its index."""
        overlay, dims = self.holder(model), self.value_dims(model)
        index = find_index(name, text, dims) if text else (None,) * len(dims)
        for number, covered in reversed(list(enumerate(overlay.indices))):
            if covered == index and text:
                return self._replace(layer=number), None
            if text and all(at is None for at in covered):
                return self._replace(layer=number), text
            if all(None in pair or pair[0] == pair[1] for pair in zip(covered, index, strict=True)):
                own = element_names(name, dims, covered)[0]
                raise InputError(
                    f"{own} has a schedule of its own, so name the elements of {name} singly."
                )
        return self, text
