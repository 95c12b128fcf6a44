"""The Laplace approximation: a normal distribution at the mode, cut off at the bounds."""

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, ndtri_exp

from epijax.inference.sample.density import Mode

_SWEEPS = 30
_FLOOR = 0.01  # of precision over the typical range, so that no direction is entirely flat


def draw_laplace(mode: Mode, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count n"]:
    """Independent draws, each the end of a Gibbs chain of its own."""
    precision, (lower, upper) = _precision(mode), mode.bounds - mode.point
    # Moves follow the axes of the truncated distribution, which a bound may narrow a lot.
    narrowed = precision + np.diag(mode.gradient**2 + 12 / (upper - lower) ** 2)
    order = np.argsort(np.abs(mode.gradient) / np.sqrt(np.diag(precision)))
    directions = np.empty_like(precision)
    directions[:, order] = np.linalg.inv(np.linalg.cholesky(narrowed[np.ix_(order, order)]))
    inwards = np.where(upper > -lower, 1, -1)
    room = np.minimum(1 / np.sqrt(np.diag(narrowed)), (upper - lower) / 2)
    offsets = inwards * room * rng.random((count, len(room)))
    for direction in np.tile(directions, (_SWEEPS, 1)):
        pull = precision @ direction
        width = (direction @ pull) ** -0.5
        centre = -(offsets @ pull + mode.gradient @ direction) * width**2
        moved = direction != 0
        ends = (np.array([lower, upper])[:, None, moved] - offsets[:, moved]) / direction[moved]
        least, most = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
        distance = centre + width * _truncated(
            (least - centre) / width, (most - centre) / width, rng
        )
        offsets = np.clip(offsets + distance[:, None] * direction, lower, upper)
    return np.clip(mode.point + offsets, *mode.bounds)


def laplace_loss(mode: Mode, points: Float[np.ndarray, "count n"]) -> Float[np.ndarray, " count"]:
    """The approximation's negative log density, up to a constant."""
    offsets = points - mode.point
    return offsets @ mode.gradient + np.sum(offsets @ _precision(mode) * offsets, axis=1) / 2


def _precision(mode: Mode) -> Float[np.ndarray, "n n"]:
    return mode.curvature + np.diag(_FLOOR / mode.scale**2 + 1e-12 * np.diag(mode.curvature))


def _truncated(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal numbers between the limits, accurate far into either tail."""
    sign = np.where(lower > 0, -1, 1)
    below, above = log_ndtr(np.sort([sign * lower, sign * upper], axis=0))
    shares = rng.random(len(lower))
    return sign * ndtri_exp(np.logaddexp(below + np.log1p(-shares), above + np.log(shares)))
