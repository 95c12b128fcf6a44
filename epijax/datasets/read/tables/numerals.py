"""Numbers with a decimal point or comma, and with or without thousands separators."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from epijax.datasets.dates import Locate
from epijax.runtime.errors import InputError

Cell = str | float
"""Text, or a number that a workbook or DataFrame already held as one."""

Kind = Literal["count", "index", "level", "measurement"]
"""Counts are whole as a rule, a level may be, a measurement is not, and an index is at most 100."""

DECIMALS = {"point": ".", "comma": ","}
SIGNS = "<>=\u2264\u2265 "
"""What may stand before the limit of a censored number."""

_MISSING = re.compile(
    r"|n[./]?[ad]\.?|nan|null|none|missing|suppressed|<na>|[-\u2013\u2014.:?*]+|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_CENSORED = re.compile(r"(?:(?P<sign>[<>]=?|[\u2264\u2265])|(?P<least>\d{1,3}) ?(?:-|to)) ?(.+)")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    digits = rf"(?=[{decimal}]?\d)({western}{indian}|\d*)(?:[{decimal}](\d*))?"
    return re.compile(rf"([+-]?){digits}(e[+-]?\d+)? ?(%?)", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_REMEDY = "Save the numbers without thousands separators and with a decimal point, like 1234.5."


def _read(cell: Cell, decimal: str) -> float | None:
    """The cell's value given the decimal mark: NaN if missing, None if it is no such number."""
    if not isinstance(cell, str):
        return None if math.isinf(cell) else cell
    if not cell:
        return math.nan
    if cell.isdecimal() and len(cell) < 300:
        return float(cell)
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if match := _PATTERNS[decimal].fullmatch(text):
        sign, whole, fraction, exponent, percent = match.groups("")
        value = float(f"{sign}{''.join(filter(str.isdecimal, whole))}.{fraction}0{exponent}")
        return None if math.isinf(value) else value / (100 if percent else 1)
    return math.nan if _MISSING.fullmatch(text) else None


@functools.lru_cache(maxsize=4096)
def is_missing(cell: Cell) -> bool:
    value = _read(cell, ".")
    return value is not None and math.isnan(value)


@functools.lru_cache(maxsize=4096)
def is_number(cell: Cell) -> bool:
    return not is_missing(cell) and any(_read(cell, mark) is not None for mark in _PATTERNS)


@dataclass(frozen=True)
class Censored:
    """A cell such as `<5`, `>0.25` or `1-4`. Its `number` is read like the rest of its column."""

    sign: str
    least: float
    number: str

    def limits(self, number: float, *, is_whole: bool) -> tuple[float, float]:
        """A count below 5 is at most 4, but a measurement may be as near to 5 as it likes."""
        if not self.sign:
            return self.least, number
        step = is_whole and self.sign in "<>" and not number % 1
        if self.sign[0] in ">\u2265":
            return number + step, math.inf
        return (0, max(number - step, 0)) if number > 0 or is_whole else (-math.inf, number)


def censored(cell: Cell) -> Censored | None:
    match = _CENSORED.fullmatch(cell) if isinstance(cell, str) else None
    if match is None or not is_number(match[3]):
        return None
    if match["sign"]:
        return Censored(match["sign"], 0, match[3])
    least = float(match["least"])
    return Censored("", least, match[3]) if least < (_read(match[3], ".") or 0) else None


def parse_numbers(
    cells: Sequence[Cell],
    locate: Locate,
    *,
    kind: Kind,
    context: Iterable[Cell] = (),
    separator: str = "",
    guesses: list[str] | None = None,
) -> Float[np.ndarray, " row"]:
    """Read a column under the one decimal mark that suits all of it.

    `context`, the file's other cells, and its `separator` are evidence where both marks do.
    If only counts being whole decides, `guesses` gains a note.
    """
    point = [_read(cell, ".") for cell in cells]
    if None not in point and not any(isinstance(c, str) and ("." in c or "," in c) for c in cells):
        return np.array(point, float)
    comma = [_read(cell, ",") for cell in cells]
    if None in point and None in comma:
        return _mixed(cells, point, comma, locate)
    if None in point or None in comma:
        return np.array(comma if None in point else point, float)
    readings = {".": np.array(point, float), ",": np.array(comma, float)}
    differs = np.abs(readings["."] - readings[","]) > 0
    if not differs.any():
        return readings["."]
    # Every mark is followed by exactly three digits.
    row, used = int(differs.argmax()), _marks_in(context)
    small, large = sorted(readings, key=lambda mark: abs(readings[mark][row]))
    if kind == "index":
        return readings[small]
    if used == {large} or (not used and separator == "," and large == "."):
        return readings[large]
    # A fixed three decimals would show on every count, the whole ones too.
    could_be_decimals = kind != "count" or (differs | np.isnan(readings[small])).all()
    if used != {small} and kind == "count" and (readings[small][differs] % 1).any():
        other = next(name for name, mark in DECIMALS.items() if mark == small)
        if guesses is not None:
            guesses.append(
                f"{locate(row)}: '{cells[row]}' is read as {readings[large][row]:g}, since counts "
                f"are whole; --decimal {other} reads it as {readings[small][row]:g}."
            )
        return readings[large]
    if could_be_decimals and (used == {small} or (separator == "," and small == ".")):
        return readings[small]
    raise InputError(
        f"{locate(row)}: the number '{cells[row]}' is ambiguous: it could be {point[row]:g} or "
        f"{comma[row]:g}. For --cases, say which with --decimal point or --decimal comma. In any "
        "other file, add a fourth decimal, or remove the thousands separators."
    )


def parse_with(decimal: str, cells: Sequence[Cell], locate: Locate) -> Float[np.ndarray, " row"]:
    """Read a column whose decimal mark the user has named."""
    numbers = [_read(cell, DECIMALS[decimal]) for cell in cells]
    if None in numbers:
        row = numbers.index(None)
        raise InputError(
            f"{locate(row)}: '{str(cells[row])[:40]}' is not a number with a decimal {decimal}. "
            "Correct it, or --decimal."
        )
    return np.array(numbers, float)


def _mixed(
    cells: Sequence[Cell], point: list[float | None], comma: list[float | None], locate: Locate
) -> Float[np.ndarray, " row"]:
    """No one mark suits the column, so each cell must be clear by itself."""
    pairs = list(zip(point, comma, strict=True))
    if (None, None) in pairs:
        position = pairs.index((None, None))
        raise InputError(
            f"{locate(position)}: '{str(cells[position])[:40]}' is not a finite number. "
            "Correct it, write a limit like <5, or leave the cell empty."
        )
    for position, (one, other) in enumerate(pairs):
        if one and other and abs(one - other) > 0:
            raise InputError(
                f"{locate(position)}: the number '{cells[position]}' is ambiguous, since other "
                f"rows use both decimal points and decimal commas. {_REMEDY}"
            )
    return np.array([other if one is None else one for one, other in pairs], float)


def _marks_in(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    marks = set()
    for cell in cells:
        fitting = [mark for mark in _PATTERNS if _read(cell, mark) is not None]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks
