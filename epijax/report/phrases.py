"""Numbers, dates and parameters in words, with the digits that their error supports."""

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.changes import first_word
from epijax.model.parameters import declarations

_SIZES = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"), (1, ""))
_BEFORE = "$€£¥₹"
_FINE = 40  # the width below which an interval has decimals
_VAGUE = 10  # an interval's width over its centre, from which each number has digits of its own
_NOISE = 1e-7  # of a quantity's usual size, below which a solver's result is nil


def rounded(values: Sequence[float], error: float = 0, *, words: bool = False) -> list[str]:
    """Numbers to one last digit: the error's second, or without an error the largest's fourth.

    With `words`, large ones are in millions or billions.
    """
    largest = max((abs(x) for x in values if math.isfinite(x)), default=0)
    has_error = math.isfinite(error) and error > _NOISE * largest
    reference = error if has_error else largest
    last = math.floor(math.log10(reference)) - (1 if has_error else 3) if reference else 0
    if largest:  # past three digits, the error's first is enough
        leading = math.floor(math.log10(largest))
        last = max(last, leading - 5, min(leading - 2, last + 1) if has_error else last)
    if not has_error and 100 <= largest < 1e6:  # an exact count keeps its units
        last = 0
    size, word = next((x for x in _SIZES if words and largest >= x[0]), _SIZES[-1])
    places = max(round(math.log10(size)) - last, 0)

    def one(value: float) -> str:
        if not math.isfinite(value):
            return "" if math.isnan(value) else f"{value:g}"
        if largest >= 1e15 or (reference < 1e-6 and 0 < largest < 1e-5):
            return f"{value:.{max(math.floor(math.log10(largest)) - last, 0)}e}"
        text = f"{round(value, -last) / size + 0:,.{places}f}"
        return (text if has_error or "." not in text else text.rstrip("0").rstrip(".")) + word

    return [one(float(value)) for value in values]


def amount(value: float, error: float = 0, unit: str = "") -> str:
    """In a sentence: `1,240`, `3.4 million people` or `€12 billion`."""
    return _with_unit(rounded([value], error, words=True)[0], unit)


def interval(
    centre: float, lower: float, upper: float, unit: str = "", level: float | None = 0.95
) -> str:
    """`690 deaths (95%: 640 to 750)`. Without a `level`, as in a table, `690 (640 to 750)`."""
    error = (upper - lower) / 4
    if not error > _NOISE * abs(centre):
        return amount(centre, unit=unit)
    middle, low, high = rounded([centre, lower, upper], error, words=True)
    if centre and lower >= 0 and upper - lower > _VAGUE * abs(centre):
        middle, low, high = (amount(x, abs(x)) for x in (centre, lower, upper))
    word = next((x for _, x in _SIZES if x and high.endswith(x)), "")
    sign = unit if unit and unit in _BEFORE + "%" else ""
    ends = f"{_with_unit(low.removesuffix(word), sign)} to {_with_unit(high, sign)}"
    return f"{_with_unit(middle, unit)} ({f'{100 * level:g}%: ' if level else ''}{ends})"


def count_interval(
    centre: float, lower: float, upper: float, unit: str = "", level: float | None = 0.95
) -> str:
    """`3 deaths (95%: 1 to 6)`."""
    centre, lower, upper = round(centre), round(lower), round(upper)
    if lower == upper or upper - lower >= _FINE:
        return interval(centre, lower, upper, unit, level)
    share = f"{100 * level:g}%: " if level else ""
    return f"{amount(centre, unit=unit)} ({share}{lower:,} to {upper:,})"


def date_interval(model: Model, times: Sequence[float], level: float | None) -> str:
    """As `interval`, of a time and its two ends."""
    middle, low, high = (when(model, round(time)) for time in times)
    return middle + f" ({f'{level:.0%}: ' if level else ''}{low} to {high})" * (low != high)


def without_noise(values: Any, size: Any) -> np.ndarray:
    """What is a rounding error beside this size becomes nil."""
    return np.where(np.abs(values) < _NOISE * np.abs(size), 0.0, values)


def date_in_words(date: Any) -> str:
    day: dt.date = pd.Timestamp(date).date()
    return f"{day.day} {day:%B %Y}"


def when(model: Model, time: float) -> str:
    """`3 March 2021`, or without a calendar `day 12`."""
    return date_in_words(model.date_of(time)) if model.start_date else f"{model.time_unit} {time:g}"


def meaning(model: Model, label: str) -> str:
    """A parameter's description with its unit, for a label such as `mu[2]`. Else nothing."""
    word = first_word(label) if " " not in split_element(label.partition(" (")[0])[0] else ""
    for name, declared in declarations(model).items():
        if word in (name, declared.symbol):
            unit = getattr(declared, "unit", "")
            return f"{declared.description} ({unit})" if unit else declared.description
    return ""


def _with_unit(text: str, unit: str) -> str:
    if unit and unit in _BEFORE:
        return f"-{unit}{text[1:]}" if text.startswith("-") else unit + text
    return text + unit if unit in ("", "%") else f"{text} {unit}"
