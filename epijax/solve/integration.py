"""The run of a model with an adaptive solver: by `diffeqsolve`, or else by our own loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from epijax.model.base import Model, moves_at_switches
from epijax.model.dynamics import ContinuousModel
from epijax.model.lookup import schedules, triggers, with_rates
from epijax.model.schedules import is_schedule
from epijax.solve.adaptive import FEW_NUMBERS, Segment, integrate, reach_of
from epijax.solve.carry import Carry
from epijax.solve.chance.events import by_chance
from epijax.solve.equations import has_limits
from epijax.solve.stepping import begin, is_adaptive, review_smooth
from epijax.solve.timetable import Timetable, on_segment, outlines, values_at

Times = Float[Array, " time"]

_FEW_STATES = 10


class _Stops(NamedTuple):
    """The times at which a step must end, from the model's first."""

    times: Float[Array, " stop"]
    is_whole: Bool[Array, " stop"]
    asked: Int[Array, " time"] | slice
    """Which of them are outputs."""


def uses_own_loop(model: ContinuousModel, state: Any) -> bool:
    """Where diffrax's loop cannot serve, or where the time to compile is all that matters."""
    if triggers(model) or has_limits(model) or (moves_at_switches(model) and schedules(model)):
        return True
    states = jax.tree.leaves(state)
    if model.solver != "adaptive" or len(states) > _FEW_STATES or any(x.ndim for x in states):
        return False
    leaves = jax.tree.leaves((model, state), is_leaf=is_schedule)
    numbers = sum(leaf.size for leaf in leaves if not is_schedule(leaf))
    numbers += sum(each.numbers for each in outlines(model).values())
    return numbers <= FEW_NUMBERS


def needs_whole_days(model: Model) -> bool:
    """Whether a run stops on each of the model's days, whatever times are asked for."""
    if not is_adaptive(model) or triggers(model) or moves_at_switches(model):
        return True
    return any(each.daily for each in outlines(model).values())


def advances_as_simulated(model: Model, outputs: Sequence[str]) -> bool:
    """Whether `advance`, with each day's values of the schedules, repeats `simulate` exactly."""
    if not is_adaptive(model):
        return True
    state = jax.eval_shape(lambda x: begin(x, None, outputs), model).state
    return not schedules(model) and model.time_unit == "day" and uses_own_loop(model, state)


def run_adaptive(model: ContinuousModel, times: Times | None, first: Carry) -> Carry:
    """The carries at the sorted `times`, or on every day. Their record of switches may be finer."""
    stops = _stops(model, times)
    if first.key is not None or uses_own_loop(model, first.state):
        carries = _by_own_loop(model, first, stops, times is None and model.time_unit == "day")
        asked = jax.tree.map(lambda x: x[stops.asked], carries)
        return asked._replace(switched=carries.switched)

    from epijax.solve.diffeq import solve_whole

    asked = stops.times[stops.asked]
    ends = stops.times if needs_whole_days(model) else jnp.stack([stops.times[0], asked[-1]])
    states, stalled, reached = solve_whole(model, first.state, ends, asked)
    return Carry(states, {}, {}, jnp.zeros(len(asked)), stalled, jnp.minimum(asked, reached))


def _stops(model: Model, times: Times | None) -> _Stops:
    count = model.days if times is None or needs_whole_days(model) else 1
    days = model.first_day + jnp.arange(count, dtype=float)
    if times is None:
        return _Stops(days, jnp.ones(count, bool), slice(None))
    if count == 1:
        return _Stops(jnp.append(days, times), jnp.zeros(1 + len(times), bool), slice(1, None))
    end = jax.lax.stop_gradient(times[-1])
    joined = jnp.append(jnp.minimum(days, end), times)
    order = jnp.argsort(joined, stable=True)  # so a day comes before an output at the same time
    is_whole = jnp.append(days <= end, jnp.zeros(len(times), bool))
    return _Stops(joined[order], is_whole[order], jnp.argsort(order)[count:])


def _by_own_loop(model: ContinuousModel, first: Carry, stops: _Stops, is_daily: bool) -> Carry:
    """The carries at all the stops."""
    # Each segment reports the carry at its start, so the last stop needs one more.
    if is_daily:
        extended = model.first_day + jnp.arange(model.days + 1, dtype=float)
    else:
        extended = jnp.append(stops.times, stops.times[-1])
    timetable = Timetable.of(model, extended, whole=is_daily)
    knots, places, has_jumps = timetable.knots, timetable.stops[:-1], bool(timetable.pieces)
    reach, start = None, jnp.asarray(model.first_day, float)
    if not is_daily:  # steps of at most a day need no other limit
        reach = reach_of(with_rates(model, values_at(model, start)), start, first)
    is_whole = None
    if any(rule.smooth for rule in triggers(model).values()):
        is_whole = jnp.zeros(len(knots), bool).at[places].set(stops.is_whole)[1:]

    cross: Any = integrate if first.key is None else by_chance

    def next_segment(before: Carry, row: Any) -> tuple[Carry, Carry]:
        time, length, idle, pieces, ends_a_day = row
        present, length = on_segment(model, pieces), jnp.ones(()) if length is None else length
        carry = cross(present, Segment(time, length, idle, reach), before)
        if ends_a_day is not None:
            reviewed = review_smooth(present, time + length, carry)
            carry = jax.tree.map(lambda a, b: jnp.where(ends_a_day, a, b), reviewed, carry)
        return carry, before

    lengths = None if is_daily and not has_jumps else jnp.diff(knots)  # a constant compiles sooner
    rows = knots[:-1], lengths, timetable.idle if has_jumps else None, timetable.pieces, is_whole
    last, carries = jax.lax.scan(next_segment, first, rows)
    carries = jax.tree.map(lambda x: x[places], carries) if has_jumps else carries
    return carries._replace(reached=jnp.minimum(stops.times, last.reached))
