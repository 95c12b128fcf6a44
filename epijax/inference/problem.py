"""A model, which of its values are free, and what they are scored against."""

import datetime as dt
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from epijax.datasets.observations import Observations, When
from epijax.datasets.reports import Reports
from epijax.inference.engine.descent import evaluate
from epijax.inference.engine.objective import Objective
from epijax.inference.initial_state import UNDER_WAY, InitialState
from epijax.inference.joint.problem import JointProblem
from epijax.inference.observation.binding import (
    Binder,
    TargetReports,
    as_likelihood,
    matched,
    reporting_of,
    reports_of,
    scored,
    with_spread,
)
from epijax.inference.observation.target import Target
from epijax.inference.observation.terms import Term
from epijax.inference.observation.timeline import Timeline
from epijax.inference.parameters.priors import Priors, log_normal
from epijax.inference.parameters.segments import (
    Break,
    as_break,
    break_times,
    segmented,
    varying_among,
    with_walks,
)
from epijax.inference.parameters.space import SpaceBuilder
from epijax.inference.parameters.walks import Walk
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.quarters import growth_outputs
from epijax.model.selection import Bounds, Selection
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError, unknown
from epijax.solve.simulation import outline, output_names


class Problem:
    """What `fit`, `profile`, `sample` and `backtest` work on.

    The model is put on the data's calendar. It takes from them its `population` and those
    `initial_X` parameters that are neither set nor free. What they leave open is estimated.

    Args:
        model: Any model.
        free: The parameters to estimate. All the values of a schedule are free; `mu[2]` frees one.
        data: The observations. A list of several places' makes a `JointProblem`.
        targets: What to score. By default, the squared errors of `infected` and `deceased` as
            shares of the population.
        breaks: The first days of segments 2, 3 and so on, on which the `varying` are constant.
        varying: The free parameters that have segments. By default those that are piecewise
            already, or if none is, all but the initial conditions.
        bounds: Narrower bounds than the model's, by name, or those of a target's own values.
        walks: Makes a parameter a random `Walk`. A number instead is the standard deviation of
            the steps between a schedule's values, in their own unit.
        priors: As for `sample`. Given any, or `{}`, every value has a prior and the loss is the
            negative log posterior.
        until: The model and its walks run on to this date or time, past the data.
        shared: With several places, the values that are the same in all of them.
        pooled: Those that vary around an estimated mean. The rest are each place's own.
        total: Observations of the sum over the places, such as a national survey.
        total_targets: What to score of that sum.

    Attributes:
        free: The parameters that are estimated: those `stated`, and any that the data leave open.
        notes: What was assumed or left out, in words for the user.
        doubts: The assumptions that may well bias the result. A fit warns of them.
        space: The vector of all free values, with their bounds.
        sites: Where each name lies in that vector.
    """

    def __new__(cls, *model: Any, **arguments: Any) -> Any:
        if isinstance(arguments.get("data"), list | tuple):
            return JointProblem(cls, *model, **arguments)
        return super().__new__(cls)

    def __init__(
        self,
        model: Model,
        *,
        free: Sequence[str],
        data: Observations,
        targets: Sequence[Target] | None = None,
        breaks: Sequence[Break] | None = None,
        varying: Sequence[str] | None = None,
        bounds: Bounds | None = None,
        walks: Mapping[str, Walk | float] | None = None,
        priors: Priors | None = None,
        until: When | None = None,
        shared: Sequence[str] = (),
        pooled: Sequence[str] = (),
        total: Observations | None = None,
        total_targets: Sequence[Target] = (),
    ) -> None:
        if shared or pooled or total or total_targets:
            raise InputError("Sharing, pooling and totals need several places: make data a list.")
        self.data, self.priors = data, None if priors is None else dict(priors)
        self.targets = list(targets or _default_targets(data))
        free, walks = [free] if isinstance(free, str) else list(free), dict(walks or {})
        self.stated, self.walks = free, walks
        self._arguments = {
            "free": free,
            "bounds": dict(bounds or {}),
            "walks": walks,
            "until": until,
        }

        start = InitialState(model, data, free, self.targets, until)
        self.free = free + list(start.estimated)
        self.notes, self.doubts = list(start.notes), start.doubts
        for name in walks.keys() - set(self.free):
            raise unknown("free parameter", name, self.free)
        steady = [name for name in free if not isinstance(walks.get(name), Walk)]
        self.varying = varying_among(start.model, steady if varying is None else self.free, varying)
        self._unwalked = (
            start.model if breaks is None else segmented(start.model, self.varying, breaks)
        )
        self.model = with_walks(self._unwalked, walks)

        selection = Selection(self.model, self.free)
        layout = SpaceBuilder(self.model, selection, bounds or {})
        _place_seeds(layout, start)
        for name, walk in walks.items():
            layout.walk(name, walk)
        terms, timeline, outputs = self._terms(start, layout)
        self.space, chosen = layout.finished(self.priors)
        self.sites = layout.sites
        times = None if timeline.whole else as_floats(timeline.times)
        self.objective = Objective(
            self.model, selection, tuple(terms), chosen, outputs, times, start.remainder
        )
        self._check_size()

    @property
    def breaks(self) -> list[dt.date]:
        """The first days of segments 2, 3 and so on. Without a calendar, their times."""
        return [as_break(self.model, time) for time in break_times(self.model, self.varying)]

    def loss(self, model: Model | None = None) -> float:
        """The loss at the problem's present values, or at those of a model of the same shape."""
        objective, vector = self._posed_at(model)
        return float(evaluate(objective, vector[None])[0])

    def _posed_at(self, model: Model | None) -> tuple[Objective, Float[np.ndarray, " n"]]:
        vector = self.space.present.copy()
        objective = self.objective
        if model is not None:
            objective = eqx.tree_at(lambda o: o.model, objective, model)
            vector[: objective.selection.size] = objective.selection.read(model)
        return objective, vector

    def starts(
        self, rng: np.random.Generator, count: int, space: Box | None = None
    ) -> Float[np.ndarray, "count n"]:
        """Random vectors in the typical ranges. Each `Walk` begins as a constant."""
        vectors = (space or self.space).draw(rng, count)
        for prior in self.objective.priors:
            if (steps := prior.steps) and not steps.confined:
                first = vectors[:, (steps.level or prior.site).span][:, : steps.groups]
                vectors[:, prior.site.span] = np.tile(first, prior.site.shape[0])
        return vectors

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that would pose this problem again."""
        given = {"data": self.data, "targets": self.targets, "priors": self.priors}
        return self._arguments | given | {"model": self._unwalked, "varying": self.varying}

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some of its arguments changed."""
        arguments = self.arguments
        if changes.keys() & {"free", "walks"}:
            arguments["varying"] = None
        if "walks" in changes and "free" not in changes:
            drifting = [x for x, walk in (changes["walks"] or {}).items() if isinstance(walk, Walk)]
            arguments["varying"] = [name for name in self.varying if name not in drifting]
        problem = Problem(**(arguments | changes))
        if not changes.keys() & {"data", "targets", "free"}:
            problem.notes = self.notes
        return problem

    def _terms(
        self, start: InitialState, layout: SpaceBuilder
    ) -> tuple[list[Term], Timeline, tuple[str, ...]]:
        model, data = self.model, self.data
        reported = {
            i: reports_of(t, data) for i, t in enumerate(self.targets) if t.form != "quarterly"
        }
        outputs = _needed_outputs(model, self.targets)
        run, series = outline(model, outputs), {}
        for number, reports in reported.items():
            target = self.targets[number]
            reports, regrouped = matched(target, reports, run.dims(target.output))
            chosen, left_out = scored(target, reports, data, start.time)
            series[number] = TargetReports(
                target, reports, chosen, start.is_offset(target, reports)
            )
            self.notes += regrouped + left_out
        used = [r for each in series.values() for r in (each.reported, each.scored)]
        needed = [times for each in used for times in (each.start, each.end)]
        even = any(
            x.target.delay or x.target.weekday or x.scored.tested is not None
            for x in series.values()
        )
        timeline = Timeline.of(model, data, needed, even or self._arguments["until"] is not None)
        binder, terms = Binder(model, data, timeline), []
        for number, target in enumerate(self.targets):
            if number in series:
                under_way = _is_under_way(series[number].reported, start.time)
                how = reporting_of(target, layout, timeline, data, under_way)
                term = binder.term(series[number], run.dims(target.output), *how)
            else:
                term = binder.quarterly(target)
            terms.append(with_spread(term, target, layout))
        self.notes += binder.notes
        if self.priors is not None:
            terms = [as_likelihood(term, layout) for term in terms]
        return terms, timeline, outputs

    def _check_size(self) -> None:
        """Priors can stand in for data, and a walk's later values follow from its first."""
        points = sum(term.observed.size for term in self.objective.terms)
        tied = sum(p.bounds.shape[1] - p.steps.groups for p in self.objective.priors if p.steps)
        if self.priors is None and points < (values := len(self.space.labels) - tied):
            raise InputError(
                f"{points} observations cannot determine {values} values. Widen the window, or use "
                "fewer segments or free parameters."
            )


# Otherwise `help` and editors would show the arguments of `__new__`, which only picks the class.
Problem.__new__.__signature__ = inspect.signature(Problem.__init__)  # type: ignore[attr-defined]


def _default_targets(data: Observations) -> list[Target]:
    usual = [Target("infected"), Target("deceased")]
    return [target for target in usual if target.is_in(data)] or usual


def _place_seeds(layout: SpaceBuilder, start: InitialState) -> None:
    """Searches and priors look for an open first state on the scale of the first reports."""
    space: Box = layout.space
    for name, site in layout.sites.items():
        at = site.span
        is_blank = np.all([0, np.inf] == space.bounds[:, at].T) and not space.present[at].any()
        if name in start.estimated:
            guess = np.clip(np.ravel(start.estimated[name]), *space.bounds[:, at])
            width = np.minimum(guess, np.ptp(space.bounds[:, at], axis=0))
            least = np.where(space.log[at], guess / 10, guess - width)
            space.typical[:, at] = np.clip([least, guess + width], *space.bounds[:, at])
            layout.usual[name] = log_normal(guess, 2.0)
        elif name.startswith("initial_") and name.isidentifier() and is_blank:
            layout.usual[name] = log_normal(np.ravel(start.guess(name)), 2.0)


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


def _needed_outputs(model: Model, targets: list[Target]) -> tuple[str, ...]:
    names = [split_element(target.output)[0] for target in targets]
    for target in targets:
        if target.form == "quarterly":
            names += growth_outputs(target.output, output_names(model))
        elif target.output.endswith("_deviation"):  # the total of an array's needs its levels
            names.append(target.output.removesuffix("_deviation"))
    return tuple(dict.fromkeys(names))
