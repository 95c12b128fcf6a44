"""A long table's columns as arrays by period and cell, a cell being one combination of labels."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.datasets.read.daily import last_given
from epijax.datasets.read.groups import Grouping
from epijax.datasets.read.measures import SeriesColumn
from epijax.datasets.read.tables.headings import Layout, matching
from epijax.datasets.read.tables.numerals import Kind
from epijax.datasets.read.tables.periods import Periods, days_if_given, days_in
from epijax.datasets.read.tables.table import Table
from epijax.datasets.reports import Versions

_FEW = 10  # Beside counts of at most this, a group's absent row may be a zero that was left out.
_OFTEN = 0.25
_RATE_BASE = 100_000
_MOST_VERSIONED = 4_000_000  # values, in all versions together


@dataclass(frozen=True, eq=False)
class CellColumn:
    """One column.

    Attributes:
        rows: How many rows each cell has.
        conflicts: The periods in which the rows of one cell differ.
    """

    limits: Float[np.ndarray, "limit period cell"]
    rows: Int[np.ndarray, "period cell"]
    conflicts: Int[np.ndarray, " conflict"]

    @property
    def values(self) -> Float[np.ndarray, "period cell"]:
        return np.where(self.limits[0] == self.limits[1], self.limits[0], np.nan)

    def omitted_zeros(self, *, are_counts: bool) -> Bool[np.ndarray, "period cell"]:
        """The absent rows of groups that have few cases about then, or all if that is the rule.

        For counts, the group must list no zeros; for totals and stocks, it must be yet to appear.
        """
        least = self.limits[0]
        earlier, later = _latest(least), _latest(least[::-1])[::-1]
        is_few = ~(np.fmin(earlier, later) > _FEW)
        is_omitted = ~(least == 0).any(axis=0) if are_counts else np.isnan(earlier)
        zeros = self.absent & is_few & is_omitted
        # Groups that come and go, in a file without any 0, are listed only when they have cases.
        is_often = (self.absent & ~zeros).any(axis=1).mean() > _OFTEN
        come_and_go = np.diff(self.absent, axis=0).sum() >= max(2, self.rows.shape[1])
        lists_only_cases = are_counts and is_omitted.all() and is_often and come_and_go
        return np.asarray(self.absent if lists_only_cases else zeros)

    @property
    def absent(self) -> Bool[np.ndarray, "period cell"]:
        """Where a group has no row, though others have."""
        return np.asarray((self.rows == 0) & self.rows.any(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Cells:
    """With `adds_rows`, the rows of one period and cell are parts of its count.

    `reported` is then the column that says when each part was, if there is one.
    """

    table: Table
    layout: Layout
    periods: Periods
    grouping: Grouping
    adds_rows: bool = False
    reported: int | None = None

    @property
    def vintages(self) -> int | None:
        """The column that says when each row was published."""
        column = self.table.column("as_of")
        return column if column in set(self.table.dated_columns) - {*self.periods.columns} else None

    def rows_of(self, source: SeriesColumn) -> Bool[np.ndarray, " row"]:
        return self.grouping.rows if source.rows is None else self.grouping.rows & source.rows

    def grid(self, source: SeriesColumn, kind: Kind = "count") -> CellColumn:
        """Where a period is repeated, the last value given for it wins, unless rows add up."""
        limits = self.table.counts(source.column, kind, self.layout.missing)
        order = np.arange(len(self.table))
        if (column := self.vintages) is not None:
            order = np.argsort(days_in(self.table, column), kind="stable")
        rows = order[self.rows_of(source)[order]]
        shape = len(self.periods.end), len(self.grouping.group)
        place = np.ravel_multi_index((self.periods.position, self.grouping.cell), shape)
        placed, overruled = last_given(limits[:, rows], place[rows], shape[0] * shape[1])
        if self.adds_rows and source.column != self.table.column("population"):
            placed = added_up(limits[:, rows], place[rows], shape[0] * shape[1])
        return CellColumn(
            placed.reshape(2, *shape),
            np.bincount(place[rows], minlength=placed.shape[1]).reshape(shape),
            np.unique(self.periods.position[rows[overruled]]),
        )

    def versions(self, source: SeriesColumn, kind: Kind) -> Versions | None:
        """If the rows say when each was published, or reported."""
        column = self.reported if self.adds_rows else self.vintages
        if column is None or not self.periods.dated:
            return None
        values = self.table.counts(source.column, kind, self.layout.missing).mean(axis=0)
        rows = np.where(self.rows_of(source), values, np.nan)
        when = days_if_given(self.table, column)
        periods = self.periods.end, self.periods.position
        return versions_of(rows, when, *periods, self.grouping, are_parts=self.adds_rows)

    def values(self, column: int, kind: Kind = "count") -> Float[np.ndarray, "period cell"]:
        return self.grid(SeriesColumn("", column), kind).values

    def populations(self) -> Float[np.ndarray, " cell"] | None:
        """The latest figure in a population column."""
        if (column := self.table.column("population")) is None:
            return None
        values = self.values(column)
        latest = _latest(np.where(values > 0, values, np.nan))[-1]
        return None if np.isnan(latest).all() else latest

    def population_behind_rates(self, counts: CellColumn) -> float | None:
        columns = matching(self.layout.per_100k, self.table.keys)
        if not columns or len(self.grouping.group) > 1:
            return None
        rates = self.values(columns[0], "index")
        usable = (rates > 0) & (counts.values > 0)
        people = _RATE_BASE * counts.values[usable] / rates[usable]
        return float(np.median(people).round()) if usable.any() else None


def versions_of(
    values: Float[np.ndarray, " row"],
    when: Float[np.ndarray, " row"],
    ends: Float[np.ndarray, " period"],
    position: Int[np.ndarray, " row"],
    grouping: Grouping,
    *,
    are_parts: bool,
) -> Versions | None:
    """Each row replaces its period's earlier ones, or as a part adds to them.

    Of a very long history, only the latest versions are kept.
    """
    given = np.isfinite(values + when)
    shape = len(ends), len(grouping.group)
    published = np.unique(when[given])[-max(_MOST_VERSIONED // math.prod(shape), 2) :]
    if len(published) < 2:
        return None
    rows = np.flatnonzero(given)[np.argsort(when[given], kind="stable")]
    at = np.searchsorted(published, when[rows]), position[rows], grouping.cell[rows]
    table = np.full((len(published), *shape), 0.0 if are_parts else np.nan)
    if are_parts:
        np.add.at(table, at, values[rows])
        table = table.cumsum(axis=0)
        table[ends > published[:, None]] = np.nan
    else:
        table[at] = values[rows]
    return Versions(published, ends, grouping.add(_latest(table)))


def added_up(
    limits: Float[np.ndarray, "limit row"], slots: Int[np.ndarray, " row"], size: int
) -> Float[np.ndarray, "limit size"]:
    """The sum of each slot's rows, as over their report dates. NaN if none of them has a number."""
    given = ~np.isnan(limits[0])
    sums = [np.bincount(slots[given], limit[given], size) for limit in limits]
    return np.where(np.bincount(slots[given], minlength=size) > 0, sums, np.nan)


def _latest(values: Float[np.ndarray, "time *any"]) -> Float[np.ndarray, "time *any"]:
    """The latest value up to each time; NaN before the first."""
    latest = np.where(np.isnan(values).T, 0, np.arange(len(values))).T
    return np.take_along_axis(values, np.maximum.accumulate(latest, axis=0), axis=0)
