"""Tables with a row for each case, which are counted by day."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from epijax.datasets.dates import looks_like_date
from epijax.datasets.read.cells import versions_of
from epijax.datasets.read.groups import Factor, group, kept_columns
from epijax.datasets.read.measures import Measure, meaning_of_role
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.numerals import is_missing, is_number
from epijax.datasets.read.tables.periods import days_if_given
from epijax.datasets.read.tables.table import Table
from epijax.datasets.reports import Reports
from epijax.runtime.errors import InputError

_DEATH = re.compile("death|died|deces")


def events(table: Table, stated: Mapping[str, str], measures: Sequence[Measure]) -> dict[str, int]:
    """If this is a line list, the column that dates the events of each series."""
    named = {meaning_of_role(role): table.headed(heading) for role, heading in stated.items()}
    dated = {
        name: column
        for (name, kind), column in named.items()
        if column is not None and kind == "count" and _holds_dates(table, column)
    }
    counted = [x for x in measures if not x.extra and table.keys[x.source.column] != "case"]
    if dated or counted or not _holds_dates(table, table.time_column):
        return dated
    column = table.time_column
    is_numbered = _is_numbered(table)
    is_repeated = len(table.spellings(column)) < len(table)
    numbers = {table.keys[each.source.column] for each in measures} - {*headings.IDENTIFIER}
    if numbers:  # They may be counts, or else each case's weight or temperature.
        is_of_cases = is_numbered or ("onset" in table.keys[column] and not table.has("reported"))
        is_list = is_repeated and is_of_cases and numbers.isdisjoint((*headings.VALUE, "n"))
    else:
        is_list = (is_repeated or is_numbered) and headings.SERIES.isdisjoint(table.keys)
    return {"deceased" if _DEATH.search(table.keys[column]) else "cases": column} if is_list else {}


def is_likely(table: Table) -> bool:
    """Whether each row seems to be one case, before any place is chosen."""
    if table.date_columns or not headings.SERIES.isdisjoint(table.keys):
        return False
    return _is_numbered(table) or not table.with_roles({}, table.whole).numeric_columns()


def _is_numbered(table: Table) -> bool:
    identifiers = table.texts(table.find(headings.IDENTIFIER))
    return all(identifiers) and len(set(identifiers)) == len(table)


def _holds_dates(table: Table, column: int) -> bool:
    cells = [cell for cell in table.spellings(column) if not is_missing(cell)]
    is_spelt = not all(map(is_number, cells)) or column in (table.time_column, *table.dated_columns)
    return is_spelt and 2 * sum(map(looks_like_date, cells)) > len(cells)


def count_rows(table: Table, columns: Mapping[str, int], *, stated: bool) -> Sheet:
    """A day without a row had no case, so every day from the first to the last has a count."""
    sheet = Sheet(table.name, calendar="days, counted from a row for each case")
    factors = [Factor.of(table, column) for column in kept_columns(table)]
    grouping = group(table, factors, np.zeros(len(table), int), ())
    sheet.roles |= {table.header[at]: words for at, words in grouping.words.items()}
    sheet.notes += grouping.notes
    days = {name: _days(table, column) for name, column in columns.items()}
    seen = np.unique(np.concatenate(list(days.values())))
    seen = seen[~np.isnan(seen)]
    ends = np.arange(seen[0], seen[-1] + 1)
    sheet.span, sheet.listed = (ends[0], ends[-1]), seen.tolist()
    for name, column in columns.items():
        rows, heading = grouping.rows & ~np.isnan(days[name]), table.header[column]
        counts = np.zeros((len(ends), len(grouping.group)))
        position = np.nan_to_num(days[name] - ends[0]).astype(int)
        np.add.at(counts, (position[rows], grouping.cell[rows]), 1)
        values = np.nan_to_num(grouping.add(counts))
        sheet.reports[name] = Reports.of("count", ends, values, start=ends - 1, axes=grouping.axes)
        if (reported := table.column("reported")) is not None and len(columns) == 1:
            sheet.roles[table.header[reported]] = "when each case was reported"
            ones, when = np.where(rows, 1, np.nan), days_if_given(table, reported)
            versions = versions_of(ones, when, ends, position, grouping, are_parts=True)
            sheet.reports[name] = dataclasses.replace(sheet.reports[name], versions=versions)
        sheet.roles[heading] = f"{name}: its rows are counted"
        undated = int(np.isnan(days[name]).sum())
        note = f"{table.name}: {name} are counted as one for each row, by '{heading}'"
        note += f", without {undated:,} row(s) that lack it" if undated else ""
        sheet.notes.append(
            f"{note}."
            if stated
            else f"{note}; --column new_cases=HEADING names other dates, or counts."
        )
    return sheet


def _days(table: Table, column: int) -> np.ndarray:
    if np.isnan(days := days_if_given(table, column)).all():
        raise InputError(f"{table.name} has no dates in '{table.header[column]}' for this place.")
    return days
