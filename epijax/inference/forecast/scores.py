"""The forecast hubs' quantile levels, their score, and the flat baseline that they compare with."""

import numpy as np
from jaxtyping import Bool, Float

LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
MEDIAN = len(LEVELS) // 2

Quantiles = Float[np.ndarray, "week level"]
Weekly = Float[np.ndarray, " week"]

_BASELINE_DRAWS = 20_000


def interval(quantiles: Quantiles, percent: int) -> tuple[Weekly, Weekly]:
    """The ends of a central interval."""
    lower = int(np.argmin(np.abs(LEVELS - (100 - percent) / 200)))
    return quantiles[..., lower], quantiles[..., -1 - lower]


def covers(quantiles: Quantiles, observed: Weekly, percent: int) -> Bool[np.ndarray, " week"]:
    lower, upper = interval(quantiles, percent)
    return (lower <= observed) & (observed <= upper)


def weighted_interval_score(quantiles: Quantiles, observed: Weekly) -> Weekly:
    """With the hubs' weights it is twice the mean pinball loss over the levels."""
    miss = observed[..., None] - quantiles
    return 2 * np.mean(np.maximum(LEVELS * miss, (LEVELS - 1) * miss), axis=-1)


def log_score(quantiles: Quantiles, observed: Weekly) -> Weekly:
    """The weighted interval score of log(1 + count), in which small and large waves weigh alike."""
    return weighted_interval_score(*(np.log1p(np.maximum(x, 0)) for x in (quantiles, observed)))


def quantiles_of(draws: Float[np.ndarray, "week draw"], levels: np.ndarray = LEVELS) -> Quantiles:
    """As `np.quantile` gives them. For this many levels, one sort is several times quicker."""
    ordered, places = np.sort(draws), levels * (draws.shape[1] - 1)
    below, above = (ordered[:, side(places).astype(int)] for side in (np.floor, np.ceil))
    return np.where(np.isnan(ordered[:, -1:]), np.nan, below + places % 1 * (above - below))


def flat_baseline(history: Weekly, horizon: int, rng: np.random.Generator) -> Quantiles:
    """The last value, plus for each week ahead one past weekly change with either sign.

    The median stays at the last value, and negative quantiles become zero.
    """
    changes = np.diff(history)
    changes = changes[np.isfinite(changes)]
    if not changes.size:
        return np.full((horizon, len(LEVELS)), np.nan)
    changes = np.concatenate([changes, -changes])
    latest = np.flatnonzero(np.isfinite(history))[-1]
    weeks = len(history) - 1 - latest + horizon
    sums = rng.choice(changes, (weeks, _BASELINE_DRAWS)).cumsum(axis=0)
    quantiles = quantiles_of(sums)
    quantiles[0] = np.quantile(changes, LEVELS)
    # Each distribution is symmetric, so averaging it with its mirror image only removes noise.
    quantiles = (quantiles - quantiles[:, ::-1]) / 2
    return np.maximum(history[latest] + quantiles[-horizon:], 0)
