"""Whole numbers from uniform ones, by inversion: a greater chance never gives a lesser count."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

COUNTLESS = 2.0**60
"""So many trials that a binomial count is Poisson."""

_MANY, _MOST_OF_FEW = 10, 30  # a mean from which counts are nearly normal; the most below it


def binomial_quantile(level: Array, trials: Array | float, chance: Array) -> Array:
    """Exact below a mean of 10, and then by Cornish and Fisher's expansion."""
    is_flipped = chance > 0.5
    chance, level = (jnp.where(is_flipped, 1 - x, x) for x in (chance, level))
    mean = trials * chance
    normal = jax.scipy.special.ndtri(level.astype("float32").clip(1e-7, 1 - 1e-7)).astype(float)
    sd = jnp.sqrt(jnp.maximum(mean * (1 - chance) - 1 / 12, 0))  # rounding adds the twelfth
    many = jnp.round(mean + sd * normal + (1 - 2 * chance) * (normal**2 - 1) / 6)

    first, odds = jnp.exp(trials * jnp.log1p(-chance)), chance / (1 - chance)

    def onwards(count: Array, summed: tuple[Array, ...]) -> tuple[Array, ...]:
        few, term, reached = summed
        term = term * ((trials - count) * odds * (1 / (count + 1.0)))
        return few + (reached < level), term, reached + term

    few, *_ = jax.lax.fori_loop(0, _MOST_OF_FEW, onwards, (0 * mean, first, first), unroll=5)
    found = jnp.clip(jnp.where(mean > _MANY, many, few), 0, trials)
    return jnp.where(is_flipped, trials - found, found)


def whole(state: Any, key: PRNGKeyArray) -> Any:
    """Each number is rounded up or down by chance, so that its mean and the total both stay."""
    people, unravel = ravel_pytree(state)
    floor = jnp.floor(people + 1e-9)
    reached = jnp.cumsum(jnp.maximum(people - floor, 0)) + jax.random.uniform(
        key, (), float, 1e-6, 1 - 1e-6
    )
    return unravel(floor + jnp.diff(jnp.floor(reached), prepend=0.0))
