"""A local search: sequential quadratic programming with exact gradients and a BFGS Hessian.

    each step d minimises g'd + d'Bd / 2 + penalty * v,  with limits c + Jd <= v and v >= 0

It minimises the mean of the largest few terms, so that a peak and a tail risk have no kink.
Limits are elastic: where they cannot be met, it finds the point that breaks them least.
"""

import math
from typing import NamedTuple

import numpy as np

from epijax.policy.curvature import Curvature, Paths, Vector, diagonal_from, nudged, times
from epijax.policy.points import FEW, Evaluate, Point, Solution, size_of
from epijax.policy.subproblem import PENALTY_MARGIN, TIGHT, Step, Subproblem

_MAX_ITERATIONS = 500
_TOLERANCE = 1e-8  # on the gain that the next step promises, as a share of the objective's size
_IDLE = 100  # times that tolerance: a step that gains less is idle
_PATIENCE = 8  # idle steps in a row that mark a kink as the minimum
_RESCALE = 10  # the factor by which the objective's size may change under one model
_BORROWED = 0.7  # of the curvature of a similar problem
_BORROWED_RADIUS = 0.15

_POLISHING_STEPS = 8
_SETTLED = 1e-6  # of a control's range: a step this short is the last, and needs no checking

_PROBE_EVERY = 8  # steps
_NEARLY_THERE = 1e-5  # of the objective's size: with less to gain, the diagonal stands
_MAX_RANK = 64  # unless the updates are this many

_SUFFICIENT = 1e-4  # Armijo's share of the promised gain
_GOOD = 0.5  # a step that brings this share of it lets the next be much longer
_SHORTEST_STEP = 1e-9
_SHORTENING = 0.1, 0.5  # the least and the most that is kept of a step that fails
_AFTER_FAILURE = 1 / 3  # what is kept of a step to where the model fails
_SECOND_THOUGHTS = 2  # failed steps in a row that are learnt from and planned again
_REPLANNED = 0.7  # of their length
_DIGITS = 14  # of a point, so that a step to a bound lands on it


class Radius(NamedTuple):
    """The longest step starts short and grows by stages, so that a search stays in its basin."""

    first: float = 0.04
    growth: float = 1.25
    good_growth: float = 1.25
    last: float = 0.3


_WITH_MANY = Radius(good_growth=2, last=0.5)  # choices, whose basins are broad


def descend(
    evaluate: Evaluate,
    start: Vector,
    variation: float,
    paths: Paths = (),
    near: Solution | None = None,
) -> Solution:
    """The nearest local optimum.

    Args:
        variation: About how much the objective varies in the box.
        paths: The long runs of choices over time, whose curvature is measured and not assumed.
        near: The solution of a similar problem, which lends its curvature.
    """
    point = evaluate(start, None)
    if point is None:
        return Solution(start, math.inf, math.inf, np.zeros(0), False)
    return _Descent(evaluate, point, variation, paths, near and near.curvature).run()


def polished(evaluate: Evaluate, solution: Solution, variation: float) -> Solution:
    """A few more steps. At a flat optimum the objective settles long before the choices do."""
    if (point := solution.point) is None or solution.curvature is None:
        return solution
    model = Subproblem(point, variation, _BORROWED_RADIUS)
    model.curvature = solution.curvature
    model.penalty = max(model.penalty, PENALTY_MARGIN * solution.multipliers.sum())
    for _ in range(_POLISHING_STEPS):
        step = model.step(point)
        if np.abs(step.direction).max() <= _SETTLED:
            return solution._replace(unit=_moved(point, step.direction))
        trial = evaluate(_moved(point, step.direction), point.watching(step.binding))
        if trial is None or trial.violation > max(point.violation, TIGHT):
            break
        model.curvature = model.curvature.updated(step.secant(point, trial))
        if trial.merit(model.penalty) <= point.merit(model.penalty):
            point, solution = trial, step.solution(trial, True, model.curvature)
    return solution


def _moved(point: Point, move: Vector) -> Vector:
    return np.clip(point.unit + move, 0, 1).round(_DIGITS)


class _Descent:
    def __init__(
        self,
        evaluate: Evaluate,
        point: Point,
        variation: float,
        paths: Paths,
        borrowed: Curvature | None,
    ) -> None:
        self.evaluate, self.point, self.variation, self.paths = evaluate, point, variation, paths
        self.is_broad = len(point.unit) > FEW
        self.radius = _WITH_MANY if self.is_broad else Radius()
        self.since_probe = math.inf
        self._restart(None)
        if borrowed is not None:
            self.model.curvature = self.model.curvature.towards(borrowed, _BORROWED)
            self.model.radius, self.since_probe = _BORROWED_RADIUS, 0

    def run(self) -> Solution:
        idle, restarted, converged = 0, False, False
        for _ in range(_MAX_ITERATIONS):
            point = self.point
            shrinkage = size_of(point.objective, self.variation) / self.model.size
            if not 1 / _RESCALE < shrinkage < _RESCALE:
                self._restart(self.model.penalty)
            step = self._planned()
            if converged := self._is_last(step):
                break
            step, moved = self._taken(step)
            if moved is None:
                # Either the curvature is stale, or not even the gradient leads down: a kink.
                if restarted:
                    converged = step.solved
                    break
                self._restart(self.model.penalty)
                self.since_probe, restarted = 0, True
                continue
            gained = point.merit(self.model.penalty) - moved.merit(self.model.penalty)
            idle, restarted = idle + 1 if gained <= _IDLE * self._negligible() else 0, False
            growth = self.radius.good_growth if gained > _GOOD * step.gain else self.radius.growth
            self.model.radius = min(growth * self.model.radius, self.radius.last)
            self._learn(step, moved)
            self.point = moved
            if converged := idle >= _PATIENCE:
                break
        return step.solution(self.point, converged, self.model.curvature)

    def _restart(self, penalty: float | None) -> None:
        self.model = Subproblem(self.point, self.variation, self.radius.first, penalty)
        self.since_probe = math.inf

    def _negligible(self) -> float:
        return _TOLERANCE * max(self.model.size, self.model.penalty * self.point.violation)

    def _is_last(self, step: Step) -> bool:
        mended = self.point.violation - step.violation
        return bool(step.solved and step.gain <= self._negligible() and mended <= TIGHT)

    def _learn(self, step: Step, trial: Point) -> None:
        curvature, secant = self.model.curvature, step.secant(self.point, trial)
        if self.is_broad and not self.paths:
            curvature = curvature.softened(secant)
        self.model.curvature = curvature.updated(secant)
        self.since_probe += 1

    def _planned(self) -> Step:
        """The next step, after a fresh look at the diagonal if one is due."""
        model, step = self.model, self.model.step(self.point)
        is_stale = self.since_probe >= _PROBE_EVERY and step.gain > _NEARLY_THERE * model.size
        is_due = is_stale or self.since_probe == math.inf or len(model.curvature.signs) > _MAX_RANK
        if not (self.paths and step.solved and is_due):
            return step
        self.since_probe = 0
        here = self.point.watching(step.binding)
        if (probe := self.evaluate(nudged(here.unit, self.paths), here)) is None:
            return step
        diagonal = diagonal_from(step.secant(self.point, probe), self.paths, model.assumed)
        model.curvature = Curvature.of(diagonal, model.curvature.recent)
        return model.step(self.point)

    def _taken(self, step: Step) -> tuple[Step, Point | None]:
        """A step that goes too far shows the curvature that it missed, and is planned again."""
        if not self._is_worth_trying(step, 1):
            return step, None
        trial = self._at(step, step.direction)
        for _ in range(_SECOND_THOUGHTS if self.paths else 0):
            if trial is None or self._is_enough(trial, step.gain) or self._is_bent(trial, step):
                break
            self._learn(step, trial)
            self.model.radius = _REPLANNED * np.abs(step.direction).max()
            step = self.model.step(self.point)
            trial = self._at(step, step.direction)
        return step, self._line_search(step, trial)

    def _line_search(self, step: Step, trial: Point | None) -> Point | None:
        """Back from the whole step along an arc that bends with the limits, until it gains."""
        length, bend, may_bend = 1.0, np.zeros_like(step.direction), True
        while trial is None or not self._is_enough(trial, length * step.gain):
            if trial is None:
                length *= _AFTER_FAILURE
            elif step.gain > 0 and not (may_bend and (bend := self._bend(trial, step)).any()):
                promised, rise = length * step.gain, self._rise(trial)
                length *= np.clip(promised / (2 * (rise + promised)), *_SHORTENING)
            if not self._is_worth_trying(step, length):
                return None
            trial, may_bend = self._at(step, length * step.direction + length**2 * bend), False
        return trial

    def _bend(self, trial: Point, step: Step) -> Vector:
        """The second-order correction, which lets a long step follow a curved limit."""
        point, model = self.point, self.model
        if not self._is_bent(trial, step):
            return np.zeros_like(step.direction)
        terms = trial.terms - times(point.slopes, step.direction)
        excess = trial.excess.copy()
        excess[point.rows] -= times(point.jacobian, step.direction)
        bend = model.solve(point, terms, excess, model.penalty).direction - step.direction
        return bend * (bend @ bend < step.direction @ step.direction)

    def _at(self, step: Step, move: Vector) -> Point | None:
        return self.evaluate(_moved(self.point, move), self.point.watching(step.binding))

    def _rise(self, trial: Point) -> float:
        return trial.merit(self.model.penalty) - self.point.merit(self.model.penalty)

    def _is_enough(self, trial: Point, promised: float) -> bool:
        return promised > 0 and self._rise(trial) <= -_SUFFICIENT * promised

    def _is_bent(self, trial: Point, step: Step) -> bool:
        return len(trial.terms) > 1 or trial.violation > step.violation

    def _is_worth_trying(self, step: Step, length: float) -> bool:
        return step.gain > 0 and length * np.abs(step.direction).max() > _SHORTEST_STEP
