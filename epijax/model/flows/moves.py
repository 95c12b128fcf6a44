"""Flows as moves between parts of the state, which the equations and the runs by chance share.

The state holds the compartments and each flow's running total. A compartment with stages is held as
`NAME stages`, with those as its first axis.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.model.axes import Shape, find_index, split_element
from epijax.model.base import Model
from epijax.model.flows.flow import Flow, whole
from epijax.model.parameters import dims_of
from epijax.model.types import Values
from epijax.runtime.errors import InputError, unknown

STAGES = " stages"


class Part(NamedTuple):
    """Of one entry of the state: the positions on each of its axes."""

    name: str
    spans: tuple[range, ...]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.spans))

    def of(self, state: Values) -> Array:
        return state[self.name][tuple(slice(x.start, x.stop) for x in self.spans)]

    def spread(self, amount: Array, like: Array) -> Array:
        """In the entry's shape. An amount with more axes, such as stages, is summed over them."""
        if amount.size > (size := math.prod(self.shape)):
            amount = amount.reshape(-1, size).sum(axis=0)
        amount = amount.reshape(self.shape)
        around = [(x.start, n - x.stop, 0) for x, n in zip(self.spans, like.shape, strict=True)]
        return amount if amount.shape == like.shape else jax.lax.pad(amount, 0.0, around)

    def staged(self, stages: range) -> "Part":
        return Part(self.name + STAGES, (stages, *self.spans))

    def shifted(self, axis: int, by: int) -> "Part":
        """Without the last position on that axis, and then so many further on."""
        spans = [*self.spans]
        spans[axis] = range(spans[axis].start + by, spans[axis].stop - 1 + by)
        return Part(self.name, tuple(spans))


class Move(NamedTuple):
    """
    Attributes:
        rate: For each head, in the shape of the source. Without one, people, in the target's.
        totals: The running totals that count it.
    """

    flow: str
    source: Part | None
    target: Part | None
    rate: Array
    totals: tuple[Part, ...] = ()

    def current(self, state: Values) -> Array:
        """The people in a unit of time."""
        return self.rate if self.source is None else self.rate * self.source.of(state)


def collapsed(state: Values) -> Values:
    """As a model's own methods see it: without stages."""
    return {
        name.removesuffix(STAGES): x.sum(axis=0) if name.endswith(STAGES) else x
        for name, x in state.items()
    }


def changes(moves: Sequence[Move], amounts: Sequence[Array], state: Values) -> Values:
    """Of each entry of the state, if so many people make each move."""
    pairs = [*zip(moves, amounts, strict=True)]
    gains = [(part, x) for move, x in pairs for part in (move.target, *move.totals)]
    return summed([*gains, *((move.source, -x) for move, x in pairs)], state)


def summed(amounts: Iterable[tuple[Part | None, Array]], state: Values) -> Values:
    """For each entry of the state, the amounts at its parts."""
    found: dict[str, list[Array]] = {name: [] for name in state}
    for part, amount in amounts:
        if part is not None and part.name in state:
            found[part.name].append(part.spread(amount, jnp.asarray(state[part.name])))
    return {x: sum(y[1:], y[0]) if y else jnp.zeros_like(state[x]) for x, y in found.items()}


class FlowLayout:
    """The shape of the state that these flows need. It does not look at their rates.

    Attributes:
        compartments: With their shapes, and so are the `totals`.
        stages: How many, for the compartments that have several.
    """

    def __init__(self, model: Model, flows: Any, shapes: Mapping[str, Shape]) -> None:
        self.model, self.flows, self.compartments = model, _checked(model, flows), dict(shapes)
        self.stages: dict[str, int] = {}
        self.totals: dict[str, Shape] = {}
        for name, flow in self.flows.items():
            for total, target, _ in flow._branches(name):
                ends = [self.shape_of(name, x) for x in (flow.source, target) if x is not None]
                self.totals[name] = self.totals[total] = ends[0]
                if ends[-1] not in (ends[0], ()):
                    raise InputError(
                        f"The flow '{name}' goes from {flow.source}, of shape {ends[0]}, to "
                        f"{target}, of shape {ends[-1]}. Name parts that are alike, as in "
                        "infected[old]."
                    )
            source = whole(flow.source) if flow.stages > 1 else None
            if source and self.stages.setdefault(source, flow.stages) != flow.stages:
                raise InputError(
                    f"The flow '{name}' has {flow.stages} stages, but another gives the stay in "
                    f"{source} {self.stages[source]}. Give them the same number."
                )

    def completed(self, compartments: Values) -> Values:
        """The whole state. People begin in the first stage, and the totals at 0."""
        state = {name: jnp.zeros(shape) for name, shape in self.totals.items()}
        for name, people in compartments.items():
            if count := self.stages.get(name):
                state[name + STAGES] = jnp.zeros((count, *people.shape)).at[0].set(people)
            else:
                state[name] = people
        return state

    def moves(self) -> list[Move]:
        return [
            move
            for name, flow in self.flows.items()
            for branch in flow._branches(name)
            for move in self._with_stages(flow, self._move(name, flow, *branch))
        ]

    def shape_of(self, flow: str, text: str) -> Shape:
        """Of one of a flow's ends, without the axes on which it names one label."""
        name, index = self._index(flow, text)
        return tuple(n for at, n in zip(index, self.compartments[name], strict=True) if at is None)

    def shaped(self, name: str, what: str, value: Any) -> Array:
        """A flow's rate or share, for each group."""
        flow, shape = self.flows[name], self.totals[name]
        try:
            value = jnp.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"The {what} of the flow '{name}' is {value!r}: no number.") from None
        if flow.source is None and what == "rate" and value.shape != shape:
            raise InputError(
                f"The flow '{name}' brings in people of shape {value.shape}, but enters a part of "
                f"shape {shape}. Give a number for each group, or name one, as in susceptible[0]."
            )
        sizes = zip(value.shape[::-1], shape[::-1], strict=False)
        if value.ndim > len(shape) or any(own not in (1, size) for own, size in sizes):
            raise InputError(
                f"The {what} of the flow '{name}' has shape {value.shape}, but its people have "
                f"shape {shape}. Give one number, or one for each group."
            )
        return jnp.broadcast_to(value, shape)

    def _move(self, name: str, flow: Flow, total: str, to: str | None, share: Any) -> Move:
        source, target = (self._part(name, x) if x else None for x in (flow.source, to))
        rate = self.shaped(name, "rate", flow.rate)
        rate = rate if share is None else rate * self.shaped(name, "share", share)
        counted = Part(name, tuple(map(range, rate.shape)))
        if flow.along:
            if not (flow.source and to and source and target):
                raise InputError(f"The flow '{name}' goes along an axis, so it needs both ends.")
            (first, left), (second, _) = (
                self._axis(name, x, flow.along) for x in (flow.source, to)
            )
            source, target = source.shifted(first, 0), target.shifted(second, 1)
            counted = counted.shifted(left, 0)
            rate = counted.of({name: rate})
        if source == target:
            raise InputError(f"The flow '{name}' ends where it begins. Name an axis in `along`.")
        totals = tuple(counted._replace(name=x) for x in dict.fromkeys([name, total]))
        return Move(name, source, target, rate.reshape((source or counted).shape), totals)

    def _with_stages(self, flow: Flow, move: Move) -> Iterator[Move]:
        """People enter the first stage, unless they only change their group."""
        source, target, rate = move.source, move.target, move.rate
        count = self.stages.get(source.name, 0) if source else 0
        if target and target.name in self.stages:
            is_within = source and source.name == target.name and flow.stages == 1
            target = target.staged(range(count if is_within else 1))
        if not (source and count):
            yield move._replace(target=target)
        elif flow.stages == 1:
            rate = jnp.broadcast_to(rate, (count, *rate.shape))
            yield move._replace(source=source.staged(range(count)), target=target, rate=rate)
        else:
            onwards = jnp.broadcast_to(count * rate, (count - 1, *rate.shape))
            early, late = source.staged(range(count - 1)), source.staged(range(1, count))
            yield Move(move.flow, early, late, onwards)
            last = source.staged(range(count - 1, count))
            yield move._replace(source=last, target=target, rate=onwards[:1])

    def _part(self, flow: str, text: str) -> Part:
        name, index = self._index(flow, text)
        pairs = zip(index, self.compartments[name], strict=True)
        return Part(name, tuple(range(n) if at is None else range(at, at + 1) for at, n in pairs))

    def _index(self, flow: str, text: str) -> tuple[str, tuple[int | None, ...]]:
        name, element = split_element(text)
        try:
            if name not in self.compartments:
                raise unknown("compartment", name, self.compartments)
            shape = self.compartments[name]
            if element is None:
                return name, (None,) * len(shape)
            return name, find_index(name, element, dims_of(self.model, name, shape))
        except InputError as error:
            raise InputError(f"In the flow '{flow}': {error}") from None

    def _axis(self, flow: str, text: str, along: str) -> tuple[int, int]:
        """Its place among the compartment's axes, and among those that the part has left."""
        name, index = self._index(flow, text)
        dims = dims_of(self.model, name, self.compartments[name])
        for at in (at for at, x in enumerate(dims) if x.name == along and index[at] is None):
            return at, index[:at].count(None)
        raise InputError(
            f"The flow '{flow}' goes along '{along}', which is no axis of {text}. Check the "
            "model's `axes`, and if two have the same size, name them in `output_axes`."
        )


def _checked(model: Model, flows: Any) -> Mapping[str, Flow]:
    if not (isinstance(flows, Mapping) and flows):
        raise InputError(
            f'{type(model).__name__}.flows must return flows by name: {{"recoveries": '
            'Flow("i", "r", self.gamma)}.'
        )
    for name, flow in flows.items():
        if not isinstance(flow, Flow):
            raise InputError(f"The flow '{name}' must be a Flow, not {type(flow).__name__}.")
        ends = [flow.source, *(target for _, target, _ in flow._branches(name))]
        if not all(isinstance(x, str | None) for x in ends) or len(ends) < 2:
            raise InputError(f"The flow '{name}' must name its ends: Flow(source, target, rate).")
        if flow.source is None and None in ends[1:]:
            raise InputError(f"The flow '{name}' needs a source or a target.")
        is_whole = isinstance(flow.stages, int | np.integer) and flow.stages >= 1
        if not is_whole or (flow.stages > 1 and flow.source is None):
            raise InputError(
                f"The stages of the flow '{name}' must be a whole number from 1, of a stay in its "
                "source. To vary them, declare an epijax.option."
            )
    return flows
