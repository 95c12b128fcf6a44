"""A posed problem as an objective for the engine, with points for the weeks to come.

Its terms are those of the reports; then for each series one of weekly values, which holds the trend
if the series leads, and one of the coming reports; and last any `corrections`. All have sizes that
change little from one origin to the next, so that a few programs serve a backtest.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from epijax.inference.engine.objective import Objective
from epijax.inference.forecast.laws import RobustCounts, TrendShocks
from epijax.inference.forecast.outlooks import PlaceOutlook
from epijax.inference.forecast.plan import Account
from epijax.inference.forecast.policies import acting
from epijax.inference.forecast.posing import Span, pose, with_policy
from epijax.inference.forecast.smoothing import DEGREES
from epijax.inference.forecast.weeks import usual_shortfall
from epijax.inference.observation.error_laws import Autocorrelated, Squares
from epijax.inference.observation.reporting import Reporting
from epijax.inference.observation.terms import Term, gaps_between
from epijax.inference.parameters.priors import Prior
from epijax.model.calendar import DAYS_IN
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError

_replace: Any = dataclasses.replace  # a term holds NumPy arrays until it is traced

_BLUR = 0.1  # a variance of logarithms, for reports that a drift can follow only roughly
_STAGES = 6  # in which a long past is fitted, which would go astray if it were fitted at once
_USUAL_WEEKS = 16  # whose odd days stand for those of the weeks to come
_NORMAL = 1e6  # degrees of freedom


class Coming(NamedTuple):
    """A series' reports to come. In each group they follow the last that was seen.

    Attributes:
        term: With the series' own error law.
        seen: That last report, and NaN for the others.
        pieces: How many reports make a week.
    """

    term: Term
    seen: np.ndarray
    pieces: int


class RecentWindow:
    """
    Attributes:
        targets: By series, in the order of the problem's terms.
        series: Those of them that are forecast.
        held: The objective, as if no change of policy acted after the data.
        planned: Its model with the changes that are decided or stated. None if there are none.
    """

    def __init__(self, outlook: PlaceOutlook, account: Account, lags: Mapping[str, int]) -> None:
        self.outlook, self.account, self.lags = outlook, account, dict(lags)
        plan, data, model = outlook.plan, outlook.data, outlook.plan.model
        first = data.time_of(model.date_of(model.first_day))
        self.span = span = Span.of(plan, account, first, outlook.present, outlook.ahead)
        self.start = data.date_of(span.first)
        self.targets = dict(self._targets())
        self.series = [name for name in self.targets if name in outlook.series]

        periods = math.ceil((span.last - span.first) / DAYS_IN[model.time_unit]) + 1
        times = model.day_of(self.start) + np.arange(periods + 1.0)
        planned = acting(model, times, outlook.origin, lags, plan.built_in_lags, outlook.policy)
        present = np.sum(times <= model.day_of(data.date_of(outlook.present))) - 1
        held = {
            x: values[np.minimum(np.arange(len(times)), present)] for x, values in planned.items()
        }
        self.problem = problem = pose(outlook, account, span, self.targets, held)
        own = problem.objective.terms
        dates = own[0].dates(problem.model, everywhere=True)
        self._times = span.first + (dates - dates[0]).astype(float)
        if np.diff(self._times).max() > 7:
            raise InputError(
                f"A forecast is by the week, and this model and its reports go by the "
                f"{model.time_unit}. Use `project` on a fit instead."
            )

        scored = {x: self._scored(x, term) for x, term in zip(self.targets, own, strict=True)}
        self.coming = {name: self._coming(name, scored[name]) for name in self.series}
        terms = [self._padded(term) for term in scored.values()]
        for name in self.series:
            terms += [self._weekly(name, scored[name]), _unscored(self.coming[name].term)]
        model = _replace(problem.model, start_date=None)
        parts = {
            "model": model,
            "terms": tuple(terms),
            "priors": tuple(map(self._spaced, problem.objective.priors)),
        }
        self.held: Objective = _replace(problem.objective, **parts)
        is_same = all(np.array_equal(held[name], planned[name]) for name in held)
        self.planned = None if is_same else with_policy(model, planned)

    def number(self, name: str, kind: str) -> int:
        """Of a series' term: that of its `reports`, or the `weekly` or `coming` one."""
        if kind == "reports":
            return [*self.targets].index(name)
        return len(self.targets) + 2 * self.series.index(name) + (kind == "coming")

    def ends_of(self, term: Term) -> np.ndarray:
        """When each point's report ends, as a time of the data."""
        return self._times[np.asarray(term.index)]

    def starts_of(self, term: Term) -> np.ndarray:
        """When it starts. That of a stock has no length."""
        return self._times[np.asarray(term.index if term.measure == "stock" else term.since)]

    def stages(self) -> Iterator[Objective]:
        """Easier objectives that lead up to `held`: with blurred reports, and fewer of them."""
        span, count = self.span, len(self.targets)
        if not self.account.drifts:
            return
        reach = np.linspace(span.first, span.recent, _STAGES + 1)[1:]
        for until in [*reach[reach > span.first], np.inf]:
            terms = [
                self._doubted(name, term, _BLUR)
                for name, term in zip(self.targets, self.held.terms, strict=False)
            ]
            terms = [_weighted(term, self.ends_of(term) <= until) for term in terms]
            terms += [_weighted(term, until == np.inf) for term in self.held.terms[count:]]
            yield _replace(self.held, terms=tuple(terms))

    def _targets(self) -> Iterator[tuple[str, Any]]:
        """Under a trend, the size of the errors that replace a problem's is known from the past."""
        outlook, account = self.outlook, self.account
        for name, target in outlook.plan.targets_of(account, outlook.leading).items():
            is_replaced = not outlook.plan.keeps_error(name, account)
            if name in outlook.series and account.has_trend and is_replaced:
                yield name, _replace(target, sd=outlook.noise(name))
            elif name in outlook.series or (name in outlook.data.series and self._counts(name)):
                yield name, target

    def _counts(self, name: str) -> bool:
        """Of a series that is not forecast: under a drift, only a survey of the span's weeks."""
        is_survey = name not in self.outlook.plan.behind
        is_inside = any(self.outlook.data.reports(name).start >= self.span.first)
        return not self.account.drifts or (is_survey and is_inside)

    def _scored(self, name: str, term: Term) -> Term:
        """Reports count as far as they are complete, and by how sure that is."""
        known = self.outlook.series.get(name)
        starts, ends = self.starts_of(term), self.ends_of(term)
        if not self.outlook.plan.keeps_error(name, self.account):
            odd = known.oddness(starts, ends) if known else 0 * ends
            law = RobustCounts(as_floats(known.unit if known else 1), as_floats(odd))
            term = _replace(term, error=law)
        if known is None:
            return term
        complete, variance = known.nowcast.over(starts, ends)
        if self.account.drifts and self.span.is_long:
            variance = variance + _BLUR * (ends <= self.span.recent)
        term = _replace(term, factor=np.asarray(term.factor) * complete)
        return self._doubted(name, term, variance)

    def _doubted(self, name: str, term: Term, variance: Any) -> Term:
        """With this further variance of the logarithms. Another law takes it as less weight."""
        if isinstance(term.error, RobustCounts):
            return eqx.tree_at(
                lambda x: x.error.further, term, np.asarray(term.error.further) + variance
            )
        if (known := self.outlook.series.get(name)) is None:
            return term
        days = self.ends_of(term) - self.starts_of(term)
        a_week = np.asarray(term.observed) * 7 / np.where(days > 0, days, 7)
        own = known.counting(a_week) + self.outlook.noise(name) ** 2
        return _weighted(term, own / (own + variance))

    def _padded(self, term: Term) -> Term:
        """To a point for each week of the span, or else for each day."""
        days, groups = round(self.span.last - self.span.first), max(len(term.groups), 1)
        sizes = [groups * (days // 7 + 4), groups * days, len(term.observed)]
        return term.padded(next(size for size in sizes if size >= sizes[-1]))

    def _weekly(self, name: str, scored: Term) -> Term:
        """Of all groups together."""
        ends, outlook = self.span.ends, self.outlook
        whole = _replace(scored, mixing=None, groups=()) if scored.groups else scored
        term = _unscored(self._over(whole, ends - 7, ends))
        if not (self.account.has_trend and outlook.plan.follows_trend(name, outlook.leading)):
            return term
        growth, place, _ = outlook.learnt[name]
        past = int(np.sum(ends <= outlook.data.time_of(growth.panel.last)))
        size = min(past + len(growth.scales), len(ends))
        shocks = growth.shocks(place, past, size - past)
        matrix, expected = (as_floats(np.pad(each, (0, len(ends) - size))) for each in shocks)
        law = TrendShocks(
            matrix,
            expected,
            as_floats(np.where(np.arange(len(ends)) < past, DEGREES, _NORMAL)),
            as_floats(outlook.series[name].unit / 2),
        )
        return _replace(term, error=law, weights=np.ones(len(ends)))

    def _coming(self, name: str, scored: Term) -> Coming:
        """Day by day if the reports are, since an error law is for reports of one length."""
        data, known = self.outlook.data, self.outlook.series[name]
        due = np.array([data.time_of(date) for date in self.outlook.dates])
        due -= usual_shortfall(known.reports, due[0] - 7 * np.arange(5, 0, -1))
        starts, ends = self.starts_of(scored), self.ends_of(scored)
        is_daily = np.median((ends - starts)[-7:]) == 1
        pieces = 7 if is_daily and not isinstance(scored.error, RobustCounts) else 1
        due = (due[:, None] - np.arange(pieces)[::-1]).ravel()
        term = self._over(scored, np.append(0, due - 7 / pieces), np.append(0, due))

        group = np.asarray(scored.group)
        last = np.array([np.flatnonzero(group == x).max(initial=0) for x in np.unique(term.group)])
        for field in ("index", "since", "factor", "observed"):
            getattr(term, field)[:: len(due) + 1] = np.asarray(getattr(scored, field))[last]
        seen = np.where(np.arange(len(term.index)) % (len(due) + 1), np.nan, term.observed)
        law = term.error
        if isinstance(law, RobustCounts):
            weeks = self.span.ends[self.span.ends <= ends.max()][-_USUAL_WEEKS:]
            usual = np.median(known.oddness(weeks - 7, weeks)) if len(weeks) else 0.0
            law = _replace(law, further=np.full(len(seen), usual))
        elif isinstance(law, Autocorrelated):
            law = _replace(law, gaps=gaps_between(self.ends_of(term), np.asarray(term.group)))
        return Coming(_replace(term, error=law), seen, pieces)

    def _over(self, term: Term, starts: np.ndarray, ends: np.ndarray) -> Term:
        """The term with these intervals for each of its groups, as complete reports."""
        groups, middles = max(len(term.groups), 1), (self._times[1:] + self._times[:-1]) / 2
        since, index = (np.tile(np.searchsorted(middles, x), groups) for x in (starts, ends))
        points = {"since": since, "index": index, "group": np.repeat(np.arange(groups), len(ends))}
        ones = np.ones(len(index))
        alike = term.take(np.full(len(index), len(term.observed) - 1))
        return _replace(alike, **points, factor=ones, base=0 * ones, limits=None)

    def _spaced(self, prior: Prior) -> Prior:
        """A rate's steps are larger where they are further apart."""
        walk, steps = self.outlook.plan.walks.get(prior.site.name), self.span.steps
        if not (
            walk and prior.steps and self.problem.varying and prior.site.shape[0] == len(steps) + 1
        ):
            return prior
        sizes = walk.step * np.sqrt(np.diff(steps, prepend=self.span.first) / walk.every)
        return eqx.tree_at(
            lambda x: x.steps.step, prior, np.append(sizes[: bool(walk.reversion)], sizes)
        )


def corrections(
    objective: Objective, means: Sequence[np.ndarray], leverages: Sequence[np.ndarray]
) -> Objective:
    """With terms that turn the mode of each estimated spread into that of its marginal posterior.

    A drift can pass through every report, so that the plain mode is at no spread at all. The
    reports have given their leverage to the drift, and so much of an exact report is taken back.
    """
    taken = []
    for term, mean, leverage in zip(objective.terms, means, leverages, strict=False):
        if term.estimated_spread[0]:
            fixed = {"base": mean, "observed": mean, "factor": 0 * mean, "limits": None}
            weights = -np.clip(leverage, 0, 0.95 * np.asarray(term.weights))
            plain = {"measure": "total", "reporting": Reporting()}
            taken.append(_replace(term, **fixed, **plain, weights=weights))
    return _replace(objective, terms=(*objective.terms, *taken))


def _weighted(term: Term, factors: np.ndarray | bool) -> Term:
    return _replace(term, weights=np.asarray(term.weights) * factors)


def _unscored(term: Term) -> Term:
    none = np.zeros(len(term.index))
    return _replace(term, error=Squares(as_floats(1)), spread=(), weights=none, observed=none)
