"""From one place's rows of a long table to the reports of each series."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from epijax.datasets.read import repeats, totals
from epijax.datasets.read.cells import CellColumn, Cells
from epijax.datasets.read.gaps import as_meant
from epijax.datasets.read.groups import (
    Factor,
    Grouping,
    combined,
    find_factors,
    group,
    kept_columns,
)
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
from epijax.datasets.text import listing, quoted
from epijax.runtime.errors import InputError

_MOST_CELLS = 30_000_000
_STEADY_RISES = 10
_STATES = ("deceased", "recovered")  # These headings name states, so a total is no guess.


def tally(table: Table, layout: Layout, reading: ReadOptions, measures: Sequence[Measure]) -> Sheet:
    sheet = Sheet(table.name)
    cells = _cells(sheet, table, layout, reading, measures)
    layout, periods = cells.layout, cells.periods
    if _are_replicates(cells, measures):
        cells = dataclasses.replace(cells, periods=(periods := periods.one_for_each_row()))
        sheet.notes.append(f"{table.name}: rows of the same time are kept, as replicates.")
    grids = _grids(sheet, cells, measures)
    kinds = _kinds(sheet, cells, reading, grids)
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
            sheet.reports[measure.name] = dataclasses.replace(
                reports,
                populations=populations,
                versions=cells.versions(measure.source, measure.numbers),
            )
            sheet.roles.setdefault(
                measure.source.heading, f"{measure.name}: {KINDS[kinds[measure]]}"
            )
    sheet.extras = {measure.name for measure in grids if measure.extra}
    is_incomplete = cells.grouping.adds_up and any(grid.absent.any() for grid in grids.values())
    if is_incomplete and all(len(each) < 2 for each in sheet.reports.values()):
        raise _never_complete(cells)
    return sheet


def _cells(
    sheet: Sheet, table: Table, layout: Layout, reading: ReadOptions, measures: Sequence[Measure]
) -> Cells:
    """The periods and groups of the rows, and whether several rows of one add up."""
    periods = _periods(table, layout, reading, counts=False)
    are_cases = repeats.are_single_cases(table, periods, measures)
    cells = Cells(table, layout, periods, _grouping(table, layout, periods, measures, are_cases))
    sheet.dated = periods.dated
    sheet.notes += cells.grouping.notes
    reported = None if are_cases else repeats.report_dates(cells, measures)
    if are_cases:
        sheet.notes.append(f"{table.name}: every row counts 1, so each is a case, and is added.")
    if reported is not None:
        heading = table.header[reported]
        sheet.roles[heading] = "when each part of a count was reported"
        other = f"; --column {quoted(f'as_of={heading}')} reads the latest instead"
        note = f"{table.name}: the rows of each period are added up over '{heading}'"
        sheet.notes.append(f"{note}{'' if table.has('reported') else other}.")
    if are_cases or reported is not None:  # Such a table has no row for a day without a case.
        sparse = dataclasses.replace(layout, sparse=True)
        cells = Cells(table, sparse, periods.without_gaps(), cells.grouping, True, reported)
    if len(cells.periods.end) * len(cells.grouping.group) > _MOST_CELLS:
        raise InputError(
            f"{table.name} has {len(cells.grouping.group):,} groups, in the columns "
            f"{listing([table.header[at] for at in cells.grouping.words])}. Remove the columns "
            "that you do not need."
        )
    return cells


def _never_complete(cells: Cells) -> InputError:
    headings = [cells.table.header[at] for at in cells.grouping.words]
    return InputError(
        f"{cells.table.name} has too few periods with a row and a number for each of the groups in "
        f"{listing([*map(repr, headings)])} to add them up. Add the absent rows, with 0 if "
        f"nothing happened, or keep the groups apart with "
        f"{' '.join(f'--by {quoted(heading)}' for heading in headings)}."
    )


def _periods(table: Table, layout: Layout, reading: ReadOptions, *, counts: bool) -> Periods:
    periods = read_periods(table, reading.weeks or layout.weeks, counts=counts)
    return periods.without_gaps() if layout.sparse else periods


def _grouping(
    table: Table, layout: Layout, periods: Periods, measures: Sequence[Measure], are_cases: bool
) -> Grouping:
    if are_cases:  # No row is a total, and labels such as names make no groups.
        kept = [Factor.of(table, column) for column in kept_columns(table)]
        return group(table, kept, periods.position, ())
    main = [each for each in measures if not each.extra] or measures[-1:]
    used = {*periods.columns, table.column("population"), table.column("tested")}
    used |= {source.column for each in main for source in (each.source, each.new) if source}
    slot = periods.position
    if main[0].source.rows is not None and (indicator := table.column("indicator")) is not None:
        slot = combined(slot, Factor.of(table, indicator).codes)
        used.add(indicator)
    factors = find_factors(table, slot, used)
    labels, values = {factor.column for factor in factors}, []
    for each in measures if main[0].extra else main:
        if factors and each.source.column not in labels and not is_rate(each.source.heading):
            with contextlib.suppress(InputError):  # `_grids` reports it, if it matters.
                values.append(table.counts(each.source.column, each.numbers, layout.missing)[0])
    return group(table, factors, slot, values or [np.zeros(len(table))])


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
        if source.column in (*cells.grouping.words, *cells.periods.columns):
            continue
        is_measured = cells.adds_rows and not measure.is_counted and len(measures) > 1
        if measure.extra and (is_measured or (cells.grouping.adds_up and is_rate(source.heading))):
            sheet.roles[source.heading] = "left out, as rates do not add up"
            continue
        try:
            if measure.extra:
                table.find([table.keys[source.column]])
            grid = cells.grid(source, measure.numbers)
        except InputError as error:
            if not measure.extra or len(measures) == 1:
                raise
            sheet.notes.append(f"Left out '{measure.name}'. {error}")
            continue
        repeats.check(sheet, cells, measure, grid)
        grids[measure] = grid
    return grids


def _kinds(
    sheet: Sheet, cells: Cells, reading: ReadOptions, grids: Mapping[Measure, CellColumn]
) -> dict[Measure, Kind]:
    """A heading such as `cases` means totals, unless its numbers or its neighbours' fall often."""
    if cells.adds_rows:
        return {measure: measure.kind or "count" for measure in grids}

    def falls(measure: Measure) -> bool:
        values, heading = grids[measure].values[None], measure.source.heading
        (values,), _ = totals.run_on(values, cells.periods, heading, reading.restarts)
        return falls_often(values, leniently=measure.kind is None)

    unsure = [x for x in grids if x.kind in (None, "total") and not (x.extra or x.stated)]
    falling = {*filter(falls, unsure)}
    kinds: dict[Measure, Kind] = {}
    for measure, grid in grids.items():
        heading, name = measure.source.heading, measure.name
        if measure.kind == "total" and measure in falling:
            as_counts, as_totals = (
                quoted(f"{role_for(name, x)}={heading}") for x in ("count", "total")
            )
            raise InputError(
                f"{sheet.name}, column '{heading}': the counts should be cumulative, but fall "
                f"often. Say what they are with --column {as_counts} or --column {as_totals}, or "
                "when they begin again from 0 with --restarts monthly, yearly or DATE."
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
        limits = as_meant(sheet, measure, periods, limits, reading, new)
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
            f"{sheet.name}: rows of 0 seem to be left out, so a group counts as 0 where it has "
            "no row ({}); a row with an empty cell would be missing."
        )
        sheet.find(message, ends[zeros.any(axis=1)], usual_step(ends))
    if cells.grouping.adds_up and not measure.extra:
        message = (
            f"{sheet.name}: a sum is missing where one of its groups has no row ({{}}); add the "
            "row if it is known."
        )
        sheet.find(message, ends[(grid.absent & ~zeros).any(axis=1)], usual_step(ends))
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
