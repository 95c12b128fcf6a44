"""Measures and parameters as a reader meets them."""

import re
from typing import NamedTuple

import numpy as np

from epijax.model.addresses import Address
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.formulas import Formula, formula_of
from epijax.model.triggers import Trigger
from epijax.report.phrases import count_interval, interval, meaning, rounded

_SHARES = {
    "deaths": "share of people dead",
    "output_loss": "mean loss of output",
    "wage_share_loss": "mean loss of wage share",
    "welfare_loss": "loss of welfare",
}
_SUMMARIES = {
    "max": "peak",
    "min": "lowest",
    "first": "first",
    "final": "final",
    "mean": "mean",
    "sum": "total",
}


class Wording(NamedTuple):
    """A measure as a reader meets it."""

    words: str
    unit: str = ""
    is_count: bool = False

    @classmethod
    def of(cls, key: str) -> "Wording":
        if key in _SHARES:
            return cls(_SHARES[key], "%")
        formula = formula_of(key)
        kind, days = formula.summary, _window(formula)
        if kind == "days":
            return cls(f"duration of {formula.names[0]}{days}")
        if kind not in _SUMMARIES:
            return cls(key)
        names = [split_element(name) for name in formula.names]
        is_share = kind != "sum" and all(x.endswith(("_share", "_deviation")) for x, _ in names)
        what = " plus ".join(x.replace("_", " ") + f" ({y})" * bool(y) for x, y in names)
        each = f" of {'each' if formula.is_by_group else 'any'} group" * (formula.groups == "each")
        return cls(f"{_SUMMARIES[kind]} {what}{each}{days}", "%" * is_share)

    @property
    def heading(self) -> str:
        return self.words[:1].upper() + self.words[1:] if "(" not in self.words else self.words

    @property
    def scale(self) -> float:
        return 100 if self.unit == "%" else 1

    def stated(self, draws: np.ndarray, level: float | None = 0.95, noun: str = "") -> str:
        """The median with its interval, to three digits at most: a model is good for no more."""
        values, unit = self.scale * np.quantile(draws, [0.5, 0.025, 0.975]), noun or self.unit
        largest = float(f"{np.abs(values).max():.3g}")
        middle, lower, upper = values
        if self.is_count and largest < 1000:
            return count_interval(middle, lower, upper, unit, level)
        if not largest or upper - lower > 4 * 10 ** (np.floor(np.log10(largest)) - 1):
            return interval(middle, lower, upper, unit, level)
        texts = rounded([*values, largest], largest / 10, words=True)
        middle, lower, upper = (x + "%" * (unit == "%") for x in texts[:3])
        ends = f" ({f'{level:.0%}: ' if level else ''}{lower} to {upper})" * (lower != upper)
        return middle + f" {unit}" * (unit not in ("", "%")) + ends


def _window(formula: Formula) -> str:
    if formula.window == "on":
        return f" at {', '.join(formula.times)}"
    return "".join(f" {x} {y}" for x, y in zip(("from", "until"), formula.times, strict=False))


def described(model: Model, label: str) -> str:
    """A parameter's meaning. A threshold or a time of it does not have the parameter's unit."""
    if not (words := meaning(model, label)) or not re.fullmatch(r"\w+\.(start|stop|end)", label):
        return words
    address = Address.parse(model, label)
    is_start, held = address.part == "start", address.holder(model)
    if not isinstance(held, Trigger):
        return f"when {address.field} {'starts' if is_start else 'ends'}"
    watched = held.watch if is_start else held.release or held.watch
    return f"level of {watched} at which {address.field} turns {'on' if is_start else 'off'}"


def named(model: Model, label: str) -> str:
    """A parameter in a sentence: `b (transmission, per day)`."""
    words = re.sub(r" \(([^()]*)\)$", r", \1", described(model, label))
    return f"{label} ({words})" if words else label
