"""The likelihoods of counts."""

import abc

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import PRNGKeyArray

from epijax.inference.likelihoods import ErrorModel, Points, floored
from epijax.model.types import Scalar

_TINY_COUNT = 1e-9  # keeps the likelihood of a count finite where the model expects none


class Counts(ErrorModel):
    """What the likelihoods of counts share."""

    is_likelihood = True

    @property
    def unit(self) -> float:
        return 1.0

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

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return jax.random.poisson(key, _positive(mean)).astype(float)


class NegativeBinomial(Counts):
    """Counts with variance mean + (spread * mean)^2."""

    parameters = ("spread",)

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

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        first, second = jax.random.split(key)
        factor = jax.random.gamma(first, spread**-2, mean.shape) * spread**2
        return Poisson().draw(second, factor * mean, spread)


class Binomial(Counts):
    """The positives among those tested. `mean` is how many are expected."""

    tested: Points

    def variance(self, mean: Points, spread: Scalar) -> Points:
        chance = self._chance(mean)
        return self.tested * chance * (1 - chance)

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        chance, negatives = self._chance(mean), self.tested - observed
        ways = gammaln(self.tested + 1) - gammaln(observed + 1) - gammaln(negatives + 1)
        excess = floored(mean - self.tested)  # leads back from a chance above 1
        return excess - ways - xlogy(observed, chance) - xlog1py(negatives, -chance)

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return jax.random.binomial(key, self.tested, self._chance(mean))

    def _chance(self, mean: Points) -> Points:
        return jnp.minimum(_positive(mean), self.tested - _TINY_COUNT) / self.tested


def _positive(mean: Points) -> Points:
    return floored(mean) + _TINY_COUNT
