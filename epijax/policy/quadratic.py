"""Convex quadratic programs whose Hessian is a diagonal plus a few outer products.

From one step of a search to the next, nearly the same constraints hold. So a large program is
first tried by block principal pivoting (Judice and Pires 1994) from the last active set, in time
linear in the unknowns. That may cycle, and DAQP, whose time is cubic, then takes over.
"""

import contextlib
from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Bool, Float

from epijax.policy.curvature import Curvature, Vector, times

FAR = 1e30
"""A bound that is none."""

_SMALL = 40  # unknowns, up to which DAQP is quickest, as it is if they are fewer than the rank
_TOLERANCE = 1e-9
_MAX_PIVOTS = 20
_SETBACKS = 3  # rounds of pivots that may fail to set a record
_DAQP_ITERATIONS = 10_000
_PROXIMAL = 0.01  # DAQP's damping, as the last resort


class Duals(NamedTuple):
    bounds: Vector
    """Positive at an upper bound, and negative at a lower one."""
    rows: Float[np.ndarray, " row"]


class Answer(NamedTuple):
    x: Vector
    duals: Duals


class QuadraticProgram(NamedTuple):
    """Minimise `x @ hessian(x) / 2 + cost @ x`, between bounds and with `rows @ x <= room`."""

    hessian: Curvature
    cost: Vector
    lower: Vector
    upper: Vector
    rows: Float[np.ndarray, "row n"]
    room: Float[np.ndarray, " row"]

    def solve(self, last: Duals) -> Answer | None:
        """`last` are the multipliers of a similar program, or nil."""
        if len(self.cost) <= max(_SMALL, len(self.hessian.signs)):
            return self._by_daqp(last, np.ones(len(self.room), bool), np.zeros(len(self.cost)))
        suspects = last.rows > 0
        with contextlib.suppress(np.linalg.LinAlgError):
            if answer := self._by_pivots(last, suspects):
                return answer
        # Unknowns with no upper bound stay free, so that the rows can always be met.
        return self._by_daqp(last, suspects, np.sign(last.bounds) * (self.upper < FAR))

    def _by_pivots(self, last: Duals, suspects: Bool[np.ndarray, " row"]) -> Answer | None:
        """Swap all the constraints that are on the wrong side. `suspects` gains the rows seen."""
        side, active = np.sign(last.bounds), last.rows > 0
        record, setbacks = np.inf, 0
        for _ in range(_MAX_PIVOTS):
            x, duals = self._holding(side, active)
            excess = times(self.rows, x) - self.room
            suspects |= excess > _TOLERANCE
            outside = (x > self.upper + _TOLERANCE) * 1 - (x < self.lower - _TOLERANCE)
            freed, dropped = side * duals.bounds < 0, duals.rows < 0
            added = _peaks(excess) & ~active
            wrong = sum(map(np.count_nonzero, (outside, freed, dropped, added)))
            if not wrong:
                # Rows that are nearly parallel may have cost the small system its accuracy.
                pull = duals.bounds + times(self.rows[active].T, duals.rows[active])
                errors = [excess, -excess[active], np.abs(self.hessian(x) + self.cost + pull)]
                return Answer(x, duals) if np.concatenate(errors).max() <= _TOLERANCE else None
            record, setbacks = min(record, wrong), setbacks + (wrong >= record)
            side, active = np.where(freed, 0, side) + outside, active & ~dropped | added
            if setbacks > _SETBACKS or active.sum() > np.count_nonzero(side == 0):
                break
        return None

    def _holding(self, side: Vector, active: Bool[np.ndarray, " row"]) -> Answer:
        """The minimum with these bounds and rows as equations.

        The outer products and the rows are eliminated together, by one small system.
        """
        hessian, rows = self.hessian, self.rows[active]
        inverse = (side == 0) / hessian.diagonal
        alone = np.where(side > 0, self.upper, np.where(side < 0, self.lower, -inverse * self.cost))
        rank, coupling = len(hessian.signs), np.concatenate([hessian.factors, rows])
        system = np.einsum("ik,jk->ij", coupling * inverse, coupling)
        system[range(rank), range(rank)] += hessian.signs
        right = times(coupling, alone)
        right[rank:] -= self.room[active]
        weights = np.linalg.solve(system, right)
        pull = times(coupling.T, weights)
        x = alone - inverse * pull
        prices = np.zeros(len(active))
        prices[active] = weights[rank:]
        return Answer(x, Duals(-np.abs(side) * (hessian.diagonal * x + self.cost + pull), prices))

    def _by_daqp(self, last: Duals, taken: Bool[np.ndarray, " row"], side: Vector) -> Answer | None:
        """With only the rows that are `taken`, and some unknowns held on one `side`. Then again
        with any other rows that this breaks, and without the holds that pull the wrong way."""
        while answer := self._reduced(last, taken, side):
            broken = (times(self.rows, answer.x) - self.room > _TOLERANCE) & ~taken
            freed = side * answer.duals.bounds < 0
            if not (broken.any() or freed.any()):
                break
            last = answer.duals._replace(bounds=np.where(freed, 0, answer.duals.bounds))
            taken, side = taken | broken, np.where(freed, 0, side)
        return answer

    def _reduced(self, last: Duals, taken: Bool[np.ndarray, " row"], side: Vector) -> Answer | None:
        """From the last active set, or else afresh, or else damped."""
        free, rows, hessian = side == 0, self.rows[taken], self.hessian
        x = np.where(free, 0, np.where(side > 0, self.upper, self.lower))
        part = Curvature(hessian.diagonal[free], hessian.factors[:, free], hessian.signs).dense()
        program = part, (self.cost + hessian(x))[free], rows.compress(free, axis=1)
        upper = np.concatenate([self.upper[free], self.room[taken] - times(rows, x)])
        lower = np.concatenate([self.lower[free], np.full(len(rows), -FAR)])
        warm = np.concatenate([last.bounds[free], last.rows[taken]])
        for start in ({"dual_start": warm}, {}, {"eps_prox": _PROXIMAL}):
            x[free], _, flag, details = daqp.solve(
                *(*program, upper, lower, np.zeros(len(upper), np.intc)),
                primal_tol=_TOLERANCE,
                iter_limit=_DAQP_ITERATIONS,
                **start,
            )
            if flag > 0:
                prices, (on_bounds, on_rows) = (
                    np.zeros(len(taken)),
                    np.split(details["lam"], [len(part)]),
                )
                bounds = -(hessian(x) + self.cost + times(rows.T, on_rows))
                bounds[free], prices[taken] = on_bounds, on_rows
                return Answer(x, Duals(bounds, prices))
        return None


def _peaks(excess: Float[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    """The broken rows that are worse than their neighbours, which on a path are nearly parallel."""
    peaks = excess > _TOLERANCE
    peaks[1:] &= excess[1:] > excess[:-1]
    peaks[:-1] &= excess[:-1] >= excess[1:]
    return peaks
