"""The loss of all places together, as a function of their whole point.

loss = sum over places of their own loss + common priors + loss of the observed sums
       + sum over places and differences from the pools' means of (difference / sd)^2 / 2
"""

import copy
import dataclasses
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from epijax.inference.engine.arrowhead import Arrowhead, Columns, Flat
from epijax.inference.engine.blocks import (
    Block,
    BlockEvaluation,
    BlockExpansion,
    Blocks,
    CommonTerms,
    Coordinates,
)
from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.engine.objective import Objective
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.space import Space
from epijax.runtime.cluster import current_cluster

LogSds = Float[np.ndarray, " pool"]

_WORTH_SPREADING = 1.0  # seconds for all the blocks; below it, sending costs more than it saves


class Expansion(NamedTuple):
    """The loss around a point, as far as that needs the model to be run. The pools do not.

    Attributes:
        loss: Of the places and of what is common, without the pools.
        gradient: Of the common priors.
        curvature: The same.
    """

    point: Flat
    places: BlockExpansion
    loss: float
    gradient: Float[np.ndarray, " common"]
    curvature: Float[np.ndarray, "common common"]
    sums_gradient: Float[np.ndarray, " report"]
    sums_curvature: Float[np.ndarray, " report"]


class JointObjective:
    """With pools the loss is a point's density, since their mode depends on the scale.

    Attributes:
        objectives: Each place's, with the priors of its own values only.
        sums: The terms that predict each place's part of the observed sums.
        bounds: Of the point.
        log_sds: Of the pools. At first they are the scales of their default priors.
    """

    def __init__(
        self, space: Space, objectives: Sequence[Objective], sums: Sequence[tuple[Term, ...]]
    ) -> None:
        self.space, self.sums = space, sums
        self.objectives = [
            dataclasses.replace(each, priors=space.own_priors(place))
            for place, each in enumerate(objectives)
        ]
        self.blocks = Blocks([Block(*each) for each in zip(self.objectives, sums, strict=True)])
        self.coordinates, self.common = self.parts(as_density=bool(space.pools or space.is_open))
        self.bounds = space.whole_scale.points(space.bounds)
        self.log_sds = np.clip(np.log([pool.usual for pool in space.pools]), *space.sd_bounds)
        self._seconds: list[float] = []

    def parts(self, *, as_density: bool) -> tuple[Coordinates, CommonTerms]:
        """The blocks' coordinates, and what is common. A density has each Jacobian once."""
        space, is_tied = self.space, self.space.is_shared | self.space.is_pooled
        scale = space.natural_scale if as_density else space.scale
        measured = space.lacks_jacobian & as_density
        own, common = (Coordinates(scale, measured & each) for each in (~is_tied, is_tied))
        priors = tuple(space.common_priors.values())
        return own, CommonTerms(priors, space.sd_priors, self.sums[0], common, space.common)

    def at(
        self, log_sds: LogSds | None = None, bounds: Float[np.ndarray, "2 size"] | None = None
    ) -> "JointObjective":
        """With other standard deviations, or narrower bounds."""
        changed = copy.copy(self)
        changed.log_sds = self.log_sds if log_sds is None else log_sds
        changed.bounds = self.bounds if bounds is None else bounds
        return changed

    @property
    def precisions(self) -> Float[np.ndarray, " difference"]:
        return self.space.members @ np.exp(-2 * self.log_sds)

    @property
    def pools_curvature(self) -> Float[np.ndarray, "local+common local+common"]:
        """What the pools add for each place."""
        return self.space.differences.T * self.precisions @ self.space.differences

    def differences(self, point: Flat) -> Float[np.ndarray, "place difference"]:
        return point[self.space.positions] @ self.space.differences.T

    def pools_loss(self, point: Flat) -> Float[np.ndarray, " place"]:
        return self.differences(point) ** 2 @ self.precisions / 2

    def loss(self, point: Flat, places: BlockEvaluation | None = None) -> float:
        """`places` is their evaluation at this point alone, if that is known."""
        places = places or self.evaluate(point[:, None])
        common = self.common.loss(self._common_part(point), places.sums.sum(axis=(0, 1)))
        return float(places.loss.sum() + self.pools_loss(point).sum() + float(common))

    def expand(self, point: Flat) -> Expansion:
        # The first pass compiles, so it is the second that tells whether a cluster would pay.
        spread = len(self._seconds) > 1 and self._seconds[1] > _WORTH_SPREADING
        began, points = time.perf_counter(), point[self.space.entries]
        places = self.blocks.map(Block.expand, points, self.coordinates, spread=spread)
        if current_cluster():
            self._seconds.append(time.perf_counter() - began)
        common = self.common.expand(self._common_part(point), places.sums.sum(axis=0))
        loss, gradient, curvature, *sums = jax.device_get(common)
        loss = loss + places.loss.sum()
        if not np.isfinite(loss + gradient.sum() + curvature.sum() + sum(map(np.sum, places))):
            return Expansion(point, places, np.inf, gradient, curvature, *sums)
        sizes, axes = np.linalg.eigh(curvature)
        return Expansion(point, places, float(loss), gradient, (axes * abs(sizes)) @ axes.T, *sums)

    def gaussian(self, expansion: Expansion, damping: np.ndarray | float = 0.0) -> Gaussian:
        """By Gauss-Newton's curvature, to which each place adds its `damping`.

        The values that the loss presses against a bound are held.
        """
        space = self.space
        places = expansion.places
        point = expansion.point
        pools = self.pools_curvature
        whole, local = np.tile(pools, (len(space.entries), 1, 1)), len(space.local)
        damped = places.curvature + np.multiply.outer(damping, np.diag(space.widths**-2))
        whole[:, space.order[:, None], space.order] += damped
        slopes = self.summed(space.entries, places.sums_slopes)
        gradient = self.summed(space.entries, places.gradient) + slopes @ expansion.sums_gradient
        gradient += self.summed(space.positions, point[space.positions] @ pools)
        gradient[space.positions[0, local:]] += expansion.gradient
        curvature = Arrowhead(
            blocks=whole[:, :local, :local],
            border=whole[:, :local, local:],
            corner=whole[:, local:, local:].sum(axis=0) + expansion.curvature,
            sums=slopes * np.sqrt(expansion.sums_curvature),
        )
        held = np.where(gradient > 0, point <= self.bounds[0], point >= self.bounds[1])
        return Gaussian(point, gradient, curvature, self.bounds, space.widths[space.columns], held)

    def probe(self, expansion: Expansion, points: Columns) -> tuple[BlockEvaluation, Columns]:
        """The places at other points, and what the predictions' departure from their tangent adds
        to the gradient there."""
        places, reached = expansion.places, self.evaluate(points)
        steps = (points - expansion.point[:, None])[self.space.entries].mT
        own = _changes(places.means, reached.means, self.objectives[0].terms)
        sums = _changes(places.sums, reached.sums, self.sums[0]) - steps @ places.sums_slopes
        pulls = places.pulls @ (own - steps @ places.means_slopes).mT
        pulls += places.sums_slopes @ (expansion.sums_curvature * sums.sum(axis=0)).T
        return reached, self.summed(self.space.entries, pulls)

    def summed(self, positions: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The places' parts of a gradient, or of several, added up along the whole point."""
        total = np.zeros((self.bounds.shape[1], *parts.shape[2:]))
        np.add.at(total, positions, parts)
        return total

    def evaluate(self, points: Columns) -> BlockEvaluation:
        return self.blocks.map(Block.evaluate_each, points[self.space.entries].mT, self.coordinates)

    def _common_part(self, point: Flat) -> Float[np.ndarray, " common"]:
        return point[self.space.means[self.space.common]]


def _changes(before: np.ndarray, after: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Counts are nearer to linear in their logarithms, so they change by their growth rate."""
    positive = np.array([term.error.unit is not None for term in terms], bool)
    before = before[:, None]
    in_logs = np.repeat(positive, [term.observed.size for term in terms]) & (before > 0)
    with np.errstate(all="ignore"):
        return np.where(in_logs, before * np.log(np.maximum(after / before, 1e-9)), after - before)
