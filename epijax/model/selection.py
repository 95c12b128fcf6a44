"""Some of a model's numbers, seen as one flat vector. This is what a verb varies."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from epijax.model.addresses import Address
from epijax.model.base import Model
from epijax.model.parameters import LEVELS, Parameter, declarations
from epijax.model.schedules import Schedule
from epijax.model.types import is_traced
from epijax.runtime.errors import InputError

M = TypeVar("M", bound=Model)
Bounds = Mapping[str, tuple[float, float]]


class Entry(NamedTuple):
    """One selected name, and its place in the vector."""

    name: str
    address: Address
    offset: int
    size: int
    indexed: bool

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
            for other in entries:
                ends = {other.address.entry, address.entry}
                if other.address[:2] == address[:2] and (None in ends or len(ends) == 1):
                    raise InputError(f"'{name}' repeats '{other.name}'. Name each parameter once.")
            whole = address.entry is None
            offset, size = sum(entry.size for entry in entries), held.size if whole else 1
            entries.append(Entry(name, address, offset, size, whole and held.ndim > 0))
        if not entries:
            raise InputError("Name at least one parameter to vary.")
        self.entries = tuple(entries)

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    @property
    def labels(self) -> list[str]:
        """One name for each element of the vector."""
        return [
            f"{entry.name}[{index}]" if entry.indexed else entry.name
            for entry in self.entries
            for index in range(entry.size)
        ]

    def read(self, model: Model) -> Float[np.ndarray, " n"]:
        """The model's present values. This works under `jit` too."""
        xp = jax.numpy if is_traced(model) else np
        arrays = [(e.address.entry, xp.asarray(e.address.read(model))) for e in self.entries]
        return xp.concatenate([xp.ravel(x if index is None else x[index]) for index, x in arrays])

    def write(self, model: M, vector: Float[Array | np.ndarray, " n"]) -> M:
        """The model with these values. They are not checked, so this works under `jit`."""
        for entry in self.entries:
            held, values = entry.address.read(model), vector[entry.span]
            if entry.address.entry is None:
                held = jax.device_put(values.reshape(held.shape).astype(held.dtype))
            else:
                held = held.at[entry.address.entry].set(values[0])
            model = eqx.tree_at(entry.address.read, model, held)
        return model

    def split(self, vector: Float[np.ndarray, "*batch n"]) -> dict[str, Float[np.ndarray, "..."]]:
        """The vector by name, each with its values along the last axis."""
        return {entry.name: np.asarray(vector)[..., entry.span] for entry in self.entries}

    def bounds(self, model: Model, narrower: Bounds | None = None) -> Float[np.ndarray, "2 n"]:
        """Lower and upper bounds: the declared ones, or `narrower` ones by name or label."""
        limits = self._tabulate([_declared(model, entry.address)[0] for entry in self.entries])
        for name, (lower, upper) in (narrower or {}).items():
            span = self._span(name)
            widest = limits[0, span].max(), limits[1, span].min()
            if not widest[0] <= lower < upper <= widest[1]:
                raise InputError(
                    f"The range {lower:g} to {upper:g} of {name} must be increasing and within "
                    f"its bounds, {widest[0]:g} to {widest[1]:g}."
                )
            limits[:, span] = [[lower], [upper]]
        return limits

    def typical(self, model: Model, narrower: Bounds | None = None) -> Float[np.ndarray, "2 n"]:
        """A finite range within the bounds, for starting points, scales and default priors.

        It is the declared typical range, or else the bounds, or where those are infinite a
        range around the present value.
        """
        limits, present = self.bounds(model, narrower), self.read(model)
        declared = self._tabulate([_declared(model, entry.address)[1] for entry in self.entries])
        reach = np.where(present == 0, 1.0, np.abs(present))
        ranges = np.where(np.isfinite(declared), declared, limits)
        ranges = np.where(np.isfinite(ranges), ranges, [present - reach, present + reach])
        ranges = np.clip(ranges, *limits)
        fallback = np.where(np.isfinite(limits), limits, [limits[1] - reach, limits[0] + reach])
        return np.where(ranges[0] < ranges[1], ranges, fallback)

    def _tabulate(self, ranges: list[tuple[float, float]]) -> Float[np.ndarray, "2 n"]:
        return np.repeat(np.array(ranges, float).T, [entry.size for entry in self.entries], axis=1)

    def _span(self, name: str) -> slice:
        spans = {label: slice(index, index + 1) for index, label in enumerate(self.labels)}
        spans |= {entry.name: entry.span for entry in self.entries}
        if name not in spans:
            varied = ", ".join(entry.name for entry in self.entries)
            raise InputError(f"There is a range for {name}, which is not varied ({varied}).")
        return spans[name]


def _declared(model: Model, address: Address) -> tuple[tuple[float, float], tuple[float, float]]:
    """The bounds and the typical range at an address."""
    declared, held = declarations(model)[address.field], getattr(model, address.field)
    if isinstance(declared, Parameter) and address.part in (None, *LEVELS):
        return declared.bounds, declared.typical or declared.bounds
    if isinstance(held, Schedule):
        return (-math.inf, math.inf), (model.first_day, model.last_day)
    return (-math.inf, math.inf), (-math.inf, math.inf)
