"""The pools' standard deviations, with all other values integrated out by Laplace's method.

Their joint mode with the places would be at zero. So their logarithms s minimise

    marginal loss(s) = loss(mode; s) + sum of s over all differences + log det H(s) / 2 + prior(s)

As in Wood and Fasiolo (2017), the data's part of the curvature H is taken not to depend on s.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from epijax.inference.engine.arrowhead import Columns, Flat
from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.engine.joint_objective import Expansion, JointObjective, LogSds
from epijax.runtime.errors import ComputationError

_FIRST_SDS = (0.05, 1.0)  # as shares of their priors' scale
_BATCH = 32
_REACH = (0.3, 0.55, 0.8)  # shares of a draw that are taken on the way to it
_MAX_CORRECTIONS = 40
_SETTLED = 0.1  # of the loss, for each place


class Scoring(NamedTuple):
    """The derivatives of the marginal loss.

    Attributes:
        information: The expected curvature, which gives safe steps.
        curvature: The observed one, if that is positive.
        responses: How the mode moves with each logarithm.
        shrinkage: For each difference, the share of its prior variance that the data leave.
    """

    gradient: LogSds
    information: Float[np.ndarray, "pool pool"]
    curvature: Float[np.ndarray, "pool pool"]
    responses: Columns
    shrinkage: Float[np.ndarray, "place difference"]

    @property
    def step(self) -> LogSds:
        """Fisher's. Adding the gradient's size keeps it below about 1."""
        return -np.linalg.solve(self.information + np.diag(np.abs(self.gradient)), self.gradient)

    @property
    def root(self) -> Float[np.ndarray, "pool pool"]:
        """Turns standard normal numbers into errors of the logarithms."""
        return np.linalg.inv(np.linalg.cholesky(self.curvature)).T


class BentDraws(NamedTuple):
    """`dropped` counts further draws, which could not be brought back to the data."""

    points: Float[np.ndarray, "draw size"]
    scores: Float[np.ndarray, "draw further"]
    dropped: int


@dataclasses.dataclass(frozen=True, eq=False)
class Laplace:
    """Laplace's approximation around a point, at the objective's standard deviations."""

    objective: JointObjective
    expansion: Expansion

    @property
    def point(self) -> Flat:
        return self.expansion.point

    @property
    def loss(self) -> float:
        return self.expansion.loss + float(self.objective.pools_loss(self.point).sum())

    @property
    def marginal_loss(self) -> float:
        """Up to a constant. Without pools it is `loss`."""
        space, log_sds = self.objective.space, self.objective.log_sds
        if not space.pools:
            return self.loss
        sizes = len(space.entries) * space.members.sum(axis=0)
        pools = sizes @ log_sds + self.objective.common.pools_loss(log_sds)
        return self.loss + float(pools) - self.conditional.inverse.log_volume

    @functools.cached_property
    def conditional(self) -> Gaussian:
        """As if the standard deviations were known."""
        return self.objective.gaussian(self.expansion)

    @property
    def marginal(self) -> Gaussian:
        """With Kass and Steffey's (1989) term for their error."""
        return dataclasses.replace(
            self.conditional, further=self.scoring.responses @ self.scoring.root
        )

    @functools.cached_property
    def scoring(self) -> Scoring:
        objective, space = self.objective, self.objective.space
        places, members = len(space.entries), space.members
        if not space.pools:
            shapes = [(0,), (0, 0), (0, 0), (len(self.point), 0), (places, 0)]
            return Scoring(*(np.zeros(shape) for shape in shapes))
        inverse = self.conditional.inverse
        standardise = np.sqrt(objective.precisions)[:, None] * space.differences
        left = standardise @ inverse.by_place() @ standardise.T
        learnt = np.eye(len(standardise)) - left
        scores = self.point[space.positions] @ standardise.T
        squares = np.sum(scores**2, axis=0) @ members
        slope, bend = jax.device_get(objective.common.expand_pools(objective.log_sds))
        gradient = np.einsum("pii->i", learnt) @ members - squares
        # The factor stands for the terms between places, and is exact if the places are alike.
        expected = 2 * places / (places - 1) * members.T @ np.sum(learnt**2, axis=0) @ members
        pulls = objective.summed(space.positions, 2 * standardise.T @ (scores[..., None] * members))
        responses = inverse.solve(pulls)
        observed = np.diag(bend + 2 * gradient + 4 * squares) - pulls.T @ responses - expected
        # The logarithm adds a bend of its own, which is all there is where the data say little.
        information = expected + np.diag(np.abs(bend) + 2 * np.maximum(gradient, 0))
        curvature = observed if np.linalg.eigvalsh(observed).min() > 0 else information
        shrinkage = np.einsum("pii->pi", left)
        return Scoring(gradient + slope, information, curvature, responses, shrinkage)

    def draw(self, gaussian: Gaussian, rng: np.random.Generator, count: int) -> BentDraws:
        """From a Gaussian at this point, bent along the posterior's ridges.

        An epidemic compounds its rates, so values that trade off against each other lie on a
        narrow, curved ridge, and a straight move along it soon misses the data by far. Each draw is
        therefore corrected until the model predicts what the linearised model did.
        """
        points: list[np.ndarray] = []
        scores: list[np.ndarray] = []
        dropped, confined = 0, gaussian.confinement(rng.spawn(1)[0])
        while len(points) < count:
            errors, further = gaussian.draw(rng, _BATCH)
            moved, settled = self._bent(gaussian, confined(errors))
            points += [*moved.T[settled]]
            scores += [*further.T[settled]]
            dropped += int(np.sum(~settled))
            if dropped > max(len(points), _BATCH):
                raise ComputationError(
                    "The posterior is too far from normal to draw from its Laplace approximation. "
                    "Narrow the priors, or use NUTS."
                )
        return BentDraws(np.array(points[:count]), np.array(scores[:count]), dropped)

    def _bent(self, gaussian: Gaussian, errors: Columns) -> tuple[Columns, np.ndarray]:
        """The points, and whether each has settled. This is the chord method."""
        bounds, pace = gaussian.bounds[:, :, None], np.ones(errors.shape[1])
        # What a draw typically adds to the loss, for each value, is the dispersion.
        usual = np.mean(errors * gaussian.curvature.times(errors))
        tolerance = _SETTLED * len(self.objective.objectives) * (gaussian.dispersion or usual)
        correction, before, last = np.zeros_like(errors), 1.0, np.inf
        for number, reach in enumerate([*_REACH, *[1.0] * _MAX_CORRECTIONS]):
            correction, before = correction * (reach / before) ** 2, reach
            points = np.clip(self.point[:, None] + reach * errors + correction, *bounds)
            pulls = self.objective.probe(self.expansion, points)[1]
            change = -gaussian.inverse.solve(pulls) - correction
            size = np.sum(change * gaussian.curvature.times(change), axis=0) / 2
            if reach == 1 and not (size > tolerance).any():
                break
            if number > len(_REACH):
                pace = np.where(size > last, pace / 2, pace)
            correction, last = correction + pace * np.nan_to_num(change), size
        return points, size <= tolerance


def drawing_calls(objective: JointObjective) -> list[Callable[[], object]]:
    """For `meanwhile`: a call of each program that `Laplace.draw` needs."""
    point = objective.bounds.clip(-1, 1).mean(axis=0)
    points = np.tile(point[:, None], _BATCH)
    return [lambda: objective.expand(point), lambda: objective.evaluate(points)]


def first_log_sds(objective: JointObjective, point: Flat) -> LogSds:
    """From the places' differences at a point."""
    members, usual = objective.space.members, [pool.usual for pool in objective.space.pools]
    sizes = np.median(np.abs(objective.differences(point)), axis=0) @ members / members.sum(axis=0)
    return np.log(np.clip(sizes, *np.outer(_FIRST_SDS, usual)))
