"""Error models: what it costs to predict `mean` where `observed` was seen."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jax.scipy.stats import t as student_t
from jaxtyping import Array, Float

from epijax.core.types import Scalar

Points = Float[Array, " point"]

_TINY_COUNT = 1e-9  # keeps the likelihood of a count finite where the model expects none


class ErrorModel(eqx.Module):
    """All methods work point by point. `spread` is a fitted parameter, where there is one."""

    is_likelihood: ClassVar[bool] = False
    """Whether the loss is a negative log-likelihood. If not, the noise level is unknown."""
    has_spread: ClassVar[bool] = False

    @abc.abstractmethod
    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The error, on the scale on which all points count alike."""

    @abc.abstractmethod
    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The expected second derivative of the loss in the mean."""

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.residual(mean, observed, spread) ** 2 / 2

    def curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """`information`, altered where that gives better steps far from the optimum."""
        return self.information(mean, observed, spread)

    def spread_information(self, mean: Points, spread: Scalar) -> Points:
        return jnp.zeros_like(mean)


class Squares(ErrorModel):
    scale: Scalar

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return (observed - mean) / self.scale

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.full_like(mean, self.scale**-2)


class LogSquares(ErrorModel):
    offset: Scalar
    """Added before taking logarithms, so that zeros are allowed."""

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.log((observed + self.offset) / (jnp.abs(mean) + self.offset))

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return (jnp.abs(mean) + self.offset) ** -2


class StudentT(ErrorModel):
    """Heavy-tailed errors of the logarithm, with `spread` as their scale."""

    logs: LogSquares

    degrees: ClassVar[int] = 4
    is_likelihood = has_spread = True

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.logs.residual(mean, observed, spread) / spread

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.log(spread) - student_t.logpdf(
            self.residual(mean, observed, spread), self.degrees
        )

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        efficiency = (self.degrees + 1) / (self.degrees + 3)
        return efficiency * self.logs.information(mean, observed, spread) / spread**2

    def curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        weight = (self.degrees + 1) / (self.degrees + self.residual(mean, observed, spread) ** 2)
        return weight * self.information(mean, observed, spread)

    def spread_information(self, mean: Points, spread: Scalar) -> Points:
        return jnp.full_like(mean, 2 * self.degrees / (self.degrees + 3) / spread**2)


class Counts(ErrorModel):
    """What the likelihoods of counts share."""

    is_likelihood = True

    @abc.abstractmethod
    def variance(self, mean: Points, spread: Scalar) -> Points: ...

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return (observed - mean) / jnp.sqrt(self.variance(_positive(mean), spread))

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return 1 / self.variance(_positive(mean), spread)

    def curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        # Far below the data, plain scoring would ask for an enormous step.
        shortfall = jnp.maximum(observed / _positive(mean) / 3, 1)
        return self.information(mean, observed, spread) * shortfall / (1 + jnp.log(shortfall))


class Poisson(Counts):
    def variance(self, mean: Points, spread: Scalar) -> Points:
        return mean

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        mean = _positive(mean)
        return mean - xlogy(observed, mean) + gammaln(observed + 1)


class NegativeBinomial(Counts):
    """Counts with variance mean + (spread * mean)^2."""

    has_spread = True

    def variance(self, mean: Points, spread: Scalar) -> Points:
        return mean + (spread * mean) ** 2

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        mean, size = _positive(mean), spread**-2
        ways = gammaln(observed + size) - gammaln(size) - gammaln(observed + 1)
        return size * jnp.log1p(mean / size) + observed * jnp.log1p(size / mean) - ways

    def spread_information(self, mean: Points, spread: Scalar) -> Points:
        # That of a normal distribution with the same variance.
        mean = _positive(mean)
        return 2 * (spread * mean**2 / self.variance(mean, spread)) ** 2


def _positive(mean: Points) -> Points:
    return jnp.abs(mean) + _TINY_COUNT
