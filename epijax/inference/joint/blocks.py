"""The compiled parts of a joint loss: each place's block, and what is common to them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.inference.engine.objective import Objective, Vector
from epijax.inference.observation.error_laws import Points
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.priors import Prior
from epijax.model.box import Transform
from epijax.model.types import Scalar
from epijax.runtime.cluster import current_cluster
from epijax.runtime.parallel import map_devices
from epijax.runtime.programs import program

_PLACES_A_TASK = 8


class Expansion(NamedTuple):
    """A place's loss to second order at a point, and its predictions to first.

    Attributes:
        means: Its expected reports, of all targets end to end.
        sums: Its part of the observed sums.
        pulls: Turns changes of `means` into changes of the gradient.
    """

    loss: Any
    gradient: Any
    curvature: Any
    means: Any
    means_slopes: Any
    sums: Any
    sums_slopes: Any
    pulls: Any


class Evaluation(NamedTuple):
    loss: Any
    means: Any
    sums: Any


class Scale(eqx.Module):
    """How a point becomes a vector. The density of the `measured` entries is that of the point."""

    transform: Transform
    measured: Bool[np.ndarray, " n"]

    def stretched(self, point: Vector) -> tuple[Vector, Vector]:
        """The vector, and the slope of each of its values."""
        return jax.jvp(self.transform.values, (point,), (jnp.ones_like(point),))

    def loss(self, point: Vector) -> Scalar:
        return -jnp.log(jnp.abs(jnp.where(self.measured, self.stretched(point)[1], 1))).sum()


class Block(eqx.Module):
    """One place: its objective with the priors of its own values only, and its part of the sums."""

    objective: Objective
    sums: tuple[Term, ...]

    @property
    def whole(self) -> Objective:
        """Predicts the place's own reports, and then its part of the sums."""
        outputs = (*self.objective.outputs, *(term.output for term in self.sums))
        terms = self.objective.terms + self.sums
        return dataclasses.replace(self.objective, terms=terms, outputs=(*dict.fromkeys(outputs),))

    def evaluate(self, point: Vector, scale: Scale) -> Evaluation:
        vector, count = scale.transform.values(point), len(self.objective.terms)
        means = self.whole.predict(vector)
        loss = self.objective.score(means[:count], vector) + scale.loss(point)
        return Evaluation(loss, _joined(means[:count]), _joined(means[count:]))

    def evaluate_each(self, points: Float[Array, "draw n"], scale: Scale) -> Evaluation:
        return jax.lax.map(lambda point: self.evaluate(point, scale), points)

    def expand(self, point: Vector, scale: Scale) -> Expansion:
        objective, (vector, stretch) = self.objective, scale.stretched(point)
        predicted, jacobian = self.whole.sensitivities(vector)
        means, sums = predicted[: len(objective.terms)], _joined(predicted[len(objective.terms) :])
        slopes, sums_slopes = jnp.split(jacobian, [jacobian.shape[1] - sums.size], axis=1)
        loss, gradient, curvature = objective.linearise(vector, (means, slopes))
        ones, by_row = jnp.ones_like(point), stretch[:, None]
        (more, slope), (_, bend) = jax.jvp(jax.value_and_grad(scale.loss), (point,), (ones,))
        pairs = zip(objective.terms, means, strict=True)
        weights = _joined([term.curvature(mean, term.noise(vector)) for term, mean in pairs])
        changes, back = jax.vjp(lambda x: objective.decorrelated(x, means, vector), by_row * slopes)
        return Expansion(
            loss=loss + more,
            gradient=stretch * gradient + slope,
            curvature=by_row * curvature * stretch + jnp.diag(bend),
            means=_joined(means),
            means_slopes=by_row * slopes,
            sums=sums,
            sums_slopes=by_row * sums_slopes,
            pulls=back(changes * weights)[0],
        )


class Common(eqx.Module):
    """What counts once: the priors of shared values and of pools, and the observed sums.

    Attributes:
        entries: Where the common values are in a place's vector.
        pools: The priors of the pools' standard deviations.
    """

    priors: tuple[Prior, ...]
    pools: tuple[Prior, ...]
    sums: tuple[Term, ...]
    scale: Scale
    entries: Int[np.ndarray, " common"]

    def prior_loss(self, common: Vector) -> Scalar:
        point = jnp.zeros(len(self.scale.measured)).at[self.entries].set(common)
        vector = self.scale.transform.values(point)
        return sum((p.loss(*p.parts(vector)) for p in self.priors), self.scale.loss(point))

    def sums_loss(self, sums: Points) -> Scalar:
        losses = [term.weights * term.losses(*rest) for term, *rest in self._by_term(sums)]
        return _joined(losses).sum()

    @program()
    def pools_loss(self, log_sds: Vector) -> Scalar:
        """The negative log prior of the logarithms of the standard deviations."""
        sds = jnp.exp(log_sds)
        return -sum((prior.log_density(*prior.parts(sds)) for prior in self.pools), log_sds.sum())

    @program()
    def loss(self, common: Vector, sums: Points) -> Scalar:
        return self.prior_loss(common) + self.sums_loss(sums)

    @program()
    def expand(self, common: Vector, sums: Points) -> tuple[Array, ...]:
        """The loss; its gradient and curvature in the common values; and the same in the sums."""
        (prior, gradient), along = jax.linearize(jax.value_and_grad(self.prior_loss), common)
        loss, slopes = jax.value_and_grad(self.sums_loss)(sums)
        weights = _joined([term.curvature(*rest) for term, *rest in self._by_term(sums)])
        return prior + loss, gradient, jax.vmap(along)(jnp.eye(len(common)))[1], slopes, weights

    @program()
    def expand_pools(self, log_sds: Vector) -> tuple[Vector, Vector]:
        """The first and second derivatives of `pools_loss`."""
        return jax.jvp(jax.grad(self.pools_loss), (log_sds,), (jnp.ones_like(log_sds),))

    def _by_term(self, sums: Points) -> list[tuple[Term, Points, Scalar]]:
        parts = jnp.split(sums, np.cumsum([term.observed.size for term in self.sums], dtype=int))
        return [(t, part, t.noise(sums)) for t, part in zip(self.sums, parts, strict=False)]


class Stack:
    """Blocks along a first axis. Those of one structure, usually all, share a compiled program."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        alike: dict[Any, list[int]] = {}
        for place, block in enumerate(blocks):
            leaves, structure = jax.tree.flatten(block)
            alike.setdefault((structure, *map(np.shape, leaves)), []).append(place)
        self.groups = [
            (np.array(places), jax.tree.map(lambda *x: np.stack(x), *(blocks[i] for i in places)))
            for places in alike.values()
        ]

    def map(
        self,
        method: Callable[..., PyTree],
        points: np.ndarray,
        scale: Scale,
        *,
        spread: bool = False,
    ) -> PyTree:
        """A method of `Block` for each place at its point; with `spread`, on the cluster."""
        workers = current_cluster() if spread else None
        tasks, order = [], []
        for places, blocks in self.groups:
            size = _PLACES_A_TASK if workers else len(places)
            for start in range(0, len(places), size):
                rows = slice(start, start + size)
                tasks.append((jax.tree.map(lambda x, at=rows: x[at], blocks), points[places[rows]]))
                order += places[rows].tolist()
        work = functools.partial(_on_devices, method, scale, _PLACES_A_TASK if workers else None)
        parts = list(workers.map(work, tasks) if workers else map(work, tasks))
        return jax.tree.map(lambda *x: np.concatenate(x)[np.argsort(order)], *parts)


def _on_devices(method: Callable[..., PyTree], scale: Scale, room: int | None, task: Any) -> PyTree:
    return map_devices(_Unpacked(method), task, scale, room=room)


@dataclasses.dataclass(frozen=True)
class _Unpacked:
    method: Callable[..., PyTree]

    def __call__(self, item: tuple[Any, ...], scale: Scale) -> PyTree:
        return self.method(*item, scale)


def _joined(parts: Sequence[Points]) -> Float[Array, " point"]:
    return jnp.concatenate([jnp.zeros(0), *parts])
