"""The fit of drifting rates to recent weeks, and the Laplace approximation around it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.inference.descent import descend, evaluate
from epijax.inference.forecast.priors import Prior
from epijax.inference.forecast.reports import Reports
from epijax.inference.likelihoods import LogSquares, Points, StudentT
from epijax.inference.objective import Matrix, Vector
from epijax.model.base import Model
from epijax.model.types import Scalar
from epijax.runtime.errors import ComputationError
from epijax.solve.simulation import simulate

_CANDIDATES = 64
_STAGE = 18 * 7  # days added at a time to a long fit, which would go astray if made at once
_ROUNDS = 3  # of fitting, between which the noise is estimated
_USUAL_NOISE, _NOISE_WEIGHT = 0.05, 2  # a prior guess, and how many weeks it is worth
_TOLERANCE = 1e-5
_FAR = 50.0  # standard deviations


class Tracker(eqx.Module):
    """The negative log posterior of the shocks: the prior's, then each reporting factor's."""

    model: Model
    prior: Prior
    reports: tuple[Reports, ...]
    error: StudentT
    observed: Points
    seen: Bool[Array, " point"]
    scales: Points
    """Of each point's error."""

    def predict(self, shocks: Vector) -> Points:
        sizes = [self.prior.loadings.shape[1], *(each.factor.shape[1] for each in self.reports)]
        own, *factors = jnp.split(shocks, np.cumsum(sizes)[:-1])
        outputs = tuple(dict.fromkeys(each.signal.output for each in self.reports))
        run = simulate(self.prior.write(self.model, own), outputs=outputs)
        means = [each.expected(run, x) for each, x in zip(self.reports, factors, strict=True)]
        return jnp.concatenate(means) + jnp.where(run.ok, 0.0, jnp.nan)

    def loss(self, shocks: Vector) -> Scalar:
        return self._score(self.predict(shocks), shocks)

    def linearise(self, shocks: Vector) -> tuple[Scalar, Vector, Matrix]:
        means, jacobian = self.sensitivities(shocks)
        loss, (slopes, direct) = jax.value_and_grad(self._score, argnums=(0, 1))(means, shocks)
        curvature = (jacobian.T * self.weights(means)) @ jacobian + jnp.eye(len(shocks))
        return loss, slopes @ jacobian + direct, curvature

    def sensitivities(self, shocks: Vector) -> tuple[Points, Float[Array, "point n"]]:
        jacobian, means = jax.jacfwd(lambda x: (self.predict(x),) * 2, has_aux=True)(shocks)
        return means, jacobian

    def weights(self, means: Points) -> Points:
        return self.seen * self.error.curvature(means, self.observed, self.scales)

    def _score(self, means: Points, shocks: Vector) -> Scalar:
        # Measured from a perfect fit and kept above zero, since the tolerance is relative.
        each = self.error.loss(means, self.observed, self.scales)
        each -= self.error.loss(self.observed, self.observed, self.scales)
        return 1 + jnp.sum(self.seen * each) + shocks @ shocks / 2


class Track(NamedTuple):
    """A fit. `means + deviations @ z`, for standard normal z, approximates the posterior."""

    shocks: Float[np.ndarray, " n"]
    means: Float[np.ndarray, " point"]
    deviations: Float[np.ndarray, "point n"]
    series: np.ndarray
    """Which series each point belongs to."""
    noise: Float[np.ndarray, " series"]
    """The scale of the errors of the logarithm, beyond those of counting."""
    counts: Bool[np.ndarray, " series"]
    surprise: float
    """The negative log evidence, up to a constant."""
    converged: bool


def track(
    model: Model,
    prior: Prior,
    levels: Bool[np.ndarray, " n"],
    reports: Sequence[Reports],
    rng: np.random.Generator,
) -> Track:
    """Descend from the best of some constant rates, estimating each series' noise on the way."""
    series = np.repeat(np.arange(len(reports)), [len(each.seen) for each in reports])
    observed, seen, ages = (
        np.concatenate([getattr(each, name) for each in reports])
        for name in ("observed", "seen", "ages")
    )
    counts = np.array([_holds_counts(np.asarray(each.observed)) for each in reports])
    tiny = np.array([1e-6 * (each.observed.max() or 1) for each in reports])
    offsets = np.where(counts, 0.5, tiny)[series]
    error = StudentT(LogSquares(jax.device_put(offsets)))
    whole = Tracker(model, prior, tuple(reports), error, observed, seen, np.ones(len(seen)))  # type: ignore[arg-type]

    def tracker(noise: np.ndarray, means: np.ndarray, until: float = np.inf) -> Tracker:
        scales = np.sqrt(noise[series] ** 2 + counts[series] / (np.abs(means) + 1))
        return dataclasses.replace(whole, scales=scales, seen=seen & (ages <= until))

    noise, means = np.full(len(reports), 2 * _USUAL_NOISE), observed
    stages = np.arange(ages[seen].min(), ages[seen].max() + 1, _STAGE) + _STAGE
    levels = np.append(levels, np.zeros(sum(each.factor.shape[1] for each in reports), bool))
    candidates = levels * rng.standard_normal((_CANDIDATES, len(levels)))
    losses = evaluate(tracker(noise, means, stages[0]), candidates)
    shocks = candidates[np.argmin(np.nan_to_num(losses, nan=np.inf))]
    for until in stages[:-1]:
        shocks, *_ = _descend(tracker(noise, means, until), shocks)
    for remaining in reversed(range(_ROUNDS)):
        present = tracker(noise, means)
        shocks, loss, converged = _descend(present, shocks)
        means, deviations, leverage, squares, volume = map(np.asarray, _laplace(present, shocks))
        if remaining:
            # The share of each point's variance that is not counting error.
            share = seen * (noise[series] / np.asarray(present.scales)) ** 2
            excess = np.bincount(series, share * squares) * noise**2
            freedom = np.bincount(series, share * (1 - leverage))
            noise = np.sqrt((excess + _NOISE_WEIGHT * _USUAL_NOISE**2) / (freedom + _NOISE_WEIGHT))
    surprise = loss + volume + np.log(np.asarray(present.scales)[seen]).sum()
    return Track(shocks, means, deviations, series, noise, counts, float(surprise), converged)


def _descend(tracker: Tracker, start: np.ndarray) -> tuple[np.ndarray, float, bool]:
    box = np.outer([-1.0, 1.0], np.ones(len(start)))
    found = descend(tracker, start[None], _FAR * box, box, tolerance=_TOLERANCE)
    if np.isinf(found.loss[0]):
        raise ComputationError(
            "The model cannot be solved on the recent weeks. Check its parameters and bounds."
        )
    return found.vector[0], found.loss[0], bool(found.converged[0])


@jax.jit
def _laplace(tracker: Tracker, shocks: Vector) -> tuple[Array, ...]:
    """Means, their deviations, leverages, robust squared residuals and half the log determinant."""
    means, jacobian = tracker.sensitivities(shocks)
    weights = tracker.weights(means)
    root = jnp.linalg.cholesky((jacobian.T * weights) @ jacobian + jnp.eye(len(shocks)))
    deviations = jax.scipy.linalg.solve_triangular(root, jacobian.T, lower=True).T
    squares = tracker.error.residual(means, tracker.observed, tracker.scales) ** 2
    squares *= (StudentT.degrees + 1) / (StudentT.degrees + squares)
    leverage = weights * jnp.sum(deviations**2, axis=1)
    return means, deviations, leverage, squares, jnp.log(jnp.diag(root)).sum()


def _holds_counts(observed: np.ndarray) -> bool:
    """Bridged gaps and averaged data give counts that are not whole, but are still large."""
    return bool(np.array_equal(observed, observed.round()) or observed.max() > 100)
