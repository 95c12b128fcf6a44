"""Which flows are infections, and which compartments are infected, from the flows alone.

A flow is *driven* by the compartments with which its rate rises. It is an infection if those whom
it moves can come to drive an infection themselves. The infected are all who are on that way.
"""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.model.base import Model
from epijax.model.flows.flow import whole
from epijax.model.flows.moves import FlowLayout
from epijax.model.lookup import with_rates
from epijax.model.parameters import Option, Parameter, declarations, ends_over, unset_value
from epijax.model.shapes import levels, value_shape
from epijax.model.types import Values

Rates = Callable[[Any, Values], tuple[FlowLayout, Values]]
"""Each flow's, for a model and the people in its compartments."""

_INSIDE = 0.01  # of a parameter's range, since a value on its bound may switch a flow off
_TRACE, _NIL = 1e-15, 1e-9  # of all people, in an empty compartment; of a rate


class Arrow(NamedTuple):
    """A flow, or one of its branches, between whole compartments. None is the outside."""

    flow: str
    source: str | None
    target: str | None


def arrows(layout: FlowLayout) -> list[Arrow]:
    return [
        Arrow(name, whole(flow.source), whole(target))
        for name, flow in layout.flows.items()
        for _, target, _ in flow._branches(name)
    ]


def new_infections(layout: FlowLayout, infected: Collection[str]) -> list[Arrow]:
    """Those into the infected from elsewhere. What the infected shed into a reservoir is none."""
    entering = [x for x in arrows(layout) if x.target in infected and x.source not in infected]
    first = {arrow.target for arrow in entering if arrow.source}
    return [arrow for arrow in entering if arrow.target in first or not first]


def infected(model: Model, rates: Rates) -> tuple[str, ...]:
    """It is judged at the declared defaults, so it holds for traced values too."""
    return _infected(_Kind(model), rates)


class _Kind:
    """A model, as far as its equations go."""

    def __init__(self, model: Model) -> None:
        self.model, self._key = model, list[Any]([type(model)])
        for name, declared in declarations(model).items():
            held = getattr(model, name)
            if name not in ("days", "start_date"):
                is_plain = isinstance(declared, Option) or held is None
                self._key.append(held if is_plain else value_shape(held))

    def __hash__(self) -> int:
        return hash(tuple(self._key))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Kind) and self._key == other._key


@functools.lru_cache(maxsize=32)
def _infected(kind: _Kind, rates: Rates) -> tuple[str, ...]:
    model, layouts = kind.model, list[FlowLayout]()
    del kind.model  # which may hold tracers
    with jax.core.eval_context():
        probe = jax.jit(functools.partial(_probe, rates=rates, layouts=layouts))
        rises, vanishes = jax.device_get(probe(_generic(model)))
    names, links = [*layouts[0].compartments], arrows(layouts[0])
    drivers = {x: {names[at] for at in np.flatnonzero(rises[x.flow])} - {x.source} for x in links}
    driven = [arrow for arrow in links if drivers[arrow] and arrow.source != arrow.target]

    # A rate that rises but never vanishes may be an infection with visitors, or just a rationing.
    inner = [arrow for arrow in driven if arrow.source]
    sure = _carriers([x for x in inner if vanishes[x.flow]], driven, drivers)
    inner = [x for x in inner if vanishes[x.flow] or drivers[x] & sure or not sure]
    each = {frozenset(_carriers([arrow], driven, drivers)) for arrow in inner} - {frozenset()}
    found = _carriers(inner or driven, driven, drivers) if sure or len(each) < 2 else set()
    return tuple(name for name in names if name in found)


def _carriers(
    candidates: list[Arrow], driven: list[Arrow], drivers: Mapping[Arrow, set[str]]
) -> set[str]:
    """The compartments on the way from these flows' targets to their drivers."""
    steps = [(x.source, x.target) for x in drivers if x.source and x not in candidates]
    steps = [step for step in steps if step not in {(x.source, x.target) for x in driven}]
    steps += [(y, x.target) for x in driven if not x.source for y in drivers[x]]
    entered = {arrow.target for arrow in candidates}
    driving = {name for arrow in candidates for name in drivers[arrow]}
    back = _reached(driving, [step[::-1] for step in steps])
    susceptible = {x.source for x in candidates if x.target in back} - entered - driving
    steps = [step for step in steps if susceptible.isdisjoint(step)]
    found = _reached(entered, steps) & _reached(driving, [step[::-1] for step in steps])
    return {name for name in found if name}


def _reached(
    starts: Iterable[str | None], steps: Collection[tuple[str | None, str | None]]
) -> set[str | None]:
    found = set(starts) - {None}
    while more := {end for start, end in steps if start in found} - found - {None}:
        found |= more
    return found


def _probe(model: Model, rates: Rates, layouts: list[FlowLayout]) -> tuple[Values, Values]:
    """By flow: whether its rate rises with each compartment, and whether it is nil without those.

    The small compartments are made smaller still, as they are when few are infected.
    """
    first = {name: jnp.asarray(x, float) for name, x in model.initial().items()}
    total = sum(x.sum() for x in first.values())
    people = {name: x * (x.sum() / total) ** 2 + _TRACE * total for name, x in first.items()}
    layouts.append(rates(model, people)[0])

    def at(factors: jax.Array) -> Values:
        scaled = {name: factors[i] * people[name] for i, name in enumerate(layouts[0].compartments)}
        return {name: rate.ravel() for name, rate in rates(model, scaled)[1].items()}

    ones = jnp.ones(len(people))
    rises = {name: (x > 0).any(axis=0) for name, x in jax.jacfwd(at)(ones).items()}
    without = jax.vmap(at)(1.0 - jnp.stack([*rises.values()]))
    usual = at(ones)
    return rises, {x: without[x][i].max() <= _NIL * usual[x].max() for i, x in enumerate(rises)}


def _generic(model: Model) -> Model:
    """At its declared defaults, each moved off its bounds and off 0."""
    values = {}
    for name, declared in declarations(model).items():
        if isinstance(declared, Parameter) and (held := getattr(model, name)) is not None:
            shape, default = value_shape(held), unset_value(model, name)
            value = np.asarray(0 if default is None else next(iter(levels(default)))[1], float)
            value = np.broadcast_to(value if value.shape == shape else value.mean(), shape)
            lower, upper = ends_over(name, declared.bounds, shape)
            room = _INSIDE * np.minimum(upper - lower, 1)
            value = np.where((value == lower) | (value == 0), value + room, value)
            values[name] = jnp.asarray(np.where(value >= upper, upper - room, value))
    return with_rates(model, values)
