"""The `optimise` verb: the policy with the lowest cost, within limits."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from epijax.estimates.draws import Named
from epijax.estimates.estimate import Source, estimate_of
from epijax.model.base import Model
from epijax.model.plausibility import cautions
from epijax.model.summaries import Measure
from epijax.model.trajectory import Trajectory
from epijax.policy.options import USUAL, USUAL_DRAWS, OptimiseOptions
from epijax.policy.points import FEASIBLE
from epijax.policy.problem import Controls, Levels, PolicyProblem, Score, pose
from epijax.policy.search import Basin, search
from epijax.policy.switches import sharp_rules
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate
from epijax.solve.stepping import is_adaptive

Choices = dict[str, Float[np.ndarray, "period *group"]]


class LimitOutcome(NamedTuple):
    """How a policy stands to a limit, in the limit's own unit."""

    name: str
    limit: float
    reached: float
    violation: float
    shadow_price: float
    """The fall in the objective for each unit by which the limit is relaxed."""


class Optimum(NamedTuple):
    """A local optimum, and how many searches ended at it."""

    objective: float
    controls: Choices
    starts: int
    converged: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """The best policy found. Its figures come from a fresh run of the exact model."""

    problem: PolicyProblem
    _basins: list[Basin]
    _inherited: Callable[[], Sequence[str]] = tuple

    @functools.cached_property
    def model(self) -> Model:
        """The model with the policy in place."""
        return self.problem.model_at(self._basins[0].solution.unit)

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        return simulate(self.model)

    @property
    def controls(self) -> Choices:
        """The chosen values by name: time first, and then the parameter's own axes."""
        return self.optima[0].controls

    @property
    def objective(self) -> float:
        return self.score.objective

    @property
    def costs(self) -> dict[str, float]:
        """Each term of the objective before its weight; with draws, its mean."""
        return self.score.costs

    @property
    def outcomes(self) -> Float[np.ndarray, " draw"]:
        """The objective under each draw of the parameters."""
        return self.score.outcomes

    @property
    def feasible(self) -> bool:
        """Whether every limit is met, to a ten-thousandth of its level."""
        return self._basins[0].solution.feasible and self.score.violation <= 1.001 * FEASIBLE

    @property
    def converged(self) -> bool:
        """Whether the search stopped on its tolerance, within the limits."""
        return self._basins[0].solution.converged and self.feasible

    @property
    def limits(self) -> list[LimitOutcome]:
        """Shadow prices are NaN if the problem is infeasible."""
        nlp = self.problem.nlp
        prices = nlp.shadow_prices(self._basins[0].solution.multipliers)
        return [
            LimitOutcome(
                x.name,
                x.level,
                reached,
                max(x.sign * (reached - x.level), 0.0),
                price if self.feasible else np.nan,
            )
            for x, reached, price in zip(nlp.limits, self.score.reached, prices, strict=True)
        ]

    @property
    def optima(self) -> list[Optimum]:
        """The distinct local optima that were found, best first."""
        levers = self.problem.levers
        return [
            Optimum(s.objective, levers.split(levers.values(s.unit)), starts, s.converged)
            for s, starts in self._basins
        ]

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader of this policy should be told."""
        warnings = []
        if not self.feasible:
            broken = [
                f"{x.name} (it reaches {x.reached:.6g})"
                for x in self.limits
                if x.violation > FEASIBLE * (abs(x.limit) or 1)
            ]
            warnings.append(
                f"The problem is infeasible: no policy was found with {' and '.join(broken)}. "
                "The one shown comes nearest. Relax a limit, or widen the controls' bounds."
            )
        elif not self.converged:
            warnings.append("The search did not converge: this may not be the best policy.")
        best, *others = self.optima
        if (
            others
            and best.starts == 1
            and not np.isclose(others[0].objective, best.objective, 1e-3, 0)
        ):
            warnings.append("Only one search reached this objective, so a better policy may exist.")
        if sharp_rules(self.model) and not is_adaptive(self.model):
            warnings.append(
                f"A trigger switches on whole {self.model.time_unit}s, so gradients and shadow "
                "prices come from its smooth form. The objective and the limits are those of the "
                "exact rule."
            )
        return [*warnings, *cautions(self.model, self.trajectory), *self._inherited()]

    def to_frame(self) -> pd.DataFrame:
        """One row for each chosen value, with its group and the start of its period if any."""
        model, rows = self.model, []
        for control, lever in zip(self.problem.controls, self.problem.levers.each, strict=True):
            values = self.controls[control.name].reshape(lever.places.shape)
            days = control.days(model) if control.every else None
            for (index, group), value in np.ndenumerate(values):
                row = {"control": control.name, "index": index, "value": value}
                if days:
                    row[model.time_unit] = days[index]
                    row |= {"date": model.date_of(days[index])} if model.start_date else {}
                rows.append(row | ({"group": lever.groups[group]} if lever.groups[group] else {}))
        frame = pd.DataFrame(rows)
        return frame.astype({model.time_unit: "Int64"}) if model.time_unit in frame else frame

    @functools.cached_property
    def score(self) -> Score:
        return self.problem.score(self.model)

    def __repr__(self) -> str:
        state = f"converged={self.converged}, feasible={self.feasible}"
        return f"Policy(objective={self.objective:.8g}, {state}, optima={len(self._basins)})"


def optimise(
    model: Source,
    controls: Controls,
    objective: Measure | Levels,
    *,
    at_most: Levels | None = None,
    at_least: Levels | None = None,
    draws: int | Named | None = None,
    cvar: float | None = None,
    starts: int | ArrayLike = USUAL.starts,
    seed: int = 0,
) -> Policy:
    """Choose the controls that minimise the objective.

    A measure is a ready-made cost (`output_loss`, `deaths`, `welfare_loss`, `wage_share_loss`),
    an output (`infected`, `infected[old]`, or `infected_share` of the population), a reduction of
    one (`mean`, `sum`, `discounted`, `first`, `final`, `max`, `min`, `day_of_max`, `day_of_min`,
    `change`, `days`, as in `days(eta)`), or any function of a trajectory that is written with JAX.

    Args:
        model: Any model; or a fit, a posterior or a loaded result, which brings its draws. One of
            several places stands for their sum.
        controls: What is chosen: names of parameters or their parts, or `Control`s.
        objective: A measure, or several with their weights.
        at_most: Ceilings on measures. One on a path holds on every day.
        at_least: Floors, likewise.
        draws: Uncertain parameters by name, with draws along the first axis. Or how many to take
            of an estimate's: 32, unless 0 asks for its best values alone. The objective is the
            mean over the draws, and the limits hold in each of them.
        cvar: Minimise the mean of the worst draws instead: the worst tenth for 0.9.
        starts: How many policies to start from, before hops from the best. Or an array of
            starting values, a row each, which are then the only ones.
        seed: The same seed gives the same result.
    """
    estimate = estimate_of(model, draws, USUAL_DRAWS, seed)
    whole = estimate.whole
    problem = pose(whole.model, controls, objective, at_most, at_least, whole.named or None, cvar)
    return Policy(
        problem, search(problem, checked_starts(starts, problem), seed), estimate.warnings
    )


def checked_starts(starts: int | ArrayLike, problem: PolicyProblem) -> int | np.ndarray:
    if isinstance(starts, int | np.integer):
        return OptimiseOptions.checked(starts=int(starts)).starts
    rows, levers = np.asarray(starts, float), problem.levers
    shapes = [entry.shape for entry in levers.chosen.entries]
    if len(shapes) == 1 and len(shapes[0]) > 1 and rows.shape[-len(shapes[0]) :] == shapes[0]:
        rows = rows.reshape(-1, levers.chosen.size)  # as `Policy.controls` gives them
    rows = np.atleast_2d(rows)
    if rows.shape[1:] != (levers.chosen.size,) or not np.isfinite(rows).all():
        raise InputError(
            f"Each start needs {levers.chosen.size} finite values, in the order of the controls."
        )
    return levers.joined(rows)
