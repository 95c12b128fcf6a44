"""A local search's quadratic model of its problem, and the step that this suggests."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.policy.curvature import Curvature, Secant, Vector, times
from epijax.policy.points import Point, Rows, Solution, size_of, tail_mean
from epijax.policy.quadratic import FAR, Duals, QuadraticProgram

TIGHT = 1e-6
"""The violation at which a search may stop."""

_NONE = TIGHT / 10  # a violation that counts as none in a step
_CURVATURE = 3.0  # of a cost that doubles across the box, roughly
_RIDGE = 1e-3

# The penalty is steered as by Byrd, Nocedal and Waltz (2008).
_LEAST_PENALTY, _MAX_PENALTY = 1e-3, 1e3  # times the objective's size, and its variation
_PENALTY_GROWTH = 4
PENALTY_MARGIN = 1.5  # over the multipliers
_POOR_AMENDS = 0.1  # a step that removes less of the violation has its penalty examined
_FAIR_AMENDS = 1 / 3  # of what could be removed


class Step(NamedTuple):
    direction: Vector
    violation: float
    """What the linearised limits leave."""
    weights: Float[np.ndarray, " term"]
    multipliers: Float[np.ndarray, " row"]
    solved: bool
    gain: float = 0.0

    @property
    def binding(self) -> Rows:
        return np.flatnonzero(self.multipliers)

    def secant(self, old: Point, new: Point) -> Secant:
        change = times((new.slopes - old.slopes).T, self.weights)
        if len(rows := self.binding):
            turn = new.derivatives(rows) - old.derivatives(rows)
            change += times(turn.T, self.multipliers[rows])
        return Secant(new.unit - old.unit, change)

    def solution(self, point: Point, converged: bool, curvature: Curvature) -> Solution:
        """For a search that ends at the point from which this step would lead."""
        reached = point.unit, point.objective, point.violation
        return Solution(*reached, self.multipliers, converged, curvature, point, self.weights)


class _StepUnknowns(NamedTuple):
    """The unknowns: the step, the violation, and changes in the tail's level and heights.

    The last two are Rockafellar and Uryasev's form of the mean of the largest terms. One term
    needs neither, and the single largest needs no heights.
    """

    step: slice
    violation: int
    level: slice
    heights: slice

    @classmethod
    def of(cls, point: Point) -> "_StepUnknowns":
        count, terms = len(point.unit), len(point.terms)
        level = slice(count + 1, count + 1 + (terms > 1))
        heights = slice(level.stop, level.stop + terms * (terms > 1 and point.tail > 1))
        return cls(slice(0, count), count, level, heights)

    @property
    def width(self) -> int:
        return self.heights.stop


class Subproblem:
    """The local model of the problem, and the price that it puts on passing a limit.

    Attributes:
        size: The objective's scale.
        assumed: The curvature of each choice until more is known.
        radius: The longest step in any one choice.
    """

    def __init__(
        self, point: Point, variation: float, radius: float, penalty: float | None = None
    ) -> None:
        self.size, self.radius = size_of(point.objective, variation), radius
        self.assumed = _CURVATURE * self.size / len(point.unit)
        self.curvature = Curvature.of(np.full(len(point.unit), self.assumed))
        self.penalty, self._highest = penalty or self.size, _MAX_PENALTY * variation
        self._layout = layout = _StepUnknowns.of(point)
        self._tail_rows = len(point.terms) * (len(point.terms) > 1)
        self._duals = Duals(np.zeros(layout.width), np.zeros(self._tail_rows + len(point.excess)))
        self._duals.bounds[layout.violation] = -1

    def step(self, point: Point) -> Step:
        """The next step, at a penalty high enough to make a fair share of the possible amends."""
        solve = functools.partial(self.solve, point, point.terms, point.excess)
        step = solve(self.penalty)
        if step.violation > (1 - _POOR_AMENDS) * point.violation + _NONE:
            least = solve(max(self._highest, self.penalty)).violation
            wanted = point.violation - _FAIR_AMENDS * (point.violation - least) + _NONE
            while step.violation > wanted and self.penalty < self._highest:
                self.penalty *= _PENALTY_GROWTH
                step = solve(self.penalty)
        if step.violation <= _NONE:
            needed = max(PENALTY_MARGIN * step.multipliers.sum(), _LEAST_PENALTY * self.size)
            self.penalty = max(needed, (needed + self.penalty) / 2)
        predicted = tail_mean(point.terms + times(point.slopes, step.direction), point.tail)
        return step._replace(
            gain=point.merit(self.penalty) - predicted - self.penalty * step.violation
        )

    def solve(self, point: Point, terms: np.ndarray, excess: np.ndarray, penalty: float) -> Step:
        """With the point's derivatives, but these values of the terms and the limits."""
        at, tail = self._layout, self._tail_rows
        places = np.concatenate([np.arange(tail), tail + np.arange(len(excess))[point.rows]])
        program = self._program(point, terms / self.size, excess, penalty / self.size)
        answer = program.solve(self._duals._replace(rows=self._duals.rows[places]))
        x, duals = answer or (np.zeros(at.width), Duals(np.zeros(at.width), np.zeros(len(places))))
        prices = np.zeros(tail + len(excess))
        prices[places] = duals.rows
        self._duals = duals._replace(rows=prices)
        return Step(
            direction=x[at.step],
            violation=max(x[at.violation], 0) if answer else point.violation,
            weights=prices[:tail] if tail else np.ones(1),
            multipliers=self.size * prices[tail:],
            solved=answer is not None,
        )

    def _program(
        self, point: Point, terms: np.ndarray, excess: np.ndarray, penalty: float
    ) -> QuadraticProgram:
        """In units of the objective's size, with the rows that have derivatives."""
        at, tail, room = self._layout, self._tail_rows, -excess[point.rows]
        cost, lower, upper = np.zeros(at.width), np.zeros(at.width), np.full(at.width, FAR)
        lower[at.step] = np.maximum(-point.unit, -self.radius)
        upper[at.step] = np.minimum(1 - point.unit, self.radius)
        cost[at.violation], cost[at.level], cost[at.heights] = penalty, 1, 1 / point.tail
        rows = np.zeros((tail + len(room), at.width))
        rows[tail:, at.step], rows[tail:, at.violation] = point.jacobian, -1

        # The solvers need curvature in every unknown. This much vanishes where the step does.
        diagonal = cost / 2
        diagonal[at.step] = self.curvature.diagonal / self.size + _RIDGE / len(point.unit)
        diagonal[at.violation] /= max(point.violation, 1)
        cost[at.violation] -= diagonal[at.violation] * point.violation
        factors = np.zeros((len(self.curvature.signs), at.width))
        factors[:, at.step] = self.curvature.factors / math.sqrt(self.size)

        if tail:
            level, count = np.sort(terms)[-math.ceil(point.tail)], len(cost[at.heights])
            lower[at.level], lower[at.heights] = -FAR, -np.maximum(terms - level, 0)[:count]
            rows[:tail, at.step], rows[:tail, at.level] = point.slopes / self.size, -1
            rows[:tail, at.heights] = -np.eye(tail, count)
            room = np.concatenate([np.maximum(level - terms, 0), room])
        else:
            cost[at.step] = point.slopes[0] / self.size
        hessian = Curvature(diagonal, factors, self.curvature.signs)
        return QuadraticProgram(hessian, cost, lower, upper, rows, room)
