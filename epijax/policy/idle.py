"""Choices that have no effect, and which a search therefore leaves wherever it began."""

import numpy as np
from jaxtyping import Bool, Int

from epijax.policy.curvature import Vector
from epijax.policy.points import Solution
from epijax.policy.program import NonlinearProgram

_ROUNDING = 1e-12


def without_idle_choices(
    nlp: NonlinearProgram, solution: Solution
) -> tuple[Vector, Bool[np.ndarray, " n"]]:
    """The policy in which each repeats the one before, or its present value, and which they are.

    A choice is idle if the objective has no slope by it, and is the same at both its bounds.
    """
    is_idle, unit = np.zeros(len(solution.unit), bool), solution.unit
    judge = nlp.replace(exact=True) if nlp.has_switches else nlp
    if not len(solution.flat) or (here := judge.glance(unit)) is None:
        return unit, is_idle

    def costs_the_same(other: Vector, most_violation: float = np.inf) -> bool:
        there = judge.glance(other)
        if there is None or there.violation > most_violation:
            return False
        return abs(there.objective - here.objective) <= _ROUNDING * abs(here.objective)

    def mark(places: Int[np.ndarray, " choice"]) -> None:
        is_tried = np.isin(np.arange(len(unit)), places)
        if all(costs_the_same(np.where(is_tried, end, unit)) for end in (1.0, 0.0)):
            is_idle[places] = True
        elif len(places) > 1:
            for half in np.array_split(places, 2):
                mark(half)

    mark(solution.flat)
    levers, box = nlp.levers, nlp.levers.box
    values = np.where(is_idle, box.present, levers.values(unit))
    repeated = np.where(is_idle, box.to_unit(levers.repeating(values, is_idle)), unit)
    if is_idle.any() and not costs_the_same(repeated, here.violation + _ROUNDING):
        return unit, np.zeros_like(is_idle)  # they serve a limit
    return repeated, is_idle
