"""Error models: what it costs to predict `mean` where `observed` was seen."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jax.scipy.stats import t as student_t
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.model.types import Scalar

Points = Float[Array, " point"]
Changes = Float[Array, "n point"]

_TINY_COUNT = 1e-9  # keeps the likelihood of a count finite where the model expects none


class ErrorModel(eqx.Module):
    """All methods work point by point. `spread` is a fitted parameter, where there is one."""

    is_likelihood: ClassVar[bool] = False
    """Whether the loss is a negative log-likelihood. If not, the noise level is unknown."""
    has_spread: ClassVar[bool] = False
    has_memory: ClassVar[bool] = False
    """Whether `spread` is a pair: the spread itself, and the days for which an error lasts."""

    @abc.abstractmethod
    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The error, on the scale on which all points count alike."""

    @abc.abstractmethod
    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The expected second derivative of the loss in the mean."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        """Data as they might be observed. Squared errors are taken to be normal."""

    def decorrelate(self, changes: Changes, mean: Points, spread: Scalar) -> Changes:
        """Changes of the mean, combined so that `information` applies to each separately."""
        return changes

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

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return mean + self.scale * spread * jax.random.normal(key, mean.shape)


class LogSquares(ErrorModel):
    offset: Scalar
    """Added before taking logarithms, so that zeros are allowed."""

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.log((observed + self.offset) / (jnp.abs(mean) + self.offset))

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return (jnp.abs(mean) + self.offset) ** -2

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return self.observed_with(mean, spread * jax.random.normal(key, mean.shape))

    def observed_with(self, mean: Points, residual: Points) -> Points:
        return (jnp.abs(mean) + self.offset) * jnp.exp(residual) - self.offset


class Autocorrelated(ErrorModel):
    """Normal errors of the logarithm, correlated by exp(-days apart / memory).

    This is AR(1) in continuous time, so the points need not be evenly spaced. Each point is
    scored on its innovation: the part of its error that the one before does not foretell.
    """

    logs: LogSquares
    gaps: Points
    """Days since the point before. The first is not used."""

    is_likelihood = has_spread = has_memory = True

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self._innovations(self.logs.residual(mean, observed, spread), spread)

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.log(self._steps(spread)[1]) + super().loss(mean, observed, spread)

    def decorrelate(self, changes: Changes, mean: Points, spread: Scalar) -> Changes:
        return self._innovations(changes / (jnp.abs(mean) + self.logs.offset), spread)

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.ones_like(mean)

    def spread_information(self, mean: Points, spread: Scalar) -> Float[Array, "point 2 2"]:
        (_, fresh), (by_kept, by_fresh) = self._steps(spread), jax.jacfwd(self._steps)(spread)
        scores = jnp.stack([spread[0] * by_kept, 2**0.5 * by_fresh]) / fresh[:, None]
        return jnp.einsum("kpi,kpj->pij", scores, scores)

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        def step(error: Scalar, today: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            error = today[0] * error + today[1]
            return error, error

        kept, fresh = self._steps(spread)
        shocks = fresh * jax.random.normal(key, mean.shape)
        return self.logs.observed_with(mean, jax.lax.scan(step, jnp.zeros(()), (kept, shocks))[1])

    def _steps(self, spread: Scalar) -> tuple[Points, Points]:
        """The share of the last error that each point keeps, and the size of its innovation."""
        kept = jnp.append(0.0, jnp.exp(-self.gaps[1:] / spread[1]))
        return kept, spread[0] * jnp.sqrt(1 - kept**2)

    def _innovations(self, errors: Float[Array, "*n point"], spread: Scalar) -> Array:
        kept, fresh = self._steps(spread)
        return (errors - kept * jnp.roll(errors, 1, axis=-1)) / fresh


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

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return self.logs.observed_with(mean, spread * jax.random.t(key, self.degrees, mean.shape))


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

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return jax.random.poisson(key, _positive(mean)).astype(float)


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

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        first, second = jax.random.split(key)
        factor = jax.random.gamma(first, spread**-2, mean.shape) * spread**2
        return Poisson().draw(second, factor * mean, spread)


def _positive(mean: Points) -> Points:
    return jnp.abs(mean) + _TINY_COUNT
