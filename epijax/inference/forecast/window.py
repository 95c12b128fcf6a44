"""The problem that is posed at one origin: the recent weeks, and those still to be reported."""

import dataclasses
import datetime as dt
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.engine.objective import Objective
from epijax.inference.forecast.plan import ForecastPlan, leading
from epijax.inference.forecast.policies import acting
from epijax.inference.forecast.weeks import DAY, Weeks, by_week, usual_shortfall
from epijax.inference.initial_state import SEEDS, InitialState, assigned
from epijax.inference.observation.target import Target
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.sites import Site
from epijax.inference.parameters.walks import Walk
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.model.calendar import DAYS_IN
from epijax.model.parameters import declarations
from epijax.model.schedules import Schedule, Series
from epijax.runtime.errors import InputError

_BLOCK = 26  # weeks; long runs are padded to whole blocks, so that origins share a program
_RECENT = 4  # weeks; a series that has been silent for longer cannot lead
_LONGEST_DELAY = 28.0
_MOST_INFECTED = 0.8  # of the population; beyond that, the earliest cases' immunity has waned
_ANY_START = dt.date(2001, 1, 1)
"""A model's first date is compiled in, so every restart is posed as if it were on this one."""


class RecentWeeks(NamedTuple):
    """Each term's points are, for each group: `weeks`, the weeks to forecast, and then `ends`.

    Attributes:
        problem: On the weekly reports, with walks that run on past them.
        held: Its objective with those points, as if no change of policy acted after the data.
        planned: The same with the changes that are decided or stated.
        start: The date of the model's first day.
        ends: The last days of evenly spaced weeks, past and future, as times of `data`.
        weeks: By series, what was reported in them; NaN where that is not fitted.
    """

    problem: Problem
    held: Objective
    planned: Objective
    start: dt.date
    data: Observations
    ends: np.ndarray
    weeks: dict[str, Weeks]
    leading: str


def open_window(
    plan: ForecastPlan,
    data: Observations,
    origin: dt.date,
    dates: list[dt.date],
    lags: Mapping[str, int],
    policy: Mapping[str, Schedule],
) -> RecentWeeks:
    """The model restarts on the recent weeks if it can, and otherwise runs from its first day."""
    model, targets = plan.model, np.array([data.time_of(date) for date in dates])
    first, last = data.time_of(model.date_of(model.first_day)), data.time_of(origin - DAY)
    # Weeks are counted back from the last report, so that it is used.
    latest = max(data.reports(name).end[-1] for name in data.series)
    present = last - (last - (latest if model.time_unit == "day" else targets[0])) % 7
    past = plan.settings.weeks
    if restarts := plan.restarts and present - 7 * past > first:
        first = present - 7 * past
    elif not plan.restarts:
        past = _BLOCK * math.ceil((present - first) / (7 * _BLOCK))
    count = past + len(dates) + 2
    ends = first + (present - first) % 7 + 7 * np.arange(1.0, count + 1)
    start = data.date_of(first)

    weeks = {name: _fitted(data.reports(name), ends, first) for name in data.series}
    if not (weeks := {x: each for x, each in weeks.items() if np.isfinite(each.values).any()}):
        raise InputError(
            f"The data hold no full week from {start} to {data.end}. Choose another origin."
        )
    is_recent = (present - 7 * _RECENT < ends) & (ends <= present)
    lead = leading([x for x in weeks if np.isfinite(weeks[x].values[is_recent]).any()] or weeks)

    periods = math.ceil(7 * (count + 1) / DAYS_IN[model.time_unit]) + 1
    times = model.day_of(start) + np.arange(periods + 1.0)
    planned = acting(model, times, origin, lags, plan.built_in_lags, policy)
    until = np.minimum(
        np.arange(len(times)), np.sum(times <= model.day_of(data.date_of(present))) - 1
    )
    held = {name: values[until] for name, values in planned.items()}
    problem = _pose(plan, _with_policy(model, held), data, weeks, first, lead, restarts)

    terms = []
    for term, (name, own) in zip(problem.objective.terms, weeks.items(), strict=True):
        length = 0 if term.measure == "stock" else 7
        due = targets - usual_shortfall(data.reports(name), targets[0] - 7 * np.arange(5, 0, -1))
        edges = np.hstack([[own.start, own.end], [due - length, due], [ends - length, ends]])
        terms.append(_with_points(term, problem.model, edges - first))

    undated = dataclasses.replace(problem.model, start_date=None)
    objectives = (
        dataclasses.replace(problem.objective, model=_with_policy(undated, x), terms=tuple(terms))
        for x in (held, planned)
    )
    return RecentWeeks(problem, next(objectives), next(objectives), start, data, ends, weeks, lead)


def site_of(term: Term, role: str) -> Site | None:
    """Where a term's `share` or `delay` lies among the free values, if it is one."""
    source = getattr(term.reporting, role)
    return getattr(getattr(source, "source", source), "site", None)


def _fitted(reports: Reports, ends: np.ndarray, first: float) -> Weeks:
    weeks = by_week(reports, ends)
    weeks.values[
        (weeks.values < 0) | (weeks.start < first).reshape(-1, *[1] * (weeks.values.ndim - 1))
    ] = np.nan
    return weeks._replace(start=np.maximum(weeks.start, first))


def _with_policy(model: Model, values: Mapping[str, np.ndarray]) -> Model:
    paths = [Series(each, model.first_day) for each in values.values()]
    return eqx.tree_at(lambda m: [getattr(m, x) for x in values], model, paths) if paths else model


def _pose(
    plan: ForecastPlan,
    model: Model,
    data: Observations,
    weeks: Mapping[str, Weeks],
    first: float,
    lead: str,
    restarts: bool,
) -> Problem:
    """What the problem takes as its first state it finds as any fit does that starts late."""
    targets = [_as_posed(plan.target_of(name, name == lead)) for name in weeks]
    if restarts:
        initial = {x: getattr(model, x) for x in declarations(model) if x.startswith("initial_")}
        model = assigned(model, "data", start_date=_ANY_START, **initial)
    else:
        model = model.set(start_date=model.start_date)
    start = model.date_of(model.first_day)
    reports = {
        name: _as_reports(data, name, own, first, plan.targets[name].share)
        for name, own in weeks.items()
    }
    weekly = Observations.from_reports(reports, start, population=data.population)
    until = start + 7 * (len(weeks[lead].end) + 1) * DAY
    guess = InitialState(model, weekly, plan.free, targets).guess
    model = model.set(**{name: guess(name) for name in SEEDS if name in plan.free})

    bounds: dict[str, Any] = dict(plan.bounds)
    for role, limits in (("share", (0, np.inf)), ("delay", (0.1, _LONGEST_DELAY))):
        is_free = [x for x in targets if isinstance(getattr(x, role), Walk | str)]
        for number, target in enumerate(is_free):
            earlier = [x.label for x in is_free[:number]].count(target.label)
            bounds[f"{f'{earlier + 1}: ' if earlier else ''}{target.label} {role}"] = limits
    options = {"targets": targets, "bounds": bounds, "walks": plan.walks, "until": until}
    return Problem(model, free=plan.free, data=weekly, **options)  # type: ignore[arg-type]


def _as_posed(target: Target) -> Target:
    """The size of the errors is learnt apart, so it needs no place among the free values."""
    return dataclasses.replace(target, error="student-t", sd=1.0, weight=1.0)


def _as_reports(data: Observations, name: str, weeks: Weeks, first: float, share: Any) -> Reports:
    """Weeks with no report get the nearest one's value, which only shapes the problem."""
    reports, index = data.reports(name), np.arange(len(weeks.end))
    columns = weeks.values.reshape(len(index), -1).T
    filled = [
        np.interp(index, index[seen], x[seen]) if (seen := x >= 0).any() else 0 * index
        for x in columns
    ]
    values = np.reshape(np.transpose(filled), weeks.values.shape)
    kind: Any = "stock" if reports.kind == "stock" else "count"
    details: dict[str, Any] = {"axes": reports.axes, "populations": reports.populations}
    start = None if kind == "stock" else weeks.start - first
    found = Reports.of(kind, weeks.end - first, values, start=start, **details)
    offset = np.nan_to_num(reports.between(first + 1, np.inf).offset)
    if data.population and np.any(offset):
        room = _MOST_INFECTED * data.population * (share if isinstance(share, int | float) else 1)
        offset = offset * np.clip((room - np.nansum(weeks.values)) / np.sum(offset), 0, 1)
    return dataclasses.replace(found, offset=offset)


def _with_points(term: Term, model: Model, edges: np.ndarray) -> Term:
    """The term with these intervals, in days since the model's first, for each of its groups."""
    days = (np.asarray(term.grid) - model.first_day) * DAYS_IN[model.time_unit]
    since, index = np.abs(edges[..., None] - days).argmin(axis=-1)
    groups = max(len(term.groups), 1)
    return dataclasses.replace(
        term.padded(groups * len(index)),
        since=jax.device_put(np.tile(since, groups)),
        index=jax.device_put(np.tile(index, groups)),
        group=jax.device_put(np.repeat(np.arange(groups), len(index))),
    )
