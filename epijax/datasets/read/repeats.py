"""Rows that repeat a period: parts of its count, later versions of it, or unlabelled groups."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from epijax.datasets.read.cells import CellColumn, Cells
from epijax.datasets.read.groups import combined
from epijax.datasets.read.measures import Measure
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables.periods import Periods, days_in, other_dates, usual_step
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import quoted
from epijax.runtime.errors import InputError

_MUCH_LESS = 0.8


def are_single_cases(table: Table, periods: Periods, measures: Sequence[Measure]) -> bool:
    """Whether periods repeat, and a column of counts is 1 in every row."""
    main = [each for each in measures if not each.extra]
    if len(periods.end) == len(table) or table.has("as_of") or not _are_counts(main):
        return False
    counted = main or [each for each in measures if each.is_counted]
    return any(table.spellings(each.source.column) in ({"1"}, {"1.0"}) for each in counted)


def report_dates(cells: Cells, measures: Sequence[Measure]) -> int | None:
    """The column by which each period's count is split over the days on which it was reported.

    Without that role, the numbers must show it: versions of one count would seldom fall.
    """
    table, main = cells.table, [each for each in measures if not each.extra]
    if (column := table.column("reported")) is not None:
        if not _are_counts(main):
            latest = _role("as_of", table, column)
            raise InputError(
                f"{table.name}: only new counts add up over report dates. Name them, as in "
                f"--column new_cases=HEADING, or read the latest with {latest}."
            )
        return column
    if not main or not _are_counts(main) or cells.vintages is not None:
        return None
    if (column := _second_dates(cells, main[0])) is None:
        return None
    if _is_earlier(cells, column):  # These are no versions, but may be the dates that are wanted.
        return column if "date" in table.roles else None
    rows, slot = _slots(cells, main[0])
    repeated = set(cells.periods.position[rows[np.bincount(slot)[slot] > 1]])
    order = np.lexsort((days_in(table, column)[rows], slot))
    values = table.counts(main[0].source.column, "count", cells.layout.missing)[0, rows[order]]
    falls = (values[1:] < _MUCH_LESS * values[:-1])[np.diff(slot[order]) == 0]
    is_usual = len(repeated) > len(cells.periods.end) / 2
    return column if is_usual and falls.sum() > max(2, len(falls) / 4) else None


def check(sheet: Sheet, cells: Cells, measure: Measure, grid: CellColumn) -> None:
    """Note which of a period's rows is read, or refuse if most periods have several that differ."""
    table, periods, repeats = cells.table, cells.periods, grid.rows.max(axis=1)
    if cells.adds_rows and not measure.extra:
        blank = np.isnan(table.counts(measure.source.column, "count", cells.layout.missing)[0])
        message = f"{table.name}: rows without a number add nothing to the {measure.name} ({{}})."
        at = periods.position[blank & cells.rows_of(measure.source)]
        sheet.find(message, periods.end[at], usual_step(periods.end))
    if repeats.max() <= 1 or cells.adds_rows:
        return
    if cells.vintages is not None:
        heading = table.header[cells.vintages]
        sheet.roles[heading] = "when each row was published"
        sheet.notes.append(
            f"{table.name}: of each period's rows, the latest by '{heading}' is read."
        )
        return
    second, time = _second_dates(cells, measure), periods.columns[-1]
    adding = _role("reported", table, time if second is None else second)
    if second is not None and _is_earlier(cells, second):
        adding = f"{_role('date', table, second)} {_role('reported', table, time)}"
    can_add = measure.extra or _are_counts([measure])
    if len(grid.conflicts) <= max(1, np.count_nonzero(repeats) / 2):
        message = f"{table.name}: a date is repeated, and its last row is used ({{}})"
        message += f"; {adding} adds its rows up." if can_add and not measure.extra else "."
        sheet.find(message, periods.end[repeats > 1], usual_step(periods.end))
        return
    remedies = [f"{adding} adds up the rows of each date"] if can_add else []
    if second is None or _is_earlier(cells, second):
        remedies.append("--by HEADING or --column region=HEADING names a column of groups")
    else:
        remedies.append(f"{_role('as_of', table, second)} reads the latest of them")
    when = table.texts(time)[(periods.position == grid.conflicts[0]).argmax()]
    cause = "hold several groups" if second is None else f"go by '{table.header[second]}' too"
    raise table.lacks(
        f"a column of labels, yet repeats most dates with different values ({when} comes "
        f"{repeats[grid.conflicts[0]]} times), so it seems to {cause}",
        f"{'; '.join(remedies)}.",
    )


def _role(role: str, table: Table, column: int) -> str:
    return "--column " + quoted(f"{role}={table.header[column]}")


def _are_counts(measures: Sequence[Measure]) -> bool:
    return all(each.kind in (None, "count") for each in measures)


def _slots(
    cells: Cells, measure: Measure
) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
    """The rows of a series, and for each a number that stands for its period and group."""
    rows = np.flatnonzero(cells.rows_of(measure.source))
    return rows, combined(cells.periods.position[rows], cells.grouping.cell[rows])


def _second_dates(cells: Cells, measure: Measure) -> int | None:
    """A further column of dates that tells apart rows of one period."""
    for column, days in other_dates(cells.table, cells.periods.columns):
        rows, slot = _slots(cells, measure)
        if combined(slot, days[rows].astype(int)).max(initial=0) > slot.max(initial=0):
            return column
    return None


def _is_earlier(cells: Cells, column: int) -> bool:
    """Whether these are the dates of the events, and the periods those of their reports."""
    starts = cells.periods.start[cells.periods.position]
    return bool(np.mean(days_in(cells.table, column) - starts) < 1)
