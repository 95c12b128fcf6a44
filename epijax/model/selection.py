"""Some of a model's numbers, seen as one flat vector. This is what a verb varies."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from epijax.model.addresses import Address
from epijax.model.axes import Shape, as_key
from epijax.model.base import Model
from epijax.model.parameters import Ends, Parameter, declarations, ends_over
from epijax.model.schedules import Schedule
from epijax.model.shapes import LEVELS
from epijax.model.types import is_traced
from epijax.runtime.errors import InputError

M = TypeVar("M", bound=Model)
Bounds = Mapping[str, Ends]
_DECADES = 100.0  # how far a log scale reaches from the present value, where nothing else ends it


class Entry(NamedTuple):
    """One selected name, and its place in the vector."""

    name: str
    address: Address
    offset: int
    shape: Shape
    labels: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)


class Selection(eqx.Module):
    """Names such as `mu` (all its values), `mu[2]`, `mu.breaks` or `lockdown.start`.

    It holds no values, so it can be passed through `jit` and used on any model of that shape.
    """

    entries: tuple[Entry, ...] = eqx.field(static=True)

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        entries: list[Entry] = []
        for name in [names] if isinstance(names, str) else names:
            address = Address.parse(model, name)
            held = address.read(model)
            if not eqx.is_array(held):
                raise InputError(f"{name} is not a number in this model, so it cannot be varied.")
            positions = address.positions(model)
            for other in entries:
                if _shared(model, other, address).size:
                    raise InputError(f"'{name}' repeats '{other.name}'. Name each parameter once.")
            offset, labels = sum(entry.size for entry in entries), address.labels(model, name)
            entries.append(Entry(name, address, offset, positions.shape, tuple(labels)))
        if not entries:
            raise InputError("Name at least one parameter to vary.")
        self.entries = tuple(entries)

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    @property
    def labels(self) -> list[str]:
        """One name for each element of the vector."""
        return [label for entry in self.entries for label in entry.labels]

    def read(self, model: Model) -> Float[np.ndarray, " n"]:
        """The model's present values. This works under `jit` too."""
        xp = jax.numpy if is_traced(model) else np
        arrays = [(e.address.entry, xp.asarray(e.address.read(model))) for e in self.entries]
        return xp.concatenate([xp.ravel(x[as_key(index)]) for index, x in arrays])

    def write(self, model: M, vector: Float[Array | np.ndarray, " n"]) -> M:
        """The model with these values. They are not checked, so this works under `jit`."""
        for entry in self.entries:
            held, values = entry.address.read(model), vector[entry.span]
            if entry.address.entry is None:
                held = jax.device_put(values.reshape(held.shape).astype(held.dtype))
            else:
                held = held.at[as_key(entry.address.entry)].set(values.reshape(entry.shape))
            model = eqx.tree_at(entry.address.read, model, held)
        return model

    def split(self, vector: Float[np.ndarray, "*batch n"]) -> dict[str, Float[np.ndarray, "..."]]:
        """The vector by name, each in its own shape on the last axes. A number has shape (1,)."""
        vector = np.asarray(vector)
        return {
            entry.name: vector[..., entry.span].reshape(*vector.shape[:-1], *(entry.shape or (1,)))
            for entry in self.entries
        }

    def places(self, model: Model, name: str) -> Int[np.ndarray, "..."]:
        """Where in the vector a name, a label or any part of them lies, in its own shape."""
        for entry in self.entries:
            if name == entry.name:
                return np.arange(self.size)[entry.span].reshape(entry.shape)
        if name in (labels := self.labels):
            return np.array(labels.index(name))
        address = Address.parse(model, name)
        for entry in self.entries:
            if (found := _shared(model, entry, address)).size == address.positions(model).size:
                return entry.offset + found.reshape(address.positions(model).shape)
        varied = ", ".join(entry.name for entry in self.entries)
        raise InputError(f"{name} is not varied ({varied}).")

    def bounds(self, model: Model, narrower: Bounds | None = None) -> Float[np.ndarray, "2 n"]:
        """Lower and upper bounds: the declared ones, or `narrower` ones by name or label."""
        limits = np.hstack([_declared(model, entry, typical=False) for entry in self.entries])
        for name, ends in (narrower or {}).items():
            places = self.places(model, name)
            wanted, widest = ends_over(name, ends, places.shape), limits[:, places]
            pairs = zip(wanted.reshape(2, -1).T, widest.reshape(2, -1).T, strict=True)
            for (lower, upper), (least, most) in pairs:
                if not least <= lower < upper <= most:
                    raise InputError(
                        f"The range {lower:g} to {upper:g} of {name} must be increasing and within "
                        f"its bounds, {least:g} to {most:g}."
                    )
            limits[:, places] = wanted
        return limits

    def typical(self, model: Model, narrower: Bounds | None = None) -> Float[np.ndarray, "2 n"]:
        """A finite range within the bounds, for starting points, scales and default priors.

        It is the declared typical range, or else the bounds, or where those are infinite a
        range around the present value. On a log scale it lies above 0.
        """
        limits, present = self.bounds(model, narrower), self.read(model)
        declared = np.hstack([_declared(model, entry, typical=True) for entry in self.entries])
        reach, log = np.where(present == 0, 1.0, np.abs(present)), self.logarithmic(model)
        around = np.where(
            log, [reach / _DECADES, reach * _DECADES], [present - reach, present + reach]
        )
        ranges = np.where(np.isfinite(declared), declared, limits)
        ranges = np.clip(np.where(np.isfinite(ranges), ranges, around), *limits)
        fallback = np.where(np.isfinite(limits), limits, [limits[1] - reach, limits[0] + reach])
        lower, upper = np.where(ranges[0] < ranges[1], ranges, fallback)
        return np.array(
            [np.where(log & (lower <= 0), np.minimum(reach, upper) / _DECADES, lower), upper]
        )

    def logarithmic(self, model: Model) -> Bool[np.ndarray, " n"]:
        """Which values are declared on a log scale."""
        levels = [_parameter(model, entry.address) for entry in self.entries]
        is_log = [each is not None and each.scale == "log" for each in levels]
        return np.repeat(is_log, [entry.size for entry in self.entries])


def _shared(model: Model, entry: Entry, address: Address) -> Int[np.ndarray, " n"]:
    """Which of an entry's numbers lie at an address."""
    if entry.address._replace(entry=None) != address._replace(entry=None):
        return np.zeros(0, int)
    return np.flatnonzero(np.isin(entry.address.positions(model), address.positions(model)))


def _parameter(model: Model, address: Address) -> Parameter | None:
    """The declaration, unless the address is of a time or a threshold."""
    declared = declarations(model)[address.field]
    return declared if isinstance(declared, Parameter) and address.part in (None, *LEVELS) else None


def _declared(model: Model, entry: Entry, *, typical: bool) -> Float[np.ndarray, "2 size"]:
    """The bounds or the typical range of an entry's numbers."""
    address, ends = entry.address, (-math.inf, math.inf)
    if declared := _parameter(model, address):
        ends = (typical and declared.typical) or declared.bounds
    elif typical and isinstance(address.holder(model), Schedule):
        ends = model.first_day, model.last_day
    whole = ends_over(entry.name, ends, np.shape(address.read(model)), address.elements(model))
    return whole[as_key(address.entry)].reshape(2, -1)
