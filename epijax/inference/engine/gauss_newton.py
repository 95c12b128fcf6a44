"""A bound-aware Gauss-Newton method, as an optax optimiser.

With gradient g and curvature H, a step d solves (H + damping / room) d = -g, where `room` is each
value's distance from a bound. The damping follows the ratio of the gain to that promised,
-g'd - d'Hd / 2. That is Levenberg-Marquardt, with three changes.

A value is damped more as it nears the bound that its gradient points to, after Coleman and Li. When
a step would cross a bound, that value is held just short of it and the others are solved for again,
since a step that is merely clipped is no longer a good one. And a step that disappoints is
corrected to second order before it is shortened, which lets it follow the curved valley that a
product of two parameters makes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int

from epijax.inference.engine.objective import Matrix, Probe, Vector
from epijax.model.types import Scalar

_FIRST_STEP = 0.1  # of the scale
_TOWARDS_BOUND = 0.995
_LANDING = 1e-4  # of the scale: from this near, a step may end on the bound itself
_SHORTEST_STEP = 1e-13  # of the scale
_POOR = 0.75  # share of the promised gain below which a step is corrected
_MAX_TRIALS = 60
_MAX_PASSES = 4


class GaussNewtonState(NamedTuple):
    damping: Scalar
    gain: Scalar
    """How much the last step lowered the loss."""
    idle: Int[Array, ""]
    """How many steps in a row gained less than the tolerance."""

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.idle >= 2


class _Trial(NamedTuple):
    step: Vector
    gain: Scalar
    promised: Scalar
    bend: Vector
    """Not zero if the next trial is to correct this one."""
    damping: Scalar
    number: Int[Array, ""]


def gauss_newton(
    lower: Vector, upper: Vector, typical: Vector, tolerance: Scalar
) -> optax.GradientTransformationExtraArgs:
    """`update` needs the extra arguments `value`, `probe` and `curvature`."""

    def init(params: Any) -> GaussNewtonState:
        return GaussNewtonState(jnp.zeros(()), jnp.zeros(()), jnp.zeros((), int))

    def update(
        gradient: Vector,
        state: GaussNewtonState,
        params: Vector,
        *,
        value: Scalar,
        probe: Probe,
        curvature: Matrix,
        **_: Any,
    ) -> tuple[Vector, GaussNewtonState]:
        # A value that has outgrown its typical size would otherwise crawl.
        scale = jnp.maximum(typical, jnp.abs(params))
        gradient, curvature = gradient * scale, scale[:, None] * curvature * scale
        down, up = (lower - params) / scale, (upper - params) / scale
        room = jnp.clip(jnp.where(gradient > 0, -down, up), 1e-12, 1)
        down, up = (jnp.where(jnp.abs(x) < _LANDING, x, _TOWARDS_BOUND * x) for x in (down, up))
        negligible = tolerance * jnp.abs(value)

        def attempt(trial: _Trial) -> _Trial:
            damped = curvature + jnp.diag(trial.damping / room)
            step = _boxed_step(gradient + trial.bend, damped, down, up)
            loss, bend = probe(scale * step)
            gain, is_correction = value - loss, jnp.any(trial.bend != 0)
            promised = -gradient @ step - step @ curvature @ step / 2
            promised = jnp.where(is_correction, trial.promised, promised)
            quality = jnp.clip(gain / promised, 0, 1)
            factor = jnp.where(gain > 0, jnp.maximum(1 - (2 * quality - 1) ** 3, 0.2), 4)
            # Once even the linear model promises nothing, a shorter step cannot help.
            hopeless = jnp.abs(gradient) @ jnp.abs(step) <= 1e-2 * negligible
            number = jnp.where(hopeless, _MAX_TRIALS, trial.number + 1)
            correct = (quality < _POOR) & ~is_correction & (number < _MAX_TRIALS)
            correct &= jnp.any(bend != 0) & jnp.isfinite(bend).all()
            return _Trial(
                step=scale * step,
                gain=jnp.where(correct, 0, gain),
                promised=promised,
                bend=jnp.where(correct, scale * bend, 0),
                damping=jnp.where(correct, 1, factor) * trial.damping,
                number=number,
            )

        def rejected(trial: _Trial) -> Bool[Array, ""]:
            return ~(trial.gain > 0) & (trial.number < _MAX_TRIALS)

        cautious = jnp.linalg.norm(gradient) / _FIRST_STEP + 1e-200
        damping = jnp.where(state.damping > 0, state.damping, cautious)
        damping = jnp.maximum(damping, 1e-18 * jnp.max(jnp.diag(curvature)))
        zero, zeros = jnp.zeros(()), jnp.zeros_like(params)
        first = _Trial(zeros, zero, zero, zeros, damping, jnp.zeros((), int))
        trial = jax.lax.while_loop(rejected, attempt, first)
        # An exact fit ends in rounding error, which a step too short to matter can seem to lower.
        moved = jnp.max(jnp.abs(trial.step) / scale) > _SHORTEST_STEP
        idle = jnp.where((trial.gain > negligible) & moved, 0, state.idle + 1)
        state = GaussNewtonState(trial.damping, jnp.fmax(trial.gain, 0), idle)
        return jnp.where(trial.gain > 0, trial.step, 0), state

    return optax.GradientTransformationExtraArgs(init, update)


def _boxed_step(gradient: Vector, curvature: Matrix, down: Vector, up: Vector) -> Vector:
    """Roughly minimise the quadratic model between `down` and `up`, by a few active-set passes."""

    def solve(search: tuple[Array, ...]) -> tuple[Array, ...]:
        step, held, passes = search
        pinned = jnp.where(held, step, 0)
        reduced = jnp.where(held[:, None] | held, jnp.eye(len(step)), curvature)
        right = jnp.where(held, pinned, -gradient - curvature @ pinned)
        wanted = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(reduced), right)
        crossing = (wanted < down) | (wanted > up)
        passes = jnp.where(crossing.any(), passes + 1, _MAX_PASSES)
        return jnp.clip(wanted, down, up), held | crossing, passes

    held = jnp.where(gradient > 0, -down, up) < 1e-13
    first: tuple[Array, ...] = (jnp.zeros_like(gradient), held, jnp.zeros((), int))
    return jax.lax.while_loop(lambda search: search[2] < _MAX_PASSES, solve, first)[0]
