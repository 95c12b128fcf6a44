"""Searching ranges of many decades, where most starts make a model's equations stiff.

A stiff run costs a hundred times as much as another. So the search first keeps to the runs that
take few steps, and only its best descents then go on with the model as it is.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.engine.descent import evaluate
from epijax.inference.engine.objective import Objective
from epijax.inference.problem import Problem
from epijax.solve.stepping import is_adaptive

_STEPS_A_DAY, _RTOL = 15, 1e-6
_BATCH = 128
_CANDIDATES = 64  # for each start
_MOST_CANDIDATES = 2**16
_NEARLY_ALL = 0.9


class Scout(NamedTuple):
    """An objective that fails where it would be slow, and vectors at which it does not."""

    objective: Objective
    starts: Float[np.ndarray, "start n"]


def scout(problem: Problem, count: int, rng: np.random.Generator) -> Scout | None:
    """The `count` best of many random vectors. None if stiffness is rare, or is the rule."""
    objective, model = problem.objective, problem.model
    if not (is_adaptive(model) and objective.selection.logarithmic(model).any()):
        return None
    hasty = model.set(rtol=max(model.rtol, _RTOL), steps_a_day=min(model.steps_a_day, _STEPS_A_DAY))
    objective = dataclasses.replace(objective, model=hasty)
    vectors, losses = [], []
    for _ in range(-(-min(_CANDIDATES * count, _MOST_CANDIDATES) // _BATCH)):
        vectors.append(problem.starts(rng, _BATCH))
        losses.append(evaluate(objective, vectors[-1]))
        if not 0 < np.isfinite(np.concatenate(losses)).mean() < _NEARLY_ALL and len(losses) > 1:
            return None
    order = np.argsort(found := np.concatenate(losses))[:count]
    return Scout(objective, np.concatenate(vectors)[order[np.isfinite(found[order])]])
