"""The mode of a joint problem, and the standard deviations of its pools.

Levenberg-Marquardt moves all places at once. Each has a damping of its own, so that an awkward one
does not slow the rest, and a step that disappoints is bent along the loss's valley before it is
shortened, which takes runs of the model but no derivatives. Between the steps, Fisher's scoring
moves the standard deviations towards the mode of their marginal posterior. Their joint mode with
the places would be at zero.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from epijax.inference.engine.arrowhead import Arrowhead, ArrowheadInverse, Columns, Flat
from epijax.inference.joint.landscape import Landscape, LogSds, Reading, Scoring
from epijax.runtime.errors import ComputationError

_MAX_ITERATIONS = 500
_MAX_REJECTIONS = 25
_MAX_PASSES = 4
_MAX_CORRECTIONS = 4
_GOOD = 0.75  # share of the promised gain, from which a step needs no correction
_FAIR = 0.5  # and at which the damping stays as it is
_NEAR = 5  # gain still promised for each place
_FIRST_STEP = 0.5  # of the scale
_LEAST_DAMPING = 1e-3  # of the largest, so that it can rise in time when it is needed
_NEGLIGIBLE = 1e-6  # of a log density, for each value
_NEGLIGIBLE_SHARE = 1e-11  # of a sum of squares
_AT_A_KINK = 100  # how much more may be promised, where no step at all gains anything
_EXACT = 1e-20  # a sum of squares that is all rounding
_FIRST_SDS = (0.05, 1.0)  # as shares of their priors' scale


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """A point with a normal approximation around it, that includes the doubt about the pools."""

    landscape: Landscape
    reading: Reading
    log_sds: LogSds
    gradient: Flat
    arrow: Arrowhead
    held: Bool[np.ndarray, " size"]

    @classmethod
    def at(cls, landscape: Landscape, reading: Reading, log_sds: LogSds) -> "Optimum":
        gradient, arrow = landscape.quadratic(reading, log_sds)
        held = landscape.held(reading.point, gradient)
        return cls(landscape, reading, log_sds, gradient, arrow, held)

    @property
    def point(self) -> Flat:
        return self.reading.point

    @property
    def loss(self) -> float:
        return self.reading.loss + float(self.landscape.pools_loss(self.point, self.log_sds).sum())

    @functools.cached_property
    def inverse(self) -> ArrowheadInverse:
        return ArrowheadInverse(self.arrow.plus(self.landscape.stiffness(self.arrow, self.held)))

    @functools.cached_property
    def newton(self) -> Flat:
        """The undamped step."""
        return -self.inverse.solve(self.gradient)

    @functools.cached_property
    def scoring(self) -> Scoring:
        if not len(self.log_sds):
            places = len(self.landscape.positions)
            shapes = [(0,), (0, 0), (0, 0), (len(self.point), 0), (places, 0)]
            return Scoring(*(np.zeros(shape) for shape in shapes))
        return self.landscape.scoring(self.point, self.log_sds, self.inverse)

    @functools.cached_property
    def pools_root(self) -> Float[np.ndarray, "pool pool"]:
        """Turns standard normal numbers into errors of the log standard deviations."""
        return np.linalg.inv(np.linalg.cholesky(self.scoring.curvature)).T

    def covariances(self) -> Float[np.ndarray, "place local+common local+common"]:
        """With Kass and Steffey's (1989) term for the estimated standard deviations."""
        doubt = self.inverse.with_common(self.scoring.responses @ self.pools_root)
        return self.inverse.by_place() + doubt @ doubt.mT

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Columns, Columns]:
        """Errors of the point, and of the log standard deviations."""
        pools = self.pools_root @ rng.standard_normal((len(self.log_sds), count))
        return self.inverse.draw(rng, count) + self.scoring.responses @ pools, pools


class Found(NamedTuple):
    optimum: Optimum
    converged: bool
    iterations: int


def search(landscape: Landscape, start: Flat, log_sds: LogSds | None = None) -> Found:
    reading = landscape.read(np.clip(start, *landscape.bounds))
    if np.isinf(reading.loss):
        broken = ~np.isfinite(reading.places.loss + reading.places.gradient.sum(axis=1))
        names = ", ".join(np.array(landscape.problem.names)[broken]) or "the total"
        raise ComputationError(
            f"The loss of {names} is not finite at the middle of the places' own estimates. "
            "Narrow the bounds of the shared values, or pool them instead."
        )
    limits = landscape.sd_bounds
    log_sds = _first_sds(landscape, reading.point) if log_sds is None else log_sds
    now = Optimum.at(landscape, reading, np.clip(log_sds, *limits))
    steepness = np.linalg.norm(now.gradient[landscape.entries] * landscape.roles.scale, axis=1)
    damping, rejections = steepness / _FIRST_STEP + 1e-200, 0
    step, pace = 0 * now.log_sds, np.ones_like(now.log_sds)
    is_density = all(t.error.is_likelihood for t in landscape.problem.objectives[0].terms)
    for iteration in range(_MAX_ITERATIONS):
        promised = -now.gradient @ now.newton / 2
        negligible = (
            _NEGLIGIBLE * len(start) if is_density else _NEGLIGIBLE_SHARE * now.loss + _EXACT
        )
        # Far from the mode, the places' differences say little of the pools.
        if len(now.log_sds) and promised < _NEAR * len(damping) and not rejections:
            step, before = _scoring_step(now.scoring), step
            pace = np.where(step * before < 0, pace / 2, np.minimum(1.5 * pace, 1))
            moved = np.clip(now.log_sds + step, *limits)
            promised += abs(now.scoring.gradient @ (moved - now.log_sds)) / 2
            if promised > negligible:
                now = Optimum.at(landscape, now.reading, now.log_sds + pace * (moved - now.log_sds))
        if promised <= negligible or rejections >= _MAX_REJECTIONS:
            return Found(now, bool(promised <= _AT_A_KINK * negligible), iteration)
        damping = np.maximum(damping, _LEAST_DAMPING * damping.max())
        trial = _tried(now, damping)
        if trial.gain > 0 and np.isfinite((reading := landscape.read(trial.point)).loss):
            now, rejections = Optimum.at(landscape, reading, now.log_sds), 0
            damping = damping * np.maximum(1 - (2 * trial.quality - 1) ** 3, 0.2)
        else:
            rejections, blamed = rejections + 1, trial.quality < _FAIR
            damping = damping * np.where(blamed | (rejections > 2) | ~blamed.any(), 5, 1)
    return Found(now, False, _MAX_ITERATIONS)


class _Trial(NamedTuple):
    """`quality` is 1 for a place if the gain was as promised, and 0 if it is to blame for none."""

    point: Flat
    gain: float
    quality: Float[np.ndarray, " place"]


def _tried(now: Optimum, damping: Float[np.ndarray, " place"]) -> _Trial:
    landscape, before = now.landscape, now.reading.places
    straight, inverse = _stepped(now, damping)
    step = straight - now.point
    promised = -step @ (now.gradient + now.arrow.times(step[:, None])[:, 0] / 2)
    steps = step[landscape.entries]
    bend = np.einsum("pi,pij,pj->p", steps, before.curvature, steps) / 2
    sums = before.sums + np.einsum("pi,pir->pr", steps, before.sums_slopes)
    foretold = before.loss + np.sum(before.gradient * steps, axis=1) + bend
    foretold += landscape.pools_loss(straight, now.log_sds)
    stake = bend + damping * np.sum((steps / landscape.roles.scale) ** 2, axis=1)
    stake += 0.1 * stake.mean() + 1e-300  # one that hardly moves is not judged on its rounding

    point, best = straight, None
    for _ in range(1 + _MAX_CORRECTIONS):
        after, pull = landscape.probe(now.reading, point[:, None])
        losses, reached = (
            after.loss[:, 0] + landscape.pools_loss(point, now.log_sds),
            after.sums[:, 0],
        )
        common = landscape.problem.common.loss(point[landscape.common], reached.sum(axis=0))
        gain = np.nan_to_num(now.loss - losses.sum() - float(common), nan=-np.inf, neginf=-np.inf)
        if best and not gain > best.gain:
            break
        surprise = losses - foretold + (reached - sums) @ now.reading.sums_gradient
        with np.errstate(all="ignore"):
            own, overall = np.nan_to_num(1 - surprise / stake), np.nan_to_num(gain / abs(promised))
        quality = np.maximum(own, overall) if overall > _FAIR else np.minimum(own, _FAIR)
        best = _Trial(point, float(gain), quality.clip(0, 1))
        if gain > _GOOD * promised or not np.isfinite(pull).all():
            break
        bent = np.clip(straight - inverse.solve(pull[:, 0]), *landscape.bounds)
        point = np.where((straight == landscape.bounds).any(axis=0), straight, bent)
    assert best is not None
    return best


def _stepped(now: Optimum, damping: Float[np.ndarray, " place"]) -> tuple[Flat, ArrowheadInverse]:
    """A value that would cross a bound is held on it, and the others are solved for again."""
    landscape, held, reached = now.landscape, now.held, now.point
    gradient, arrow = landscape.quadratic(now.reading, now.log_sds, damping)
    for _ in range(_MAX_PASSES):
        inverse = ArrowheadInverse(arrow.plus(stiffness := landscape.stiffness(arrow, held)))
        step = inverse.solve(held * stiffness * (reached - now.point) - gradient)
        wanted = np.where(held, reached, now.point + step)
        reached = np.clip(wanted, *landscape.bounds)
        if (reached == wanted).all():
            break
        held = held | (reached != wanted)
    return reached, inverse


def _scoring_step(scoring: Scoring) -> LogSds:
    """Adding the gradient's size keeps a step below about 1."""
    cautious = scoring.information + np.diag(np.abs(scoring.gradient))
    return -np.linalg.solve(cautious, scoring.gradient)


def _first_sds(landscape: Landscape, point: Flat) -> LogSds:
    members, usual = landscape.roles.members, [pool.usual for pool in landscape.roles.pools]
    sizes = np.median(np.abs(landscape.differences(point)), axis=0) @ members / members.sum(axis=0)
    return np.log(np.clip(sizes, *np.outer(_FIRST_SDS, usual)))
