"""How a series has followed the leading one. With x the leading series' weekly logarithm,

    change of its own logarithm = elasticity * change of (x, delayed) - easing * (x above its usual)

as where a wave is the milder, or the less fully reported, the higher it has climbed. What this
leaves unexplained has a trend of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from epijax.inference.forecast.growth import Ahead, Explained, Growth, Panel
from epijax.inference.forecast.smoothing import DEGREES, Table, fading, robust, usual_level
from epijax.inference.forecast.trend import Trend
from epijax.inference.observation.reporting import USUAL_CV, gamma_weights

FOLLOWING = Trend(persistence=0.5, turning=0, pull=0.01, lift=0.01, own_persistence=0.4, shock=0.07)
"""The starting point for that trend."""

_LAGS = np.arange(0.1, 4, 0.25)  # mean delays in weeks
_MEMORY = 26  # weeks; the half-life of what tells of the lag
_LONGEST = 8  # weeks
_LAG_SD = 2.0  # weeks, around what the model and the target say
_CENTRE, _SDS = np.array([0.9, 0.0]), np.array([0.15, 0.02])  # of the elasticity and the easing
_OVER, _DRIFT = 3, 0.25  # changes are taken over so many weeks, in which a share drifts by so much


class Following(NamedTuple):
    """`lag` is the mean delay, in days."""

    guide: Explained
    lag: float


def following(panel: Panel, leading: Growth, places: list[int], behind: float) -> Following:
    """`places` are the panel's among the leading series', and `behind` the days expected."""
    level, ahead = leading.level[:, places], leading.hindcasts[..., places]
    is_seen = np.isfinite(leading.panel.logs[:, places])
    height = np.maximum(level - usual_level(np.where(is_seen, level, np.nan)), 0)
    climbed = np.cumsum(height, axis=0) - height
    earlier = np.stack([level[np.maximum(np.arange(len(level)) - x, 0)] for x in range(_LONGEST)])
    kernels = gamma_weights(_LAGS, _LONGEST, USUAL_CV)

    def change(table: Table) -> np.ndarray:
        return table[_OVER:] - table[:-_OVER]

    is_used = (
        np.isfinite(change(panel.logs))
        & (np.cumsum(is_seen, axis=0)[:-_OVER] > _OVER)
        & is_seen[_OVER:]
    )
    variances = (panel.variances[_OVER:] + panel.variances[:-_OVER] + _DRIFT**2)[is_used]
    # The changes overlap, and the places share their waves.
    worth = np.broadcast_to(fading(len(is_used), _MEMORY)[:, None], is_used.shape)[is_used]
    worth = worth / (_OVER * np.sqrt(len(places)))
    losses, numbers = [], []
    for lag, kernel in zip(_LAGS, kernels, strict=True):
        causes = np.array(
            [change(np.tensordot(kernel, earlier, 1))[is_used], -change(climbed)[is_used]]
        )
        own, loss = _regression(causes, change(panel.logs)[is_used], variances, worth)
        losses.append(loss + ((lag - behind / 7) / _LAG_SD) ** 2 / 2)
        numbers.append(own)
    chances = softmax(-np.array(losses))
    (elasticity, easing), kernel = chances @ numbers, chances @ kernels

    path: Ahead = np.concatenate([earlier[::-1], ahead])  # from each week, back and on
    delayed = sum(x * path[_LONGEST - 1 - lag : len(path) - lag] for lag, x in enumerate(kernel))
    guided = elasticity * delayed - easing * (
        climbed + np.arange(len(ahead) + 1)[:, None, None] * height
    )
    scales = elasticity * np.convolve(leading.scales, kernel)[: len(ahead)]
    return Following(Explained(guided[0], guided[1:], scales), 7 * float(chances @ _LAGS))


def _regression(
    causes: np.ndarray, effects: np.ndarray, variances: np.ndarray, worth: np.ndarray
) -> tuple[np.ndarray, float]:
    """Robust, and drawn towards `_CENTRE`. Also gives the loss."""
    numbers = _CENTRE
    for _ in range(3):
        weighted = (
            causes * worth * robust((effects - numbers @ causes) ** 2 / variances) / variances
        )
        numbers = np.linalg.solve(
            weighted @ causes.T + np.diag(_SDS**-2), weighted @ effects + _CENTRE / _SDS**2
        )
    losses = (DEGREES + 1) * np.log1p((effects - numbers @ causes) ** 2 / variances / DEGREES)
    return numbers, float(worth @ losses + np.sum(((numbers - _CENTRE) / _SDS) ** 2)) / 2
