"""What a backtest gives: its forecasts beside their outcomes, a flat baseline and another model."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Collection

import numpy as np
import pandas as pd

from epijax.datasets.observations import Observations
from epijax.inference.forecast.results import ByPlace, Forecast
from epijax.inference.forecast.scores import (
    MEDIAN,
    covers,
    flat_baseline,
    log_score,
    weighted_interval_score,
)
from epijax.inference.forecast.weeks import WEEK, history, on_or_after, outcomes, series_of
from epijax.runtime.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """Past forecasts with their scores.

    Attributes:
        series: The one that the headline figures are for.
        forecasts: One for each origin that gave one.
        baselines: The flat baseline's quantiles at the same origins.
        failures: Why an origin gave no forecast, or one that did not converge.
        data: What the forecasts are scored against.
        against: Another model's quantiles, by series, forecast date and target date.
        anomalies: The series and the last days of weeks whose counts are wrong.
    """

    series: str
    forecasts: list[Forecast]
    baselines: list[Forecast]
    failures: dict[dt.date, str]
    data: Observations
    against: pd.DataFrame | None = None
    anomalies: Collection[tuple[str, dt.date]] = ()

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each series, origin and week ahead whose outcome is known."""
        data = self.data
        if self.against is not None:  # A hub scores every count as it stands, zeros included.
            stated = {
                name: data.reports(name).unscreened or data.reports(name) for name in data.series
            }
            data = Observations.from_reports(stated, data.start)
        pairs = zip(self.forecasts, self.baselines, strict=True)
        table = pd.concat([self._scored(*pair, data) for pair in pairs])
        return table.dropna(subset="baseline_wis").reset_index(drop=True)

    @property
    def origins(self) -> list[dt.date]:
        """Those that were tried."""
        return sorted({*self.failures, *(each.origin for each in self.forecasts)})

    @property
    def relative_wis(self) -> float:
        """The mean weighted interval score over the baseline's. Below 1 is better than it."""
        return self._headline("relative_wis")

    @property
    def coverage_90(self) -> float:
        """The share of outcomes within the central 90% interval."""
        return self._headline("coverage_90")

    @property
    def coverage_50(self) -> float:
        """The share of outcomes within the central 50% interval."""
        return self._headline("coverage_50")

    def to_frame(self) -> pd.DataFrame:
        """Mean scores by series and horizon, and over `all` horizons."""
        scores = pd.concat([self.scores, self.scores.assign(horizon="all")])
        return summarised(scores, ["series", "horizon"]).loc[scores["series"].unique()]

    def unscorable(self) -> InputError | None:
        """Why there is no headline figure."""
        own = self.scores[self.scores["series"] == self.series]
        if own.empty:
            return InputError(
                f"The data hold no week of {self.series} to score. Choose other origins."
            )
        if self.against is not None and self.scores["against_wis"].isna().all():
            return InputError(
                "No forecast in --against has the series, date and target week of one of ours. "
                "Choose origins among its forecast dates."
            )
        return None

    def _scored(self, made: Forecast, baseline: Forecast, data: Observations) -> pd.DataFrame:
        weeks = made.round.horizons if made.round else range(1, len(made.dates) + 1)
        names = list(made.quantiles)
        known = outcomes(data, made.dates)
        observed = np.concatenate([known[name] for name in names])
        ours, flat = (np.concatenate(list(each.quantiles.values())) for each in (made, baseline))
        columns = {
            "series": [name for name in names for _ in weeks],
            "forecast_date": [made.origin] * len(observed),
            "target": [made.hub_target(name, date) for name in names for date in made.dates],
            "target_end_date": made.dates * len(names),
            "horizon": list(weeks) * len(names),
            "observed": observed,
            "median": ours[:, MEDIAN],
            "wis": weighted_interval_score(ours, observed),
            "baseline_wis": weighted_interval_score(flat, observed),
            "covered_50": covers(ours, observed, 50),
            "covered_90": covers(ours, observed, 90),
            "log_wis": log_score(ours, observed),
            "baseline_log_wis": log_score(flat, observed),
        }
        if self.against is not None:
            dated = [made.round.date if made.round else made.origin] * len(observed)
            keys = pd.MultiIndex.from_arrays([columns["series"], dated, columns["target_end_date"]])
            theirs = self.against.reindex(keys).to_numpy()
            columns["against_wis"] = weighted_interval_score(theirs, observed)
            columns["against_log_wis"] = log_score(theirs, observed)
        before = on_or_after(made.origin, made.dates[0].weekday()) - WEEK
        is_sound = [
            all((series_of(name), x) not in self.anomalies for x in (before, date))
            for name in names
            for date in made.dates
        ]
        return pd.DataFrame(columns)[is_sound]

    def _headline(self, name: str) -> float:
        return float(self.to_frame().loc[(self.series, "all"), name])

    def __repr__(self) -> str:
        return (
            f"Backtest({self.series}, {len(self.forecasts)} origins, "
            f"relative_wis={self.relative_wis:.3f}, coverage_90={self.coverage_90:.3f})"
        )


class Backtests(ByPlace[Backtest]):
    """Each place's backtest."""

    @property
    def scores(self) -> pd.DataFrame:
        """Those of every place, under each other."""
        return pd.concat(
            [each.scores.assign(place=x) for x, each in self.items()], ignore_index=True
        )

    def to_frame(self) -> pd.DataFrame:
        """Mean scores by series and place, and for `all` places."""
        return over_places(self.scores)


def over_places(scores: pd.DataFrame) -> pd.DataFrame:
    """For `all` places a ratio is the geometric mean of theirs, so that each counts alike."""
    table = summarised(scores, ["series", "place"])
    whole = summarised(scores.assign(place="all"), ["series", "place"])
    for column in table.filter(regex="^relative|ratio$"):
        means = np.exp(np.log(table[column]).groupby("series").mean())
        whole[column] = means[whole.index.get_level_values("series")].to_numpy()
    return pd.concat([whole, table]).loc[scores["series"].unique()]


def summarised(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """A ratio to another model's scores is over the targets that both forecast."""
    table = scores.groupby(by, sort=False).agg(
        forecasts=("wis", "size"),
        wis=("wis", "mean"),
        baseline_wis=("baseline_wis", "mean"),
        coverage_50=("covered_50", "mean"),
        coverage_90=("covered_90", "mean"),
    )

    def ratio(ours: str, theirs: str) -> pd.Series:
        sums = scores.dropna(subset=theirs).groupby(by)[[ours, theirs]].sum()
        return sums[ours] / sums[theirs]

    table.insert(3, "relative_wis", ratio("wis", "baseline_wis"))
    table["relative_log_wis"] = ratio("log_wis", "baseline_log_wis")
    if "against_wis" in scores:
        table["shared"] = scores.groupby(by)["against_wis"].count()
        table["wis_ratio"] = ratio("wis", "against_wis")
        table["log_wis_ratio"] = ratio("log_wis", "against_log_wis")
    return table


def baseline_of(made: Forecast, seed: int) -> Forecast:
    """The hubs' flat baseline, from the same data. It has none for weeks that are reported."""
    rng = np.random.default_rng((seed, made.origin.toordinal(), 2))
    ends, past = history(made.data, made.dates[0].weekday())
    quantiles = {}
    for name in made.quantiles:
        last = np.flatnonzero(np.isfinite(past[name])).max(initial=0)
        ahead = np.array([(date - ends[last]).days // 7 for date in made.dates])
        flat = flat_baseline(past[name][: last + 1], max(ahead[-1], 1), rng)
        quantiles[name] = np.where(ahead[:, None] > 0, flat[np.maximum(ahead, 1) - 1], np.nan)
    return dataclasses.replace(made, quantiles=quantiles)
