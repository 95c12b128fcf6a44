"""Numbers with a decimal point or comma, and with or without thousands separators."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from epijax.datasets.dates import Locate
from epijax.runtime.errors import InputError

Cell = str | float
"""Text, or a number that a workbook or DataFrame already held as one."""

Kind = Literal["count", "index", "level"]
"""What is known of a column: counts are whole as a rule, and an index is at most 100."""

_MISSING = re.compile(
    r"|n[./]?[ad]\.?|nan|null|none|missing|suppressed|<na>|[-\u2013\u2014.:?*]+|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_CENSORED = re.compile(
    r"(?:(?P<sign>[<>]=?|[\u2264\u2265])|(?P<least>\d{1,3}) ?(?:-|to))"
    r" ?(?P<number>\d{1,9}(?:\.\d\d?)?)"
)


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


def is_missing(cell: Cell) -> bool:
    value = _read(cell, ".")
    return value is not None and math.isnan(value)


def is_number(cell: Cell) -> bool:
    return not is_missing(cell) and any(_read(cell, mark) is not None for mark in _PATTERNS)


def limits(cell: Cell) -> tuple[float, float] | None:
    """The least and most that a censored count such as `<5`, `1-4` or `>100` can be."""
    match = _CENSORED.fullmatch(cell) if isinstance(cell, str) else None
    if match is None:
        return None
    sign, number = match["sign"], float(match["number"])
    if match["least"]:
        return (float(match["least"]), number) if float(match["least"]) < number else None
    strict = sign in "<>" and not number % 1
    if sign[0] in "<\u2264":
        return 0, max(number - strict, 0)
    return number + strict, math.inf


def parse_numbers(
    cells: Sequence[Cell], locate: Locate, *, kind: Kind, context: Iterable[Cell], separator: str
) -> Float[np.ndarray, " row"]:
    """Read a column under the one decimal mark that suits all of it.

    `context`, the file's other cells, and its `separator` are evidence where both marks do.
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
    if mark := _settle(readings, differs, kind, _marks_in(context), separator):
        return readings[mark]
    position = int(differs.argmax())
    raise InputError(
        f"{locate(position)}: the number '{cells[position]}' is ambiguous: it could be "
        f"{point[position]:g} or {comma[position]:g}, as the mark may be a decimal or a thousands "
        f"separator. {_REMEDY}"
    )


def _mixed(
    cells: Sequence[Cell], point: list[float | None], comma: list[float | None], locate: Locate
) -> Float[np.ndarray, " row"]:
    """No one mark suits the column, so each cell must be clear by itself."""
    pairs = list(zip(point, comma, strict=True))
    if (None, None) in pairs:
        position = pairs.index((None, None))
        raise InputError(
            f"{locate(position)}: '{str(cells[position])[:40]}' is not a finite number. "
            "Correct it, or leave the cell empty."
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


def _settle(
    readings: dict[str, np.ndarray], differs: np.ndarray, kind: Kind, used: set[str], separator: str
) -> str | None:
    """The decimal mark of a column in which every mark is followed by exactly three digits."""
    small, large = sorted(readings, key=lambda mark: abs(readings[mark][differs][0]))
    if kind == "index":
        return small
    if used == {large}:
        return large
    # A fixed three decimals would show on every number, the whole ones too.
    all_marked = bool((differs | np.isnan(readings[small])).all())
    if used == {small}:
        return small if all_marked or kind == "level" else None
    if kind == "count" and (readings[small][differs] % 1).any():
        return large
    if separator == "," and (large == "." or all_marked):
        return "."
    return None
