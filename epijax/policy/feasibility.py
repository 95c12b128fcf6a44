"""Whether limits can be met at all: a search that minds nothing else, and a test of its end.

Where that search ends outside the limits, their linear model is solved over the whole box. If it
cannot be met either, its multipliers name the rows that clash. For convex limits that is a proof.
"""

import dataclasses
import functools

import numpy as np

from epijax.policy.curvature import Vector
from epijax.policy.points import FEASIBLE, NO_ROWS, Evaluate, Point, Rows, Solution
from epijax.policy.sqp import descend

_STATIONARY = 0.9  # a violation of which the linear model keeps this share is at its least
_PRICED = 1e-7  # of all the multipliers


def restored(evaluate: Evaluate, start: Vector) -> Solution:
    """The nearest policy within the limits, or else one that breaks them least.

    It has not converged, since its objective played no part. But it may have a `clash`.
    """
    found = descend(functools.partial(_without_objective, evaluate), start, 1.0)
    if (point := evaluate(found.unit, None)) is None:
        return found
    clash = NO_ROWS if found.feasible else _clash(point, found.converged)
    return Solution(
        point.unit, point.objective, point.violation, 0 * point.excess, False, clash=clash
    )


def _without_objective(evaluate: Evaluate, unit: Vector, near: Point | None) -> Point | None:
    point = evaluate(unit, near)
    level = np.zeros((1, len(unit)))
    return point and dataclasses.replace(point, terms=np.ones(1), slopes=level, tail=1.0)


def _clash(point: Point, converged: bool) -> Rows:
    from scipy.optimize import linprog

    excess, count = point.excess[point.rows], len(point.unit)
    least = linprog(
        np.append(np.zeros(count), 1),
        np.column_stack([point.jacobian, -np.ones(len(excess))]),
        -excess,
        bounds=[*zip(-point.unit, 1 - point.unit, strict=True), (0, None)],
    )
    if not least.success or least.fun <= (FEASIBLE if converged else _STATIONARY * point.violation):
        return NO_ROWS
    return np.arange(len(point.excess))[point.rows][-least.ineqlin.marginals > _PRICED]
