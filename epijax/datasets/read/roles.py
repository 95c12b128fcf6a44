"""What the user says of a file, and the columns that give a row's period, place and series."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from epijax.datasets.dates import as_date
from epijax.datasets.read import stacking
from epijax.datasets.read.measures import meaning_in
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.grids import as_text
from epijax.datasets.read.tables.headings import Layout, matching
from epijax.datasets.read.tables.numbered import WEEKS
from epijax.datasets.read.tables.numerals import DECIMALS
from epijax.datasets.read.tables.reader import SheetChoice
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, snake_case
from epijax.runtime.errors import InputError, unknown

_SAMPLE = 100

Restarts = str | tuple[dt.date, ...]
"""`yearly`, `monthly`, or the first day of each new total."""


@dataclass(frozen=True)
class ReadOptions:
    """The options of `load` that say how to read the files of cases."""

    columns: tuple[tuple[str, str], ...] = ()
    by: tuple[str, ...] = ()
    weeks: str | None = None
    keep_zeros: bool = False
    keep_spikes: bool = False
    sheet: str | None = None
    restarts: Restarts = ()
    decimal: str | None = None

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str] | None = None,
        by: str | Sequence[str] | None = None,
        weeks: str | None = None,
        keep_zeros: bool = False,
        *,
        keep_spikes: bool = False,
        sheet: str | int | None = None,
        restarts: str | dt.date | Sequence[str | dt.date] | None = None,
        decimal: str | None = None,
    ) -> "ReadOptions":
        if not isinstance(columns or {}, Mapping):
            raise InputError("columns must map roles to headings, like {'new_deaths': 'value'}.")
        roles = tuple((snake_case(role), str(name)) for role, name in (columns or {}).items())
        if not all(role and name for role, name in roles):
            raise InputError("--column takes ROLE=HEADING, like new_deaths=value.")
        numbering = None if weeks is None else str(weeks).lower()
        if numbering is not None and numbering not in WEEKS:
            raise unknown("numbering of weeks", numbering, WEEKS)
        groups = [by] if isinstance(by, str) else by or []
        marks = {spelling: name for name, mark in DECIMALS.items() for spelling in (name, mark)}
        if decimal is not None and decimal not in marks:
            raise unknown("decimal mark", str(decimal), DECIMALS)
        return cls(
            columns=roles,
            by=tuple(dict.fromkeys(map(str, groups))),
            weeks=numbering,
            keep_zeros=keep_zeros,
            keep_spikes=keep_spikes,
            sheet=None if sheet is None else str(sheet),
            restarts=_restarts(restarts),
            decimal=decimal and marks[decimal],
        )

    @property
    def sheet_choice(self) -> SheetChoice:
        return SheetChoice(self.sheet, frozenset(fold(name) for _, name in self.columns))

    @property
    def series(self) -> dict[str, str]:
        """The headings by role, for the roles that are series."""
        return {role: name for role, name in self.columns if role not in headings.ROLES}

    def check(self, tables: Sequence[Table]) -> None:
        """Each heading must be in one of the files, if not in all."""
        if self.sheet is not None and not any(table.sheet for table in tables):
            raise InputError(f"{tables[0].name} is no workbook. Leave out --sheet.")
        for role, name in self.columns:
            is_series = role not in headings.ROLES
            if not any(
                table.headed(name) is not None or (is_series and _has_series(table, name))
                for table in tables
            ):
                raise tables[0].lacks(f"the column '{name}'", f"Correct --column {role}=HEADING.")
        for name in self.by:
            if all(group_column(table, name) is None for table in tables):
                raise tables[0].lacks(f"the column '{name}'", "Correct --by.")


def _restarts(given: str | dt.date | Sequence[str | dt.date] | None) -> Restarts:
    items = given if isinstance(given, list | tuple) else [given] if given else []
    parts = [part.strip() for item in items for part in str(item).split(",")]
    if len(parts) == 1 and parts[0].lower() in ("yearly", "monthly"):
        return parts[0].lower()
    try:
        return tuple(sorted({date for part in parts if (date := as_date(part, "restarts"))}))
    except InputError as error:
        raise InputError(f"{error} It takes yearly, monthly, or dates joined by commas.") from None


@functools.lru_cache(maxsize=2)
def prepared(table: Table, reading: ReadOptions) -> Table:
    """The table with its groups and periods down the rows, and any column of indicators known."""
    if reading.decimal:
        table = dataclasses.replace(table, decimal=reading.decimal)
    spare = [table.headed(name) for role, name in reading.columns if role in headings.ROLES]
    for heading in reading.series.values():
        if stacking.columns_in(table, heading):
            return stacking.groups_down(table, heading, spare)
    if stacking.periods_across(table) and not _is_said_to_be_long(table, reading):
        table = stacking.periods_down(
            table, reading.series, [*spare, *map(table.headed, reading.by)]
        )
    given = {role: table.headed(name) for role, name in reading.columns if role in headings.ROLES}
    groups = {f"by {name}": table.headed(name) for name in reading.by}
    assigned = table.with_roles({**table.roles, **given, **groups}, table.whole)
    found = {
        role: at for role, at in given.items() if role in ("indicator", "value") and at is not None
    }
    return table.with_roles({**table.roles, **indicator_roles(assigned), **found}, table.whole)


def _is_said_to_be_long(table: Table, reading: ReadOptions) -> bool:
    """Whether the user names a column of periods or of counts. Then W1 may be a ward."""
    roles = {"date", "start", "end", "week", "month", *reading.series}
    return any(role in roles and table.headed(name) is not None for role, name in reading.columns)


def _has_series(table: Table, name: str) -> bool:
    labels = table.spellings(table.column("indicator"))
    return bool(table.date_columns) or fold(name) in map(fold, labels)


def group_column(table: Table, name: str) -> int | None:
    """The column that `--by` names: by its heading, or as `age`, `sex`, `region` or `country`."""
    if (column := table.headed(name)) is not None:
        return column
    if name in ("region", "country"):
        return table.column(name)
    return table.find(headings.GROUPS.get(name, ()))


@functools.lru_cache(maxsize=2)
def assign(table: Table, reading: ReadOptions, layout: Layout) -> Table:
    """The table with the roles that the user gives, and then those of its layout."""
    given = {role: table.headed(name) for role, name in reading.columns}
    roles: dict[str, int | None] = {role: at for role, at in given.items() if at is not None}
    roles |= table.roles
    claimed = set(roles.values())
    overruled = {*roles, *(["end"] if roles.keys() & {"date", "start"} else [])}
    for role in layout.columns.keys() & headings.ROLES.keys() - overruled:
        found = [at for at in matching(layout.columns[role], table.keys) if at not in claimed]
        if found:
            roles[role] = found[0]
    for place in ("country", "region"):
        if given.get(place) is not None:
            roles.setdefault(f"{place}_code", None)
    if "region" in layout.columns:
        roles = {"country": None, **roles}
    assigned = table.with_roles(roles, frozenset(map(fold, layout.whole)))
    kept = {f"by {name}": group_column(assigned, name) for name in reading.by}
    for place in ("country", "region"):
        pair = {role: assigned.column(role) for role in (place, f"{place}_code")}
        if set(pair.values()) & set(kept.values()) - {None}:
            roles |= dict.fromkeys(pair)  # The places are groups, so none is chosen.
    return assigned.with_roles(roles | kept, assigned.whole)


def indicator_roles(table: Table) -> dict[str, int]:
    """A column of labels such as `cases` and `deaths` beside one of numbers, under any headings."""
    is_known = table.has("indicator") and table.has("value")
    if is_known or table.date_columns or table.find(headings.IDENTIFIER) is not None:
        return {}
    positions = {*range(min(len(table), _SAMPLE)), *range(0, len(table), len(table) // _SAMPLE + 1)}
    rows = [table.body.row(position) for position in positions]
    for column in range(len(table.header)):
        labels = {as_text(row[column]) for row in rows if column < len(row)}
        words = (label for label in labels if label[:1].isalpha())
        series = {found[0] for label in words if (found := meaning_in(label))}
        if len(series) > max(1, len(labels) / 3) and column not in table.roles.values():
            values = [table.column("value")] if table.has("value") else table.numeric_columns()
            if len(values) == 1 and values[0] is not None:
                return {"indicator": column, "value": values[0]}
    return {}
