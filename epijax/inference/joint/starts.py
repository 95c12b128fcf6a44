"""Where a joint search sets out from: a rough fit of each place alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.engine.descent import evaluate, minimise
from epijax.inference.engine.objective import Objective
from epijax.inference.joint.problem import JointProblem, Place
from epijax.inference.parameters.priors import Family
from epijax.model.box import Box
from epijax.runtime.errors import ComputationError
from epijax.runtime.parallel import run_tasks
from epijax.solve.simulation import simulate

Vectors = Float[np.ndarray, "*batch n"]

_ROUGHLY = {"tolerance": 1e-3, "max_iterations": 60}
_CANDIDATES = 64  # drawn beyond the starts, which are the best of them all
_FARTHEST = 4.0  # of a logit from the others', if a place's own fit put it on a bound
_MARGIN = 1e-6  # of the typical range


class _Alone(NamedTuple):
    name: str
    objective: Objective
    space: Box
    candidates: Vectors


def first_points(problem: JointProblem, starts: int, seed: int) -> Vectors:
    rng, tasks = np.random.default_rng(seed), []
    for name, objective, place in zip(
        problem.names, problem.objectives, problem.places, strict=True
    ):
        space = _as_the_priors_say(place)
        tasks.append(_Alone(name, objective, space, place.starts(rng, starts + _CANDIDATES, space)))
    points = points_of(problem, np.array([*run_tasks(_fit_alone, tasks, "Fitting each place")]))
    transform = problem.roles.transform
    middle = np.median(points, axis=0).clip(-3 * _FARTHEST, _FARTHEST)
    near = np.clip(points, middle - _FARTHEST, _FARTHEST)
    return np.where(np.logical_and(transform.below, transform.above), near, points)


def points_of(problem: JointProblem, vectors: Vectors) -> Vectors:
    """A value on a bound that its scale has removed is moved just inside."""
    transform, (lower, upper) = problem.roles.transform, problem.space.bounds
    margin = _MARGIN * np.ptp(problem.space.typical, axis=0) * transform.changes
    inner = np.select(
        [vectors <= lower, vectors >= upper], [lower + margin, upper - margin], vectors
    )
    return transform.points(inner)


def _as_the_priors_say(place: Place) -> Box:
    """A value with a log-normal prior starts within a sigma of its median, and steps in logs."""
    typical, log = place.space.typical.copy(), place.space.log.copy()
    for prior in place.objective.priors:
        for group, law in zip(prior.groups, prior.laws, strict=True):
            if isinstance(law, Family) and law.kind == "LogNormal":
                entries, (centre, sigma) = (
                    prior.site.offset + np.array(group),
                    map(np.ravel, law.arguments),
                )
                ends = np.clip(
                    np.exp([centre - sigma, centre + sigma]), *place.space.bounds[:, entries]
                )
                typical[:, entries] = np.where(ends[0] < ends[1], ends, typical[:, entries])
                log[entries] |= ends[0] < ends[1]
    return place.space._replace(typical=typical, log=log)


def _fit_alone(task: _Alone) -> Vectors:
    order = np.argsort(evaluate(task.objective, task.candidates))
    starts = task.candidates[order[:-_CANDIDATES]]
    found = minimise(task.objective, task.space, starts, None, **_ROUGHLY).ranked()
    if np.isinf(found.loss[0]):
        simulate(task.objective.model_at(found.vector[0]))  # raises with the cause
        raise ComputationError(f"The loss of {task.name} is not finite at any start.")
    return found.vector[0]
