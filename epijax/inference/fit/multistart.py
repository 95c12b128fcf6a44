"""The `fit` verb: a bounded multistart search for the lowest loss."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np
import optax
from jaxtyping import Bool, Float

from epijax.inference.engine.descent import Descents, minimise
from epijax.inference.engine.objective import Objective
from epijax.inference.fit.joint import fit_joint
from epijax.inference.fit.scouting import scout
from epijax.inference.fit.uncertainty import Uncertainty, assess
from epijax.inference.initial_state import with_estimates
from epijax.inference.joint.problem import JointProblem
from epijax.inference.options import FIT, FitOptions
from epijax.inference.parameters.priors import Priors
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.parallel import run_tasks
from epijax.solve.simulation import simulate

if TYPE_CHECKING:
    import pandas as pd

_ROUND = 16  # starts in one task, and in each further round
_MAX_ROUNDS = 12
_LONGEST = 30_000  # iterations
_SCOUTS = 4  # cheap descents for each start, where others would be stiff
_SCOUTING, _GLANCE = 200, 10  # iterations
_LEADERS = 8
_NEARLY_ALL = 0.85
_AGREEMENT = 1e-5  # relative difference between losses that count as the same optimum


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The best values found for a problem.

    Attributes:
        problem: What was fitted.
        vector: The estimates, in the order of the rows of `to_frame`.
        loss: The loss at the estimates.
        converged: Whether the best descent stopped on its tolerance.
        losses: Where each start ended, lowest first; infinite if the model failed there.
    """

    problem: Problem
    vector: Float[np.ndarray, " n"]
    loss: float
    converged: bool
    losses: Float[np.ndarray, " start"]

    @functools.cached_property
    def model(self) -> Model:
        """The model with the estimates in place."""
        objective = self.problem.objective
        fields = [entry.address.field for entry in objective.selection.entries]
        fields += ["initial_recovered"] if objective.remainder else []
        return with_estimates(objective.model_at(self.vector), fields)

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        return simulate(self.model)

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """Standard errors and correlations, with the reasons to doubt them."""
        return assess(self.problem, self.vector, self._on_bound)

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, " segment"]]:
        """The estimates of the model's parameters by name. `to_frame` has the targets' too."""
        return self.problem.objective.selection.split(self.vector)

    @property
    def log_likelihood(self) -> float:
        """Of the data in their own units, with all constants and without weights or priors.

        Squared errors count as normal ones, of the variance that fits best.
        """
        return self.uncertainty.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion. A value counts for less where a prior or a walk determines it."""
        return 2 * (self.uncertainty.degrees_of_freedom - self.log_likelihood)

    @property
    def agreeing(self) -> int:
        """How many starts reached this loss."""
        return _agreeing(self.losses)

    @property
    def on_bound(self) -> list[str]:
        return np.array(self.problem.space.labels)[self._on_bound].tolist()

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader of the estimates should be told."""
        warnings = list(self.problem.doubts)
        if not self.converged:
            warnings.append("The search did not converge: these are not the best values.")
        if self.agreeing == 1 < len(self.losses):
            warnings.append("Only one start reached this loss, so a better fit may exist.")
        if failed := np.isinf(self.losses).sum():
            warnings.append(f"The model could not be solved at {failed} of the starts.")
        return warnings + self.uncertainty.warnings

    def to_frame(self) -> "pd.DataFrame":
        """Each estimate with its standard error and 95% interval, which are NaN on a bound.

        On a log scale the interval is that of the logarithm.
        """
        import pandas as pd

        space, errors = self.problem.space, self.uncertainty.standard_errors
        reach = 1.96 * np.outer([-1, 1], errors) / np.where(space.log, self.vector, 1)
        lower, upper = np.clip(space.unwarped(space.warped(self.vector) + reach), *space.bounds)
        columns = {
            "estimate": self.vector,
            "standard_error": errors,
            "lower": lower,
            "upper": upper,
        }
        index = pd.Index(space.labels, name="parameter")
        return pd.DataFrame(columns | {"on_bound": self._on_bound}, index=index)

    @property
    def _on_bound(self) -> Bool[np.ndarray, " n"]:
        return (self.vector == self.problem.space.bounds).any(axis=0)

    def __repr__(self) -> str:
        agree = f"{self.agreeing} of {len(self.losses)} starts agree"
        return f"Fit(loss={self.loss:.8g}, converged={self.converged}, {agree})"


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
        problem: What to fit. One of several places gives a `JointFit`, which sets out from each
            place's own best fit out of `starts`.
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
    if priors is not None:
        problem = problem.replace(priors={**(problem.priors or {}), **priors})
    if isinstance(problem, JointProblem):
        if optimiser is not None or not isinstance(starts, int | np.integer):
            raise InputError("A joint fit takes a number of starts, and no optimiser.")
        return fit_joint(problem, FitOptions.checked(starts=int(starts)).starts, seed)
    rng, space = np.random.default_rng(seed), problem.space
    search = _Multistart(problem.objective, space, optimiser, steps, polish or optimiser is None)
    if not isinstance(starts, int | np.integer):
        return _best_of(problem, search.finished(search.from_all(_checked(starts, space))))
    FitOptions.checked(starts=int(starts))
    scouted = scout(problem, _SCOUTS * int(starts), rng) if search.polish else None
    if scouted is None or not len(scouted.starts):
        found = _explored(search, problem, problem.starts(rng, int(starts)), rng)
        return _best_of(problem, search.finished(found))
    hasty = dataclasses.replace(search, objective=scouted.objective, iterations=_SCOUTING)
    found = _explored(hasty, problem, scouted.starts, rng)
    # A few starts are made anywhere, in case the optimum is a stiff one.
    anywhere = dataclasses.replace(search, iterations=_GLANCE).from_all(
        problem.starts(rng, _LEADERS)
    )
    found = found.joined(anywhere).ranked()
    leaders = dataclasses.replace(search, iterations=_SCOUTING).from_all(found.vector[:_LEADERS])
    leaders = search.finished(leaders)
    others = found.loss[_LEADERS:][np.isfinite(found.loss[_LEADERS:])]
    best = _best_of(problem, leaders)
    return dataclasses.replace(best, losses=np.sort([*best.losses, *np.fmax(others, best.loss)]))


def _explored(
    search: "_Multistart", problem: Problem, starts: np.ndarray, rng: np.random.Generator
) -> Descents:
    """Descents from the starts, and unless nearly all agree, from variations of the best."""
    found = search.from_all(starts)
    settled = _agreeing(found.loss) >= _NEARLY_ALL * len(starts) or np.isinf(found.loss[0])
    idle = 0
    for _ in range(_MAX_ROUNDS if search.polish and not settled else 0):
        before = found.loss[0]
        found = found.joined(search.from_all(_variations(found, problem, rng))).ranked()
        idle = idle + 1 if _same(before, found.loss[0]) else 0
        if idle >= 2 and _agreeing(found.loss) >= 4:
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
    space: Box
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
        objective, space = self.objective, self.space
        onward = minimise(objective, space, found.vector[:2], max_iterations=_LONGEST)
        return onward.joined(found.take(slice(2, None))).ranked()

    def __call__(self, starts: Float[np.ndarray, "start n"]) -> Descents:
        objective, space = self.objective, self.space
        if self.optimiser is not None:
            options = {"optimiser": self.optimiser, "max_iterations": self.steps}
            found = minimise(objective, space, starts, None, **options)
            if not self.polish:
                return found
            starts = found.vector
        return minimise(objective, space, starts, max_iterations=self.iterations)


def _variations(found: Descents, problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Copies of the best vector, each with a different share of its values drawn afresh."""
    fresh = problem.starts(rng, _ROUND)
    redrawn = rng.random(fresh.shape) < np.linspace(0.15, 0.9, _ROUND)[:, None]
    redrawn[np.arange(_ROUND), rng.integers(fresh.shape[1], size=_ROUND)] = True
    for prior in problem.objective.priors:
        if prior.steps and not prior.steps.confined:  # a walk is kept or redrawn whole
            redrawn[:, prior.site.span] = redrawn[:, [prior.site.offset]]
    return np.where(redrawn, fresh, found.vector[0])


def _checked(starts: Float[np.ndarray, "start n"], space: Box) -> np.ndarray:
    starts = np.atleast_2d(np.asarray(starts, float))
    if starts.shape[1:] != (len(space.labels),):
        raise InputError(f"Each start needs {len(space.labels)} values: {', '.join(space.labels)}.")
    return starts


def _same(loss: float | np.ndarray, best: float) -> np.ndarray:
    # The floor is for exact fits, whose losses are all rounding error.
    return np.isclose(loss, best, rtol=_AGREEMENT, atol=1e-24)


def _agreeing(losses: np.ndarray) -> int:
    return int(_same(losses, losses.min()).sum())
