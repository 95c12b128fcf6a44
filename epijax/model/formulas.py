"""The text of a measure, such as `each(max(during(beds, 30, 90)))`, taken apart."""

import datetime as dt
import functools
import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from epijax.model.base import Model
from epijax.runtime.errors import InputError

_CALL = re.compile(r"\s*(\w+)\s*\(\s*(.+?)\s*\)\s*")
_TOKEN = re.compile(r"\[[^\]]*\]|[(),]|[^(),\[]+|\[")
_WINDOWS = ("during", "on")


class Formula(NamedTuple):
    """From the inside out: paths, their groups, some days of them, and a summary over those.

    Attributes:
        names: Outputs or parameters. Several are added up.
        groups: `each` keeps them apart, and `total` adds them up. Without either, an output is
            added up and a parameter is not.
        window: `during` or `on`, if only some days count.
        times: Its days or dates, as they were written.
        summary: Such as `max`.
        rate: Of a discounted sum.
        is_by_group: Whether the summary is taken of each group, and not of them all.
    """

    names: tuple[str, ...]
    groups: str | None = None
    window: str | None = None
    times: tuple[str, ...] = ()
    summary: str | None = None
    rate: str | None = None
    is_by_group: bool = False

    def __str__(self) -> str:
        text = ", ".join(self.names)
        if self.groups and not self.is_by_group:
            text = f"{self.groups}({text})"
        if self.window:
            text = f"{self.window}({', '.join([text, *self.times])})"
        if self.summary:
            text = f"{self.summary}({', '.join(filter(None, [text, self.rate]))})"
        return f"each({text})" if self.is_by_group else text

    @property
    def path(self) -> "Formula":
        """What the summary is taken of."""
        return self._replace(summary=None, rate=None, is_by_group=False)

    def days(self, model: Model, count: int) -> Int[np.ndarray, " day"]:
        """Which of a run's first `count` days are in the window, from 0."""
        if self.window is None:
            return np.arange(count)
        days = [_day(text, model, self) - model.first_day for text in self.times]
        if self.window == "during":
            days = [*range(max(days[0], 0), min([count, *days[1:]]))]
        if not days or not 0 <= min(days) <= max(days) < count:
            ends = [model.first_day, model.first_day + count - 1]
            dates = (
                f" ({' to '.join(map(str, map(model.date_of, ends)))})" if model.start_date else ""
            )
            raise InputError(
                f"{self} needs {model.time_unit}s within the run, {ends[0]} to {ends[1]}{dates}. "
                "`during` takes the first that counts, and then the first that no longer does."
            )
        return np.unique(days)


@functools.cache
def formula_of(text: str) -> Formula:
    if not (call := _CALL.fullmatch(text)):
        return Formula((text.strip(),))
    word, (first, *more) = call[1], _arguments(call[2])
    inner = formula_of(first)
    if word == "total" and not any(_CALL.fullmatch(x) for x in (first, *more)):
        return Formula((first, *more), "total")
    if word == "total" and not (more or inner.groups or inner.summary):
        return inner._replace(groups="total")
    if word == "each" and not (more or inner.groups):
        return inner._replace(groups="each", is_by_group=bool(inner.summary))
    if word in _WINDOWS and not (inner.window or inner.summary):
        if not more or (word == "during" and len(more) > 2):
            raise InputError(
                f"{text} needs days or dates, as in during({first}, 30, 90) or on({first}, 30, 60)."
            )
        return inner._replace(window=word, times=tuple(more))
    if word not in ("total", "each", *_WINDOWS) and not inner.summary:
        if word == "discounted":
            return inner._replace(summary=word, rate=", ".join(more) or None)
        if not more:
            return inner._replace(summary=word)
    raise InputError(
        f"The measure {text} cannot be read. From the inside out it takes a name or total(names), "
        "then during(...) or on(...), one summary, and each(...), as in "
        "each(max(during(beds, 30, 90)))."
    )


def _arguments(text: str) -> list[str]:
    """Split at the commas that are inside no bracket."""
    arguments, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token == "(") - (token == ")")
        if token == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += token
    return [each.strip() for each in arguments]


def _day(text: str, model: Model, owner: Formula) -> int:
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    try:
        date = dt.date.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"In {owner}, '{text}' is neither a whole {model.time_unit} nor a date like 2020-09-01."
        ) from None
    return math.ceil(model.day_of(date))
