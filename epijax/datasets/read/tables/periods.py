"""The period of each row, from its date or from the number of its week, month or year."""

import datetime as dt
import functools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from epijax.datasets.dates import looks_like_date, parse_dates, quarter_in
from epijax.datasets.read.tables import headings, numbered
from epijax.datasets.read.tables.numbered import MONTHS, WEEK
from epijax.datasets.read.tables.numerals import is_missing
from epijax.datasets.read.tables.table import FIRST_DAY, LAST_DAY, OF_THE_FILE, Table
from epijax.datasets.text import quoted
from epijax.runtime.errors import InputError

_FROM = re.compile("from|von|desde|fra$|^dal?$|^du$")
_REPORTED = re.compile(f"report|notif|{OF_THE_FILE.pattern}")
_COMMON = 0.15  # The share of the gaps between rows that makes theirs the file's own step.
_LATE = 1.5  # In steps. A report that is less late covers its whole gap; a later one follows a gap.


@dataclass(frozen=True, eq=False)
class Periods:
    """The distinct periods of a table, in order. Dates are held as their ordinals.

    Attributes:
        position: Each row's period.
        start: A period is the interval (start, end].
        dated: Whether there is a calendar.
        words: The calendar in words.
        columns: Where the periods were read.
        guess: What was assumed, with the option that changes it.
    """

    position: Int[np.ndarray, " row"]
    start: Float[np.ndarray, " period"]
    end: Float[np.ndarray, " period"]
    dated: bool
    words: str
    columns: tuple[int, ...] = ()
    guess: str = ""

    def without_gaps(self) -> "Periods":
        """Every day from the first to the last, if the dates keep to no longer period."""
        is_irregular = len(self.columns) == 1 and (np.diff(self.end) % WEEK).any()
        is_scattered = is_irregular and unit_of(usual_step(self.end)) in ("day", "period")
        if not self.dated or not (is_scattered or (self.end - self.start == 1).all()):
            return self
        days = np.arange(self.end[0], self.end[-1] + 1)
        position = (self.end[self.position] - days[0]).astype(int)
        return replace(self, position=position, start=days - 1, end=days, words="days")

    def one_for_each_row(self) -> "Periods":
        order = np.argsort(self.position, kind="stable")
        at = self.position[order]
        return replace(self, position=np.argsort(order), start=self.start[at], end=self.end[at])


def usual_step(times: np.ndarray) -> float:
    """The shortest gap that is common, since missing reports only ever lengthen one."""
    if len(times) > 1 and (times[1:] - times[:-1] == 1).all():
        return 1.0
    gaps, counts = np.unique(np.diff(np.unique(times)).round(9), return_counts=True)
    common = gaps[counts >= _COMMON * counts.sum()]
    if len(common) and abs(common[0] - WEEK) == 1 and WEEK in gaps:  # Moved by a holiday.
        return WEEK
    return float(next(iter([*common, *gaps]), 1))


def unit_of(step: float) -> str:
    days = {
        "day": (1, 1),
        "week": (7, 7),
        "month": (28, 31),
        "quarter": (90, 92),
        "year": (365, 366),
    }
    return next((unit for unit, (least, most) in days.items() if least <= step <= most), "period")


def ordinals(dates: Sequence[dt.date]) -> Float[np.ndarray, " date"]:
    return np.array([date.toordinal() for date in dates], float)


def read_periods(table: Table, weeks: str | None, *, counts: bool) -> Periods:
    """`counts` says whether the rows count what happened in a period."""
    if table.date_columns or "start" in table.roles:
        return _read(table, weeks, counts)
    column = table.time_column
    if table.date_like_columns == table.dated_columns == [column] and _are_dates(
        table.spellings(column)
    ):
        return _read_once(_SameDates(table), weeks, counts)
    return _read(table, weeks, counts)


@functools.lru_cache(maxsize=4)
def _are_dates(cells: frozenset[str]) -> bool:
    return 2 * sum(looks_like_date(x) and not quarter_in(x) for x in cells) >= len(cells)


class _SameDates:
    """A table with one column of dates, equal to those of other places with the same dates."""

    def __init__(self, table: Table) -> None:
        dates = table.time_column, *table.texts(table.time_column)
        self.table, self._key = table, (table.header, *table.roles.items(), dates)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameDates) and self._key == other._key


@functools.lru_cache(maxsize=4)
def _read_once(calendar: _SameDates, weeks: str | None, counts: bool) -> Periods:
    return _read(calendar.table, weeks, counts)


def _read(table: Table, weeks: str | None, counts: bool) -> Periods:
    if table.date_columns:
        return _from_dates(table, table.dates(), None, counts=counts)
    column = table.time_column
    if not _are_dates(table.spellings(column)) or (
        table.keys[column] in headings.ELAPSED and column not in table.dated_columns
    ):
        return _from_numbers(table, column, weeks, counts=counts)
    first, last, guess = _column_of_first_days(table, column), column, ""
    if first in (None, column) and (pair := _bounding_columns(table, column)):
        first, last = pair
        option = quoted(f"end={table.header[column]}")
        guess = (
            f"each period is taken to run from '{table.header[first]}' to "
            f"'{table.header[last]}'; --column {option} reads that column alone"
        )
    if first is None or first == last:
        return _from_dates(table, table.dates(), column, counts=counts, are_first=first == column)
    starts, ends = days_in(table, first), days_in(table, last)
    if (wrong := starts > ends).any():
        raise InputError(f"{table.locate(first)(int(wrong.argmax()))}: it starts after it ends.")
    if (starts < ends).all() and len(np.intersect1d(starts, ends)) >= len(set(ends)) / 2:
        ends = ends - 1  # Each ends on the day that the next begins.
    words = f"periods from '{table.header[first]}' to '{table.header[last]}'"
    return _distinct(table, starts - 1, ends, words, (first, last), guess)


def days_in(table: Table, column: int) -> Float[np.ndarray, " row"]:
    return ordinals(parse_dates(table.texts(column), table.locate(column)))


def days_if_given(table: Table, column: int) -> Float[np.ndarray, " row"]:
    """NaN for an empty cell."""
    cells, locate = table.texts(column), table.locate(column)
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    days = np.full(len(cells), np.nan)
    if rows:
        dates = parse_dates([cells[row] for row in rows], lambda at: locate(rows[at]))
        days[rows] = ordinals(dates)
    return days


def other_dates(table: Table, used: Collection[int | None]) -> Iterator[tuple[int, np.ndarray]]:
    """The columns without a role that date every row, each with its days."""
    for column in sorted({*table.date_like_columns} - {*used, *table.roles.values()}):
        try:
            days = days_in(table, column)
        except InputError:
            continue
        yield column, days


def _bounding_columns(table: Table, column: int) -> tuple[int, int] | None:
    """This column and another, if their dates bound periods that follow one another."""
    if "end" in table.roles or "start" in table.roles:
        return None
    for other, days in other_dates(table, [column]):
        own = days_in(table, column)
        first, last = (column, other) if own[0] < days[0] else (other, column)
        starts, ends = np.unique([own, days] if first == column else [days, own], axis=1)
        between = starts[1:] - ends[:-1]
        is_denied = LAST_DAY.search(table.keys[first]) or _REPORTED.search(table.keys[other])
        is_said = _FROM.search(table.keys[first]) or FIRST_DAY.search(table.keys[first])
        is_tiling = np.median(ends - starts) > 1 and 2 * (between <= 1).sum() > len(between)
        are_periods = (starts <= ends).all() and (between >= 0).all()
        if are_periods and (is_said or is_tiling) and not is_denied:
            return first, last
    return None


def _column_of_first_days(table: Table, column: int) -> int | None:
    if "start" in table.roles or "end" in table.roles:
        return table.roles.get("start")
    if FIRST_DAY.search(table.keys[column]):
        return column
    firsts = (at for at in table.dated_columns if FIRST_DAY.search(table.keys[at]))
    return next(firsts, None) if LAST_DAY.search(table.keys[column]) else None


def _from_numbers(table: Table, column: int, weeks: str | None, *, counts: bool) -> Periods:
    if found := numbered.read(table, column, weeks):
        return _distinct(table, found.start, found.end, found.words, found.columns, found.guess)
    if not numbered.are_plain(table, column):
        return _from_dates(table, table.dates(), column, counts=counts)  # It names the flaw.
    times, position = np.unique(table.numbers(column, "index"), return_inverse=True)
    lengths = _lengths(times, usual_step(times))
    guess = (
        f"'{table.header[column]}' is taken as time in the model's own unit, with no calendar; "
        "--column date=HEADING names another column"
    )
    start = np.where(lengths == _gaps(times), np.append(0, times[:-1]), times - lengths)
    return Periods(position, start, times, False, "plain numbers", (column,), guess)


def _from_dates(
    table: Table,
    dates: Sequence[dt.date],
    column: int | None,
    *,
    counts: bool,
    are_first: bool = False,
) -> Periods:
    """Each date is its period's last day, unless it is known or seen to be the first."""
    days, position = np.unique(ordinals(dates), return_inverse=True)
    step, columns = usual_step(days), () if column is None else (column,)
    key, heading = ("", "") if column is None else (table.keys[column], table.header[column])
    is_open = bool(key) and not (are_first or "end" in table.roles or LAST_DAY.search(key))
    guess = ""
    are_mondays = step == WEEK and not ((days - 1) % WEEK).any()
    if is_open and ((counts and _months_in(days)) or (are_mondays and key in headings.WEEK)):
        are_first = True
        option = quoted(f"end={heading}")
        guess = f"each date is taken as a period's first day; --column {option} changes that"
    if months := _months_in(days if are_first else days + 1):
        other = numbered.months_later(days, months) if are_first else None
        start = days - 1 if are_first else numbered.months_later(days + 1, -months) - 1
        end = days if other is None else other - 1
        return Periods(position, start, end, True, f"{MONTHS[months]}s", columns, guess)
    if are_first:
        start, end = days - 1, days - 1 + _lengths(-days[::-1], step)[::-1]
    else:
        start, end = days - _lengths(days, step), days
    if is_open and counts and step > 1 and not are_first:
        guess = (
            f"each count is taken to cover the {step:g} days up to its date; "
            f"--column {quoted(f'start={heading}')} makes that the first of them"
        )
    words = {1: "days", WEEK: f"weeks that end on {dt.date.fromordinal(int(end[-1])):%A}"}
    named = words.get(int(step), f"periods of {step:g} days")
    return Periods(position, start, end, True, named, columns, guess)


def _gaps(times: np.ndarray) -> np.ndarray:
    return np.diff(times, prepend=-np.inf)


def _lengths(times: np.ndarray, step: float) -> np.ndarray:
    return np.where(_gaps(times) < _LATE * step, _gaps(times), step)


def _months_in(days: np.ndarray) -> int:
    """The months in a period, if every day is the first of a month; else 0."""
    dates = [dt.date.fromordinal(int(day)) for day in days]
    if len(dates) < 2 or any(date.day != 1 for date in dates):
        return 0
    step = int(usual_step(np.array([12 * date.year + date.month for date in dates])))
    return step if step in MONTHS else 1


def _distinct(
    table: Table,
    start: np.ndarray,
    end: np.ndarray,
    words: str,
    columns: tuple[int, ...],
    guess: str = "",
) -> Periods:
    ends, first, position = np.unique(end, return_index=True, return_inverse=True)
    if (other := start != start[first][position]).any():
        where = table.locate(columns[0])(int(other.argmax()))
        raise InputError(f"{where}: periods of different lengths end on one day. Keep one kind.")
    return Periods(position, start[first], ends, True, words, columns, guess)
