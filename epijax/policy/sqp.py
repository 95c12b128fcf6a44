"""A local search: sequential quadratic programming with exact gradients and a BFGS Hessian.

It minimises the mean of the largest few terms, so that a peak and a tail risk have no kink.
Limits are elastic: where they cannot be met, it finds the point that breaks them least.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Float

FEASIBLE = 1e-4
"""The share of a limit by which it may be passed and still count as met."""

_MAX_ITERATIONS = 500
_TOLERANCE = 1e-8  # on the gain that the next step promises, as a share of the objective's size
_TIGHT = 1e-6  # the violation at which the search may stop
_PATIENCE = 8  # iterations with no gain that mark a kink as the minimum
# The longest step starts short and grows slowly, so that a search stays in its own basin.
_FIRST_RADIUS, _GROWTH, _LAST_RADIUS = 0.04, 1.25, 0.3
_CURVATURE = 3.0  # of a cost that doubles across the box, roughly
_RIDGE = 1e-3
_MAX_PENALTY = 1e3
_MAX_ROWS = 1_500
_FAR = 1e30


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A vector in the unit box, with the objective's terms and the limits, met where negative."""

    unit: Float[np.ndarray, " n"]
    terms: Float[np.ndarray, " term"]
    slopes: Float[np.ndarray, "term n"]
    tail: float
    """How many of the largest terms are averaged. It need not be a whole number."""
    excess: Float[np.ndarray, " row"]
    jacobian: Float[np.ndarray, "row n"]

    @property
    def objective(self) -> float:
        return tail_mean(self.terms, self.tail)

    @property
    def violation(self) -> float:
        return float(self.excess.max(initial=0))

    def merit(self, penalty: float) -> float:
        return self.objective + penalty * self.violation


class Solution(NamedTuple):
    """Where a search ended. The objective is infinite if the model failed at its start."""

    unit: Float[np.ndarray, " n"]
    objective: float
    violation: float
    multipliers: Float[np.ndarray, " row"]
    converged: bool
    hessian: Float[np.ndarray, "n n"] | None = None

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: within the limits first, and then by objective."""
        return 0 if self.feasible else round(self.violation, 4), self.objective


Evaluate = Callable[[Float[np.ndarray, " n"]], Point | None]
"""None stands for a point at which the model fails."""


def tail_mean(values: Float[np.ndarray, " n"], count: float) -> float:
    """The mean of the `count` largest values."""
    if count <= 1:
        return float(values.max())
    weights = np.clip(count - np.arange(len(values)), 0, 1)
    return float(weights @ np.sort(values)[::-1] / count)


def size_of(objective: float, variation: float) -> float:
    """The objective's scale: its value, unless it varies by less than that across the box."""
    return float(np.clip(abs(objective), 1e-6 * variation, variation))


def descend(
    evaluate: Evaluate,
    start: Float[np.ndarray, " n"],
    variation: float,
    near: Solution | None = None,
) -> Solution:
    """The nearest local optimum.

    `variation` is about how much the objective varies in the box. `near` solves a similar problem,
    and lends its curvature.
    """
    point = evaluate(start)
    if point is None:
        return Solution(start, math.inf, math.inf, np.zeros(0), False)
    model, idle, restarted = _Quadratic(point, variation), 0, False
    converged = False
    if near is not None and near.hessian is not None:
        model.hessian += 0.7 * (near.hessian - model.hessian)
        model.radius = _LAST_RADIUS / 2
    for _ in range(_MAX_ITERATIONS):
        if not 0.1 < size_of(point.objective, variation) / model.size < 10:
            model = _Quadratic(point, variation, model.penalty)
        step = model.step(point)
        negligible = _TOLERANCE * max(model.size, model.penalty * point.violation)
        if step.solved and step.gain <= negligible and point.violation - step.violation <= _TIGHT:
            converged = True
            break
        moved = _line_search(evaluate, model, point, step)
        if moved is None:
            # Either the curvature is stale, or not even the gradient leads down: a kink.
            if restarted:
                converged = step.solved
                break
            model, restarted = _Quadratic(point, variation, model.penalty), True
            continue
        gained = point.merit(model.penalty) - moved.merit(model.penalty)
        idle, restarted = idle + 1 if gained <= 100 * negligible else 0, False
        model.learn(point, moved, step)
        point = moved
        if converged := idle >= _PATIENCE:
            break
    return Solution(
        point.unit, point.objective, point.violation, step.multipliers, converged, model.hessian
    )


class _Step(NamedTuple):
    direction: Float[np.ndarray, " n"]
    violation: float
    """What the linearised limits leave."""
    weights: Float[np.ndarray, " term"]
    multipliers: Float[np.ndarray, " row"]
    solved: bool
    gain: float = 0.0


class _Quadratic:
    """The local model of the problem, and the price that it puts on passing a limit."""

    def __init__(self, point: Point, variation: float, penalty: float | None = None) -> None:
        self.size, count = size_of(point.objective, variation), len(point.unit)
        self.hessian = _CURVATURE * self.size / count * np.eye(count)
        self.penalty, self.highest = penalty or self.size, _MAX_PENALTY * variation
        self.radius = _FIRST_RADIUS
        self.duals: np.ndarray | None = None

    def step(self, point: Point) -> _Step:
        """The next step, at a penalty high enough to make a third of the possible amends."""
        solve = functools.partial(self.solve, point, point.terms, point.excess)
        step = solve(self.penalty)
        if step.violation > 0.9 * point.violation + _TIGHT / 10:
            least = solve(max(self.highest, self.penalty)).violation
            wanted = (least + 2 * point.violation) / 3 + _TIGHT / 10
            while step.violation > wanted and self.penalty < self.highest:
                self.penalty *= 4
                step = solve(self.penalty)
        if step.violation <= _TIGHT / 10:
            needed = max(1.5 * step.multipliers.sum(), 1e-3 * self.size)
            self.penalty = max(needed, (needed + self.penalty) / 2)
        predicted = tail_mean(point.terms + _times(point.slopes, step.direction), point.tail)
        return step._replace(
            gain=point.merit(self.penalty) - predicted - self.penalty * step.violation
        )

    def learn(self, old: Point, new: Point, step: _Step) -> None:
        """Powell's damped BFGS update, for the Lagrangian."""
        self.radius = min(_GROWTH * self.radius, _LAST_RADIUS)
        move, rows = new.unit - old.unit, np.flatnonzero(step.multipliers)
        change = _times((new.slopes - old.slopes).T, step.weights)
        change += _times((new.jacobian[rows] - old.jacobian[rows]).T, step.multipliers[rows])
        expected = _times(self.hessian, move)
        known, seen = move @ expected, move @ change
        if not known > 0:
            return
        if seen < 0.2 * known:
            change = expected + 0.8 * known / (known - seen) * (change - expected)
        self.hessian += np.outer(change, change / (move @ change))
        self.hessian -= np.outer(expected, expected / known)

    def solve(self, point: Point, terms: np.ndarray, excess: np.ndarray, penalty: float) -> _Step:
        """The unknowns are the step, the violation, and the changes in the tail's measures."""
        count = len(point.unit)
        lower, upper = np.clip([-point.unit, 1 - point.unit], -self.radius, self.radius)
        cost, floor, tail_rows, tail_room = _epigraph(terms / self.size, point, self.size)
        width = len(cost)
        cost[count] = penalty / self.size
        # The solver needs curvature in every unknown. This much vanishes where the step does.
        curvature = np.append(np.full(count, _RIDGE / count), cost[count:] / 2)
        curvature[count] /= max(point.violation, 1)
        cost[count] -= curvature[count] * point.violation
        hessian = np.diag(curvature)
        hessian[:count, :count] += self.hessian / self.size

        reach = excess + _times(np.abs(point.jacobian), np.maximum(upper, -lower))
        near = (
            np.argsort(-excess)[:_MAX_ROWS] if len(excess) > _MAX_ROWS else np.arange(len(excess))
        )
        near = near[reach[near] > 0]
        rows = np.zeros((len(near), width))
        rows[:, :count], rows[:, count] = point.jacobian[near], -1
        room = np.concatenate([upper, np.full(width - count, _FAR), tail_room, -excess[near]])
        floor = np.concatenate([lower, [0], floor, np.full(len(room) - width, -_FAR)])

        first_limit = width + len(tail_room)
        places = np.concatenate([np.arange(first_limit), first_limit + near])
        warm = None if self.duals is None else self.duals[places]
        x, duals, solved = _solve(hessian, cost, np.vstack([tail_rows, rows]), room, floor, warm)
        self.duals = np.zeros(first_limit + len(excess))
        self.duals[places] = duals
        weights = self.duals[width:first_limit] if len(tail_room) else np.ones(1)
        violation = max(x[count], 0) if solved else point.violation
        return _Step(x[:count], violation, weights, self.size * self.duals[first_limit:], solved)


def _epigraph(terms: np.ndarray, point: Point, size: float) -> tuple[np.ndarray, ...]:
    """Rockafellar and Uryasev's form of the tail's mean: a level, and each term's height above it.

    Returns the linear cost, the floors of the level and heights, and rows with their room.
    """
    count, slopes = len(point.unit), point.slopes / size
    if len(terms) == 1:
        return np.append(slopes[0], 0), np.zeros(0), np.zeros((0, count + 1)), np.zeros(0)
    level = np.sort(terms)[-math.ceil(point.tail)]
    heights = np.maximum(terms - level, 0)[: len(terms) * (point.tail > 1)]
    cost = np.concatenate([np.zeros(count + 1), [1], np.full(len(heights), 1 / point.tail)])
    columns = [np.zeros(len(terms)), -np.ones(len(terms)), -np.eye(len(terms), len(heights))]
    rows = np.column_stack([slopes, *columns])
    return cost, np.append(-_FAR, -heights), rows, np.maximum(level - terms, 0)


def _solve(
    hessian: np.ndarray,
    cost: np.ndarray,
    rows: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    warm: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The quadratic programme, from the last active set, or else afresh, or else damped."""
    for start in ([] if warm is None else [{"dual_start": warm}]) + [{}, {"eps_prox": 0.01}]:
        sense = np.zeros(len(upper), np.intc)
        x, _, flag, details = daqp.solve(
            hessian, cost, rows, upper, lower, sense, primal_tol=1e-9, iter_limit=10_000, **start
        )
        if flag > 0:
            return x, details["lam"], True
    return np.zeros(len(cost)), np.zeros(len(upper)), False


def _line_search(evaluate: Evaluate, model: _Quadratic, point: Point, step: _Step) -> Point | None:
    """Back along an arc that bends with the limits, until the merit falls enough."""
    length, bend = 1.0, np.zeros_like(step.direction)
    may_bend = True
    while step.gain > 0 and length * np.abs(step.direction).max() > 1e-9:
        move = length * step.direction + length**2 * bend
        trial = evaluate(np.clip(point.unit + move, 0, 1).round(14))  # so that bounds are met
        if trial is None:
            length, may_bend = length / 3, False
            continue
        rise = trial.merit(model.penalty) - point.merit(model.penalty)
        if rise <= -1e-4 * length * step.gain:
            return trial
        if may_bend:
            bend, may_bend = _bend(model, point, trial, step), False
            if bend.any():
                continue
        promised = length * step.gain
        length *= np.clip(promised / (2 * (rise + promised)), 0.1, 0.5)
    return None


def _bend(model: _Quadratic, point: Point, trial: Point, step: _Step) -> Float[np.ndarray, " n"]:
    """The second-order correction, which lets a long step follow a curved limit."""
    if len(point.terms) == 1 and trial.violation <= step.violation:
        return np.zeros_like(step.direction)
    terms = trial.terms - _times(point.slopes, step.direction)
    excess = trial.excess - _times(point.jacobian, step.direction)
    bend = model.solve(point, terms, excess, model.penalty).direction - step.direction
    return bend * (bend @ bend < step.direction @ step.direction)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    # `@` would wake BLAS's threads, which cost more than they save and crowd out other searches.
    return np.einsum("ij,j->i", matrix, vector)
