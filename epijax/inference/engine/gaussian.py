"""The normal approximation of a loss at its mode, whether of one place or of many."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float

from epijax.inference.engine.arrowhead import Arrowhead, ArrowheadInverse, Columns, Flat

_RIDGE = 1e-12  # of the curvature: a direction that the data do not see gets a huge variance
_RIGID = 1e12
_FLOOR = 0.01  # of precision over the typical range, so that no direction is entirely flat
_SWEEPS = 30
_NEAR = 5  # standard deviations from a bound
_LOT = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian:
    """At a distance d from the mode the loss rises by g'd + d'Hd / 2, and the covariance is

        dispersion * inv(H) + further further'

    Attributes:
        gradient: g, which is nil unless the mode lies on a bound.
        curvature: H.
        widths: How far each value typically ranges.
        held: The values that stay where they are, in all but the `truncated` methods.
        dispersion: The variance of squared errors, whose loss does not know it.
        further: Doubt that H lacks: that about the pools, or all of a sandwich estimate's.
    """

    mode: Flat
    gradient: Flat
    curvature: Arrowhead
    bounds: Float[np.ndarray, "2 size"]
    widths: Flat
    held: Bool[np.ndarray, " size"] | bool = False
    dispersion: float = 1.0
    further: Columns | None = None

    @functools.cached_property
    def stiffness(self) -> Flat:
        """What is added to the curvature's diagonal, so that the `held` values stay."""
        diagonal, squares = self.curvature.diagonal, self.widths**2
        least = _RIDGE * np.max(diagonal * squares) / squares + 1e-200
        return np.where(self.held, _RIGID, _RIDGE) * np.maximum(diagonal, least)

    @functools.cached_property
    def inverse(self) -> ArrowheadInverse:
        return ArrowheadInverse(self.curvature.plus(self.stiffness))

    @functools.cached_property
    def by_place(self) -> Float[np.ndarray, "place local+common local+common"]:
        """The covariance of each place's local values together with the common ones."""
        further = self.inverse.with_common(self._further)
        return self.dispersion * self.inverse.by_place() + further @ further.mT

    @property
    def variances(self) -> Flat:
        each, local = np.einsum("pii->pi", self.by_place), self.curvature.blocks.shape[1]
        return np.maximum(np.append(each[:, :local], each[0, local:]), 0)

    def covariance(self, of: Columns) -> Float[np.ndarray, "column column"]:
        """Of the linear combinations in these columns."""
        further = of.T @ self._further
        return self.dispersion * of.T @ self.inverse.solve(of) + further @ further.T

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Columns, Columns]:
        """Distances from the mode, and the standard normal numbers behind their `further` part."""
        scores = rng.standard_normal((self._further.shape[1], count))
        errors = np.sqrt(self.dispersion) * self.inverse.draw(rng, count)
        return errors + self._further @ scores, scores

    def confinement(self, rng: np.random.Generator) -> Callable[[Columns], Columns]:
        """What turns `draw`'s distances into those of the Gaussian cut off at the bounds.

        A draw beyond them has its values near a bound drawn afresh within them, and the others
        follow by their regression on those. Clipping would leave the ridge that the data allow.
        """
        room, sds = self.bounds - self.mode, np.sqrt(self.variances)
        near = np.flatnonzero(~np.asarray(self.held) & (np.abs(room).min(axis=0) < _NEAR * sds))

        @functools.cache
        def regression() -> tuple[Columns, Iterator[np.ndarray]]:
            chosen = (np.arange(len(sds))[:, None] == near) / sds[near]
            shared = self.dispersion * self.inverse.solve(chosen) + self._further @ (
                self._further.T @ chosen
            )
            precision = np.linalg.inv(chosen.T @ shared + _RIDGE * np.eye(len(near)))
            nil, limits = np.zeros(len(near)), room[:, near] / sds[near]
            own = Gaussian(
                nil, nil, Arrowhead.dense((precision + precision.T) / 2), limits, nil + 1e6
            )
            return shared @ precision, (
                x for _ in itertools.count() for x in own.truncated_draws(rng, _LOT)
            )

        def confined(errors: Columns) -> Columns:
            lower, upper = room[:, near, None]
            for at in np.flatnonzero(((errors[near] < lower) | (errors[near] > upper)).any(axis=0)):
                slopes, fresh = regression()
                errors[:, at] += slopes @ (next(fresh) - errors[near, at] / sds[near])
            return errors

        return confined

    def truncated_draws(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count n"]:
        """Points within the bounds, each the end of a Gibbs chain of its own."""
        precision = self._precision
        gradient = self.gradient
        lower, upper = self.bounds - self.mode
        # Moves follow the axes of the truncated distribution, which a bound may narrow a lot.
        narrowed = precision + np.diag(gradient**2 + 12 / (upper - lower) ** 2)
        order = np.argsort(np.abs(gradient) / np.sqrt(np.diag(precision)))
        directions = np.empty_like(precision)
        directions[:, order] = np.linalg.inv(np.linalg.cholesky(narrowed[np.ix_(order, order)]))
        inwards = np.where(upper > -lower, 1, -1)
        room = np.minimum(1 / np.sqrt(np.diag(narrowed)), (upper - lower) / 2)
        offsets = inwards * room * rng.random((count, len(room)))
        for direction in np.tile(directions, (_SWEEPS, 1)):
            pull, moved = precision @ direction, direction != 0
            width = (direction @ pull) ** -0.5
            centre = -(offsets @ pull + gradient @ direction) * width**2
            ends = (np.array([lower, upper])[:, None, moved] - offsets[:, moved]) / direction[moved]
            reach = np.array([ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)])
            distance = centre + width * _standard_between((reach - centre) / width, rng)
            offsets = np.clip(offsets + distance[:, None] * direction, lower, upper)
        return np.clip(self.mode + offsets, *self.bounds)

    def truncated_loss(self, points: Float[np.ndarray, "count n"]) -> Float[np.ndarray, " count"]:
        """The negative log density of `truncated_draws`, up to a constant."""
        offsets = points - self.mode
        return offsets @ self.gradient + np.sum(offsets @ self._precision * offsets, axis=1) / 2

    @property
    def _further(self) -> Columns:
        return np.zeros((len(self.mode), 0)) if self.further is None else self.further

    @functools.cached_property
    def _precision(self) -> Float[np.ndarray, "size size"]:
        floor = _FLOOR / self.widths**2 + _RIDGE * self.curvature.diagonal
        return self.curvature.plus(floor).to_dense()


def _standard_between(limits: Float[np.ndarray, "2 count"], rng: np.random.Generator) -> np.ndarray:
    """Standard normal numbers between the limits, accurate far into either tail."""
    from scipy.special import log_ndtr, ndtri_exp

    sign = np.where(limits[0] > 0, -1, 1)
    below, above = log_ndtr(np.sort(sign * limits, axis=0))
    shares = rng.random(len(sign))
    return sign * ndtri_exp(np.logaddexp(below + np.log1p(-shares), above + np.log(shares)))
