"""How a model's output becomes reports: delayed, thinned to a share, and shaped by the weekday."""

import math
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int

from epijax.inference.parameters.sites import Site
from epijax.model.types import Scalar

Vector: TypeAlias = Float[Array, " n"]
Path: TypeAlias = Float[Array, "time group"]

USUAL_CV = 0.5
"""A delay's standard deviation over its mean."""

_SHARP = 1e-3  # a cv below which a delay is a plain shift
_TREND_STEPS = 7  # the first two stretches of this length give the trend before the first day
_MOST_GROWTH = 2.0  # of the logarithm, going back in time


class Fixed(eqx.Module):
    value: Float[Array, "..."]

    def __call__(self, vector: Vector) -> Array:
        return self.value


class Estimated(eqx.Module):
    site: Site = eqx.field(static=True)

    def __call__(self, vector: Vector) -> Array:
        return self.site.read(vector)


class Drifting(eqx.Module):
    """A value at every time, on straight lines between the knots of a random walk."""

    site: Site = eqx.field(static=True)
    joins: Float[Array, "time knot"]

    def __call__(self, vector: Vector) -> Array:
        return self.joins @ self.site.read(vector)


Source: TypeAlias = Fixed | Estimated | Drifting
"""Where one of a target's own values comes from."""


class Delay(eqx.Module):
    """Spreads each event over the steps that follow it.

    Attributes:
        source: The mean of a gamma distribution; or with no `lags`, each step's probability.
        lags: How many steps the gamma distribution is followed for.
        cv: Its standard deviation over its mean.
        step: The length of a step, in the unit of the mean.
        under_way: Whether there were events before the first day. Those that are still to be
            reported are then taken to have followed the trend of the first fortnight.
    """

    source: Source
    lags: int | None = eqx.field(static=True)
    cv: float = eqx.field(static=True)
    step: Scalar
    under_way: Bool[Array, ""]

    def weights(self, vector: Vector) -> Float[Array, "*time lag"]:
        given = self.source(vector)
        return given if self.lags is None else gamma_weights(given / self.step, self.lags, self.cv)

    def __call__(self, events: Path, resting: Float[Array, " group"], vector: Vector) -> Path:
        """`resting` is what came before the first day, if the epidemic was not under way."""
        weights = self.weights(vector)
        reach = weights.shape[-1] - 1
        earlier = jnp.where(self.under_way, _trend(events, np.arange(-reach, 0)), resting)
        sources = jnp.concatenate([earlier, events]).T
        if weights.ndim > 1:  # an event keeps the delay of its own day, so none is lost
            weights = jnp.pad(weights[-len(events) :], [(reach, 0), (0, 0)], "edge")

        # A loop over the lags, since a table of each time's sources would grow the program.
        def add(sums: Array, lag: tuple[Array, Array]) -> tuple[Array, None]:
            first, shares = lag
            shifted = jax.lax.dynamic_slice_in_dim(shares * sources, first, len(events), axis=1)
            return sums + shifted, None

        lags = reach - jnp.arange(reach + 1, dtype=jnp.uint32), weights.T
        return jax.lax.scan(add, jnp.zeros_like(events.T), lags)[0].T


class Weekdays(eqx.Module):
    """`source` gives the log factors of Monday to Saturday, or of all seven days.

    Given six, Sunday's makes the seven sum to 0.
    """

    source: Source
    days: Int[Array, " time"]

    def __call__(self, vector: Vector) -> Float[Array, " time"]:
        logs = self.source(vector)
        logs = jnp.concatenate([logs, -logs.sum(axis=-1, keepdims=True)], axis=-1)
        return jnp.exp(
            logs[self.days] if logs.ndim == 1 else logs[jnp.arange(len(logs)), self.days]
        )


class Weekend(eqx.Module):
    """A dip to `factor` on the `lowest` day of the week, from Monday's 0 (Dehning et al. 2020):

        1 - (1 - factor) (1 - |sin(pi (day - lowest) / 7)|)

    That is divided by its mean over the week, so that reports are put off and not lost.
    """

    factor: Source
    lowest: Source
    days: Int[Array, " time"]

    def __call__(self, vector: Vector) -> Float[Array, " time"]:
        dip = 1 - jnp.abs(jnp.sin(np.pi * (np.arange(7) - self.lowest(vector)) / 7))
        factors = 1 - (1 - self.factor(vector)) * dip
        return (factors / factors.mean())[self.days]


class Reporting(eqx.Module):
    """What lies between an output and its reports. A part that is None does nothing.

    Attributes:
        counted: Whether the events up to each time are in the reported running total. A total of
            counts lacks those of its gaps.
    """

    share: Source | None = None
    delay: Delay | None = None
    weekdays: Weekdays | Weekend | None = None
    counted: Bool[Array, "time group"] | None = None

    @property
    def drifting(self) -> list[Drifting]:
        """The share and the delay, where they change over time."""
        return [
            x for x in (self.share, self.delay and self.delay.source) if isinstance(x, Drifting)
        ]

    def stock(self, path: Path, vector: Vector) -> Path:
        """A stock as it is reported at each time."""
        if self.delay is not None:
            path = self.delay(path, path[0], vector)
        return path if self.share is None else path * self.share(vector)[..., None]

    def total(self, path: Path, vector: Vector) -> Path:
        """A running total as it is reported at each time."""
        if all(x is None for x in (self.share, self.delay, self.weekdays, self.counted)):
            return path
        events = jnp.diff(path, axis=0)
        if self.delay is not None:
            events = self.delay(events, jnp.zeros_like(path[0]), vector)
        events = jnp.concatenate([path[:1], events])
        if self.share is not None:
            events *= self.share(vector)[..., None]
        if self.weekdays is not None:
            events *= self.weekdays(vector)[:, None]
        return jnp.cumsum(events if self.counted is None else events * self.counted, axis=0)


def gamma_weights(
    mean: Float[Array | np.ndarray, "*time"], lags: int, cv: float
) -> Float[Array, "*time lag"]:
    """The share of events that is reported after 0, 1, 2 and more steps.

    A delay between two whole steps is split between them, which keeps the mean exact. The shares
    are then the second differences of E max(delay - x, 0), which for shape k and scale s is
    s (k Q(k + 1, x / s) - x / s Q(k, x / s)), with Q the upper incomplete gamma function.
    """
    xp = np if isinstance(mean, np.ndarray) else jnp
    mean, steps = mean[..., None], np.arange(1.0, lags + 1)
    if cv < _SHARP:
        excess = xp.maximum(mean - steps, 0)
    elif (shape := cv**-2) in range(17):  # a finite series, which is far quicker
        reach, k = steps * shape / mean, int(shape)
        series = sum((k - j) * reach**j / math.factorial(j) for j in range(k))
        excess = mean / shape * xp.exp(-reach) * series
    else:
        reach = steps * shape / mean
        excess = mean * gammaincc(shape + 1, reach) - steps * gammaincc(shape, reach)
    weights = xp.diff(xp.concatenate([mean + 1, mean, excess], axis=-1), n=2)
    return weights / weights.sum(axis=-1, keepdims=True)


def _trend(events: Path, steps: Int[np.ndarray, " step"]) -> Float[Array, "step group"]:
    """The exponential trend of the first events, at steps before them."""
    size = max(min(_TREND_STEPS, len(events) // 2), 1)
    first, second = (
        jnp.abs(x.mean(axis=0)) + 1e-9 for x in (events[:size], events[: 2 * size][-size:])
    )
    growth = jnp.log(second / first) / size * (steps[:, None] - (size - 1) / 2)
    return first * jnp.exp(jnp.minimum(growth, _MOST_GROWTH))
