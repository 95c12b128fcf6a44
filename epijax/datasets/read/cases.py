"""The series in one place's rows: of a long table, a line list, or a table with dates across."""

from collections.abc import Sequence

import numpy as np

from epijax.datasets.read import line_lists, totals
from epijax.datasets.read.gaps import as_meant, drop_silences
from epijax.datasets.read.groups import sum_of_others
from epijax.datasets.read.measures import (
    KINDS,
    Measure,
    SeriesColumn,
    falls_often,
    find_measures,
    is_rate,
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
from epijax.datasets.text import listing, quoted
from epijax.runtime.errors import InputError


def read_counts(table: Table, layout: Layout, reading: ReadOptions) -> Sheet:
    rows = len(table)
    if layout.sparse or table.has("reported"):  # Such files also count the cases of unknown date.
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
        if sheet.reports and sheet.reports.keys() <= sheet.extras:
            sheet.notes.append(_advice(sheet, [x for x in measures if x.name in sheet.reports]))
    if not sheet.reports:
        raise _empty(table)
    if len(table) < rows:
        sheet.notes.append(
            f"{table.name}: {rows - len(table):,} row(s) have no date, and are left out."
        )
    for name, reports in sheet.reports.items():
        if sheet.dated and name not in sheet.extras:
            if reports.kind == "total":
                totals.note_deep_falls(sheet, name, reports)
            if not reading.keep_zeros:
                drop_silences(sheet, name)
    sheet.notes += dict.fromkeys(table.guesses)
    return sheet


def _advice(sheet: Sheet, measures: Sequence[Measure]) -> str:
    """For a table without a standard series. Only the user can choose among several columns."""
    found = [x for x in measures if not is_rate(x.source.heading)] or measures
    if len(found) > 1:
        names = listing([repr(each.source.heading) for each in found], 6)
        kept, heading = f"{names} are no standard series, so they are kept as they stand", "HEADING"
    else:
        heading, reports = found[0].source.heading, sheet.reports[found[0].name]
        kind = KINDS[reports.kind if reports.since is None else "count"]
        kept = f"'{heading}' is no standard series, so it is kept as it stands, as {kind}"
    return (
        f"{sheet.name}: {kept}; --column {quoted(f'new_cases={heading}')} says new counts, and "
        f"--column {quoted(f'cases={heading}')} running totals."
    )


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
            "in its name, or say so, as in --column new_cases=dates."
        )
    sheet, periods = Sheet(table.name), read_periods(table, None, counts=False)
    values = np.full((len(periods.end), 1), np.nan)
    values[periods.position, 0] = _sum_of_areas(sheet, table)
    name, kind = meaning
    if kind is None or (kind == "count" and not stated):  # "daily" may only say how often.
        (joined,), _ = totals.run_on(values[None], periods, table.name, reading.restarts)
        kind = "count" if falls_often(joined) else "total"
        if "count" in (kind, meaning[1]):
            sheet.notes.append(f"{table.name} {other_reading(name, kind, 'dates')}")
    sheet.set_calendar(periods)
    measure = Measure(name, kind, SeriesColumn(table.name, table.date_columns[0]))
    values, _ = as_meant(sheet, measure, periods, np.stack([values, values]), reading)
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
            raise InputError(
                f"{table.name} has different rows for the same place. Keep one, or name the "
                "column that tells them apart with --column region=HEADING."
            )
    grid = np.array([*areas.values()])
    if len(areas) > 1:
        area, date = (index.ravel() for index in np.indices(grid.shape))
        whole = sum_of_others(area, np.ones(grid.size, bool), date, grid.ravel())
        if whole is not None:
            name = " ".join([*areas][whole]).strip()
            sheet.notes.append(f"{table.name}: '{name}' is read, as the total of the other areas.")
            return np.asarray(grid[whole])
        sheet.notes.append(f"{table.name}: added up the rows of {len(areas)} areas.")
    return np.asarray(grid.sum(axis=0))
