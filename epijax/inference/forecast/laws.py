"""The two error laws that a forecast adds: of weekly reports, and of the trend's shocks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.inference.forecast.smoothing import DEGREES
from epijax.inference.observation.error_laws import Changes, ErrorLaw, Points, floored
from epijax.model.types import Scalar
from epijax.solve.whole_numbers import COUNTLESS, binomial_quantile


class RobustCounts(ErrorLaw):
    """Counting error, and heavy-tailed relative errors whose scale s is the `spread`.

    It is a Student-t on the scale on which both together have a variance of 1 (Anscombe 1948):

        2 asinh(s sqrt(count + 1/4)) / s

    Attributes:
        count: The amount that is counted as one.
        further: A known variance of each point, which adds to the square of s.
    """

    count: Scalar
    further: Points

    is_likelihood = True

    @property
    def unit(self) -> Scalar:
        return self.count

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        scale = jnp.sqrt(spread**2 + self.further)
        seen, expected = (jnp.arcsinh(scale * jnp.sqrt(self._counts(x))) for x in (observed, mean))
        return 2 * (seen - expected) / scale

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        squares = self.residual(mean, observed, spread) ** 2
        return _student_t(squares, DEGREES) + jnp.log(self._variance(observed, spread)) / 2

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return 1 / self._variance(mean, spread)

    def curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        squares = self.residual(mean, observed, spread) ** 2
        return (DEGREES + 1) / (DEGREES + squares) / self._variance(mean, spread)

    def spread_information(self, mean: Points, spread: Scalar) -> Points:
        share = spread * (self.count * self._counts(mean)) ** 2 / self._variance(mean, spread)
        return 2 * DEGREES / (DEGREES + 3) * share**2

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        """By inverting distribution functions, so that chance cannot reorder two policies."""
        first, second = jax.random.uniform(key, (2, *mean.shape), minval=1e-9, maxval=1 - 1e-9)
        errors = jnp.sqrt(spread**2 + self.further) * _student_t_quantile(first)
        expected = floored(mean) / self.count * jnp.exp(errors.clip(max=10))
        return self.count * binomial_quantile(second, COUNTLESS, expected / COUNTLESS)

    def _counts(self, amount: Points) -> Points:
        return floored(amount) / self.count + 0.25

    def _variance(self, amount: Points, spread: Scalar) -> Points:
        counts = self._counts(amount)
        return self.count**2 * counts * (1 + (spread**2 + self.further) * counts)


class TrendShocks(ErrorLaw):
    """A prior on the expected values of consecutive weeks. Nothing is observed.

    Attributes:
        matrix: With `expected`, as in `Shocks`.
        degrees: Of freedom, of each shock. Past ones have heavy tails, since growth can turn.
        offset: Added before taking logarithms.
    """

    matrix: Float[Array, "point point"]
    expected: Points
    degrees: Points
    offset: Scalar

    is_likelihood = True

    @property
    def unit(self) -> Scalar:
        return self.offset

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.expected - self.matrix @ jnp.log(floored(mean) + self.offset)

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return _student_t(self.residual(mean, observed, spread) ** 2, self.degrees)

    def decorrelate(self, changes: Changes, mean: Points, spread: Scalar) -> Changes:
        return changes / (floored(mean) + self.offset) @ self.matrix.T

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return (self.degrees + 1) / (self.degrees + self.residual(mean, observed, spread) ** 2)

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return mean


def _student_t(squares: Points, degrees: Points | float) -> Points:
    return (degrees + 1) / 2 * jnp.log1p(squares / degrees)


def _student_t_quantile(level: Points) -> Points:
    """The closed form for 4 degrees of freedom."""
    root = jnp.sqrt(4 * level * (1 - level))
    return 2 * jnp.sign(level - 0.5) * jnp.sqrt(jnp.abs(jnp.cos(jnp.arccos(root) / 3) / root - 1))
