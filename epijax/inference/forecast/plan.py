"""What a problem and the settings fix for every origin: what drifts, and what is changed."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from epijax.datasets.observations import RUNNING_TOTALS, Observations
from epijax.inference.forecast.policies import built_in_lag
from epijax.inference.forecast.probing import Probe, reads_the_clock
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.initial_state import SEEDS
from epijax.inference.observation.target import Target
from epijax.inference.parameters.walks import Walk
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.axes import split_element
from epijax.model.base import Model, is_schedule
from epijax.model.parameters import Parameter, declarations, field_name
from epijax.model.schedules import daily_values
from epijax.model.selection import Bounds, Selection
from epijax.model.triggers import Trigger
from epijax.runtime.errors import InputError, unknown
from epijax.solve.simulation import output_names

USUAL_STEP = 0.2
USUAL_REVERSION = 0.2
ADMITTED = 0.05
"""The share of a model's cases that is first guessed to be admitted, if it has no admissions."""

_FIRST = ("deceased", "cases", "recovered")  # in tables and headlines
_SQUARES = ("share", "scaled", "log")
_SHARE_WALK, _LOOSE_WALK = Walk(0.1, momentum=0.5), Walk(0.6)  # the second is led by a trend
_AS_SOON = 1.0  # day


class Account(NamedTuple):
    """One way to explain the reports and to carry them on.

    Attributes:
        drifts: Whether it is of the recent weeks, in which rates or shares drift. If not, it is
            the problem's own, of all the data.
        has_trend: Whether the leading series' growth has the settings' `trend` as its prior.
    """

    name: str
    drifts: bool
    has_trend: bool = False


WAVES, STEADY = Account("waves", drifts=True, has_trend=True), Account("steady", drifts=False)


@dataclasses.dataclass(frozen=True, eq=False)
class ForecastPlan:
    """
    Attributes:
        model: The problem's model, with a plain number for each schedule that is estimated.
        data: The series that are forecast, and the problem's surveys.
        targets: By series: the problem's, or else plain ones, with the settings' shares and delays.
        own: The series that the problem has a target for.
        bounds: By name, of the model's values that are estimated.
        walks: Of the drifting parameters.
        accounts: The first gives the forecast, unless the second has a better record.
        behind: By series that is forecast, the days by which it trails in answering to the drift.
        built_in_lags: By schedule, the days by which it trails its decisions.
        restarts: Whether the model can begin afresh on any day.
    """

    problem: Problem
    model: Model
    data: Observations
    settings: ForecastSettings
    targets: Mapping[str, Target]
    own: frozenset[str]
    bounds: Bounds
    walks: Mapping[str, Walk]
    accounts: tuple[Account, ...]
    behind: Mapping[str, float]
    built_in_lags: Mapping[str, int]
    restarts: bool

    @property
    def lags(self) -> dict[str, Any]:
        return {**self.built_in_lags, **by_field(self.model, self.settings.lags)}

    def leading(self, sizes: Mapping[str, float]) -> str:
        """Among these. Of those that answer as soon as each other, the largest is least noisy."""
        soonest = min(self.behind[name] for name in sizes)

        def rank(name: str) -> tuple[bool, float, float]:
            late = max(self.behind[name] - soonest, _AS_SOON)
            return name != self.settings.leading, late, -sizes[name]

        return min(sizes, key=rank)

    @property
    def free(self) -> list[str]:
        return [*dict.fromkeys([*self.bounds, *self.walks])]

    def follows_trend(self, name: str, leading: str) -> bool:
        """A series that trails does so by its share, unless the user says how that drifts."""
        is_stated = self.settings.reporting is not None or isinstance(
            self.targets[name].share, Walk
        )
        return name == leading or not is_stated

    def keeps_error(self, name: str, account: Account) -> bool:
        """Errors of a running total say nothing of a week's, and squares are not robust."""
        target, reports = self.targets[name], self.data.reports(name)
        if name not in self.own or (target.form == "level" and reports.kind != "stock"):
            return False
        return not (account.drifts and target.error in _SQUARES) or name not in self.behind

    def targets_of(self, account: Account, leading: str) -> dict[str, Target]:
        """A problem that stands as it is gains no further series."""
        kept = {name for name in self.targets if self.keeps_error(name, account)}
        names = self.targets if account.drifts or self.own - kept else [*self.own] or self.targets
        found = {name: target for name, target in self.targets.items() if name in names}
        for name, target in found.items():
            if name not in kept:
                target = dataclasses.replace(_weekly(target, self.data, name), error="student-t")
            if account.drifts and name in self.behind:
                target = self._drifting(name, target, name == leading, account)
            found[name] = target
        return found

    def changes(self, leading: str) -> Iterator[str]:
        """What the first account does otherwise than the problem, in words."""
        account = self.accounts[0]
        posed = self.targets_of(account, leading)
        if account.has_trend:
            yield f"{', '.join(self.walks)} drifts, so that the growth of {leading} has a trend."
        if replaced := [x for x in posed if x in self.own and not self.keeps_error(x, account)]:
            yield (
                f"The errors of {', '.join(replaced)} are of running totals or plain squares, so "
                "each week's reports are scored with robust errors instead."
            )
        if days := self.settings.incomplete:
            yield f"The reports of the last {days} day(s) are left out as incomplete."
        for role, change in (("share", "drifts"), ("delay", "is estimated")):
            stated = {x: getattr(self.targets[x], role) for x in posed}
            if names := [x for x in posed if getattr(posed[x], role) != stated[x]]:
                yield f"The reported {role} of {', '.join(names)} {change}."
        for target in self.problem.targets:
            name, group = target.series_in(self.problem.data)
            is_second = name in posed and target is not _own_targets(self.problem).get(name)
            if target.form == "quarterly" or group or is_second:
                yield f"The target on {target.label} is left out: a forecast has one a series."

    def _drifting(self, name: str, target: Target, is_leading: bool, account: Account) -> Target:
        """With a drifting share and an estimated delay, where the user has said nothing."""
        share, delay, steps = target.share, target.delay, self.settings.reporting
        if steps is not None and name in steps:
            share = Walk(steps[name]) if steps[name] else "estimate"
        elif steps is None and not (is_leading or isinstance(share, Walk)):
            share = _LOOSE_WALK if account.has_trend else _SHARE_WALK
        if account.has_trend and not (is_leading or delay or name in self.settings.delays):
            delay = "estimate"
        return dataclasses.replace(target, share=share, delay=delay)


def plan_of(problem: Problem, settings: ForecastSettings | None) -> ForecastPlan:
    if not isinstance(problem, Problem):
        raise InputError(f"A forecast needs a Problem, not {type(problem).__name__}.")
    settings, model = settings or ForecastSettings(), problem.model
    bounds, walks = _estimated(problem, settings), _stated_walks(problem, settings)

    # Break dates may have been chosen on later data, so the walks take the segments' place.
    replaced = [name for name in (*bounds, *walks) if is_schedule(getattr(model, name, None))]
    first = np.array([model.first_day], float)
    levels = {x: np.asarray(daily_values(getattr(model, x), first))[0] for x in replaced}
    model = dataclasses.replace(model, **levels)
    schedules = [name for name in declarations(model) if is_schedule(getattr(model, name))]
    _check_names("policy to lag", by_field(model, settings.lags), schedules)
    targets = _targets(problem, settings)
    data = _series(problem.data, targets)
    weekly = {x: _weekly(y, data, x) for x, y in targets.items() if data.reports(x).tested is None}
    if not weekly:
        raise InputError(
            f"There is no series to forecast: the data have {', '.join(problem.data.series)}, and "
            f"the forecast asks for {', '.join(settings.series or output_names(model))}."
        )

    is_stated = bool(walks) or settings.drift is not None
    rates = [name for name in bounds if name in declarations(model) and can_vary(model, name)]
    behind = dict.fromkeys(weekly, 0.0)
    if rates := [*walks] if is_stated else rates:
        probe = Probe(model, rates, weekly)
        ((rate, walk),) = probe.transmission().items()
        walks, behind = walks or {rate: walk}, probe.days_behind(rate)
    _check_names("series to lead", filter(None, [settings.leading]), behind)
    drifts = bool(walks or settings.reporting)
    return ForecastPlan(
        problem,
        model,
        data,
        settings,
        targets,
        frozenset(_own_targets(problem).keys() & targets.keys()),
        bounds,
        walks,
        (WAVES, STEADY) if walks and not is_stated else (Account("stated", drifts),),
        behind,
        {name: built_in_lag(model, name, problem.data) for name in schedules},
        any(name in declarations(model) for name in SEEDS) and not reads_the_clock(model),
    )


def by_field(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    return {field_name(model, name): value for name, value in values.items()}


def can_vary(model: Model, name: str) -> bool:
    """Whether a field can take a new value each day."""
    is_number = isinstance(declarations(model)[name], Parameter) and name != "population"
    is_held = isinstance(getattr(model, name), Trigger | None)
    return is_number and not is_held and not name.startswith("initial_")


def _estimated(problem: Problem, settings: ForecastSettings) -> dict[str, Any]:
    """The free names with their bounds. A schedule counts as one, without its timing."""
    model, selection = problem.model, problem.objective.selection
    limits = np.array(problem.space.bounds[:, : selection.size])
    if settings.free is not None:
        selection = Selection(model, settings.free)
        limits = selection.bounds(model)
    stated = selection.bounds(model, settings.bounds)
    for name in settings.bounds:
        limits[:, selection.places(model, name)] = stated[:, selection.places(model, name)]
    bounds = {}
    for entry in selection.entries:
        field, part = entry.address.field, entry.address.part
        ends, held = limits[:, entry.span], getattr(model, field)
        if not is_schedule(held):
            is_whole = not part and entry.address.entry is None
            bounds[field if is_whole else entry.name] = tuple(ends.reshape(2, *entry.shape))
        elif part == "values":
            bounds[field] = ends[0].min(), ends[1].max()
    return bounds


def _stated_walks(problem: Problem, settings: ForecastSettings) -> dict[str, Walk]:
    """Those of the settings, or else the problem's own."""
    model = problem.model
    momentum, reversion = by_field(model, settings.momentum), by_field(model, settings.reversion)
    if settings.drift is None and not (momentum or reversion):
        own = {x: walk for x, walk in problem.walks.items() if isinstance(walk, Walk)}
        return {Address.parse(model, name).field: walk for name, walk in own.items()}
    steps = by_field(model, settings.drift or {})
    if settings.drift is None:
        varying = [Address.parse(model, name).field for name in problem.varying]
        steps = {name: USUAL_STEP for name in varying if can_vary(model, name)}
        reversion = dict.fromkeys(steps, USUAL_REVERSION) | reversion
    for name in steps:
        if not can_vary(model, name):
            raise InputError(f"{name} is not a rate, so it cannot drift.")
    _check_names("drifting parameter", momentum | reversion, steps)
    return {
        name: Walk(step, momentum=momentum.get(name, 0), reversion=reversion.get(name, 0))
        for name, step in steps.items()
    }


def _own_targets(problem: Problem) -> dict[str, Target]:
    """The last of the problem's for each whole series."""
    named = ((target, *target.series_in(problem.data)) for target in problem.targets)
    return {name: x for x, name, group in named if x.form != "quarterly" and group is None}


def _targets(problem: Problem, settings: ForecastSettings) -> dict[str, Target]:
    """Every series that the model has an output for, with what the problem says of it."""
    outputs, data, own = output_names(problem.model), problem.data, _own_targets(problem)
    known = {name: Target(name) for name in (*_FIRST, *outputs) if name in outputs}
    if "cases" in outputs:
        known.setdefault("admissions", Target("cases", series="admissions", share=ADMITTED))
    known |= own
    named = [*(settings.series or ()), *(settings.reporting or ())]
    _check_names("series", [*named, *settings.delays, *settings.shares], known)
    held = {name: data.reports(name) for name in data.series if len(data.reports(name))}
    surveys = [name for name, reports in held.items() if reports.tested is not None]
    return {
        name: dataclasses.replace(
            known[name],
            share=settings.shares.get(name, known[name].share),
            delay=settings.delays.get(name, known[name].delay),
        )
        for name in (*(settings.series or known), *surveys)
        if name in (own if name in surveys else held)
    }


def _weekly(target: Target, data: Observations, name: str) -> Target:
    """Of a stock's level or of counts, with nothing of its errors."""
    form: Any = "level" if data.reports(name).kind == "stock" else "counts"
    plain: dict[str, Any] = {"every": 1, "weekday": False, "weight": 1.0, "sd": None}
    return dataclasses.replace(target, form=form, error="log", **plain)


def _series(data: Observations, targets: Mapping[str, Target]) -> Observations:
    """A series whose meaning the file left open is counted, if its target says so."""
    found = {}
    for name, target in targets.items():
        reports, (output, _) = data.reports(name), split_element(target.output)
        if reports.kind == "stock" and (target.form != "level" or output in RUNNING_TOTALS):
            is_total = reports.since is None
            reports = dataclasses.replace(reports, kind="total") if is_total else reports.counts()
        found[name] = reports
    if not found:
        return data
    details = {"population": data.population, "place": data.place}
    return Observations.from_reports(found, data.window[0], until=data.times[-1], **details)


def _check_names(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    for name in set(names) - set(known):
        raise unknown(kind, name, known)
