"""Dates and quarters in the spellings that people and spreadsheets use."""

import datetime as dt
import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence

from epijax.datasets.text import snake_case
from epijax.runtime.errors import InputError

Locate = Callable[[int], str]
"""Names the file and row of the cell at a position, for messages."""

_Fields = tuple[int, int, int]

# How each month begins in English, Italian, French, German and Spanish.
_MONTHS = (
    "jan|gen|ene", "feb|fev", "mar|mrz", "apr|avr|abr", "may|mag|mai", "jun|giu|juin",
    "jul|lug|juil", "aug|ago|aou", "sep|set", "oct|ott|okt", "nov", "dec|dic|dez",
)  # fmt: skip
_CLOCK = re.compile(r"(?:T|,?\s+)\d{1,2}[:.]\d\d(?:[:.]\d\d(?:\.\d+)?)?\s*(?:[AP]M)?\s*"
                    r"(?:Z|UTC|GMT|[+-]\d\d:?\d\d)?$", re.IGNORECASE)  # fmt: skip
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*_")
_YEAR_FIRST = re.compile(
    r"(\d{4})(?:[-/.年년] ?(\d\d?)[-/.月월] ?(\d\d?)[.日일]?|(\d\d)(\d\d)(?:\.0+)?)"
)
_YEAR_LAST = re.compile(r"X?(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)")  # R prefixes headings with X
_SERIAL = re.compile(r"([2-6]\d{4})(?:[.,]\d+)?")
_NAMED_MONTH = (
    re.compile(r"x?(?P<d>\d\d?)(?:st|nd|rd|th)?_?(?P<m>[a-z]{3,})_?(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<m>[a-z]{3,})_?(?P<d>\d\d?)(?:st|nd|rd|th)?_(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<y>\d{4})_?(?P<m>[a-z]{3,})_?(?P<d>\d\d?)"),
)
_QUARTER = (
    re.compile(r"(?P<y>\d{4})\W*[QT](?P<q>[1-4])", re.IGNORECASE),
    re.compile(r"[QT](?P<q>[1-4])\W*(?P<y>\d{4})", re.IGNORECASE),
)
_SPREADSHEET_EPOCH = dt.date(1899, 12, 30)
_REMEDY = "Write the dates as YYYY-MM-DD."


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < 69 else 1900)


@functools.lru_cache(maxsize=16384)
def _readings(cell: str) -> tuple[_Fields, ...]:
    """Year, month and day: one reading, or day first, month first and perhaps year first."""
    text = _CLOCK.sub("", unicodedata.normalize("NFKC", cell).strip())
    if re.fullmatch(r"(19|20)([,. ]\d{3}){2}", text):  # 20200224, formatted as a number.
        text = re.sub(r"\D", "", text)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(group) for group in match.groups() if group)
        return ((year, month, day),)
    if match := _YEAR_LAST.fullmatch(text):
        a, b, c = match.groups()
        year_first = [(_year(a), int(b), int(c))] if len(a) == len(c) == 2 else []
        return ((_year(c), int(b), int(a)), (_year(c), int(a), int(b)), *year_first)
    if match := _SERIAL.fullmatch(text):
        date = _SPREADSHEET_EPOCH + dt.timedelta(int(match[1]))
        return ((date.year, date.month, date.day),)
    words = _WEEKDAY.sub("", snake_case(text))
    for pattern in _NAMED_MONTH:
        if (match := pattern.fullmatch(words)) and (number := month_number(match["m"])):
            return ((_year(match["y"]), number, int(match["d"])),)
    return ()


def month_number(word: str) -> int | None:
    return next((n for n, beginnings in enumerate(_MONTHS, 1) if re.match(beginnings, word)), None)


def _date(year: int, month: int, day: int) -> dt.date | None:
    try:
        return dt.date(year, month, day) if 1500 <= year < 2200 else None
    except ValueError:
        return None


def quarter_in(cell: str) -> str | None:
    for pattern in _QUARTER:
        if match := pattern.fullmatch(cell):
            return f"{match['y']}Q{match['q']}"
    return None


@functools.lru_cache(maxsize=4096)
def looks_like_date(cell: str) -> bool:
    """Whether a cell has the shape of a date or a quarter, be it a possible one or not."""
    return len(cell) < 60 and bool(_readings(cell) or quarter_in(cell))


def parse_dates(
    cells: Sequence[str], locate: Locate, *, steps: Sequence[int] = (1, 7)
) -> list[dt.date]:
    """Read a column of dates, with day and month in the one order that suits all of them.

    Where several orders give possible dates, the one whose dates lie `steps` days apart wins.
    """
    spellings = list(dict.fromkeys(cells))
    if len(spellings) < len(cells):
        dates = parse_dates(spellings, lambda at: locate(cells.index(spellings[at])), steps=steps)
        return list(map(dict(zip(spellings, dates, strict=True)).__getitem__, cells))
    readings = [_readings(cell) for cell in cells]
    for position, found in enumerate(readings):
        if not found:
            raise InputError(f"{locate(position)}: '{cells[position]}' is not a date. {_REMEDY}")
    orders = [
        [_date(*found[order if order < len(found) else 0]) for found in readings]
        for order in range(max(map(len, readings), default=1))
    ]
    possible = [tuple(filter(None, dates)) for dates in orders if None not in dates]
    if len(orders) == 3 and None not in orders[2] and not _is_regular(possible[-1], steps):
        possible.pop()  # YY/MM/DD is too rare to stand without evidence.
    if not possible:
        position = min(orders[:2], key=lambda dates: dates.count(None)).index(None)
        raise InputError(
            f"{locate(position)}: '{cells[position]}' is not a possible date, with day and month "
            f"in the order of the other rows. {_REMEDY}"
        )
    dates = _settle(list(dict.fromkeys(possible)), cells, locate, steps)
    _refuse_half_swapped(dates, [len(found) == 1 for found in readings], locate)
    return dates


def _is_regular(dates: Sequence[dt.date], steps: Sequence[int]) -> bool:
    gaps = [(b - a).days for a, b in itertools.pairwise(sorted(set(dates)))]
    regular = [gap for gap in gaps if gap in steps]
    return len(regular) >= 2 and 2 * sum(regular) >= sum(gaps)


def _settle(
    possible: list[tuple[dt.date, ...]], cells: Sequence[str], locate: Locate, steps: Sequence[int]
) -> list[dt.date]:
    regular = [dates for dates in possible if _is_regular(dates, steps)] or possible
    if len(regular) == 1:
        return list(regular[0])
    one, other = regular[:2]
    position = next(i for i in range(len(cells)) if one[i] != other[i])
    raise InputError(
        f"{locate(position)}: the date '{cells[position]}' is ambiguous: it could be "
        f"{one[position]:%d %B %Y} or {other[position]:%d %B %Y}, and no other row settles the "
        f"order of day and month. {_REMEDY}"
    )


def _refuse_half_swapped(dates: list[dt.date], certain: list[bool], locate: Locate) -> None:
    """A spreadsheet of the other convention swaps days 1 to 12, and leaves the rest as text."""
    if all(certain) or any(date.day > 12 for date in itertools.compress(dates, certain)):
        return
    swapped = [
        date.replace(month=date.day, day=date.month) if sure else date
        for date, sure in zip(dates, certain, strict=True)
    ]
    if max(swapped) - min(swapped) < max(dates) - min(dates):
        raise InputError(
            f"{locate(certain.index(True))}: the dates are spelt in two ways, and a spreadsheet "
            f"seems to have swapped day and month in some of them. {_REMEDY}"
        )


def parse_quarters(cells: Sequence[str], locate: Locate) -> list[str]:
    """Read `2020-Q1`, `Q1 2020` or a date in each quarter as `2020Q1`."""
    quarters = [quarter_in(cell) for cell in cells]
    if all(quarters):
        return list(filter(None, quarters))
    if any(quarters) or not _readings(cells[0]):
        position = quarters.index(None)
        raise InputError(
            f"{locate(position)}: '{cells[position]}' is not a quarter. Write it like 2020-Q1."
        )
    dates = parse_dates(cells, locate, steps=range(89, 93))
    return [f"{date.year}Q{(date.month + 2) // 3}" for date in dates]


def lone_date(value: object) -> dt.date:
    """One date in any spelling that allows only one reading. The error completes 'but ...'."""
    if isinstance(value, dt.date):
        return value.date() if isinstance(value, dt.datetime) else value
    text = str(value).strip()
    readings = () if _SERIAL.fullmatch(text) else _readings(text)[:2]
    dates = {_date(*reading) for reading in readings} - {None}
    if len(dates) > 1:
        raise ValueError("day and month could be either way round. Write it like 2020-07-22")
    if not dates:
        raise ValueError("that is not a date. Write it like 2020-07-22")
    return next(filter(None, dates))


def as_date(value: object, option: str) -> dt.date | None:
    """The value of a date option."""
    try:
        return None if value is None else lone_date(value)
    except ValueError as error:
        raise InputError(f"--{option} is '{value}', but {error}.") from None
