"""Levenberg-Marquardt for a joint objective, driven from the host.

With gradient g and arrowhead curvature H, a step d solves (H + damping) d = -g. Each place has a
damping of its own, so that an awkward one does not slow the rest. It follows the place's ratio

    rho = 1 - (its loss - its quadratic model's) / (what the model stakes on its step)

by Nielsen's rule, damping *= max(1 - (2 rho - 1)^3, 1/5). A step that disappoints is bent along the
loss's valley before it is shortened, which takes runs of the model but no derivatives. Between the
steps, Fisher's scoring moves the pools' standard deviations.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.engine.arrowhead import Flat
from epijax.inference.engine.empirical_bayes import Laplace
from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.engine.joint_objective import JointObjective

ByPlace = Float[np.ndarray, " place"]


class JointDescent(NamedTuple):
    """Where a search ended. If the loss is not finite at its start, that is there."""

    laplace: Laplace
    converged: bool
    iterations: int


class _Attempt(NamedTuple):
    point: Flat
    gain: float
    ratios: ByPlace


@dataclasses.dataclass(frozen=True)
class TrustRegion:
    """
    Attributes:
        moves_pools: Whether their standard deviations are estimated, or held.
        tolerance: The gain still promised at which it stops: of a log density, for each value.
        squares_tolerance: The same for squared errors, as a share of their sum.
        kink: How many times more may be promised, where no step at all gains anything.
        near: The gain promised for each place, below which their differences tell of the pools.
        first_step: As a share of the values' typical ranges.
        least_damping: As a share of the largest, so that it can rise in time when it is needed.
        good: The ratio from which a step needs no correction.
        fair: The ratio at which the damping stays as it is.
        passes: The most corrections of a step, and the most solves that hold values on bounds.
    """

    moves_pools: bool = True
    max_iterations: int = 500
    max_rejections: int = 25
    tolerance: float = 1e-6
    squares_tolerance: float = 1e-11
    kink: float = 100
    near: float = 5
    first_step: float = 0.5
    least_damping: float = 1e-3
    good: float = 0.75
    fair: float = 0.5
    passes: int = 4

    def descend(self, objective: JointObjective, start: Flat) -> JointDescent:
        space = objective.space
        objective = objective.at(np.clip(objective.log_sds, *space.sd_bounds))
        now = Laplace(objective, objective.expand(np.clip(start, *objective.bounds)))
        if np.isinf(now.expansion.loss):
            return JointDescent(now, False, 0)
        steepness = np.linalg.norm(now.conditional.gradient[space.entries] * space.widths, axis=1)
        damping, rejections = steepness / self.first_step + 1e-200, 0
        step, pace = np.zeros(len(space.pools)), np.ones(len(space.pools))
        for iteration in range(self.max_iterations):
            gaussian = now.conditional
            log_sds = now.objective.log_sds
            negligible = self._negligible(now)
            promised = gaussian.gradient @ gaussian.inverse.solve(gaussian.gradient) / 2
            is_near = promised < self.near * len(damping) and not rejections
            if space.pools and self.moves_pools and is_near:
                step, before = now.scoring.step, step
                pace = np.where(step * before < 0, pace / 2, np.minimum(1.5 * pace, 1))
                move = np.clip(log_sds + step, *space.sd_bounds) - log_sds
                promised += abs(now.scoring.gradient @ move) / 2
                if promised > negligible:
                    now = Laplace(objective.at(log_sds + pace * move), now.expansion)
            if promised <= negligible or rejections >= self.max_rejections:
                return JointDescent(now, bool(promised <= self.kink * negligible), iteration)
            damping = np.maximum(damping, self.least_damping * damping.max())
            point, gain, ratios = self._attempt(now, damping)
            if gain > 0 and np.isfinite((expansion := objective.expand(point)).loss):
                now, rejections = Laplace(now.objective, expansion), 0
                damping = damping * np.maximum(1 - (2 * ratios - 1) ** 3, 0.2)
            else:
                rejections, blamed = rejections + 1, ratios < self.fair
                damping = damping * np.where(blamed | (rejections > 2) | ~blamed.any(), 5, 1)
        return JointDescent(now, False, self.max_iterations)

    def _negligible(self, now: Laplace) -> float:
        if all(term.error.is_likelihood for term in now.objective.objectives[0].terms):
            return self.tolerance * len(now.point)
        return self.squares_tolerance * now.loss + 1e-20  # an exact fit ends in rounding error

    def _attempt(self, now: Laplace, damping: ByPlace) -> _Attempt:
        objective, space, before = now.objective, now.objective.space, now.expansion.places
        straight, damped = self._straight_step(now, damping)
        step, undamped = straight - now.point, now.conditional
        promised = -step @ (undamped.gradient + undamped.curvature.times(step[:, None])[:, 0] / 2)
        steps = step[space.entries]
        bends = np.einsum("pi,pij,pj->p", steps, before.curvature, steps) / 2
        modelled_sums = before.sums + np.einsum("pi,pir->pr", steps, before.sums_slopes)
        modelled = before.loss + np.sum(before.gradient * steps, axis=1) + bends
        modelled += objective.pools_loss(straight)
        stakes = bends + damping * np.sum((steps / space.widths) ** 2, axis=1)
        stakes += 0.1 * stakes.mean() + 1e-300  # one that hardly moves is not judged on rounding

        point, best = straight, None
        for _ in range(1 + self.passes):
            after, pull = objective.probe(now.expansion, point[:, None])
            gain = np.nan_to_num(
                now.loss - objective.loss(point, after), nan=-np.inf, neginf=-np.inf
            )
            if best and not gain > best.gain:
                break
            excess = after.loss[:, 0] + objective.pools_loss(point) - modelled
            excess += (after.sums[:, 0] - modelled_sums) @ now.expansion.sums_gradient
            with np.errstate(all="ignore"):
                own = np.nan_to_num(1 - excess / stakes)
                overall = np.nan_to_num(gain / abs(promised))
            ratios = np.maximum(own, overall) if overall > self.fair else np.minimum(own, self.fair)
            best = _Attempt(point, float(gain), ratios.clip(0, 1))
            if gain > self.good * promised or not np.isfinite(pull).all():
                break
            bent = np.clip(straight - damped.inverse.solve(pull[:, 0]), *objective.bounds)
            point = np.where((straight == objective.bounds).any(axis=0), straight, bent)
        assert best is not None
        return best

    def _straight_step(self, now: Laplace, damping: ByPlace) -> tuple[Flat, Gaussian]:
        """A value that would cross a bound is held on it, and the others are solved for again."""
        damped, reached = now.objective.gaussian(now.expansion, damping), now.point
        held = damped.held
        for _ in range(self.passes):
            damped = dataclasses.replace(damped, held=held)
            pinned = held * damped.stiffness * (reached - now.point)
            wanted = np.where(
                held, reached, now.point + damped.inverse.solve(pinned - damped.gradient)
            )
            reached = np.clip(wanted, *damped.bounds)
            if (reached == wanted).all():
                break
            held = held | (reached != wanted)
        return reached, damped
