"""Quarterly national accounts, from a tidy table or Eurostat's SDMX-CSV."""

import re
from collections.abc import Sequence

import numpy as np

from epijax.datasets.dates import parse_quarters
from epijax.datasets.read.daily import DateRange
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.grids import Records
from epijax.datasets.read.tables.numerals import Cell
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, listing
from epijax.runtime.errors import InputError

Quarterly = dict[str, dict[str, float]]

# Eurostat writes a code, a label or both. Each pattern takes either, folded; the best is first.
_ITEMS = {
    "output": ("b1gq|grossdomesticproductatmarketprices",),
    "consumption": (
        "p31s14s15|householdandnpishfinalconsumptionexpenditure",
        "p31s14|finalconsumptionexpenditureofhouseholds",
        "p3|finalconsumptionexpenditure",
    ),
    "investment": ("p51g|grossfixedcapitalformation", "p5g|grosscapitalformation"),
    "hours": ("empdc|totalemploymentdomesticconcept", "saldc|employeesdomesticconcept"),
}
_VOLUMES = (
    r"clv\d\dm(eur|nac)|chainlinkedvolumes\d{4}million.*",
    r"clvi\d\d|chainlinkedvolumesindex.*",
)
_HOURS = ("thshw|thousandhoursworked", r"i\d\dhw|index\d+basedonhoursworked")
_ADJUSTED = ("sca|seasonallyandcalendaradjusteddata", "sa|seasonallyadjusteddata.*")
_ALL_ACTIVITIES = ("total|totalallnaceactivities",)


def read_accounts(table: Table, notes: list[str]) -> Quarterly:
    """The levels in one country's rows, by output name and quarter."""
    if table.date_columns and "naitem" in table.keys:
        table = _row_for_each_quarter(table)
    if table.date_columns:
        raise InputError(
            f"{table.name} has a column for each quarter. Give a row for each, as in Eurostat's "
            "SDMX-CSV, or in a table of quarter, gdp, consumption, investment and hours."
        )
    if "obsvalue" in table.keys:
        return _eurostat(table, notes)
    columns = {name: table.find(names) for name, names in headings.ACCOUNTS.items()}
    found = {name: _levels(table, i) for name, i in columns.items() if i is not None}
    if not any(found.values()):
        raise table.lacks(
            "national accounts for this place",
            "Fill a column named 'gdp', 'consumption', 'investment' or 'hours'.",
        )
    return {name: levels for name, levels in found.items() if levels}


def _row_for_each_quarter(table: Table) -> Table:
    """Eurostat's TSV as its SDMX-CSV."""
    quarters, first = table.date_columns, table.date_columns[0]
    rows: list[list[Cell]] = []
    lines: list[int] = []
    for position, line in enumerate(table.lines):
        row = table.body.row(position)
        rows += [[*row[:first], table.header[at], row[at]] for at in quarters if at < len(row)]
        lines += [line] * (len(rows) - len(lines))
    return Table(
        table.name, (*table.header[:first], "TIME_PERIOD", "OBS_VALUE"), Records(rows), lines
    )


def missing_quarters(quarterly: Quarterly, window: DateRange) -> list[str]:
    """A note on the quarters of the window that some series lacks."""
    first, last = (4 * date.year + (date.month - 1) // 3 for date in window)
    quarters = [f"{count // 4}Q{count % 4 + 1}" for count in range(first, last + 1)]
    missing = [q for q in quarters if any(q not in levels for levels in quarterly.values())]
    return [f"The accounts lack values for {listing(missing, 4)}."] if missing else []


def _levels(table: Table, column: int) -> dict[str, float]:
    quarters = parse_quarters(table.texts(table.time_column), table.locate(table.time_column))
    levels: dict[str, float] = {}
    for row, value in enumerate(table.numbers(column, "level").tolist()):
        if np.isnan(value):
            continue
        if value <= 0:
            raise InputError(
                f"{table.locate(column)(row)}: {value:g} is not a level. Give volumes and hours, "
                "not growth rates, and leave unknown ones empty."
            )
        if levels.setdefault(quarters[row], value) != value:
            raise InputError(
                f"{table.locate(column)(row)}: {quarters[row]} is repeated with another value. "
                "Keep one row a quarter."
            )
    return dict(sorted(levels.items()))


def _best(table: Table, rows: Sequence[int], dimension: str, patterns: Sequence[str]) -> list[int]:
    """The rows with the single most preferred value of a dimension, if the file has it."""
    column = table.find([dimension])
    if column is None:
        return list(rows)
    cells = table.texts(column)
    codes = {cell: fold(cell.partition(":")[0]) for cell in {cells[row] for row in rows}}
    for pattern in patterns:
        # In reverse, so that of several base years the latest wins.
        for code in sorted(set(codes.values()), reverse=True):
            if re.fullmatch(pattern, code):
                return [row for row in rows if codes[cells[row]] == code]
    return []


def _eurostat(table: Table, notes: list[str]) -> Quarterly:
    column = table.keys.index("obsvalue")
    if "naitem" not in table.keys:
        raise table.lacks("the column 'na_item'", "Give Eurostat's namq_10_gdp or namq_10_a10_e.")
    rows = np.flatnonzero(~np.isnan(table.numbers(column, "level"))).tolist()
    rows = _best(table, rows, "freq", ["q|quarterly"])
    # A table that joins both datasets has no activity on the rows of the first.
    rows = sorted(
        {*_best(table, rows, "nacer2", _ALL_ACTIVITIES), *_best(table, rows, "nacer2", [""])}
    )
    found, chosen = {}, []
    for name in _ITEMS:
        if series := _series(table, rows, name, notes):
            found[name] = _levels(table.take(series), column)
            codes = (table.texts(table.find([d]))[series[0]] for d in ("naitem", "unit", "sadj"))
            chosen.append(f"{name} is {' '.join(c.partition(':')[0] for c in codes if c)}")
    if not found:
        held = [sorted(table.spellings(table.find([d]))) for d in ("naitem", "unit")]
        raise InputError(
            f"{table.name} has no quarterly volumes or hours for this place, only the items "
            f"{listing(held[0], 8)} in the units {listing(held[1], 8)}. Download B1GQ, P31_S14_S15 "
            "and P51G in chain-linked volumes (CLV20_MEUR), or EMP_DC in hours (THS_HW, TOTAL)."
        )
    notes.append(f"{table.name}: {', '.join(chosen)}.")
    return found


def _series(table: Table, rows: Sequence[int], name: str, notes: list[str]) -> list[int]:
    """Adjustment matters most, as the seasons would swamp growth on the quarter."""
    units = _HOURS if name == "hours" else _VOLUMES
    for adjustment in (*_ADJUSTED, "ca|calendaradjusted.*", ".*"):
        for item in _ITEMS[name]:
            candidates = _best(table, _best(table, rows, "naitem", [item]), "sadj", [adjustment])
            if series := _best(table, candidates, "unit", units):
                if adjustment not in _ADJUSTED:
                    notes.append(f"{table.name}: {name} is not seasonally adjusted.")
                return series
    return []
