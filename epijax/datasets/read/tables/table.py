"""A table with a header: its columns by name, as text, dates or numbers."""

import dataclasses
import datetime as dt
import functools
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from epijax.datasets.dates import Locate, looks_like_date, parse_dates
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.grids import Frame, Records, as_text
from epijax.datasets.read.tables.numerals import (
    SIGNS,
    Cell,
    Censored,
    Kind,
    censored,
    is_missing,
    is_number,
    parse_numbers,
    parse_with,
)
from epijax.datasets.text import fold, listing, snake_case
from epijax.runtime.errors import InputError

OF_THE_FILE = re.compile("update|creat|asof|modif|publi|datenstand|download|birth")
_DATED = re.compile("^(date|datum|onset)($|_)|^(start|end|onset)_date$|^week_?(start|end)")
_DIGITS = 20
FIRST_DAY = re.compile("start|begin|commenc|debut|inizio|firstday|weekof$|^(date)?from$")
LAST_DAY = re.compile("end(ing)?(date)?$|^end|^(date)?to$|lastday")


@dataclass(frozen=True, eq=False)
class Table:
    """A long table has a row for each date, a wide one a column.

    Attributes:
        name: The file's name, for messages.
        lines: Where each row of the body stands in the file.
        sha256: Of the file as it lies on disk; empty for a DataFrame.
        notes: What was skipped to get here.
        sheet: The one that was read of a workbook's `sheets`.
        roles: The columns whose role the user or a layout gives; None if no column has it.
        whole: What a column of regions or groups calls all of them together, folded.
        decimal: `point` or `comma`, if the user says which.
        guesses: What was assumed of the numbers that have been read so far.
    """

    name: str
    header: tuple[str, ...]
    body: Records | Frame
    lines: Sequence[int]
    sha256: str = ""
    notes: tuple[str, ...] = ()
    sheet: str = ""
    sheets: tuple[str, ...] = ()
    roles: Mapping[str, int | None] = field(default_factory=dict)
    whole: frozenset[str] = frozenset()
    decimal: str | None = None
    guesses: list[str] = field(default_factory=list, init=False, repr=False)
    _texts: dict[int, list[str]] = field(default_factory=dict, init=False, repr=False)
    _spellings: dict[int, frozenset[str]] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    @functools.cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(map(fold, self.header))

    @functools.cached_property
    def _by_key(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for index, key in enumerate(self.keys):
            columns.setdefault(key, []).append(index)
        return columns

    def find(self, names: Iterable[str]) -> int | None:
        """The column with the first of these folded names that the table has."""
        for name in names:
            found = self._by_key.get(name, [])
            if any(self.texts(index) != self.texts(found[0]) for index in found[1:]):
                raise InputError(
                    f"{self.name} has {len(found)} different columns named "
                    f"'{self.header[found[0]]}'. Rename or remove all but one."
                )
            if found:
                return found[0]
        return None

    def headed(self, heading: str) -> int | None:
        """The column that the user means: by its exact heading, or else by any spelling of it."""
        if self.header.count(heading) == 1:
            return self.header.index(heading)
        return self.find([fold(heading)]) if fold(heading) else None

    def column(self, role: str) -> int | None:
        """The column that was given this role, or else one that has it by its heading."""
        if role in self.roles:
            return self.roles[role]
        claimed = {self.keys[at] for at in self.roles.values() if at is not None}
        if role == "value":  # It stays the column of values when it is named as a series.
            claimed = set()
        return self.find(name for name in headings.ROLES[role] if name not in claimed)

    def has(self, *roles: str) -> bool:
        """Whether any of these roles has a column."""
        return any(self.column(role) is not None for role in roles)

    def with_roles(self, roles: Mapping[str, int | None], whole: frozenset[str]) -> "Table":
        table = dataclasses.replace(self, roles=roles, whole=whole)
        object.__setattr__(table, "_texts", self._texts)
        object.__setattr__(table, "_spellings", self._spellings)
        return table

    @functools.cached_property
    def date_columns(self) -> list[int]:
        """The columns of a wide table that are headed by a date; none for a long table."""
        if "date" in self.roles or not set(headings.TIME).isdisjoint(self.keys):
            return []
        found = [index for index, name in enumerate(self.header) if looks_like_date(name)]
        return found if len(found) > 1 else []

    @functools.cached_property
    def time_column(self) -> int:
        """The dates of a long table: by name, or failing that by their look."""
        for role in ("end", "date", "week", "month", "start", "year"):
            if (given := self.roles.get(role)) is not None:
                return given
        later = {self.roles.get("reported"), self.roles.get("as_of")}
        dated = [at for at in self.dated_columns if at not in later]
        found = {self.keys[index] for index, _ in self._dated_cells} | {"date"}
        found -= {self.keys[at] for at in later if at is not None and dated}
        column = self.find(name for name in headings.TIME if name in found)
        if column is None:
            named = self.find(headings.TIME)
            unnamed = [at for at in dated if not OF_THE_FILE.search(self.keys[at])]
            unnamed.sort(
                key=lambda at: not (LAST_DAY.search(self.keys[at]) or "onset" in self.keys[at])
            )
            column = next(
                (at for at in (*unnamed, named, *self.dated_columns) if at is not None), None
            )
        if column is not None:
            return column
        raise self.lacks("a column of dates", "Name one with --column date=HEADING.")

    @functools.cached_property
    def _dated_cells(self) -> list[tuple[int, Cell]]:
        positions = {*range(min(len(self), 5)), *range(0, len(self), len(self) // 20 + 1)}
        return [
            (index, cell)
            for position in sorted(positions)
            for index, cell in enumerate(self.body.row(position)[: len(self.header)])
            if looks_like_date(as_text(cell))
        ]

    @property
    def date_like_columns(self) -> list[int]:
        """The `dated_columns`, and any of serial numbers, if the periods are written so too."""
        dated = {at for at, _ in self._dated_cells if self.keys[at] not in headings.SERIES}
        are_serial = self.time_column in dated and is_number(self.texts(self.time_column)[0])
        return sorted(dated) if are_serial else self.dated_columns

    @functools.cached_property
    def dated_columns(self) -> list[int]:
        """A long table's columns of dates. A number is a date only if the heading agrees."""
        named = {at for at, heading in enumerate(self.header) if _DATED.search(snake_case(heading))}
        return sorted({at for at, cell in self._dated_cells if at in named or not is_number(cell)})

    def lacks(self, what: str, remedy: str) -> InputError:
        columns = listing([name for name in self.header if name], 15)
        if len(self.sheets) > 1:
            remedy += f" Or choose among {listing([*self.sheets])} with --sheet."
            what += f" in the sheet '{self.sheet}'"
        return InputError(f"{self.name} lacks {what}. Its columns are: {columns}. {remedy}")

    def texts(self, column: int | None) -> list[str]:
        """A column as text; empty cells if there is no such column."""
        if column is None:
            return [""] * len(self)
        if column not in self._texts:
            # Places and dates repeat, so each spelling is held once.
            cells: Any = self.body.cells(column)
            self._texts[column] = [*map(sys.intern, cells if self.is_text else map(as_text, cells))]
        return self._texts[column]

    def spellings(self, column: int | None) -> frozenset[str]:
        """The distinct texts of a column."""
        if column is not None and column not in self._spellings:
            self._spellings[column] = frozenset(self.texts(column))
        return frozenset([""]) if column is None else self._spellings[column]

    @property
    def is_text(self) -> bool:
        return bool(self.body.separator)

    def take(self, positions: Sequence[int]) -> "Table":
        """These rows, split into cells and checked against the header."""
        body = self.body.take(positions)
        table = dataclasses.replace(self, body=body, lines=[self.lines[p] for p in positions])
        if self.is_text and {*map(len, body.rows)} != {len(self.header)}:
            table._check_widths()
        return table

    def _check_widths(self) -> None:
        """An unquoted 1,234 or a lost cell would move numbers into the wrong column."""
        rows = [self.body.row(position) for position in range(len(self))]
        named = max(index for index, name in enumerate(self.header) if name) + 1
        shortest = min(map(len, rows), default=0)
        short = [line for line, row in zip(self.lines, rows, strict=True) if len(row) < named]
        for line, row in zip(self.lines, rows, strict=True):
            if len(row) > len(self.header) and (len(row) > shortest or any(row[named:])):
                raise InputError(
                    f"{self.name}, line {line} has {len(row)} cells, but the header names {named}. "
                    f"Remove or quote any '{self.body.separator}' inside a number or a text."
                )
        # Some programs leave out trailing empty cells, but then they do so on many rows.
        if len(short) == 1:
            raise InputError(
                f"{self.name}, line {short[0]} has {shortest} cells, but the header names {named}. "
                "Add the missing ones, even if empty, or if the file was cut short, fetch it again."
            )

    def locate(self, column: int) -> Locate:
        unit = "line" if self.is_text else "row"
        return lambda row: f"{self.name}, {unit} {self.lines[row]}, column '{self.header[column]}'"

    def dates(self) -> list[dt.date]:
        """The date of each row of a long table, or of each date column of a wide one."""
        if not self.date_columns:
            return parse_dates(self.texts(self.time_column), self.locate(self.time_column))
        cells = [self.header[index] for index in self.date_columns]
        return parse_dates(cells, lambda _: f"{self.name}, header")

    def numbers(self, column: int, kind: Kind) -> Float[np.ndarray, " row"]:
        return self._parse(self.body.column(column), self.locate(column), kind)

    def counts(
        self, column: int, kind: Kind, missing: Sequence[str] = ()
    ) -> Float[np.ndarray, "limit row"]:
        """The lower and upper limit of each cell, which differ where it is censored, as `<5`."""
        cells = self.body.column(column)
        if _are_digits(cells):
            return np.tile(np.fromiter(map(float, cells), float, len(cells)), (2, 1))
        odd = {cell for cell in cells if isinstance(cell, str) and not cell.isdecimal()}
        bounded: dict[Cell, Censored] = {x: found for x in odd if (found := censored(x))}
        bare: dict[Cell, str] = {x: found.number for x, found in bounded.items()}
        bare |= dict.fromkeys(missing, "")
        numbers = self._parse([bare.get(x, x) for x in cells], self.locate(column), kind)
        is_whole = kind != "measurement" and not np.nansum(numbers % 1)
        both = np.tile(numbers, (2, 1))
        for row, cell in enumerate(cells if bounded else ()):
            if cell in bounded:
                both[:, row] = bounded[cell].limits(numbers[row], is_whole=is_whole)
        return both

    def across(self, position: int, kind: Kind) -> Float[np.ndarray, " date"]:
        """One row of a wide table."""
        row, columns = self.body.row(position), self.date_columns
        cells = [row[index] if index < len(row) else "" for index in columns]
        return self._parse(cells, lambda i: self.locate(columns[i])(position), kind)

    def numeric_columns(self, missing: Sequence[str] = ()) -> list[int]:
        """The named columns that hold mostly numbers, other than dates, places and row numbers."""
        other = {"", "unnamed0", *headings.TIME, *headings.PLACE, *headings.POPULATION}
        other.update(*headings.GROUPS.values(), headings.VINTAGE)
        found = []
        for index, key in enumerate(self.keys):
            if key not in other and index not in (
                self.time_column,
                *self.dated_columns,
                *self.roles.values(),
            ):
                cells = (
                    x for x in self.body.cells(index) if x not in missing and not is_missing(x)
                )
                filled = list(itertools.islice(cells, 50))
                if sum(is_number(str(x).lstrip(SIGNS)) for x in filled) > len(filled) / 2:
                    found.append(index)
        return found

    def _parse(self, cells: Sequence[Cell], locate: Locate, kind: Kind) -> np.ndarray:
        if self.decimal:
            return parse_with(self.decimal, cells, locate)
        return parse_numbers(
            cells,
            locate,
            kind=kind,
            context=self._sample(),
            separator=self.body.separator,
            guesses=self.guesses,
        )

    def _sample(self) -> Iterator[Cell]:
        for position in range(0, len(self), len(self) // 200 + 1):
            yield from self.body.row(position)


def _are_digits(cells: Sequence[Any]) -> bool:
    is_filled = {*map(type, cells)} == {str} and all(cells)
    return is_filled and "".join(cells).isdecimal() and max(map(len, cells)) < _DIGITS
