"""The posterior density in the coordinates that the samplers move in, and its mode."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from epijax.inference.engine.arrowhead import Arrowhead
from epijax.inference.engine.blocks import Block, CommonTerms, Coordinates
from epijax.inference.engine.empirical_bayes import Laplace
from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.engine.objective import Matrix, Vector
from epijax.inference.fit.multistart import polished
from epijax.inference.parameters.priors import prior_loss
from epijax.inference.problem import Problem
from epijax.model.types import Scalar
from epijax.runtime.errors import ComputationError
from epijax.runtime.programs import program

_INSIDE = 1e-9  # of the typical range; on a bound itself, a prior may have no density


class Density(eqx.Module):
    """Of the whole point on its natural scale, followed by the pools' log standard deviations.

    A place's difference from its pool is divided by a power of the standard deviation: by none of
    it if the place's data determine it, and by all if they say nothing. That avoids the funnel at
    either end (Gorinova, Moore and Hoffman 2020).

    Attributes:
        undo: From differences to local values.
        usual: The log standard deviations at which no difference is rescaled.
        limits: Of the point itself. `bounds` are those of the rescaled one.
    """

    groups: list[tuple[Any, Block]]
    coordinates: Coordinates
    common: CommonTerms
    positions: Any
    order: Any
    differences: Any
    undo: Any
    members: Any
    powers: Any
    usual: Any
    limits: Any
    bounds: Any

    def __init__(self, problem: Problem, laplace: Laplace | None = None) -> None:
        """`laplace`, at the mode, tells how well the data determine the differences."""
        space, objective = problem.space, laplace.objective if laplace else problem.joint_objective
        self.groups, self.usual = objective.blocks.groups, objective.log_sds
        self.coordinates, self.common = objective.parts(as_density=True)
        self.positions, self.order = space.positions, space.order
        self.differences, self.members = space.differences, space.members
        self.undo = np.linalg.pinv(space.contrasts[:, space.local])
        centred = np.zeros((len(space.entries), len(space.members)))
        self.powers = laplace.scoring.shrinkage.clip(0, 1) if laplace else centred
        self.limits = space.for_whole(space.natural_scale).points(space.support)
        self.bounds = np.hstack([self.limits, space.sd_bounds])
        self.bounds[:, space.entries[:, space.is_pooled].ravel()] = [[-np.inf], [np.inf]]

    def centred(self, point: Vector) -> tuple[Vector, Vector, Scalar]:
        """The whole point, the log standard deviations, and the log Jacobian of the rescaling."""
        point, log_sds = jnp.split(point, [self.limits.shape[1]])
        logs = self.powers * (self.members @ (log_sds - self.usual))
        moves = (point[self.positions] @ self.differences.T * jnp.expm1(logs)) @ self.undo.T
        return point.at[: moves.size].add(moves.ravel()), log_sds, logs.sum()

    def loss(self, point: Vector) -> Scalar:
        """The negative log density, up to a constant."""
        if self.is_one_block:
            return self._block.evaluate(point, self.coordinates).loss
        point, log_sds, stretch = self.centred(point)
        by_place, logs, sums = point[self.positions], self.members @ log_sds, jnp.zeros(())
        loss = jnp.sum((by_place @ self.differences.T / jnp.exp(logs)) ** 2 / 2 + logs) - stretch
        for places, blocks in self.groups:
            each = jax.vmap(Block.evaluate, (0, 0, None))
            losses, _, parts = each(blocks, by_place[places][:, self.order], self.coordinates)
            loss, sums = loss + losses.sum(), sums + parts.sum(axis=0)
        loss += self.common.loss(by_place[0, len(self.undo) :], sums)
        loss += self.common.pools_loss(log_sds)
        inside = ((self.limits[0] <= point) & (point <= self.limits[1])).all()
        return jnp.where(inside, loss, jnp.inf)

    def linearise(self, point: Vector) -> tuple[Scalar, Vector, Any]:
        """The loss, its gradient, and the likelihood's information plus the prior's curvature.

        Several places need no curvature here: their fit has it, in blocks.
        """
        if not self.is_one_block:
            return *jax.value_and_grad(self.loss)(point), None
        objective, (vector, stretch) = self._block.objective, self.coordinates.stretched(point)

        def of_priors(point: Vector) -> Scalar:
            vector = self.coordinates.transform.values(point)
            return prior_loss(objective.priors, vector) + self.coordinates.loss(point)

        loss, gradient, information = dataclasses.replace(objective, priors=()).linearise(vector)
        (prior, slope), along = jax.linearize(jax.value_and_grad(of_priors), point)
        values, axes = jnp.linalg.eigh(jax.vmap(along)(jnp.eye(len(point)))[1])
        curvature = stretch[:, None] * information * stretch + (axes * jnp.abs(values)) @ axes.T
        return loss + prior, stretch * gradient + slope, curvature

    @property
    def is_one_block(self) -> bool:
        return self.positions.shape == (1, len(self.undo)) and not self.common.sums

    @property
    def _block(self) -> Block:
        return jax.tree.map(lambda x: x[0], self.groups[0][1])


def find_mode(
    density: Density, problem: Problem, start: Float[np.ndarray, " n"]
) -> tuple[Gaussian, bool]:
    """Climb from one place's fit, which may know nothing of the priors. Say if that converged."""
    space = problem.space
    support, scale = space.support, space.natural_scale
    width = np.minimum(np.ptp(space.typical, axis=0), np.ptp(support, axis=0))
    margins = np.outer([1e-6, -1e-6], np.where(space.log, np.fmin(width, space.typical[0]), width))
    start = np.clip(start, *(support + margins))
    found = polished(problem.objective, space, start[None], as_density=True)
    if np.isinf(found.loss[0]):
        raise ComputationError(
            "The posterior has no density at the fit, or at the nearest values that the priors "
            "allow. Check the priors."
        )
    widths = np.where(scale.changes, 2.0, width)
    inner = density.bounds + np.outer([_INSIDE, -_INSIDE], widths)
    mode = np.clip(scale.points(found.vector[0]), *inner)
    _, gradient, curvature = linearise(density, mode)
    gaussian = Gaussian(mode, gradient, Arrowhead.dense(curvature), density.bounds, widths)
    return gaussian, bool(found.converged[0])


def gaussian_at(density: Density, laplace: Laplace) -> Gaussian:
    """A joint fit's, with the pools' standard deviations as further values."""
    known, log_sds = laplace.conditional, laplace.objective.log_sds
    mode, widths = np.append(known.mode, log_sds), np.append(known.widths, np.ones_like(log_sds))
    curvature = Arrowhead.dense(block_diag(known.curvature.to_dense(), laplace.scoring.curvature))
    # Only on a bound does the approximation have a slope.
    gradient = linearise(density, mode)[1] * np.append(known.held, np.zeros_like(log_sds))
    return Gaussian(mode, gradient, curvature, density.bounds, widths)


def linearise(density: Density, point: Float[np.ndarray, " n"]) -> Any:
    return jax.device_get(_linearise(density, point))


def centred(density: Density, points: Float[np.ndarray, "chain draw n"]) -> tuple[np.ndarray, ...]:
    """The whole points, and the log standard deviations."""
    if not len(density.usual):
        return points, points[..., :0]
    return jax.device_get(_centred(density, points))


@program()
def _linearise(density: Density, point: Vector) -> tuple[Scalar, Vector, Matrix]:
    return density.linearise(point)


@program()
def _centred(density: Density, points: Float[Array, "chain draw n"]) -> Any:
    return jax.vmap(jax.vmap(density.centred))(points)[:2]
