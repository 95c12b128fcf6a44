"""A joint problem's loss around one point, to second order."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from epijax.inference.engine.arrowhead import Arrowhead, ArrowheadInverse, Columns, Flat
from epijax.inference.joint.blocks import Block, Evaluation, Expansion
from epijax.inference.joint.problem import JointProblem
from epijax.inference.observation.terms import Term
from epijax.runtime.cluster import current_cluster

LogSds = Float[np.ndarray, " pool"]

_RIDGE = 1e-12  # of the curvature, so that a direction which nothing determines can be solved for
_RIGID = 1e12
_WORTH_SPREADING = (
    1.0  # seconds for all the blocks; below it, sending them costs more than it saves
)


class Reading(NamedTuple):
    """All that needs the model to be run. The pools' standard deviations do not."""

    point: Flat
    places: Expansion
    loss: float
    """Of the places and of what is common, without the pools."""
    gradient: Float[np.ndarray, " common"]
    curvature: Float[np.ndarray, "common common"]
    sums_gradient: Float[np.ndarray, " report"]
    sums_curvature: Float[np.ndarray, " report"]


class Scoring(NamedTuple):
    """The Laplace approximation of the marginal loss of the pools' log standard deviations.

    Attributes:
        information: The expected curvature, which gives safe steps.
        curvature: The observed one, if that is positive.
        responses: How the mode moves with each of them.
        shrinkage: For each difference, the share of its prior variance that the data leave.
    """

    gradient: LogSds
    information: Float[np.ndarray, "pool pool"]
    curvature: Float[np.ndarray, "pool pool"]
    responses: Columns
    shrinkage: Float[np.ndarray, "place difference"]


class Landscape:
    """The joint point holds each place's local values in turn, and then the common ones."""

    def __init__(self, problem: JointProblem) -> None:
        self.problem, self.roles = problem, problem.roles
        self.positions = self.roles.positions(len(problem.places))
        self.entries = self.positions[:, self.roles.order]
        """Where each entry of each place's point is."""
        self.common = self.positions[0, len(self.roles.local) :]
        self.means = self.entries[0].copy()
        """Those of the first place, with the pools' means instead of its pooled values."""
        self.means[self.roles.common] = self.common
        lower, upper = self.roles.transform.points(
            np.stack([place.space.bounds for place in problem.places], axis=1)
        )
        self.bounds = np.array([self.joined(lower, np.max), self.joined(upper, np.min)])
        ends = np.hstack([np.empty((2, 0)), *(prior.bounds for prior in problem.common.pools)])
        self.sd_bounds = np.log(np.maximum(ends, 1e-100)) + np.array([[1e-9], [-1e-9]])
        self._seconds: list[float] = []

    def joined(self, points: Float[np.ndarray, "place n"], how: Any = np.median) -> Flat:
        """The places' points as one, with the common values made from theirs."""
        common = how(points[:, self.roles.common], axis=0)
        return np.append(points[:, self.roles.local], common)

    def differences(self, point: Flat) -> Float[np.ndarray, "place difference"]:
        return point[self.positions] @ self.roles.differences.T

    def read(self, point: Flat) -> Reading:
        # The first pass compiles, so it is the second that tells whether a cluster would pay.
        spread = len(self._seconds) > 1 and self._seconds[1] > _WORTH_SPREADING
        began, problem = time.perf_counter(), self.problem
        places = problem.stack.map(Block.expand, point[self.entries], problem.scale, spread=spread)
        if current_cluster():
            self._seconds.append(time.perf_counter() - began)
        common = problem.common.expand(point[self.common], places.sums.sum(axis=0))
        loss, gradient, curvature, *sums = jax.device_get(common)
        loss = loss + places.loss.sum()
        if not np.isfinite(loss + gradient.sum() + curvature.sum() + sum(map(np.sum, places))):
            return Reading(point, places, np.inf, gradient, curvature, *sums)
        sizes, axes = np.linalg.eigh(curvature)
        return Reading(point, places, float(loss), gradient, (axes * abs(sizes)) @ axes.T, *sums)

    def probe(self, reading: Reading, points: Columns) -> tuple[Evaluation, Columns]:
        """The places at other points, and what the predictions' departure from their tangent at
        the reading adds to the gradient there."""
        problem, places = self.problem, reading.places
        reached = problem.stack.map(Block.evaluate_each, points[self.entries].mT, problem.scale)
        steps = (points - reading.point[:, None])[self.entries].mT
        own = _changes(places.means, reached.means, problem.objectives[0].terms)
        sums = _changes(places.sums, reached.sums, problem.common.sums) - steps @ places.sums_slopes
        pulls = places.pulls @ (own - steps @ places.means_slopes).mT
        pulls += places.sums_slopes @ (reading.sums_curvature * sums.sum(axis=0)).T
        return reached, self.summed(self.entries, pulls)

    def pools_loss(self, point: Flat, log_sds: LogSds) -> Float[np.ndarray, " place"]:
        return self.differences(point) ** 2 @ self._precisions(log_sds) / 2

    def quadratic(
        self, reading: Reading, log_sds: LogSds, damping: np.ndarray | float = 0.0
    ) -> tuple[Flat, Arrowhead]:
        """The gradient and Gauss-Newton's curvature, to which each place adds its `damping`."""
        roles, places, count = self.roles, reading.places, len(self.roles.local)
        pool = roles.differences.T * self._precisions(log_sds) @ roles.differences
        whole = np.tile(pool, (len(self.positions), 1, 1))
        damped = places.curvature + np.multiply.outer(damping, np.diag(roles.scale**-2))
        whole[:, roles.order[:, None], roles.order] += damped
        slopes = self.summed(self.entries, places.sums_slopes)
        gradient = self.summed(self.entries, places.gradient) + slopes @ reading.sums_gradient
        gradient += self.summed(self.positions, reading.point[self.positions] @ pool)
        gradient[self.common] += reading.gradient
        corner = whole[:, count:, count:].sum(axis=0) + reading.curvature
        sums = slopes * np.sqrt(reading.sums_curvature)
        return gradient, Arrowhead(whole[:, :count, :count], whole[:, :count, count:], corner, sums)

    def held(self, point: Flat, gradient: Flat) -> Bool[np.ndarray, " size"]:
        """The values that the loss presses against a bound."""
        return np.where(gradient > 0, point <= self.bounds[0], point >= self.bounds[1])

    def stiffness(self, arrow: Arrowhead, held: Bool[np.ndarray, " size"]) -> Flat:
        """What to add to the curvature's diagonal, so that the `held` values stay."""
        scales = self.joined(np.tile(self.roles.scale, (len(self.positions), 1)))
        least = _RIDGE * np.max(arrow.diagonal * scales**2) / scales**2 + 1e-200
        return np.where(held, _RIGID, _RIDGE) * np.maximum(arrow.diagonal, least)

    def scoring(self, mode: Flat, log_sds: LogSds, inverse: ArrowheadInverse) -> Scoring:
        """With all other values integrated out. As in Wood and Fasiolo (2017), the curvature of
        the data's loss is taken not to depend on the standard deviations."""
        roles, places = self.roles, len(self.positions)
        standard = np.sqrt(self._precisions(log_sds))[:, None] * roles.differences
        left = standard @ inverse.by_place() @ standard.T
        scores = mode[self.positions] @ standard.T
        learnt = np.eye(len(standard)) - left
        slope, bend = jax.device_get(self.problem.common.expand_pools(log_sds))
        gradient = (np.einsum("pii->i", learnt) - np.sum(scores**2, axis=0)) @ roles.members
        # The factor stands for the terms between places, and is exact if the places are alike.
        expected = 2 * places / (places - 1) * np.sum(learnt**2, axis=0)
        expected = roles.members.T @ expected @ roles.members
        pulls = self.summed(self.positions, 2 * standard.T @ (scores[:, :, None] * roles.members))
        responses, squares = inverse.solve(pulls), np.sum(scores**2, axis=0) @ roles.members
        observed = np.diag(bend + 2 * gradient + 4 * squares) - pulls.T @ responses - expected
        # The logarithm adds a bend of its own, which is all there is where the data say little.
        information = expected + np.diag(np.abs(bend) + 2 * np.maximum(gradient, 0))
        curvature = observed if np.linalg.eigvalsh(observed).min() > 0 else information
        shrinkage = np.einsum("pii->pi", left)
        return Scoring(gradient + slope, information, curvature, responses, shrinkage)

    def summed(self, positions: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The places' parts of a gradient, or of several, added up along the joint point."""
        total = np.zeros((self.bounds.shape[1], *parts.shape[2:]))
        np.add.at(total, positions, parts)
        return total

    def _precisions(self, log_sds: LogSds) -> Float[np.ndarray, " difference"]:
        return self.roles.members @ np.exp(-2 * log_sds)


def _changes(before: np.ndarray, after: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Counts are nearer to linear in their logarithms, so they change by their growth rate."""
    positive = np.array([term.error.unit is not None for term in terms], bool)
    before = before[:, None]
    in_logs = np.repeat(positive, [term.observed.size for term in terms]) & (before > 0)
    with np.errstate(all="ignore"):
        return np.where(in_logs, before * np.log(np.maximum(after / before, 1e-9)), after - before)
