"""The model's own dynamics against the trend, by how each would have forecast the past.

Refitting at each past week would cost in the square of the history's length. So the estimates from
the reports up to a week are taken one Gauss-Newton step from those of all reports.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.forecast.growth import UNSEEN
from epijax.inference.forecast.modes import Mode
from epijax.inference.forecast.outlooks import PlaceOutlook
from epijax.inference.forecast.scores import Quantiles

Misses = Float[np.ndarray, "ahead origin"]

_FIRST = 1 / 3  # of the history, which is needed before a hindcast means much
_CLEAR = 0.9  # of the trend's error, which the model must bring it under
_HOPELESS = 2.0  # times the trend's error, for a rough fit
_WEIGHTS = np.linspace(0, 1, 21)


class Record(NamedTuple):
    """Of one series: the logarithms that came, and each account's errors of them."""

    outcomes: Misses
    model: Misses
    trend: Misses

    @property
    def is_hopeless(self) -> bool:
        return not self._error(1) < _HOPELESS * self._error(0)

    @property
    def weight(self) -> float:
        """The model's part in the best average of the two. A short record is not quite trusted."""
        errors = np.array([*map(self._error, _WEIGHTS)])
        origins = np.isfinite(self.model).any(axis=0).sum()
        is_clear = errors.min() < _CLEAR * errors[0]
        return float(min(_WEIGHTS[errors.argmin()], origins / (origins + 1))) if is_clear else 0.0

    def averaged(
        self, model: Quantiles, trend: Quantiles, weight: float, levels: np.ndarray
    ) -> Quantiles:
        """Their logarithms' average, as wide as its own errors were. That is never narrower than
        the narrower of the two, since errors to come may be larger than those of the past."""
        at = np.searchsorted(levels, [0.05, 0.5, 0.95])
        logs = weight * model + (1 - weight) * trend
        *own, both = (np.mean(x[:, at[2]] - x[:, at[0]]) / 2 for x in (model, trend, logs))
        misses, is_known = np.abs(self._misses(weight)), np.isfinite(self.model)
        weights = np.exp(self.outcomes / 2)[is_known]
        seen = UNSEEN * np.quantile(misses[is_known], 0.9, weights=weights, method="inverted_cdf")
        middle = logs[:, at[1:2]]
        return middle + max(seen, min(own)) / max(both, 1e-9) * (logs - middle)

    def _misses(self, weight: float) -> Misses:
        return weight * self.model + (1 - weight) * self.trend

    def _error(self, weight: float) -> float:
        """Of square roots, so that a peak counts for more than a trough, but not for all."""
        errors = np.exp(self.outcomes / 2) * np.abs(np.expm1(-self._misses(weight).clip(-50) / 2))
        return float(np.nanmean(errors)) if np.isfinite(errors).any() else np.inf


def records(mode: Mode) -> dict[str, Record]:
    """By series. The mode's window is of the whole history."""
    window, outlook, found = mode.window, mode.window.outlook, {}
    ends = window.span.ends[window.span.ends <= outlook.present]
    origins = np.arange(int(_FIRST * len(ends)), len(ends))
    later = origins + np.arange(1, outlook.ahead + 1)[:, None]
    steps, covariances = (each[origins] for each in _earlier_estimates(mode, ends))
    for name in window.series:
        known = outlook.series[name]
        fitted = known.logs(mode.weekly(name))
        slopes = mode.expansion.means_slopes[:, mode.points_of(name, "weekly")][:, later]
        slopes = slopes / np.exp(fitted[later])
        observed = np.full(len(fitted), np.nan)
        observed[: len(ends)] = known.logs(known.weekly(ends)[0])
        model = (observed - fitted)[later] - np.einsum("on,nao->ao", steps, slopes)

        # An early hindcast rests on fewer reports than today's forecast does.
        variances = np.einsum("nao,onm,mao->ao", slopes, covariances, slopes, optimize=True)
        variances = variances.clip(min=0) + np.nanmean((observed - fitted) ** 2)
        model *= np.sqrt(np.minimum(variances[:, -1:] / variances, 1))

        trend = UNSEEN * _misses_of_trend(outlook, name, ends[origins])
        found[name] = Record(observed[later], model + 0 * trend, trend + 0 * model)
    return found


def _misses_of_trend(outlook: PlaceOutlook, name: str, origins: np.ndarray) -> Misses:
    growth, place, _ = outlook.learnt[name]
    misses = growth.misses[: outlook.ahead, :, place]
    back = (outlook.data.time_of(growth.panel.last) - origins) // 7
    rows = (misses.shape[1] - 1 - back).astype(int)
    inside = (rows >= 0) & (rows < misses.shape[1])
    found = np.full((outlook.ahead, len(origins)), np.nan)
    found[: len(misses), inside] = misses[:, rows[inside]]
    return found


def _earlier_estimates(
    mode: Mode, ends: np.ndarray
) -> tuple[Float[np.ndarray, "week n"], Float[np.ndarray, "week n n"]]:
    """Without the reports after each week: the step from the mode, and the covariance."""
    window, expansion, size = mode.window, mode.expansion, len(mode.point)
    curvatures, gradients = np.zeros((len(ends) + 1, size, size)), np.zeros((len(ends) + 1, size))
    for name in window.targets:
        at, term = (
            mode.points_of(name, "reports"),
            mode.objective.terms[window.number(name, "reports")],
        )
        means, observed, unit = expansion.means[at], np.asarray(term.observed), term.error.unit
        misses = means - observed
        if unit is not None:
            shifted = np.maximum(means, 0) + np.asarray(unit)
            misses = shifted * np.log(shifted / (np.maximum(observed, 0) + np.asarray(unit)))
        week, pulls = np.searchsorted(ends, window.ends_of(term)), expansion.pulls[:, at].T
        np.add.at(curvatures, week, pulls[:, :, None] * expansion.means_slopes[:, at].T[:, None])
        np.add.at(gradients, week, pulls * misses[:, None])
    later = curvatures.sum(axis=0) - curvatures.cumsum(axis=0)
    earlier = np.linalg.pinv(
        expansion.curvature - (later + later.mT) / 2, hermitian=True, rtol=1e-14
    )
    return -np.einsum("wij,wj->wi", earlier, gradients.cumsum(axis=0))[:-1], earlier[:-1]
