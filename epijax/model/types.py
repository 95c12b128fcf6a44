"""Names for the array types that recur."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Scalar: TypeAlias = Float[Array, ""]
Numbers: TypeAlias = ArrayLike | Sequence[float]
Values: TypeAlias = dict[str, Scalar]
"""One day's quantities by name."""
Paths: TypeAlias = dict[str, Float[Array, " day"]]
"""Quantities over time by name."""


def as_floats(value: Any) -> Float[Array, "..."]:
    """A strongly typed float array. Python numbers as leaves would cause new traces."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    return jax.device_put(np.asarray(value, float))


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def are_plain(*values: Any) -> bool:
    """Whether each is one known number, and not a schedule, a batch or a traced value."""
    return not is_traced(values) and all(getattr(value, "shape", None) == () for value in values)
