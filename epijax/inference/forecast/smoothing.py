"""Several places' weekly logarithms as a common path, each place's departure from it, and noise.

Both are followed by a Kalman filter whose growth is damped, so each week's state rests on the weeks
up to it alone. The size of a place's noise is that which best foretold its recent weeks.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp, softmax

Table = Float[np.ndarray, "week place"]

DEGREES = 4
"""Of freedom, wherever a wild week is to count for little."""

_SHOCKS = np.geomspace(0.02, 0.32, 5)
_USUAL_SHOCK, _SHOCK_SD = 0.12, 0.7
_NOISES = np.geomspace(0.01, 0.4, 8)
_USUAL_NOISE, _NOISE_SD = 0.04, 1.0  # its log-normal prior
_HALF_LIFE, _USUAL = 26, 104  # weeks: of what tells of the noise, and of the usual level
_ALIKE = 0.02  # a variance of growth between places, beyond which more counts add nothing


class Filtered(NamedTuple):
    """Each week's level, its growth and the week before's, as they seemed then.

    Attributes:
        variance: Of the level.
        noise: The standard deviation of each place's reports, beyond their known variance.
        shock: That of a week's change of growth.
    """

    level: Table
    growth: Table
    earlier: Table
    variance: Table
    noise: Float[np.ndarray, " place"]
    shock: float


def common_path(logs: Table, variances: Table) -> tuple[Table, Table]:
    """The sum of the places' robust mean growth, and its variance, as tables of one column."""
    growth = np.diff(logs, axis=0, prepend=np.nan)
    weights = plain = np.isfinite(growth) / (variances + _ALIKE)
    growth = np.nan_to_num(growth)
    for _ in range(3):
        misses = (growth - _mean(growth, weights)) ** 2 / (2 * variances + _ALIKE)
        weights = plain * robust(misses)
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    path = np.cumsum(_mean(growth, weights), axis=0)
    path[~weights.any(axis=1)] = np.nan
    return path, np.sum(shares**2 * variances, axis=1, keepdims=True)


def filtered(logs: Table, variances: Table, persistence: float) -> Filtered:
    """The sizes of shock and noise are their posterior means, on a grid."""
    (weeks, places), grid = logs.shape, (len(_SHOCKS), len(_NOISES))
    shocks, noises = (
        np.repeat(x.ravel(), places) for x in np.meshgrid(_SHOCKS, _NOISES, indexing="ij")
    )
    tried = np.tile(logs, math.prod(grid)), np.tile(variances, math.prod(grid)) + noises**2
    losses = fading(weeks, _HALF_LIFE) @ _kalman(*tried, persistence, shocks)[-1]
    losses = (
        losses.reshape(*grid, places)
        + (np.log(_NOISES / _USUAL_NOISE)[:, None] / _NOISE_SD) ** 2 / 2
    )
    log_prior = -(np.log(_SHOCKS / _USUAL_SHOCK) ** 2) / 2 / _SHOCK_SD**2
    by_shock = logsumexp(-losses, axis=1).sum(axis=1) + log_prior
    chances = softmax(by_shock / np.sqrt(places))
    shock = float(np.exp(chances @ np.log(_SHOCKS)))
    noise = np.exp(np.log(_NOISES) @ np.tensordot(chances, softmax(-losses, axis=1), 1))
    level, growth, earlier, variance, _ = _kalman(logs, variances + noise**2, persistence, shock)
    return Filtered(level, growth, earlier, variance, noise, shock)


def usual_level(logs: Table) -> Table:
    """A mean of the weeks up to each, in which the older count less."""
    return np.nan_to_num(pd.DataFrame(logs).ewm(halflife=_USUAL).mean().to_numpy())


def robust(squares: np.ndarray, degrees: float = DEGREES) -> np.ndarray:
    """A Student-t's weights, for squared residuals in units of their scale."""
    return (degrees + 1) / (degrees + squares)


def fading(weeks: int, half_life: float) -> Float[np.ndarray, " week"]:
    """Weights that are 1 for the last week."""
    return 0.5 ** (np.arange(weeks)[::-1] / half_life)


def _mean(values: Table, weights: Table) -> Float[np.ndarray, "week 1"]:
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return np.sum(values * weights, axis=1, keepdims=True) / total


def _kalman(
    logs: Table, variances: Table, persistence: float, shock: np.ndarray | float
) -> Float[np.ndarray, "5 week place"]:
    """The first four of `Filtered`, and each report's negative log density beforehand."""
    move = np.array([[1, persistence, 0], [0, persistence, 0], [0, 1, 0]])
    shocks = np.multiply.outer(np.square(shock), np.outer([1, 1, 0], [1, 1, 0]))
    is_seen, places = np.isfinite(logs), logs.shape[1]
    state, spread = np.zeros((places, 3)), np.tile(np.diag([1e4, 0.1, 0.1]), (places, 1, 1))
    found = np.zeros((5, *logs.shape))
    for week, seen in enumerate(is_seen):
        state, spread = state @ move.T, move @ spread @ move.T + shocks
        miss, total = np.where(seen, logs[week] - state[:, 0], 0), spread[:, 0, 0] + variances[week]
        gain = spread[:, 0] * (seen / total)[:, None]
        state, spread = state + gain * miss[:, None], spread - gain[..., None] * spread[:, None, 0]
        surprise = np.log(total) + (DEGREES + 1) * np.log1p(miss**2 / total / DEGREES)
        found[:, week] = *state.T, spread[:, 0, 0], seen * surprise / 2
    return found
