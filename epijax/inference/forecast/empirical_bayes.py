"""Empirical Bayes: the most probable values, and the sizes of noise and drift that suit the data.

Reports' errors, walks' steps and priors are all rows of one weighted least-squares problem, on
scales without bounds. Each round linearises them, updates each kind's scale by MacKay's fixed
point of the marginal likelihood, and reweights each row as a Student-t by variational EM. So one
wild report is discounted, while a run of them is taken for a turn.

    scale^2 = (trust * usual^2 + sum of weighted squares) / (trust + sum of (1 - leverage))
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_factor, cho_solve

from epijax.runtime.errors import ComputationError

Point = Float[np.ndarray, " n"]
Column = Float[np.ndarray, " row"]

_DEGREES = 4
_ELSEWHERE = 0.2
"""The most that other places count, beside a scale's prior: they go through the same waves."""
_UPDATES = 3  # of the scales, for each linearisation
_MAX_ROUNDS, _MAX_HALVINGS = 100, 8
_LONGEST_STEP = 1.0
_STALLED = 0.98  # of the misfit; if a step leaves more, the rest is noise
_TOLERANCE = 0.02  # of a step's squared length, in posterior standard deviations


class ScalePrior(NamedTuple):
    """A standard deviation as it is expected, and how many rows that expectation is worth."""

    usual: float
    trust: float = math.inf


class Residuals(NamedTuple):
    """Residuals that share a scale. Unless that is known, they have heavy tails."""

    residuals: Column
    slopes: Float[np.ndarray, "row n"]
    scale: ScalePrior
    further: Column | float = 0.0
    """A variance that is known, and adds to the scale's."""
    are_reports: bool = False


class Evidence(NamedTuple):
    """What some rows say of their scale: its square is the ratio of the two."""

    squares: float
    freedom: float


class EmpiricalFit(NamedTuple):
    """A normal approximation of the posterior. The mappings are by the rows' names."""

    point: Point
    covariance: Float[np.ndarray, "n n"]
    scales: dict[str, float]
    evidence: dict[str, Evidence]
    log_likelihood: float
    """Marginal, and up to a constant that depends on the reports alone."""
    converged: bool


class _LeastSquares:
    """All the rows under each other, with their present variances."""

    def __init__(self, rows: Mapping[str, Residuals], elsewhere: Mapping[str, Evidence]) -> None:
        self.kind = np.repeat(np.arange(len(rows)), [len(x.residuals) for x in rows.values()])
        usual, trust = np.array([each.scale for each in rows.values()]).T
        self.is_learnt = np.isfinite(trust)
        self.trust = np.where(self.is_learnt, trust, 1.0)
        squares, freedom = np.array([elsewhere.get(name, (0, 0)) for name in rows]).T
        heeded = _ELSEWHERE * self.trust / np.maximum(freedom, _ELSEWHERE * self.trust)
        self.usual = (self.trust * usual**2 + heeded * squares) / (self.trust + heeded * freedom)
        self.variances, self.weights = self.usual, np.ones(len(self.kind))
        self.is_report = np.array([each.are_reports for each in rows.values()])[self.kind]
        self.move_to(rows)

    def move_to(self, rows: Mapping[str, Residuals]) -> None:
        self.residuals = _residuals(rows)
        self.slopes = np.vstack([each.slopes for each in rows.values()])
        self.further = np.concatenate([x.further + 0 * x.residuals for x in rows.values()])

    @property
    def precisions(self) -> Column:
        return self.weights / (self.variances[self.kind] + self.further)

    def solve(self, precisions: Column) -> tuple[Point, np.ndarray, float]:
        """The step, the covariance, and minus twice the log of the integral over all values."""
        weighted = self.slopes.T * precisions
        factor = cho_factor(weighted @ self.slopes, check_finite=False)
        covariance = cho_solve(factor, np.eye(len(weighted)), check_finite=False)
        step = -covariance @ (weighted @ self.residuals)
        least = precisions @ (self.residuals + self.slopes @ step) ** 2
        return step, covariance, least + 2 * np.log(np.diag(factor[0])).sum()

    def update(self) -> list[Evidence]:
        precisions = self.precisions
        step, covariance, _ = self.solve(precisions)
        squares = (self.residuals + self.slopes @ step) ** 2
        unsure = np.sum((self.slopes @ covariance) * self.slopes, axis=1)
        own = self.variances[self.kind] / (self.variances[self.kind] + self.further)
        excess, freedom = (
            self.is_learnt * np.bincount(self.kind, own * each, len(self.usual))
            for each in (own * self.weights * squares, 1 - precisions * unsure)
        )
        self.variances = (excess + self.trust * self.usual) / (freedom + self.trust)
        sizes = (squares + unsure) / (self.variances[self.kind] + self.further)
        self.weights = np.where(self.is_learnt[self.kind], (_DEGREES + 1) / (_DEGREES + sizes), 1)
        return [Evidence(*each) for each in zip(excess, freedom, strict=True)]

    def log_likelihood(self) -> float:
        """The other rows than reports need not make a density, so their integral is taken out."""
        precisions = self.precisions
        cost = self.solve(precisions)[2] - self.solve(precisions * ~self.is_report)[2]
        cost -= np.log(precisions[self.is_report]).sum()
        cost += _DEGREES * _departure(self.weights).sum()
        return float(-(cost + self.trust @ _departure(self.usual / self.variances)) / 2)


def learn(
    rows_at: Callable[[Point], Mapping[str, Residuals]],
    start: Point,
    elsewhere: Mapping[str, Evidence] | None = None,
) -> EmpiricalFit:
    """The evidence from `elsewhere`, such as other places, moves the scales that are expected."""
    point, rows, converged = start, rows_at(start), False
    if not _are_finite(rows):
        raise ComputationError(
            "The model cannot be solved on the recent weeks. Check its parameters and bounds."
        )
    stack = _LeastSquares(rows, elsewhere or {})
    is_near = False  # From afar, the linearised misfit would pass for noise.
    for _ in range(_MAX_ROUNDS):
        for _ in range(_UPDATES * is_near):
            stack.update()
        precisions = stack.precisions
        step = stack.solve(precisions)[0]
        length = precisions @ (stack.slopes @ step) ** 2
        if converged := bool(is_near and length < _TOLERANCE):
            break
        reach = max(np.abs(step).max() / _LONGEST_STEP, 1)
        is_near |= bool(reach == 1)
        for shorter in step / reach / 2 ** np.arange(_MAX_HALVINGS)[:, None]:
            trial, misfit = rows_at(point + shorter), precisions @ stack.residuals**2
            if _are_finite(trial) and (left := precisions @ _residuals(trial) ** 2) < misfit:
                point = point + shorter
                stack.move_to(trial)
                is_near |= bool(left > _STALLED * misfit)
                is_near |= bool(np.abs(shorter).max() < _LONGEST_STEP / 2)
                break
        else:  # At a kink of the model no step helps, though the linearised one promises to.
            if is_near:
                converged = bool(length < 1)
                break
            is_near = True
    evidence = dict(zip(rows, stack.update(), strict=True))
    scales = dict(zip(rows, np.sqrt(stack.variances).tolist(), strict=True))
    covariance = stack.solve(stack.precisions)[1]
    return EmpiricalFit(point, covariance, scales, evidence, stack.log_likelihood(), converged)


def pooled(fits: Sequence[EmpiricalFit]) -> dict[str, Evidence]:
    """The evidence of several fits together."""
    names = dict.fromkeys(name for each in fits for name in each.evidence)
    return {
        name: Evidence(*np.sum([x.evidence[name] for x in fits if name in x.evidence], axis=0))
        for name in names
    }


def _residuals(rows: Mapping[str, Residuals]) -> Column:
    return np.concatenate([each.residuals for each in rows.values()])


def _are_finite(rows: Mapping[str, Residuals]) -> bool:
    return all(
        np.isfinite(x.residuals).all() and np.isfinite(x.slopes).all() for x in rows.values()
    )


def _departure(ratios: np.ndarray) -> np.ndarray:
    """Minus twice the log of a gamma prior on a log precision, per degree and from its mode."""
    return np.asarray(ratios - 1 - np.log(ratios))
