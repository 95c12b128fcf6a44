"""An outcome's mean given one parameter, from any joint draws of the two.

It is a penalised spline (Eilers and Marx 1996) in the normal scores of the parameter's ranks, plus
a straight line in the parameter itself. Generalised cross-validation chooses the penalty.
First-order indices and the value of partial information (Strong et al. 2014) both rest on it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.runtime.errors import InputError

Table = Float[np.ndarray, "draw outcome"]

FEWEST_DRAWS = 16

_PENALTIES = np.logspace(-6, 8, 57)
_CAUTION = 1.4  # times a degree of freedom's cost, against chance wiggles (Kim and Gu 2004)
_Z = 1.959964


class Smooth(NamedTuple):
    """`spent` are the degrees of freedom that the residuals lack."""

    fitted: Table
    spent: Float[np.ndarray, " outcome"]


def conditional_mean(parameter: Float[np.ndarray, " draw"], outcomes: Table) -> Smooth:
    count, mean = len(parameter), outcomes.mean(axis=0)
    if count < FEWEST_DRAWS:
        raise InputError(f"A regression on the draws needs at least {FEWEST_DRAWS}, not {count}.")
    if not np.ptp(parameter):
        return Smooth(np.broadcast_to(mean, outcomes.shape), np.ones_like(mean))
    basis, roughness = _basis(parameter)
    centred = outcomes - mean
    weights = basis.T @ centred
    kept = 1 / (1 + _PENALTIES[:, None] * roughness)
    beyond = np.maximum(np.sum(centred**2, axis=0) - np.sum(weights**2, axis=0), 0)
    squares = beyond + (1 - kept) ** 2 @ weights**2
    left = np.maximum(count - _CAUTION * kept.sum(axis=1, keepdims=True), 1e-9)
    kept = kept[np.argmin(squares / left**2, axis=0)].T
    return Smooth(mean + basis @ (kept * weights), np.sum(2 * kept - kept**2, axis=0))


def first_order(
    parameters: Float[np.ndarray, "draw factor"], outcomes: Table
) -> Float[np.ndarray, "3 factor outcome"]:
    """The share of each outcome's variance that each parameter explains, and its 95% interval."""
    count, centred = len(outcomes), outcomes - outcomes.mean(axis=0)
    scaled = centred / np.where(np.ptp(outcomes, axis=0) > 0, centred.std(axis=0), np.nan)
    found = []
    for parameter in parameters.T:
        fitted, spent = conditional_mean(parameter, np.nan_to_num(scaled))
        squares = (scaled - fitted) ** 2
        share = 1 - squares.mean(axis=0) * (count - 1) / (count - spent)
        # The delta method's error vanishes at a share of 0, where the fit's own noise remains.
        influence = (1 - share) * scaled**2 - squares
        variance = influence.var(axis=0) / count + 2 * (spent - 1) * ((1 - share) / count) ** 2
        found.append(share + _Z * np.outer([0, -1, 1], np.sqrt(np.maximum(variance, 0))))
    return np.clip(np.stack(found, axis=1), 0, 1)


def _basis(parameter: np.ndarray) -> tuple[Float[np.ndarray, "draw k"], Float[np.ndarray, " k"]]:
    """Orthonormal functions of the parameter, and how rough each is (Demmler and Reinsch 1975)."""
    from scipy.interpolate import BSpline
    from scipy.special import ndtri

    _, where, counts = np.unique(parameter, return_inverse=True, return_counts=True)
    scores = ndtri((counts.cumsum() - counts / 2) / len(parameter))[where]
    pieces = int(np.clip(len(parameter) // 25, 2, 24))
    knots = scores.min() + np.ptp(scores) * np.arange(-3, pieces + 4) / pieces
    splines = BSpline.design_matrix(scores, knots, 3, extrapolate=True).toarray()
    line = (parameter - parameter.mean()) / parameter.std()
    vectors, sizes, directions = np.linalg.svd(np.column_stack([splines, line]), False)
    rank = np.sum(sizes > 1e-7 * sizes[0])
    bends = np.diff(directions[:rank, :-1] / sizes[:rank, None], n=2, axis=1)
    turn, roughness, _ = np.linalg.svd(bends)
    return vectors[:, :rank] @ turn, np.pad(roughness**2, (0, rank - len(roughness)))
