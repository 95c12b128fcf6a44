"""Draws from the Laplace approximation, bent along the posterior's ridges.

An epidemic compounds its rates, so values that trade off against each other lie on a narrow, curved
ridge, and a straight move along it soon misses the data by far. Each draw is therefore corrected
until the model predicts what the linearised model did. For a linear model that changes nothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.joint.search import Optimum
from epijax.runtime.errors import ComputationError

_BATCH = 32
_REACH = (0.3, 0.55, 0.8)  # shares of a draw that are taken on the way to it
_MAX_CORRECTIONS = 40
_SETTLED = 0.1  # of the loss, for each place


class Draws(NamedTuple):
    """`dropped` counts further draws, which could not be brought back to the data."""

    points: Float[np.ndarray, "draw size"]
    log_sds: Float[np.ndarray, "draw pool"]
    dropped: int


def draw(optimum: Optimum, rng: np.random.Generator, count: int) -> Draws:
    points: list[np.ndarray] = []
    log_sds: list[np.ndarray] = []
    dropped = 0
    while len(points) < count:
        errors, pools = optimum.draw(rng, _BATCH)
        moved, settled = _bent(optimum, errors)
        points += [*moved.T[settled]]
        log_sds += [*(optimum.log_sds + pools.T)[settled]]
        dropped += int(np.sum(~settled))
        if dropped > max(len(points), _BATCH):
            raise ComputationError(
                "The posterior is too far from normal to draw from its Laplace approximation. "
                "Narrow the priors, or use NUTS."
            )
    return Draws(np.array(points[:count]), np.array(log_sds[:count]), dropped)


def _bent(optimum: Optimum, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points with a draw in each column, and whether each has settled. This is the chord method."""
    landscape, mode = optimum.landscape, optimum.point[:, None]
    bounds, pace = landscape.bounds[:, :, None], np.ones(errors.shape[1])
    correction, before, last = np.zeros_like(errors), 1.0, np.inf
    for number, reach in enumerate([*_REACH, *[1.0] * _MAX_CORRECTIONS]):
        correction, before = correction * (reach / before) ** 2, reach
        points = np.clip(mode + reach * errors + correction, *bounds)
        change = -optimum.inverse.solve(landscape.probe(optimum.reading, points)[1]) - correction
        size = np.sum(change * optimum.arrow.times(change), axis=0) / 2
        settled = size < _SETTLED * len(landscape.entries)
        if reach == 1 and (settled | np.isnan(size)).all():
            break
        if number > len(_REACH):
            pace = np.where(size > last, pace / 2, pace)
        correction, last = correction + pace * np.nan_to_num(change), size
    return points, settled
