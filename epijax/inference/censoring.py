"""Reports that give limits instead of a value, such as `<5`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from epijax.inference.counts import Counts
from epijax.inference.likelihoods import ErrorModel, Points
from epijax.model.types import Scalar

WIDEST = 256
"""The most counts whose probabilities are summed for one report."""


class Limits(eqx.Module):
    """Each point's least and greatest value. They are equal unless it is censored.

    Attributes:
        width: How many whole numbers the widest point spans, for a likelihood of counts.
    """

    lower: Points
    upper: Points
    width: int = eqx.field(static=True)

    @property
    def censored(self) -> Bool[Array, " point"]:
        return self.lower < self.upper

    def loss(self, error: ErrorModel, mean: Points, observed: Points, spread: Scalar) -> Points:
        """The negative log probability of lying within the limits, for the censored points.

        Squared errors count the distance to the nearer limit.
        """
        if not error.is_likelihood:
            return error.loss(mean, jnp.clip(mean, self.lower, self.upper), spread)
        if isinstance(error, Counts):
            counts = self.lower + np.arange(self.width)[:, None]
            losses = error.loss(mean, jnp.minimum(counts, self.upper), spread)
            return -jax.nn.logsumexp(jnp.where(counts <= self.upper, -losses, -jnp.inf), axis=0)
        # Infinite ends, and exact points, must not reach the derivatives.
        ends = jnp.stack([self.lower, self.upper])
        closed = jnp.isfinite(ends) & self.censored
        residuals = error.residual(mean, jnp.where(closed, ends, observed), spread)
        # The distribution is symmetric, and its lower tail is the exact one.
        mirror = closed[0] & ((residuals[0] > 0) | ~closed[1])
        lower, upper = error.log_cdf(jnp.where(mirror, -residuals[::-1], residuals))
        return -upper - jnp.log1p(-jnp.exp(jnp.where(closed.all(axis=0), lower - upper, -jnp.inf)))
