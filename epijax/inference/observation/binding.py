"""Joining a target with its reports, to make a term of the loss.

That chooses the reports that are scored, and puts the target's own values in the vector: its share,
delay and weekday factors, and its error law's parameters.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.observation.error_laws import ErrorLaw, Limits, Normal, ScoredReports, Squares
from epijax.inference.observation.groups import all_groups, dims_of_reports, mixing, one_group
from epijax.inference.observation.reporting import (
    Delay,
    Drifting,
    Estimated,
    Fixed,
    Reporting,
    Source,
    Weekdays,
    Weekend,
    gamma_weights,
)
from epijax.inference.observation.target import UNDER_WAY, Target
from epijax.inference.observation.terms import NEVER, Measure, Term, gaps_between
from epijax.inference.observation.timeline import Timeline, first_time
from epijax.inference.parameters.priors import Family, log_normal
from epijax.inference.parameters.space import Quantity, SpaceBuilder
from epijax.inference.parameters.walks import Walk
from epijax.model.axes import Axis, Dims, as_key, element_names, find_index, split_element
from epijax.model.base import Model
from epijax.model.parameters import dims_of
from epijax.model.quarters import growth_outputs, previous_quarter, quarters
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError
from epijax.solve.simulation import outline, output_names

_MOST_UNSEEN = 0.25  # the part of a scored report that may stem from before the first day
_WEEK, _SUNDAY = 7, 6
_BLOCK = 16


class TargetReports(NamedTuple):
    """A target with the reports that it scores, and those that they were made from."""

    target: Target
    reported: Reports
    scored: Reports
    is_offset: bool
    """Whether the first running total was reached before the model starts."""


class Binder:
    """Makes the terms of a model on the data's calendar.

    Attributes:
        outputs: Those that the terms read.
        notes: What was left out.
    """

    def __init__(
        self,
        model: Model,
        data: Observations,
        targets: Sequence[Target],
        is_offset: Callable[[Target, Reports], bool],
        runs_on: bool,
    ) -> None:
        """`runs_on` says that the model is read past the data."""
        self.model, self.data, self.targets = model, data, targets
        reported = {
            at: _reports_of(x, data) for at, x in enumerate(targets) if x.form != "quarterly"
        }
        self.outputs, self._first = _needed_outputs(model, targets), first_time(model, data)
        self._dims = outline(model, self.outputs).dims
        self._series: dict[int, TargetReports] = {}
        self.notes: list[str] = []
        for at, reports in reported.items():
            target = targets[at]
            reports, regrouped = _matched(target, reports, self._dims(target.output))
            chosen, left_out = _scored(target, reports, data, self._first)
            self._series[at] = TargetReports(target, reports, chosen, is_offset(target, reports))
            self.notes += regrouped + left_out
        series = self._series.values()
        used = [reports for each in series for reports in (each.reported, each.scored)]
        needed = [times for reports in used for times in (reports.start, reports.end)]
        even = any(
            x.target.delay or x.target.weekday or x.scored.tested is not None for x in series
        )
        self.timeline = Timeline.of(model, data, needed, even or runs_on)

    def terms(self, builder: SpaceBuilder) -> list[Term]:
        """One for each target, whose own values are added to the vector."""
        terms = []
        for at, target in enumerate(self.targets):
            if series := self._series.get(at):
                under_way = _is_under_way(series.reported, self._first)
                how = _reporting_of(target, builder, self.timeline, self.data, under_way)
                term = self._term(series, self._dims(target.output), *how)
            else:
                term = self._quarterly(target)
            terms.append(_with_spread(term, target, builder))
        return terms

    def _term(
        self, series: TargetReports, dims: Dims, reporting: Reporting, unseen: np.ndarray
    ) -> Term:
        """`dims` are the output's, and `unseen` is the part of the reports at each time that stems
        from before the first day."""
        target, reports = series.target, series.scored
        groups = dims_of_reports(reports)
        sums = mixing(dims, groups, target.output) if groups else None
        index, since = map(self.timeline.positions, (reports.end, reports.start))
        values, lower, upper = map(_table, (reports.values, reports.lower, reports.upper))
        measure = _measure(series)
        rows: dict[str, Any] = {
            "index": index[:, None],
            "since": since[:, None],
            "base": 0.0,
            "factor": 1.0,
        }
        if measure == "mean":
            rows["since"] = np.minimum(since, index - 1)[:, None]
        elif measure == "total" and target.form == "level":
            rows["since"], rows["base"], counted = self._running_total(series)
            reporting = dataclasses.replace(reporting, counted=counted)
        if reports.tested is not None:
            rows["tested"] = _table(reports.tested)
            rows["factor"] = rows["tested"] / self._population(series, sums)
        kept = self._usable(target, reports.end, lower, upper)
        if target.form != "level" or measure != "total":
            first = np.minimum(since + 1, index)
            kept &= ~self._too_early(target, (unseen[first] + unseen[index]) / 2 > _MOST_UNSEEN)
        if not kept.any():
            raise InputError(f"The data hold no {target.label} in this window. Widen it.")

        stand_in = np.where(np.isfinite(upper), (np.fmax(lower, 0) + upper) / 2, lower)
        rows |= {"group": np.arange(values.shape[1]), "lower": lower, "upper": upper}
        rows["observed"] = np.where(np.isnan(values), stand_in, values)
        points = {name: np.broadcast_to(x, kept.shape).T[kept.T] for name, x in rows.items()}
        gaps = gaps_between(self.timeline.ages[points["index"]], points["group"])
        error = self._error(target, points["observed"], gaps, points.pop("tested", None))
        limits = Limits.of(error, points.pop("lower"), points.pop("upper"))
        labels = tuple(x.removeprefix("[")[:-1] for x in element_names("", groups) if groups)
        parts = {"limits": limits, "mixing": sums, "groups": labels, "reporting": reporting}
        return _made(target, measure, error, self.timeline.times, **points, **parts)

    def _quarterly(self, target: Target) -> Term:
        model = self.model
        if not target.is_in(self.data):
            raise _missing(target, self.data)
        if not self.timeline.whole:
            raise InputError(
                "Quarterly growth needs the other targets at whole periods of the model."
            )
        levels = self.data.quarterly[target.series or target.output]
        covered = quarters(model.date_of(model.first_day), model.days)
        ratios = [levels.get(q, np.nan) / levels.get(previous_quarter(q), np.nan) for q in covered]
        index = np.flatnonzero(np.isfinite(ratios))
        if not index.size:
            raise InputError(f"The data hold no {target.label} in this window. Widen it.")
        observed, none = 100 * (np.array(ratios)[index] - 1), np.zeros(index.size)
        following = [np.datetime64(q[:4]) + np.timedelta64(3 * int(q[-1]), "M") for q in covered]
        grid = np.array([model.day_of(str(x - np.timedelta64(1, "D"))) for x in following], float)
        points = {"index": index, "since": index, "group": 0 * index, "base": none, "factor": none}
        error = self._error(target, observed, none, None)
        return _made(target, "quarterly", error, grid, observed=observed, **points)

    def _running_total(self, series: TargetReports) -> tuple[Any, Any, Any]:
        """From when the model's total is counted, what is added to it, and which times count."""
        reported, positions = series.reported, self.timeline.positions
        if reported.kind != "count":
            if not series.is_offset:
                return NEVER, 0.0, None
            values = _table(series.scored.values)
            first = np.isfinite(values).argmax(axis=0)
            base = np.nan_to_num(values[first, np.arange(values.shape[1])])
            return positions(series.scored.end)[first], base, None
        inside = reported.start >= self.timeline.origin
        base = np.ravel(reported.offset + np.nansum(reported.values[~inside], axis=0))
        reported = reported.take(inside)
        changes = np.zeros((len(self.timeline.times) + 1, len(base)))
        exact = np.isfinite(_table(reported.values))
        np.add.at(changes, positions(reported.start) + 1, exact * 1.0)
        np.add.at(changes, positions(reported.end) + 1, exact * -1.0)
        counted = np.cumsum(changes, axis=0)[:-1] > 0
        is_whole = counted[1 : positions(reported.end).max(initial=0) + 1].all()
        return 0, base, None if is_whole else counted

    def _usable(
        self, target: Target, times: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """The reports that the error model can score."""
        kept = ~np.isnan(lower)
        for reason, refused in target.law().refused(lower, upper).items():
            if refused.any():
                self.notes.append(
                    f"{refused.sum()} {reason} value(s) of {target.label}, the first on "
                    f"{self.data.when(times[refused.any(axis=1)][0])}, are left out: the "
                    f"{target.error_name} error does not allow them."
                )
                kept &= ~refused
        return kept

    def _too_early(self, target: Target, early: np.ndarray) -> np.ndarray:
        early[len(early) // 2 :] = False
        if early.any():
            self.notes.append(
                f"The first {early.sum()} report(s) of {target.label} are left out: with their "
                "delay, they tell too much of the time before the model starts."
            )
        return early[:, None]

    def _population(self, series: TargetReports, sums: np.ndarray | None) -> Any:
        """Those whom a survey stands for, by group. With no population, the output is a share."""
        if series.scored.populations is not None:
            return np.ravel(series.scored.populations)
        own = getattr(self.model, "population", None)
        people = np.asarray((self.data.population or 1.0) if own is None else own)
        _, element = split_element(series.target.output)
        if element is not None and people.ndim:
            dims = dims_of(self.model, "population", people.shape)
            people = people[as_key(find_index("population", element, dims))]
        if sums is not None and people.size == len(sums):
            return people.ravel() @ sums
        if sums is None and (element is None or getattr(own, "ndim", 0) > 0):
            return people.sum()
        raise InputError(
            f"A survey of {series.target.output} by group needs each group's population. Give the "
            "model a `population` over the same axes."
        )

    def _error(
        self, target: Target, observed: np.ndarray, gaps: np.ndarray, tested: np.ndarray | None
    ) -> ErrorLaw:
        people = self.data.population or getattr(self.model, "population", None)
        total = None if people is None or callable(people) else float(np.sum(people))
        return target.law().build(ScoredReports(target.output, observed, gaps, tested, total))


def _matched(target: Target, reports: Reports, dims: Dims) -> tuple[Reports, list[str]]:
    """The reports in groups that an output of these axes can be compared with, and notes."""
    groups = dims_of_reports(reports)
    if groups and not dims:
        note = f"The model's {target.output} has no groups, so those of the data are added up."
        return all_groups(reports), [note]
    if groups and bool(groups[0].name) != bool(dims[0].name) and len(groups[0].labels) > 1:
        return reports, [
            f"The groups of {target.output} lack labels, so they are matched in order."
        ]
    return reports, []


def _is_under_way(reports: Reports, time: float) -> bool:
    """Whether a series' first reports show that it began before the model's first day."""
    if reports.end[0] > time + 2 * np.diff(reports.end[:2]).sum():
        return False
    reports = reports.between(time, np.inf)
    level = np.nansum(reports.levels()[:1])
    return bool(
        level >= UNDER_WAY
        and (reports.kind == "stock" or np.nansum(reports.counts().values[:1]) > 2)
    )


def _needed_outputs(model: Model, targets: Sequence[Target]) -> tuple[str, ...]:
    names = [split_element(target.output)[0] for target in targets]
    for target in targets:
        if target.form == "quarterly":
            names += growth_outputs(target.output, output_names(model))
        elif target.output.endswith("_deviation"):  # the total of an array's needs its levels
            names.append(target.output.removesuffix("_deviation"))
    return tuple(dict.fromkeys(names))


def _measure(series: TargetReports) -> Measure:
    if series.target.form != "level" or series.reported.kind != "stock":
        return "total"
    return "mean" if (series.scored.start < series.scored.end).any() else "stock"


def _made(
    target: Target, measure: Measure, error: ErrorLaw, grid: np.ndarray, **parts: Any
) -> Term:
    parts["weights"] = np.full(len(parts["observed"]), float(target.weight))
    return jax.device_put(Term(target.label, target.output, measure, error, _number(grid), **parts))


def _table(values: np.ndarray) -> np.ndarray:
    """Reports by row and groups by column."""
    return values.reshape(len(values), math.prod(values.shape[1:]))


def _number(value: Any) -> Any:
    return np.asarray(value, float)


def _reports_of(target: Target, data: Observations) -> Reports:
    """The series that a target names, or the one group of it."""
    if not target.is_in(data):
        raise _missing(target, data)
    name, element = target.series_in(data)
    reports = data.reports(name)
    return reports if element is None else one_group(reports, name, element)


def _scored(
    target: Target, reports: Reports, data: Observations, first: float
) -> tuple[Reports, list[str]]:
    """The reports in the target's form from the time `first` on, and notes on any left out."""
    reports = reports.between(first, np.inf)
    if target.form == "level":
        return _levels(reports, target.every, data.times[-1]), []
    if reports.tested is not None:
        raise InputError(f"{target.output} is measured by a survey, so its form must be 'level'.")
    if reports.since is not None:
        reports = reports.counts()
    if target.form != "weekly" or not len(reports):
        counts = reports.counts()
    elif data.start is None:
        raise InputError(f"Weeks of {target.output} need dates. Use form = 'counts' instead.")
    else:
        counts = reports.counts(_week_edges(reports, data.start.weekday()))
    counts, notes = counts.take(counts.start >= first), []
    if reports.kind == "count" and np.nansum(reports.values[reports.start < first]) > 0:
        notes.append(
            f"The count of {target.output} on {data.when(reports.end[0])} covers time before the "
            "model starts, so it is not scored."
        )
    if len(counts) and counts.end[-1] < reports.end[-1] and target.form == "weekly":
        notes.append(
            f"The reports of {target.output} after {data.when(counts.end[-1])} make no whole "
            "week, and are left out."
        )
    return counts, notes


def _missing(target: Target, data: Observations) -> InputError:
    name, _ = target.series_in(data)
    if target.form == "quarterly":
        return InputError(
            f"Fitting quarterly {name} needs national accounts that hold it. Give --accounts a "
            "tidy table, or Eurostat's namq_10_gdp and namq_10_a10_e as SDMX-CSV."
        )
    present = ", ".join(key for key in data.series if len(data.reports(key)))
    return InputError(
        f"The data have no '{name}' in this window; they have: {present or 'nothing'}. "
        "Add that column, or change the targets."
    )


def _levels(reports: Reports, every: int, last: float) -> Reports:
    if reports.kind == "count":
        totals = reports.levels()
        reports = dataclasses.replace(
            reports, kind="total", start=reports.end, values=totals, lower=totals, upper=totals
        )
    if every == 1:
        return reports
    return reports.take(np.diff((reports.end - last - 1) // every, append=np.inf) > 0)


def _week_edges(reports: Reports, first_weekday: int) -> np.ndarray:
    """Weeks end on the weekday of weekly reports, or else on Sunday, and stop short of a gap."""
    ends = reports.end
    starts = reports.start if reports.kind == "count" else np.append(ends[:1], ends[:-1])
    weekdays = (ends.astype(int) + first_weekday) % _WEEK
    weekly = weekdays[ends - starts == _WEEK]
    closing = np.bincount(weekly).argmax() if len(weekly) > 1 else _SUNDAY
    week = (ends + first_weekday - closing - 1) // _WEEK
    is_edge = np.diff(week, append=np.inf) > 0
    is_edge[-1] = weekdays[-1] == closing
    is_long = ends - starts >= _WEEK
    gaps = np.flatnonzero(starts[1:] > ends[:-1])
    opening = starts[:1][(starts[:1] + first_weekday) % _WEEK == closing]
    return np.concatenate(
        [opening, ends[is_edge | is_long], starts[is_long], ends[gaps], starts[gaps + 1]]
    )


def _reporting_of(
    target: Target, builder: SpaceBuilder, timeline: Timeline, data: Observations, under_way: bool
) -> tuple[Reporting, np.ndarray]:
    """How the target is reported, and the part of each time's reports that is of earlier events."""

    def source(role: str, given: Any, quantity: Quantity, dims: Dims = ()) -> Source:
        name = f"{target.label} {role}"
        if not isinstance(given, Walk):
            is_free = given is True or given == "estimate"
            return (
                Estimated(builder.add(name, quantity, dims)) if is_free else Fixed(as_floats(given))
            )
        every = max(given.every, timeline.step or 0)
        knots = np.arange(max(math.ceil(timeline.ages[-1] / every), 1) + 1)
        site = builder.add(name, quantity, (Axis.plain(len(knots)), *dims))
        builder.walk(site.name, given)
        joins = np.maximum(1 - np.abs(timeline.ages[:, None] / every - knots), 0)
        return Drifting(site, as_floats(joins))

    share = weekdays = delay = None
    unseen = np.zeros(len(timeline.times))
    if target.share != 1:
        share = source("share", target.share, Quantity((0, 1), (0.05, 1), Family("Uniform", 0, 1)))
    if target.delay != 0:
        if timeline.step is None:
            raise InputError(f"A delay in {target.output} needs dates, or reports at whole times.")
        usual = Quantity((0.1, 42.0), (2.0, 21.0), log_normal(7.0, 1.0))
        cv, step = float(target.delay_cv), timeline.step
        mean, lags, weights = _delay(source("delay", target.delay, usual), cv, builder, step)
        delay = Delay(mean, lags, cv, as_floats(step), jax.device_put(np.bool_(under_way)))
        later = under_way * (1 - np.cumsum(weights))[: len(unseen) - 1]
        unseen[: len(later) + 1] = np.append(float(under_way), later)
    if target.weekday:
        if data.start is None or timeline.step != 1:
            raise InputError(f"Weekday effects on {target.output} need reports dated by day.")
        days = (data.start.weekday() + timeline.origin + timeline.ages).astype(int) % 7
        weekdays = _weekdays(target.weekday, days, source)
    return Reporting(share, delay, weekdays), unseen


def _weekdays(given: Any, days: Any, source: Callable[..., Source]) -> Weekdays | Weekend:
    if given == "weekend":
        week = _SUNDAY - _WEEK / 2, _SUNDAY + _WEEK / 2
        factor = Quantity((0, 1), (0.3, 1), Family("Uniform", 0, 1))
        lowest = Quantity(week, (_SUNDAY - 1, _SUNDAY + 1), Family("Uniform", *week))
        return Weekend(source("weekend", True, factor), source("lowest day", True, lowest), days)
    ends = (-np.inf, np.inf) if isinstance(given, Walk) else (-5, 5)
    logs = np.log(given).tolist() if isinstance(given, tuple) else given
    usual = Quantity(ends, (-0.1, 0.1), Family("Normal", 0, 0.5))
    return Weekdays(source("weekday", logs, usual, (Axis.plain(6),)), days)


def _with_spread(term: Term, target: Target, builder: SpaceBuilder) -> Term:
    """The term with its error law's parameters in the vector. A stated `sd` is the first."""
    sources: list[Fixed | Estimated] = [] if target.sd is None else [Fixed(as_floats(target.sd))]
    for name, quantity in [*term.error.parameters(term.observed).items()][len(sources) :]:
        sources.append(Estimated(builder.add(f"{term.label} {name}", quantity)))
    return dataclasses.replace(term, spread=tuple(sources))


def as_likelihood(term: Term, builder: SpaceBuilder) -> Term:
    """Squared errors as normal ones of unknown spread. A weight would only rescale that."""
    if term.error.is_likelihood:
        return term
    error = Normal(Squares(as_floats(1)) if isinstance(term.error, Squares) else term.error)
    ((name, quantity),) = error.parameters(term.observed, from_squares=True).items()
    spread = Estimated(builder.add(f"{term.label} {name}", quantity))
    weights = as_floats(np.asarray(term.weights) > 0)
    return dataclasses.replace(term, error=error, weights=weights, spread=(spread,))


def _delay(
    source: Source, cv: float, builder: SpaceBuilder, step: float
) -> tuple[Source, int | None, np.ndarray]:
    """A `Delay`'s source and lags, and its weights at a typical mean."""
    tail = (1 + 2 * cv) ** 2  # means; about one gamma delay in 10,000 is longer
    if not isinstance(source, Fixed):
        at = source.site.span
        if np.isinf(longest := builder.box.bounds[1, at].max()):
            raise InputError(f"{source.site.name} needs a finite upper bound.")
        lags = math.ceil((1 + 2 * tail) / 3 * longest / step) + 2
        weights = gamma_weights(np.asarray(builder.box.present[at].mean() / step), lags, cv)
        return source, lags, np.asarray(weights)
    given = np.asarray(source.value)
    if given.ndim:  # by day, which are shared out between the steps around them
        steps = np.arange(math.ceil((len(given) - 1) / step) + 1)
        shares = np.maximum(1 - np.abs(np.arange(len(given)) / step - steps[:, None]), 0)
        weights = shares @ given / given.sum()
    else:
        # Whole blocks of lags, so that a slightly different mean compiles nothing new.
        count = _BLOCK * math.ceil((tail * given / step + 2) / _BLOCK)
        weights = gamma_weights(np.asarray(given / step), count, cv)
    return Fixed(as_floats(weights)), None, np.asarray(weights)
