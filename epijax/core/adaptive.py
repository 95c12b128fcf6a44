"""One day of a continuous model, with error control and exactly located switches.

Steps are diffrax's Tsit5. The loop around them is written here because one solve has to serve
forward and reverse derivatives alike, with no host callback, and carry them across switches.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from epijax.core.carry import Carry, observe, triggers, with_triggers
from epijax.core.model import ContinuousModel
from epijax.core.types import Scalar, Values

MAX_STEPS_A_DAY = 2_000
# A switch this close, in days, is reached by extrapolation, with an error of its square.
_NEAR = 1e-7
_SOLVER = diffrax.Tsit5(scan_kind="lax")


class _Progress(NamedTuple):
    elapsed: Scalar
    carry: Carry
    attempts: Int[Array, ""]


@eqx.filter_custom_jvp
def integrate_day(model: ContinuousModel, day: Scalar, carry: Carry) -> Carry:
    """From `day` to the next."""
    return _integrate(model, day, carry)


@integrate_day.def_jvp
def _integrate_day_jvp(primals: Any, tangents: Any) -> tuple[Carry, Carry]:
    # A loop of unknown length cannot be reversed, but its Jacobian can. It is small: one row
    # for each state, and one column for each state and each parameter that is differentiated.
    moving = jax.tree.map(lambda x: x is not None, tangents, is_leaf=lambda x: x is None)
    flags = [flag for flag, x in zip(*map(_slots, (moving, primals)), strict=True) if x is not None]
    leaves, structure = jax.tree.flatten(primals)
    point, unravel = ravel_pytree([x for x, flag in zip(leaves, flags, strict=True) if flag])

    def day_map(vector: Array) -> tuple[Carry, Carry]:
        moved = iter(unravel(vector))
        merged = [next(moved) if flag else x for x, flag in zip(leaves, flags, strict=True)]
        result = _integrate(*jax.tree.unflatten(structure, merged))
        return result._replace(stalled=None), result  # type: ignore[arg-type]

    jacobian, result = jax.jacfwd(day_map, has_aux=True)(point)
    direction, _ = ravel_pytree(tangents)
    return result, jax.tree.map(lambda rows: jnp.sum(rows * direction, axis=-1), jacobian)


def _slots(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda x: x is None)


def _integrate(model: ContinuousModel, day: Scalar, carry: Carry) -> Carry:
    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        return (progress.elapsed < 1) & ~progress.carry.stalled

    # A parameter may have changed overnight, and with it the limits on the state.
    carry = carry._replace(state=with_triggers(model, carry.active).constrain(carry.state))
    start = _Progress(jnp.zeros(()), carry, jnp.array(0))
    return jax.lax.while_loop(unfinished, functools.partial(_attempt, model, day), start).carry


def _attempt(model: ContinuousModel, day: Scalar, progress: _Progress) -> _Progress:
    """Make the switches that are due, then try one step, which never passes the next one."""
    elapsed, carry, until_switch = _switch(model, day, progress.elapsed, progress.carry)
    remaining = 1 - elapsed
    even_share = remaining / jnp.ceil(remaining / carry.step_size)
    size = jax.lax.stop_gradient(jnp.minimum(even_share, until_switch))
    is_last = ~(size < remaining)
    size = jnp.where(is_last, remaining, size)

    present = with_triggers(model, carry.active)
    state, error = _runge_kutta(present, day + elapsed, size, carry.state)
    moved = carry._replace(state=present.constrain(state))
    accurate = error <= 1
    resized = size * jnp.clip(0.9 * jnp.exp(-0.2 * jnp.log(error)), 0.2, 5)
    # A step that was cut short says little about the size that the next one can have.
    resized = jnp.where(accurate & (size < even_share), carry.step_size, resized)

    share = _share_before_switch(model, day + elapsed, size, carry, moved)
    overshot = accurate & (size * (1 - share) > _NEAR / 2)
    accepted = accurate & ~overshot
    step_size = jnp.where(overshot, size * jnp.clip(share, 0.01, 1), jnp.minimum(resized, 1))
    carry = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, carry)._replace(
        step_size=jax.lax.stop_gradient(step_size),
        stalled=(progress.attempts >= MAX_STEPS_A_DAY) | ~(step_size > 1e-14),
    )
    elapsed = jnp.where(accepted, jnp.where(is_last, 1.0, elapsed + size), elapsed)
    return _Progress(elapsed, carry, progress.attempts + 1)


def _runge_kutta(model: ContinuousModel, t: Scalar, size: Scalar, state: Any) -> tuple[Any, Scalar]:
    """One step, and its error as a multiple of the tolerance."""
    start, unravel = ravel_pytree(state)
    term: Any = diffrax.ODETerm(
        lambda s, y, _: ravel_pytree(model.vector_field(t + s, unravel(y)))[0]
    )
    memory = _SOLVER.init(term, 0.0, size, start, None)
    end, error, *_ = _SOLVER.step(term, 0.0, size, start, None, memory, False)
    allowed = model.atol + model.rtol * jnp.maximum(jnp.abs(start), jnp.abs(end))
    ratio = jax.lax.stop_gradient(jnp.max(jnp.abs(error) / allowed))  # type: ignore[arg-type]
    return unravel(end), jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def _pressures(model: ContinuousModel, t: Scalar, carry: Carry) -> Values:
    sharp = {name: rule for name, rule in triggers(model).items() if not rule.smooth}
    outputs = observe(model, t, carry) if sharp else {}
    return {name: rule.pressure(carry.active[name], outputs) for name, rule in sharp.items()}


def _switch(
    model: ContinuousModel, day: Scalar, elapsed: Scalar, carry: Carry
) -> tuple[Scalar, Carry, Scalar]:
    """Flip the triggers that are due, and estimate the time until the next one is."""
    until_switch = jnp.ones(())
    for name in [name for name, rule in triggers(model).items() if not rule.smooth]:
        t = day + elapsed
        velocity = with_triggers(model, carry.active).vector_field(t, carry.state)
        velocity = jax.tree.map(lambda v: jnp.asarray(v, float), velocity)
        pressure, rate = _pressure_and_rate(model, name, t, carry, velocity)
        # Newton's step to the crossing. At the crossing its value is nil, and its derivative is
        # that of the switch time, which is how the gradient learns that the switch moves.
        approaching = (rate > 0) & (jnp.abs(pressure) < rate)
        wait = -pressure / jnp.where(approaching, rate, 1.0)
        crossing = approaching & (jnp.abs(wait) <= _NEAR)
        due = crossing | (pressure > 0)
        shift = jnp.where(crossing, wait, 0.0)
        until_switch = jnp.minimum(until_switch, jnp.where(approaching & ~due, wait, 1.0))

        elapsed += shift
        active = carry.active | {name: jnp.where(due, 1 - carry.active[name], carry.active[name])}
        state = jax.tree.map(lambda y, v, by=shift: y + by * v, carry.state, velocity)
        carry = carry._replace(
            state=with_triggers(model, active).constrain(state),
            active=active,
            switched=carry.switched | {name: jnp.where(due, day + elapsed, carry.switched[name])},
            step_size=jnp.where(due, 1.0, carry.step_size),
        )
    return elapsed, carry, until_switch


def _pressure_and_rate(
    model: ContinuousModel, name: str, t: Scalar, carry: Carry, velocity: Any
) -> tuple[Scalar, Scalar]:
    def pressure(t: Scalar, state: Any) -> Scalar:
        return _pressures(model, t, carry._replace(state=state))[name]

    return jax.jvp(pressure, (t, carry.state), (jnp.ones(()), velocity))


def _share_before_switch(
    model: ContinuousModel, t: Scalar, size: Scalar, before: Carry, after: Carry
) -> Scalar:
    """How much of a step lies before the first threshold that it crosses, by the secant."""
    share = jnp.ones(())
    ends = _pressures(model, t + size, after)
    for name, start in _pressures(model, t, before).items():
        crossed = (start < 0) & (ends[name] > 0)
        share = jnp.minimum(share, jnp.where(crossed, start / (start - ends[name]), 1.0))
    return jax.lax.stop_gradient(share)
