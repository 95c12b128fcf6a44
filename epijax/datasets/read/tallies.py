"""From one place's rows of a long table to the reports of each series."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from epijax.datasets.read.cells import CellColumn, Cells
from epijax.datasets.read.gaps import no_reports
from epijax.datasets.read.groups import Factor, Grouping, combined, find_factors, group
from epijax.datasets.read.measures import (
    KINDS,
    Measure,
    falls_often,
    is_rate,
    other_reading,
    role_for,
)
from epijax.datasets.read.roles import ReadOptions
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables.headings import Layout, matching
from epijax.datasets.read.tables.periods import Periods, read_periods, usual_step
from epijax.datasets.read.tables.table import Table
from epijax.datasets.reports import Kind, Reports
from epijax.runtime.errors import InputError

_MOST_CELLS = 30_000_000
_STEADY_RISES = 10
_STATES = ("deceased", "recovered")  # These headings name states, so a total is no guess.


def tally(table: Table, layout: Layout, reading: ReadOptions, measures: Sequence[Measure]) -> Sheet:
    periods = _periods(table, layout, reading, counts=False)
    cells = Cells(table, layout, periods, _grouping(table, layout, periods, measures))
    sheet = Sheet(table.name, periods.dated, notes=list(cells.grouping.notes))
    if _are_replicates(cells, measures):
        cells = dataclasses.replace(cells, periods=(periods := periods.one_for_each_row()))
        sheet.notes.append(f"{table.name}: rows of the same time are kept, as replicates.")
    grids = _grids(sheet, cells, measures)
    kinds = _kinds(sheet, grids)
    if "count" in ([kinds[x] for x in kinds if not x.extra] or kinds.values()):
        periods = _periods(table, layout, reading, counts=True)
        cells = dataclasses.replace(cells, periods=periods)
    sheet.set_calendar(periods)
    sheet.roles |= {table.header[at]: "period" for at in periods.columns}
    sheet.roles |= {table.header[at]: words for at, words in cells.grouping.words.items()}
    populations = _populations(sheet, cells, grids)
    for measure, grid in grids.items():
        reports = _reports(
            sheet, cells, reading, dataclasses.replace(measure, kind=kinds[measure]), grid
        )
        if len(reports):
            sheet.reports[measure.name] = dataclasses.replace(reports, populations=populations)
            sheet.roles.setdefault(
                measure.source.heading, f"{measure.name}: {KINDS[kinds[measure]]}"
            )
    sheet.extras = {measure.name for measure in grids if measure.extra}
    return sheet


def _periods(table: Table, layout: Layout, reading: ReadOptions, *, counts: bool) -> Periods:
    periods = read_periods(table, reading.weeks or layout.weeks, counts=counts)
    return periods.without_gaps() if layout.sparse else periods


def _grouping(
    table: Table, layout: Layout, periods: Periods, measures: Sequence[Measure]
) -> Grouping:
    main = [each for each in measures if not each.extra] or measures[-1:]
    used = {*periods.columns, table.column("population"), table.column("tested")}
    used |= {source.column for each in main for source in (each.source, each.new) if source}
    slot = periods.position
    if main[0].source.rows is not None and (indicator := table.column("indicator")) is not None:
        slot = combined(slot, Factor.of(table, indicator).codes)
        used.add(indicator)
    factors = find_factors(table, slot, used)
    columns = [table.counts(x.source.column, "count", layout.missing)[0] for x in main if factors]
    values = max(columns, key=np.nansum, default=None)
    grouping = group(table, factors, slot, values)
    if len(periods.end) * len(grouping.group) > _MOST_CELLS:
        raise InputError(
            f"{table.name} has {len(grouping.group):,} groups, in the columns "
            f"{', '.join(x.heading for x in factors)}. Remove the columns that you do not need."
        )
    return grouping


def _are_replicates(cells: Cells, measures: Sequence[Measure]) -> bool:
    """Measurements at times that are plain numbers may be repeated, as in a laboratory."""
    are_stocks = all(each.kind == "stock" and each.source.rows is None for each in measures)
    is_repeated = len(cells.periods.end) < len(cells.table) and not cells.grouping.words
    return are_stocks and is_repeated and not cells.periods.dated


def _grids(sheet: Sheet, cells: Cells, measures: Sequence[Measure]) -> dict[Measure, CellColumn]:
    """A flaw in a column that may never be needed does not stop the run."""
    table, grids = cells.table, {}
    for measure in measures:
        source = measure.source
        if source.column in cells.grouping.words:
            continue
        if measure.extra and cells.grouping.adds_up and is_rate(source.heading):
            sheet.roles[source.heading] = "left out, as rates do not add up"
            continue
        try:
            if measure.extra:
                table.find([table.keys[source.column]])
            grid = cells.grid(source, "level" if measure.extra else "count")
        except InputError as error:
            if not measure.extra or len(measures) == 1:
                raise
            sheet.notes.append(f"Left out '{measure.name}'. {error}")
            continue
        _check_repeats(sheet, cells, grid)
        grids[measure] = grid
    return grids


def _check_repeats(sheet: Sheet, cells: Cells, grid: CellColumn) -> None:
    table, periods, repeats = cells.table, cells.periods, grid.rows.max(axis=1)
    if repeats.max() <= 1:
        return
    if cells.vintages is not None:
        heading = table.header[cells.vintages]
        sheet.roles[heading] = "when each row was published"
        sheet.notes.append(
            f"{table.name}: of each period's rows, the latest by '{heading}' is read."
        )
    elif len(grid.conflicts) > max(1, np.count_nonzero(repeats) / 2):
        when = table.texts(periods.columns[-1])[(periods.position == grid.conflicts[0]).argmax()]
        raise table.lacks(
            f"a column of labels, yet repeats most dates with different values ({when} comes "
            f"{repeats[grid.conflicts[0]]} times), so it seems to hold several groups",
            "Name their column with --by HEADING or --column region=HEADING.",
        )
    else:
        message = f"{table.name}: a date is repeated, and its last row is used ({{}})."
        sheet.find(message, periods.end[repeats > 1], usual_step(periods.end))


def _kinds(sheet: Sheet, grids: Mapping[Measure, CellColumn]) -> dict[Measure, Kind]:
    """A heading such as `cases` means totals, unless its numbers or its neighbours' fall often."""
    unsure = [x for x in grids if x.kind in (None, "total") and not (x.extra or x.stated)]
    falling = {
        measure
        for measure in unsure
        if falls_often(grids[measure].values, leniently=measure.kind is None)
    }
    kinds: dict[Measure, Kind] = {}
    for measure, grid in grids.items():
        heading, name = measure.source.heading, measure.name
        if measure.kind == "total" and measure in falling:
            raise InputError(
                f"{sheet.name}, column '{heading}': the counts should be cumulative, but fall "
                f"often. Say what they are with --column {role_for(name, 'count')}={heading}, or "
                f"{role_for(name, 'total')}={heading}."
            )
        steps = np.diff(grid.values, axis=0)
        is_steady = not (steps < 0).any() and (steps > 0).sum() >= _STEADY_RISES
        is_count = measure in falling or ((bool(falling) or name == "admissions") and not is_steady)
        kinds[measure] = kind = measure.kind or ("count" if is_count else "total")
        if measure.kind is None and (is_count or heading.lower() not in _STATES):
            sheet.notes.append(f"{sheet.name}: '{heading}' {other_reading(name, kind, heading)}")
    return kinds


def _reports(
    sheet: Sheet, cells: Cells, reading: ReadOptions, measure: Measure, grid: CellColumn
) -> Reports:
    table, periods, kind = cells.table, cells.periods, measure.kind or "stock"
    limits = _with_omitted_zeros(sheet, cells, measure, grid)
    for column in () if reading.keep_zeros else matching(cells.layout.reporting, table.keys):
        silent = cells.values(column) == 0
        limits = np.where(silent, np.nan, limits)
        message = f"Rows in which '{table.header[column]}' is 0 are no reports ({{}})"
        sheet.find(
            f"{message}; --keep-zeros keeps them.",
            periods.end[silent.any(axis=1)],
            usual_step(periods.end),
        )
    if not measure.extra:
        new = None
        if measure.new:
            sheet.roles[measure.new.heading] = f"shows when {measure.name} were reported"
            new = cells.grid(measure.new, "level").limits[0]
        unmeant = no_reports(
            sheet, measure.name, kind, periods.end, grid.values, new, keep_zeros=reading.keep_zeros
        )
        limits = np.where(unmeant, np.nan, limits)
    lower, upper = cells.grouping.add(limits)
    tested = None
    if measure.stated and (sizes := table.column("tested")) is not None:
        sheet.roles[table.header[sizes]] = "the number tested"
        tested = cells.grouping.add(cells.values(sizes))
        lower, upper = (np.where(tested > 0, limit, np.nan) for limit in (lower, upper))
    has_period = kind == "count" or (tested is not None and "start" in table.roles)
    reports = Reports.of(
        kind,
        periods.end,
        np.where(lower == upper, lower, np.nan),
        start=periods.start if has_period else None,
        lower=lower,
        upper=upper,
        tested=tested,
        axes=cells.grouping.axes,
    )
    if measure.extra and kind == "count":
        return dataclasses.replace(reports, kind="stock", start=reports.end, since=reports.start)
    return reports


def _with_omitted_zeros(
    sheet: Sheet, cells: Cells, measure: Measure, grid: CellColumn
) -> np.ndarray:
    """Files by group often leave out the rows of zeros."""
    if cells.layout.sparse:
        return np.where(grid.rows == 0, 0, grid.limits)
    zeros, ends = grid.omitted_zeros(are_counts=measure.kind == "count"), cells.periods.end
    if not measure.extra:
        message = (
            f"{sheet.name}: a group that has few cases counts as 0 where it has "
            "no row ({}); a row with an empty cell would be missing."
        )
        sheet.find(message, ends[zeros.any(axis=1)], usual_step(ends))
    return np.where(zeros, 0, grid.limits)


def _populations(
    sheet: Sheet, cells: Cells, grids: Mapping[Measure, CellColumn]
) -> np.ndarray | None:
    """Notes the place's population, and gives those of the groups that are kept."""
    people, guess = cells.populations(), ""
    if people is None:
        sheet.population = (
            cells.population_behind_rates(next(iter(grids.values()))) if grids else None
        )
        guess = "the population is worked out from the rates" if sheet.population else ""
    elif len(people) > 1 and np.nanmin(people) == np.nanmax(people):
        sheet.population, people = float(np.nanmax(people)), None
        guess = "all groups have one population, which is taken as the whole place's"
    else:
        sheet.population = float(np.nansum(people))
    if guess:
        sheet.notes.append(f"{sheet.name}: {guess}; --population changes that.")
    if people is None or not cells.grouping.axes:
        return None
    return cells.grouping.add(np.nan_to_num(people))
