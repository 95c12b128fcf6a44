"""Our own loop over one smooth segment, with error control and exactly located switches.

It serves what `diffeqsolve` does not: triggers, whose switches it finds and carries derivatives
across, and a state that has limits or moves at a switch. It also compiles sooner, which is all
that a small model waits for.
"""

import functools
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from epijax.model.dynamics import ContinuousModel
from epijax.model.lookup import triggers, with_triggers
from epijax.model.types import Scalar, Values
from epijax.solve.adjoints import both_ways, reversible, shielded
from epijax.solve.carry import Carry, caught_up, observe, seen_by
from epijax.solve.control import CONTROL, Reach, Vector, one_day
from epijax.solve.equations import constrained, flat_rate

FEW_NUMBERS = 64
"""With no more states and parameters, a segment's Jacobian is cheaper than a reverse pass."""
_KEPT = 16  # checkpoints for reverse mode in a segment


class Segment(NamedTuple):
    """A stretch of time without a jump.

    Attributes:
        idle: Whether it is passed over.
        reach: Needed if it may be longer than a day.
    """

    start: Scalar
    length: Scalar
    idle: Bool[Array, ""] | None = None
    reach: Reach | None = None


class _Due(NamedTuple):
    """The groups of one trigger that reached their thresholds together and have yet to switch."""

    groups: Bool[Array, "..."]
    elapsed: Array


class _Progress(NamedTuple):
    elapsed: Scalar
    carry: Carry
    finished: Bool[Array, ""]
    due: dict[str, _Due]
    mark: Scalar
    attempts: Int[Array, ""]
    """Since `elapsed` was at `mark`."""


def integrate(model: ContinuousModel, segment: Segment, carry: Carry) -> Carry:
    """Across a segment, for a model whose schedules are smooth on it."""
    numbers = sum(leaf.size for leaf in jax.tree.leaves((model, carry.state)))
    is_small = model.solver == "adaptive" and numbers <= FEW_NUMBERS
    carry = (_by_jacobian if is_small else _by_adjoint)(model, segment, carry)
    # These have no derivatives, and saying so spares the next segment their columns.
    sharp = {name: carry.active[name] for name, rule in triggers(model).items() if not rule.smooth}
    size, reached, sharp = jax.lax.stop_gradient((carry.step_size, carry.reached, sharp))
    return carry._replace(step_size=size, reached=reached, active=carry.active | sharp)


def reach_of(model: ContinuousModel, time: Scalar, carry: Carry) -> Reach:
    """For a run from `time`, of a model whose schedules can be read then."""
    model, carry = jax.lax.stop_gradient((model, carry))
    if model.solver != "adaptive" and _method(model).is_implicit:
        return Reach(time, None)
    state, given = ravel_pytree(carry.state)[0], (with_triggers(model, carry.active), carry.state)
    return Reach.explicit(lambda y: flat_rate(time, y, given), state, time)


def _integrate(
    model: ContinuousModel, segment: Segment, carry: Carry, *, reverse: bool = False
) -> Carry:
    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        return ~progress.finished & ~progress.carry.stalled

    nil, idle = jnp.zeros(()), jnp.array(False) if segment.idle is None else segment.idle
    settled = _settled(model, segment.start, carry)
    settled = settled if segment.idle is None else _choose(idle, carry, settled)
    grouped = {name: jnp.zeros(x.shape) for name, x in carry.active.items() if x.ndim}
    due = {name: _Due(none > 0, none) for name, none in grouped.items()}
    start = _Progress(nil, settled, idle, due, nil, jnp.array(0))
    attempt = functools.partial(_attempt, model, segment, reverse)
    if reverse:
        end = eqxi.while_loop(unfinished, attempt, start, kind="checkpointed", checkpoints=_KEPT)
    else:
        end = jax.lax.while_loop(unfinished, attempt, start)
    reached = jnp.where(carry.stalled, carry.reached, segment.start + end.elapsed)
    return end.carry._replace(reached=reached)


_by_jacobian, _by_adjoint = reversible(_integrate), both_ways(_integrate)


def _attempt(
    model: ContinuousModel, segment: Segment, reverse: bool, progress: _Progress
) -> _Progress:
    """Make a switch if one is due. Otherwise try a step, which never passes the next one."""
    t, carry, day = segment.start + progress.elapsed, progress.carry, one_day(model)
    vector, unravel = ravel_pytree(carry.state)
    slope = flat_rate(t, vector, (with_triggers(model, carry.active), carry.state))
    velocity = unravel(slope) if carry.active else None
    pressures, waits = _approach(model, t, carry, velocity) if carry.active else ({}, {})
    until_switch = [jnp.abs(wait).min() for wait in waits.values()]
    result = _try_step(model, segment, reverse, progress, slope, until_switch)
    for name, wait in waits.items():
        crossing = jnp.abs(wait) <= CONTROL.near_switch * day
        is_due, wait = crossing | (pressures[name] > 0), jnp.where(crossing, wait, 0.0)
        switched, is_due = _switch(model, name, t, progress, velocity, is_due, wait)
        result = _choose(is_due, switched, result)

    most = model.steps_a_day * (1 if model.solver == "adaptive" else _method(model).patience)
    too_short = ~(result.carry.step_size > CONTROL.smallest_step * day)
    carry = result.carry._replace(stalled=(progress.attempts >= most) | too_short)
    result = result._replace(carry=carry, attempts=progress.attempts + 1)
    if segment.reach is None:
        return result
    elapsed = jax.lax.stop_gradient(result.elapsed)
    anew = result._replace(mark=elapsed, attempts=jnp.array(0))
    return _choose(elapsed >= progress.mark + day, anew, result)


def _try_step(
    model: ContinuousModel,
    segment: Segment,
    reverse: bool,
    progress: _Progress,
    slope: Vector,
    until_switch: list[Scalar],
) -> _Progress:
    t, carry, day = segment.start + progress.elapsed, progress.carry, one_day(model)
    remaining = segment.length - progress.elapsed
    even_share = remaining / jnp.maximum(jnp.ceil(remaining / carry.step_size), 1)
    size = jax.lax.stop_gradient(functools.reduce(jnp.minimum, until_switch, even_share))
    is_last = ~(size < remaining)
    size = jnp.where(is_last, remaining, size)

    inputs = (with_triggers(model, carry.active), t, size, carry.state, slope)
    step = functools.partial(_runge_kutta, reverse=reverse)
    state, error = shielded(step, inputs) if reverse else step(*inputs)
    moved, error = carry._replace(state=state), jax.lax.stop_gradient(error)
    accurate = error <= 1
    if model.solver == "adaptive":
        excess = jnp.sqrt(jnp.sqrt(error))  # the usual fifth root costs a third of a step
    else:
        excess = error ** (1 / _method(model).order_of_error)
    resized = size * jnp.clip(CONTROL.safety / excess, CONTROL.factormin, CONTROL.factormax)
    # A step that was cut short says little about the size that the next one can have.
    was_cut = accurate & (CONTROL.factormax * size < carry.step_size)
    resized = jnp.where(was_cut, carry.step_size, resized)
    if segment.reach is not None:
        limited = segment.reach.limit(resized, carry.step_size, t, day)
        resized = jnp.where(error < CONTROL.blind_error, limited, resized)

    share = _share_before_switch(model, t, size, carry, moved)
    overshot = accurate & (size * (1 - share) > CONTROL.near_switch * day / 2)
    step_size = jnp.where(overshot, size * jnp.clip(share, CONTROL.least_share, 1), resized)
    onwards = progress._replace(elapsed=progress.elapsed + size, carry=moved, finished=is_last)
    result = _choose(accurate & ~overshot, onwards, progress)
    return result._replace(carry=result.carry._replace(step_size=jax.lax.stop_gradient(step_size)))


def _runge_kutta(
    model: ContinuousModel, t: Scalar, size: Scalar, state: Any, slope: Vector, reverse: bool
) -> tuple[Any, Scalar]:
    """One step within the state's limits, and its error as a multiple of the tolerance."""
    (start, unravel), given = ravel_pytree(state), (model, state)
    if model.solver == "adaptive":
        from epijax.solve.tsit5 import stages  # which imports diffrax

        end, error, _ = stages(lambda t, y: flat_rate(t, y, given), t, size, start, slope)
    else:
        end, error = _method(model, reverse).attempt(flat_rate, given, t, size, start)
    allowed = model.atol + model.rtol * jnp.maximum(jnp.abs(start), jnp.abs(end))
    # NaN is replaced before the maximum, which does not propagate it on every device.
    ratios = jax.lax.stop_gradient(jnp.abs(error) / allowed)
    error = jnp.max(jnp.where(jnp.isnan(ratios), jnp.inf, ratios))
    return constrained(model.at(t + size), unravel(end)), error


def _method(model: ContinuousModel, reverse: bool = False) -> Any:
    from epijax.solve.methods import Method

    return Method.of(model, reverse)


def pressures_on(model: ContinuousModel, t: Scalar, carry: Carry) -> Values:
    """On each trigger that switches at once."""
    sharp = {name: rule for name, rule in triggers(model).items() if not rule.smooth}
    outputs = observe(model.at(t), t, carry) if sharp else {}
    return {n: x.pressure(carry.active[n], seen_by(x, model, outputs)) for n, x in sharp.items()}


def _approach(
    model: ContinuousModel, t: Scalar, carry: Carry, velocity: Any
) -> tuple[Values, Values]:
    """The pressure on each trigger, and the wait until its threshold."""
    pressures, rates = jax.jvp(
        lambda t, state: pressures_on(model, t, carry._replace(state=state)),
        (t, carry.state),
        (jnp.ones(()), velocity),
    )
    return pressures, {name: _wait(pressures[name], rates[name]) for name in pressures}


def _wait(pressure: Array, rate: Array) -> Array:
    """Newton's step to a trigger's threshold, or 1 if that is further away.

    At the crossing its value is nil, and its derivative is that of the switch time, which is how
    the gradient learns that the switch moves.
    """
    approaching = jnp.abs(pressure) < rate
    return jnp.where(approaching, -pressure / jnp.where(approaching, rate, 1.0), 1.0)


def _switch(
    model: ContinuousModel,
    name: str,
    t: Scalar,
    progress: _Progress,
    velocity: Any,
    is_due: Bool[Array, "..."],
    wait: Array,
) -> tuple[_Progress, Bool[Array, ""]]:
    """The run after one switch of a trigger, and whether that is due."""
    carry, turning = progress.carry, jnp.array(True)
    if name in progress.due:
        # Groups switch one at a time, as each has its own derivative. Those that arrive together
        # are remembered, since the first to switch may turn the others back from the very edge.
        fresh, noted = _Due(is_due, progress.elapsed + wait), progress.due[name]
        due = _choose(noted.groups.any(), noted, fresh)
        turning = (jnp.arange(is_due.size) == jnp.argmax(due.groups)).reshape(is_due.shape)
        is_due = due.groups.any()
        wait = jnp.sum(jnp.where(turning, due.elapsed - progress.elapsed, 0.0))
        left = due._replace(groups=due.groups & ~turning)
        progress = progress._replace(due=progress.due | {name: left})
    state = jax.tree.map(lambda y, v: y + wait * v, carry.state, velocity)
    active = carry.active[name]
    carry = carry.with_active(name, jnp.where(turning, 1 - active, active), t + wait)
    carry = carry._replace(state=state, step_size=jnp.asarray(one_day(model), float))
    carry = _settled(model, t + wait, carry)
    return progress._replace(elapsed=progress.elapsed + wait, carry=carry), is_due


def _settled(model: ContinuousModel, t: Scalar, carry: Carry) -> Carry:
    """After a parameter may have jumped, and with it the state and its limits."""
    present = with_triggers(model, carry.active).at(t)
    carry = caught_up(present, carry)
    return carry._replace(state=constrained(present, carry.state))


def _share_before_switch(
    model: ContinuousModel, t: Scalar, size: Scalar, before: Carry, after: Carry
) -> Scalar:
    """How much of a step lies before the first threshold that it crosses, by the secant."""
    share = jnp.ones(())
    ends = pressures_on(model, t + size, after)
    for name, start in pressures_on(model, t, before).items():
        crossed = (start <= 0) & (ends[name] > 0)
        share = jnp.minimum(share, jnp.where(crossed, start / (start - ends[name]), 1.0).min())
    return jax.lax.stop_gradient(share)


def _choose(condition: Bool[Array, ""], this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), this, that)
