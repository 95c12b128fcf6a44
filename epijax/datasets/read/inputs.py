"""A parameter's values from a file of dates, and those of the days for which it has no row."""

import dataclasses
import datetime as dt
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax.datasets.observations import Dated
from epijax.datasets.read.daily import carry_forward, only_numeric_column, onto_calendar
from epijax.datasets.read.geography import Place
from epijax.datasets.read.places import select
from epijax.datasets.read.tables.reader import read_table
from epijax.runtime.errors import InputError, unknown

FILLS = {"between": ("hold", "linear"), "before": ("hold",), "after": ("hold",)}
"""The keys beside `file`, with the words that each takes in place of a number."""


@dataclasses.dataclass(frozen=True, eq=False)
class InputFile:
    """`rows` are NaN on the days between. A fill that is not stated holds the nearest value."""

    parameter: str
    file: str
    rows: Dated
    fills: Mapping[str, Any]

    def filled(self) -> Dated:
        """Its two end values hold for ever, so a day is added at an end that has its own."""
        start, values = self.rows.start, self.rows.values
        between = self.fills.get("between", "hold")
        given = np.flatnonzero(~np.isnan(values))
        if between == "hold":
            values = carry_forward(values)
        elif between == "linear":
            values = np.interp(np.arange(len(values)), given, values[given])
        else:
            values = np.nan_to_num(values, nan=between)
        before, after = (
            [] if (fill := self.fills.get(end, "hold")) == "hold" else [fill]
            for end in ("before", "after")
        )
        return Dated(start - dt.timedelta(len(before)), np.concatenate([before, values, after]))

    def notes(self) -> list[str]:
        """What is held without the user having said so."""
        rows, given = self.rows, self.rows.values[~np.isnan(self.rows.values)]
        assumed = [
            ("before", given[0] != 0, f"{given[0]:g} before {rows.start}"),
            ("after", given[-1] != 0, f"{given[-1]:g} after {rows.end}"),
            ("between", len(given) < len(rows.values), "each value until the next row"),
        ]
        held = {key: text for key, matters, text in assumed if matters and key not in self.fills}
        if not held:
            return []
        remedy = " ".join(f"--set {self.parameter}.{key}=0" for key in held)
        return [
            f"{self.parameter} follows {self.file}, and holds {' and '.join(held.values())}. If it "
            f"is nil then, give {remedy}, or those keys beside 'file'. With hold in place of 0 "
            "this note goes."
        ]


def read_input(parameter: str, setting: Mapping[str, Any]) -> InputFile:
    """`setting` names a `file` of dates and one column of numbers, and any of the `FILLS`."""
    fills = {key: value for key, value in setting.items() if key not in ("file", "kind")}
    for key, value in fills.items():
        if key not in FILLS:
            raise unknown(f"key for the file of {parameter}", key, FILLS)
        if value not in FILLS[key] and not (
            isinstance(value, int | float) and math.isfinite(value)
        ):
            words = " or ".join(FILLS[key])
            raise InputError(f"{parameter}.{key} takes a number or {words}, not '{value}'.")
    table, _ = select(read_table(setting["file"], "series"), Place())
    values = table.numbers(only_numeric_column(table, "value"), "level")
    calendar = onto_calendar(table, table.dates(), {"value": values})
    return InputFile(parameter, table.name, Dated(calendar.start, calendar.columns["value"]), fills)


def read_draws(path: Path) -> dict[str, np.ndarray]:
    """A table with a row for each draw, and a column for each parameter or element of one."""
    table, draws = read_table(path, "draws"), {}
    for column, heading in enumerate(table.header):
        if (name := heading.strip()).lower() in ("", "draw", "chain"):
            continue
        if name in draws:
            raise InputError(f"{table.name} has two columns for {name}. Remove one.")
        draws[name] = table.numbers(column, "measurement")
        for row in np.flatnonzero(np.isnan(draws[name]))[:1]:
            raise InputError(f"{table.locate(column)(row)} holds no number. Leave that draw out.")
    return draws
