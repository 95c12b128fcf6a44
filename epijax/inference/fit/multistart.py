"""The `fit` verb: a bounded multistart search for the lowest loss."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import Float

from epijax.inference.engine.descent import Descents, Loss, WithJacobian, evaluate, minimise
from epijax.inference.engine.empirical_bayes import first_log_sds
from epijax.inference.engine.objective import Objective
from epijax.inference.engine.trust_region import TrustRegion
from epijax.inference.fit.result import Fit, agreeing, is_same_loss
from epijax.inference.options import FIT, FitOptions
from epijax.inference.parameters.priors import Priors
from epijax.inference.parameters.space import Space
from epijax.inference.problem import Problem
from epijax.model.randomness import warn_of_randomness
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.parallel import run_tasks
from epijax.solve.simulation import simulate
from epijax.solve.stepping import is_adaptive

_ROUND = 16  # starts in one task, and in each further round
_MAX_ROUNDS = 12
_LONGEST = 30_000  # iterations
_CHEAP = 4  # cheap descents for each start, where others would be stiff
_BRIEFLY, _GLANCE = 200, 10  # iterations
_LEADERS = 8
_NEARLY_ALL = 0.85
_ROUGHLY = {"tolerance": 1e-3, "max_iterations": 60}
CANDIDATES = 64  # drawn beyond a place's starts, which are the best of them all
_FARTHEST = 4.0  # of a logit from the others', if a place's own fit put it on a bound
_STEPS_A_DAY, _RTOL = 15, 1e-6
_BATCH = 128
_TRIED = 64  # candidates for each start
_MOST_CANDIDATES = 2**16
_RARELY_STIFF = 0.9


def fit(
    problem: Problem,
    *,
    starts: int | Float[np.ndarray, "start n"] = FIT.starts,
    seed: int = 0,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 500,
    polish: bool = True,
    priors: Priors | None = None,
) -> Fit:
    """Find the values with the lowest loss. The model's present values play no part.

    Args:
        problem: What to fit. Several places set out together from each one's own best
            fit out of `starts`.
        starts: How many random starts to make. Unless nearly all agree, further rounds vary
            the best so far. Or an array of starting vectors, which are then the only ones.
        seed: The same seed gives the same result.
        optimiser: Any optax optimiser, run for `steps` steps from each start. It sees each
            value divided by its typical range, and is kept within the bounds.
        steps: See `optimiser`.
        polish: Whether Gauss-Newton follows the optimiser. It alone can confirm convergence.
        priors: As for `sample`, with its defaults for the other values. The fit is then the
            posterior's mode.
    """
    warn_of_randomness(problem.places[0].model)
    if priors is not None:
        problem = problem.with_priors(priors)
    if problem.is_joint:
        if optimiser is not None or not isinstance(starts, int | np.integer):
            raise InputError("A joint fit takes a number of starts, and no optimiser.")
        count = FitOptions.checked(starts=int(starts)).starts
        return _together(problem, _rough_start(problem, count, seed))
    rng, space = np.random.default_rng(seed), problem.space
    search = _Multistart(problem.objective, space, optimiser, steps, polish or optimiser is None)
    if not isinstance(starts, int | np.integer):
        return _best_of(problem, search.finished(search.from_all(_checked(starts, space))))
    FitOptions.checked(starts=int(starts))
    cheap = _non_stiff(problem, _CHEAP * int(starts), rng) if search.polish else None
    if cheap is None or not len(cheap.starts):
        found = _explored(search, problem, problem.space.draw(rng, int(starts)), rng)
        return _best_of(problem, search.finished(found))
    hasty = dataclasses.replace(search, objective=cheap.objective, iterations=_BRIEFLY)
    found = _explored(hasty, problem, cheap.starts, rng)
    # A few starts are made anywhere, in case the optimum is a stiff one.
    anywhere = dataclasses.replace(search, iterations=_GLANCE).from_all(
        problem.space.draw(rng, _LEADERS)
    )
    found = found.joined(anywhere).ranked()
    leaders = dataclasses.replace(search, iterations=_BRIEFLY).from_all(found.vector[:_LEADERS])
    leaders = search.finished(leaders)
    others = found.loss[_LEADERS:][np.isfinite(found.loss[_LEADERS:])]
    best = _best_of(problem, leaders)
    return dataclasses.replace(best, losses=np.sort([*best.losses, *np.fmax(others, best.loss)]))


def fit_near(problem: Problem, vector: np.ndarray, rng: np.random.Generator, others: int) -> Fit:
    """From a vector that should be close. One place also makes some `others` starts at random."""
    if problem.is_joint:
        return _together(problem, problem.space.start_at(vector))
    return fit(problem, starts=np.vstack([vector, problem.space.draw(rng, others)]))


def refit(problem: Problem, near: Fit, starts: int = FIT.starts, seed: int = 0) -> Fit:
    """A joint fit sets out from that of a like problem, if that has the same values."""
    if near.laplace and problem.space.labels == near.problem.space.labels:
        start = problem.space.start_at(near.vector)
        return _together(problem, start, near.laplace.objective.log_sds)
    return fit(problem, starts=starts, seed=seed)


def _together(problem: Problem, start: np.ndarray, log_sds: np.ndarray | None = None) -> Fit:
    objective = problem.joint_objective
    if log_sds is None:
        log_sds = first_log_sds(objective, np.clip(start, *objective.bounds))
    found, converged, iterations = TrustRegion().descend(objective.at(log_sds), start)
    if np.isinf(found.expansion.loss):
        places = found.expansion.places
        broken = np.array(problem.names)[~np.isfinite(places.loss + places.gradient.sum(axis=1))]
        raise ComputationError(
            f"The loss of {', '.join(broken) or 'the total'} is not finite at the middle of the "
            "places' own estimates. Narrow the bounds of the shared values, or pool them instead."
        )
    vector, loss = problem.space.whole_scale.values(found.point), found.marginal_loss
    return Fit(problem, vector, loss, converged, np.array([loss]), found, iterations)


def _rough_start(problem: Problem, starts: int, seed: int) -> Float[np.ndarray, " size"]:
    """The point of a rough fit of each place alone."""
    rng, space = np.random.default_rng(seed), problem.space
    boxes = [place.space.near_priors() for place in problem.places]
    candidates = [box.draw(rng, starts + CANDIDATES) for box in boxes]
    tasks = [*zip(problem.names, problem.objectives, boxes, candidates, strict=True)]
    vectors = np.array([*run_tasks(_fit_alone, tasks, "Fitting each place")])
    points = space.start_at(vectors, np.arange(vectors.shape[1]))
    middle = np.median(points, axis=0).clip(-3 * _FARTHEST, _FARTHEST)
    near = np.clip(points, middle - _FARTHEST, _FARTHEST)
    return space.joined(np.where(space.scale.is_logit, near, points))


def rough_fit(
    name: str, objective: Objective, box: Space, candidates: Float[np.ndarray, "start n"]
) -> Float[np.ndarray, " n"]:
    """From all but the `CANDIDATES` worst of these vectors."""
    starts = candidates[np.argsort(evaluate(objective, candidates))[:-CANDIDATES]]
    found = minimise(objective, box, starts, None, **_ROUGHLY).ranked()
    if np.isinf(found.loss[0]):
        simulate(objective.model_at(found.vector[0]))  # raises with the cause
        raise ComputationError(f"The loss of {name} is not finite at any start.")
    return found.vector[0]


def _fit_alone(task: tuple[str, Objective, Space, np.ndarray]) -> Float[np.ndarray, " n"]:
    return rough_fit(*task)


def _explored(
    search: "_Multistart", problem: Problem, starts: np.ndarray, rng: np.random.Generator
) -> Descents:
    """Descents from the starts, and unless nearly all agree, from variations of the best."""
    found = search.from_all(starts)
    settled = agreeing(found.loss) >= _NEARLY_ALL * len(starts) or np.isinf(found.loss[0])
    idle = 0
    for _ in range(_MAX_ROUNDS if search.polish and not settled else 0):
        before = found.loss[0]
        found = found.joined(search.from_all(_variations(found, problem, rng))).ranked()
        idle = idle + 1 if is_same_loss(before, found.loss[0]) else 0
        if idle >= 2 and agreeing(found.loss) >= 4:
            break
    return found


def _best_of(problem: Problem, found: Descents) -> Fit:
    found, space = found.ranked(), problem.space
    best, loss = found.vector[0], found.loss[0]
    if np.isinf(loss):
        try:
            simulate(problem.objective.model_at(best))
        except ComputationError as error:
            widest = np.ptp(space.typical, axis=0).argmax()
            lower, upper = space.typical[:, widest]
            raise ComputationError(
                f"The model fails at every start. At the first: {error} Random starts span each "
                f"value's typical range, like {lower:g} to {upper:g} for {space.labels[widest]}. "
                "If that is too wide, give the fit `bounds`, or declare a `typical` range."
            ) from None
        raise ComputationError("The loss or its gradient is not finite at any start.")
    # What is left of the distance to a bound at this size is rounding.
    near = np.abs(best - space.bounds) <= 1e-13 * space.slopes(best)
    best = np.select(list(near), list(space.bounds), best)
    return Fit(problem, best, float(loss), bool(found.converged[0]), found.loss)


@dataclasses.dataclass(frozen=True)
class _Multistart:
    objective: Objective
    space: Space
    optimiser: optax.GradientTransformation | None
    steps: int
    polish: bool
    iterations: int = 1000

    def from_all(self, starts: Float[np.ndarray, "start n"]) -> Descents:
        tasks = np.array_split(starts, -(-len(starts) // _ROUND))
        return functools.reduce(Descents.joined, run_tasks(self, tasks, "Fitting")).ranked()

    def finished(self, found: Descents) -> Descents:
        """If the best descent ran out of iterations, let the leading two go on for much longer."""
        if found.converged[0] or not self.polish or np.isinf(found.loss[0]):
            return found
        onward = polished(self.objective, self.space, found.vector[:2], iterations=_LONGEST)
        return onward.joined(found.take(slice(2, None))).ranked()

    def __call__(self, starts: Float[np.ndarray, "start n"]) -> Descents:
        objective, space = self.objective, self.space
        if self.optimiser is not None:
            options = {"optimiser": self.optimiser, "max_iterations": self.steps}
            found = minimise(objective, space, starts, None, **options)
            if not self.polish:
                return found
            starts = found.vector
        return polished(objective, space, starts, iterations=self.iterations)


def polished(
    objective: Objective,
    space: Space,
    starts: Float[np.ndarray, "start n"],
    *,
    iterations: int = 1000,
    as_density: bool = False,
) -> Descents:
    """Descents by Gauss-Newton. One program serves all a fit's, and the search for the mode."""
    loss: Loss = objective
    if as_density or any(prior.laws for prior in objective.priors):
        loss = WithJacobian.of(objective, space, measured=as_density)
    bounds = space.support if as_density else space.bounds
    return minimise(loss, space, starts, bounds, max_iterations=iterations, room=_ROUND)


def _variations(found: Descents, problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Copies of the best vector, each with a different share of its values drawn afresh."""
    fresh = problem.space.draw(rng, _ROUND)
    redrawn = rng.random(fresh.shape) < np.linspace(0.15, 0.9, _ROUND)[:, None]
    redrawn[np.arange(_ROUND), rng.integers(fresh.shape[1], size=_ROUND)] = True
    for prior in problem.objective.priors:
        if prior.steps and not prior.steps.confined:  # a walk is kept or redrawn whole
            redrawn[:, prior.site.span] = redrawn[:, [prior.site.offset]]
    return np.where(redrawn, fresh, found.vector[0])


def _checked(starts: Float[np.ndarray, "start n"], space: Space) -> np.ndarray:
    starts = np.atleast_2d(np.asarray(starts, float))
    if starts.shape[1:] != (len(space.labels),):
        raise InputError(f"Each start needs {len(space.labels)} values: {', '.join(space.labels)}.")
    return starts


class _NonStiff(NamedTuple):
    """An objective that fails where it would be slow, and vectors at which it does not."""

    objective: Objective
    starts: Float[np.ndarray, "start n"]


def _non_stiff(problem: Problem, count: int, rng: np.random.Generator) -> _NonStiff | None:
    """The `count` best of many random vectors. None if stiffness is rare, or is the rule.

    Ranges of many decades make most starts stiff, and a stiff run costs a hundred times as much as
    another. So the search first keeps to the runs that take few steps.
    """
    objective, model = problem.objective, problem.model
    if not (is_adaptive(model) and objective.selection.logarithmic(model).any()):
        return None
    hasty = model.set(rtol=max(model.rtol, _RTOL), steps_a_day=min(model.steps_a_day, _STEPS_A_DAY))
    objective = dataclasses.replace(objective, model=hasty)
    vectors, losses = [], []
    for _ in range(-(-min(_TRIED * count, _MOST_CANDIDATES) // _BATCH)):
        vectors.append(problem.space.draw(rng, _BATCH))
        losses.append(evaluate(objective, vectors[-1]))
        if not 0 < np.isfinite(np.concatenate(losses)).mean() < _RARELY_STIFF and len(losses) > 1:
            return None
    order = np.argsort(found := np.concatenate(losses))[:count]
    return _NonStiff(objective, np.concatenate(vectors)[order[np.isfinite(found[order])]])
