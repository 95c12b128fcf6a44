"""The posterior density in the coordinates that the samplers move in, and its mode.

Scales are taken as logarithms. Everything else keeps its own unit and its bounds: mapping a box
onto the whole line would bend the straight ridges between collinear rates, and stretch a value
that is piled on a bound into a long tail.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro.infer.util import log_density
from scipy.special import logit

from epijax.inference.descent import descend
from epijax.inference.objective import Matrix, Vector
from epijax.inference.priors import Law, distribution
from epijax.inference.problem import Space
from epijax.inference.sample.model import NumPyroModel
from epijax.model.types import Scalar, as_floats
from epijax.runtime.errors import ComputationError

_SCALES = (dist.LogNormal, dist.LogUniform, dist.Gamma, dist.InverseGamma, dist.Weibull)
_INSIDE = 1e-9  # of the typical range; on a bound itself, a prior may have no density


class Density(eqx.Module):
    """`loss` is the negative log density. With `linearise`, it can be minimised like a fit."""

    model: NumPyroModel
    logs: tuple[int, ...] = eqx.field(static=True)
    logits: tuple[int, ...] = eqx.field(static=True)
    """Those whose prior is infinite at 0 or 1."""
    bounds: Float[jax.Array, "2 n"]

    def __init__(self, model: NumPyroModel) -> None:
        laws = {
            prior.site.offset + index: law
            for prior in model.priors
            for group, law in zip(prior.groups, prior.laws, strict=True)
            for index in (group if prior.step is None else ())
        }
        self.model = model
        self.logs = tuple(i for i, law in laws.items() if isinstance(distribution(law), _SCALES))
        self.logits = tuple(i for i, law in laws.items() if _has_pole(law))
        self.bounds = as_floats(self.points(np.hstack([prior.bounds for prior in model.priors])))

    def points(self, vectors: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch n"]:
        """Parameter values as coordinates."""
        points = np.array(vectors)
        with np.errstate(divide="ignore"):
            points[..., self.logs] = np.log(points[..., self.logs])
        points[..., self.logits] = logit(points[..., self.logits])
        return points

    def vectors(self, points: Any) -> Any:
        """Coordinates as parameter values."""
        logs, logits = (np.isin(np.arange(points.shape[-1]), x) for x in (self.logs, self.logits))
        xp = np if isinstance(points, np.ndarray) else jnp
        points = xp.where(logs, xp.exp(points * logs), points)
        return xp.where(logits, (1 + xp.tanh(points / 2)) / 2, points) if self.logits else points

    def loss(self, point: Vector) -> Scalar:
        values = self.model.by_name(self.vectors(point))
        return -log_density(self.model, (), {}, values)[0] - self._log_jacobian(point)

    def linearise(self, point: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The loss, its gradient, and the likelihood's information plus the prior's curvature."""
        vector, stretch = jax.jvp(self.vectors, (point,), (jnp.ones_like(point),))
        loss, gradient, information = self.model.objective.linearise(vector)
        (prior, slope), along = jax.linearize(jax.value_and_grad(self._prior_loss), point)
        values, axes = jnp.linalg.eigh(jax.vmap(along)(jnp.eye(len(point)))[1])
        curvature = stretch[:, None] * information * stretch + (axes * jnp.abs(values)) @ axes.T
        return loss + prior, stretch * gradient + slope, curvature

    def _prior_loss(self, point: Vector) -> Scalar:
        return -self.model.log_prior(self.vectors(point)) - self._log_jacobian(point)

    def _log_jacobian(self, point: Vector) -> Scalar:
        logs, logits = (point[np.array(x, int)] for x in (self.logs, self.logits))
        return logs.sum() + jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))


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


def find_mode(density: Density, space: Space, start: Float[np.ndarray, " n"]) -> Mode:
    """Climb from the fit, which knows nothing of the priors."""
    transformed = np.isin(np.arange(len(start)), density.logs + density.logits)
    limits = np.hstack([prior.bounds for prior in density.model.priors])
    width = np.minimum(np.ptp(space.typical, axis=0), np.ptp(limits, axis=0))
    point = density.points(np.clip(start, *(limits + np.outer([1e-6, -1e-6], width))))
    scale, bounds = np.where(transformed, 2.0, width), np.asarray(density.bounds)
    inner = bounds + np.outer([_INSIDE, -_INSIDE], scale)
    typical = point + np.outer([-0.5, 0.5], scale)
    found = descend(density, point[None], inner, typical)
    if np.isinf(found.loss[0]):
        raise ComputationError(
            "The posterior has no density at the fit, or at the nearest values that the priors "
            "allow. Check the priors."
        )
    loss, gradient, curvature = linearise(density, found.vector[0])
    return Mode(found.vector[0], loss, gradient, curvature, bounds, scale, bool(found.converged[0]))


def linearise(density: Density, point: Float[np.ndarray, " n"]) -> Any:
    return jax.device_get(_linearise(density, point))


_linearise = jax.jit(Density.linearise)


def _has_pole(law: Law) -> bool:
    made = distribution(law)
    return isinstance(made, dist.Beta) and bool(
        np.minimum(made.concentration0, made.concentration1).min() < 1
    )
