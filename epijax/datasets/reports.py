"""The reports of one series, each with its meaning."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from epijax.runtime.errors import InputError, unknown

Kind = Literal["stock", "total", "count"]
Times: TypeAlias = Float[np.ndarray, " report"]
Values: TypeAlias = Float[np.ndarray, "report *group"]

_BY_REPORT = ("start", "end", "values", "lower", "upper", "tested", "since")


class Versions(NamedTuple):
    """A series as it stood on each day that it was published. NaN is what was not yet known."""

    published: Float[np.ndarray, " version"]
    end: Times
    values: Float[np.ndarray, "version report *group"]

    def until(self, time: float) -> "Versions":
        count = np.searchsorted(self.published, time, "right")
        return Versions(self.published[:count], self.end, self.values[:count])


@dataclass(frozen=True, eq=False)
class Reports:
    """What was reported of one series, in order of time. Make one with `Reports.of`.

    Times are days since the data's `start`, or else in the model's own unit.

    Attributes:
        kind: A `stock` at a time, a running `total` up to a time, or a `count` over an interval.
        start: A count covers the interval (start, end]. A survey's stock is the mean over that
            interval. For any other report, `start` equals `end`.
        end: When each report applies.
        values: NaN where a report is censored, or is missing for one group.
        lower: The least that the value can be. It equals an exact value; NaN where missing.
        upper: The most that it can be, included: `<5` has the limits 0 and 4.
        tested: How many were tested, if the values are a survey's positives.
        since: If a stock is itself a count, as a column of weekly admissions that is kept as it
            stands: when the interval of each begins. `counts` then gives these same values.
        axes: The labels of the groups, by the name of each axis after the first.
        populations: The inhabitants of each group, if known.
        offset: The running total that had been reached before the first of these reports.
        unscreened: The reports before `gaps.screened` took out those that show nothing. That
            looks ahead, so a backtest screens these again at each origin.
        versions: What was first published and how it was revised, if the file tells.
    """

    kind: Kind
    start: Times
    end: Times
    values: Values
    lower: Values
    upper: Values
    tested: Values | None = None
    since: Times | None = None
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    populations: Float[np.ndarray, "*group"] | None = None
    offset: Float[np.ndarray, "*group"] | float = 0.0
    unscreened: "Reports | None" = None
    versions: Versions | None = None

    @classmethod
    def of(
        cls,
        kind: Kind,
        end: ArrayLike,
        values: ArrayLike,
        *,
        start: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        tested: ArrayLike | None = None,
        axes: Mapping[str, Sequence[str]] | None = None,
        populations: ArrayLike | None = None,
    ) -> "Reports":
        """Reports in any order. Those that say nothing of any group are left out.

        `lower` and `upper` are read only where `values` is NaN.
        """
        if kind not in get_args(Kind):
            raise unknown("kind of report", kind, get_args(Kind))
        ends, exact = np.asarray(end, float), np.asarray(values, float)
        if ends.ndim != 1 or exact.shape[:1] != ends.shape:
            raise InputError(
                f"There are values of shape {exact.shape} for times of shape {ends.shape}. Give "
                "a value for each time, with time as the first axis."
            )
        if kind == "count" and start is None:
            raise InputError("A count needs the `start` of its interval.")
        starts = ends if start is None else np.broadcast_to(np.asarray(start, float), ends.shape)
        if not np.isfinite([starts, ends]).all() or np.isinf(exact).any():
            raise InputError("Times must be finite numbers, and values finite or NaN.")
        if (starts >= ends if kind == "count" else starts > ends).any():
            raise InputError("Each report's interval must start before it ends.")
        labels = {name: tuple(map(str, each)) for name, each in (axes or {}).items()}
        if labels and (sizes := tuple(map(len, labels.values()))) != exact.shape[1:]:
            raise InputError(
                f"The labels of {', '.join(labels)} have the shape {sizes}, but each report has "
                f"the shape {exact.shape[1:]}."
            )

        def limit(given: ArrayLike | None) -> Values:
            return np.where(np.isnan(exact), np.nan if given is None else given, exact)

        sizes_tested = None if tested is None else np.broadcast_to(tested, exact.shape) * 1.0
        people = None if populations is None else np.asarray(populations, float)
        reports = cls(
            kind,
            starts,
            ends,
            exact,
            limit(lower),
            limit(upper),
            sizes_tested,
            None,
            labels,
            people,
        )
        order = np.argsort(ends, kind="stable")
        return reports.take(order[_any_group(reports.known)[order]])

    def __len__(self) -> int:
        return len(self.end)

    @property
    def known(self) -> Bool[np.ndarray, "report *group"]:
        """Exact or censored, as opposed to missing."""
        return ~np.isnan(self.lower)

    @property
    def censored(self) -> Bool[np.ndarray, "report *group"]:
        return self.known & np.isnan(self.values)

    def reported(self) -> "Reports":
        """Without the times at which no group is known."""
        return self.take(np.flatnonzero(self.known.any(axis=tuple(range(1, self.values.ndim)))))

    def take(self, which: np.ndarray | slice) -> "Reports":
        """The reports at these positions, or where this mask holds."""
        arrays = {name: getattr(self, name) for name in _BY_REPORT}
        return dataclasses.replace(
            self, **{name: array[which] for name, array in arrays.items() if array is not None}
        )

    def shifted(self, by: float) -> "Reports":
        since = None if self.since is None else self.since + by
        raw = None if self.unscreened is None else self.unscreened.shifted(by)
        if versions := self.versions:
            versions = Versions(versions.published + by, versions.end + by, versions.values)
        moved = {"start": self.start + by, "end": self.end + by}
        return dataclasses.replace(self, **moved, since=since, unscreened=raw, versions=versions)

    def between(self, first: float, last: float) -> "Reports":
        """The reports that end from `first` to `last`. Earlier ones become the `offset`."""
        earlier, offset = self.take(self.end < first), self.offset
        if self.kind == "count":
            offset = offset + np.nansum(earlier.values, axis=0)
        elif self.kind == "total" and len(earlier):
            latest = len(earlier) - 1 - np.isfinite(earlier.values)[::-1].argmax(axis=0)
            reached = np.take_along_axis(earlier.values, np.asarray(latest)[None], axis=0)[0]
            offset = np.where(np.isnan(reached), offset, reached)
        inside = self.take((first <= self.end) & (self.end <= last))
        raw = None if self.unscreened is None else self.unscreened.between(first, last)
        return dataclasses.replace(inside, offset=offset, unscreened=raw)

    def levels(self) -> Values:
        """Stocks and running totals. A total of counts lacks any that are missing or censored."""
        if self.kind != "count":
            return self.values
        totals = self.offset + np.nancumsum(self.values, axis=0)
        return np.where(np.isnan(self.values), np.nan, totals)

    def counts(self, edges: ArrayLike | None = None) -> "Reports":
        """The counts over each report's own interval, or from each of `edges` to the next.

        A total gives its increase from one report to the next, so its first is no count. An
        interval between `edges` is left out unless the reports cover exactly that interval.
        """
        if self.since is not None:
            return dataclasses.replace(self, kind="count", start=self.since, since=None).counts(
                edges
            )
        if edges is None and self.kind == "count":
            return self
        bounds = np.unique(self.end if edges is None else np.asarray(edges, float))
        if not len(self):
            return dataclasses.replace(self, kind="count")
        lower, upper = (self._sums if self.kind == "count" else self._increases)(bounds)
        counts = Reports.of(
            "count",
            bounds[1:],
            np.where(lower == upper, lower, np.nan),
            start=bounds[:-1],
            lower=lower,
            upper=upper,
            axes=self.axes,
            populations=self.populations,
        )
        if not len(counts) or self.kind == "stock":
            return counts
        reached = self.between(np.nextafter(counts.start[0], np.inf), np.inf).offset
        return dataclasses.replace(counts, offset=reached)

    def _increases(self, bounds: np.ndarray) -> tuple[Values, Values]:
        at = np.searchsorted(self.end, bounds).clip(max=len(self) - 1)
        lower, upper = self.lower[at], self.upper[at]
        lower[self.end[at] != bounds] = upper[self.end[at] != bounds] = np.nan
        least, most = lower[1:] - upper[:-1], upper[1:] - lower[:-1]
        return np.where(least < most, np.maximum(least, 0), least), most

    def _sums(self, bounds: np.ndarray) -> tuple[Values, Values]:
        shape = (max(len(bounds) - 1, 0), *self.values.shape[1:])
        lower, upper = np.zeros(shape), np.zeros(shape)
        interval = np.searchsorted(bounds, self.end) - 1
        inside = (interval >= 0) & (interval < shape[0])
        inside[inside] = self.start[inside] >= bounds[interval[inside]]
        np.add.at(lower, interval[inside], self.lower[inside])
        np.add.at(upper, interval[inside], self.upper[inside])
        covered = np.bincount(interval[inside], (self.end - self.start)[inside], shape[0])
        partial = ~np.isclose(covered, np.diff(bounds), rtol=1e-9, atol=0)
        lower[partial] = upper[partial] = np.nan
        return lower, upper


def _any_group(mask: Bool[np.ndarray, "report *group"]) -> Bool[np.ndarray, " report"]:
    return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))
