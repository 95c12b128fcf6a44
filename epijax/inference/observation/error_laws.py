"""Error laws: what it costs to predict `mean` where `observed` was seen."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, xlog1py, xlogy
from jax.scipy.stats import t as student_t
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from epijax.model.types import Scalar

Points = Float[Array, " point"]
Changes = Float[Array, "n point"]

_HALF_LOG_TAU = math.log(math.tau) / 2


class ErrorLaw(eqx.Module):
    """All methods work point by point. `spread` is a fitted parameter, where there is one."""

    is_likelihood: ClassVar[bool] = False
    """Whether the loss is a negative log-likelihood. If not, the noise level is unknown."""
    parameters: ClassVar[tuple[str, ...]] = ()
    """The names of what `spread` holds: nothing, one number, or a vector in this order."""

    @property
    def unit(self) -> Scalar | float | None:
        """The least amount that matters, if predictions cannot be negative."""
        return None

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

    def spread_curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """`spread_information`, altered as `curvature` is."""
        return self.spread_information(mean, spread)

    def constant(self, observed: Points) -> Points:
        """What `loss` lacks of the negative log density of the data in their own unit.

        For squared errors, that is the logarithm of the unit of their residuals.
        """
        return jnp.zeros_like(observed)

    def log_cdf(self, residual: Points) -> Points:
        return log_ndtr(residual)


class Squares(ErrorLaw):
    scale: Scalar

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return (observed - mean) / self.scale

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.full_like(mean, self.scale**-2)

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return mean + self.scale * spread * jax.random.normal(key, mean.shape)

    def constant(self, observed: Points) -> Points:
        return jnp.full_like(observed, jnp.log(self.scale))


class LogSquares(ErrorLaw):
    offset: Scalar
    """Added before taking logarithms, so that zeros are allowed."""

    @property
    def unit(self) -> Scalar:
        return self.offset

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.log((observed + self.offset) / (floored(mean) + self.offset))

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return (floored(mean) + self.offset) ** -2

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return self.observed_with(mean, spread * jax.random.normal(key, mean.shape))

    def observed_with(self, mean: Points, residual: Points) -> Points:
        return (floored(mean) + self.offset) * jnp.exp(residual) - self.offset

    def constant(self, observed: Points) -> Points:
        return jnp.log(observed + self.offset)


class Normal(ErrorLaw):
    """Squared errors as a likelihood, with `spread` as their standard deviation."""

    squares: ErrorLaw

    is_likelihood, parameters = True, ("spread",)

    @property
    def unit(self) -> Scalar | float | None:
        return self.squares.unit

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.squares.residual(mean, observed, spread) / spread

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        constants = jnp.log(spread) + _HALF_LOG_TAU + self.squares.constant(observed)
        return super().loss(mean, observed, spread) + constants

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.squares.information(mean, observed, spread) / spread**2

    def spread_information(self, mean: Points, spread: Scalar) -> Points:
        return jnp.full_like(mean, 2 / spread**2)

    def spread_curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        # Far below the residuals, plain scoring would ask for an enormous step.
        return (1 + self.residual(mean, observed, spread) ** 2) / spread**2

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return self.squares.draw(key, mean, spread)


class Autocorrelated(ErrorLaw):
    """Normal errors of the logarithm, correlated by exp(-days apart / memory).

    This is AR(1) in continuous time, so the points need not be evenly spaced. Each point is
    scored on its innovation: the part of its error that the one before does not foretell.
    """

    logs: LogSquares
    gaps: Points
    """Days since the point before. The first is not used."""

    is_likelihood, parameters = True, ("spread", "memory")

    @property
    def unit(self) -> Scalar:
        return self.logs.unit

    def constant(self, observed: Points) -> Points:
        return _HALF_LOG_TAU + self.logs.constant(observed)

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self._innovations(self.logs.residual(mean, observed, spread), spread)

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.log(self._steps(spread)[1]) + super().loss(mean, observed, spread)

    def decorrelate(self, changes: Changes, mean: Points, spread: Scalar) -> Changes:
        return self._innovations(changes / (floored(mean) + self.logs.offset), spread)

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
        size, memory = spread
        kept = jnp.append(0.0, jnp.exp(-self.gaps[1:] / memory))
        return kept, size * jnp.sqrt(1 - kept**2)

    def _innovations(self, errors: Float[Array, "*n point"], spread: Scalar) -> Array:
        kept, fresh = self._steps(spread)
        return (errors - kept * jnp.roll(errors, 1, axis=-1)) / fresh


class StudentT(ErrorLaw):
    """Heavy-tailed errors of the logarithm, with `spread` as their scale."""

    logs: LogSquares

    degrees: ClassVar[int] = 4
    is_likelihood, parameters = True, ("spread",)

    @property
    def unit(self) -> Scalar:
        return self.logs.unit

    def constant(self, observed: Points) -> Points:
        return self.logs.constant(observed)

    def log_cdf(self, residual: Points) -> Points:
        """The closed form for 4 degrees of freedom, arranged to stay exact in the lower tail."""
        radius = jnp.sqrt(residual**2 + 4)
        return jnp.log(4 * (2 - residual / radius) / (radius * (radius - residual)) ** 2)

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


def floored(mean: Points) -> Points:
    """A negative prediction is scored as none at all, and its term adds a penalty."""
    return jnp.where(mean < 0, 0.0, mean)


_TINY_COUNT = 1e-9  # keeps the likelihood of a count finite where the model expects none


class Counts(ErrorLaw):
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


WIDEST = 256
"""The most counts whose probabilities are summed for one report."""


class Limits(eqx.Module):
    """Each point's least and greatest value. They are equal unless it is censored.

    Attributes:
        width: How many whole numbers the widest point spans, for a likelihood of counts.
    """

    lower: Points
    upper: Points
    width: int = eqx.field(static=True)

    @property
    def censored(self) -> Bool[Array, " point"]:
        return self.lower < self.upper

    def loss(self, error: ErrorLaw, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The negative log probability of lying within the limits, for the censored points.

        Squared errors count the distance to the nearer limit.
        """
        if not error.is_likelihood:
            return error.loss(mean, jnp.clip(mean, self.lower, self.upper), spread)
        if isinstance(error, Counts):
            counts = self.lower + np.arange(self.width)[:, None]
            losses = error.loss(mean, jnp.minimum(counts, self.upper), spread)
            return -jax.nn.logsumexp(jnp.where(counts <= self.upper, -losses, -jnp.inf), axis=0)
        # Infinite ends, and exact points, must not reach the derivatives.
        ends = jnp.stack([self.lower, self.upper])
        closed = jnp.isfinite(ends) & self.censored
        residuals = error.residual(mean, jnp.where(closed, ends, observed), spread)
        # The distribution is symmetric, and its lower tail is the exact one.
        mirror = closed[0] & ((residuals[0] > 0) | ~closed[1])
        lower, upper = error.log_cdf(jnp.where(mirror, -residuals[::-1], residuals))
        return -upper - jnp.log1p(-jnp.exp(jnp.where(closed.all(axis=0), lower - upper, -jnp.inf)))
