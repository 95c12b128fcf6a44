"""One day of a continuous model, with error control and exactly located switches.

The method is diffrax's Tsit5. The loop is written here because one solve has to serve forward and
reverse derivatives alike, with no host callback, and carry them across switches.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from epijax.model.dynamics import ContinuousModel
from epijax.model.lookup import triggers, with_triggers
from epijax.model.types import Scalar, Values
from epijax.solve.carry import Carry, observe
from epijax.solve.loops import reversible

MAX_STEPS_A_DAY = 2_000
# A switch this close, in days, is reached by extrapolation, with an error of its square.
_NEAR = 1e-7
_TABLEAU = diffrax.Tsit5.tableau


class _Progress(NamedTuple):
    elapsed: Scalar
    carry: Carry
    attempts: Int[Array, ""]
    finished: Bool[Array, ""]


@reversible
def integrate_day(model: ContinuousModel, day: Scalar, carry: Carry) -> Carry:
    """From `day` to the next."""

    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        return ~progress.finished & ~progress.carry.stalled

    # A parameter may have changed overnight, and with it the limits on the state.
    carry = carry._replace(state=with_triggers(model, carry.active).constrain(carry.state))
    start = _Progress(jnp.zeros(()), carry, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(unfinished, functools.partial(_attempt, model, day), start).carry


def _attempt(model: ContinuousModel, day: Scalar, progress: _Progress) -> _Progress:
    """Make a switch if one is due. Otherwise try a step, which never passes the next one."""
    t, carry = day + progress.elapsed, progress.carry
    velocity = _velocity(with_triggers(model, carry.active), t, carry.state)
    pressures, rates = jax.jvp(
        lambda t, state: _pressures(model, t, carry._replace(state=state)),
        (t, carry.state),
        (jnp.ones(()), velocity),
    )
    waits = {name: _wait(pressures[name], rates[name]) for name in pressures}
    until_switch = functools.reduce(jnp.minimum, map(jnp.abs, waits.values()), jnp.ones(()))
    result = _try_step(model, t, progress, velocity, until_switch)
    for name, wait in waits.items():
        crossing = jnp.abs(wait) <= _NEAR
        switched = _switch(model, name, t, progress, velocity, jnp.where(crossing, wait, 0.0))
        result = _choose(crossing | (pressures[name] > 0), switched, result)
    stalled = (progress.attempts >= MAX_STEPS_A_DAY) | ~(result.carry.step_size > 1e-14)
    carry = result.carry._replace(stalled=stalled)
    return result._replace(carry=carry, attempts=progress.attempts + 1)


def _try_step(
    model: ContinuousModel, t: Scalar, progress: _Progress, velocity: Any, longest: Scalar
) -> _Progress:
    carry, remaining = progress.carry, 1 - progress.elapsed
    even_share = remaining / jnp.maximum(jnp.ceil(remaining / carry.step_size), 1)
    size = jax.lax.stop_gradient(jnp.minimum(even_share, longest))
    is_last = ~(size < remaining)
    size = jnp.where(is_last, remaining, size)

    present = with_triggers(model, carry.active)
    state, error = _runge_kutta(present, t, size, carry.state, velocity)
    moved = carry._replace(state=present.constrain(state))
    accurate = error <= 1
    # The fourth root stands in for the usual fifth, which costs a third of a step.
    resized = size * jnp.clip(0.9 / jnp.sqrt(jnp.sqrt(error)), 0.2, 5)
    # A step that was cut short says little about the size that the next one can have.
    resized = jnp.where(accurate & (5 * size < carry.step_size), carry.step_size, resized)

    share = _share_before_switch(model, t, size, carry, moved)
    overshot = accurate & (size * (1 - share) > _NEAR / 2)
    step_size = jnp.where(overshot, size * jnp.clip(share, 0.01, 1), jnp.minimum(resized, 1))
    onwards = progress._replace(elapsed=progress.elapsed + size, carry=moved, finished=is_last)
    result = _choose(accurate & ~overshot, onwards, progress)
    return result._replace(carry=result.carry._replace(step_size=jax.lax.stop_gradient(step_size)))


def _runge_kutta(
    model: ContinuousModel, t: Scalar, size: Scalar, state: Any, velocity: Any
) -> tuple[Any, Scalar]:
    """One step, and its error as a multiple of the tolerance.

    Written out over one flat vector, the stages compile to straight-line vector arithmetic.
    """
    start, unravel = ravel_pytree(state)
    slopes = [ravel_pytree(velocity)[0]]
    for node, weights in zip(_TABLEAU.c, _TABLEAU.a_lower, strict=True):
        end = start + size * _weigh(weights, slopes)
        slopes.append(ravel_pytree(_velocity(model, t + node * size, unravel(end)))[0])
    error = size * _weigh(_TABLEAU.b_error, slopes)
    allowed = model.atol + model.rtol * jnp.maximum(jnp.abs(start), jnp.abs(end))
    # NaN is replaced before the maximum, which does not propagate it on every device.
    ratios = jax.lax.stop_gradient(jnp.abs(error) / allowed)
    return unravel(end), jnp.max(jnp.where(jnp.isnan(ratios), jnp.inf, ratios))


def _weigh(weights: Any, slopes: Sequence[Array]) -> Array:
    first, *others = (float(weight) * slope for weight, slope in zip(weights, slopes, strict=True))
    return sum(others, first)


def _velocity(model: ContinuousModel, t: Scalar, state: Any) -> Any:
    rates = model.vector_field(t, state)
    return jax.tree.map(lambda y, v: jnp.broadcast_to(jnp.asarray(v, float), y.shape), state, rates)


def _pressures(model: ContinuousModel, t: Scalar, carry: Carry) -> Values:
    sharp = {name: rule for name, rule in triggers(model).items() if not rule.smooth}
    outputs = observe(model, t, carry) if sharp else {}
    return {name: rule.pressure(carry.active[name], outputs) for name, rule in sharp.items()}


def _wait(pressure: Scalar, rate: Scalar) -> Scalar:
    """Newton's step to a trigger's threshold, or 1 if that is more than a day away.

    At the crossing its value is nil, and its derivative is that of the switch time, which is how
    the gradient learns that the switch moves.
    """
    approaching = jnp.abs(pressure) < rate
    return jnp.where(approaching, -pressure / jnp.where(approaching, rate, 1.0), 1.0)


def _switch(
    model: ContinuousModel, name: str, t: Scalar, progress: _Progress, velocity: Any, wait: Scalar
) -> _Progress:
    carry = progress.carry
    state = jax.tree.map(lambda y, v: y + wait * v, carry.state, velocity)
    carry = carry.with_active(name, 1 - carry.active[name], t + wait)
    state = with_triggers(model, carry.active).constrain(state)
    carry = carry._replace(state=state, step_size=jnp.ones(()))
    return progress._replace(elapsed=progress.elapsed + wait, carry=carry)


def _share_before_switch(
    model: ContinuousModel, t: Scalar, size: Scalar, before: Carry, after: Carry
) -> Scalar:
    """How much of a step lies before the first threshold that it crosses, by the secant."""
    share = jnp.ones(())
    ends = _pressures(model, t + size, after)
    for name, start in _pressures(model, t, before).items():
        crossed = (start <= 0) & (ends[name] > 0)
        share = jnp.minimum(share, jnp.where(crossed, start / (start - ends[name]), 1.0))
    return jax.lax.stop_gradient(share)


def _choose(condition: Bool[Array, ""], this: _Progress, that: _Progress) -> _Progress:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), this, that)
