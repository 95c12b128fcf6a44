"""A run cut into segments, within each of which every schedule is smooth.

The ends of the segments carry the derivatives of the switch times. Which side of a jump a segment
lies on is decided by its place in the order and not by its time, so that a segment of no length,
where two jumps meet, still has the right value for those derivatives.
"""

import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from epijax.model.base import Model
from epijax.model.curves import Curve
from epijax.model.lookup import schedules, with_rates
from epijax.model.schedules import Schedule
from epijax.model.shapes import value_shape
from epijax.model.types import Scalar

M = TypeVar("M", bound=Model)

# A schedule is read this far inside its segment, as a share of the time: well clear of rounding.
_MARGIN = 1e-12
# So many comparisons take no time, and compile much sooner than a sort and a search.
_FEW_PAIRS = 2**17


class Outline(NamedTuple):
    numbers: int
    """That a segment depends on."""
    daily: bool


class Timetable(NamedTuple):
    """Segment `i` runs from `knots[i]` to `knots[i + 1]`.

    Attributes:
        knots: The stops and the jumps in order. A stop comes before a jump at the same time.
        stops: Where the stops are among the knots. Jumps may lie outside the first and the last.
        pieces: Each schedule on each segment: a value, a polynomial, or when it may be read.
    """

    knots: Float[Array, " knot"]
    stops: Int[Array, " stop"]
    pieces: dict[str, Any]

    @classmethod
    def of(cls, model: Model, stops: Float[Array, " stop"], whole: bool = False) -> "Timetable":
        """From the first of the sorted `stops` to the last. `whole` ones are 1 apart."""
        curves = {name: each.curve() for name, each in schedules(model).items()}
        if not curves:
            return cls(stops, jnp.arange(len(stops)), {})
        # Far jumps are brought near, to keep every time finite, but stay outside the run.
        before, after = jax.lax.stop_gradient((stops[0] - 1, stops[-1] + 1))
        own = {n: jnp.clip(each.jumps - model.lead, before, after) for n, each in curves.items()}
        jumps = jnp.concatenate(list(own.values()))
        if whole:
            places = jnp.clip(jnp.floor(jumps) - stops[0] + 1, 0, len(stops)).astype(int)
        else:
            places = _count(stops, jumps, "right")
        places += _ranks(jumps)
        index = np.arange(len(stops) + len(jumps))
        parts = jnp.split(places, np.cumsum([len(each) for each in own.values()])[:-1])
        passed = {name: _count(part, index, "right") for name, part in zip(own, parts, strict=True)}
        knots = stops[index - sum(passed.values())].at[places].set(jumps, unique_indices=True)

        pieces, fixed = {}, jax.lax.stop_gradient(knots) + model.lead
        for name, curve in curves.items():
            times = jax.lax.stop_gradient(own[name] if curve.in_order else jnp.sort(own[name]))
            edges = jnp.concatenate([before[None] - 1, times, after[None] + 1]) + model.lead
            pieces[name] = _pieces(curve, edges, passed[name][:-1], fixed, model.lead)
        return cls(knots, _count(jumps, stops, "left") + np.arange(len(stops)), pieces)

    @property
    def outside(self) -> Bool[Array, " segment"]:
        """Which segments lie outside the run."""
        index = jnp.arange(len(self.knots) - 1)
        return (index < self.stops[0]) | (index >= self.stops[-1])

    @property
    def idle(self) -> Bool[Array, " segment"]:
        """Those too that have no length, unless a derivative by their ends is being taken."""
        return self.outside | ((jnp.diff(self.knots) == 0) & ~_is_differentiated(self.knots))

    def row(self, index: Any) -> dict[str, Any]:
        return jax.tree.map(lambda column: column[index], self.pieces)


def on_segment(model: M, pieces: dict[str, Any]) -> M:
    """The model with one row of a timetable in place of its schedules. Read it with `at`."""
    whole = schedules(model)
    held: dict[str, Any] = {
        name: _Held(x, whole[name], model.lead) if type(x) is _Surroundings else x
        for name, x in pieces.items()
    }
    return with_rates(model, held)


def values_at(model: Model, time: Scalar) -> dict[str, Array]:
    """The value of each schedule at an instant."""
    return {name: each.curve().at(time) for name, each in schedules(model).items()}


def outlines(model: Model) -> dict[str, Outline]:
    """What is known of each schedule without computing anything."""
    found = {}
    for name, schedule in schedules(model).items():

        def note(schedule: Schedule, name: str = name) -> None:
            curve = schedule.curve()
            numbers = sum(leaf.size for leaf in jax.tree.leaves(schedule))
            if curve.degree is not None:
                numbers = (curve.degree + 1) * math.prod(value_shape(schedule))
            found[name] = Outline(numbers, curve.daily)

        jax.eval_shape(note, schedule)
    return found


class _Polynomial(Schedule):
    """Its coefficients, the highest first, about the time `origin`."""

    origin: Scalar

    def __call__(self, day: ArrayLike) -> Scalar:
        value = self.values[0]
        for coefficient in self.values[1:]:
            value = value * (day - self.origin) + coefficient
        return value


class _Surroundings(NamedTuple):
    """The ends of a segment, and the jumps of one schedule on either side of it."""

    segment: Float[Array, " 2"]
    interval: Float[Array, " 2"]


class _Held(Schedule):
    """Any schedule, kept from being read across a jump."""

    values: _Surroundings  # type: ignore[assignment]
    schedule: Schedule
    lead: int = eqx.field(static=True)

    def __call__(self, day: ArrayLike) -> Scalar:
        time = inside = jnp.asarray(day) + self.lead
        margin = _MARGIN * (1 + jnp.abs(time))
        for lower, upper in self.values:
            inside = jnp.clip(inside, lower + margin, upper - margin)
        return self.schedule.curve().at(time + jax.lax.stop_gradient(inside - time))


def _pieces(curve: Curve, edges: Array, interval: Array, knots: Array, lead: int) -> Any:
    """A few numbers for each segment, so that a step never sees the whole of a long schedule."""
    if curve.degree is None:
        own = jnp.stack([edges[interval], edges[interval + 1]], axis=1)
        return _Surroundings(jnp.stack([knots[:-1], knots[1:]], axis=1), own)
    middles, derivative = (edges[:-1] + edges[1:]) / 2, curve.inside or curve.at
    coefficients = []
    for power in range(curve.degree + 1):
        coefficients.append(jax.vmap(derivative)(middles)[interval] / math.factorial(power))
        derivative = jax.jacfwd(derivative)
    if not curve.degree:
        return coefficients[0]
    return _Polynomial(jnp.stack(coefficients[::-1], axis=1), middles[interval] - lead)


def _count(among: Array, values: Any, side: str) -> Array:
    """How many of `among` lie below each value, or on the "right" side at it too."""
    if len(among) * len(values) > _FEW_PAIRS:
        return jnp.searchsorted(jnp.sort(among), values, side)
    return jnp.sum(among <= values[:, None] if side == "right" else among < values[:, None], 1)


def _ranks(times: Array) -> Array:
    """Each one's place in their order, in which equal times keep theirs."""
    if len(times) ** 2 > _FEW_PAIRS:
        return jnp.argsort(jnp.argsort(times, stable=True))
    is_earlier = np.tri(len(times), k=-1, dtype=bool)
    return jnp.sum(jnp.where(is_earlier, times <= times[:, None], times < times[:, None]), 1)


@jax.custom_jvp
def _is_differentiated(values: Array) -> Bool[Array, ""]:
    return jnp.array(False)


@_is_differentiated.defjvp
def _is_differentiated_jvp(primals: Any, tangents: Any) -> Any:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)
