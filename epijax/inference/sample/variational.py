"""A variational approximation: NumPyro's full-rank normal guide, mapped into the bounds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import SVI, Trace_ELBO, init_to_mean
from numpyro.infer.autoguide import AutoMultivariateNormal

from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.engine.objective import Vector
from epijax.inference.sample.density import Density
from epijax.model.types import Scalar
from epijax.runtime.parallel import random_keys
from epijax.runtime.programs import program

_STEPS = 8000
_LEARNING_RATE = optax.cosine_decay_schedule(0.005, _STEPS)
_FIRST_SCALE = 0.37  # of the Laplace approximation's, so that the first draws stay near the mode


class _Whitening(NamedTuple):
    """The Laplace approximation's moments. The guide is learnt relative to them."""

    centre: Any
    root: Any
    softness: Any
    """The distance from a bound within which the map bends to stay inside it."""

    def place(self, standard: Vector, bounds: Array) -> tuple[Vector, Scalar]:
        """A point inside the bounds, and the map's log Jacobian there up to a constant."""
        free = self.centre + self.root @ standard
        below, above = (bounds[0] - free) / self.softness, (free - bounds[1]) / self.softness
        point = free + self.softness * (jax.nn.softplus(below) - jax.nn.softplus(above))
        log_slope = jax.nn.log_sigmoid(-below) + jax.nn.log_sigmoid(-above)
        return jnp.clip(point, *bounds), log_slope.sum()


def draw_variational(
    density: Density, gaussian: Gaussian, count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "count n"], Float[np.ndarray, " count"]]:
    """Draws, and the approximation's negative log density at them, up to a constant."""
    draws = gaussian.truncated_draws(rng, max(500, 10 * len(gaussian.mode)))
    covariance = np.atleast_2d(np.cov(draws.T))
    softness = np.diag(np.linalg.inv(covariance)) ** -0.5
    frame = _Whitening(draws.mean(axis=0), np.linalg.cholesky(covariance), softness)
    return jax.device_get(_learn_and_draw(density, frame, random_keys(rng, 2), count))


@program(static=(3,), hot=True)
def _learn_and_draw(density: Density, frame: _Whitening, keys: PRNGKeyArray, count: int) -> Any:
    place = functools.partial(frame.place, bounds=jnp.clip(density.bounds, -1e30, 1e30))

    def latent() -> Any:
        standard = dist.Normal().expand(frame.centre.shape).to_event(1)
        return numpyro.sample("standard", standard.mask(False))  # `density` has the priors

    def model() -> None:
        point, log_jacobian = place(latent())
        numpyro.factor("posterior", log_jacobian - density.loss(point))

    # Given the whole model, the guide would compile its gradient again just to check the start.
    guide = AutoMultivariateNormal(latent, init_loc_fn=init_to_mean, init_scale=_FIRST_SCALE)
    svi = SVI(model, guide, optax.adam(_LEARNING_RATE), Trace_ELBO())
    # A stable update leaves out a draw at which the model fails.
    learnt = svi.run(keys[0], _STEPS, progress_bar=False, stable_update=True)
    normal = guide.get_posterior(learnt.params)
    standard = normal.sample(keys[1], (count,))
    points, log_jacobians = jax.vmap(place)(standard)
    return points, log_jacobians - normal.log_prob(standard)
