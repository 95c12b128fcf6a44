"""Tables with a column for each group or numbered period, as tables with a row for each."""

import dataclasses
import statistics
from collections.abc import Collection, Mapping, Sequence

from epijax.datasets.read.bands import bands
from epijax.datasets.read.measures import meaning_in, role_for
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.grids import Records
from epijax.datasets.read.tables.numbered import period_in
from epijax.datasets.read.tables.numerals import Cell, is_number
from epijax.datasets.read.tables.table import Table
from epijax.runtime.errors import InputError

_LEAST_PERIODS = 3


def columns_in(table: Table, heading: str) -> list[int]:
    """The columns of a list such as `0-14,15-64,65+`, if it is one."""
    found = [table.headed(part.strip()) for part in heading.split(",")]
    is_list = table.headed(heading) is None and None not in found
    return [column for column in found if column is not None] if is_list else []


def groups_down(table: Table, heading: str, spare: Collection[int | None]) -> Table:
    """A row for each of the columns that `heading` lists, as groups of the one column `heading`.

    Other columns of numbers are dropped, but for the `spare`, as they would be counted again.
    """
    labels = {column: table.header[column] for column in columns_in(table, heading)}
    axis = "age" if 2 * sum(map(bool, bands([*labels.values()]))) > len(labels) else "group"
    dropped = {*labels, *table.numeric_columns()} - {*spare}
    return _stacked(table, labels, dropped, (axis, heading))


def periods_across(table: Table) -> dict[int, tuple[str, str]]:
    """The unit and number of each column such as `Week 7`, unless the periods run down."""
    times = set(headings.TIME).intersection(table.keys)
    if times - set(headings.YEAR) or table.date_columns or table.dated_columns:
        return {}
    found = {at: period for at, name in enumerate(table.header) if (period := period_in(name))}
    unit = statistics.mode([unit for unit, _ in found.values()] or [""])
    found = {at: period for at, period in found.items() if period[0] == unit}
    # A table by year may as well have numbered ages or wards.
    is_yearly = times and not (unit in ("week", "month") and headings.SERIES.isdisjoint(table.keys))
    return found if len(found) >= _LEAST_PERIODS and not is_yearly else {}


def periods_down(table: Table, stated: Mapping[str, str], spare: Collection[int | None]) -> Table:
    """A row for each column of `periods_across`. The cells are the one series that is `stated`."""
    periods = periods_across(table)
    first, (unit, number) = next(iter(periods.items()))
    across = f"{table.name} has a column for each period, as '{table.header[first]}'"
    meaning = meaning_in(table.name, only=False) if table.sha256 else None
    if stated:
        heading = next(iter(stated.values()))
    elif meaning:
        heading = role_for(meaning[0], "count") if meaning[1] == "count" else meaning[0]
    else:
        raise InputError(f"{across}. Say what it counts, as in --column new_cases=dates.")
    if number.isalpha() and not table.has("year"):
        raise InputError(f"{across}, but no year. Add a column 'year'.")
    order = [int(number) for _, number in periods.values() if number.isdecimal()]
    if order not in (sorted(order), sorted(order, reverse=True)):
        raise InputError(f"{across}, but their numbers start again. Head them like 2030-W01.")
    rows = [row for row in range(len(table)) if any(table.texts(at)[row] for at in periods)]
    table = table.take(rows)  # Without any footnotes.
    labels = {*headings.PLACE, *headings.POPULATION, *headings.YEAR}.union(
        *headings.GROUPS.values()
    )
    sums = {
        at
        for at, key in enumerate(table.keys)
        if at and key not in labels and any(map(is_number, table.texts(at)))
    }
    numbers = {at: number for at, (_, number) in periods.items()}
    table = _stacked(table, numbers, sums - {*spare} | {*periods}, (unit, heading))
    role = unit if unit in headings.ROLES else "date"
    return table.with_roles(
        {role: table.header.index(unit), "value": len(table.header) - 1}, table.whole
    )


def _stacked(
    table: Table, labels: Mapping[int, str], dropped: Collection[int], added: Sequence[str]
) -> Table:
    """`added` are the headings of the two new columns, of the labels and of their cells."""
    kept = [column for column in range(len(table.header)) if column not in dropped]
    whole = table.take(range(len(table)))
    rows: list[list[Cell]] = []
    for position in range(len(table)):
        row = [*whole.body.row(position), *[""] * len(table.header)]
        rows += [[*(row[at] for at in kept), label, row[at]] for at, label in labels.items()]
    return dataclasses.replace(
        table,
        header=(*(table.header[column] for column in kept), *added),
        body=Records(rows, table.body.separator),
        lines=[line for line in table.lines for _ in labels],
    )
