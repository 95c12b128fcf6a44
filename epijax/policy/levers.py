"""All the controls as one vector, and how that vector enters a model."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from epijax.model.addresses import Address
from epijax.model.axes import Dims, Index, as_key, element_names, remaining, shape_of
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.parameters import unset_value
from epijax.model.schedules import Overlay, Piecewise, Ramp, Window
from epijax.model.selection import Entry, Selection
from epijax.model.shapes import is_timed, overlaid, value_shape
from epijax.model.triggers import Trigger
from epijax.model.types import is_traced
from epijax.policy.controls import Control, as_periods
from epijax.runtime.errors import InputError

MAX_VALUES = 2_000
_WIDE = 100  # a positive range that spans this factor is searched in logarithms
_APART = 0.001  # days that chosen times keep between them, beyond what their schedule needs
_ORDERED = ("start", "end", "stop", "breaks")
_HYSTERESIS = 0.01  # of their size, by which a trigger's chosen thresholds differ


class Writer(NamedTuple):
    """The part of the levers that compiled code needs."""

    selection: Selection
    """The controls, followed by the parameters that are linked to them."""
    source: Int[np.ndarray, " m"]
    """The chosen value that each number follows, as `intercept + slope * value`."""
    intercept: Float[np.ndarray, " m"]
    slope: Float[np.ndarray, " m"]
    bounds: Float[np.ndarray, "2 m"]

    def __call__(self, model: Model, values: Float[Array | np.ndarray, " n"]) -> Model:
        xp, (lower, upper) = jnp if is_traced(values) else np, self.bounds
        wanted = self.intercept + self.slope * values[self.source]
        # `clip` would halve the gradient on a bound.
        held = xp.where(wanted < lower, lower, xp.where(wanted > upper, upper, wanted))
        return self.selection.write(model, held)


class Lever(NamedTuple):
    """One control's place in the vector."""

    name: str
    groups: list[str]
    """Their labels. A control of one group, or of no array, has just an empty one."""
    places: Int[np.ndarray, "period group"]
    """Groups that share their choices have the same column."""
    has_periods: bool

    @property
    def paths(self) -> dict[str, Int[np.ndarray, " period"]]:
        """The places of each run of choices, under the labels of the groups that share it."""
        firsts = self.places[0]
        labels = np.array(self.groups)
        return {
            ", ".join(labels[firsts == first]): self.places[:, np.argmax(firsts == first)]
            for first in np.unique(firsts)
        }


@dataclasses.dataclass(frozen=True, eq=False)
class Levers:
    """The chosen values as one vector. The search works in its unit box."""

    each: tuple[Lever, ...]
    chosen: Selection
    box: Box
    write: Writer
    touched: tuple[tuple[str, Index | None], ...]
    """Each parameter that policy changes, with the elements if it is not all of them."""
    moves_times: bool
    """Whether the time of a switch is among the choices."""

    @property
    def size(self) -> int:
        return len(self.box.present)

    @functools.cached_property
    def paths(self) -> list[Int[np.ndarray, " period"]]:
        """The places of each run of choices, in the order of time."""
        return [path for lever in self.each for path in lever.paths.values()]

    def repeating(
        self, values: Float[np.ndarray, " n"], is_idle: Bool[np.ndarray, " n"]
    ) -> Float[np.ndarray, " n"]:
        """With each idle choice as in the period before, if there is one."""
        values = values.copy()
        for path in (x for lever in self.each if lever.has_periods for x in lever.paths.values()):
            for before, place in itertools.pairwise(path):
                values[place] = values[before if is_idle[place] else place]
        return values

    def bounded(self, model: Model, controls: Sequence[Control]) -> "Levers":
        """With this model's values for the bounds that are named."""
        if not any(control.named_ends for control in controls):
            return self
        source = self.write.source[: self.chosen.size]
        return dataclasses.replace(self, box=_box(model, controls, self.chosen, source))

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(field for field, _ in self.touched))

    def values(self, unit: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch n"]:
        """The ends of the unit box are the bounds exactly."""
        lower, upper = self.box.bounds
        return np.where(unit <= 0, lower, np.where(unit >= 1, upper, self.box.from_unit(unit)))

    def split(self, values: Float[np.ndarray, " n"]) -> dict[str, Float[np.ndarray, "..."]]:
        """The values by control, time first. A shared choice appears in each of its groups."""
        return self.chosen.split(values[self.write.source[: self.chosen.size]])

    def joined(self, numbers: Float[np.ndarray, "start m"]) -> Float[np.ndarray, "start n"]:
        """From all the controls' numbers to the vector. Groups that share have their mean."""
        source = self.write.source[: self.chosen.size]
        return np.array([_means(row, source) for row in numbers])

    def released(self, model: Model) -> Model:
        """Doing nothing: all that policy touches has the model's default."""
        for field, index in self.touched:
            default, held = unset_value(model, field), getattr(model, field)
            shape = value_shape(held)
            if index is None or default is None or is_timed(default) or isinstance(held, Trigger):
                model = dataclasses.replace(model, **{field: default})
                continue
            if default.shape not in ((), shape):
                continue  # the default is for other groups than this model has
            level = jnp.broadcast_to(default, shape)[as_key(index)]
            under, constant = overlaid(held, shape), Window(level, 0, 0, otherwise=level)
            layered = Overlay(under.values, (*under.layers, constant), (*under.indices, index))
            idle: Any = layered if is_timed(held) else held.at[as_key(index)].set(level)
            model = dataclasses.replace(model, **{field: idle})
        return model


def attach(model: Model, controls: Sequence[Control]) -> tuple[Model, Levers]:
    """The model with periods for each control that has them, and the levers that work it."""
    periods = {
        name: as_periods(model, name, control.edges(model), int(lag))
        for control in controls
        if control.has_periods
        for name, lag in [(control.name, control.lag), *((link, 0) for link in control.links)]
    }
    model, names = model.set(**periods), [control.name for control in controls]
    chosen, each, size = Selection(model, names), [], 0
    for control, entry in zip(controls, chosen.entries, strict=True):
        each.append(_lever(model, control, entry, size))
        size = int(each[-1].places.max()) + 1
    if size > MAX_VALUES:
        raise InputError(
            f"There are {size} values to choose, and at most {MAX_VALUES} can be. "
            "Give the control a longer 'every', or let groups share their choices."
        )
    writer = _writer(model, controls, each)
    box = _box(model, controls, chosen, writer.source[: chosen.size])
    addresses = [entry.address for entry in writer.selection.entries]
    touched = tuple(dict.fromkeys((x.field, _groups(model, x)[1]) for x in addresses))
    moves_times = any(is_time(model, address) for address in addresses)
    return model, Levers(tuple(each), chosen, box, writer, touched, moves_times)


def disorder(model: Model, selection: Selection) -> list[Float[Array, " _"]]:
    """Positive where chosen times or thresholds have changed places."""
    addresses = [entry.address for entry in selection.entries]
    ordered = [x for x in addresses if x.part in _ORDERED]
    gaps = []
    for address in dict.fromkeys(x._replace(part=None, entry=None) for x in ordered):
        held = address.holder(model)
        if isinstance(held, Piecewise):
            gaps.append((1 + _APART - jnp.diff(held.breaks)) / model.days)
        elif isinstance(held, Window | Ramp):
            gaps.append(jnp.ravel(_APART + held.start - held.end) / model.days)
        elif isinstance(held, Trigger) and held.release in (None, held.watch):
            size = jnp.abs(held.start) + jnp.abs(held.stop) + 1e-300
            gaps.append(_HYSTERESIS + jnp.ravel((held.stop - held.start) / size))
    return gaps


def count_disorder(model: Model, selection: Selection) -> int:
    if not any(entry.address.part in _ORDERED for entry in selection.entries):
        return 0
    return sum(gaps.size for gaps in jax.eval_shape(lambda x: disorder(x, selection), model))


def _groups(model: Model, address: Address) -> tuple[Dims, Index | None]:
    """The axes of the groups at an address, and which of the parameter's elements they are."""
    own, dims = address.value_dims(model), address.dims(model)
    if not own or is_time(model, address) or dims[-len(own) :] != own:
        return (), address.elements(model)
    index = address.entry and address.entry[-len(own) :]
    return remaining(own, index), index if address.layer is None else address.elements(model)


def _lever(model: Model, control: Control, entry: Entry, offset: int) -> Lever:
    groups = _groups(model, entry.address)[0]
    choices = control.choices(groups).ravel()
    periods = np.arange(entry.size // choices.size)[:, None]
    labels = [name[1:-1] for name in element_names("", groups)]
    places = offset + periods * (choices.max() + 1) + choices
    return Lever(control.name, labels, places, control.has_periods)


def _writer(model: Model, controls: Sequence[Control], levers: Sequence[Lever]) -> Writer:
    links = [
        (name, lever, line)
        for control, lever in zip(controls, levers, strict=True)
        for name, line in control.links.items()
    ]
    written = [(lever.name, lever, (0.0, 1.0)) for lever in levers] + links
    selection = Selection(model, [name for name, _, _ in written])
    shapes = {x.name: shape_of(_groups(model, x.address)[0]) for x in selection.entries}
    sources, lines = [], []
    for entry, (name, lever, line) in zip(selection.entries, written, strict=True):
        if shapes[lever.name] not in ((), shapes[name]):
            raise InputError(
                f"{name} has shape {shapes[name]}, so it cannot follow {lever.name}, which has "
                f"shape {shapes[lever.name]}. Link it to a control of one group."
            )
        sources.append(np.repeat(lever.places.ravel(), entry.size // lever.places.size))
        lines += [line] * entry.size
    intercept, slope = np.array(lines, float).T
    return Writer(selection, np.concatenate(sources), intercept, slope, selection.bounds(model))


def _box(
    model: Model, controls: Sequence[Control], chosen: Selection, source: Int[np.ndarray, " m"]
) -> Box:
    """A shared choice keeps within the bounds of all its groups."""
    ends = chosen.bounds(model, {x.name: x.ends(model) for x in controls if x.bounds is not None})
    sizes = [entry.size for entry in chosen.entries]
    are_times = np.repeat([is_time(model, entry.address) for entry in chosen.entries], sizes)
    ends = np.where(np.isinf(ends) & are_times, [[model.first_day], [model.last_day + 1]], ends)
    first = np.unique(source, return_index=True)[1]
    lower, upper = bounds = ends[:, first].copy()
    np.maximum.at(lower, source, ends[0])
    np.minimum.at(upper, source, ends[1])
    for entry in chosen.entries:
        widths = (upper - lower)[source[entry.span]]
        if not np.isfinite(widths).all():
            raise InputError(f"{entry.name} has no finite range. Give the control its bounds.")
        if not (widths > 0).all():
            raise InputError(
                f"The bounds of {entry.labels[np.argmin(widths)]}, and of any group that shares "
                "its choice, leave nothing to choose. Give each group that can vary a control."
            )
    alone: Bool[np.ndarray, " m"] = np.repeat(np.equal(sizes, 1), sizes) & ~are_times
    log = (lower > 0) & (chosen.logarithmic(model)[first] | alone[first] & (upper >= _WIDE * lower))
    labels = np.array(chosen.labels)[first].tolist()
    return Box(labels, _means(chosen.read(model), source), bounds, bounds, log)


def _means(numbers: Float[np.ndarray, " m"], source: Int[np.ndarray, " m"]) -> np.ndarray:
    return np.bincount(source, numbers) / np.bincount(source)


def is_time(model: Model, address: Address) -> bool:
    return address.part in getattr(address.holder(model), "times", ())
