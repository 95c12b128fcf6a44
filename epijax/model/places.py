"""Several places as one model, stratified by place, whose outputs are those of their whole."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.model.axes import Axes
from epijax.model.base import Model
from epijax.model.lookup import triggers
from epijax.model.parameters import Parameter, declarations, parameter
from epijax.model.schedules import Overlay, Schedule
from epijax.model.shapes import LEVELS, value_shape
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError

PLACE = "place"

_IN_EACH = ("initial", "_completed", "step", "vector_field", "constrain")
_IN_THE_WHOLE = ("baseline", "rest", "economy", "equations")


def combined(
    models: Sequence[Model], names: Sequence[str], own: Collection[str], summed: Collection[str]
) -> Model:
    """The places run side by side, without contact, under one forward-looking economy if any.

    Args:
        models: Of one class, with a `population`, and on one calendar.
        names: The labels of the axis `place`.
        own: Parameters to make arrays over places, besides those that differ.
        summed: The outputs that add up. The others are averaged, by population.
    """
    first, declared = models[0], declarations(models[0])
    values = {name: [getattr(model, name) for model in models] for name in declared}
    differing = {name for name, each in values.items() if not _same(each)}
    for name in sorted(x for x in differing if not isinstance(declared[x], Parameter)):
        raise InputError(f"The places differ in {name}, so they do not add up to one whole.")
    if triggers(first) or not any(hasattr(first, name) for name in ("step", "vector_field")):
        raise InputError("Places add up to a whole only if they run forward, and have no triggers.")
    arrays = tuple(name for name in declared if name in {*own, *differing, "population"})
    fields = {x: _stacked(x, each) if x in arrays else each[0] for x, each in values.items()}
    fields["axes"] = {PLACE: names, **first.axes}
    return _stratified(type(first), arrays, frozenset(summed))(**fields)


def apart(whole: Model) -> Model:
    """A `combined` model whose dynamics report each place. It has no economy to solve."""
    kind, arrays = whole.parts  # type: ignore[attr-defined]
    return _stratified(kind, arrays, None)(**{x: getattr(whole, x) for x in declarations(whole)})


def _same(values: Sequence[Any]) -> bool:
    flat: list[Any] = [jax.tree.flatten(each) for each in values]
    (leaves, structure), *others = flat
    return all(s == structure and all(map(np.array_equal, x, leaves)) for x, s in others)


def _stacked(name: str, held: Sequence[Any]) -> Any:
    """The places are the first axis of a value, which for a schedule follows time."""
    if not isinstance(first := held[0], Schedule):
        return as_floats(np.stack(held))
    levels = [field for field in LEVELS if hasattr(first, field)]
    timing = [{k: x for k, x in vars(each).items() if k not in levels} for each in held]
    if isinstance(first, Overlay) or not _same(timing) or len({x.values.shape for x in held}) > 1:
        raise InputError(
            f"The places' schedules of {name} differ in timing, so they do not add up."
        )
    axis = -1 - len(value_shape(first))
    stacked = {field: np.stack([getattr(each, field) for each in held], axis) for field in levels}
    return dataclasses.replace(first, **{field: as_floats(x) for field, x in stacked.items()})


@functools.cache
def _stratified(kind: type[Model], arrays: tuple[str, ...], summed: frozenset[str] | None) -> Any:
    """A subclass whose methods apply the model's own to each place, or to their mean."""

    def single(whole: Model, values: dict[str, Any]) -> Model:
        model, axes = object.__new__(kind), {k: x for k, x in whole.axes.items() if k != PLACE}
        for name, value in (vars(whole) | values | {"axes": Axes(axes)}).items():
            object.__setattr__(model, name, value)
        return model

    def in_each(name: str) -> Callable[..., Any]:
        def method(self: Model, *arguments: Any) -> Any:
            times, states = arguments[:-1], arguments[-1:]

            def one(values: dict[str, Any], *state: Any) -> Any:
                return getattr(single(self, values), name)(*times, *state)

            return jax.vmap(one)({field: getattr(self, field) for field in arrays}, *states)

        return method

    def on_switch(self: Model, before: Model, state: Any) -> Any:
        def in_one(now: dict[str, Any], then: dict[str, Any], state: Any) -> Any:
            return single(self, now).on_switch(single(before, then), state)

        now, then = ({x: getattr(each, x) for x in arrays} for each in (self, before))
        return jax.vmap(in_one)(now, then, state)

    def reduced(self: Any, values: Any, is_summed: bool) -> Any:
        people = self.population.reshape(len(values), -1).sum(axis=1)
        return values.sum(axis=0) if is_summed else jnp.tensordot(people / people.sum(), values, 1)

    def in_the_whole(name: str) -> Callable[..., Any]:
        def method(self: Model, *arguments: Any) -> Any:
            values = {x: reduced(self, getattr(self, x), x == "population") for x in arrays}
            return getattr(single(self, values), name)(*arguments)

        return method

    def outputs(self: Model, t: Any, state: Any) -> Any:
        each = in_each("_report")(self, t, state)
        return (
            each if summed is None else {k: reduced(self, x, k in summed) for k, x in each.items()}
        )

    members: dict[str, Any] = {"outputs": outputs, "_report": outputs}
    members |= {"cautions": Model.cautions, "scenarios": {}}
    members |= {"flows": None} if hasattr(kind, "_moves") else {}
    members |= {name: in_each(name) for name in _IN_EACH if hasattr(kind, name)}
    members |= {name: in_the_whole(name) for name in _IN_THE_WHOLE if hasattr(kind, name)}
    members |= {"on_switch": on_switch} if kind.on_switch is not Model.on_switch else {}
    members |= {"__module__": __name__, "__doc__": kind.__doc__, "__annotations__": {}}
    members |= {"parts": (kind, arrays)}
    for name, declared in declarations(kind).items():
        if name in arrays and isinstance(declared, Parameter) and declared.axes:
            stated: Any = {k: x for k, x in vars(declared).items() if k != "optional"}
            members[name] = parameter(0, **stated | {"axes": (PLACE, *declared.axes)})
            members["__annotations__"][name] = Any
    return type(kind)(f"{kind.__name__}Places", (kind,), members)  # type: ignore[misc]
