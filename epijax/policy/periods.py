"""Running a model of many groups a period at a time, and only as far as a policy changes it.

The days before the first choice are run once. What depends only on a period's values, such as a
contact matrix, is computed once a period. Outputs are computed on the days that are measured.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from epijax.model.base import Model
from epijax.model.equilibrium import is_two_way
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import schedules, triggers, with_rates
from epijax.model.summaries import Measure, days_read, label
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.model.types import Paths, Scalar, Values
from epijax.policy.controls import Control
from epijax.policy.levers import Levers
from epijax.runtime.programs import program
from epijax.solve.carry import Carry, caught_up, observe
from epijax.solve.equations import change_of, constrained
from epijax.solve.hoisting import hoisted
from epijax.solve.next_generation import declares_infection, number_at
from epijax.solve.simulation import deviations
from epijax.solve.stepping import advance, begin, is_adaptive, observes_instants
from epijax.solve.timetable import values_at

_MANY_GROUPS, _MANY_STATES = 8, 64  # with fewer, a plain run is as quick and compiles sooner
_SETTING_UP = 3  # steps that a period's own computations are taken to cost
_MOST_SUBSTEPS = 8
_FEW_RUNS = 16  # of neighbouring rows, which are quicker to slice than to gather
_RUNGE_KUTTA = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])  # node, weight


class Stretches(NamedTuple):
    """The days from the first choice on, in pieces during which every schedule holds still.

    Attributes:
        edges: The first day of each piece, from 0, and then the number of days.
        substeps: The classical Runge-Kutta steps a day that stand in for an adaptive solver.
    """

    edges: tuple[int, ...]
    substeps: int = 0

    @classmethod
    def of(
        cls, cases: Sequence[Model], controls: Sequence[Control], levers: Levers
    ) -> "Stretches | None":
        """None if the model gains nothing by them, or cannot be run so."""
        model = cases[0]
        looks_ahead = is_two_way(model) or isinstance(model, ForwardLooking)
        if looks_ahead or triggers(model) or model.lead or levers.moves_times:
            return None
        states = sum(x.size for x in jax.tree.leaves(_first.eval_shape(model).state))
        if states < _MANY_STATES and len(levers.paths) < _MANY_GROUPS:
            return None
        begins = [x.days(model)[0] if x.has_periods else model.first_day for x in controls]
        start, edges = min(begins) - model.first_day, set[int]()
        for case in cases:
            for jumps, is_stepwise in _jumps(case):
                later = np.asarray(jumps) - model.first_day
                later = later[(later > start) & (later < model.days)]
                if is_adaptive(model) and not (is_stepwise and (later % 1 == 0).all()):
                    return None
                changes = [*np.floor(later), *np.ceil(later)] if is_stepwise else range(model.days)
                edges.update(int(day) for day in changes if start < day < model.days)
        return cls(_in_even_pieces([start, *sorted(edges), model.days]), int(is_adaptive(model)))

    @property
    def finer(self) -> "Stretches | None":
        return self._replace(substeps=2 * self.substeps) if self.substeps < _MOST_SUBSTEPS else None


def _in_even_pieces(edges: list[int]) -> tuple[int, ...]:
    """One loop serves all pieces, for the longest's days. So long ones may be better cut up."""
    lengths = np.diff(edges)
    longest = min(
        range(1, lengths.max() + 1), key=lambda x: np.ceil(lengths / x).sum() * (x + _SETTING_UP)
    )
    starts = (range(first, last, longest) for first, last in itertools.pairwise(edges))
    return (*(day for each in starts for day in each), edges[-1])


@program()
def _first(model: Model) -> Carry:
    return begin(model)


@program()
def _jumps(model: Model) -> list[tuple[Array, bool]]:
    curves = [each.curve() for each in schedules(model).values()]
    return [(x.jumps, x.degree == 0 and not x.daily) for x in curves]


class Course:
    """The states of one run, from which outputs are had on the days that some measures read.

    Args:
        past: The carries from the first day, up to and including the first of the `stretches`.
    """

    def __init__(
        self, model: Model, keys: Sequence[Measure], past: Carry | None, stretches: Stretches | None
    ) -> None:
        self.model, self._keys, self._past = model, keys, past
        self._edges = np.array(stretches.edges if stretches else [model.days])
        if stretches:
            self._rates = _rates(model, self._times(self._edges[:-1]))
            first = jax.tree.map(lambda x: x[-1], past) if past else begin(model)
            self._states = self._run(first, stretches.substeps)

    def trajectory(self) -> Trajectory:
        """A run of full length, whose outputs are true on those days at least."""
        model = self.model
        numbered = [x for x in self._keys if REPRODUCTION_NUMBER in label(x)]
        outputs = self._on_days_of(self._keys, _outputs)
        if numbered and REPRODUCTION_NUMBER not in outputs and declares_infection(model):
            outputs |= self._on_days_of(numbered, _number)
        return Trajectory.of(model, outputs)

    def _run(self, first: Carry, substeps: int) -> Any:
        """The state at the start of each day, by piece and then by day within it."""
        lengths = np.diff(self._edges)
        offsets = np.arange(lengths.max())

        def one_piece(carry: Carry, piece: tuple[Values, Scalar, Any]) -> tuple[Carry, Any]:
            rates, start, length = piece
            present = with_rates(self.model, rates)
            carry = caught_up(present, carry)
            step = _one_day(present, start, carry._replace(seen=None), substeps)

            def next_day(state: Any, offset: Any) -> tuple[Any, Any]:
                after = step(start + jnp.minimum(offset, length - 1), state)
                if np.ptp(lengths):
                    after = jax.tree.map(
                        functools.partial(jnp.where, offset < length), after, state
                    )
                return after, state

            last, states = jax.lax.scan(next_day, carry.state, offsets)
            return carry._replace(state=last), states

        starts = self._times(self._edges[:-1])
        return jax.lax.scan(one_piece, first, (self._rates, starts, lengths))[1]

    def _on_days_of(self, keys: Sequence[Measure], outputs_of: Callable[..., Values]) -> Paths:
        days = np.unique(np.concatenate([days_read(key, self.model) for key in keys]))
        edges, parts, rows = self._edges, [], np.full(self.model.days, -1)
        if len(early := days[days < edges[0]]):
            # No choice acts this early.
            model, times = jax.lax.stop_gradient(self.model), self._times(early)
            carries = jax.tree.map(lambda x: _taken(x, early), self._past)
            each_day = jax.vmap(functools.partial(outputs_of, model))
            parts.append(each_day(_rates(model, times), times, carries))
            rows[early] = np.arange(len(early))
        if len(late := days[days >= edges[0]]):
            pieces = np.searchsorted(edges, late, "right") - 1
            offsets = late - edges[pieces]
            kept = slice(pieces[0], pieces[-1] + 1), slice(offsets.min(), offsets.max() + 1)
            parts.append(self._in_pieces(outputs_of, *kept))
            width = kept[1].stop - kept[1].start
            rows[late] = len(early) + (pieces - pieces[0]) * width + offsets - offsets.min()
        return {x: _taken(jnp.concatenate([part[x] for part in parts]), rows) for x in parts[0]}

    def _in_pieces(self, outputs_of: Callable[..., Values], pieces: slice, offsets: slice) -> Paths:
        """Mapping over days within pieces computes once what depends on a piece's values alone."""
        starts, lengths = self._edges[:-1][pieces], np.diff(self._edges)[pieces]
        days = starts[:, None] + np.minimum(np.r_[offsets], lengths[:, None] - 1)

        def one_day(rates: Values, time: Scalar, state: Any) -> Values:
            return outputs_of(
                self.model, rates, time, Carry(state, {}, {}, time, jnp.array(False), time)
            )

        states = jax.tree.map(lambda x: x[pieces, offsets], self._states)
        rates = {name: x[pieces] for name, x in self._rates.items()}
        found = jax.vmap(jax.vmap(one_day, (None, 0, 0)))(rates, self._times(days), states)
        return {name: x.reshape(days.size, *x.shape[2:]) for name, x in found.items()}

    def _times(self, days: np.ndarray) -> Array:
        return jnp.asarray(self.model.first_day + days, float)


def _rates(model: Model, times: Array) -> Paths:
    if observes_instants(model):
        return jax.vmap(functools.partial(values_at, model))(times)
    return {name: jax.vmap(each)(times) for name, each in schedules(model).items()}


def _outputs(model: Model, rates: Values, time: Scalar, carry: Carry) -> Values:
    """All that can be measured. The compiler drops whatever is not."""
    outputs = rates | observe(with_rates(model, rates), time, carry)
    return outputs | deviations(model.at(model.first_day - 1), time, outputs)


def _number(model: Model, rates: Values, time: Scalar, carry: Carry) -> Values:
    present = with_rates(model, rates)
    return {REPRODUCTION_NUMBER: number_at(present, time, caught_up(present, carry).state)}


def _one_day(
    present: Model, time: Scalar, carry: Carry, substeps: int
) -> Callable[[Scalar, Any], Any]:
    """From a time and a state to the next day's state, under constant parameters."""
    if not substeps:
        return hoisted(
            lambda t, state: advance(present, t, carry._replace(state=state)).state,
            *(time, carry.state),
        )
    rate, size = hoisted(functools.partial(change_of, present), time, carry.state), 1 / substeps

    def ahead(state: Any, share: Array, slope: Any) -> Any:
        return jax.tree.map(lambda y, k: y + size * share * k, state, slope)

    def one_step(state: Any, t: Scalar) -> tuple[Any, None]:
        def stage(before: tuple[Any, Any], row: Any) -> tuple[tuple[Any, Any], None]:
            (slope, end), (node, weight) = before, row
            slope = rate(t + size * node, ahead(state, node, slope))
            return (slope, ahead(end, weight, slope)), None

        still = jax.tree.map(jnp.zeros_like, state)
        return constrained(present, jax.lax.scan(stage, (still, state), _RUNGE_KUTTA)[0][1]), None

    if substeps == 1:
        return lambda t, state: one_step(state, t)[0]
    return lambda t, state: jax.lax.scan(one_step, state, t + size * np.arange(substeps))[0]


def _taken(array: Array, rows: Int[np.ndarray, " row"]) -> Array:
    """`array[rows]`, with nil where a row is -1."""
    is_gap = rows < 0
    breaks = np.flatnonzero(np.where(is_gap[1:], ~is_gap[:-1], is_gap[:-1] | (np.diff(rows) != 1)))
    if len(breaks) >= _FEW_RUNS:
        return array.at[np.where(is_gap, len(array), rows)].get(mode="fill", fill_value=0)
    runs = np.split(rows, breaks + 1)
    nil = lambda run: jnp.zeros((len(run), *array.shape[1:]), array.dtype)  # noqa: E731
    return jnp.concatenate([nil(x) if x[0] < 0 else array[x[0] : x[-1] + 1] for x in runs])
