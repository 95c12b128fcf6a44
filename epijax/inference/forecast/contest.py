"""The model's own dynamics against the trend, by how each would have forecast the past.

Refitting at each past week would cost in the square of the history's length. So the estimates from
the reports up to a week are taken one Gauss-Newton step from those of all reports.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.forecast.growth import UNSEEN
from epijax.inference.forecast.modes import Mode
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
        seen = UNSEEN * np.nanquantile(np.abs(self._misses(weight)), 0.9)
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
    steps = _steps(mode, ends)[origins]
    for name in window.series:
        known, (growth, place, _), at = (
            outlook.series[name],
            outlook.learnt[name],
            mode.points_of(name, "weekly"),
        )
        means, slopes = mode.expansion.means[at], mode.expansion.means_slopes[:, at]
        later = origins + np.arange(1, outlook.ahead + 1)[:, None]
        logs = known.logs(means)[later]
        logs += np.einsum("on,nao->ao", steps, slopes[:, later]) / np.exp(logs)
        observed = np.pad(
            known.logs(known.weekly(ends)[0]), (0, len(later)), constant_values=np.nan
        )
        rows = (
            (ends[origins] - outlook.data.time_of(growth.panel.last)) // 7
            + len(growth.panel.logs)
            - 1
        )
        rows, misses = rows.astype(int), growth.misses[..., place]
        trend = np.full(later.shape, np.nan)
        inside = (rows >= 0) & (rows < misses.shape[1])
        trend[: len(misses), inside] = misses[: len(later), rows[inside]]
        model = observed[later] - logs
        found[name] = Record(observed[later], model + 0 * trend, UNSEEN * trend + 0 * model)
    return found


def _steps(mode: Mode, ends: np.ndarray) -> Float[np.ndarray, "week n"]:
    """From the mode to the estimates without the reports after each week."""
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
    return -np.einsum("wij,wj->wi", earlier, gradients.cumsum(axis=0))[:-1]
