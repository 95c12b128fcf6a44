"""Joining a target with its reports, to make a term of the loss."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.observation import error_laws as counts
from epijax.inference.observation import error_laws as likelihoods
from epijax.inference.observation.error_laws import WIDEST, ErrorLaw, Limits, Normal, Squares
from epijax.inference.observation.groups import all_groups, dims_of_reports, mixing, one_group
from epijax.inference.observation.reporting import (
    Delay,
    Drifting,
    Estimated,
    Fixed,
    Reporting,
    Source,
    Weekdays,
    gamma_weights,
)
from epijax.inference.observation.target import Target
from epijax.inference.observation.terms import NEVER, Measure, Term, gaps_between
from epijax.inference.observation.timeline import Timeline
from epijax.inference.parameters.priors import Family, log_normal
from epijax.inference.parameters.space import Quantity, SpaceBuilder
from epijax.inference.parameters.walks import Walk
from epijax.model.axes import Axis, Dims, as_key, element_names, find_index, split_element
from epijax.model.base import Model
from epijax.model.parameters import dims_of
from epijax.model.quarters import previous_quarter, quarters
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError

_SIGNED = ("share", "scaled", "normal")
_COUNTED = ("poisson", "negative-binomial", "binomial")
_MOST_UNSEEN = 0.25  # the part of a scored report that may stem from before the first day


class TargetReports(NamedTuple):
    """A target with the reports that it scores, and those that they were made from."""

    target: Target
    reported: Reports
    scored: Reports
    is_offset: bool
    """Whether the first running total was reached before the model starts."""


class Binder:
    """Makes terms for a model on the data's calendar. `notes` tells what was left out."""

    def __init__(self, model: Model, data: Observations, timeline: Timeline) -> None:
        self.model, self.data, self.timeline = model, data, timeline
        self.notes: list[str] = []

    def term(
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
        limits = _limits(target, points.pop("lower"), points.pop("upper"))
        gaps = gaps_between(self.timeline.ages[points["index"]], points["group"])
        error = self._error(target, points["observed"], gaps, points.pop("tested", None))
        labels = tuple(x.removeprefix("[")[:-1] for x in element_names("", groups) if groups)
        parts = {"limits": limits, "mixing": sums, "groups": labels, "reporting": reporting}
        return _made(target, measure, error, self.timeline.times, **points, **parts)

    def quarterly(self, target: Target) -> Term:
        model = self.model
        if not target.is_in(self.data):
            raise missing(target, self.data)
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
        kept, censored, error = ~np.isnan(lower), lower < upper, target.error
        reasons = {
            "negative": (upper < 0) & (error not in _SIGNED),
            "zero": (upper == 0) & (error == "log-normal"),
            "censored": censored & (error == "autocorrelated"),
            "widely censored": censored
            & (upper - np.fmax(lower, 0) >= WIDEST)
            & (error in _COUNTED),
        }
        for reason, refused in reasons.items():
            if refused.any():
                self.notes.append(
                    f"{refused.sum()} {reason} value(s) of {target.label}, the first on "
                    f"{self.data.when(times[refused.any(axis=1)][0])}, are left out: the {error} "
                    "error does not allow them."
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
        whole = np.array_equal(observed, observed.round())
        logs = likelihoods.LogSquares(_number(1 if whole else np.abs(observed).mean() / 1000))
        population = self.data.population or getattr(self.model, "population", None)
        match target.error:
            case "share" if population is None:
                raise InputError(
                    "Residuals as a share of the population need one. Give --population, or the "
                    "target another error, such as 'scaled' or 'normal'."
                )
            case "share":
                return likelihoods.Squares(_number(np.asarray(population).sum()))
            case "scaled":
                return likelihoods.Squares(_number(root_mean_square(observed)))
            case "log":
                return logs
            case "normal":
                return likelihoods.Normal(likelihoods.Squares(_number(1)))
            case "log-normal":  # The offset is below rounding, and only keeps a nil model finite.
                return likelihoods.Normal(likelihoods.LogSquares(_number(1e-16 * observed.min())))
            case "student-t":
                return likelihoods.StudentT(logs)
            case "autocorrelated":
                return likelihoods.Autocorrelated(logs, _number(gaps))
            case "poisson":
                return counts.Poisson()
            case "negative-binomial":
                return counts.NegativeBinomial()
        if tested is None:
            raise InputError(
                f"The binomial error needs to know how many were tested for {target.output}. Add "
                "the series with `Observations.with_survey`."
            )
        return counts.Binomial(_number(tested))


def matched(target: Target, reports: Reports, dims: Dims) -> tuple[Reports, list[str]]:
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


def root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values))))) or 1.0


def _measure(series: TargetReports) -> Measure:
    if series.target.form != "level" or series.reported.kind != "stock":
        return "total"
    return "mean" if (series.scored.start < series.scored.end).any() else "stock"


def _limits(target: Target, lower: np.ndarray, upper: np.ndarray) -> Limits | None:
    if not (censored := lower < upper).any():
        return None
    if target.error in _COUNTED:
        lower, upper = np.where(censored, [np.ceil(np.fmax(lower, 0)), np.floor(upper)], lower)
        return Limits(_number(lower), _number(upper), int((upper - lower).max()) + 1)
    ends = np.concatenate([lower, upper])
    if target.error not in ("share", "scaled", "log"):
        # A whole number stands for all that round to it, and nil for all below.
        half = 0.5 * censored * np.array_equal(ends, ends.round())
        lower, upper = np.where(censored & (lower <= 0), -np.inf, lower - half), upper + half
    return Limits(_number(lower), _number(upper), 1)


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


_WEEK, _SUNDAY = 7, 6


def reports_of(target: Target, data: Observations) -> Reports:
    """The series that a target names, or the one group of it."""
    if not target.is_in(data):
        raise missing(target, data)
    name, element = target.series_in(data)
    reports = data.reports(name)
    return reports if element is None else one_group(reports, name, element)


def scored(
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


def missing(target: Target, data: Observations) -> InputError:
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


_BLOCK = 16
_TAIL = 4  # means; a gamma delay is longer for one event in 10,000


def reporting_of(
    target: Target, layout: SpaceBuilder, timeline: Timeline, data: Observations, under_way: bool
) -> tuple[Reporting, np.ndarray]:
    """How the target is reported, and the part of each time's reports that is of earlier events."""

    def source(role: str, given: Any, quantity: Quantity, dims: Dims = ()) -> Source:
        name = f"{target.label} {role}"
        if not isinstance(given, Walk):
            is_free = given is True or given == "estimate"
            return (
                Estimated(layout.add(name, quantity, dims)) if is_free else Fixed(as_floats(given))
            )
        every = max(given.every, timeline.step or 0)
        knots = np.arange(max(math.ceil(timeline.ages[-1] / every), 1) + 1)
        site = layout.add(name, quantity, (Axis.plain(len(knots)), *dims))
        layout.walk(site.name, given)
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
        mean, lags, weights = _delay(source("delay", target.delay, usual), layout, timeline.step)
        delay = Delay(mean, lags, as_floats(timeline.step), jax.device_put(np.bool_(under_way)))
        later = under_way * (1 - np.cumsum(weights))[: len(unseen) - 1]
        unseen[: len(later) + 1] = np.append(float(under_way), later)
    if target.weekday:
        if data.start is None or timeline.step != 1:
            raise InputError(f"Weekday effects on {target.output} need reports dated by day.")
        given = (
            np.log(target.weekday).tolist() if isinstance(target.weekday, tuple) else target.weekday
        )
        usual = Quantity((-np.inf, np.inf) if isinstance(given, Walk) else (-5, 5), (-0.1, 0.1))
        logs = source(
            "weekday", given, usual._replace(law=Family("Normal", 0, 0.5)), (Axis.plain(6),)
        )
        days = (data.start.weekday() + timeline.origin + timeline.ages).astype(int) % 7
        weekdays = Weekdays(logs, days)
    return Reporting(share, delay, weekdays), unseen


def with_spread(term: Term, target: Target, layout: SpaceBuilder) -> Term:
    """The term with its error model's parameters, fixed or in the vector."""
    sources: list[Fixed | Estimated] = []
    for role in term.error.parameters:
        if role == "spread" and target.sd is not None:
            sources.append(Fixed(as_floats(target.sd)))
            continue
        if role == "memory":
            # A light tail: to errors that last for years, a constant miss is as good as none.
            usual = Quantity((0.1, 365.0), (3.0, 30.0), Family("Gamma", 2, 0.15))
        elif isinstance(term.error, Normal):
            role, unit = "sd", _unit(term)
            ranges = (1e-9 * unit, 1e4 * unit), (0.03 * unit, unit)
            usual = Quantity(*ranges, log_normal(0.3 * unit, 2.0), log=True)
        else:
            usual = Quantity((1e-3, 10.0), (0.3, 1.0), log_normal(0.3, 2.0))
        sources.append(Estimated(layout.add(f"{term.label} {role}", usual)))
    return dataclasses.replace(term, spread=tuple(sources))


def as_likelihood(term: Term, layout: SpaceBuilder) -> Term:
    """Squared errors as normal ones of unknown spread. A weight would only rescale that."""
    if term.error.is_likelihood:
        return term
    error = Normal(Squares(as_floats(1)) if isinstance(term.error, Squares) else term.error)
    term = dataclasses.replace(term, error=error, weights=as_floats(np.asarray(term.weights) > 0))
    unit = _unit(term)
    usual = Quantity(
        (1e-9 * unit, 100 * unit), (0.1 * unit, 0.5 * unit), log_normal(0.3 * unit, 2.0), True
    )
    return dataclasses.replace(term, spread=(Estimated(layout.add(f"{term.label} spread", usual)),))


def _unit(term: Term) -> float:
    """The size of the data, on the scale of their normal errors."""
    return 1.0 if term.error.unit is not None else root_mean_square(term.observed)


def _delay(
    source: Source, layout: SpaceBuilder, step: float
) -> tuple[Source, int | None, np.ndarray]:
    """A `Delay`'s source and lags, and its weights at a typical mean."""
    if not isinstance(source, Fixed):
        at = source.site.span
        if np.isinf(longest := layout.space.bounds[1, at].max()):
            raise InputError(f"{source.site.name} needs a finite upper bound.")
        lags = math.ceil((_TAIL - 1) * longest / step) + 2
        weights = gamma_weights(np.asarray(layout.space.present[at].mean() / step), lags)
        return source, lags, np.asarray(weights)
    given = np.asarray(source.value)
    if given.ndim:  # by day, which are shared out between the steps around them
        steps = np.arange(math.ceil((len(given) - 1) / step) + 1)
        shares = np.maximum(1 - np.abs(np.arange(len(given)) / step - steps[:, None]), 0)
        weights = shares @ given / given.sum()
    else:
        # Whole blocks of lags, so that a slightly different mean compiles nothing new.
        count = _BLOCK * math.ceil((_TAIL * given / step + 2) / _BLOCK)
        weights = gamma_weights(np.asarray(given / step), count)
    return Fixed(as_floats(weights)), None, np.asarray(weights)
