"""What the user says about a file, and the columns that give each row's period and place."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from epijax.datasets.read import reshaping
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.headings import Layout, matching
from epijax.datasets.read.tables.numbered import WEEKS
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, snake_case
from epijax.runtime.errors import InputError, unknown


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
        if reshaping.columns_in(table, heading):
            places = [
                table.headed(name) for role, name in reading.columns if role in headings.ROLES
            ]
            return reshaping.stacked(table, heading, places)
    given = {role: table.headed(name) for role, name in reading.columns if role in headings.ROLES}
    groups = {f"by {name}": table.headed(name) for name in reading.by}
    assigned = table.with_roles(given | groups, table.whole)
    found = {
        role: at for role, at in given.items() if role in ("indicator", "value") and at is not None
    }
    return table.with_roles(reshaping.indicator_roles(assigned) | found, table.whole)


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
