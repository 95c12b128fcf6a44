"""What a mode predicts of the coming weeks' reports, by the series' own error laws.

The logarithm of each expected report is linearised, since the model's own runs from draws of a
normal approximation would stray from a curved posterior.
"""

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.inference.forecast.growth import TAILS
from epijax.inference.forecast.known import KnownSeries
from epijax.inference.forecast.modes import Mode
from epijax.inference.forecast.scores import Quantiles, quantiles_of
from epijax.inference.observation.terms import Term
from epijax.runtime.errors import ComputationError
from epijax.runtime.parallel import random_keys
from epijax.runtime.programs import program

_DRAWS = 4000
_MOST_GROWTH = 25.0  # of a logarithm


def predicted(mode: Mode, levels: np.ndarray, seed: int) -> dict[str, list[Quantiles]]:
    """By series, the quantiles of its total and then of each group."""
    window, (means, slopes) = mode.window, mode.expansion[3:5]
    rng = np.random.default_rng((seed, window.outlook.dates[0].toordinal()))
    sizes, axes = np.linalg.eigh(mode.covariance)
    root = (axes * np.sqrt(sizes.clip(min=0))) @ axes.T
    errors = rng.standard_normal((_DRAWS // 2, len(root))) @ root
    errors = np.vstack([errors, -errors])
    vectors = mode.scale.values(mode.point + errors)
    if window.account.has_trend:
        errors = errors * np.tile(np.sqrt(TAILS / rng.chisquare(TAILS, _DRAWS // 2)), 2)[:, None]
    found = {}
    for name, (term, seen, pieces) in window.coming.items():
        at = slice(start := mode.points_of(name, "coming").start, start + len(seen))
        if not np.isfinite(means[at].sum() + slopes[:, at].sum()):
            raise ComputationError(
                "The model cannot be solved on the coming weeks. Check the policy."
            )
        groups = max(len(term.groups), 1)
        offset = window.outlook.series[name].unit / (2 * pieces * groups)
        expected = _moved(means[at], errors @ slopes[:, at], offset)
        draws = np.asarray(_reports(term, vectors, expected, seen, random_keys(rng, _DRAWS)))
        weeks = (
            draws.T.reshape(groups, -1, _DRAWS)[:, 1:]
            .reshape(groups, -1, pieces, _DRAWS)
            .sum(axis=2)
        )
        parts = [weeks.sum(axis=0), *weeks[: len(term.groups)]]
        found[name] = [quantiles_of(each, levels) for each in parts]
    return found


def revised(known: KnownSeries, reported: float, end: float, levels: np.ndarray) -> np.ndarray:
    """The quantiles of the final value of a week that has been reported."""
    from scipy.special import stdtrit

    length = 0 if known.reports.kind == "stock" else 7
    (complete,), (variance,) = known.nowcast.over(np.array([end - length]), np.array([end]))
    scale = np.sqrt(variance + abs(1 - complete) * known.counting(np.array(reported)))
    logs = known.logs(np.array(reported)) - np.log(complete) + scale * stdtrit(TAILS, levels)
    return known.values(logs)


def _moved(means: np.ndarray, changes: np.ndarray, offset: float) -> np.ndarray:
    """What is negative has no logarithm, and moves in a straight line."""
    shifted = np.abs(means) + offset
    grown = shifted * np.exp(np.minimum(changes / shifted, _MOST_GROWTH)) - offset
    return np.where(means >= 0, np.maximum(grown, 0), means + changes)


@program()
def _reports(
    term: Term,
    vectors: Float[Array, "draw n"],
    means: Float[Array, "draw point"],
    seen: Float[Array, " point"],
    keys: PRNGKeyArray,
) -> Float[Array, "draw point"]:
    def draw(vector: Array, mean: Array, key: PRNGKeyArray) -> Array:
        return term.error.draw_after(key, mean, term.noise(vector), seen)

    return jax.vmap(draw)(vectors, means, keys)
