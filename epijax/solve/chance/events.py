"""A stretch of time by chance: rare moves event by event, and frequent ones in leaps.

The events are Gillespie's direct method. Each leap lies between two halves of them (Strang's
splitting), so a run in which every move is rare is exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from epijax.model.flows.model import FlowModel
from epijax.model.flows.moves import Move, changes
from epijax.model.lookup import with_triggers
from epijax.model.types import Scalar, Values
from epijax.solve.adaptive import Segment, pressures_on
from epijax.solve.carry import Carry, caught_up
from epijax.solve.chance.leaps import by_move, chain_step, end_to_end, leap, moved
from epijax.solve.control import one_day
from epijax.solve.equations import constrained, has_limits

_CHANGE = 0.5  # the share by which a leap may change a move's events, or empty a compartment
_ALONG = 4  # a move leaps along with a frequent one if it has at least this fraction of its events
_APPROACH, _NEAREST = 0.7, 1 / 64  # of the time until a trigger's threshold, and of a day
_SHORTEST = 1e-4  # of a day
_INSTANTS = 4096  # in a day; segments that start apart have keys of their own


class _Moment(NamedTuple):
    t: Scalar
    carry: Carry
    key: PRNGKeyArray


def by_chance(model: FlowModel, segment: Segment, carry: Carry) -> Carry:
    """Across a segment, for a model whose schedules are smooth on it."""
    end = segment.start + segment.length * (1 if segment.idle is None else ~segment.idle)

    def stride(now: _Moment) -> _Moment:
        now = now._replace(carry=_settled(model, now.t, now.carry))
        until, leaping = _plan(model, now, end)
        key, *own = jax.random.split(now.key, 4)

        def leapt(pending: tuple[Array, Values]) -> tuple[Array, Values]:
            moves_at = functools.partial(_moves, model, now.carry.active, among=leaping)
            return jnp.array(False), leap(moves_at, now.t, until - now.t, pending[1], own[2])

        def half(number: Array, carry: Carry) -> Carry:
            # Unlike `cond`, a loop is passed over when no run of a batch needs it.
            pending = (number == 1) & leaping.any(), carry.state
            carry = carry._replace(state=jax.lax.while_loop(lambda x: x[0], leapt, pending)[1])
            middle, is_first = (now.t + until) / 2, number == 0
            start = _Moment(
                jnp.where(is_first, now.t, middle), carry, jnp.where(is_first, own[0], own[1])
            )
            return _events(model, ~leaping, start, jnp.where(is_first, middle, until))

        return _Moment(until, jax.lax.fori_loop(0, 2, half, now.carry), key)

    start = _Moment(segment.start, carry, _key_at(model, segment.start, carry))
    return jax.lax.while_loop(lambda now: now.t < end, stride, start).carry._replace(reached=end)


def chain(model: FlowModel, day: Scalar, carry: Carry) -> Values:
    """The state after one step of a model with Euler's solver, whose parameters are plain."""
    return chain_step(_moves(model, {}, day, carry.state), carry.state, _key_at(model, day, carry))


def _key_at(model: FlowModel, t: Scalar, carry: Carry) -> PRNGKeyArray:
    """By the time, so that scenarios share their luck until they part."""
    assert carry.key is not None
    days = (t - model.first_day) / one_day(model)
    return jax.random.fold_in(carry.key, jnp.round(_INSTANTS * days).astype(int).astype("uint32"))


def _moves(
    model: FlowModel, active: Values, t: Scalar, state: Values, among: Array | None = None
) -> list[Move]:
    """A rate that is negative or no number counts as 0 here, and fails the run afterwards."""
    moves = with_triggers(model, active).at(t)._moves(t, state)
    return [
        x._replace(
            rate=jnp.where(
                (x.rate > 0) & (x.rate < jnp.inf) & (among is None or among[at]), x.rate, 0
            )
        )
        for at, x in enumerate(moves)
    ]


def _plan(model: FlowModel, now: _Moment, end: Scalar) -> tuple[Scalar, Bool[Array, " move"]]:
    """When the next stride ends, and which moves leap in it."""
    t, state, day, many = now.t, now.carry.state, one_day(model), model.exact_below
    moves = _moves(model, now.carry.active, t, state)
    drift = changes(moves, [move.current(state) for move in moves], state)

    def watched(t: Scalar, state: Values) -> tuple[Array, Values]:
        own = _moves(model, now.carry.active, t, state)
        events = jnp.stack([move.current(state).sum() for move in own])
        return events, pressures_on(model, t, now.carry._replace(state=state))

    (events, pressures), (growth, pushes) = jax.jvp(watched, (t, state), (jnp.ones(()), drift))
    growth = jnp.nan_to_num(growth, posinf=0, neginf=0)
    emptying = [jnp.max(x.rate * (x.source.of(state) > 0)) if x.source else 0.0 for x in moves]
    speeds = jnp.abs(growth) / (events + jnp.sqrt(max(many, 1) * jnp.abs(growth)))
    may_leap = events * day >= many / _ALONG
    speeds = jnp.fmax(speeds, jnp.where(may_leap, jnp.array(emptying), 0))
    length = jnp.clip(_CHANGE / speeds.max(), _SHORTEST * day, day)
    for name, pressure in pressures.items():
        wait = jnp.where(pushes[name] > 0, -pressure / pushes[name], jnp.inf).min()
        length = jnp.minimum(length, jnp.maximum(_APPROACH * wait, _NEAREST * day))
    strides = jnp.ceil((end - t) / length - 1e-9)
    until = jnp.where(strides > 1, t + (end - t) / strides, end)

    expected = (until - t) * (events + jnp.maximum(growth, 0) * (until - t) / 2)
    return until, (expected.max() >= many) & (expected >= many / _ALONG)


def _events(model: FlowModel, among: Bool[Array, " move"], start: _Moment, end: Scalar) -> Carry:
    """Of these moves. What changes with time alone is taken at the middle of the stretch."""
    middle = (start.t + end) / 2

    def event(now: _Moment) -> _Moment:
        (key, own), carry = jax.random.split(now.key), now.carry
        moves = _moves(model, carry.active, middle, carry.state, among)
        rates = end_to_end([jnp.maximum(move.current(carry.state), 0) for move in moves])
        reached, (first, second) = jnp.cumsum(rates), jax.random.uniform(own, (2,))
        t = jnp.fmin(now.t - jnp.log1p(-first) / reached[-1], end)
        chosen = jnp.argmax((reached >= second * reached[-1]) & (rates > 0))
        counts = (jnp.arange(len(rates)) == chosen) & (t < end)
        state = moved(moves, by_move(counts.astype(float), moves), carry.state)
        return _Moment(t, _settled(model, t, carry._replace(state=state)), key)

    return jax.lax.while_loop(lambda now: now.t < end, event, start).carry


def _settled(model: FlowModel, t: Scalar, carry: Carry) -> Carry:
    """After the triggers have seen the state, and the state has followed the parameters."""
    for name, pressure in pressures_on(model, t, carry).items():
        active = carry.active[name]
        carry = carry.with_active(name, jnp.where(pressure >= 0, 1 - active, active), t)
    present = with_triggers(model, carry.active).at(t)
    carry = caught_up(present, carry)
    if not has_limits(model):
        return carry
    return carry._replace(state=constrained(present, carry.state)).in_whole_people()
