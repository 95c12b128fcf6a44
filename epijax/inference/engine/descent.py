"""Local descents from many starts: compiled ones by an optax optimiser, or joint ones."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from epijax.inference.engine.blocks import Coordinates
from epijax.inference.engine.gauss_newton import gauss_newton
from epijax.inference.engine.joint_objective import JointObjective
from epijax.inference.engine.objective import Matrix, Probe, Vector
from epijax.inference.engine.trust_region import TrustRegion
from epijax.inference.parameters.space import Space
from epijax.model.box import Transform
from epijax.model.types import Scalar
from epijax.runtime.parallel import map_devices

_INERT = 1e-4  # of the loss, for a move across the whole typical range
_MAX_REVIVALS = 4
_LEAST = 1e-12  # of a typical value on a log scale, which stands for a bound of 0


class Loss(Protocol):
    """A pytree that a descent can minimise, such as a problem's `Objective`."""

    def loss(self, vector: Vector, /) -> Scalar: ...

    def linearise(self, vector: Vector, /) -> tuple[Scalar, Vector, Matrix]: ...


class Descents(NamedTuple):
    """Where each start ended. A start at which the model fails has an infinite loss."""

    vector: Float[np.ndarray, "start n"]
    loss: Float[np.ndarray, " start"]
    converged: Bool[np.ndarray, " start"]
    iterations: Int[np.ndarray, " start"]

    def take(self, which: Any) -> "Descents":
        return Descents(*(field[which] for field in self))

    def joined(self, other: "Descents") -> "Descents":
        return Descents(*map(np.concatenate, zip(self, other, strict=True)))

    def ranked(self) -> "Descents":
        return self.take(np.argsort(self.loss, kind="stable"))


def minimise(
    objective: Loss | JointObjective,
    space: Space,
    starts: Float[np.ndarray, "start n"],
    bounds: Float[np.ndarray, "2 *start n"] | None = None,
    **options: Any,
) -> Descents:
    """Descend within a space or narrower `bounds`, with steps on its scale."""
    bounds = space.bounds if bounds is None else bounds
    if isinstance(objective, JointObjective):
        return _from_the_host(objective, starts, bounds, **options)
    if not space.log.any():
        return descend(objective, starts, bounds, space.typical, **options)
    floor, scale = np.where(space.log, _LEAST * space.typical[0], -np.inf), space.scale
    starts, bounds = (np.where(x > 0, x, np.fmax(x, floor)) for x in (starts, bounds))
    points, ends, typical = map(scale.points, (starts, bounds, space.typical))
    found = descend(_OnScale(objective, scale), points, ends, typical, **options)
    on_bound = [found.vector == end for end in ends]
    return found._replace(vector=np.select(on_bound, [*bounds], scale.values(found.vector)))


def _from_the_host(
    objective: JointObjective,
    starts: Float[np.ndarray, "start n"],
    bounds: Float[np.ndarray, "2 *start n"],
    tolerance: float = 0.0,
    max_iterations: int = TrustRegion.max_iterations,
) -> Descents:
    """One start after another, with the pools' standard deviations held."""
    space, ends = objective.space, []
    search = TrustRegion(
        moves_pools=False,
        max_iterations=max_iterations,
        tolerance=max(100 * tolerance, TrustRegion.tolerance),
        squares_tolerance=max(tolerance, TrustRegion.squares_tolerance),
    )
    lower, upper = (np.broadcast_to(x, starts.shape) for x in space.whole_scale.points(bounds))
    for start, *limits in zip(space.start_at(starts), lower, upper, strict=True):
        found, converged, iterations = search.descend(objective.at(bounds=np.array(limits)), start)
        ends.append((space.whole_scale.values(found.point), found.loss, converged, iterations))
    return Descents(*map(np.array, zip(*ends, strict=True)))


class _OnScale(eqx.Module):
    objective: Loss
    scale: Transform

    def loss(self, point: Vector) -> Scalar:
        return self.objective.loss(self.scale.values(point))

    def linearise(self, point: Vector) -> tuple[Scalar, Vector, Matrix]:
        return self.expand(point)[:3]

    def expand(self, point: Vector) -> tuple[Scalar, Vector, Matrix, Probe]:
        vector, slopes = jax.jvp(self.scale.values, (point,), (jnp.ones_like(point),))
        loss, gradient, curvature, probe = _expand(self.objective, vector)

        def stretched(step: Vector) -> tuple[Scalar, Vector]:
            move = self.scale.values(point + step) - vector
            reached, bend = probe(move)
            # The scale's own bend is a further departure from the straight line.
            return reached, slopes * (bend + curvature @ (move - slopes * step))

        return loss, slopes * gradient, slopes[:, None] * curvature * slopes, stretched


class AsDensity(eqx.Module):
    """The negative log density of an objective's point, whose mode depends on the coordinates."""

    objective: Loss
    coordinates: Coordinates

    def loss(self, point: Vector) -> Scalar:
        vector = self.coordinates.transform.values(point)
        return self.objective.loss(vector) + self.coordinates.loss(point)

    def linearise(self, point: Vector) -> tuple[Scalar, Vector, Matrix]:
        return self.expand(point)[:3]

    def expand(self, point: Vector) -> tuple[Scalar, Vector, Matrix, Probe]:
        on_scale = _OnScale(self.objective, self.coordinates.transform)
        loss, gradient, curvature, probe = on_scale.expand(point)
        more, slope, bend = self.coordinates.expand(point)

        def measured(step: Vector) -> tuple[Scalar, Vector]:
            reached, departure = probe(step)
            return reached + self.coordinates.loss(point + step), departure

        return loss + more, gradient + slope, curvature + jnp.diag(bend), measured


class WithJacobian(eqx.Module):
    """A loss of the vector, less the log slopes of the `measured` values' transforms.

    Its minimum is the mode of `AsDensity`. With none measured it is the loss itself, so that one
    program finds both.
    """

    objective: Loss
    ends: Float[np.ndarray, "2 n"]
    """Those of each measured value's transform. The others are infinite."""

    @classmethod
    def of(cls, objective: Loss, space: Space, *, measured: bool) -> "WithJacobian":
        ends = np.where(space.lacks_jacobian & measured, space.natural_scale.ends, np.inf)
        return cls(objective, ends)

    def loss(self, vector: Vector) -> Scalar:
        return self.objective.loss(vector) + self._jacobian(vector)[0]

    def linearise(self, vector: Vector) -> tuple[Scalar, Vector, Matrix]:
        return self.expand(vector)[:3]

    def expand(self, vector: Vector) -> tuple[Scalar, Vector, Matrix, Probe]:
        loss, gradient, curvature, probe = _expand(self.objective, vector)
        more, slope, bend = self._jacobian(vector)

        def measured(step: Vector) -> tuple[Scalar, Vector]:
            reached, departure = probe(step)
            return reached + self._jacobian(vector + step)[0], departure

        return loss + more, gradient + slope, curvature + jnp.diag(bend), measured

    def _jacobian(self, vector: Vector) -> tuple[Scalar, Vector, Vector]:
        """Up to a constant, a transform's slope is the product of the distances from its ends."""
        gaps = vector - self.ends
        logs = jnp.where(jnp.isinf(self.ends), 0, jnp.log(jnp.abs(gaps)))
        return -logs.sum(), -(1 / gaps).sum(axis=0), (1 / gaps**2).sum(axis=0)


def descend(
    objective: Loss,
    starts: Float[np.ndarray, "start n"],
    bounds: Float[np.ndarray, "2 *start n"],
    typical: Float[np.ndarray, "2 n"],
    *,
    optimiser: optax.GradientTransformation | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
    room: int | None = None,
) -> Descents:
    """Minimise from each start, by Gauss-Newton or by the given optimiser.

    Bounds may differ between starts, and equal ones hold a value fixed. One program serves up to
    `room` starts.
    """
    lower, upper = (np.broadcast_to(bound, starts.shape) for bound in bounds)
    batch = _BoundedStart(np.clip(starts, lower, upper), lower, upper)
    function = _by_gauss_newton if optimiser is None else _by_optimiser(optimiser)
    settings = _Settings(
        typical[0], typical[1] - typical[0], np.float64(tolerance), np.int64(max_iterations)
    )
    return Descents(*map_devices(function, batch, objective, settings, room=room))


def evaluate(objective: Loss, vectors: Float[np.ndarray, "start n"]) -> Float[np.ndarray, " start"]:
    """The loss of each vector."""
    return map_devices(_loss, vectors, objective)


def _loss(vector: Vector, objective: Loss) -> Scalar:
    return objective.loss(vector)


class _BoundedStart(NamedTuple):
    vector: Any
    lower: Any
    upper: Any


class _Settings(NamedTuple):
    origin: Any
    scale: Any
    tolerance: Any
    max_iterations: Any


class _Iterate(NamedTuple):
    vector: Vector
    state: Any
    loss: Scalar
    iterations: Int[Array, ""]
    inert: Bool[Array, " n"]
    """The values that have next to no effect on the loss."""


def _expand(objective: Loss, vector: Vector) -> tuple[Scalar, Vector, Matrix, Probe]:
    """A loss that cannot tell how it bends is taken to be straight."""
    if hasattr(objective, "expand"):
        return objective.expand(vector)
    return *objective.linearise(vector), lambda step: (objective.loss(vector + step), 0 * step)


def _by_gauss_newton(
    start: _BoundedStart, objective: Loss, settings: _Settings
) -> tuple[Array, ...]:
    """Descend, and if that ends on a plateau, move the values that have no effect and go on.

    Plateaus are the usual trap: once a model's epidemic has died out, or a rate is clipped at
    zero, the later parameters have no gradient.
    """
    optimiser = gauss_newton(start.lower, start.upper, settings.scale, settings.tolerance)

    def unfinished(now: _Iterate) -> Bool[Array, ""]:
        return (
            ~now.state.converged & (now.loss < jnp.inf) & (now.iterations < settings.max_iterations)
        )

    def improve(now: _Iterate) -> _Iterate:
        loss, gradient, curvature, probe = _expand(objective, now.vector)
        extra = {"value": loss, "probe": probe, "curvature": curvature}
        step, state = optimiser.update(gradient, now.state, now.vector, **extra)
        inert = jnp.diag(curvature) * settings.scale**2 < _INERT * jnp.abs(loss)
        inert &= start.lower < start.upper
        loss = jnp.where(jnp.isfinite(loss + curvature.sum()), loss - state.gain, jnp.inf)
        vector = jnp.clip(now.vector + step, start.lower, start.upper)
        return _Iterate(vector, state, loss, now.iterations + 1, inert)

    def on_plateau(search: tuple[_Iterate, Array]) -> Bool[Array, ""]:
        best, attempts = search
        retry = best.inert.any() & (attempts <= _MAX_REVIVALS) & (best.loss < jnp.inf)
        return (attempts == 0) | (retry & (best.iterations < settings.max_iterations))

    def attempt(search: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        best, attempts = search
        # An irrational stride spreads the attempts evenly over the typical range.
        stride = jnp.sqrt(jnp.arange(len(best.vector)) + 0.38)
        share = ((start.vector - settings.origin) / settings.scale + attempts * stride) % 1
        moved = jnp.clip(settings.origin + share * settings.scale, start.lower, start.upper)
        vector = jnp.where(best.inert, moved, best.vector)
        first = _Iterate(vector, optimiser.init(vector), jnp.zeros(()), best.iterations, best.inert)
        last = jax.lax.while_loop(unfinished, improve, first)
        better = last.loss < best.loss
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), last, best)
        return best._replace(iterations=last.iterations), attempts + 1

    zero, none = jnp.zeros((), int), jnp.zeros(len(start.vector), bool)
    nothing = _Iterate(start.vector, optimiser.init(start.vector), jnp.array(np.inf), zero, none)
    best, _ = jax.lax.while_loop(on_plateau, attempt, (nothing, zero))
    return best.vector, best.loss, best.state.converged, best.iterations


@functools.lru_cache(maxsize=16)
def _by_optimiser(optimiser: optax.GradientTransformation) -> Callable[..., tuple[Array, ...]]:
    """Projected descent in scaled values. It keeps the best point, as such methods may diverge."""
    extended = optax.with_extra_args_support(optimiser)

    def run(start: _BoundedStart, objective: Loss, settings: _Settings) -> tuple[Array, ...]:
        first, lower, upper = (x / settings.scale for x in start)

        def loss_of(scaled: Vector) -> Scalar:
            return objective.loss(scaled * settings.scale)

        def project(scaled: Vector) -> Vector:
            return optax.projections.projection_box(scaled, lower, upper)

        def improve(_: int, search: tuple[Any, ...]) -> tuple[Any, ...]:
            vector, state, best, lowest = search
            loss, gradient = jax.value_and_grad(loss_of)(vector)
            extra = {"value": loss, "grad": gradient, "value_fn": lambda x: loss_of(project(x))}
            step, state = extended.update(gradient, state, vector, **extra)
            best = jnp.where(loss < lowest, vector, best)
            return project(vector + step), state, best, jnp.fmin(loss, lowest)

        search = (first, extended.init(first), first, jnp.array(np.inf))
        *_, best, lowest = jax.lax.fori_loop(0, settings.max_iterations, improve, search)
        return best * settings.scale, lowest, jnp.array(False), settings.max_iterations

    return run
