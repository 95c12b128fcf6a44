"""A whole run in one call of diffrax's `diffeqsolve`.

diffrax works on a clock of its own, on which the jumps stand still: each segment of the timetable
is mapped linearly onto a fixed stretch of it. A switch time then enters the vector field smoothly,
through the pace of its two segments, so its derivatives are right where jumps meet, too.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from epijax.model.curves import passed
from epijax.model.dynamics import ContinuousModel
from epijax.model.types import Scalar
from epijax.solve.adjoints import both_ways
from epijax.solve.control import CONTROL, Reach, Vector, one_day
from epijax.solve.equations import flat_rate
from epijax.solve.methods import Method
from epijax.solve.timetable import Timetable, on_segment

_CHECKPOINTS = 256  # states kept for reverse mode; a longer run recomputes some steps
_SHORTEST_STRETCH = (
    1e-2  # days' worth of diffrax's clock for a segment that is shorter, or has no length
)
_FIRST_STEP = 0.1  # days


class Solved(NamedTuple):
    states: Any
    """At each time. After a stall they stay as they were."""
    stalled: Bool[Array, " time"]
    reached: Scalar


class _Clock(NamedTuple):
    """The knots on diffrax's clock, from 0 to 1, and the model's time in a unit of it."""

    timetable: Timetable
    edges: Float[Array, " knot"]
    paces: Float[Array, " segment"]
    span: Scalar
    """About the model's time that passes in all."""

    @classmethod
    def of(cls, timetable: Timetable, day: float) -> "_Clock":
        lengths = jnp.diff(timetable.knots)
        stretches = jnp.maximum(jax.lax.stop_gradient(lengths), _SHORTEST_STRETCH * day)
        edges = jnp.append(0.0, jnp.cumsum(jnp.where(timetable.outside, 0.0, stretches)))
        span = edges[-1]
        return cls(
            timetable, jnp.where(edges < span, edges / span, 1.0), span * lengths / stretches, span
        )

    def segment(self, tick: Scalar) -> Int[Array, ""] | int:
        if len(self.paces) == 1:
            return 0
        return self._within(passed(self.edges, tick) - 1)

    def time(self, segment: Any, tick: Scalar) -> Scalar:
        return self.timetable.knots[segment] + self.paces[segment] * (tick - self.edges[segment])

    def ticks(self, times: Float[Array, " time"]) -> Float[Array, " time"]:
        """A time that falls on a jump is read just before it."""
        knots = self.timetable.knots
        segment = self._within(jnp.searchsorted(knots, times) - 1) if len(knots) > 2 else 0
        pace = self.paces[segment]
        ticks = self.edges[segment] + (times - knots[segment]) / jnp.where(pace > 0, pace, jnp.inf)
        fixed = jax.lax.stop_gradient(ticks)
        return jnp.minimum(fixed, jnp.nextafter(self.edges[segment + 1], 0.0)) + (ticks - fixed)

    def _within(self, segment: Array) -> Array:
        return jnp.clip(segment, self.timetable.stops[0], self.timetable.stops[-1] - 1)


class _FieldArguments(NamedTuple):
    model: ContinuousModel
    clock: _Clock
    like: Any
    """A state, for its structure."""


def solve_whole(
    model: ContinuousModel, state: Any, stops: Float[Array, " stop"], times: Float[Array, " time"]
) -> Solved:
    """From `state` at the first stop. The last stop is the last of the `times`."""
    day = one_day(model)
    stops = stops.at[-1].max(stops[0] + _SHORTEST_STRETCH * day)
    clock = _Clock.of(Timetable.of(model, jax.lax.stop_gradient(stops)), day)
    start, unravel = ravel_pytree(state)
    given = _FieldArguments(model, clock, jax.lax.stop_gradient(state))
    states, stalled, tick = _solve(given, start, clock.ticks(times))
    reached = jax.lax.stop_gradient(clock.time(clock.segment(tick), tick))
    return Solved(jax.vmap(unravel)(states), stalled, reached)


@both_ways
def _solve(
    given: _FieldArguments, start: Vector, ticks: Array, *, reverse: bool
) -> tuple[Array, ...]:
    model, edges = given.model, given.clock.edges
    method, day = Method.of(model, reverse), one_day(model) / given.clock.span
    fixed, state, origin = *jax.lax.stop_gradient((given, start)), jnp.zeros(())
    if method.is_implicit:
        reach = Reach(origin, None)
    else:
        reach = Reach.explicit(functools.partial(_rate, origin, given=fixed), state, origin)
    pid: Any = diffrax.PIDController(rtol=model.rtol, atol=model.atol)
    most = method.patience * model.steps_a_day
    controller: Any = _Watchful(pid.rtol, pid.atol, pid.norm, pid, reach, day, most)
    jumps = jnp.where((edges > 0) & (edges < 1), edges, jnp.inf) if len(edges) > 2 else None
    steps = None if method.interpolates_well else jax.lax.stop_gradient(ticks)
    if jumps is not None or steps is not None:
        controller = diffrax.ClipStepSizeController(controller, step_ts=steps, jump_ts=jumps)
    adjoint = diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS) if reverse else diffrax.ForwardMode()
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(_rate),
        method,
        t0=0.0,
        t1=1.0,
        dt0=_FIRST_STEP * day,
        y0=start,
        args=given,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=ticks), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=None,
        throw=False,
    )
    (saved, last), (states, final) = jax.lax.stop_gradient(solution.ts), solution.ys
    stalled = ~jnp.isfinite(saved)
    return jnp.where(stalled[:, None], jax.lax.stop_gradient(final), states), stalled, last[0]


@jax.jit(inline=True)
def _rate(tick: Any, state: Vector, given: _FieldArguments) -> Vector:
    clock = given.clock
    segment = clock.segment(tick)
    present = on_segment(given.model, clock.timetable.row(segment))
    flat = flat_rate(clock.time(segment, tick), state, (present, given.like))
    return clock.paces[segment] * flat


class _Memory(NamedTuple):
    inner: Any
    wanted: Scalar
    """The size of step last asked for, before it was cut short by a jump or an output."""
    mark: Scalar
    attempts: Int[Array, ""]
    """Since the time `mark`."""


class _Watchful(diffrax.AbstractAdaptiveStepSizeController):
    """A controller that gives up as soon as a run stalls, however long its horizon."""

    rtol: Any
    atol: Any
    norm: Any
    inner: Any
    """diffrax's `PIDController`, which chooses the steps."""
    reach: Reach
    day: Scalar
    steps_a_day: int = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_Watchful":
        return self

    def init(self, terms: Any, t0: Any, *more: Any) -> tuple[Any, _Memory]:
        t1, inner = self.inner.init(terms, t0, *more)
        return t1, _Memory(inner, jnp.asarray(t1 - t0), t0, jnp.array(0))

    def adapt_step_size(  # type: ignore[override]
        self, t0: Any, t1: Any, y0: Vector, y1: Vector, args: Any, error: Vector, *more: Any
    ) -> tuple[Any, ...]:
        order, memory = more
        y0, y1, error = jax.lax.stop_gradient((y0, y1, error))
        kept, start, end, _, inner, _ = self.inner.adapt_step_size(
            t0, t1, y0, y1, args, error, order, memory.inner
        )
        size = jnp.where(kept, jnp.maximum(end - start, memory.wanted), end - start)
        # The growth that is proposed tells the error, which would cost as much to measure again.
        growth = min(CONTROL.blind_error ** (-1 / order), self.inner.factormax) * self.inner.safety
        is_blind = end - start > growth * (t1 - t0)
        size = jnp.where(is_blind, self.reach.limit(size, memory.wanted, start, self.day), size)

        moved_on = start >= memory.mark + self.day
        attempts = jnp.where(moved_on, 0, memory.attempts + 1)
        stalled = (attempts > self.steps_a_day) | ~(size > CONTROL.smallest_step * self.day)
        results = diffrax.RESULTS
        result = results.where(stalled, results.dt_min_reached, results.successful)
        memory = _Memory(inner, size, jnp.where(moved_on, start, memory.mark), attempts)
        return kept, start, start + size, False, memory, result
