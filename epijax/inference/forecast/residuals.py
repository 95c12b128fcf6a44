"""A window's problem as rows for `learn`: its reports, its walks and its priors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.inference.engine.objective import Objective
from epijax.inference.forecast import drift
from epijax.inference.forecast.drift import DriftProcess, Line
from epijax.inference.forecast.empirical_bayes import Point, Residuals, ScalePrior
from epijax.inference.forecast.plan import ForecastPlan
from epijax.inference.forecast.priors import Tie, normals
from epijax.inference.forecast.weeks import by_week, irregularity, labels
from epijax.inference.forecast.window import RecentWeeks, site_of
from epijax.inference.observation.target import Target
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.walks import Walk
from epijax.model.box import Transform
from epijax.runtime.programs import program

_SEVERE = ("deceased", "admissions", "hospitalised", "icu")
_LEAST_SCALE = 1e-4
_TRAILS = 14  # days of a delayed series that tell too much of the time before the window


class Reported(NamedTuple):
    """One series, or one of its groups.

    Attributes:
        points: Where its points lie among all the terms', with a row for each group in its sum.
        observed: By week; NaN where that is not fitted.
        offset: Added before taking logarithms, so that zeros are allowed.
        irregular: By week, the variance that an unusual pattern of days adds.
    """

    series: str
    points: np.ndarray
    observed: Float[np.ndarray, " week"]
    offset: float
    are_counts: bool
    noise: ScalePrior
    irregular: Float[np.ndarray, " week"]

    def logs(self, whole: Line, which: slice) -> Line:
        """The logarithms of some of its expected values."""
        means, slopes = (x[self.points[:, which]].sum(axis=0) for x in whole)
        shifted = np.maximum(means, 0) + self.offset
        return Line(np.log(shifted), slopes / shifted[:, None])


class Linearised:
    """A window's problem around any point of its free values, on their scales without bounds."""

    def __init__(self, plan: ForecastPlan, window: RecentWeeks) -> None:
        self.plan, self.window = plan, window
        self.transform = window.problem.space.unbounded_scale
        self._held, self._planned, self._transform = jax.device_put(
            (window.held, window.planned, self.transform)
        )
        self._terms = dict(zip(window.weeks, window.held.terms, strict=True))
        self.reported: dict[str, Reported] = {}
        position = 0
        for name, term in self._terms.items():
            points = position + np.arange(len(term.index)).reshape(max(len(term.groups), 1), -1)
            self.reported |= self._reported(name, term, points)
            position += points.size
        self._walks = {}
        for prior in (each for each in window.held.priors if each.steps):
            assert prior.steps is not None
            count = prior.bounds.shape[1] - prior.steps.groups * (prior.steps.level is None)
            self._walks[prior.site.name] = slice(position, position := position + count)
        self._shares = {
            site.name: name
            for name, term in self._terms.items()
            if (site := site_of(term, "share"))
        }
        self.usual = self._usual_level()
        self.priors = {
            process: normals(plan, window, self.transform, process) for process in plan.processes
        }

    def at(self, point: Point, *, planned: bool = False) -> Line:
        """Every term's expected values, and then every walk's innovations."""
        objective = self._planned if planned else self._held
        return Line(*map(np.asarray, _expected(objective, self._transform, point)))

    def rows(
        self, point: Point, process: DriftProcess, until: float = math.inf, tie: Tie | None = None
    ) -> dict[str, Residuals]:
        """With the reports up to a time."""
        whole, weeks, rows = self.at(point), len(self.window.ends), {}
        for label, each in self.reported.items():
            seen = np.isfinite(each.observed) & (self.window.ends <= until)
            logs, slopes = (x[seen] for x in each.logs(whole, slice(weeks)))
            residuals = logs - np.log(each.observed[seen] + each.offset)
            further = each.irregular[seen] + each.are_counts * np.exp(-logs)
            rows[f"{label} noise"] = Residuals(
                residuals, slopes, each.noise, further, are_reports=True
            )
        leading = self.reported[self.window.leading].logs(whole, slice(-weeks, None))
        for name, span in self._walks.items():
            shocks, slopes = (x[span] for x in whole)
            series, scale = self._shares.get(name), ScalePrior(1.0)
            if name in self.plan.walks:
                scale = process.rate_step
            elif series and self._is_learnt(series):
                name, scale = f"{series} share", process.share_step
                if process.waves and series in _SEVERE:
                    due = process.waves.severity_steps(leading, self.usual, len(shocks))
                    shocks, slopes = shocks - due.values, slopes - due.slopes
            rows[f"{name} step"] = Residuals(shocks, slopes, scale)
        if process.waves and self.plan.walks:
            rows["growth step"] = process.waves.rows(leading, self.usual)
        at, centres, sds = self.priors[process]
        residuals, slopes = (point[at] - centres) / sds, np.eye(len(point))[at] / sds[:, None]
        if tie is not None:
            tied = np.searchsorted(at, tie.at)
            residuals[tied] = tie.root @ (point[tie.at] - tie.means)
            slopes[np.ix_(tied, tie.at)] = tie.root
        return rows | {"priors": Residuals(residuals, slopes, ScalePrior(1.0))}

    def start(self, process: DriftProcess, shift: float = 0.0) -> Point:
        """The priors' centres, with the drifting rates so many standard deviations from theirs."""
        at, centres, sds = self.priors[process]
        point, reach = np.zeros((2, len(self.transform.below)))
        point[at], reach[at] = centres, sds
        for prior in self.window.held.priors:
            if steps := prior.steps:
                first = slice(offset := (steps.level or prior.site).offset, offset + steps.groups)
                point[first] += shift * reach[first] * (prior.site.name in self.plan.walks)
                point[prior.site.span] = np.tile(point[first], prior.site.shape[0])
        return point

    def _is_learnt(self, series: str) -> bool:
        stated = self.plan.targets[series].share
        return self.plan.reporting is None and not isinstance(stated, Walk)

    def _reported(self, name: str, term: Term, points: np.ndarray) -> dict[str, Reported]:
        window, target = self.window, self.plan.targets[name]
        reports, is_leading = window.data.reports(name), name == window.leading
        values = window.weeks[name].values.reshape(len(window.ends), -1).copy()
        if term.reporting.delay is not None:
            early = window.weeks[name].start < window.data.time_of(window.start) + _TRAILS
            early[np.flatnonzero(np.isfinite(values).any(axis=1))[-2:]] = False
            values[early] = np.nan
        seen = values[np.isfinite(values)]
        # Averaged data give counts that are not whole, but are still large.
        are_counts = bool(np.array_equal(seen, seen.round()) or seen.max() > 100)
        offset = 0.5 if are_counts else 1e-6 * (seen.max() or 1)
        weight = drift.LEADING_IRREGULARITY if is_leading else drift.OTHER_IRREGULARITY
        irregular = weight * irregularity(reports, window.ends)
        noise = _stated_noise(target) or (drift.LEADING_NOISE if is_leading else drift.OTHER_NOISE)
        parts = [(points, values.sum(axis=1))]
        parts += [(points[[at]], values[:, at]) for at in range(len(term.groups))]
        return {
            label: Reported(name, *part, offset, are_counts, noise, irregular)
            for label, part in zip(labels(name, reports), parts, strict=False)
        }

    def _usual_level(self) -> float:
        window = self.window
        reports = window.data.reports(window.leading)
        weeks = by_week(reports, reports.end[-1] - 7.0 * np.arange(drift.USUAL_WEEKS)[::-1])
        totals = weeks.values.reshape(drift.USUAL_WEEKS, -1).sum(axis=1)
        if reports.kind != "stock":
            totals *= 7 / (weeks.end - weeks.start)
        totals = totals[totals >= 0]
        return (
            float(np.log(totals + self.reported[window.leading].offset).mean())
            if len(totals)
            else 0.0
        )


@program(hot=True)
def _expected(objective: Objective, transform: Transform, point: Array) -> tuple[Array, Array]:
    def everything(point: Array) -> tuple[Array, Array]:
        vector = transform.values(point)
        shocks = [each.innovations(*each.parts(vector)) for each in objective.priors]
        values = jnp.concatenate([*objective.predict(vector), *shocks])
        return values, values

    slopes, values = jax.jacfwd(everything, has_aux=True)(point)
    return values, slopes


def _stated_noise(target: Target) -> ScalePrior | None:
    """The relative error beyond counting, if the target's own error model fixes that."""
    if target.error == "poisson":
        return ScalePrior(_LEAST_SCALE)
    is_weekly = target.error in ("log-normal", "student-t", "negative-binomial")
    return ScalePrior(target.sd) if is_weekly and target.sd is not None else None
