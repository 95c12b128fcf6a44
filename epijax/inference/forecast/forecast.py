"""The `forecast` verb."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.datasets.geography import two_letter_code
from epijax.datasets.observations import Observations
from epijax.datasets.tables.dates import as_date
from epijax.inference.forecast.options import USUAL, ForecastOptions
from epijax.inference.forecast.plan import Plan, by_field, can_vary, make_plan
from epijax.inference.forecast.priors import Prior, make_prior
from epijax.inference.forecast.reports import Reports, make_reports
from epijax.inference.forecast.scores import LEVELS, Quantiles
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.forecast.tracking import Track, track
from epijax.inference.forecast.weeks import DAY, Signal, target_dates
from epijax.inference.forecast.window import Window, known_at, open_window
from epijax.inference.likelihoods import StudentT
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.model.schedules import Piecewise, Schedule
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate

Path = float | Sequence[float] | Schedule

_DRAWS = 4000
_LAGS = range(0, 43, 7)
_MANY = 20
_LARGEST = 1e15


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Quantiles of the coming weeks.

    Attributes:
        origin: The forecast's date. Only data dated before it were used.
        dates: The Saturdays on which the forecast weeks end.
        quantiles: By series, a row for each week and a column for each of `levels`. Cumulative
            series are forecast as weekly increases.
        fitted: By series, the last days of the fitted weeks and the reports expected in them.
        model: The most probable model, from the first fitted week to beyond the last forecast.
        drifting: Its parameters that follow random walks.
        lags: By parameter, the days from a change of policy to its effect.
        converged: Whether the fit stopped on its tolerance.
        data: What the forecast saw.
        signals: The series that are forecast.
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
    signals: tuple[Signal, ...]

    levels = LEVELS

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        """The run of `model`, which knows nothing of reporting delays and factors."""
        model = self.model
        return simulate(model, days=model.day_of(self.dates[-1]) - model.first_day + 1)

    def to_frame(self) -> pd.DataFrame:
        """The forecast hubs' layout: a row for each series, week and level."""
        location = two_letter_code(self.data.place) or self.data.place or "unknown"
        rows = [
            (self.origin, signal.hub_target(ahead + 1), date, location, "quantile", level, value)
            for signal in self.signals
            for ahead, date in enumerate(self.dates)
            for level, value in zip(LEVELS, self.quantiles[signal.name][ahead], strict=True)
        ]
        columns = ["forecast_date", "target", "target_end_date", "location", "type", "quantile"]
        return pd.DataFrame(rows, columns=[*columns, "value"])

    def __repr__(self) -> str:
        return f"Forecast({', '.join(self.quantiles)}; {len(self.dates)} weeks from {self.origin})"


def forecast(
    problem: Problem,
    *,
    horizon: int = USUAL.horizon,
    origin: dt.date | str | None = None,
    policy: Mapping[str, Path] | None = None,
    settings: ForecastSettings | None = None,
    seed: int = 0,
) -> Forecast:
    """Fit drifting rates to the recent weeks, and let them drift on.

    Args:
        problem: The model, the data and what is free. Its breaks and error models play no part.
        horizon: How many weeks ahead.
        origin: The forecast's date; by default the day after the data end.
        policy: By parameter, its value from the origin on: a number, one for each week, or a
            schedule on the problem's day numbers. It acts after its lag. Any other schedule
            keeps its last known value.
        settings: What drifts, and how the data relate to the model.
        seed: The same seed gives the same result.
    """
    ForecastOptions.checked(horizon=horizon)
    plan = make_plan(problem, settings)
    data = known_at(problem.data, as_date(origin, "origin") or problem.data.end + DAY)
    return forecast_from(
        plan, data, horizon, seed, _as_schedules(plan, policy or {}, data.end + DAY)
    )


def forecast_from(
    plan: Plan, data: Observations, horizon: int, seed: int, policy: Mapping[str, Schedule]
) -> Forecast:
    """The forecast of the day after the data end."""
    origin = data.end + DAY
    dates, entropy = target_dates(origin, horizon), (seed, origin.toordinal())
    fits = []
    for lags in _lags_to_try(plan):
        window = open_window(plan, data, horizon, lags, policy)
        reports = _reports(plan, window, dates)
        prior, levels = make_prior(plan, window.model)
        found = track(window.model, prior, levels, reports, np.random.default_rng(entropy))
        fits.append((found, lags, window, prior, reports))
    found, lags, window, prior, reports = min(fits, key=lambda each: each[0].surprise)

    quantiles, fitted, rng = {}, {}, np.random.default_rng((*entropy, 1))
    for index, each in enumerate(reports):
        points, seen = np.flatnonzero(found.series == index), np.asarray(each.seen)
        quantiles[each.signal.name] = _quantiles(found, points[-horizon:], data.population, rng)
        ends = [window.start + int(age) * DAY for age in each.ages[seen]]
        fitted[each.signal.name] = ends, found.means[points[seen]]
    model = _estimated(prior, window.model, found.shocks[: prior.loadings.shape[1]])
    model, signals = model.set(start_date=window.start), tuple(each.signal for each in reports)
    return Forecast(
        origin,
        dates,
        quantiles,
        fitted,
        model,
        tuple(plan.drift),
        lags,
        found.converged,
        data,
        signals,
    )


_estimated = jax.jit(Prior.write)


def _quantiles(
    found: Track, points: np.ndarray, population: float | None, rng: np.random.Generator
) -> Quantiles:
    """The logarithm is linearised: the model's own runs would stray from a curved posterior."""
    series, means = found.series[points[0]], np.maximum(found.means[points], 1e-12)
    spreads = np.linalg.norm(found.deviations[points], axis=1) / means
    errors = spreads[:, None] * rng.standard_normal(_DRAWS)
    errors += found.noise[series] * rng.standard_t(StudentT.degrees, _DRAWS)
    draws = np.exp(np.minimum(np.log(means)[:, None] + errors, np.log(_LARGEST)))
    if not found.counts[series]:
        return np.quantile(draws, LEVELS, axis=1).T
    draws = np.minimum(_counted(draws, rng), population or _LARGEST)
    return np.quantile(draws, LEVELS, axis=1).T.round()


def _counted(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson counts. Large ones rise with their mean, so chance cannot reorder two policies."""
    normal = rng.standard_normal(means.shape[-1])
    large = means + normal * np.sqrt(means) + (normal**2 - 1) / 6  # Cornish and Fisher's expansion
    # A generator of its own, since an exact draw uses up a varying amount of randomness.
    return np.where(means > _MANY, large, rng.spawn(1)[0].poisson(np.minimum(means, _MANY)))


def _reports(plan: Plan, window: Window, dates: Sequence[dt.date]) -> list[Reports]:
    """The series that have something to fit in the window."""
    data = window.data
    begun = [each for each in plan.signals if np.isfinite(data.series[each.name]).any()]
    reports = [make_reports(each, window, dates, plan.settings) for each in begun]
    if reports := [each for each in reports if each.seen.any()]:
        return reports
    raise InputError(
        f"The data hold no full week from {window.start} to {data.end}. Choose another origin."
    )


def _lags_to_try(plan: Plan) -> list[dict[str, int]]:
    lags = {**plan.built_in_lags, **plan.settings.lags}
    return [
        {name: tried if lag == "auto" else int(lag) for name, lag in lags.items()}
        for tried in (_LAGS if "auto" in lags.values() else [0])
    ]


def _as_schedules(plan: Plan, policy: Mapping[str, Path], origin: dt.date) -> dict[str, Schedule]:
    model, schedules = plan.model, {}
    for name, path in by_field(model, policy).items():
        if name in plan.drift or name in plan.constants:
            raise InputError(f"{name} is estimated, so the policy cannot set it.")
        if not can_vary(model, name):
            raise InputError(f"{name} is not a number or a schedule, so the policy cannot set it.")
        if not isinstance(path, Schedule):
            try:
                weekly = np.ravel(np.asarray(path, float))
            except (TypeError, ValueError):
                raise InputError(f"The policy for {name} must be numbers, not '{path}'.") from None
            path = Piecewise(weekly, model.day_of(origin) + 7 * np.arange(1, len(weekly)))
        model.set(**{name: path})  # checks the bounds
        schedules[name] = path
    return schedules
