"""The compiled parts of a joint objective: each place's block, and what is common to them.

The places are padded to one structure, so that one program serves them all.
"""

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
from epijax.inference.observation.terms import Term, padded_alike
from epijax.inference.parameters.priors import Prior, prior_loss
from epijax.model.base import Model
from epijax.model.box import Transform
from epijax.model.lookup import schedules, with_rates
from epijax.model.schedules import Series
from epijax.model.types import Scalar, stacked
from epijax.runtime.cluster import current_cluster
from epijax.runtime.parallel import map_devices
from epijax.runtime.programs import program

_PLACES_A_TASK = 8


class BlockExpansion(NamedTuple):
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


class BlockEvaluation(NamedTuple):
    loss: Any
    means: Any
    sums: Any


class Coordinates(eqx.Module):
    """How a point becomes a vector. The density of the `measured` entries is that of the point."""

    transform: Transform
    measured: Bool[np.ndarray, " n"]

    def stretched(self, point: Vector) -> tuple[Vector, Vector]:
        """The vector, and the slope of each of its values."""
        return jax.jvp(self.transform.values, (point,), (jnp.ones_like(point),))

    def loss(self, point: Vector) -> Scalar:
        return -jnp.log(jnp.abs(jnp.where(self.measured, self.stretched(point)[1], 1))).sum()

    def expand(self, point: Vector) -> tuple[Scalar, Vector, Vector]:
        """The loss, and its first and second derivative in each entry."""
        along = jnp.ones_like(point)
        (loss, slope), (_, bend) = jax.jvp(jax.value_and_grad(self.loss), (point,), (along,))
        return loss, slope, bend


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

    def evaluate(self, point: Vector, coordinates: Coordinates) -> BlockEvaluation:
        vector, count = coordinates.transform.values(point), len(self.objective.terms)
        means = self.whole.predict(vector)
        loss = self.objective.score(means[:count], vector) + coordinates.loss(point)
        return BlockEvaluation(loss, _joined(means[:count]), _joined(means[count:]))

    def evaluate_each(
        self, points: Float[Array, "draw n"], coordinates: Coordinates
    ) -> BlockEvaluation:
        return jax.lax.map(lambda point: self.evaluate(point, coordinates), points)

    def expand(self, point: Vector, coordinates: Coordinates) -> BlockExpansion:
        objective, (vector, stretch) = self.objective, coordinates.stretched(point)
        predicted, jacobian = self.whole.sensitivities(vector)
        means, sums = predicted[: len(objective.terms)], _joined(predicted[len(objective.terms) :])
        slopes, sums_slopes = jnp.split(jacobian, [jacobian.shape[1] - sums.size], axis=1)
        loss, gradient, curvature = objective.linearise(vector, (means, slopes))
        (more, slope, bend), by_row = coordinates.expand(point), stretch[:, None]
        pairs = zip(objective.terms, means, strict=True)
        weights = _joined([term.curvature(mean, term.noise(vector)) for term, mean in pairs])
        changes, back = jax.vjp(lambda x: objective.decorrelated(x, means, vector), by_row * slopes)
        return BlockExpansion(
            loss=loss + more,
            gradient=stretch * gradient + slope,
            curvature=by_row * curvature * stretch + jnp.diag(bend),
            means=_joined(means),
            means_slopes=by_row * slopes,
            sums=sums,
            sums_slopes=by_row * sums_slopes,
            pulls=back(changes * weights)[0],
        )


class CommonTerms(eqx.Module):
    """What counts once: the priors of shared values and of pools, and the observed sums.

    Attributes:
        entries: Where the common values are in a place's vector.
        pools: The priors of the pools' standard deviations.
    """

    priors: tuple[Prior, ...]
    pools: tuple[Prior, ...]
    sums: tuple[Term, ...]
    coordinates: Coordinates
    entries: Int[np.ndarray, " common"]

    def prior_loss(self, common: Vector) -> Scalar:
        point = jnp.zeros(len(self.coordinates.measured)).at[self.entries].set(common)
        vector = self.coordinates.transform.values(point)
        return prior_loss(self.priors, vector) + self.coordinates.loss(point)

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
    def judge_sums(self, sums: Points) -> tuple[Points, Points]:
        """The residual and the log-likelihood of each observed sum."""
        each = [(t.residuals(*x), t.log_likelihoods(*x)) for t, *x in self._by_term(sums)]
        return _joined([x for x, _ in each]), _joined([x for _, x in each])

    @program()
    def expand_pools(self, log_sds: Vector) -> tuple[Vector, Vector]:
        """The first and second derivatives of `pools_loss`."""
        return jax.jvp(jax.grad(self.pools_loss), (log_sds,), (jnp.ones_like(log_sds),))

    def _by_term(self, sums: Points) -> list[tuple[Term, Points, Scalar]]:
        parts = jnp.split(sums, np.cumsum([term.observed.size for term in self.sums], dtype=int))
        return [(t, part, t.noise(sums)) for t, part in zip(self.sums, parts, strict=False)]


class Blocks:
    """Blocks along a first axis. Those of one structure, usually all, share a compiled program."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.groups = stacked(blocks)

    def map(
        self,
        method: Callable[..., PyTree],
        points: np.ndarray,
        coordinates: Coordinates,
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
        # One place has a compiled descent, so it is expanded here only once or twice.
        hot = len(points) > 1 or method is not Block.expand
        room = _PLACES_A_TASK if workers else None
        work = functools.partial(_on_devices, method, coordinates, room=room, hot=hot)
        parts = list(workers.map(work, tasks) if workers else map(work, tasks))
        return jax.tree.map(lambda *x: np.concatenate(x)[np.argsort(order)], *parts)


def _on_devices(
    method: Callable[..., PyTree], coordinates: Coordinates, task: Any, **options: Any
) -> PyTree:
    return map_devices(_Unpacked(method), task, coordinates, **options)


@dataclasses.dataclass(frozen=True)
class _Unpacked:
    method: Callable[..., PyTree]

    def __call__(self, item: tuple[Any, ...], coordinates: Coordinates) -> PyTree:
        return self.method(*item, coordinates)


def _joined(parts: Sequence[Points]) -> Float[Array, " point"]:
    return jnp.concatenate([jnp.zeros(0), *parts])


def padded(objectives: Sequence[Objective]) -> list[Objective]:
    """The same losses, with terms and daily series padded, and without dates that play no part."""
    by_target = [padded_alike(each) for each in zip(*(x.terms for x in objectives), strict=True)]
    models = _with_equal_series([each.model for each in objectives])
    by_date = list({each.model.start_date: each for each in objectives}.values())
    if len(by_date) > 1 and not any(map(_reads_dates, by_date[:2])):
        models = [dataclasses.replace(model, start_date=None) for model in models]
    parts = zip(objectives, models, zip(*by_target, strict=True), strict=True)
    return [dataclasses.replace(each, model=model, terms=own) for each, model, own in parts]


def _with_equal_series(models: list[Model]) -> list[Model]:
    """A series holds its last value anyway, so repeating that changes nothing."""
    series = [{k: x for k, x in schedules(m).items() if type(x) is Series} for m in models]
    longest = max((len(x.values) for each in series for x in each.values()), default=0)

    def lengthened(short: Any) -> Series:
        rows = np.minimum(np.arange(longest), len(short.values) - 1)
        return dataclasses.replace(short, values=np.asarray(short.values)[rows])

    if all(len({len(each[k].values) for each in series if k in each}) == 1 for k in series[0]):
        return models
    pairs = zip(models, series, strict=True)
    return [with_rates(model, {k: lengthened(x) for k, x in each.items()}) for model, each in pairs]  # type: ignore[misc]


def _reads_dates(objective: Objective) -> bool:
    """Whether the predictions are made differently, or not at all, without a calendar."""

    def program(model: Model) -> tuple[str, list[bytes]]:
        vector = np.zeros(objective.selection.size)
        traced = jax.make_jaxpr(lambda x: objective.run(objective.selection.write(x, vector)))(
            model
        )
        return str(traced), [np.asarray(each).tobytes() for each in traced.consts]

    if any(term.measure == "quarterly" for term in objective.terms):
        return True
    try:
        undated = program(dataclasses.replace(objective.model, start_date=None))
    except Exception:  # whatever a user's equations raise when they miss their date
        return True
    return undated != program(objective.model)
