"""What a forecast gives, and its tables in the forecast hubs' layouts."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.datasets.observations import Observations
from epijax.datasets.published.hub_tasks import Round
from epijax.datasets.read.geography import two_letter_code
from epijax.inference.fit.uncertainty import Z95
from epijax.inference.forecast.reproduction import Approximation
from epijax.inference.forecast.scores import LEVELS, Quantiles
from epijax.inference.forecast.trend import Trend
from epijax.inference.forecast.weeks import series_of, target_dates
from epijax.model.base import Model
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import InputError
from epijax.solve.simulation import has_reproduction_number, simulate

T = TypeVar("T")

_HUB_NAMES = {"deceased": "death", "cases": "case", "admissions": "hosp"}


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Quantiles of the coming weeks.

    Attributes:
        origin: The forecast's date. Only data dated before it were used.
        dates: The days on which the forecast weeks end.
        quantiles: By series, a row for each week and a column for each of `levels`. Counts and
            running totals are forecast as weekly counts. A series with groups has its total, and
            each group as in `cases[old]`.
        fitted: By series, the last days of the fitted weeks and the reports expected in them.
        model: The most probable model, from the first fitted week to beyond the last forecast.
        drifting: Its parameters that follow random walks.
        lags: By parameter, the days from a change of policy to its effect.
        converged: Whether the fit stopped on its tolerance.
        data: What the forecast saw.
        weights: How much each account counts: `waves`, the drift under a learnt trend, and
            `steady`, the model's own dynamics; or `stated`, if the drift is yours.
        scales: The noise of each series' weekly logarithm, and the size of a week's step in
            growth and in each drifting parameter.
        warnings: Reasons to distrust it.
        leading: The series that answers soonest to the drift.
        trend: The prior on its growth, as it was learnt.
        notes: What it does otherwise than the problem.
        round: The hub's, if it was made for one.
    """

    origin: dt.date
    dates: list[dt.date]
    quantiles: dict[str, Quantiles]
    fitted: dict[str, tuple[list[dt.date], Float[np.ndarray, " week"]]]
    model: Model
    drifting: tuple[str, ...]
    lags: dict[str, int]
    converged: bool
    data: Observations
    weights: dict[str, float]
    scales: dict[str, float]
    warnings: list[str]
    leading: str = ""
    trend: Trend | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    round: Round | None = None
    _for_round: dict[str, Quantiles] = dataclasses.field(default_factory=dict, repr=False)
    _approximation: Approximation | None = dataclasses.field(default=None, repr=False)

    levels = LEVELS

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        """The run of `model`, which knows nothing of reporting delays and shares."""
        model = self.model
        last = int(np.ceil(model.day_of(self.dates[-1])))
        return simulate(model, days=last - model.first_day + 1)

    @functools.cached_property
    def reproduction_number(self) -> pd.DataFrame:
        """Over `trajectory`'s days, with its 95% interval. Empty if the model declares none."""
        if self._approximation is None or not has_reproduction_number(self.model):
            return pd.DataFrame()
        run = self.trajectory
        logs, sds = self._approximation.log_reproduction()[:, : len(run.times)]
        scores = {"mean": sds / 2, "median": 0, "lower_95": -Z95, "upper_95": Z95}
        levels = {name: np.exp(logs + score * sds) for name, score in scores.items()}
        return pd.DataFrame({"date": pd.to_datetime(run.dates), **levels})

    def is_counted(self, name: str) -> bool:
        """Whether a series is forecast as weekly counts, and not as a level."""
        return self._kinds[series_of(name)] != "stock"

    @functools.cached_property
    def _kinds(self) -> dict[str, str]:
        return {name: self.data.reports(name).kind for name in self.data.series}

    def hub_target(self, name: str, date: dt.date) -> str:
        ahead = 1 + (date - target_dates(self.origin, 1, date.weekday())[0]).days // 7
        series = series_of(name)
        if self.is_counted(name):
            name = f"inc {_HUB_NAMES.get(series, series)}{name.removeprefix(series)}"
        return f"{ahead} wk ahead {name}"

    def to_frame(self) -> pd.DataFrame:
        """The COVID-19 forecast hubs' layout: a row for each series, week and level."""
        rows = [
            (self.origin, target, date, self._location, "quantile", *pair)
            for name, _, date, pairs in self._rows()
            for target in [self.hub_target(name, date)]
            for pair in pairs
        ]
        columns = ["forecast_date", "target", "target_end_date", "location", "type", "quantile"]
        return pd.DataFrame(rows, columns=[*columns, "value"])

    def to_hubverse(self) -> pd.DataFrame:
        """The hubverse's model output: as the `hub` asks for it, if one was given.

        Otherwise it has cases, deaths and admissions only, as whole counts.
        """
        return hubverse_table([self])

    def _hubverse_rows(self) -> pd.DataFrame | None:
        if self.round:
            hub, place = self.round.hub, self.data.place
            name = hub.series_among({*map(series_of, self.quantiles)})
            return (
                hub.rows(self.round, place, self._for_round[name])
                if name and hub.code_of(place)
                else None
            )
        rows = [
            (self.origin, f"inc {_HUB_NAMES[name]}", ahead, date, self._location, "quantile", *pair)
            for name, ahead, date, pairs in self._rows()
            if name in _HUB_NAMES and self.is_counted(name)
            for pair in pairs
        ]
        tasks = ["origin_date", "target", "horizon", "target_end_date", "location"]
        table = pd.DataFrame(rows, columns=[*tasks, "output_type", "output_type_id", "value"])
        return table.assign(value=table["value"].astype(float).round().astype("int64"))

    @functools.cached_property
    def _location(self) -> str:
        return two_letter_code(self.data.place) or self.data.place or "unknown"

    def _rows(self) -> Iterator[tuple[str, int, dt.date, Iterator[tuple[float, float]]]]:
        for name, quantiles in self.quantiles.items():
            for ahead, date in enumerate(self.dates, start=1):
                yield name, ahead, date, zip(LEVELS, quantiles[ahead - 1], strict=True)

    def __repr__(self) -> str:
        return f"Forecast({', '.join(self.quantiles)}; {len(self.dates)} weeks from {self.origin})"


class ByPlace(dict[str, T], Generic[T]):
    """Results by the name of their place. `failures` says why a place has none."""

    def __init__(self, results: Mapping[str, T], failures: Mapping[str, str]) -> None:
        super().__init__(results)
        self.failures = dict(failures)


class Forecasts(ByPlace[Forecast]):
    """Each place's forecast."""

    def to_frame(self) -> pd.DataFrame:
        return pd.concat([each.to_frame() for each in self.values()], ignore_index=True)

    def to_hubverse(self) -> pd.DataFrame:
        return hubverse_table([*self.values()])


def hubverse_table(forecasts: Sequence[Forecast]) -> pd.DataFrame:
    """If they are for a hub, it is checked against that hub's rules."""
    parts = [rows for each in forecasts if (rows := each._hubverse_rows()) is not None]
    if not parts:
        raise InputError("No place that the hub knows has recent reports of its target.")
    table, round_ = pd.concat(parts, ignore_index=True), forecasts[0].round
    return round_.hub.checked(table) if round_ else table
