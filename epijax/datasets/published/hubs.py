"""A forecast hub's own files: other models' quantiles, and the weeks that it does not score."""

import copy
import datetime as dt
import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epijax.datasets.dates import parse_dates
from epijax.datasets.published.diseases import disease_in
from epijax.datasets.read.geography import codes_of, country_code
from epijax.datasets.read.measures import meaning_in
from epijax.datasets.read.tables.reader import Tabular, read_table
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, listing
from epijax.runtime.errors import InputError

_WEEKLY_COUNTS = re.compile(r"(-?\d+ wk ahead |wk )?inc .*|hospital admissions")
_SATURDAY, _SUNDAY = 5, 6


class HubFile:
    """Rows that each name a place, a series of weekly counts and the last day of a week."""

    def __init__(self, source: Tabular, option: str) -> None:
        self.table = read_table(source, option)
        self._labels = labels = self.table.texts(self._column("target_variable", "target"))
        meanings = {x: _WEEKLY_COUNTS.fullmatch(x) and meaning_in(x, only=False) for x in {*labels}}
        self._series = np.array([(meanings[label] or ("",))[0] for label in labels], str)
        self._codes = _positions(self.table.texts(self._column("location")))
        self._names = _positions(self.table.texts(self.table.find(["locationname"])))

    def _rows_of(self, place: str) -> tuple[Table, pd.DataFrame]:
        """The place's rows, and their `series` and `target_end_date`."""
        codes, key, is_only = codes_of(place), _key(place), not place and len(self._codes) == 1
        own = [rows for x, rows in self._codes.items() if is_only or x in codes or _key(x) == key]
        own += [self._names[place]] if place and place in self._names else []
        positions = np.unique(np.concatenate([np.zeros(0, int), *own]))
        positions = positions[self._series[positions] != ""]
        rows = self.table.take(positions.tolist())
        ends = _dates(rows, self._column("target_end_date"))
        return rows, pd.DataFrame({"series": self._series[positions], "target_end_date": ends})

    def _column(self, *headings: str) -> int:
        column = self.table.find(map(fold, headings))
        if column is None:
            raise self.table.lacks(f"a column '{headings[-1]}'", "Give a file in a hub's layout.")
        return column


class Anomalies(HubFile):
    """Weeks whose counts are known to be wrong."""

    def of(self, place: str) -> set[tuple[str, dt.date]]:
        """The series and the last day of each."""
        return set(self._rows_of(place)[1].itertuples(index=False, name=None))


class ModelOutput(HubFile):
    """A model's forecasts, in the COVID-19 hubs' layout or the hubverse's."""

    _by_round = False

    def for_target(self, target: str, series: str) -> "ModelOutput":
        """Only its forecasts of a hub's target, which are then dated by their rounds."""
        own, is_target = copy.copy(self), np.array(self._labels) == target
        if not is_target.any():
            raise InputError(
                f"{self.table.name} has no forecast of the hub's {target}. Its targets are "
                f"{listing(sorted({*self._labels}), 6)}."
            )
        own._series, own._by_round = np.where(is_target, series, ""), True
        return own

    @property
    def disease(self) -> str | None:
        """The one that its targets name, or else its file."""
        return disease_in({*np.array(self._labels)[self._series != ""]}) or disease_in(
            [self.table.name]
        )

    @functools.cached_property
    def dates(self) -> list[dt.date]:
        """Of all its forecasts."""
        return sorted(set(self._origins(self.table)))

    def _origins(self, rows: Table) -> list[dt.date]:
        column = self._column("reference_date", "origin_date", "forecast_date")
        dates, is_reference = _dates(rows, column), rows.keys[column] == "referencedate"
        mondays = {date: _origin(date, is_reference) for date in set(dates)}
        return dates if self._by_round else [mondays[date] for date in dates]

    def of(self, place: str, levels: Sequence[float]) -> pd.DataFrame:
        """A column for each level, by `series`, `forecast_date` and `target_end_date`.

        As in the hubs' own scores, a forecast that lacks a level is left out.
        """
        rows, frame = self._rows_of(place)
        frame["forecast_date"] = self._origins(rows)
        kinds = np.array(rows.texts(self._column("output_type", "type")), str)
        quantiles = np.flatnonzero(kinds == "quantile")
        rows, frame = rows.take(quantiles.tolist()), frame.iloc[quantiles].copy()
        level = rows.texts(self._column("output_type_id", "quantile"))
        frame["level"] = pd.to_numeric(np.array(level, object), errors="coerce").round(3)
        frame["value"] = rows.numbers(self._column("value"), "level") if len(rows) else []
        keys = ["series", "forecast_date", "target_end_date"]
        if frame.duplicated([*keys, "level"]).any():
            raise InputError(
                f"{rows.name} has several forecasts of one target for {place}. Keep one model's."
            )
        table = frame.pivot(index=keys, columns="level", values="value")
        table = table.reindex(columns=levels).dropna()
        if table.empty:
            raise InputError(
                f"{rows.name} has no forecast of weekly counts at all {len(levels)} quantile "
                f"levels for {place or 'these data'}. Its locations are "
                f"{listing(sorted(self._codes), 15)}; --country or --region names ours."
            )
        return table


def _positions(cells: Sequence[str]) -> dict[str, np.ndarray]:
    return pd.DataFrame({"cell": cells}).groupby("cell").indices


def _dates(rows: Table, column: int) -> list[dt.date]:
    return parse_dates(rows.texts(column), rows.locate(column)) if len(rows) else []


def _key(place: str) -> str:
    return country_code(place) or fold(place)


def _origin(date: dt.date, is_reference: bool) -> dt.date:
    """A round's Monday, for a forecast dated the day before or by that week's Saturday."""
    if date.weekday() == _SUNDAY or (is_reference and date.weekday() == _SATURDAY):
        return date + dt.timedelta(1 if date.weekday() == _SUNDAY else -_SATURDAY)
    return date
