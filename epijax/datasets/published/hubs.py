"""A forecast hub's own files: other models' quantiles, and the weeks that it does not score."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epijax.datasets.dates import parse_dates
from epijax.datasets.read.geography import country_code
from epijax.datasets.read.measures import meaning_in
from epijax.datasets.read.tables.reader import Tabular, read_table
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, listing
from epijax.runtime.errors import InputError

_WEEKLY_COUNTS = re.compile(r"(-?\d+ wk ahead |wk )?inc .*")
_SATURDAY, _SUNDAY = 5, 6


class HubFile:
    """Rows that each name a place, a series of weekly counts and the last day of a week."""

    def __init__(self, source: Tabular, option: str) -> None:
        self.table = read_table(source, option)
        labels = self.table.texts(self._column("target_variable", "target"))
        meanings = {x: _WEEKLY_COUNTS.fullmatch(x) and meaning_in(x, only=False) for x in {*labels}}
        self._series = np.array([(meanings[label] or ("",))[0] for label in labels], str)
        self._places = np.array(self.table.texts(self._column("location")), str)

    def _rows_of(self, place: str) -> tuple[Table, pd.DataFrame]:
        """The place's rows, and their `series` and `target_end_date`."""
        same = [x for x in set(self._places) if _key(x) == _key(place)]
        names = np.array(self.table.texts(self.table.find(["locationname"])), str)
        own = np.isin(self._places, same) | ((names == place) & bool(place))
        if not place and len(set(self._places)) == 1:
            own[:] = True
        positions = np.flatnonzero(own & (self._series != ""))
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

    @property
    def dates(self) -> list[dt.date]:
        """Of all its forecasts."""
        return sorted(set(self._origins(self.table)))

    def _origins(self, rows: Table) -> list[dt.date]:
        column = self._column("reference_date", "origin_date", "forecast_date")
        dates, is_reference = _dates(rows, column), rows.keys[column] == "referencedate"
        mondays = {date: _origin(date, is_reference) for date in set(dates)}
        return [mondays[date] for date in dates]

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
                f"{listing(sorted(set(self._places)), 15)}; --country or --region names ours."
            )
        return table


def _dates(rows: Table, column: int) -> list[dt.date]:
    return parse_dates(rows.texts(column), rows.locate(column)) if len(rows) else []


def _key(place: str) -> str:
    return country_code(place) or fold(place)


def _origin(date: dt.date, is_reference: bool) -> dt.date:
    """A round's Monday, for a forecast dated the day before or by that week's Saturday."""
    if date.weekday() == _SUNDAY or (is_reference and date.weekday() == _SATURDAY):
        return date + dt.timedelta(1 if date.weekday() == _SUNDAY else -_SATURDAY)
    return date
