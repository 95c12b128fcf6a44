"""Joining a target with its reports, to make a term of the loss."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference import counts, likelihoods
from epijax.inference.censoring import WIDEST, Limits
from epijax.inference.groups import all_groups, dims_of_reports, mixing
from epijax.inference.intervals import missing
from epijax.inference.likelihoods import ErrorModel
from epijax.inference.reporting import Reporting
from epijax.inference.targets import Target
from epijax.inference.terms import NEVER, Measure, Term, gaps_between
from epijax.inference.timeline import Timeline
from epijax.model.axes import Dims, as_key, element_names, find_index, split_element
from epijax.model.base import Model
from epijax.model.parameters import dims_of
from epijax.model.quarters import previous_quarter, quarters
from epijax.runtime.errors import InputError

_SIGNED = ("share", "scaled", "normal")
_COUNTED = ("poisson", "negative-binomial", "binomial")
_MOST_UNSEEN = 0.25  # the part of a scored report that may stem from before the first day


class Series(NamedTuple):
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

    def term(self, series: Series, dims: Dims, reporting: Reporting, unseen: np.ndarray) -> Term:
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

    def _running_total(self, series: Series) -> tuple[Any, Any, Any]:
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

    def _population(self, series: Series, sums: np.ndarray | None) -> Any:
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
    ) -> ErrorModel:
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


def _measure(series: Series) -> Measure:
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
    target: Target, measure: Measure, error: ErrorModel, grid: np.ndarray, **parts: Any
) -> Term:
    parts["weights"] = np.full(len(parts["observed"]), float(target.weight))
    return jax.device_put(Term(target.label, target.output, measure, error, _number(grid), **parts))


def _table(values: np.ndarray) -> np.ndarray:
    """Reports by row and groups by column."""
    return values.reshape(len(values), math.prod(values.shape[1:]))


def _number(value: Any) -> Any:
    return np.asarray(value, float)
