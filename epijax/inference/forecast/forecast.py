"""The `forecast` verb."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from epijax.datasets.dates import as_date
from epijax.datasets.observations import Observations
from epijax.datasets.published.vintages import Revisions, Vintages, known_before
from epijax.datasets.read.tables.reader import Tabular
from epijax.inference.forecast.drift import DriftProcess
from epijax.inference.forecast.empirical_bayes import EmpiricalFit, Point, learn
from epijax.inference.forecast.options import USUAL, ForecastOptions
from epijax.inference.forecast.plan import ForecastPlan, ForecastSettings, plan_of
from epijax.inference.forecast.policies import Path, as_schedules
from epijax.inference.forecast.reproduction import Mixture
from epijax.inference.forecast.residuals import Linearised, Reported
from epijax.inference.forecast.results import Forecast, Forecasts
from epijax.inference.forecast.scores import Quantiles, quantiles_of
from epijax.inference.forecast.together import Ties, learn_together
from epijax.inference.forecast.weeks import DAY, WEEK, last_weekday, target_dates
from epijax.inference.forecast.window import open_window
from epijax.inference.problem import Problem
from epijax.runtime.errors import ComputationError, EpijaxError, InputError

LEAST_WEEKS = 3

_LAGS = range(0, 43, 7)
_SHIFTS = (-1.5, -0.5, 0.5, 1.5)  # of the drifting rates, to start from
_STAGE = 18 * 7  # days added at a time to a long fit, which would go astray if made at once
_DRAWS = 4000
_MANY, _LARGEST = 20, 1e15
_FAR, _LARGE = 4.0, np.log(1.25)  # a miss that is both, in sds and in logs, gets a warning


class PlaceToForecast(NamedTuple):
    """One place."""

    plan: ForecastPlan
    revisions: Revisions | None
    common: Ties


class _Fitted(NamedTuple):
    """One place at one origin."""

    linearised: Linearised
    origin: dt.date
    dates: list[dt.date]
    lags: dict[str, int]
    fits: dict[DriftProcess, EmpiricalFit]

    @property
    def log_weights(self) -> np.ndarray:
        return np.array([x.log_odds + fit.log_likelihood for x, fit in self.fits.items()])


def forecast(
    problem: Problem | Sequence[Problem],
    *,
    horizon: int = USUAL.horizon,
    origin: dt.date | str | None = None,
    policy: Mapping[str, Path] | None = None,
    settings: ForecastSettings | None = None,
    seed: int = 0,
    vintages: "Tabular | Vintages | None" = None,
) -> Any:
    """Fit drifting rates to the recent weeks, and let them drift on.

    It gives a `Forecast`, or for several places a mapping from each to its own. They learn the
    sizes of drift and noise together, and the values that a joint problem shares or pools.

    Args:
        problem: The model, the data, what is free and how it is reported; or a joint problem, or
            one for each place. Its breaks play no part.
        horizon: How many weeks ahead.
        origin: The forecast's date, up to a week after the data end. By default the day after.
        policy: By parameter, its value from the origin on: a number, one for each week, or a
            schedule on the problem's day numbers. It acts after its lag. Any other schedule
            keeps its last known value.
        settings: What drifts, and how the data relate to the model.
        seed: The same seed gives the same result.
        vintages: A table of the counts as they were published, with a column `as_of`. The
            forecast sees the latest vintage up to its origin.
    """
    ForecastOptions.checked(horizon=horizon)
    cases = cases_of(problem, settings, vintages)
    date = as_date(origin, "origin") or max(x.plan.data.window[1] for x in cases.values()) + DAY
    results = forecast_places(cases, date, horizon, seed, policy or {})
    made = {place: each for place, each in results.items() if isinstance(each, Forecast)}
    errors = {place: each for place, each in results.items() if isinstance(each, EpijaxError)}
    if not made:
        raise next(iter(errors.values()))
    if is_one_place(problem):
        return next(iter(made.values()))
    return Forecasts(made, {place: str(error) for place, error in errors.items()})


def is_one_place(problem: Problem | Sequence[Problem]) -> bool:
    return not (isinstance(problem, list | tuple) or getattr(problem, "is_joint", False))


def cases_of(
    problem: Problem | Sequence[Problem],
    settings: ForecastSettings | None,
    vintages: "Tabular | Vintages | None",
) -> dict[str, PlaceToForecast]:
    """By the name of their place."""
    problems: Any = [problem] if is_one_place(problem) else getattr(problem, "places", problem)
    plans = [plan_of(each, settings) for each in problems]
    places = [each.data.place for each in plans]
    if not places or len(set(places)) < len(places):
        raise InputError("Give a problem for each place, and each one's data a `place` of its own.")
    if vintages is not None and not isinstance(vintages, Vintages):
        vintages = Vintages(vintages)
    common = Ties.of(problem) if isinstance(problem, Problem) and problem.is_joint else Ties()
    return {
        x.data.place: PlaceToForecast(x, vintages.of(x.data) if vintages else None, common)
        for x in plans
    }


def forecast_places(
    cases: Mapping[str, PlaceToForecast],
    origin: dt.date,
    horizon: int,
    seed: int,
    policy: Mapping[str, Path],
) -> dict[str, Forecast | EpijaxError]:
    """One place that fails does not stop the others."""
    fitted, results = {}, dict[str, Forecast | EpijaxError]()
    for place, case in cases.items():
        try:
            fitted[place] = _fit(case, origin, horizon, policy)
        except EpijaxError as error:
            results[place] = error
    for process in dict.fromkeys(x for each in fitted.values() for x in each.fits):
        if len(alike := [each for each in fitted.values() if process in each.fits]) > 1:
            places, fits = [x.linearised for x in alike], [x.fits[process] for x in alike]
            together = learn_together(places, fits, process, next(iter(cases.values())).common)
            for each, fit in zip(alike, together, strict=True):
                each.fits[process] = fit
    for place, own in fitted.items():
        try:
            results[place] = _predict(own, seed)
        except EpijaxError as error:
            results[place] = error
    return {place: results[place] for place in cases}


def _known(case: PlaceToForecast, origin: dt.date) -> Observations:
    first, last = case.plan.data.window
    earliest, latest = first + LEAST_WEEKS * WEEK + DAY, last + WEEK
    if earliest > last + DAY:
        raise InputError(f"A forecast needs over {LEAST_WEEKS} weeks of data. Widen the window.")
    if not earliest <= origin <= latest:
        raise InputError(
            f"The origin {origin} must lie from {earliest}, when there are {LEAST_WEEKS} weeks of "
            f"data, to {latest}, a week after they end. Move it, or --start or --end."
        )
    return known_before(case.plan.data, origin, case.revisions)


def _fit(
    case: PlaceToForecast, origin: dt.date, horizon: int, policy: Mapping[str, Path]
) -> _Fitted:
    """With `auto` lags, the one of the highest marginal likelihood."""
    plan, data = case.plan, _known(case, origin)
    schedules = as_schedules(plan.model, plan.free, policy, origin)
    dates, tried = target_dates(origin, horizon, last_weekday(data)), []
    for days in _LAGS if "auto" in plan.lags.values() else [0]:
        lags = {name: days if lag == "auto" else int(lag) for name, lag in plan.lags.items()}
        linearised = Linearised(plan, open_window(plan, data, origin, dates, lags, schedules))
        fits: dict[DriftProcess, EmpiricalFit] = {}
        for process in plan.processes:
            start = next(iter(fits.values())).point if fits else _start(linearised, process)
            fits[process] = learn(functools.partial(linearised.rows, process=process), start)
        tried.append(_Fitted(linearised, origin, dates, lags, fits))
    return max(tried, key=lambda each: float(logsumexp(each.log_weights)))


def _start(linearised: Linearised, process: DriftProcess) -> Point:
    """The best of some constant rates, carried through all but the last stage of a long fit."""
    window = linearised.window
    seen = window.ends[np.isfinite(linearised.reported[window.leading].observed)]
    stages = np.arange(seen.min(initial=window.ends[-1]), seen.max(initial=0) + 1, _STAGE) + _STAGE

    def misfit(point: Point) -> float:
        rows = linearised.rows(point, process, stages.min(initial=np.inf))
        total = np.sum(rows[f"{window.leading} noise"].residuals ** 2)
        return float(np.nan_to_num(total, nan=np.inf))

    point = min((linearised.start(process, shift) for shift in _SHIFTS), key=misfit)
    for until in stages[:-1]:
        point = learn(functools.partial(linearised.rows, process=process, until=until), point).point
    return point


def _predict(fitted: _Fitted, seed: int) -> Forecast:
    """The processes' means and standard deviations of each logarithm are averaged.

    The logarithm is linearised, since the model's own runs would stray from a curved posterior.
    """
    linearised, window = fitted.linearised, fitted.linearised.window
    weights, fits = softmax(fitted.log_weights), list(fitted.fits.values())
    lines = [linearised.at(fit.point, planned=True) for fit in fits]
    best, past = int(weights.argmax()), len(window.ends)
    quantiles, expected, warnings = {}, {}, []
    for number, (label, each) in enumerate(linearised.reported.items()):
        seen, moments = np.isfinite(each.observed), []
        irregular = np.median(each.irregular[seen]) if seen.any() else 0
        for fit, line in zip(fits, lines, strict=True):
            logs, slopes = each.logs(line, slice(past, past + len(fitted.dates)))
            variances = np.sum((slopes @ fit.covariance) * slopes, axis=1)
            moments.append(
                [logs, np.sqrt(variances + fit.scales[f"{label} noise"] ** 2 + irregular)]
            )
        means, sds = np.tensordot(weights, moments, 1)
        if not np.isfinite([means, sds]).all():
            raise ComputationError(
                "The model cannot be solved on the coming weeks. Check the policy."
            )
        rng = np.random.default_rng((seed, fitted.origin.toordinal(), number))
        draws = means[:, None] + sds[:, None] * _student_t([*fitted.fits][best].degrees)
        quantiles[label] = _quantiles(each, draws, window.data.population, rng)

        logs = each.logs(lines[best], slice(past)).values[seen]
        dates = [window.data.date_of(end) for end in window.weeks[each.series].end[seen]]
        expected[label] = dates, np.exp(logs) - each.offset
        warnings += _misses(label, each, dates, logs, fits[best].scales[f"{label} noise"])
    warnings += [
        f"The {target.error_name} error law of {name} is for single reports. A forecast is of "
        "weekly totals, and learns the size of their errors itself."
        for name, target in linearised.plan.targets.items()
        if target.has_own_law
    ]
    vector = linearised.transform.values(fits[best].point)
    normals = [fit.point for fit in fits], [fit.covariance for fit in fits]
    return Forecast(
        fitted.origin,
        fitted.dates,
        quantiles,
        expected,
        dataclasses.replace(window.planned.model_at(vector), start_date=window.start),
        tuple(linearised.plan.walks),
        fitted.lags,
        fits[best].converged,
        window.data,
        {process.name: float(weight) for process, weight in zip(fitted.fits, weights, strict=True)},
        {x: scale for x, scale in fits[best].scales.items() if fits[best].evidence[x].freedom},
        warnings,
        Mixture(window.planned, linearised.transform, weights, *normals),
    )


def _misses(
    label: str, reported: Reported, dates: list[dt.date], logs: np.ndarray, noise: float
) -> list[str]:
    """A warning if one of the last two reports lies far outside the fit."""
    observed = reported.observed[np.isfinite(reported.observed)]
    misses = np.abs(np.log(observed + reported.offset) - logs)
    sds = np.sqrt(noise**2 + reported.are_counts * np.exp(-logs))
    far = np.flatnonzero((misses > _FAR * sds) & (misses > _LARGE))
    return [
        f"The report of {label} for the week to {dates[at]}, {observed[at]:,.6g}, lies far outside "
        f"the fit, {np.exp(logs[at]) - reported.offset:,.6g}. It is taken for a bad report; if it "
        "is sound, do not rely on this forecast."
        for at in far[far >= len(observed) - 2][-1:]
    ]


def _quantiles(
    reported: Reported, logs: np.ndarray, population: float | None, rng: np.random.Generator
) -> Quantiles:
    draws = np.maximum(np.exp(np.minimum(logs, np.log(_LARGEST))) - reported.offset, 0)
    if not reported.are_counts:
        return quantiles_of(draws)
    draws = np.minimum(_counted(draws, rng), population or _LARGEST)
    return quantiles_of(draws).round()


@functools.cache
def _student_t(degrees: int) -> np.ndarray:
    """Evenly spread draws."""
    return np.asarray(stdtrit(degrees, (np.arange(_DRAWS) + 0.5) / _DRAWS))


def _counted(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson counts. Large ones rise with their mean, so chance cannot reorder two policies."""
    normal = rng.standard_normal(means.shape[-1])
    large = means + normal * np.sqrt(means) + (normal**2 - 1) / 6  # Cornish and Fisher's expansion
    # A generator of its own, since an exact draw uses up a varying amount of randomness.
    return np.where(means > _MANY, large, rng.spawn(1)[0].poisson(np.minimum(means, _MANY)))
