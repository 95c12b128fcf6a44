"""A Hessian as a diagonal with BFGS updates, which is the form that choices over time give it.

A choice acts on its own period directly, and on the others only through the stocks, which smooth
it. So the Hessian is a diagonal plus a smooth kernel of low rank. The gradient's response to one
nudge that alternates from period to period shows the whole diagonal, as the kernel cancels out of
its second differences. The updates then have only the kernel to learn.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int

Vector: TypeAlias = Float[np.ndarray, " n"]
Paths: TypeAlias = Sequence[Int[np.ndarray, " period"]]
"""The places of each long run of choices, in the order of time."""

_DAMPING = 0.2  # Powell's: an update keeps at least this share of the curvature along its step
_OVERSTATED, _SOFTEST = 0.5, 0.3  # shares of the curvature that is known
_REPLAYED = 6  # steps that are learnt again over a new diagonal
_NUDGE = 1e-4  # of a control's range
_FLATTEST = 0.1  # of the curvature that is assumed, since a cost may be linear in a choice
_STEEPEST = 100  # times the median, since a nudge may cross a kink


class Secant(NamedTuple):
    """A step, and the change in the Lagrangian's gradient along it."""

    move: Vector
    change: Vector


class Curvature(NamedTuple):
    """The matrix `diag(diagonal) + factors.T @ diag(signs) @ factors`."""

    diagonal: Vector
    factors: Float[np.ndarray, "rank n"]
    signs: Float[np.ndarray, " rank"]
    recent: tuple[Secant, ...] = ()

    @classmethod
    def of(cls, diagonal: Vector, secants: Sequence[Secant] = ()) -> Self:
        curvature = cls(diagonal, np.zeros((0, len(diagonal))), np.zeros(0))
        for secant in secants:
            curvature = curvature.updated(secant)
        return curvature

    def __call__(self, vector: Vector) -> Vector:
        along = self.signs * times(self.factors, vector)
        return self.diagonal * vector + times(self.factors.T, along)

    def dense(self) -> Float[np.ndarray, "n n"]:
        signed = self.signs[:, None] * self.factors
        return np.diag(self.diagonal) + np.einsum("ki,kj->ij", signed, self.factors)

    def updated(self, secant: Secant) -> Self:
        """Powell's damped BFGS update."""
        (move, change), expected = secant, self(secant.move)
        known, seen = move @ expected, move @ change
        if not known > 0:
            return self
        if seen < _DAMPING * known:
            change = expected + (1 - _DAMPING) * known / (known - seen) * (change - expected)
        learnt, forgotten = change / np.sqrt(move @ change), expected / np.sqrt(known)
        return self._replace(
            factors=np.concatenate([self.factors, [learnt, forgotten]]),
            signs=np.concatenate([self.signs, [1, -1]]),
            recent=(*self.recent, secant)[-_REPLAYED:],
        )

    def softened(self, secant: Secant) -> Self:
        """Scaled down, if a step met far less curvature than it has (Al-Baali 1998).

        An update mends one direction a step, which is too slow where many are nearly linear.
        """
        known, seen = secant.move @ self(secant.move), secant.move @ secant.change
        if not seen < _OVERSTATED * known:
            return self
        share = max(seen / known, _SOFTEST)
        return self._replace(diagonal=share * self.diagonal, factors=np.sqrt(share) * self.factors)

    def towards(self, other: "Curvature", share: float) -> "Curvature":
        """A diagonal, moved a share of the way to another matrix."""
        diagonal = self.diagonal + share * (other.diagonal - self.diagonal)
        return other._replace(diagonal=diagonal, factors=np.sqrt(share) * other.factors)


def nudged(unit: Vector, paths: Paths) -> Vector:
    """The point moved up and down by turns along each path, as far as the box allows."""
    moved = unit.copy()
    for path in paths:
        moved[path] += _NUDGE * (-1) ** np.arange(len(path))
    return np.clip(moved, 0, 1)


def diagonal_from(nudge: Secant, paths: Paths, assumed: float) -> Vector:
    """Each choice's own curvature, in size. One that is on no path has the `assumed` one."""
    diagonal = np.full(len(nudge.move), assumed, float)
    for path in paths:
        move, change = (np.diff(each[path], 2) for each in nudge)
        if len(moved := np.flatnonzero(np.abs(move) > _NUDGE / 10)):
            own = np.interp(np.arange(len(path)), moved + 1, np.abs(change[moved] / move[moved]))
            steepest = _STEEPEST * max(np.median(own), assumed)
            diagonal[path] = np.clip(own, _FLATTEST * assumed, steepest)
    return diagonal


def times(matrix: Float[np.ndarray, "m n"], vector: Vector) -> Float[np.ndarray, " m"]:
    # `@` would wake BLAS's threads, which cost more than they save and crowd out other searches.
    return np.einsum("ij,j->i", matrix, vector)
