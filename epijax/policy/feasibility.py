"""Whether limits can be met at all: a search that minds nothing else, and a test of its end.

Where that search ends outside the limits, their linear model is solved over the whole box. If it
cannot be met either, its multipliers name the rows that clash. For convex limits that is a proof.
The linear limits are first tried alone, so that others are not blamed with them.
"""

import dataclasses
import functools

import numpy as np

from epijax.policy.curvature import Vector
from epijax.policy.points import FEASIBLE, NO_ROWS, Evaluate, Point, Rows, Solution
from epijax.policy.program import NonlinearProgram
from epijax.policy.sqp import descend

_STATIONARY = 0.9  # a violation of which the linear model keeps this share is at its least
_PRICED = 1e-7  # of all the multipliers


def restored(nlp: NonlinearProgram, start: Vector) -> Solution:
    """The nearest policy within the limits, or else one that breaks them least.

    It has not converged, since its objective played no part. But it may have a `clash`.
    """
    found = descend(functools.partial(_without_objective, nlp), start, 1.0)
    if (point := nlp(found.unit, found.point)) is None:
        return found
    clash = NO_ROWS
    if not found.feasible:
        rows = np.arange(len(point.excess))[point.rows]
        clash = _clash(point, rows[nlp.is_linear[rows]], FEASIBLE)
        if not len(clash):
            least = FEASIBLE if found.converged else _STATIONARY * point.violation
            clash = _clash(point, rows, least)
    reached = point.unit, point.objective, point.violation
    return Solution(*reached, np.zeros_like(point.excess), False, clash=clash)


def _without_objective(evaluate: Evaluate, unit: Vector, near: Point | None) -> Point | None:
    point = evaluate(unit, near)
    level = np.zeros((1, len(unit)))
    return point and dataclasses.replace(point, terms=np.ones(1), slopes=level, tail=1.0)


def _clash(point: Point, rows: Rows, least: float) -> Rows:
    """Those of the rows that keep their linear model from coming within `least` of the limits."""
    from scipy.optimize import linprog

    if not len(rows):
        return rows
    best = linprog(
        np.append(np.zeros(len(point.unit)), 1),
        np.column_stack([point.derivatives(rows), -np.ones(len(rows))]),
        -point.excess[rows],
        bounds=[*zip(-point.unit, 1 - point.unit, strict=True), (0, None)],
    )
    return rows[-best.ineqlin.marginals > _PRICED] if best.success and best.fun > least else NO_ROWS
