"""The `Problem` that an account poses at an origin: its span, its reports, walks and priors."""

import dataclasses
import datetime as dt
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.forecast.outlooks import PlaceOutlook
from epijax.inference.forecast.plan import Account, ForecastPlan
from epijax.inference.forecast.weeks import DAY, as_counts, in_weeks, uncensored
from epijax.inference.initial_state import SEEDS, InitialState, assigned, default
from epijax.inference.observation.target import Target
from epijax.inference.parameters.priors import Law, distribution, log_normal
from epijax.inference.parameters.walks import Walk
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.base import Model, is_schedule
from epijax.model.calendar import DAYS_IN
from epijax.model.parameters import declarations
from epijax.model.schedules import Series

_EARLIER_STEPS = 26  # of a walk before the recent weeks, in a model that cannot restart
_SHORTEST, _LONGER = 52, 1.5  # runs are padded to a few lengths, so that origins share a program
_LONGEST_DELAY, _DELAY_SD = 28.0, 0.25
_MOST_INFECTED = 0.8  # of the population; beyond that, the earliest cases' immunity has waned
_SEED_SD, _SHARE_SD, _STATED_SHARE_SD, _DECLARED_SD = 2.0, 1.0, 0.3, 0.5
_A_MONDAY = dt.date(2001, 1, 1)
"""A model's first date is compiled in, so every restart is posed as if it were in this week."""


class Span(NamedTuple):
    """In the times of a place's data.

    Attributes:
        first: The model's first day.
        recent: From when on the drift has a step each week.
        ends: The last days of the weeks from then on, past and future.
        last: The model's last day, which lies well past them.
        is_restart: Whether the model begins afresh, later than the problem's does.
    """

    first: float
    recent: float
    ends: np.ndarray
    last: float
    is_restart: bool = False

    @classmethod
    def of(
        cls, plan: ForecastPlan, account: Account, first: float, present: float, ahead: int
    ) -> "Span":
        """`present` is the end of the last week before the origin."""
        weeks, needed = plan.settings.weeks, math.ceil((present - first) / 7) + ahead + 2
        recent, count = max(present - 7 * weeks, first), weeks + ahead + 2
        if account.drifts and plan.restarts:
            return cls(
                recent,
                recent,
                _ends(recent, present, count),
                recent + 7 * count + 14,
                recent > first,
            )
        length = max(needed, count + _EARLIER_STEPS if account.drifts else 0)
        length = math.ceil(
            _SHORTEST * _LONGER ** max(math.ceil(math.log(length / _SHORTEST, _LONGER)), 0)
        )
        recent, count = (recent, count) if account.drifts else (first, length)
        return cls(first, recent, _ends(recent, present, count), first + 7 * length + 14)

    @property
    def is_long(self) -> bool:
        """Whether the weeks before the recent ones are too many for a step in each."""
        return self.recent - self.first > 7 * _EARLIER_STEPS

    @property
    def steps(self) -> np.ndarray:
        """When the rates step in a model that runs from its first day: less often in the past.

        Their number does not depend on the length of that past, which so costs in proportion.
        """
        if not self.is_long:
            return self.first + 7.0 * np.arange(1, _EARLIER_STEPS + len(self.ends))
        earlier = np.linspace(self.first, self.recent, _EARLIER_STEPS + 1)[1:]
        return np.append(np.floor(earlier), self.ends[:-1])


def pose(
    outlook: PlaceOutlook,
    account: Account,
    span: Span,
    targets: Mapping[str, Target],
    policy: Mapping[str, np.ndarray],
) -> Problem:
    """`policy` has the values of each schedule from the span's first day on."""
    plan, data = outlook.plan, outlook.data
    reports = {name: data.reports(name) for name in data.series}
    for name, target in targets.items():
        if not plan.keeps_error(name, account):
            reports[name] = in_weeks(uncensored(as_counts(reports[name])))
        elif account.drifts and target.form == "weekly":
            reports[name] = in_weeks(reports[name])
    model, start = with_policy(plan.model, policy), data.window[0]
    if span.is_restart:
        start = _A_MONDAY + data.date_of(span.first).weekday() * DAY
        initial = {x: getattr(model, x) for x in declarations(model) if x.startswith("initial_")}
        model = assigned(model, "data", start_date=start, **initial)
        reports = {
            x: _restarted(reports[x], span.first, plan.targets[x], data.population) for x in targets
        }
    else:
        model = model.set(start_date=model.start_date)
    posed = Observations.from_reports(reports, start, population=data.population, place=data.place)
    until = model.date_of(model.first_day) + (span.last - span.first) * DAY
    arguments = (_drifting if account.drifts else _steady)(plan, model, posed, span, targets)
    for name, site in _sites(targets, "delay").items():
        if plan.targets[name].delay == 0:
            in_the_model = plan.behind[name] - plan.behind[outlook.leading]
            days = np.clip(outlook.learnt[name].lag - in_the_model, 0.5, _LONGEST_DELAY / 2)
            arguments["priors"][site] = log_normal(days, _DELAY_SD)
    arguments.setdefault("targets", [*targets.values()])
    return Problem(**arguments, data=posed, until=until)


def with_policy(model: Model, values: Mapping[str, np.ndarray]) -> Model:
    paths = [Series(each, model.first_day) for each in values.values()]
    return eqx.tree_at(lambda m: [getattr(m, x) for x in values], model, paths) if paths else model


def stands(plan: ForecastPlan, data: Observations) -> bool:
    """Whether the problem's estimated schedules stay: none is to drift, or is for later."""
    problem, (account, *_) = plan.problem, plan.accounts
    has_walks = any(isinstance(each, Walk) for each in problem.walks.values())
    is_changed = account.drifts or has_walks or plan.settings.free or plan.settings.bounds
    return not is_changed and all(date < data.window[1] for date in problem.breaks)


def _ends(start: float, present: float, count: int) -> np.ndarray:
    return start + (present - start) % 7 + 7.0 * np.arange(1, count + 1)


def _steady(
    plan: ForecastPlan, model: Model, data: Observations, span: Span, targets: Mapping[str, Target]
) -> dict[str, Any]:
    """What the data leave open of the first state is found anew."""
    problem = plan.problem
    bounds, priors = _of_targets(plan, targets, plan.accounts[-1])
    if stands(plan, data):
        own = {
            x: getattr(problem.model, x)
            for x in plan.bounds
            if is_schedule(getattr(problem.model, x, None))
        }
        bounds |= {x: y for x, y in problem.arguments["bounds"].items() if _is_of_model(x)}
        priors |= {x: law for x, law in (problem.priors or {}).items() if _is_of_model(x)}
        stated = {"free": problem.stated, "walks": problem.walks, "varying": problem.varying}
        return {
            "model": dataclasses.replace(model, **own),
            "bounds": bounds,
            "priors": priors,
            **stated,
        }
    found = {*problem.free} - {*problem.stated} - {*(plan.settings.free or ())}
    free = [name for name in plan.free if name not in found]
    bounds |= {name: ends for name, ends in plan.bounds.items() if name in free}
    return {"model": model, "free": free, "bounds": bounds, "priors": priors | _stated(plan, free)}


def _drifting(
    plan: ForecastPlan, model: Model, data: Observations, span: Span, targets: Mapping[str, Target]
) -> dict[str, Any]:
    """The first state is found as by any fit that starts late."""
    seeds = [name for name in SEEDS if name in declarations(model)]
    free = [*dict.fromkeys([*plan.free, *seeds])]
    guess = InitialState(model, data, free, [*targets.values()]).guess
    guesses = {name: guess(name) for name in seeds}
    bounds, priors = _of_targets(plan, targets, plan.accounts[0])
    # What is said of the first state is for the data's first day, and not for a restart.
    holding = [x for x in free if not (span.is_restart and x.startswith("initial_"))]
    bounds |= {name: ends for name, ends in plan.bounds.items() if name in holding}
    usual = {name: log_normal(np.ravel(x), _SEED_SD) for name, x in guesses.items()}
    priors |= _declared(plan) | usual | _stated(plan, holding)
    found = {
        "model": model.set(**guesses),
        "free": free,
        "bounds": bounds,
        "priors": priors,
        "walks": plan.walks,
    }
    if plan.restarts or DAYS_IN[model.time_unit] > 7:
        return found
    every = max((span.last - span.first) / (2 * _EARLIER_STEPS), 7)
    slower = [
        x if x.share == plan.targets[name].share else _with_step(x, every)
        for name, x in targets.items()
    ]
    breaks = [data.date_of(time) for time in span.steps] if plan.walks else None
    return found | {"targets": slower, "breaks": breaks, "varying": [*plan.walks]}


def _with_step(target: Target, every: float) -> Target:
    if not isinstance(walk := target.share, Walk):
        return target
    slower = Walk(
        walk.step * math.sqrt(every / 7), momentum=walk.momentum ** (every / 7), every=every
    )
    return dataclasses.replace(target, share=slower)


def _is_of_model(name: str) -> bool:
    """The names of a target's own values have a space in them."""
    return " " not in name.partition("[")[0]


def _stated(plan: ForecastPlan, free: list[str]) -> dict[str, Law]:
    """The problem's priors of these values. One for each segment has no place without them."""
    found = {}
    for name, law in (plan.problem.priors or {}).items():
        if _is_of_model(name):
            field = Address.parse(plan.problem.model, name).field
            is_by_segment = is_schedule(getattr(plan.problem.model, field)) and (
                name != field
                or math.prod(distribution(law).shape()) > np.size(getattr(plan.model, field))
            )
            if {name, field} & {*free} and not is_by_segment:
                found[name] = law
    return found


def _declared(plan: ForecastPlan) -> dict[str, Law]:
    """A few weeks say little of a constant. With no narrower range, it is near its default."""
    found = {}
    for name, ends in plan.bounds.items():
        declared: Any = declarations(plan.model).get(name)
        if declared is None or declared.typical is not None or name in plan.walks:
            continue
        value = np.ravel(default(plan.model, name))
        if value.dtype.kind in "fi" and value.size in (1, np.size(ends[0])):
            is_widest = all(
                np.all(np.ravel(x) == np.ravel(y))
                for x, y in zip(ends, declared.bounds, strict=True)
            )
            if is_widest and np.all(
                (np.ravel(ends[0]) >= 0) & (np.ravel(ends[0]) < value) & (value < np.ravel(ends[1]))
            ):
                found[name] = log_normal(value, _DECLARED_SD)
    return found


def _of_targets(
    plan: ForecastPlan, targets: Mapping[str, Target], account: Account
) -> tuple[dict[str, Any], dict[str, Law]]:
    """The bounds and priors of the targets' own values: the problem's, under their new names."""
    problem, bounds, priors = plan.problem, dict[str, Any](), dict[str, Law]()
    stated = {each.series_in(problem.data)[0]: each for each in problem.targets}
    renamed: dict[str, str] = {}
    for role in ("share", "delay"):
        old, new = _sites(stated, role), _sites(targets, role)
        renamed |= {old[name]: site for name, site in new.items() if name in old}
        for name, site in new.items():
            given = getattr(plan.targets[name], role)
            if role == "delay" and given == 0:
                bounds[site] = (0.1, _LONGEST_DELAY)
            elif role == "share" and isinstance(given, int | float):
                sd = _STATED_SHARE_SD if name in plan.settings.shares else _SHARE_SD
                bounds[site], priors[site] = (0, np.inf), log_normal(given, sd)
    kept = tuple(f"{x.label} " for name, x in targets.items() if plan.keeps_error(name, account))
    for found, given in ((bounds, problem.arguments["bounds"]), (priors, problem.priors or {})):
        for name, value in given.items():
            if name in renamed or (
                name.startswith(kept) and not name.endswith((" share", " delay"))
            ):
                found[renamed.get(name, name)] = value
    return bounds, priors


def _sites(targets: Mapping[str, Target], role: str) -> dict[str, str]:
    """By series, the name of its `share` or `delay`, if that is free."""
    labels, found = list[str](), {}
    for name, target in targets.items():
        if isinstance(getattr(target, role), Walk | str):
            labels.append(target.label)
            number = labels.count(target.label)
            found[name] = f"{f'{number}: ' * (number > 1)}{target.label} {role}"
    return found


def _restarted(reports: Reports, first: float, target: Target, people: float | None) -> Reports:
    """From that day on, with the earlier counts as an offset that leaves room for them."""
    reports = as_counts(reports)
    reports = reports.between(first + (reports.kind == "count"), np.inf).shifted(-first)
    offset = np.nan_to_num(reports.offset)
    if people and np.any(offset):
        room = (
            _MOST_INFECTED * people * (target.share if isinstance(target.share, int | float) else 1)
        )
        offset = offset * np.clip((room - np.nansum(reports.values)) / np.sum(offset), 0, 1)
    return dataclasses.replace(reports, offset=offset, unscreened=None, versions=None)
