"""The series in one place's rows: of a long table, a line list, or a table with dates across."""

import numpy as np

from epijax.datasets.read import line_lists
from epijax.datasets.read.gaps import drop_silences, no_reports
from epijax.datasets.read.measures import (
    KINDS,
    falls_often,
    find_measures,
    meaning_in,
    meaning_of_role,
    other_reading,
)
from epijax.datasets.read.roles import ReadOptions
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.headings import Layout
from epijax.datasets.read.tables.numerals import is_missing
from epijax.datasets.read.tables.periods import read_periods
from epijax.datasets.read.tables.table import Table
from epijax.datasets.read.tallies import tally
from epijax.datasets.reports import Reports
from epijax.runtime.errors import InputError


def read_counts(table: Table, layout: Layout, reading: ReadOptions) -> Sheet:
    rows = len(table)
    if layout.sparse:  # Such files also count the cases of unknown date.
        dates = table.texts(table.time_column)
        table = table.take([row for row, x in enumerate(dates) if not is_missing(x)] or range(rows))
    if table.date_columns:
        sheet = _wide(table, reading)
    else:
        measures = find_measures(table, layout, reading.series)
        if events := line_lists.events(table, reading.series, measures):
            return line_lists.count_rows(table, events, stated=bool(reading.series))
        if not measures:
            raise _no_counts(table, reading)
        sheet = tally(table, layout, reading, measures)
    if not sheet.reports:
        raise _empty(table)
    if len(table) < rows:
        sheet.notes.append(
            f"{table.name}: {rows - len(table):,} row(s) have no date, and are left out."
        )
    for name in sheet.reports:
        if sheet.dated and not (reading.keep_zeros or name in sheet.extras):
            drop_silences(sheet, name)
    if sheet.reports.keys() <= sheet.extras:
        name, reports = next(iter(sheet.reports.items()))
        sheet.notes.append(
            f"{table.name}: '{name}' is no standard series, so it is kept as it stands, as "
            f"{KINDS['stock' if reports.since is None else 'count']}; --column new_cases={name}, "
            "or another role, says what it is."
        )
    return sheet


def _empty(table: Table) -> InputError:
    return InputError(f"{table.name} has no counts for this place: its cells are empty.")


def _no_counts(table: Table, reading: ReadOptions) -> InputError:
    read_periods(table, reading.weeks, counts=False)  # A flaw there may be the cause.
    if not headings.SERIES.isdisjoint(table.keys):
        return _empty(table)
    return table.lacks(
        "a column of counts",
        "Name one with --column ROLE=HEADING, where the role is infected, recovered, deceased, "
        "cases, new_cases, new_deaths or another series.",
    )


def _wide(table: Table, reading: ReadOptions) -> Sheet:
    """A wide file says what it counts in its name alone, unless the user does."""
    stated = [meaning_of_role(role) for role in reading.series]
    named = meaning_in(table.name, only=False) if table.sha256 else None
    if (meaning := stated[0] if stated else named) is None:
        raise InputError(
            f"{table.name} has a column for each date, and only a file's name can say what such "
            "a table counts. Give a file with 'confirmed', 'deaths', 'recovered' or 'infected' "
            "in its name, or say so with --column, as in new_cases=dates."
        )
    sheet, periods = Sheet(table.name), read_periods(table, None, counts=False)
    values = np.full((len(periods.end), 1), np.nan)
    values[periods.position, 0] = _sum_of_areas(sheet, table)
    name, kind = meaning
    if kind is None or (kind == "count" and not stated):  # "daily" may only say how often.
        kind = "count" if falls_often(values) else "total"
        if "count" in (kind, meaning[1]):
            sheet.notes.append(f"{table.name} {other_reading(name, kind, 'dates')}")
    sheet.set_calendar(periods)
    values[no_reports(sheet, name, kind, periods.end, values, keep_zeros=reading.keep_zeros)] = (
        np.nan
    )
    reports = Reports.of(
        kind, periods.end, values[:, 0], start=periods.start if kind == "count" else None
    )
    sheet.reports = {name: reports} if len(reports) else {}
    if (column := table.column("population")) is not None:
        sheet.population = float(np.nansum(table.numbers(column, "count"))) or None
    sheet.roles |= {table.header[at]: f"{name}: {KINDS[kind]}" for at in table.date_columns}
    return sheet


def _sum_of_areas(sheet: Sheet, table: Table) -> np.ndarray:
    columns = table.column("region"), table.find(["admin2"])
    areas: dict[tuple[str, ...], np.ndarray] = {}
    for row, label in enumerate(zip(*map(table.texts, columns), strict=True)):
        values = table.across(row, "count")
        if not np.array_equal(areas.setdefault(label, values), values, equal_nan=True):
            raise InputError(f"{table.name} has different rows for the same place. Keep one.")
    if len(areas) > 1:
        sheet.notes.append(f"{table.name}: added up the rows of {len(areas)} areas.")
    return np.asarray(np.sum(list(areas.values()), axis=0))
