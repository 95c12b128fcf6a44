"""A variational approximation: a full-rank normal distribution, mapped into the bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.inference.objective import Vector
from epijax.inference.sample.density import Density, Mode
from epijax.inference.sample.laplace import draw_laplace
from epijax.inference.sample.model import random_keys
from epijax.model.types import Scalar
from epijax.runtime.progress import track

_STEPS, _PARTICLES = 250, 4
_RATES = (0.03, 0.03, 0.02, 0.02, 0.01, 0.01, 0.005, 0.002)


class _Frame(NamedTuple):
    """The Laplace approximation's moments. The guide is learnt relative to them."""

    centre: Any
    root: Any
    softness: Any
    """The distance from a bound within which the map bends to stay inside it."""


class _Guide(NamedTuple):
    shift: Any
    log_scale: Any
    shear: Any


def draw_variational(
    density: Density, mode: Mode, count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "count n"], Float[np.ndarray, " count"]]:
    """Draws, and the approximation's negative log density at them, up to a constant."""
    size = len(mode.point)
    draws = draw_laplace(mode, max(500, 10 * size), rng)
    covariance = np.atleast_2d(np.cov(draws.T))
    softness = np.diag(np.linalg.inv(covariance)) ** -0.5
    frame = _Frame(draws.mean(axis=0), np.linalg.cholesky(covariance), softness)
    guide = _Guide(np.zeros(size), np.full(size, -1.0), np.zeros((size, size)))
    state = optax.scale_by_adam().init(guide)
    for rate in track(_RATES, "Approximating", len(_RATES)):
        key = random_keys(rng, 1)[0]
        guide, state = _improve(guide, state, frame, density, key, rate)
    points, losses = _place_all(rng.standard_normal((count, size)), guide, frame, density.bounds)
    return np.asarray(points), np.asarray(losses)


def _place(noise: Vector, guide: _Guide, frame: _Frame, bounds: Array) -> tuple[Vector, Scalar]:
    """The point that standard normal noise maps to, and the guide's loss there."""
    sheared = noise + jnp.tril(guide.shear, -1) @ noise / len(noise) ** 0.5
    free = frame.centre + frame.root @ (guide.shift + jnp.exp(guide.log_scale) * sheared)
    below, above = (bounds[0] - free) / frame.softness, (free - bounds[1]) / frame.softness
    point = free + frame.softness * (jax.nn.softplus(below) - jax.nn.softplus(above))
    log_slope = jax.nn.log_sigmoid(-below) + jax.nn.log_sigmoid(-above)  # up to a constant
    return jnp.clip(point, *bounds), noise @ noise / 2 + guide.log_scale.sum() + log_slope.sum()


_place_all = jax.jit(jax.vmap(_place, in_axes=(0, None, None, None)))


@jax.jit
def _improve(
    guide: _Guide, state: Any, frame: _Frame, density: Density, key: PRNGKeyArray, rate: Scalar
) -> tuple[_Guide, Any]:
    """Raise the evidence lower bound by Adam. A draw at which the model fails is left out."""
    bounds = jnp.clip(density.bounds, -1e30, 1e30)

    def negative_bound(guide: _Guide, noise: Vector) -> Scalar:
        point, own_loss = _place(noise, guide, frame, bounds)
        return density.loss(point) - own_loss

    def step(carry: tuple[_Guide, Any], noises: Array) -> tuple[tuple[_Guide, Any], None]:
        guide, state = carry
        each = jax.lax.map(lambda noise: jax.grad(negative_bound)(guide, noise), noises)
        gradient = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0).mean(axis=0), each)
        direction, state = optax.scale_by_adam().update(gradient, state)
        return (jax.tree.map(lambda x, d: x - rate * d, guide, direction), state), None

    noises = jax.random.normal(key, (_STEPS, _PARTICLES // 2, len(frame.centre)))
    return jax.lax.scan(step, (guide, state), jnp.hstack([noises, -noises]))[0]
