"""Error laws: what it costs to predict `mean` where `observed` was seen."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, xlog1py, xlogy
from jax.scipy.stats import t as student_t
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from epijax.inference.parameters.priors import Family, log_normal
from epijax.inference.parameters.space import Quantity
from epijax.model.types import Scalar
from epijax.runtime.errors import InputError

Points = Float[Array, " point"]
Changes = Float[Array, "n point"]
Ends = Shaped[Array, "2 point"]

_HALF_LOG_TAU = math.log(math.tau) / 2
_TINY_COUNT = 1e-9  # keeps the likelihood of a count finite where the model expects none
_WIDEST = 256  # counts whose probabilities are summed for one censored report


class ErrorLaw(eqx.Module):
    """All methods work point by point. `spread` is a fitted parameter, where there is one."""

    is_likelihood: ClassVar[bool] = False
    """Whether the loss is a negative log-likelihood. If not, the noise level is unknown."""

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def unit(self) -> Scalar | float | None:
        """The least amount that matters, if predictions cannot be negative."""
        return None

    def parameters(self, observed: Points) -> dict[str, Quantity]:
        """What `spread` holds: nothing, one number, or a vector in this order."""
        return {}

    @abc.abstractmethod
    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The error, on the scale on which all points count alike."""

    @abc.abstractmethod
    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The expected second derivative of the loss in the mean."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        """Data as they might be observed. Squared errors are taken to be normal."""

    def draw_after(self, key: PRNGKeyArray, mean: Points, spread: Scalar, seen: Points) -> Points:
        """`draw`, given the points that were `seen`. Those are NaN for the others."""
        return self.draw(key, mean, spread)

    def decorrelate(self, changes: Changes, mean: Points, spread: Scalar) -> Changes:
        """Changes of the mean, combined so that `information` applies to each separately."""
        return changes

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.residual(mean, observed, spread) ** 2 / 2

    def curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """`information`, altered where that gives better steps far from the optimum."""
        return self.information(mean, observed, spread)

    def spread_shifts(self, mean: Points, spread: Scalar) -> Changes | None:
        """For each parameter, the change of the mean that the data would mistake for a change of
        it. None if they can tell the two apart, as with any symmetric law."""
        return None

    def spread_information(self, mean: Points, spread: Scalar) -> Points:
        """What is left of it after the `spread_shifts`."""
        return jnp.zeros_like(mean)

    def spread_curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """`spread_information`, altered as `curvature` is."""
        return self.spread_information(mean, spread)

    def constant(self, observed: Points) -> Points:
        """What `loss` lacks of the negative log density of the data in their own unit.

        For squared errors, that is the logarithm of the unit of their residuals.
        """
        return jnp.zeros_like(observed)

    def log_between(self, mean: Points, ends: Ends, is_closed: Ends, spread: Scalar) -> Points:
        """The log probability of lying between the ends, of a continuous law. Others are open."""
        residuals = self.residual(mean, ends, spread)
        # The distribution is symmetric, and its lower tail is the exact one.
        mirror = is_closed[0] & ((residuals[0] > 0) | ~is_closed[1])
        lower, upper = self.log_cdf(jnp.where(mirror, -residuals[::-1], residuals))
        return upper + jnp.log1p(
            -jnp.exp(jnp.where(is_closed.all(axis=0), lower - upper, -jnp.inf))
        )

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

    is_likelihood = True

    @property
    def unit(self) -> Scalar | float | None:
        return self.squares.unit

    def parameters(self, observed: Points, *, from_squares: bool = False) -> dict[str, Quantity]:
        size = root_mean_square(observed) if self.unit is None else 1.0
        prior = log_normal(0.3 * size, 2.0)
        if from_squares:
            ranges = (1e-9 * size, 100 * size), (0.1 * size, 0.5 * size)
            return {"spread": Quantity(*ranges, prior, log=True)}
        return {"sd": Quantity((1e-9 * size, 1e4 * size), (0.03 * size, size), prior, log=True)}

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

    is_likelihood = True

    @property
    def unit(self) -> Scalar:
        return self.logs.unit

    def parameters(self, observed: Points) -> dict[str, Quantity]:
        # A light tail: to errors that last for years, a constant miss is as good as none.
        memory = Quantity((0.1, 365.0), (3.0, 30.0), Family("Gamma", 2, 0.15))
        return _relative_spread() | {"memory": memory}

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
        return self.draw_after(key, mean, spread, jnp.full_like(mean, np.nan))

    def draw_after(self, key: PRNGKeyArray, mean: Points, spread: Scalar, seen: Points) -> Points:
        def step(error: Scalar, today: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            error = today[0] * error + today[1]
            return error, error

        kept, fresh = self._steps(spread)
        shocks, known = (
            fresh * jax.random.normal(key, mean.shape),
            self.logs.residual(mean, seen, spread),
        )
        kept, shocks = kept * jnp.isnan(seen), jnp.where(jnp.isnan(seen), shocks, known)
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
    is_likelihood = True

    @property
    def unit(self) -> Scalar:
        return self.logs.unit

    def parameters(self, observed: Points) -> dict[str, Quantity]:
        return _relative_spread()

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


class Counts(ErrorLaw):
    """What the likelihoods of counts share."""

    is_likelihood = True

    @property
    def is_discrete(self) -> bool:
        return True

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
        information = self.information(mean, observed, spread)
        return information * shortfall_factor(_positive(mean), observed)


def shortfall_factor(mean: Points, observed: Points) -> Points:
    """More curvature far below a count, where plain scoring would ask for an enormous step."""
    shortfall = jnp.maximum(observed / mean / 3, 1)
    return shortfall / (1 + jnp.log(shortfall))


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

    def parameters(self, observed: Points) -> dict[str, Quantity]:
        return _relative_spread()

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


class Limits(eqx.Module):
    """Each point's least and greatest value. They are equal unless it is censored.

    Attributes:
        width: How many whole numbers the widest point spans, for a likelihood of counts.
    """

    lower: Points
    upper: Points
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, error: ErrorLaw, lower: np.ndarray, upper: np.ndarray) -> "Limits | None":
        """As the law reads them. None if no point is censored."""
        if not (censored := lower < upper).any():
            return None
        if error.is_discrete:
            lower, upper = np.where(censored, [np.ceil(np.fmax(lower, 0)), np.floor(upper)], lower)
            return cls(_number(lower), _number(upper), int((upper - lower).max()) + 1)
        if error.is_likelihood:
            # A whole number stands for all that round to it, and nil for all below.
            half = 0.5 * censored * np.array_equal([lower, upper], np.round([lower, upper]))
            lower, upper = np.where(censored & (lower <= 0), -np.inf, lower - half), upper + half
        return cls(_number(lower), _number(upper), 1)

    @property
    def censored(self) -> Bool[Array, " point"]:
        return self.lower < self.upper

    def loss(self, error: ErrorLaw, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The negative log probability of lying within the limits, for the censored points.

        Squared errors count the distance to the nearer limit.
        """
        if not error.is_likelihood:
            return error.loss(mean, jnp.clip(mean, self.lower, self.upper), spread)
        if error.is_discrete:
            counts = self.lower + np.arange(self.width)[:, None]
            losses = error.loss(mean, jnp.minimum(counts, self.upper), spread)
            return -jax.nn.logsumexp(jnp.where(counts <= self.upper, -losses, -jnp.inf), axis=0)
        # Infinite ends, and exact points, must not reach the derivatives.
        ends = jnp.stack([self.lower, self.upper])
        is_closed = jnp.isfinite(ends) & self.censored
        return -error.log_between(mean, jnp.where(is_closed, ends, observed), is_closed, spread)


class ScoredReports(NamedTuple):
    """What a law may need to know of the points that it scores."""

    output: str
    observed: Float[np.ndarray, " point"]
    gaps: Float[np.ndarray, " point"]
    tested: Float[np.ndarray, " point"] | None
    population: float | None


class LawRecipe(NamedTuple):
    """How a target's `error` becomes a law, and the kinds of report that it cannot score."""

    build: Callable[[ScoredReports], ErrorLaw]
    cannot_score: tuple[str, ...] = ()
    has_sd: bool = False

    def refused(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
        """By kind, which of the reports between these limits are to be left out."""
        kinds = {
            "negative": upper < 0,
            "zero": upper == 0,
            "censored": lower < upper,
            "widely censored": (lower < upper) & (upper - np.fmax(lower, 0) >= _WIDEST),
        }
        return {kind: kinds[kind] for kind in self.cannot_score}


def _as_share(reports: ScoredReports) -> ErrorLaw:
    if reports.population is None:
        raise InputError(
            "Residuals as a share of the population need one. Give --population, or the target "
            "another error, such as 'scaled' or 'normal'."
        )
    return Squares(_number(reports.population))


def _logs(reports: ScoredReports) -> LogSquares:
    is_whole = np.array_equal(reports.observed, reports.observed.round())
    return LogSquares(_number(1 if is_whole else np.abs(reports.observed).mean() / 1000))


def _log_normal(reports: ScoredReports) -> ErrorLaw:
    # The offset is below rounding, and only keeps a nil model finite.
    return Normal(LogSquares(_number(1e-16 * reports.observed.min())))


def _binomial(reports: ScoredReports) -> ErrorLaw:
    if reports.tested is None:
        raise InputError(
            f"The binomial error needs to know how many were tested for {reports.output}. Add "
            "the series with `Observations.with_survey`."
        )
    return Binomial(_number(reports.tested))


NOT_COUNTS = ("negative", "widely censored")
NAMED_LAWS = {
    "share": LawRecipe(_as_share),
    "scaled": LawRecipe(lambda x: Squares(_number(root_mean_square(x.observed)))),
    "log": LawRecipe(_logs, ("negative",)),
    "poisson": LawRecipe(lambda _: Poisson(), NOT_COUNTS),
    "negative-binomial": LawRecipe(lambda _: NegativeBinomial(), NOT_COUNTS, has_sd=True),
    "student-t": LawRecipe(lambda x: StudentT(_logs(x)), ("negative",), has_sd=True),
    "autocorrelated": LawRecipe(
        lambda x: Autocorrelated(_logs(x), _number(x.gaps)), ("negative", "censored"), has_sd=True
    ),
    "normal": LawRecipe(lambda _: Normal(Squares(_number(1))), has_sd=True),
    "log-normal": LawRecipe(_log_normal, ("negative", "zero"), has_sd=True),
    "binomial": LawRecipe(_binomial, NOT_COUNTS),
}


def root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values))))) or 1.0


def _relative_spread() -> dict[str, Quantity]:
    return {"spread": Quantity((1e-3, 10.0), (0.3, 1.0), log_normal(0.3, 2.0))}


def _number(value: Any) -> Any:
    return np.asarray(value, float)
