"""The forecasts of all places from one origin."""

import dataclasses
import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epijax.datasets.published.hub_tasks import Round
from epijax.inference.forecast import guards
from epijax.inference.forecast.contest import Record, records
from epijax.inference.forecast.known import KnownSeries
from epijax.inference.forecast.modes import Mode, drifting_mode, rough_mode, steady_mode, tied
from epijax.inference.forecast.outlooks import PlaceOutlook, PlaceToForecast, outlooks
from epijax.inference.forecast.plan import STEADY
from epijax.inference.forecast.policies import Path
from epijax.inference.forecast.prediction import predicted, revised
from epijax.inference.forecast.reproduction import Approximation
from epijax.inference.forecast.results import Forecast
from epijax.inference.forecast.scores import LEVELS, Quantiles
from epijax.inference.forecast.ties import Ties
from epijax.inference.forecast.weeks import labels, outcomes
from epijax.inference.forecast.window import RecentWindow
from epijax.model.base import Model
from epijax.model.plausibility import counts_people
from epijax.model.schedules import Piecewise, is_schedule
from epijax.runtime.errors import EpijaxError

T = TypeVar("T")
R = TypeVar("R")

_LAGS = range(0, 43, 7)
_TRIED = 3  # places in which the model's own dynamics are tried, before they are given up


class _Rival(NamedTuple):
    """The model's own dynamics, with their record by series."""

    mode: Mode
    records: Mapping[str, Record]
    weight: float


def forecast_places(
    cases: Mapping[str, PlaceToForecast],
    origin: dt.date | Round,
    horizon: int,
    seed: int,
    policy: Mapping[str, Path],
) -> dict[str, Forecast | EpijaxError]:
    """One place that fails does not stop the others."""
    failures: dict[str, EpijaxError] = {}

    def each(function: Callable[[T], R], items: Mapping[str, T | EpijaxError]) -> dict[str, R]:
        found = {}
        for place, item in items.items():
            try:
                if isinstance(item, EpijaxError):
                    raise item
                found[place] = function(item)
            except EpijaxError as error:
                failures[place] = error
        return found

    round_ = origin if isinstance(origin, Round) else None
    date = origin.due if isinstance(origin, Round) else origin
    ahead = round_.ends if round_ else horizon
    modes = each(lambda x: _first_mode(x, seed), outlooks(cases, date, ahead, policy))
    modes = _with_ties(modes, next(iter(cases.values())).common)
    rivals = _rivals(modes, seed)
    made = each(lambda x: _forecast(modes[x], rivals.get(x), round_, seed), {x: x for x in modes})
    return {place: made.get(place) or failures[place] for place in cases}


def _first_mode(outlook: PlaceOutlook, seed: int) -> Mode:
    """With `auto` lags, the one of the highest marginal likelihood."""
    plan, tried = outlook.plan, []
    for days in _LAGS if "auto" in plan.lags.values() else [0]:
        lags = {name: days if lag == "auto" else int(lag) for name, lag in plan.lags.items()}
        window = RecentWindow(outlook, plan.accounts[0], lags)
        tried.append(drifting_mode(window) if window.account.drifts else steady_mode(window, seed))
    return max(tried, key=lambda each: each.log_evidence)


def _with_ties(modes: Mapping[str, Mode], ties: Ties) -> dict[str, Mode]:
    """Among the places that have the same series, and so the same free values."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for place, mode in modes.items():
        alike.setdefault((*mode.window.series, *mode.window.problem.space.labels), []).append(place)
    found = dict(modes)
    for places in alike.values():
        found |= zip(places, tied([modes[place] for place in places], ties), strict=True)
    return found


def _rivals(modes: Mapping[str, Mode], seed: int) -> dict[str, _Rival]:
    """The largest places come first, since a poor fit shows most clearly there."""

    def size(place: str) -> float:
        outlook = modes[place].window.outlook
        growth, number, _ = outlook.learnt[outlook.leading]
        return -float(np.nanmean(growth.panel.logs[:, number]))

    found: dict[str, _Rival] = {}
    for number, place in enumerate(sorted(modes, key=size)):
        window = modes[place].window
        if STEADY not in window.outlook.plan.accounts:
            continue
        if number >= _TRIED and not any(each.weight for each in found.values()):
            break
        try:
            found[place] = _rival(RecentWindow(window.outlook, STEADY, window.lags), seed)
        except EpijaxError:  # such as a model that cannot be solved for so long: it has no say
            continue
    return found


def _rival(window: RecentWindow, seed: int) -> _Rival:
    past = records(mode := rough_mode(window, seed))
    if any(each.is_hopeless for each in past.values()):
        return _Rival(mode, past, 0.0)
    past = records(mode := steady_mode(window, seed))
    return _Rival(mode, past, mode.converged * min(each.weight for each in past.values()))


def _forecast(first: Mode, rival: _Rival | None, round_: Round | None, seed: int) -> Forecast:
    outlook, weight = first.window.outlook, rival.weight if rival else 0.0
    plan, levels = outlook.plan, np.union1d(LEVELS, round_.hub.levels if round_ else [])
    first, rival = first.as_planned(), rival and rival._replace(mode=rival.mode.as_planned())
    best = rival.mode if rival and weight > 0.5 else first
    steady = rival and rival.mode if first.window.account.drifts else first
    quantiles = _quantiles(first, rival, levels, seed)

    def at(wanted: Sequence[float] | np.ndarray) -> dict[str, Quantiles]:
        return {label: each[:, np.isin(levels, wanted)] for label, each in quantiles.items()}

    fitted: dict[str, tuple[list[dt.date], np.ndarray]] = {}
    warnings, notes = list[str](), [*plan.changes(outlook.leading)]
    for name in first.window.series:
        known, mode = outlook.series[name], best if name in best.window.series else first
        fitted |= _fitted(mode, name)
        warnings += guards.missed(mode, name)
        for text, is_grave in guards.incomplete(name, known):
            (warnings if is_grave else notes).append(text)
        own_run = _own_run(steady, name)
        warnings += guards.far_out(name, known, at(LEVELS)[name], outlook.dates, own_run)
    trend = outlook.learnt[outlook.leading].growth.trend if first.window.account.has_trend else None
    scales = {f"{name} noise": outlook.noise(name) for name in first.window.series}
    scales |= {f"{name} step": _step(first, name) for name in plan.walks}
    bare = dataclasses.replace(best.objective, terms=(), priors=())
    return Forecast(
        origin=outlook.origin,
        dates=outlook.dates,
        quantiles=at(LEVELS),
        fitted=fitted,
        model=_model(best),
        drifting=tuple(plan.walks) * best.window.account.drifts,
        lags=first.window.lags,
        converged=first.converged,
        data=outlook.data,
        weights=dict(zip((x.name for x in plan.accounts), (1 - weight, weight), strict=False)),
        scales=scales | ({"growth step": trend.shock} if trend else {}),
        warnings=warnings,
        leading=outlook.leading,
        trend=trend,
        notes=notes,
        round=round_,
        _for_round=at(round_.hub.levels) if round_ else {},
        _approximation=Approximation(bare, best.scale, best.point, best.covariance),
    )


def _model(mode: Mode) -> Model:
    """What may drift is a schedule even where it stays still, so that a run reports it."""
    model = mode.objective.model_at(mode.vector)
    rates = {name: getattr(model, name) for name in mode.window.outlook.plan.walks}
    still = {name: Piecewise(x[None], []) for name, x in rates.items() if not is_schedule(x)}
    changes: dict[str, Any] = {"start_date": mode.window.start, **still}
    return dataclasses.replace(model, **changes)


def _step(mode: Mode, name: str) -> float:
    """The stated size of a week's step, or under a trend that of the fitted relative changes."""
    if not mode.window.account.has_trend:
        return mode.window.outlook.plan.walks[name].step
    values = np.abs(getattr(_model(mode), name).values)
    steps = 2 * np.diff(values, axis=0) / np.maximum(values[1:] + values[:-1], np.finfo(float).tiny)
    return float(np.sqrt(np.mean(steps**2)))


def _quantiles(
    first: Mode, rival: _Rival | None, levels: np.ndarray, seed: int
) -> dict[str, Quantiles]:
    """By series and group. A week that has been reported is left only to be revised."""
    outlook, found = first.window.outlook, {}
    others = predicted(rival.mode, levels, seed) if rival and rival.weight else {}
    reported = outcomes(outlook.data, outlook.dates)
    for name, parts in predicted(first, levels, seed).items():
        known = outlook.series[name]
        for number, label in enumerate(labels(name, known.reports)[: len(parts)]):
            own = parts[number]
            if rival and name in others:
                both = known.logs(others[name][number]), known.logs(own)
                own = known.values(rival.records[name].averaged(*both, rival.weight, levels))
            for week in np.flatnonzero(np.isfinite(reported[label])):
                end = outlook.data.time_of(outlook.dates[week])
                own[week] = revised(known, reported[label][week], end, levels)
            found[label] = _possible(own, name, known, outlook.data.population)
    return found


def _fitted(mode: Mode, name: str) -> dict[str, tuple[list[dt.date], np.ndarray]]:
    """For the series and each of its groups."""
    outlook, ends = mode.window.outlook, mode.window.span.ends
    reports, means = outlook.series[name].reports, mode.weekly(name)
    dates = [outlook.data.date_of(end) for end in ends[ends <= reports.end[-1]]]
    parts = zip(labels(name, reports), [1, *mode.shares(name)], strict=False)
    return {label: (dates, (share * means)[: len(dates)]) for label, share in parts}


def _own_run(mode: Mode | None, name: str) -> np.ndarray | None:
    """The expected value of each week to forecast."""
    if mode is None or name not in mode.window.series:
        return None
    outlook = mode.window.outlook
    due = [outlook.data.time_of(date) for date in outlook.dates]
    return np.interp(due, mode.window.span.ends, mode.weekly(name))


def _possible(
    quantiles: Quantiles, name: str, known: KnownSeries, people: float | None
) -> Quantiles:
    """Never negative or above the population, unless the reports have been. Counts are whole."""
    values = known.reports.values
    is_signed = known.reports.kind == "stock" and np.nanmin(values, initial=0) < 0
    is_capped = people and counts_people(name) and np.nanmax(values, initial=0) <= people
    quantiles = np.clip(quantiles, -np.inf if is_signed else 0, people if is_capped else np.inf)
    return quantiles.round() if known.is_whole else quantiles
