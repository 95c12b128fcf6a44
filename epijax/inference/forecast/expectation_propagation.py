"""What the other places say of the values that a place shares or pools with them.

Each place's fit, divided by its prior, is a normal likelihood of those values. They combine in
closed form, as in expectation propagation (Vehtari and others 2020, JMLR 21(17)).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]


class NaturalNormal(NamedTuple):
    """By its natural parameters, which add when densities multiply."""

    precision: Matrix
    pull: Vector
    """The precision times the mean."""

    @classmethod
    def of(cls, mean: Vector, covariance: Matrix) -> "NaturalNormal":
        precision = np.linalg.inv(covariance)
        return cls(precision, precision @ mean)

    @property
    def mean(self) -> Vector:
        return np.linalg.solve(self.precision, self.pull)

    def times(self, *others: "NaturalNormal") -> "NaturalNormal":
        return NaturalNormal(*map(sum, zip(self, *others, strict=True)))  # type: ignore[arg-type]

    def over(self, other: "NaturalNormal") -> "NaturalNormal":
        return NaturalNormal(self.precision - other.precision, self.pull - other.pull)

    def widened(self, sds: Vector) -> tuple["NaturalNormal", float]:
        """With independent noise added, and the logarithm of the factor that this takes out."""
        damping = np.eye(len(sds)) + self.precision * sds**2
        precision, pull = (np.linalg.solve(damping, each) for each in self)
        factor = (sds**2 * self.pull @ pull - np.linalg.slogdet(damping)[1]) / 2
        return NaturalNormal((precision + precision.T) / 2, pull), float(factor)


def between_places(
    prior: NaturalNormal, likelihoods: Sequence[NaturalNormal], expected: Float[np.ndarray, "2 n"]
) -> Vector:
    """The most probable standard deviations between places, with all else integrated out.

    `expected` holds the central two thirds of their log-normal priors, or nil for a shared value.
    """
    is_pooled = expected[1] > 0
    low, high = np.log(expected[:, is_pooled])
    centres, widths = (low + high) / 2, np.maximum((high - low) / 2, 1e-6)

    def sds_at(scores: np.ndarray) -> Vector:
        sds = np.zeros(len(is_pooled))
        sds[is_pooled] = np.exp(centres + widths * scores)
        return sds

    def loss(scores: np.ndarray) -> float:
        widened, factors = zip(*(x.widened(sds_at(scores)) for x in likelihoods), strict=True)
        whole = prior.times(*widened)
        volume = whole.pull @ whole.mean - np.linalg.slogdet(whole.precision)[1]
        return float((scores @ scores - volume) / 2 - sum(factors))

    start = np.zeros(len(centres))
    if not len(start):
        return sds_at(start)
    return sds_at(minimize(loss, start, method="Powell", bounds=[(-8, 8)] * len(start)).x)


def left_out(
    prior: NaturalNormal, likelihoods: Sequence[NaturalNormal], sds: Vector
) -> list[NaturalNormal]:
    """For each place, the prior of its values given the data of all the others."""
    widened = [each.widened(sds)[0] for each in likelihoods]
    whole = prior.times(*widened)
    return [whole.over(own).widened(sds)[0] for own in widened]
