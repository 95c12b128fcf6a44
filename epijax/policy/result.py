"""An optimal policy, and what can be asked of it."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from epijax.model.base import Model
from epijax.model.plausibility import RunWarning, cautions
from epijax.model.trajectory import Trajectory
from epijax.policy.idle import without_idle_choices
from epijax.policy.misgivings import misgivings
from epijax.policy.movement import PolicySensitivity
from epijax.policy.optimality import OptimalityConditions
from epijax.policy.options import USUAL
from epijax.policy.outcomes import LimitOutcome, clashing, limit_outcomes, shadow_prices, timed
from epijax.policy.points import FEASIBLE, Solution, tail_mean
from epijax.policy.problem import PolicyProblem, Score
from epijax.policy.search import Basin, solved
from epijax.policy.switches import sharp_rules
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.progress import track
from epijax.solve.simulation import simulate
from epijax.solve.stepping import is_adaptive

Choices = dict[str, Float[np.ndarray, "period *group"]]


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
        """The model with the policy in place, and with any days of `run_off`."""
        return self.problem.model_at(self._best.unit)

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        return simulate(self.model)

    @property
    def controls(self) -> Choices:
        """The chosen values by name: time first, and then the parameter's own axes."""
        return self.optima[0].controls

    @property
    def no_effect(self) -> dict[str, Bool[np.ndarray, "period *group"]]:
        """Which of the `controls` change nothing that counts. Each repeats the one before."""
        return self.problem.levers.split(self._settled[1])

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
        return self._best.feasible and self.score.violation <= 1.001 * FEASIBLE

    @property
    def converged(self) -> bool:
        """Whether the search stopped on its tolerance, within the limits."""
        return self._best.converged and self.feasible

    @property
    def clashing(self) -> list[str]:
        """Limits that cannot be met together. If a policy is not feasible and there are none, the
        search stalled."""
        return [] if self.feasible else clashing(self.problem, self._best.clash)

    @property
    def limits(self) -> list[LimitOutcome]:
        """Shadow prices are NaN unless the policy is feasible."""
        return limit_outcomes(self.problem, self.score, self._multipliers)

    def shadow_prices(self) -> pd.DataFrame:
        """A row for each limit, with its group and the start of its period if it has them."""
        return shadow_prices(self.problem, self.score, self._multipliers)

    @property
    def optima(self) -> list[Optimum]:
        """The distinct local optima that were found, best first."""
        levers = self.problem.levers
        return [
            Optimum(s.objective, levers.split(levers.values(s.unit)), starts, s.converged)
            for s, starts in [(self._best, self._basins[0].starts), *self._basins[1:]]
        ]

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader of this policy should be told."""
        found = [*self._failures(), *misgivings(self.problem, self.model, self.trajectory)]
        best, *others = self.optima
        if (
            others
            and best.starts == 1
            and not np.isclose(others[0].objective, best.objective, 1e-3, 0)
        ):
            found.append("Only one search reached this objective, so a better policy may exist.")
        if sharp_rules(self.model) and not is_adaptive(self.model):
            found.append(
                f"A trigger switches on whole {self.model.time_unit}s, so gradients and shadow "
                "prices come from its smooth form. The objective and the limits are those of the "
                "exact rule."
            )
        return [*found, *cautions(self.model, self.trajectory), *self._inherited()]

    def to_frame(self) -> pd.DataFrame:
        """One row for each chosen value, with its group and the start of its period if any.

        If any choice has no effect, the column `no_effect` marks it.
        """
        rows, controls, idle = [], self.controls, self.no_effect
        for control, lever in zip(self.problem.controls, self.problem.levers.each, strict=True):
            days = control.days(self.model) if control.has_periods else None
            values = controls[control.name].reshape(lever.places.shape)
            for (index, group), value in np.ndenumerate(values):
                row = {"control": control.name, "index": index, "value": value}
                row |= {"time": days[index]} if days else {}
                rows.append(row | ({"group": lever.groups[group]} if lever.groups[group] else {}))
        frame = timed(pd.DataFrame(rows), self.model)
        marks = np.concatenate([*idle.values()], axis=None)
        return frame.assign(no_effect=marks) if marks.any() else frame

    def sensitivity(self, parameters: Sequence[str]) -> PolicySensitivity:
        """The derivatives of the objective and of the choices by these parameters.

        They come from the optimality conditions, with no further search. Under draws, a parameter
        moves by the same amount in each.
        """
        return PolicySensitivity.of(self.conditions, parameters)

    def value_of_information(self, *, starts: int = USUAL.starts, seed: int = 0) -> float:
        """By how much the objective would fall if the draw were known before the choice.

        Each draw gets a search of its own, from this policy and `starts` - 1 others.
        """
        problem = self.problem
        if problem.draws is None:
            raise InputError(
                "Nothing is uncertain, so information has no value. Give optimise its draws."
            )
        self._require_optimum("value of information")
        informed = []
        for case in track(problem.nlp.cases, "Knowing each draw", len(problem.nlp.cases)):
            known = problem.under(case, self._best.unit)
            informed.append(Policy(*solved(known, starts, seed)))
        if unsettled := sum(not each.converged for each in informed):
            text = f"Under {unsettled} draws the search did not converge, so the value may be more."
            warnings.warn(text, RunWarning, stacklevel=2)
        least = np.minimum([x.objective if x.feasible else np.inf for x in informed], self.outcomes)
        return self.objective - tail_mean(least, problem.nlp.tail * len(least))

    @functools.cached_property
    def score(self) -> Score:
        return self.problem.score(self.model)

    def __repr__(self) -> str:
        state = f"converged={self.converged}, feasible={self.feasible}"
        return f"Policy(objective={self.objective:.8g}, {state}, optima={len(self._basins)})"

    @functools.cached_property
    def _settled(self) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        return without_idle_choices(self.problem.nlp, self._basins[0].solution)

    @functools.cached_property
    def _best(self) -> Solution:
        return self._basins[0].solution._replace(unit=self._settled[0])

    @property
    def _multipliers(self) -> Float[np.ndarray, " row"]:
        return self._best.multipliers * (1 if self.feasible else np.nan)

    @functools.cached_property
    def conditions(self) -> OptimalityConditions:
        self._require_optimum("sensitivity")
        return OptimalityConditions(self.problem, self._best, self._settled[1])

    def _require_optimum(self, what: str) -> None:
        for failure in self._failures():
            raise ComputationError(f"Only an optimum has a {what}. {failure}")

    def _failures(self) -> list[str]:
        if self.converged:
            return []
        if self.feasible:
            return ["The search did not converge: this may not be the best policy."]
        clash = self.clashing
        outcomes = zip(self.limits, self.problem.scales(self.score), strict=True)
        broken = " and ".join(
            f"{x.name} (it reaches {x.reached:.6g})"
            for x, scale in outcomes
            if x.violation > FEASIBLE * scale
            and (not clash or any(each.startswith(x.name) for each in clash))
        )
        broken = broken or "its chosen times and thresholds in order"
        if not clash:
            return [
                f"The search stalled before it found a policy with {broken}. There may be one: "
                "try more starts, or start from a policy that you know to be within the limits."
            ]
        return [
            f"The problem is infeasible: no policy was found with {broken}. Within the controls' "
            f"bounds, these cannot all hold: {'; '.join(clash)}. The policy shown comes nearest. "
            "Relax a limit, or widen the bounds."
        ]
