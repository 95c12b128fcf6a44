"""Periods that go by number: ISO and MMWR weeks, months, quarters and years."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.datasets.dates import month_number, quarter_in
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.numerals import is_number
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import snake_case
from epijax.runtime.errors import InputError

WEEKS = {"iso": "ISO weeks, from Monday to Sunday", "mmwr": "MMWR weeks, from Sunday to Saturday"}
WEEK = 7
MONTHS = {1: "month", 3: "quarter", 12: "year"}

_YEAR = r"(?P<y>(?:1[5-9]|2[01])\d\d)"
_MARK = "(?:w|kw|s|ew|wk|week)_?"
_MARKED_WEEK = (rf"{_YEAR}_?{_MARK}(?P<n>\d\d?)", rf"{_MARK}(?P<n>\d\d?)_{_YEAR}")
_NUMBERED = (rf"{_YEAR}_(?P<n>\d\d?)", rf"{_YEAR}(?P<n>\d\d)", rf"(?P<n>\d\d?)_{_YEAR}")
_NAMED_MONTH = (
    rf"{_YEAR}_?m(?P<n>\d\d?)",
    rf"(?P<n>[a-z]{{3,}})_?{_YEAR}",
    rf"{_YEAR}_?(?P<n>[a-z]{{3,}})",
)
_COUNTED = {
    "week": "w|wk|week|kw|ew|epi_?week|woche|semaine|semana|settimana",
    "month": "month|monat|mois|mese?",
    "t": r"\D*",
}
_NO_DECIMALS = re.compile(r"\.0+\b")
_WEEKLY = re.compile("week|wk|woche|semai|seman|settim")

_Number = tuple[int, int]
"""A year, and the number of a period in it."""


class Numbered(NamedTuple):
    """Each row's period (start, end], as the ordinals of dates."""

    start: Float[np.ndarray, " row"]
    end: Float[np.ndarray, " row"]
    words: str
    columns: tuple[int, ...]
    guess: str = ""


def read(table: Table, column: int, weeks: str | None) -> Numbered | None:
    """The periods that this column and its neighbours number, if they do."""
    cells = table.texts(column)
    year, month, week = (table.column(role) for role in ("year", "month", "week"))
    if _mostly(cells, quarter_in):
        numbers = _parse(table, (column,), "a quarter", _quarter)
        return _months([(y, 3 * n - 2) for y, n in numbers], 3, (column,))
    if _mostly(cells, lambda cell: _number(cell, _MARKED_WEEK)):
        is_iso = _mostly(cells, lambda cell: "-W" in cell) and not _says_mmwr(table)
        return _weeks(table, (column,), weeks or ("iso" if is_iso else None))
    if _mostly(cells, _month) and not _mostly(cells, lambda cell: _number(cell, _NUMBERED)):
        return _months(_parse(table, (column,), "a month", _month), 1, (column,))
    if _mostly(cells, lambda cell: _number(cell, _NUMBERED)) and not _are_decimals(table, column):
        largest = max((_number(cell, _NUMBERED) or (0, 0))[1] for cell in set(cells))
        is_weekly = weeks or column == week or _WEEKLY.search(table.keys[column])
        if column != month and (is_weekly or largest > 12):
            return _weeks(table, (column,), weeks)
        guess = "" if column == month else "the periods are taken as months; --weeks iso says weeks"
        found = _months(_parse(table, (column,), "a month", _month), 1, (column,))
        return found._replace(guess=guess)
    if year is None or not _mostly(
        table.texts(year), lambda cell: re.fullmatch(_YEAR, _NO_DECIMALS.sub("", cell))
    ):
        return None
    return _in_parts(table, column, year, weeks)


def period_in(heading: str) -> tuple[str, str] | None:
    """If a column is headed by a period: how a column of such periods is headed, and its cell."""
    if _number(heading, _MARKED_WEEK):
        return "week", heading
    if _number(heading, _NUMBERED + _NAMED_MONTH):
        return "period", heading
    text = snake_case(heading)
    if re.fullmatch(_YEAR, text):
        return "year", text
    for unit, words in _COUNTED.items():
        if match := re.fullmatch(rf"(?:{words})_?(\d{{1,3}})", text):
            return unit, match[1]
    return ("month", text) if text.isalpha() and month_number(text) else None


def are_plain(table: Table, column: int) -> bool:
    """Whether the periods are mere numbers. Weeks that start again need their year."""
    cells = table.texts(column)
    if not all(map(is_number, set(cells))):
        return False
    numbers = set(table.numbers(column, "index").tolist())
    if column == table.column("week") and {1, 52} <= numbers and not numbers >= {25, 26, 27}:
        raise table.lacks("the year of each week", "Name its column with --column year=HEADING.")
    return True


def months_later(days: np.ndarray, months: int) -> np.ndarray:
    """From the ordinals of the first days of months to those of later months."""
    dates = np.datetime64("0001-01-01") + (days - 1).astype(int).astype("m8[D]")
    later = (dates.astype("M8[M]") + np.timedelta64(months, "M")).astype("M8[D]")
    return np.asarray(days + (later - dates).astype(float))


def _in_parts(table: Table, column: int, year: int, weeks: str | None) -> Numbered | None:
    """The year has a column of its own."""
    month, week, day = table.column("month"), table.column("week"), table.find(["day"])
    quarter = table.find(["quarter"])
    if month is not None and day is not None:
        days = np.array(_parse(table, (year, month, day), "a date", _day), float)[:, 1]
        return Numbered(days - 1, days, "days", (year, month, day))
    if week is not None and column in (week, year):
        return _weeks(table, (year, week), weeks)
    if month is not None and column in (month, year):
        return _months(_parse(table, (year, month), "a month", _month), 1, (year, month))
    if column == quarter:
        numbers = _parse(table, (year, column), "a quarter", _quarter)
        return _months([(y, 3 * n - 2) for y, n in numbers], 3, (year, column))
    if column == year:
        numbers = _parse(table, (year,), "a year", lambda cell: _month(f"{cell} 1"))
        return _months(numbers, 12, (year,))
    return None


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    distinct = set(cells)
    return 2 * sum(bool(test(cell)) for cell in distinct) > len(distinct)


def _are_decimals(table: Table, column: int) -> bool:
    """2020.5 is a time, unless the heading says that it is a week or a month."""
    is_named = column in (table.column("week"), table.column("month"))
    return not is_named and any(re.fullmatch(r"\d+\.\d+", cell) for cell in table.texts(column))


def _says_mmwr(table: Table) -> bool:
    return any("mmwr" in key or key in ("epiweek", "epiyear") for key in table.keys)


def _number(cell: str, patterns: Sequence[str]) -> _Number | None:
    for pattern in patterns:
        if match := re.fullmatch(pattern, snake_case(_NO_DECIMALS.sub("", cell))):
            number = int(match["n"]) if match["n"].isdecimal() else month_number(match["n"])
            return None if number is None else (int(match["y"]), number)
    return None


def _month(cell: str) -> _Number | None:
    found = _number(cell, _NUMBERED + _NAMED_MONTH)
    return found if found and 1 <= found[1] <= 12 else None


def _quarter(cell: str) -> _Number | None:
    found = quarter_in(cell) or quarter_in(cell.replace(" ", "Q"))
    return (int(found[:4]), int(found[-1])) if found else None


def _day(cell: str) -> _Number | None:
    month, _, day = cell.rpartition(" ")
    try:
        date = dt.date(*(_month(month) or (0, 0)), int(day))
    except ValueError:
        return None
    return date.year, date.toordinal()


def _parse(
    table: Table, columns: Sequence[int], what: str, parse: Callable[[str], _Number | None]
) -> list[_Number]:
    cells = list(map(" ".join, zip(*map(table.texts, columns), strict=True)))
    found = {}
    for cell in dict.fromkeys(cells):
        if (number := parse(_NO_DECIMALS.sub("", cell))) is None:
            where = table.locate(columns[-1])(cells.index(cell))
            raise InputError(f"{where}: '{cell}' is not {what}. Correct it, or remove the row.")
        found[cell] = number
    return [found[cell] for cell in cells]


def _months(numbers: Sequence[_Number], length: int, columns: tuple[int, ...]) -> Numbered:
    firsts = np.array([dt.date(year, month, 1).toordinal() for year, month in numbers], float)
    return Numbered(firsts - 1, months_later(firsts, length) - 1, f"{MONTHS[length]}s", columns)


def _week_end(year: int, week: int, numbering: str) -> int | None:
    """In both numberings, week 1 is the one with the 4th of January."""

    def first_end(year: int) -> int:
        fourth = dt.date(year, 1, 4)
        last_weekday = 6 if numbering == "iso" else 5
        return fourth.toordinal() + (last_weekday - fourth.weekday()) % WEEK

    end = first_end(year) + WEEK * (week - 1)
    return end if week >= 1 and end < first_end(year + 1) else None


def _weeks(table: Table, columns: tuple[int, ...], numbering: str | None) -> Numbered:
    numbers = _parse(table, columns, "a week", lambda x: _number(x, _MARKED_WEEK + _NUMBERED))
    ends = {name: {each: _week_end(*each, name) for each in set(numbers)} for name in WEEKS}
    guess = ""
    if numbering is None:
        likely = ["mmwr", "iso"] if _says_mmwr(table) else ["iso", "mmwr"]
        numbering, other = sorted(likely, key=lambda name: None in ends[name].values())
        if not any(numbering in key for key in table.keys if key in headings.TIME):
            guess = f"the weeks are taken as {WEEKS[numbering]}; --weeks {other} changes that"
    days = [ends[numbering][each] for each in numbers]
    if None in days:
        row = days.index(None)
        raise InputError(
            f"{table.locate(columns[-1])(row)}: {numbers[row][0]} has no week {numbers[row][1]} "
            f"in {WEEKS[numbering]}. Correct it, or choose with --weeks iso or --weeks mmwr."
        )
    last = np.array(days, float)
    return Numbered(last - WEEK, last, WEEKS[numbering], columns, guess)
