"""How an optimum moves with the model's parameters, from its optimality conditions.

With L the Lagrangian, c the limits and bounds that are active, and p a parameter,

    d objective / dp = dL/dp
    d choices / dp minimises  y' L_xx y / 2 + L_xp' y,  with  c_x y + c_p = 0

as in Fiacco (1983). A constraint that is active at no price may also be left, which makes its row
an inequality and the derivative one-sided. Where the active rows are dependent, their multipliers
are those that make dL/dp largest (Gauvin and Dubeau 1982). Second derivatives are differences of
exact gradients, so nothing more is compiled, and any model that can be optimised has them.
"""

import functools
from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Bool, Float

from epijax.model.selection import Selection
from epijax.policy.curvature import Vector
from epijax.policy.points import Point, Solution, size_of
from epijax.policy.problem import PolicyProblem
from epijax.policy.program import NonlinearProgram
from epijax.policy.search import Search
from epijax.runtime.errors import ComputationError, InputError

Matrix = Float[np.ndarray, "row n"]

_ACTIVE = 1e-5  # a row or a choice that is within this share of its limit is on it
_CHEAP = 1e-3  # of the objective's typical slope: a constraint with a lower price is examined
_LOOSE = 1e-4  # it has no price if without it the optimum would pass it by less than this share
_UNSETTLED = 0.01  # of that slope: a larger gradient of the Lagrangian marks a kink
_NUDGE = 1e-5  # of a control's range
_STEP = 1e-4  # of a direction in the parameters
_DEPENDENT = 1e-8  # of the largest singular value
_FLAT = 1e-7  # of the largest curvature
_SAME = 1e-3  # two sides that agree this far are one derivative


class Response(NamedTuple):
    """The derivatives along one direction in the parameters, for a move to one side."""

    objective: float
    """Infinite if the limits cannot be met after the move."""
    values: Vector
    is_unique: bool = True

    def resembles(self, other: "Response", ranges: Vector) -> bool:
        if not np.isclose(self.objective, other.objective, rtol=_SAME, atol=0):
            return False
        mine, theirs = self.values / ranges, other.values / ranges
        return bool(np.abs(mine - theirs).max() <= _SAME * np.abs([mine, theirs]).max() + 1e-12)


class _FirstOrder(NamedTuple):
    """The objective, and then the active rows: their values and their gradients."""

    values: Float[np.ndarray, " row"]
    gradients: Matrix


class _Face(NamedTuple):
    """The moves that keep the priced constraints, and the Lagrangian's curvature along them."""

    is_priced: Bool[np.ndarray, " row"]
    inverse: Float[np.ndarray, "n row"]
    basis: Float[np.ndarray, "n free"]
    bent: Float[np.ndarray, "n free"]
    curvatures: Float[np.ndarray, " free"]
    is_strict: bool


class OptimalityConditions:
    """Those of one optimum. Its constraints are the active rows, and then the active bounds."""

    def __init__(
        self, problem: PolicyProblem, solution: Solution, is_idle: Bool[np.ndarray, " n"]
    ) -> None:
        from scipy.optimize import nnls

        self.problem, self.unit, self._is_idle = problem, solution.unit, is_idle
        point = self._evaluated(problem.nlp, self.unit, None)
        rows = np.arange(len(point.excess))[point.rows]
        rows = np.union1d(rows[point.excess[rows] > -_ACTIVE], np.flatnonzero(solution.multipliers))
        self._near, self._terms = point.watching(rows), _combinations(point, solution)
        gradient, *limits = self._linear(problem.nlp, self.unit).gradients
        sides = ((self.unit >= 1 - _ACTIVE) * 1 - (self.unit <= _ACTIVE)) * ~is_idle
        self._rows = np.vstack([*limits, np.diag(sides)[sides != 0]])
        self._sizes = np.abs(self._rows).max(axis=1)
        size = size_of(point.objective, Search(problem.nlp, 0).variation)
        self._slope = max(np.abs(gradient).max(), size / len(self.unit))
        self._prices = nnls(self._rows.T, -gradient)[0] if len(self._rows) else np.zeros(0)
        residual = gradient + self._prices @ self._rows
        self.is_smooth = bool(np.abs(residual).max() <= _UNSETTLED * self._slope)
        self._face = functools.cache(self._face_of)

    def responses(self, selection: Selection, direction: Vector) -> tuple[Response, Response]:
        """The derivatives along a direction in the selected parameters: from above, and below."""
        step = _STEP * direction
        lower, upper = selection.bounds(self.problem.model)
        present = np.array([selection.read(case) for case in self.problem.nlp.cases])
        trials = {side: present + side * step for side in (1, -1)}
        sides = [side for side, x in trials.items() if ((lower <= x) & (x <= upper)).all()]
        if not sides:
            raise InputError(f"{selection.entries[0].name} cannot move within its bounds.")
        ends = [self.problem.shifted(selection, side * step) for side in sides]
        high, low = (*ends, self.problem.nlp)[:2]
        span = _STEP * (2 if len(sides) == 2 else sides[0])
        pairs = zip(self._linear(high, self.unit), self._linear(low, self.unit), strict=True)
        change = _FirstOrder(*((a - b) / span for a, b in pairs))
        # A bound that is the model's own carries the choices on it along.
        carried = (high.levers.values(self.unit) - low.levers.values(self.unit)) / span
        above, below = (self._response(change, carried, side) for side in (1, -1))
        return (above if 1 in sides else below), (below if -1 in sides else above)

    def _response(self, change: _FirstOrder, carried: Vector, side: int) -> Response:
        pushes = side * np.pad(change.values[1:], (0, len(self._rows) - len(change.values) + 1))
        if (prices := self._dearest(pushes)) is None:
            return Response(side * np.inf, np.full(len(self.unit), np.nan))
        face, weights = self._face(prices.tobytes()), self._weights(prices)
        move = -face.inverse @ pushes[face.is_priced]
        pull = face.basis.T @ (side * weights @ change.gradients) + face.bent.T @ move
        free, loose = -pull / face.curvatures, self._rows[~face.is_priced]
        room, turned = -pushes[~face.is_priced] - loose @ move, loose @ face.basis
        if len(free) and (turned @ free > room).any():
            room = room + _DEPENDENT * np.abs(room).max()
            free = daqp.solve(np.diag(face.curvatures), pull, np.ascontiguousarray(turned), room)[0]
        levers = self.problem.levers
        values = side * (move + face.basis @ free) * levers.box.slopes(levers.values(self.unit))
        values = levers.repeating(values + carried, self._is_idle)
        return Response(float(weights @ change.values), values, face.is_strict)

    def _dearest(self, pushes: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"] | None:
        """The multipliers for this move of the constraints, or None if they would then clash."""
        from scipy.optimize import linprog

        if not self._are_dependent or not pushes.any():
            return self._prices
        prices, size = self._prices / self._slope, np.abs(pushes).max()
        found = linprog(-pushes / size, A_eq=self._rows.T, b_eq=prices @ self._rows)
        if found.status == 3:
            return None
        is_dearer = found.success and (found.x - prices) @ pushes > _SAME * abs(prices @ pushes)
        return found.x * self._slope if is_dearer else self._prices

    @functools.cached_property
    def _are_dependent(self) -> bool:
        rows = self._rows / np.where(self._sizes > 0, self._sizes, 1)[:, None]
        return bool(len(rows)) and np.linalg.matrix_rank(rows, rtol=_DEPENDENT) < len(rows)

    def _face_of(self, key: bytes) -> _Face:
        prices = np.frombuffer(key)
        is_priced = self._are_priced(prices)
        kept = np.vstack([self._rows[is_priced], np.eye(len(self.unit))[self._is_idle]])
        left, sizes, right = np.linalg.svd(kept)
        rank = np.count_nonzero(sizes > _DEPENDENT * sizes.max(initial=0))
        inverse = (right[:rank].T / sizes[:rank]) @ left[: is_priced.sum(), :rank].T
        basis = right[rank:].T

        # A nudge must stay in the box.
        moves = np.abs(basis).max(axis=1, initial=0) > _DEPENDENT
        centre = np.where(moves, np.clip(self.unit, _NUDGE, 1 - _NUDGE), self.unit)
        here, *nudged = (self._gradient(prices, centre + _NUDGE * x) for x in (0, *basis.T))
        bent = (np.reshape(nudged, basis.T.shape) - here).T / _NUDGE
        curvatures, axes = np.linalg.eigh((basis.T @ bent + bent.T @ basis) / 2)
        curved = curvatures > _FLAT * max(curvatures.max(initial=0), self._slope)
        axes = axes[:, curved]
        return _Face(
            is_priced, inverse, basis @ axes, bent @ axes, curvatures[curved], bool(curved.all())
        )

    def _are_priced(self, prices: Float[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
        """A low price may be the search's rounding, or a true one on a choice of little weight."""
        is_priced = prices * self._sizes > _CHEAP * self._slope
        here = self._gradient(prices, self.unit)
        for at in np.flatnonzero(~is_priced & (prices > 0)):
            row = self._rows[at]
            move = np.clip(self.unit - _NUDGE * row / self._sizes[at], 0, 1) - self.unit
            bend = (self._gradient(prices, self.unit + move) - here) @ move
            is_priced[at] = prices[at] * (row @ move) ** 2 >= _LOOSE * bend
        return is_priced

    def _gradient(self, prices: Float[np.ndarray, " row"], unit: Vector) -> Vector:
        """Of the Lagrangian, but for the bounds."""
        return self._weights(prices) @ self._linear(self.problem.nlp, unit).gradients

    def _weights(self, prices: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """Of the objective and the active rows in the Lagrangian."""
        assert self._near.watched is not None
        return np.append(1, prices[: len(self._terms) - 1 + len(self._near.watched)])

    def _linear(self, nlp: NonlinearProgram, unit: Vector) -> _FirstOrder:
        point, rows = self._evaluated(nlp, unit, self._near), self._near.watched
        assert rows is not None
        return _FirstOrder(
            np.concatenate([self._terms @ point.terms, point.excess[rows]]),
            np.concatenate([self._terms @ point.slopes, point.derivatives(rows)]),
        )

    @staticmethod
    def _evaluated(nlp: NonlinearProgram, unit: Vector, near: Point | None) -> Point:
        if (point := nlp(unit, near)) is None:
            raise ComputationError("The model fails beside the optimum, so it has no derivative.")
        return point


def _combinations(point: Point, solution: Solution) -> Float[np.ndarray, "row term"]:
    """Of the terms: the objective, and then how far each tie is above the last that counts."""
    weights = np.ones(1) if solution.weights is None else solution.weights
    is_whole = (point.tail > 1) & (weights * point.tail > 1 - _ACTIVE)
    objective, last = is_whole / point.tail, int(np.argmax(np.where(is_whole, -1, weights)))
    objective[last] += (rest := 1 - objective.sum())
    is_near = point.terms > point.terms[last] - _ACTIVE * abs(point.terms[last])
    ties = ~is_whole & (is_near | (weights > 0)) & (rest > _ACTIVE)
    ties[last] = False
    every = np.eye(len(weights))
    return np.vstack([objective, every[ties] - every[last]])
