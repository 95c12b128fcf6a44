"""What is known of one series at an origin: its reports, how complete they are, and how sure."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from epijax.datasets.reports import Reports
from epijax.inference.forecast.nowcast import Nowcast
from epijax.inference.forecast.scores import Weekly
from epijax.inference.forecast.weeks import as_counts, irregularity, uncensored

Times = Float[np.ndarray, " time"]

_IRREGULARITY = 0.2  # the variance that a week gains for each unit of `irregularity`
_OF_A_DAY = 0.25  # the variance of a single day's share of its week
_OF_A_PAUSE = 0.1  # that of a week's share of a longer count
_FINEST = 1e-5  # of the largest amount
_PATTERN, _EVENLY = 4, 0.1  # weeks that show the days' pattern, and how far it is evened out
_LEAST_DAYS = 4  # that stand for a week


@dataclasses.dataclass(frozen=True, eq=False)
class KnownSeries:
    """Variances are of logarithms, and come on top of counting error and the series' noise."""

    reports: Reports
    nowcast: Nowcast

    @functools.cached_property
    def is_whole(self) -> bool:
        values = self._totals[np.isfinite(self._totals)]
        return bool(np.array_equal(values, values.round()))

    @functools.cached_property
    def unit(self) -> float:
        """What is counted. An amount, or an average of counts, has one too small to matter."""
        return 1.0 if self.is_whole else min(_FINEST * np.nanmax(np.abs(self._totals)), 1.0)

    def logs(self, values: np.ndarray) -> np.ndarray:
        """Half a unit is added, so that zeros are allowed."""
        return np.log(np.maximum(values, 0) + self.unit / 2)

    def values(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(logs) - self.unit / 2

    def counting(self, values: np.ndarray) -> np.ndarray:
        """The variance that counting gives `logs`."""
        return self.unit / (np.maximum(values, 0) + self.unit)

    def oddness(self, start: Times, end: Times) -> Times:
        """The variance of counts whose days are unlike other weeks', or are only part of a week."""
        if self.reports.kind == "stock" or not len(end):
            return np.zeros(len(end))
        weeks, days = ((end.max() - end) // 7).astype(int), np.maximum(end - start, 1)
        irregular = irregularity(self.reports, end.max() - 7.0 * np.arange(weeks.max(), -1, -1))
        partial = _OF_A_DAY * (days % 7) * (7 - days % 7) / (6 * days**2)
        return _IRREGULARITY * irregular[::-1][weeks] * (days <= 7) + partial

    def weekly(self, ends: Weekly) -> tuple[Weekly, Weekly]:
        """The final value to expect of each of these consecutive weeks, and its variance."""
        reports, totals = self._plain, self._totals
        reports, totals = reports.take(np.isfinite(totals)), totals[np.isfinite(totals)]
        if not len(totals):
            return np.full(len(ends), np.nan), np.zeros(len(ends))
        complete, revision = self.nowcast.over(reports.start, reports.end)
        if reports.kind == "stock":
            last = (np.searchsorted(reports.end, ends, "right") - 1).clip(min=0)
            age = ends - reports.end[last]
            values = np.where((age >= 0) & (age < 7), (totals / complete)[last], np.nan)
            return np.where(values >= 0, values, np.nan), revision[last]

        def summed(a_day: np.ndarray | float, ends: np.ndarray = ends, days: int = 7) -> Weekly:
            spans = (reports.end - reports.start) * a_day
            edges = np.column_stack([reports.start, reports.end]).ravel()
            reached = np.repeat(np.append(0, np.cumsum(spans)), 2)[1:-1]
            return np.interp(ends, edges, reached) - np.interp(ends - days, edges, reached)

        days = reports.end - reports.start
        covered, seen = summed(1.0).round(), summed(complete)
        with np.errstate(all="ignore"):
            each_day = ends[:, None] - np.arange(7)
            usual = _usual_share(summed(totals / days, each_day, 1), summed(1.0, each_day, 1) > 0.5)
            values = summed(totals / days).round(9) * covered / seen / usual
            variances = (summed(complete * np.sqrt(revision)) / seen) ** 2
        variances += _OF_A_PAUSE * summed(days > 7) / 7 + self.oddness(ends - covered, ends)
        is_known = (covered >= _LEAST_DAYS) & (values >= 0)
        return np.where(is_known, values, np.nan), np.nan_to_num(variances)

    @functools.cached_property
    def _plain(self) -> Reports:
        return uncensored(as_counts(self.reports))

    @functools.cached_property
    def _totals(self) -> Times:
        values = self._plain.values
        return values.sum(axis=tuple(range(1, values.ndim)))


def _usual_share(counts: Float[np.ndarray, "week 7"], is_covered: np.ndarray) -> Weekly:
    """What each week's reported days have held of the last few whole weeks before it."""
    shares, whole = is_covered.mean(axis=1), np.flatnonzero(is_covered.all(axis=1))
    for week in np.flatnonzero((shares > 0) & (shares < 1)):
        by_day = counts[whole[whole < week][-_PATTERN:]].clip(min=0).sum(axis=0)
        by_day = by_day + (by_day.sum() / 7 or 1) * _EVENLY
        shares[week] = by_day[is_covered[week]].sum() / by_day.sum()
    return shares


def tables(
    series: Sequence[KnownSeries], ends: Sequence[Weekly]
) -> Float[np.ndarray, "2 week place"]:
    """The logarithms and their variances, for the same weeks in each place's own times."""
    columns = []
    for each, own in zip(series, ends, strict=True):
        values, variances = each.weekly(own)
        # A week's own count would give more weight to those that are high by chance.
        before = np.append(np.nan, values[:-1])
        typical = np.nan_to_num(np.where(np.isnan(before), values, (values + before) / 2))
        columns.append([each.logs(values), variances + each.counting(typical)])
    return np.transpose(columns, (1, 2, 0))
