"""How a model's daily output becomes a series' weekly reports: delayed, summed and scaled."""

import datetime as dt
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.inference.forecast.priors import Walk
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.forecast.weeks import WEEK, Signal
from epijax.inference.forecast.window import Window
from epijax.inference.likelihoods import Points
from epijax.inference.objective import Vector
from epijax.model.trajectory import Trajectory

_DELAY_SHAPE = 4  # of a gamma distribution: the standard deviation is half the mean
_FACTOR_SPREAD = 1.0  # of the logarithm of a reporting factor when the window opens
_SHARE_SPREAD = 0.3  # the same, around a share that is stated
_MOST_UNSEEN = 0.1  # the share of a fitted week's reports that may stem from before the window


class Reports(eqx.Module):
    """One series. Its points are the past weeks, oldest first, and then those to forecast."""

    signal: Signal = eqx.field(static=True)
    design: Float[Array, "point day"]
    """Weights on the daily levels, or on the daily increases of a cumulative output."""
    factor: Float[Array, "point shock"]
    """The logarithm of the reporting factor, from shocks of its own."""
    observed: Points
    seen: Bool[Array, " point"]
    ages: Points
    """The days from the window's first to each point."""

    def expected(self, trajectory: Trajectory, shocks: Vector) -> Points:
        path = trajectory[self.signal.output]
        daily = jnp.diff(path) if self.signal.cumulative else path[1:]
        return self.design @ daily * jnp.exp(self.factor @ shocks)


def make_reports(
    signal: Signal, window: Window, targets: Sequence[dt.date], settings: ForecastSettings
) -> Reports:
    """Past weeks are counted back from the series' last report, so that it is used."""
    days = window.model.days
    past = (days - 1) // 7 - len(targets) - 1
    last = signal.last_seen(window.data)
    ends = [last - back * WEEK for back in reversed(range(past))] + list(targets)
    ages = np.array([(end - window.start).days for end in ends])

    weights = _delay(settings.delays.get(signal.name, 0))
    if signal.cumulative:
        weights = np.convolve(weights, np.ones(7))
    sources = ages[:, None] - np.arange(len(weights))
    design = np.zeros((len(ends), days - 1))
    np.add.at(design, (np.arange(len(ends))[:, None], np.maximum(sources, 1) - 1), weights)

    design *= settings.shares.get(signal.name, 1)

    observed = signal.observed(window.data, ends)
    seen = (observed >= 0) & (ages > 0) & (np.arange(len(ends)) < past)
    covered = (sources < 1) @ weights <= _MOST_UNSEEN * weights.sum()
    seen &= covered | (np.arange(len(ends)) >= past - 2)
    step = (settings.reporting or {}).get(signal.name)
    level = _SHARE_SPREAD if signal.name in settings.shares else _FACTOR_SPREAD
    factor = np.empty((days, 0)) if step is None else Walk(level, step).loadings(days)
    factor = factor[np.maximum(ages, 0)]
    return Reports(signal, design, factor, np.where(seen, observed, 0), seen, ages)  # type: ignore[arg-type]


def _delay(mean: float) -> Float[np.ndarray, " day"]:
    """The share reported after 0, 1, 2 and more days."""
    if mean < 1:
        return np.array([1 - mean, mean])
    days = np.arange(math.ceil(4 * mean) + 1) / mean
    density = days ** (_DELAY_SHAPE - 1) * np.exp(-_DELAY_SHAPE * days)
    return density / density.sum()
