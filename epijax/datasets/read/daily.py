"""From rows in any order to one value a day, and words for what that took."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.datasets.read.sheets import Finding
from epijax.datasets.read.tables.table import Table
from epijax.runtime.errors import InputError

DateRange = tuple[dt.date, dt.date]


@dataclass(frozen=True, eq=False)
class DailyColumns:
    """Columns with one value a day from `start`, NaN where there is none."""

    start: dt.date
    columns: Mapping[str, Float[np.ndarray, " day"]]
    findings: tuple[Finding, ...] = ()

    def notes(self, window: DateRange) -> list[str]:
        return [note for finding in self.findings for note in finding.within(window)]


def days_where(start: dt.date, mask: Bool[np.ndarray, " day"]) -> list[dt.date]:
    return [start + dt.timedelta(day) for day in np.flatnonzero(mask).tolist()]


def onto_calendar(
    table: Table, dates: Sequence[dt.date], columns: Mapping[str, Float[np.ndarray, " row"]]
) -> DailyColumns:
    """Sort the rows by date. Where a date is repeated, the last value given for it wins."""
    start = min(dates)
    days = np.array([(date - start).days for date in dates])
    counts = np.bincount(days)
    conflicts = np.zeros(len(counts), bool)
    placed = {}
    for name, values in columns.items():
        (placed[name],), overruled = last_given(values[None], days, len(counts))
        conflicts[days[overruled]] = True
    if conflicts.sum() > max(1, np.count_nonzero(counts) / 2):
        raise _several_groups(table, np.flatnonzero(days == conflicts.argmax()), dates)
    message = f"{table.name}: a date is repeated, and its last row is used ({{}})."
    return DailyColumns(start, placed, (Finding(message, days_where(start, counts > 1)),))


def last_given(
    values: Float[np.ndarray, "part row"], slots: Int[np.ndarray, " row"], size: int
) -> tuple[Float[np.ndarray, "part size"], Int[np.ndarray, " overruled"]]:
    """Each slot's last value, NaN if it has none, and the earlier rows that say otherwise."""
    given = np.flatnonzero(~np.isnan(values[0]))[::-1]
    filled, last = np.unique(slots[given], return_index=True)
    placed = np.full((len(values), size), np.nan)
    placed[:, filled] = values[:, given[last]]
    return placed, given[placed[0, slots[given]] != values[0, given]]


def _several_groups(table: Table, rows: np.ndarray, dates: Sequence[dt.date]) -> InputError:
    hint = ""
    if not table.date_columns:
        numeric = {table.time_column, *table.numeric_columns()}
        for index, name in enumerate(table.header):
            if index not in numeric and len({table.texts(index)[row] for row in rows}) > 1:
                hint = f" They differ in '{name}': rename it 'region' to choose with --region."
                break
    return InputError(
        f"{table.name} repeats most dates with different values ({dates[rows[0]]} comes "
        f"{len(rows)} times), so it seems to hold several groups. Keep one row a day.{hint}"
    )


def carry_forward(values: Float[np.ndarray, " day"]) -> Float[np.ndarray, " day"]:
    """Each value holds until the next, and the first also holds before it."""
    given = ~np.isnan(values)
    latest = np.maximum.accumulate(np.where(given, np.arange(len(values)), given.argmax()))
    return values[latest]


def only_numeric_column(table: Table, example: str) -> int:
    columns = table.numeric_columns()
    if len(columns) != 1:
        raise table.lacks("a single column of numbers", f"Keep just two, like date,{example}.")
    return columns[0]
