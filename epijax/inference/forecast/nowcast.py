"""How complete the latest reports are, from how earlier ones were revised: the chain ladder.

A report's age is the time from its end to a version's publication. From one version to the next,
reports of age a grew by a factor f(a), so that one of age a is complete by

    1 / (f(a) f(a + step) f(a + 2 step) ...)

Recent revisions count most, and a place's factors are drawn towards those of all places.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.datasets.reports import Reports
from epijax.inference.forecast.smoothing import robust

_OLDEST = 56  # days of age, beyond which a report is taken as final
_SETTLED = 28  # days of age
_HALF_LIFE = 6  # versions, or weeks if they come more often
_MOST_VERSIONS = 120
_SMALL = 20  # a count that tells half as much of a revision as a large one
_OF_NONE, _OF_ALL = 0.25, 2.0  # the revisions that no change, and all places' mean, are worth
_ROUNDS = 3
_ALIKE = 0.05  # of the logarithm, within which revisions count as alike
_WILDEST = 0.2  # of the logarithm, from the usual revision

ByAge = Float[np.ndarray, " age"]
ByTime = Float[np.ndarray, " time"]


@dataclasses.dataclass(frozen=True)
class Nowcast:
    """By default every report is complete.

    Attributes:
        published: The time of the version at hand.
        shortfall: By age in days, the logarithm of the final value over the reported one.
        variance: Of that logarithm, beyond counting error.
    """

    published: float = np.inf
    shortfall: ByAge = dataclasses.field(default_factory=lambda: np.zeros(1))
    variance: ByAge = dataclasses.field(default_factory=lambda: np.zeros(1))

    def over(self, start: ByTime, end: ByTime) -> tuple[ByTime, ByTime]:
        """The share that is in of each interval's reports, and the variance of its logarithm."""
        days = np.clip(end - start, 1, _OLDEST + 1)
        back = np.arange(days.max(initial=1))
        ages = np.clip(self.published - end[:, None] + back, 0, len(self.shortfall) - 1).astype(int)
        shares = np.exp(-self.shortfall[ages]) * (back < days[:, None])
        sds = np.sum(shares * np.sqrt(self.variance[ages]), axis=1) / shares.sum(axis=1)
        return shares.sum(axis=1) / days, sds**2


class _VersionPairs(NamedTuple):
    """One place's reports in each version and the next. The bins of age are `period` days wide."""

    before: Float[np.ndarray, " pair"]
    after: Float[np.ndarray, " pair"]
    weights: Float[np.ndarray, " pair"]
    bins: np.ndarray
    period: int
    step: int

    def total(self, values: np.ndarray | float) -> ByAge:
        """A weighted sum for each day of age."""
        sums = np.bincount(self.bins, self.weights * values, _OLDEST + 1)
        return sums[np.arange(_OLDEST + 1) // self.period]

    @property
    def ages(self) -> np.ndarray:
        return self.bins * self.period


def nowcasts(series: Sequence[Reports]) -> list[Nowcast]:
    """For one series in each of several places."""
    revised = {at: each for at, x in enumerate(series) if (each := _revised(x))}
    if not revised:
        return [Nowcast()] * len(series)
    growths = _growths([*revised.values()])
    for _ in range(_ROUNDS):
        growths = _growths([*map(_discounted, revised.values(), growths)])
    squares = np.array([*map(_excess, revised.values(), growths)])
    counts = np.array([each.total(1.0) for each in revised.values()])
    usual = np.maximum(squares.sum(axis=0), 0) / (counts.sum(axis=0) + _OF_NONE)
    variances = np.maximum(squares + _OF_ALL * usual, 0) / (counts + _OF_ALL)
    # What revises old reports as much as new ones shifts their level, and not their trend.
    variances = np.maximum(variances - variances[:, _SETTLED:].mean(axis=1, keepdims=True), 0)
    found = {
        at: _chained(series[at], each, *own)
        for (at, each), *own in zip(revised.items(), growths, variances, strict=True)
    }
    return [found.get(at, Nowcast()) for at in range(len(series))]


def _revised(reports: Reports) -> _VersionPairs | None:
    """Versions that lie unusually far apart, as over a hub's summer, are not compared."""
    if reports.versions is None or len(reports.versions.published) < 2:
        return None
    published, ends, values = reports.versions
    published, values = published[-_MOST_VERSIONS:], values[-_MOST_VERSIONS:]
    values = values.reshape(*values.shape[:2], -1).sum(axis=2)
    if reports.kind == "total":
        values = np.diff(values, axis=1, prepend=np.nan)
    gaps, ages = np.diff(published), published[:-1, None] - ends
    step = int(np.median(gaps))
    period = min(step, int(np.median(np.diff(ends))) if len(ends) > 1 else 1)
    before, after = values[:-1], values[1:]
    is_used = (gaps <= 2 * step)[:, None] & (ages >= 0) & (ages < _OLDEST)
    is_used &= (before >= 0) & (after >= 0) & (before + after > 0)
    recency = 0.5 ** ((published[-1] - published[1:, None]) / (_HALF_LIFE * max(step, 7)))
    weights = recency * (before + after) / (np.abs(before + after) + 2 * _SMALL)
    bins = (ages[is_used] // period).astype(int)
    return _VersionPairs(before[is_used], after[is_used], weights[is_used], bins, period, step)


def _growths(places: Sequence[_VersionPairs]) -> Float[np.ndarray, "place age"]:
    sums = np.array([_sums(each) for each in places])
    common = (sums.sum(axis=0) + _OF_NONE) / (sums.sum(axis=(0, 1)) / 2 + _OF_NONE)
    before, after = (sums + _OF_ALL * common).swapaxes(0, 1)
    return np.log(after / before)


def _discounted(revised: _VersionPairs, growth: ByAge) -> _VersionPairs:
    """A revision that is unlike the usual one says little of the next."""
    squares, counting = _misses(revised, growth)
    sizes = squares / (counting + _ALIKE**2 + (growth[revised.ages] / 2) ** 2)
    return revised._replace(weights=revised.weights * robust(sizes))


def _sums(revised: _VersionPairs) -> list[ByAge]:
    """Each pair is scaled to a mean of 1, so that no large or wild one prevails."""
    mean = (revised.before + revised.after) / 2
    return [revised.total(revised.before / mean), revised.total(revised.after / mean)]


def _misses(revised: _VersionPairs, growth: ByAge) -> tuple[np.ndarray, np.ndarray]:
    """The square by which each revision missed the usual one, and what counting explains."""
    usual, before = growth[revised.ages], revised.before + 1
    misses = np.log((revised.after + np.exp(usual)) / before) - usual
    return misses**2, np.abs(np.expm1(-usual)) / before


def _excess(revised: _VersionPairs, growth: ByAge) -> ByAge:
    return revised.total(np.minimum(np.subtract(*_misses(revised, growth)), _WILDEST**2))


def _chained(reports: Reports, revised: _VersionPairs, growth: ByAge, variance: ByAge) -> Nowcast:
    """A report over several days has one age, which `Nowcast.over` must find for each of them."""
    assert reports.versions is not None
    totals = np.zeros((2, _OLDEST + 1 + revised.step))
    for age in reversed(range(_OLDEST)):
        totals[:, age] = (growth[age], variance[age]) + totals[:, age + revised.step]
    published, ends, _ = reports.versions
    ages = np.arange(totals.shape[1])
    own = published[-1] - ends[np.searchsorted(ends, published[-1] - ages).clip(max=len(ends) - 1)]
    return Nowcast(published[-1], *totals[:, np.clip(own, 0, _OLDEST).astype(int)])
