"""What the user says of a file, and the columns that give a row's period, place and series."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from epijax.datasets.read.bands import bands
from epijax.datasets.read.measures import meaning_in
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.grids import Records, as_text
from epijax.datasets.read.tables.headings import Layout, matching
from epijax.datasets.read.tables.numbered import WEEKS
from epijax.datasets.read.tables.numerals import Cell
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, snake_case
from epijax.runtime.errors import InputError, unknown

_SAMPLE = 100


@dataclass(frozen=True)
class ReadOptions:
    """The options of `load` that say how to read the files of cases."""

    columns: tuple[tuple[str, str], ...] = ()
    by: tuple[str, ...] = ()
    weeks: str | None = None
    keep_zeros: bool = False

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str] | None = None,
        by: str | Sequence[str] | None = None,
        weeks: str | None = None,
        keep_zeros: bool = False,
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
        return cls(roles, tuple(dict.fromkeys(map(str, groups))), numbering, keep_zeros)

    @property
    def series(self) -> dict[str, str]:
        """The headings by role, for the roles that are series."""
        return {role: name for role, name in self.columns if role not in headings.ROLES}

    def check(self, tables: Sequence[Table]) -> None:
        """Each heading must be in one of the files, if not in all."""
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


@functools.lru_cache(maxsize=2)
def prepared(table: Table, reading: ReadOptions) -> Table:
    """The table with its groups down the rows, and with any column of indicators known."""
    for heading in reading.series.values():
        if columns_in(table, heading):
            places = [
                table.headed(name) for role, name in reading.columns if role in headings.ROLES
            ]
            return stacked(table, heading, places)
    given = {role: table.headed(name) for role, name in reading.columns if role in headings.ROLES}
    groups = {f"by {name}": table.headed(name) for name in reading.by}
    assigned = table.with_roles(given | groups, table.whole)
    found = {
        role: at for role, at in given.items() if role in ("indicator", "value") and at is not None
    }
    return table.with_roles(indicator_roles(assigned) | found, table.whole)


def _has_series(table: Table, name: str) -> bool:
    labels = set(table.texts(table.column("indicator")))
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


def columns_in(table: Table, heading: str) -> list[int]:
    """The columns of a list such as `0-14,15-64,65+`, if it is one."""
    found = [table.headed(part.strip()) for part in heading.split(",")]
    is_list = table.headed(heading) is None and None not in found
    return [column for column in found if column is not None] if is_list else []


def stacked(table: Table, heading: str, spare: Sequence[int | None]) -> Table:
    """A row for each of the columns that `heading` lists, as groups of the one column `heading`.

    Other columns of numbers are dropped, but for the `spare`, as they would be counted again.
    """
    columns = columns_in(table, heading)
    labels = [table.header[column] for column in columns]
    dropped = {*columns, *table.numeric_columns()} - {*spare}
    kept = [column for column in range(len(table.header)) if column not in dropped]
    whole = table.take(range(len(table)))
    rows: list[list[Cell]] = []
    for position in range(len(table)):
        row = [*whole.body.row(position), *[""] * len(table.header)]
        rows += [[*(row[at] for at in kept), table.header[x], row[x]] for x in columns]
    axis = "age" if 2 * sum(map(bool, bands(labels))) > len(labels) else "group"
    header = (*(table.header[column] for column in kept), axis, heading)
    lines = [line for line in table.lines for _ in columns]
    return Table(table.name, header, Records(rows), lines, table.sha256)
