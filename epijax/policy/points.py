"""What a local search sees of a problem, and what it gives back."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from epijax.policy.curvature import Curvature

Rows = Int[np.ndarray, " chosen"]
"""Places among the rows of all the limits, in one case after another."""
NO_ROWS = np.zeros(0, int)

FEW = 8
"""Up to this many controls, forward derivatives are cheapest and the box can be sampled."""
FEASIBLE = 1e-4
"""The share of a limit by which it may be passed and still count as met."""

_VIOLATION_DIGITS = 4  # violations that agree this far are ranked by their objectives
_LEAST_SIZE = 1e-6  # of the variation, for an objective that is nil at its optimum


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A vector in the unit box, with the objective's terms and the limits, met where negative."""

    unit: Float[np.ndarray, " n"]
    terms: Float[np.ndarray, " term"]
    slopes: Float[np.ndarray, "term n"]
    tail: float
    """How many of the largest terms are averaged. It need not be a whole number."""
    excess: Float[np.ndarray, " row"]
    jacobian: Float[np.ndarray, "chosen n"]
    plans: Sequence[Any] = ()
    """Each case's forward-looking choices, from which those of a nearby point are sought."""
    screened: Rows | None = None
    """The rows of the Jacobian in rising order, if it does not have them all."""
    watched: Rows | None = None
    """Rows whose derivatives are wanted at the next point too."""

    @property
    def rows(self) -> Rows | slice:
        return slice(None) if self.screened is None else self.screened

    def derivatives(self, rows: Rows) -> Float[np.ndarray, "chosen n"]:
        return self.jacobian[rows if self.screened is None else self.screened.searchsorted(rows)]

    def watching(self, rows: Rows) -> "Point":
        return dataclasses.replace(self, watched=rows)

    @functools.cached_property
    def objective(self) -> float:
        return tail_mean(self.terms, self.tail)

    @functools.cached_property
    def violation(self) -> float:
        return float(self.excess.max(initial=0))

    def merit(self, penalty: float) -> float:
        return self.objective + penalty * self.violation


class Solution(NamedTuple):
    """Where a search ended. The objective is infinite if the model failed at its start."""

    unit: Float[np.ndarray, " n"]
    objective: float
    violation: float
    multipliers: Float[np.ndarray, " row"]
    converged: bool
    curvature: Curvature | None = None
    point: Point | None = None
    """With its derivatives, if the search took them there."""
    weights: Float[np.ndarray, " term"] | None = None
    """Of the objective's terms."""
    clash: Rows = NO_ROWS
    """Rows that cannot be met together, if a search for feasibility has shown that."""

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def flat(self) -> Int[np.ndarray, " choice"]:
        """The choices by which neither the objective nor a binding limit has any slope."""
        if self.point is None or self.weights is None:
            return NO_ROWS
        binding = self.point.jacobian[self.multipliers[self.point.rows] != 0]
        return np.flatnonzero(~np.vstack([self.point.slopes[self.weights != 0], binding]).any(0))

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: within the limits first, and then by objective."""
        return 0 if self.feasible else round(self.violation, _VIOLATION_DIGITS), self.objective


Evaluate = Callable[[Float[np.ndarray, " n"], Point | None], Point | None]
"""Takes a vector and perhaps a point near it. Gives None where the model fails."""


def tail_mean(values: Float[np.ndarray, " n"], count: float) -> float:
    """The mean of the `count` largest values."""
    if count <= 1:
        return float(values.max())
    weights = np.clip(count - np.arange(len(values)), 0, 1)
    return float(weights @ np.sort(values)[::-1] / count)


def size_of(objective: float, variation: float) -> float:
    """The objective's scale: its value, unless it varies by less than that across the box."""
    return float(np.clip(abs(objective), _LEAST_SIZE * variation, variation))
