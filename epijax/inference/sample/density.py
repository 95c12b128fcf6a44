"""The posterior density in the coordinates that the samplers move in, and its mode.

Scales are taken as logarithms. Everything else keeps its own unit and its bounds: mapping a box
onto the whole line would bend the straight ridges between collinear rates, and stretch a value
that is piled on a bound into a long tail.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.infer.util import log_density

from epijax.inference.engine.descent import descend
from epijax.inference.engine.objective import Matrix, Vector
from epijax.inference.parameters.priors import Law, Prior, distribution, kind_of
from epijax.inference.sample.model import NumPyroModel
from epijax.model.box import Box, Transform
from epijax.model.types import Scalar, as_floats
from epijax.runtime.errors import ComputationError
from epijax.runtime.programs import program

_SCALES = ("LogNormal", "LogUniform", "Gamma", "InverseGamma", "Weibull")
_INSIDE = 1e-9  # of the typical range; on a bound itself, a prior may have no density


class Density(eqx.Module):
    """`loss` is the negative log density. With `linearise`, it can be minimised like a fit."""

    model: NumPyroModel
    transform: Transform
    bounds: Float[jax.Array, "2 n"]

    def __init__(self, model: NumPyroModel) -> None:
        bounds = np.hstack([prior.bounds for prior in model.priors])
        limits = np.hstack([_removed_limits(prior) for prior in model.priors])
        self.model, self.transform = model, Transform(limits)
        self.bounds = as_floats(self.transform.points(bounds))

    def loss(self, point: Vector) -> Scalar:
        values = self.model.by_name(self.transform.values(point))
        return -log_density(self.model, (), {}, values)[0] - self.transform.log_jacobian(point)

    def linearise(self, point: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The loss, its gradient, and the likelihood's information plus the prior's curvature."""
        vector, stretch = jax.jvp(self.transform.values, (point,), (jnp.ones_like(point),))
        likelihood = dataclasses.replace(self.model.objective, priors=())
        loss, gradient, information = likelihood.linearise(vector)
        (prior, slope), along = jax.linearize(jax.value_and_grad(self._prior_loss), point)
        values, axes = jnp.linalg.eigh(jax.vmap(along)(jnp.eye(len(point)))[1])
        curvature = stretch[:, None] * information * stretch + (axes * jnp.abs(values)) @ axes.T
        return loss + prior, stretch * gradient + slope, curvature

    def _prior_loss(self, point: Vector) -> Scalar:
        log_prior = self.model.objective.log_prior(self.transform.values(point))
        return -log_prior - self.transform.log_jacobian(point)


class Mode(NamedTuple):
    """The highest point of a density, and a quadratic model of the loss around it.

    The gradient is not nil where the point lies on a bound. `scale` is a typical range.
    """

    point: Float[np.ndarray, " n"]
    loss: float
    gradient: Float[np.ndarray, " n"]
    curvature: Float[np.ndarray, "n n"]
    bounds: Float[np.ndarray, "2 n"]
    scale: Float[np.ndarray, " n"]
    converged: bool


def find_mode(density: Density, space: Box, start: Float[np.ndarray, " n"]) -> Mode:
    """Climb from the fit, which knows nothing of the priors."""
    limits = np.hstack([prior.bounds for prior in density.model.priors])
    width = np.minimum(np.ptp(space.typical, axis=0), np.ptp(limits, axis=0))
    margins = np.outer([1e-6, -1e-6], np.where(space.log, np.fmin(width, space.typical[0]), width))
    point = density.transform.points(np.clip(start, *(limits + margins)))
    scale, bounds = np.where(density.transform.changes, 2.0, width), np.asarray(density.bounds)
    inner = bounds + np.outer([_INSIDE, -_INSIDE], scale)
    typical = point + np.outer([-0.5, 0.5], scale)
    found = descend(density, point[None], inner, typical, hot=False)
    if np.isinf(found.loss[0]):
        raise ComputationError(
            "The posterior has no density at the fit, or at the nearest values that the priors "
            "allow. Check the priors."
        )
    loss, gradient, curvature = linearise(density, found.vector[0])
    return Mode(found.vector[0], loss, gradient, curvature, bounds, scale, bool(found.converged[0]))


def linearise(density: Density, point: Float[np.ndarray, " n"]) -> Any:
    return jax.device_get(_linearise(density, point))


@program()
def _linearise(density: Density, point: Vector) -> tuple[Scalar, Vector, Matrix]:
    return density.linearise(point)


def _removed_limits(prior: Prior) -> Float[np.ndarray, "2 size"]:
    """Those of a walk's own scale, or else those of each element's law."""
    limits = np.repeat([[-np.inf], [np.inf]], prior.bounds.shape[1], axis=1)
    if (steps := prior.steps) is not None:
        return np.tile(steps.limits, limits.shape[1] // steps.groups)
    for group, law in zip(prior.groups, prior.laws, strict=True):
        limits[:, group] = np.array(_limits_of(law))[:, None]
    return limits


def _limits_of(law: Law) -> tuple[float, float]:
    """Those of a scale, and of a share whose prior is infinite at 0 or 1."""
    if kind_of(law) == "Beta":
        made = distribution(law)
        if np.minimum(made.concentration0, made.concentration1).min() < 1:
            return 0, 1
    return 0 if kind_of(law) in _SCALES else -np.inf, np.inf
